import jax
import numpy as np
import pytest

import jaxcopula as jc
from tests.problems import CORRELATED, KEY, Problem, assert_right, estimate, fired

METHODS = ["laplace_bridge", "copula_bridge", "warp_bridge"]
SKEWED = Problem("log_gamma", scale=CORRELATED)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_standard_error_matches_the_spread_over_replicates(method):
    results = [
        estimate(method, SKEWED.posterior(SKEWED.draws(seed)), jax.random.key(seed))
        for seed in range(40)
    ]
    scores = np.array([result.log_evidence / result.std_error for result in results])
    assert abs(scores.mean()) < 4 / np.sqrt(40)
    assert 0.6 < scores.std() < 1.4


@pytest.mark.parametrize("method", METHODS[:2])
def test_the_papers_single_step_is_close_to_the_solution(method):
    step, solved = (estimate(method, SKEWED.posterior(), iterate=flag) for flag in (False, True))
    assert_right(step, 0)
    assert 0 < abs(step.log_evidence - solved.log_evidence) < solved.std_error


def test_fitting_and_bridging_the_same_draws_is_flagged():
    with pytest.warns(jc.EvidenceWarning, match="cross_fit"):
        result = jc.copula_bridge(KEY, SKEWED.posterior(), cross_fit=False)
    assert not result.reliable
    assert float(result.log_evidence) == pytest.approx(0, abs=0.05)


def test_without_a_mode_the_laplace_bridge_fits_the_draws():
    result = jc.laplace_bridge(KEY, Problem("kinked").posterior())
    assert fired(result) == {"no_mode"}
    assert_right(result, 0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [0, 10, 1e4, True])
def test_a_bad_number_of_proposals_is_refused(method, count):
    with pytest.raises(ValueError, match="num_proposals"):
        estimate(method, SKEWED.posterior(), num_proposals=count)
