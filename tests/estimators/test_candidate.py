import numpy as np
import pytest
from scipy import special, stats

import jaxcopula as jc
from tests.problems import AT_MEDIAN, CORRELATED, KEY, Problem, estimate, fired


def mean_estimate(method, problem):
    posteriors = (problem.posterior(problem.draws(seed)) for seed in range(20))
    return np.mean([estimate(method, posterior).log_evidence for posterior in posteriors])


def test_laplace_metropolis_has_the_bias_of_a_trimmed_covariance():
    # Keeping 97.5% of a normal shrinks each variance by this much, and R does not undo it.
    shrinkage = stats.chi2.cdf(stats.chi2.ppf(0.975, 3), 5) / 0.975
    found = mean_estimate("laplace_metropolis", Problem(scale=CORRELATED))
    assert found == pytest.approx(1.5 * np.log(shrinkage), abs=0.05)


@pytest.mark.parametrize("method", ["gaussian_copula", "t_copula"])
def test_a_copula_has_only_the_bias_of_kernel_smoothing_on_a_normal(method):
    smoothing = 1.5 * np.log1p((0.9 * 4000**-0.2) ** 2)
    assert mean_estimate(method, Problem(scale=CORRELATED)) == pytest.approx(smoothing, abs=0.05)


def test_the_t_copula_removes_the_bias_of_the_gaussian_copula_on_a_t():
    problem = Problem("student")
    gap = mean_estimate("gaussian_copula", problem) - mean_estimate("t_copula", problem)
    log_copula = special.gammaln(3) + 2 * special.gammaln(1.5) - 3 * special.gammaln(2)
    assert gap == pytest.approx(log_copula, abs=0.05)


@pytest.mark.parametrize(("family", "expected"), [("student", 3), ("normal", 50)])
def test_the_t_copula_finds_the_degrees_of_freedom(family, expected):
    result = jc.t_copula(KEY, Problem(family, scale=CORRELATED).posterior())
    assert result.diagnostics["degrees_of_freedom"] == expected


@pytest.mark.parametrize("grid", [[], [0.5], [3, np.inf], "many", None])
def test_a_bad_grid_is_refused(grid):
    with pytest.raises(ValueError, match="degrees_of_freedom"):
        jc.t_copula(KEY, Problem().posterior(), degrees_of_freedom=grid)


@pytest.mark.parametrize("method", AT_MEDIAN)
@pytest.mark.parametrize("family", ["log_gamma", "cauchy", "exponential", "kinked", "uniform"])
def test_healthy_draws_cost_one_evaluation_and_raise_no_flag(method, family):
    result = estimate(method, Problem(family, scale=CORRELATED).posterior())
    assert result.diagnostics["num_evaluations"] == 1
    assert not fired(result)
