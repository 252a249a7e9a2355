"""The model that is read is the one that the user wrote and the sampler saw."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxcopula as jc
from jaxcopula._model.adapters.numpyro.samples import check_energy
from jaxcopula._model.adapters.numpyro.simulation import draw_data, given_data

KEYS = jax.random.split(jax.random.key(0), 4)


def spread(y=1.5, scale=None):
    centre = numpyro.sample("centre", dist.Normal())
    scale = numpyro.sample("scale", dist.LogNormal()) if scale is None else scale()
    numpyro.sample("y", dist.Normal(centre, scale), obs=y)


def fit(model, *args):
    mcmc = MCMC(NUTS(model), num_warmup=50, num_samples=100, progress_bar=False)
    mcmc.run(jax.random.key(3), *args)
    return mcmc


def test_a_substituted_site_is_held_fixed():
    result = jc.laplace(jc.from_numpyro(handlers.substitute(spread, {"scale": 2.0})))
    assert result.log_evidence == pytest.approx(stats.norm.logpdf(1.5, scale=np.sqrt(5)))
    assert "'scale' is held at its substituted value" in result.messages[0]


def test_a_substituted_site_inside_a_scan_is_held_fixed():
    def walk():
        def step(level, _):
            return level + numpyro.sample("steps", dist.Normal()), None

        end = scan(step, numpyro.sample("start", dist.Normal()), None, length=3)[0]
        numpyro.sample("y", dist.Normal(end), obs=1.0)

    result = jc.laplace(jc.from_numpyro(handlers.substitute(walk, {"steps": jnp.ones(3)})))
    assert result.log_evidence == pytest.approx(stats.norm.logpdf(1, 3, np.sqrt(2)))


def test_substitution_that_the_sampler_ignored_or_that_stands_for_data_is_refused():
    samples = dict(zip(["centre", "scale"], np.random.default_rng(0).random((2, 99)), strict=True))
    with pytest.raises(ValueError, match=r"'scale' is fixed.* moved it"):
        jc.from_numpyro(handlers.substitute(spread, {"scale": 2.0}), samples)
    with pytest.raises(ValueError, match=r"'y'.*handlers\.condition"):
        jc.from_numpyro(handlers.substitute(spread, {"y": 2.0}), None, (None,))


def test_a_random_param_is_refused_until_it_is_given_a_value():
    def model():
        spread(scale=lambda: numpyro.param("width", lambda key: 1 + jax.random.uniform(key)))

    with pytest.raises(ValueError, match="'y' depends on a random number"):
        jc.from_numpyro(model)
    result = jc.laplace(jc.from_numpyro(handlers.substitute(model, {"width": 2.0})))
    assert result.log_evidence == pytest.approx(stats.norm.logpdf(1.5, scale=np.sqrt(5)))


def test_a_density_that_reads_a_key_is_refused():
    with pytest.raises(ValueError, match=r"'y' depends on a random number.*prng_key"):
        jc.from_numpyro(spread, None, (1.5, lambda: 1 + jax.random.uniform(numpyro.prng_key())))


def test_the_last_state_of_a_float32_run_shows_other_data_without_any_extra_field():
    def model(count):
        numpyro.sample(
            "y", dist.Binomial(3_000_000, numpyro.sample("p", dist.Beta(1, 1))), obs=count
        )

    with jax.enable_x64(False):
        mcmc = fit(model, 40_000)
        same, other = (jc.from_numpyro(model, mcmc, (count,)) for count in (40_000, 40_100))
    assert not same.findings.values["energy_mismatch"]
    assert other.findings.values["energy_mismatch"]


def shortened(x, bits, rounds):
    whole = np.asarray(x, np.float32).view(np.uint32) + np.uint32(rounds * 2 ** (22 - bits))
    return (whole >> (23 - bits) << (23 - bits)).view(np.float32).astype(float)


@pytest.mark.parametrize(("bits", "rounds"), [(23, False), (10, True), (10, False), (7, True)])
def test_coarse_products_in_the_sampler_are_told_from_other_data(bits, rounds):
    random = np.random.default_rng(0)
    x = random.normal(size=(3000, 4))
    y = x @ [5.0, -7, 3, 9] + random.normal(size=3000)
    slopes = np.linalg.lstsq(x, y)[0] + random.normal(size=(2, 200, 4)) / np.sqrt(3000)
    product = shortened(slopes, bits, rounds) @ shortened(x, bits, rounds).T
    energy = np.float32(((y - product) ** 2).sum(-1) / 2 + (slopes**2).sum(-1) / 200)

    def model(y):
        b = numpyro.sample("b", dist.Normal(0, 10).expand([4]))
        numpyro.sample("y", dist.Normal(x @ b), obs=y)

    def is_flagged(y):
        target = jc.from_numpyro(model, None, (y,)).target
        return check_energy(target, slopes, energy).values["energy_mismatch"]

    assert not is_flagged(y)
    assert is_flagged(y + 2.0 ** max(5 - bits, -7) * x[:, 0])


def test_float32_on_large_counts_is_told_from_other_counts():
    def model(count):
        numpyro.sample("y", dist.Poisson(jnp.exp(numpyro.sample("a", dist.Normal(15)))), obs=count)

    draws = np.float32(np.log(5e6) + np.random.default_rng(0).normal(size=(1, 400, 1)) / 5e6**0.5)
    rates = np.exp(draws[..., 0])
    energy = rates - (np.log(rates) * np.float32(5e6) - np.float32(72124750))
    for count, expected in (5_000_000, False), (5_100_000, True):
        target = jc.from_numpyro(model, None, (count,)).target
        found = check_energy(target, draws.astype(float), energy).values
        assert found["energy_gap"] > 0.5
        assert found["energy_mismatch"] == expected


@pytest.mark.parametrize("kind", [dist.LeftCensoredDistribution, dist.RightCensoredDistribution])
def test_censoring_without_a_rule_is_not_simulated(kind):
    def model(censored):
        base = dist.Exponential(numpyro.sample("rate", dist.Gamma(3, 3)))
        with numpyro.plate("rows", 3):
            numpyro.sample("y", kind(base, np.array([False, censored, False])))

    with pytest.raises(ValueError, match=r"'y' is censored.*\(simulate, build\)"):
        draw_data(lambda: model(True), ["y"], {}, KEYS)
    assert draw_data(lambda: model(False), ["y"], {}, KEYS)["y"].shape == (4, 3)


@pytest.mark.parametrize("given", [None, np.zeros(3)])
def test_a_site_with_an_obs_mask_is_simulated_and_scored_on_the_rows_seen(given):
    def model():
        rows = dist.Normal(numpyro.sample("centre", dist.Normal())).expand([3])
        numpyro.sample("y", rows, obs=given, obs_mask=np.array([True, False, True]))

    y = draw_data(model, ["y"], {}, KEYS)["y"][0]
    truth = stats.multivariate_normal(cov=np.eye(2) + 1).logpdf(y[::2])
    assert jc.laplace(given_data(model, {"y": y})).log_evidence == pytest.approx(truth)
