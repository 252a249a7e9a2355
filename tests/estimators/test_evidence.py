import jax
import numpy as np
import pytest

import jaxcopula as jc
from benchmarks import problems
from tests.problems import CORRELATED, KEY, SHAPE, Problem, assert_right, fired

SKEWED = Problem("log_gamma", location=2.0, scale=CORRELATED, log_evidence=-7.0)
NUM_DRAWS = SHAPE[0] * SHAPE[1]


def test_a_normal_is_all_but_exact():
    result = jc.evidence(KEY, Problem(scale=CORRELATED, log_evidence=3.0).posterior())
    assert abs(result.log_evidence - 3.0) < 2e-4


@pytest.mark.parametrize("build", [problems.funnel, problems.mixture, problems.regression])
def test_it_is_far_more_precise_than_warp3_where_dependence_is_not_a_copulas(build):
    problem = build(SHAPE[-1])
    draws = problem.sample(np.random.default_rng(0), NUM_DRAWS).reshape(SHAPE)
    posterior = jc.from_draws(problem.log_density, draws, batch_ndims=2)
    result = jc.evidence(KEY, posterior)
    assert_right(result, problem.truth)
    assert 3 * result.std_error < jc.warp_bridge(KEY, posterior).std_error


def test_it_reports_what_it_spent_and_keeps_to_its_budget():
    result = jc.evidence(KEY, SKEWED.posterior(), search=False)
    spent = result.diagnostics
    assert spent["num_gradients"] == NUM_DRAWS
    assert 0 < spent["num_evaluations"] - NUM_DRAWS - spent["num_proposals"] < 500  # seeking noise
    assert 9 * NUM_DRAWS < spent["num_evaluations"] <= 10 * NUM_DRAWS
    assert f"{int(spent['num_evaluations']):,} density evaluations" in str(result)
    assert "for a smaller error" in str(result)

    searched = jc.evidence(KEY, SKEWED.posterior()).diagnostics
    assert 0 < searched["num_search_evaluations"] <= 20_000
    extra = searched["num_search_evaluations"]
    assert searched["num_evaluations"] == spent["num_evaluations"] + extra
    assert 0 < searched["num_gradients"] - spent["num_gradients"] <= extra


def test_the_reported_evaluations_are_the_real_ones():
    counts = []

    def log_densities(points):
        counts.append(len(points))
        return -np.sum(points**2, axis=1) / 2

    posterior = jc.from_callable(log_densities, Problem().draws(), batch_ndims=2, vectorized=True)
    counts.clear()
    result = jc.evidence(KEY, posterior)
    assert counts[0] == 1  # to see that the function is unchanged, before any estimate
    assert sum(counts[1:]) == result.diagnostics["num_evaluations"]
    assert "no_gradients" in fired(result)


class TestTargetError:
    """A small first round, so that the proposals are most of the error."""

    def run(self, target_error, **options):
        posterior = Problem("kinked").posterior()
        return jc.evidence(KEY, posterior, num_proposals=1024, target_error=target_error, **options)

    @pytest.mark.slow
    def test_rounds_are_added_until_it_is_met(self):
        first = self.run(1.0)
        assert first.diagnostics["num_proposals"] == 1024
        goal = 0.7 * float(first.std_error)
        longer = self.run(goal)
        assert_right(longer, 0.0)
        assert longer.std_error <= goal
        assert longer.diagnostics["num_proposals"] > 1024

    @pytest.mark.slow
    @pytest.mark.parametrize("wrap", [lambda run: run, jax.jit], ids=["plain", "jit"])
    def test_it_stops_at_the_first_round_that_meets_it(self, wrap):
        # A plain call trains in float32, so its fit and its rounds are not those inside jit.
        run = wrap(self.run)
        goal = 0.8 * float(run(1.0).std_error)
        result = run(goal)
        assert_right(result, 0.0)
        assert result.std_error <= goal
        same, more = (
            run(float(result.std_error) * factor).diagnostics["num_proposals"]
            for factor in (1.0001, 0.9999)
        )
        assert 1024 < same == result.diagnostics["num_proposals"] < more

    def test_at_the_cap_it_says_what_would_help(self):
        with pytest.warns(jc.EvidenceWarning, match="still above target_error"):
            result = self.run(1e-9)
        spent = result.diagnostics
        assert result.reliable
        assert 9 * 1024 < spent["num_proposals"] <= 10 * 1024
        from_proposals = spent["proposal_error"] > spent["posterior_error"]
        assert fired(result) == {"needs_proposals" if from_proposals else "needs_draws"}

    def test_few_distinct_draws_call_for_more_draws(self):
        problem = Problem("log_gamma")  # light tails, so that proposals have little variance
        draws = np.repeat(problem.draws()[:, :25], 40, axis=1)
        with pytest.warns(jc.EvidenceWarning, match="posterior draws, so only more of them"):
            jc.evidence(KEY, problem.posterior(draws), target_error=1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"num_proposals": 3}, "num_proposals must be"),
        ({"target_error": 0}, "positive number"),
        ({"target_error": float("nan")}, "positive number"),
        ({"target_error": "small"}, "positive number"),
        ({"max_proposals": 10**6}, "caps target_error"),
        ({"target_error": 0.1, "max_proposals": 100}, "max_proposals must be"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        jc.evidence(KEY, SKEWED.posterior(), **options)
