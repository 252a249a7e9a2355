"""A fitted density inside the other libraries' own samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from jax.scipy.stats import dirichlet, gamma, norm
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxcopula as jc


def log_density(position):
    rate, shares = position["rate"], position["shares"]
    return gamma.logpdf(rate, 2) + dirichlet.logpdf(shares, np.array([2.0, 3, 5]))


@pytest.fixture(scope="module")
def result():
    start = {"rate": 1.0, "shares": np.ones(3) / 3}
    bounds = {"rate": (0, None), "shares": "simplex"}
    return jc.laplace(jc.from_logdensity(log_density, start, bounds=bounds))


# In log(rate), Laplace's method fits a normal with this mean and standard deviation.
FITTED_RATE = stats.lognorm(s=np.sqrt(1 / 2), scale=2)


def sample(distribution, shape):
    if isinstance(distribution, numpyro.distributions.Distribution):
        return distribution.sample(jax.random.key(0), shape)
    return distribution.sample(shape, seed=jax.random.key(0))


@pytest.mark.parametrize("convert", [jc.to_numpyro, jc.to_tfp])
def test_values_are_vectors_of_the_positions_entries(result, convert):
    distribution = convert(result.approximation)
    values = sample(distribution, (2, 1000))
    assert values.shape == (2, 1000, 4) and tuple(distribution.event_shape) == (4,)
    position = distribution.unravel(values)
    assert stats.kstest(position["rate"].ravel(), FITTED_RATE.cdf).pvalue > 0.001
    np.testing.assert_allclose(position["shares"].sum(-1), 1)
    np.testing.assert_allclose(
        distribution.log_prob(values), result.approximation.log_prob(position)
    )
    assert distribution.log_prob(jnp.array([-1, 0.2, 0.3, 0.5])) == -np.inf


@pytest.mark.parametrize("convert", [jc.to_numpyro, jc.to_tfp])
def test_a_scalar_position_is_a_scalar_distribution(convert):
    distribution = convert(jc.laplace(jc.from_logdensity(lambda x: norm.logpdf(x, 1, 2), 0.0)))
    assert sample(distribution, ()).shape == ()
    points = np.array([-1.0, 4])
    np.testing.assert_allclose(distribution.log_prob(points), norm.logpdf(points, 1, 2), atol=1e-6)


def test_nuts_samples_it_as_a_numpyro_prior(result):
    def model(prior):
        numpyro.sample("x", prior)

    prior = jc.to_numpyro(result)
    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=2000, thinning=4, progress_bar=False)
    mcmc.run(jax.random.key(0), prior)
    assert stats.kstest(mcmc.get_samples()["x"][:, 0], FITTED_RATE.cdf).pvalue > 0.001
    assert jc.laplace(jc.from_numpyro(model, None, (prior,))).log_evidence == pytest.approx(
        0, abs=1e-6
    )
    assert np.isfinite(jax.jit(lambda prior: prior.log_prob(sample(prior, ())))(prior))


def test_the_tfp_bijector_unconstrains_it(result):
    distribution = jc.to_tfp(result)
    bijector = distribution.experimental_default_event_space_bijector()
    flat = np.array([[0.3, -1, 0.5]])
    value = bijector.forward(flat)
    np.testing.assert_allclose(bijector.inverse(value + 0), flat)
    assert tuple(bijector.inverse_event_shape(distribution.event_shape)) == (3,)
    found = distribution.log_prob(value) + bijector.forward_log_det_jacobian(flat, 1)
    np.testing.assert_allclose(found, result.approximation.density.log_prob(flat))


def test_the_independence_sampler_reaches_the_posterior_and_not_the_proposal(result):
    sampler = jc.to_blackjax(result.approximation, log_density)

    def chain(key, start):
        def step(state, key):
            return sampler.step(key, state)[0], None

        return jax.lax.scan(step, sampler.init(start), jax.random.split(key, 200))[0].position

    starts = result.approximation.sample(jax.random.key(0), 2000)
    ends = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(1), 2000), starts)
    assert stats.kstest(starts["rate"], stats.gamma(2).cdf).pvalue < 1e-6
    assert stats.kstest(ends["rate"], stats.gamma(2).cdf).pvalue > 0.001


def test_a_loaded_result_has_no_density(result, tmp_path):
    jc.save(tmp_path / "result.json", result)
    with pytest.raises(TypeError, match="loaded from a file"):
        jc.to_numpyro(jc.load(tmp_path / "result.json"))
