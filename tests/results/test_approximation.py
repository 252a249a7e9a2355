import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcopula as jc
from tests.problems import CORRELATED, ESTIMATORS, KEY, Problem, estimate

COUNT = 20_000
# Independent margins with each kind of bound, on which copula_laplace is exact.
TRUE = {"loss": stats.gamma(2), "rate": stats.gamma(3, scale=0.5), "share": stats.beta(2, 5)}
SIGNS = {"loss": -1, "rate": 1, "share": 1}


def bounded_density(position):
    return (
        jax.scipy.stats.gamma.logpdf(-position["loss"], 2)
        + jax.scipy.stats.gamma.logpdf(position["rate"], 3, scale=0.5)
        + jax.scipy.stats.beta.logpdf(position["share"], 2, 5)
    )


@pytest.fixture(scope="module")
def exact():
    start = {"loss": -1, "rate": 1, "share": 0.5}
    bounds = {"loss": (None, 0), "rate": (0, None), "share": (0, 1)}
    return jc.copula_laplace(
        jc.from_logdensity(bounded_density, start, bounds=bounds)
    ).approximation


def true_quantiles(probabilities):
    return {
        name: TRUE[name].ppf(probabilities) if sign > 0 else -TRUE[name].isf(probabilities)
        for name, sign in SIGNS.items()
    }


@pytest.mark.parametrize("method", [name for name in ESTIMATORS if name != "laplace_bridge"])
def test_each_density_integrates_to_one_and_agrees_with_its_sampler(method):
    fitted = estimate(method, Problem("log_gamma", 1, CORRELATED).posterior()).approximation
    wide = stats.multivariate_t(np.full(3, 1.3), 0.8 * CORRELATED @ CORRELATED.T, df=3, seed=0)
    points = wide.rvs(COUNT)
    weights = np.exp(fitted.log_prob(points) - wide.logpdf(points))
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / COUNT**0.5)
    assert weights.std() / COUNT**0.5 < 0.02

    def features(x):
        bounded = np.tanh(np.asarray(x - 1.3) @ np.linalg.inv(CORRELATED).T)
        return np.hstack([bounded, bounded**2, bounded * np.roll(bounded, 1, axis=1)])

    weighted, sampled = weights[:, None] * features(points), features(fitted.sample(KEY, COUNT))
    error = np.sqrt((weighted.var(axis=0) + sampled.var(axis=0)) / COUNT)
    assert np.all(np.abs(weighted.mean(axis=0) - sampled.mean(axis=0)) < 4 * error)


@pytest.mark.slow
def test_densities_are_on_the_constrained_scale(exact):
    position = true_quantiles(np.array([1e-4, 0.1, 0.5, 0.9, 0.9999]))
    expected = {name: TRUE[name].logpdf(SIGNS[name] * position[name]) for name in TRUE}
    np.testing.assert_allclose(exact.log_prob(position), sum(expected.values()), atol=0.01)
    for name, found in exact.marginal_log_prob(position).items():
        np.testing.assert_allclose(found, expected[name], atol=0.01)


def test_the_density_is_zero_outside_the_support(exact):
    position = {"loss": [-1] * 5, "rate": [1, 0, -1, np.inf, 1], "share": [0.5] * 4 + [1.5]}
    assert np.isneginf(exact.log_prob(position)).tolist() == [False] + [True] * 4


def test_draws_follow_the_margins(exact):
    for name, draws in exact.sample(KEY, COUNT).items():
        assert stats.kstest(SIGNS[name] * np.asarray(draws), TRUE[name].cdf).pvalue > 1e-3


def test_quantiles(exact):
    probabilities = np.array([1e-6, 0.025, 0.5, 0.975, 1 - 1e-6])
    for name, found in exact.marginal_quantile(probabilities).items():
        np.testing.assert_allclose(found, true_quantiles(probabilities)[name], rtol=1e-3)


def test_expectations(exact):
    for name, found in exact.marginal_expectation(jnp.square).items():
        assert float(found) == pytest.approx(TRUE[name].moment(2), rel=1e-4)


def test_the_laplace_approximation_of_a_normal_is_that_normal():
    fitted = jc.laplace(Problem("normal", 2, CORRELATED).without_draws()).approximation
    true = stats.multivariate_normal(np.full(3, 2), CORRELATED @ CORRELATED.T)
    points = true.rvs((2, 5), random_state=0)
    np.testing.assert_allclose(fitted.log_prob(points), true.logpdf(points), atol=1e-6)
    margins = stats.norm(2, np.sqrt(np.diag(true.cov)))
    np.testing.assert_allclose(fitted.marginal_log_prob(points), margins.logpdf(points), atol=1e-6)
    np.testing.assert_allclose(fitted.marginal_quantile(0.9), margins.ppf(0.9), atol=1e-6)


def test_bad_arguments_are_refused(exact):
    with pytest.raises(ValueError, match="Expected a position of shape"):
        exact.log_prob(np.ones(3))
    with pytest.raises(ValueError, match="between 0 and 1"):
        exact.marginal_quantile(95)
    with pytest.raises(ValueError, match="whole number"):
        exact.sample(KEY, (10,))
    with pytest.raises(TypeError, match="one JAX key"):
        exact.sample(0, 10)


def test_margins_that_are_unknown_are_refused():
    fitted = jc.evidence(KEY, Problem().posterior()).approximation
    with pytest.raises(ValueError, match=r"approximation\.sample"):
        fitted.marginal_quantile(0.5)
