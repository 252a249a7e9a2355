"""The bridge between two unit normals a known distance apart, whose true log ratio is `truth`."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.signal import lfilter
from scipy.special import expit

from jaxcopula._sampling.bridge.solver import LogRatios, _effective_size, solve

solve_compiled = jax.jit(solve)


def ratios(rng, distance, truth=0.0, autocorrelation=0.0):
    noise = rng.normal(size=(4, 1200)) * np.sqrt(1 - autocorrelation**2)
    draws = distance + lfilter([1], [1, -autocorrelation], noise)[None, :, 200:]
    proposals = rng.normal(size=(2000, 1, 1))
    at_draws, at_proposals = (truth + distance * (x - distance / 2) for x in (draws, proposals))
    return LogRatios(at_draws, at_proposals, 2000, cross_fitted=False)


@given(st.floats(0, 6), st.floats(-1e4, 1e4))
def test_the_root_is_that_of_a_general_solver(distance, truth):
    given_ratios = ratios(np.random.default_rng(0), distance, truth)
    solution = solve_compiled(given_ratios)
    log_odds = float(solution.log_odds)

    def imbalance(estimate):
        proposals = np.exp(log_odds) * expit(given_ratios.proposals - estimate - log_odds).mean()
        return proposals - expit(estimate + log_odds - given_ratios.draws).mean()

    assert solution.converged
    assert solution.log_evidence == pytest.approx(brentq(imbalance, truth - 9, truth + 9), abs=1e-6)


@pytest.mark.parametrize("autocorrelation", [0.0, 0.9])
def test_the_standard_error_is_the_spread_over_replicates(autocorrelation):
    rng = np.random.default_rng(1)
    runs = [solve_compiled(ratios(rng, 1.5, autocorrelation=autocorrelation)) for _ in range(300)]
    scores = [run.log_evidence / np.sqrt(run.draw_variance + run.proposal_variance) for run in runs]
    # The root mean square of 300 standard normals is within 0.125 of 1, at three standard errors.
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.125)


def test_without_overlap_it_still_ends_and_says_so():
    solution = solve_compiled(ratios(np.random.default_rng(2), 40.0))
    assert np.isfinite(solution.log_evidence)
    assert solution.overlap < 1


def test_a_draw_where_the_fit_underflows_is_harmless():
    given_ratios = ratios(np.random.default_rng(3), 1.0)
    before = float(solve_compiled(given_ratios).log_evidence)
    given_ratios.draws[0, 0, 0] = np.inf
    assert solve_compiled(given_ratios).log_evidence == pytest.approx(before, abs=2e-3)


def test_the_rounding_of_an_exact_fit_is_not_taken_for_autocorrelation():
    """In float32, chains may differ by a step of rounding, and by nothing else."""
    steps = np.finfo(np.float32).eps * np.array([0, 2], np.float32)[:, None]
    assert _effective_size(np.broadcast_to(1 + steps, (2, 2, 1000)))[0] > 3000
