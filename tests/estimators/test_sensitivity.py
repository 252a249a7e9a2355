"""Evidence under other priors, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import integrate, stats

import jaxcopula as jc
from tests.problems import KEY, assert_right, compilations, fired

RNG = np.random.default_rng(0)
X = RNG.normal(size=(20, 3)) * [1, 1, 0.01]  # the data say next to nothing of the last slope
Y = X @ [1.0, -0.5, 0] + RNG.normal(size=20)


def regression(scale):
    slopes = numpyro.sample("slopes", dist.Normal(0, scale).expand([3]))
    numpyro.sample("y", dist.Normal(X @ slopes), obs=Y)


def regression_evidence(scale):
    return stats.multivariate_normal.logpdf(Y, cov=np.eye(20) + scale**2 * X @ X.T)


@pytest.fixture(scope="module")
def sampled():
    covariance = np.linalg.inv(X.T @ X + np.eye(3))
    draws = np.random.default_rng(1).multivariate_normal(
        covariance @ X.T @ Y, covariance, (4, 1000)
    )
    return jc.from_numpyro(regression, {"slopes": draws}, (1.0,))


def scaled(*scales):
    return {scale: jc.from_numpyro(regression, None, (scale,)) for scale in scales}


@pytest.fixture(scope="module")
def results(sampled):
    return jc.sensitivity(KEY, sampled, scaled(0.05, 0.3, 0.9, 1.0, 2.0, 40.0))


@pytest.mark.slow
def test_every_scale_is_right_whether_near_or_far(results):
    assert list(results) == [0.05, 0.3, 0.9, 1.0, 2.0, 40.0]
    for scale, result in results.items():
        assert_right(result, regression_evidence(scale))
        assert result.std_error < 0.005
    assert [scale for scale in results if "reweighted" in fired(results[scale])] == [0.9, 1.0]
    assert np.std(results[40.0].draws["slopes"][..., 2]) > 10


def test_the_results_can_be_compared_and_saved(results, tmp_path):
    results = {scale: results[scale] for scale in (0.05, 1.0, 40.0)}
    jc.save(tmp_path / "scales.json", results)
    comparison = jc.compare(jc.load(tmp_path / "scales.json"))
    assert comparison.reliable
    assert comparison.names[0] == str(max(results, key=regression_evidence))
    assert comparison[40.0]["log_evidence"] == results[40.0].log_evidence


def test_alternatives_that_differ_in_numbers_share_compiled_code(sampled, results):
    with compilations() as names:
        others = jc.sensitivity(KEY, sampled, scaled(0.11, 0.95, 7.0))
    assert not names
    for scale, result in others.items():
        assert_right(result, regression_evidence(scale))


def mean_of(prior, likelihood=norm.logpdf):
    return lambda mean: prior(mean) + likelihood(0.5, mean)


def by_quadrature(log_density, low, high):
    grid = np.linspace(low, high, 400_001)[1:-1]
    return np.log(integrate.trapezoid(np.exp(log_density(grid)), grid))


def uniform(low, high):
    return mean_of(lambda mean: -np.log(high - low) + 0 * mean)


@pytest.mark.slow
def test_a_support_may_be_wider_narrower_or_elsewhere():
    draws = stats.truncnorm(-0.5, 0.5, 0.5).rvs(4000, random_state=0)
    posterior = jc.from_draws(uniform(0, 1), draws, bounds=(0, 1))
    ranges = (0, 1.05), (0, 40), (-5, 1), (0.1, 0.9), (0, 0.01), (3, 4)
    others = {x: jc.from_logdensity(uniform(*x), np.mean(x), bounds=x) for x in ranges}
    for (low, high), result in jc.sensitivity(KEY, posterior, others).items():
        mass = stats.norm.cdf(high - 0.5) - stats.norm.cdf(low - 0.5)
        assert_right(result, np.log(mass / (high - low)))


def test_mass_that_no_draw_shows_is_found():
    """The weights are even, but under the wider prior most of the mass is on a plateau."""

    def log_density(mean, scale):
        return norm.logpdf(mean, 0, scale) + jnp.logaddexp(norm.logpdf(mean, 0, 0.05), np.log(1e-3))

    draws = np.random.default_rng(0).normal(0, 0.05, 4000)
    wide = jc.from_logdensity(log_density, 0.0, args=(20.0,))
    result = jc.sensitivity(KEY, jc.from_draws(log_density, draws, args=(0.5,)), {"wide": wide})
    assert_right(result["wide"], np.log(stats.norm.pdf(0, 0, np.hypot(20, 0.05)) + 1e-3))


def test_the_likelihood_may_change_too():
    draws = np.random.default_rng(0).normal(0.25, 0.5**0.5, 4000)
    robust = mean_of(norm.logpdf, jax.scipy.stats.cauchy.logpdf)
    others = {
        "Cauchy": jc.from_logdensity(robust, 0.0),
        "own": jc.from_draws(norm.logpdf, (draws - 0.25) / 0.5**0.5),
    }
    results = jc.sensitivity(KEY, jc.from_draws(mean_of(norm.logpdf), draws), others)
    assert_right(results["Cauchy"], by_quadrature(robust, -12, 12))
    assert_right(results["own"], 0)


@pytest.mark.slow
def test_hundreds_of_latent_variables():
    y = np.random.default_rng(0).normal(1, 2**0.5, 300)

    def log_density(position, scale):
        mean, effects = position[0], position[1:]
        return norm.logpdf(mean, 0, scale) + jnp.sum(
            norm.logpdf(effects, mean) + norm.logpdf(y, effects)
        )

    rng, variance = np.random.default_rng(1), 1 / (1 + 150)
    mean = rng.normal(variance * y.sum() / 2, variance**0.5, (4, 500, 1))
    draws = np.concatenate([mean, rng.normal((mean + y) / 2, 0.5**0.5)], axis=-1)
    others = {x: jc.from_logdensity(log_density, np.zeros(301), args=(x,)) for x in (0.2, 40.0)}
    results = jc.sensitivity(KEY, jc.from_draws(log_density, draws, 2, (1.0,)), others)
    assert "carried" in fired(results[0.2]) and "reweighted" in fired(results[40.0])
    for scale, result in results.items():
        assert_right(result, stats.multivariate_normal.logpdf(y, cov=2 * np.eye(300) + scale**2))
        assert result.std_error < 0.05


def test_a_fault_of_the_sampler_reaches_every_result_and_its_warning_names_the_label():
    chain = np.random.default_rng(0).normal(size=2000)
    posterior = jc.from_draws(norm.logpdf, np.stack([chain, chain]), 2)
    with pytest.warns(jc.EvidenceWarning, match="sensitivity, 'same': Chain 1 is a copy"):
        results = jc.sensitivity(KEY, posterior, {"same": jc.from_logdensity(norm.logpdf, 0.0)})
    assert not results["same"].reliable


@pytest.mark.parametrize(
    ("position", "cause"),
    [
        ({"weights": np.zeros(3)}, "lacks 'slopes' and adds 'weights'"),
        ({"slopes": np.zeros(4)}, r"has 'slopes' of shape \(4,\), not \(3,\)"),
    ],
)
def test_other_parameters_are_refused_by_name(sampled, position, cause):
    other = jc.from_logdensity(lambda x: -sum(jnp.sum(v**2) for v in x.values()), position)
    with pytest.raises(ValueError, match=f"'odd' must have the parameters .* {cause}"):
        jc.sensitivity(KEY, sampled, {"odd": other})


def test_misplaced_arguments_are_explained(sampled):
    with pytest.raises(TypeError, match="must be a dict"):
        jc.sensitivity(KEY, sampled, [sampled])
    with pytest.raises(TypeError, match="'wide' is a function, not a Posterior"):
        jc.sensitivity(KEY, sampled, {"wide": regression})
    with pytest.raises(ValueError, match="needs posterior draws"):
        jc.sensitivity(KEY, scaled(1.0)[1.0], scaled(2.0))
