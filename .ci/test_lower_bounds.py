"""One use of each dependency. `.ci/run` runs this on the oldest versions that are declared."""

import importlib.metadata

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm
from packaging.requirements import Requirement
from packaging.version import Version
from scipy import stats

import jaxcopula as jc
from jaxcopula.studies._cli import main

# A standard normal mean, observed once with unit noise.
Y = 1.0
TRUTH = stats.norm.logpdf(Y, 0, np.sqrt(2))
DRAWS = np.random.default_rng(0).normal(Y / 2, np.sqrt(0.5), (2, 500))


def test_the_versions_are_the_declared_ones():
    for line in importlib.metadata.requires("jaxcopula"):
        requirement = Requirement(line)
        if requirement.marker is None:
            (bound,) = requirement.specifier
            assert Version(importlib.metadata.version(requirement.name)) == Version(bound.version)


def test_the_demo(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert main(["demo"]) == 0
    assert capsys.readouterr().out.count(" reliable") == 3


def test_a_checkpoint_of_fits_that_return_a_key(tmp_path):
    def fit(key):
        density = jc.from_logdensity(lambda x: norm.logpdf(x) + norm.logpdf(Y, x), 0.0)
        return jc.laplace(density), key

    for count in (2, 4):
        fits, keys = jc.replicate(jax.random.key(0), fit, count, 2, checkpoint=tmp_path)
    assert keys[3] == jax.random.fold_in(jax.random.key(0), 3)
    np.testing.assert_allclose(fits.log_evidence, TRUTH, rtol=1e-5)


def test_a_formula():
    table = {"y": [1.0, 2.0, 4.0, 3.0, 7.0, 5.0], "a": ["x", "x ", "x", "y", "", "y"]}
    comparison = jc.compare_terms(jax.random.key(0), jc.from_formula("y ~ a", table))
    assert comparison.reliable and "1 of 6 rows" in repr(comparison)
    assert list(comparison.average()) == ["Intercept", "a[x]", "a[y]", "sigma"]


def from_numpyro():
    import numpyro
    from numpyro.distributions import Normal

    def model():
        numpyro.sample("y", Normal(numpyro.sample("mean", Normal())), obs=Y)

    return jc.from_numpyro(model, {"mean": DRAWS.ravel()})


def from_pymc():
    import arviz
    import pymc

    with pymc.Model() as model:
        pymc.Normal("y", pymc.Normal("mean"), observed=Y)
    return jc.from_pymc(model, arviz.from_dict({"mean": DRAWS}))


def from_tfp():
    from tensorflow_probability.substrates.jax import distributions

    joint = distributions.JointDistributionNamed(
        {"mean": distributions.Normal(0.0, 1.0), "y": lambda mean: distributions.Normal(mean, 1.0)}
    )
    draws = {"mean": DRAWS.ravel().astype(np.float32)}
    return jc.from_tfp(joint.experimental_pin(y=np.float32(Y)), draws)


# PyMC comes last, because it switches JAX to float64.
@pytest.mark.parametrize("build", [from_numpyro, from_tfp, from_pymc])
def test_an_adapter(build):
    posterior = build()
    result = jc.laplace(posterior)
    assert result.reliable
    assert result.log_evidence == pytest.approx(TRUTH, abs=1e-4)
    assert jc.plot.margins(result, posterior).axes
