"""A model of transformed data is comparable once it has its Jacobian, and only then."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
from scipy import special, stats
from tensorflow_probability.substrates import jax as tfp

import jaxcopula as jc
from jaxcopula._model.observations import summarise
from jaxcopula._results.evidence import announce

Y = np.random.default_rng(0).beta(2, 5, 25)
TRANSFORMS = {
    "log": lambda y: (np.log(y), -np.log(y)),
    "log10": lambda y: (np.log10(y), -np.log(y * np.log(10))),
    "root": lambda y: (np.sqrt(y), -np.log(4 * y) / 2),
    "reciprocal": lambda y: (1 / y, -2 * np.log(y)),
    "logit": lambda y: (special.logit(y), -np.log(y * (1 - y))),
    "rescaled": lambda y: (100 * y - 3, np.full(len(y), np.log(100))),
}


def in_numpyro(z, constant):
    def model():
        numpyro.sample("z", dist.Normal(numpyro.sample("a", dist.Normal())), obs=z)
        numpyro.factor("jacobian", constant)

    return jc.from_numpyro(model)


def in_pymc(z, constant):
    with pm.Model() as model:
        pm.Normal("z", pm.Normal("a"), observed=z)
        pm.Potential("jacobian", pm.math.constant(np.float64(constant)))
    return jc.from_pymc(model)


def in_tfp(z, constant):
    @tfp.distributions.JointDistributionCoroutineAutoBatched
    def model():
        a = yield tfp.distributions.Normal(np.float64(0), 1, name="a")
        yield tfp.experimental.distributions.IncrementLogProb(np.float64(constant), name="jacobian")
        yield tfp.distributions.Normal(a, np.ones(len(z)), name="z")

    return jc.from_tfp(model.experimental_pin(z=z))


def truth(z):
    return stats.multivariate_normal(cov=np.eye(len(z)) + 1).logpdf(z)


@pytest.mark.parametrize("build", [in_numpyro, in_pymc, in_tfp])
def test_the_jacobian_that_the_warning_asks_for_mends_the_comparison(build, tmp_path):
    plain, jacobian = jc.laplace(in_numpyro(Y, 0.0)), -np.log(Y).sum()
    with pytest.warns(jc.EvidenceWarning, match=r"-sum\(log\(y\)\)"):
        assert not jc.bayes_factor(jc.laplace(build(np.log(Y), 0.0)), plain).reliable
    results = {"log": jc.laplace(build(np.log(Y), jacobian)), "plain": plain}
    for factor in jc.bayes_factor(*results.values()), jax.jit(jc.bayes_factor)(*results.values()):
        assert factor.reliable
        assert factor.log_bayes_factor == pytest.approx(truth(np.log(Y)) + jacobian - truth(Y))
    jc.save(tmp_path / "both.json", results)
    assert jc.compare(jc.load(tmp_path / "both.json")).reliable


def having_seen(observations, constant=0.0):
    data, findings = summarise(observations, constant)
    return announce("test", np.float64(0), None, findings, data_fingerprint=np.uint32(data))


def are_comparable(*results):
    return jax.jit(jc.bayes_factor)(*results).reliable


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("form", ["few", "many", "tied"])
def test_any_monotone_transform_is_recognised(name, form):
    many = np.random.default_rng(1).beta(2, 5, 5000)
    y = {"few": Y[:4], "many": many, "tied": np.ceil(5 * many[:200]) / 6}[form]
    (z, slopes), other = TRANSFORMS[name](y), np.arange(7)
    assert are_comparable(having_seen([other, z], slopes.sum()), having_seen([y, other]))


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_wrong_jacobian_or_other_data_are_still_flagged(name):
    (z, slopes), plain = TRANSFORMS[name](Y), having_seen([Y])
    if name != "root":  # whose Jacobian is near 1 for these data
        assert not are_comparable(having_seen([z], -slopes.sum()), plain)
        assert not are_comparable(having_seen([z], 1.0), plain)
    z, slopes = TRANSFORMS[name](np.random.default_rng(1).beta(2, 5, 25))
    assert not are_comparable(having_seen([z], slopes.sum()), plain)


def test_one_model_without_its_jacobian_is_found_among_others():
    jacobian = -np.log(Y).sum()
    seen = {"a": ([np.log(Y)], jacobian), "b": ([np.log(Y)], 0.0), "c": ([Y], 0.0)}
    with pytest.warns(jc.EvidenceWarning, match="'b', 'c' were fitted to different"):
        assert not jc.compare({name: having_seen(*x) for name, x in seen.items()}).reliable


def test_data_that_a_parameter_transforms_are_not_known():
    def model():
        scale = numpyro.sample("scale", dist.Gamma(2.0)) + 1
        numpyro.sample("z", dist.Normal(), obs=Y / scale)
        numpyro.factor("jacobian", -len(Y) * jax.numpy.log(scale))

    assert jc.from_numpyro(model).data_fingerprint == 0
