"""Each library's model gives its evidence with no sampler."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxcopula as jc
from tests.problems import KEY, assert_right

COUNTS, Y = np.array([3.0, 0.0, 5.0]), np.array([1.5, -2.0])
# A Poisson rate with a Gamma(2, 1) prior, and two normal means with N(0, 3) priors.
TRUTH = special.gammaln(10) - 10 * np.log(4) - special.gammaln(COUNTS + 1).sum()
TRUTH += stats.norm.logpdf(Y, 0, np.sqrt(10)).sum()


def in_numpyro():
    def model():
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        means = numpyro.sample("means", dist.Normal(0, 3).expand([2]))
        numpyro.sample("counts", dist.Poisson(rate), obs=COUNTS)
        numpyro.sample("y", dist.Normal(means), obs=Y)

    return jc.from_numpyro(model, None)


def in_pymc():
    import pymc as pm

    with pm.Model() as model:
        pm.Poisson("counts", pm.Gamma("rate", 2, 1), observed=COUNTS)
        pm.Normal("y", pm.Normal("means", 0, 3, shape=2), 1, observed=Y)
    return jc.from_pymc(model)


def in_tfp():
    from tensorflow_probability.substrates.jax import distributions as tfd

    @tfd.JointDistributionCoroutineAutoBatched
    def model():
        rate = yield tfd.Gamma(np.float64(2), 1, name="rate")
        means = yield tfd.Normal(np.zeros(2), 3, name="means")
        yield tfd.Sample(tfd.Poisson(rate), 3, name="counts")
        yield tfd.Normal(means, 1, name="y")

    return jc.from_tfp(model.experimental_pin(counts=COUNTS, y=Y))


@pytest.mark.slow
@pytest.mark.parametrize("build", [in_numpyro, in_pymc, in_tfp])
def test_the_evidence_and_the_draws(build):
    result = jc.evidence(KEY, build())
    assert_right(result, TRUTH)
    assert np.mean(result.draws["rate"]) == pytest.approx(10 / 4, abs=0.05)
    assert np.mean(result.draws["means"], axis=(0, 1)) == pytest.approx(0.9 * Y, abs=0.06)


def test_an_improper_prior_is_refused():
    def model():
        mean = numpyro.sample("mean", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("y", dist.Normal(mean), obs=Y)

    with pytest.raises(ValueError, match="prior is improper"):
        jc.evidence(KEY, jc.from_numpyro(model, None, allow_improper=True))
