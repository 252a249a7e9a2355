"""A model with no parameters has its exact evidence, and a known one may be a plain number."""

import bambi
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas
import pymc as pm
import pytensor.tensor as pt
import pytest
import stanli
from pytensor.compile.ops import wrap_py
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxcopula as jc
from tests.problems import KEY

CHANCE = stats.binom.logpmf(58, 100, 0.5)


def in_numpyro(k, samples=None):
    return jc.from_numpyro(lambda: numpyro.sample("k", dist.Binomial(100, 0.5), obs=k), samples)


def in_tfp(k):
    joint = tfd.JointDistributionNamed({"k": tfd.Binomial(np.float64(100), probs=0.5)})
    return jc.from_tfp(joint.experimental_pin(k=1.0 * k))


def plain(k, position=()):
    return jc.from_logdensity(lambda _, k: dist.Binomial(100, 0.5).log_prob(k), position, (k,))


def in_pymc(k, rate=lambda: np.array(0.5)):
    with pm.Model() as model:
        pm.Binomial("k", 100, rate(), observed=k)
    return jc.from_pymc(model)


def on_pymcs_host(k):
    third = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.array(x / 3))
    return in_pymc(k, lambda: third(pm.Data("x", np.array(1.5))))


def in_bambi(k):
    data = pandas.DataFrame({"k": [k, 0], "n": [100, 0], "zero": 0.0})
    return jc.from_bambi(bambi.Model("p(k, n) ~ 0 + offset(zero)", data, family="binomial"))


def in_stan(k):
    code = "data { int k; } model { target += binomial_lpmf(k | 100, 0.5); }"
    return jc.from_stan(stanli.Model(stan_code=code, data={"k": k}))


BUILDERS = {
    **{x.__name__: x for x in (in_numpyro, in_tfp, plain, in_pymc, in_bambi, in_stan)},
    "on_pymcs_host": on_pymcs_host,
    "empty samples": lambda k: in_numpyro(k, {}),
    "empty dict": lambda k: plain(k, {}),
    "empty array": lambda k: plain(k, np.zeros(0)),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_the_evidence_is_the_likelihood(name):
    result = jc.evidence(KEY, BUILDERS[name](58))
    assert result.reliable and result.std_error < 1e-12
    assert result.log_evidence == pytest.approx(CHANCE, abs=1e-9)


@pytest.mark.parametrize("build", [in_numpyro, in_tfp, plain])
def test_with_traced_data(build):
    counts = jnp.array([40, 58])
    results = jax.jit(jax.vmap(lambda k: jc.evidence(KEY, build(k))))(counts)
    assert results.reliable.all()
    np.testing.assert_allclose(results.log_evidence, stats.binom.logpmf(counts, 100, 0.5))


def test_discrete_sites_alone_are_summed_out():
    def model():
        rate = jnp.array([0.5, 0.6])[numpyro.sample("biased", dist.Bernoulli(0.5))]
        numpyro.sample("k", dist.Binomial(100, rate), obs=58)

    truth = np.log(stats.binom.pmf(58, 100, [0.5, 0.6]).mean())
    assert jc.evidence(KEY, jc.from_numpyro(model)).log_evidence == pytest.approx(truth)


def test_it_prints_saves_and_compares_beside_a_plain_number(tmp_path):
    result, uniform = jc.evidence(KEY, in_numpyro(58)), -np.log(101)
    assert "-3.8035" in repr(result) and "modes" not in repr(result)
    jc.save(tmp_path / "both.json", {"chance": result, "uniform": uniform})
    for results in {"chance": result, "uniform": uniform}, jc.load(tmp_path / "both.json"):
        comparison = jc.compare(results)
        assert comparison.reliable and "uniform" in repr(comparison)
        assert comparison["uniform"]["log_bayes_factor"] == pytest.approx(uniform - CHANCE)
    for compute in jc.bayes_factor, jax.jit(jc.bayes_factor):
        for known in -4, uniform, np.float32(-4), jnp.array([-4.0, -5.0]):
            factor = compute(known, result)
            assert np.all(factor.reliable) and np.all(factor.std_error < 1e-12)
            np.testing.assert_allclose(factor.log_bayes_factor, np.float64(known) - CHANCE)


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match=r"no parameters, so jc\.evidence"):
        jc.laplace(plain(58))
    with pytest.raises(ValueError, match=r"from_logdensity\(logdensity_fn, \(\)\)"):
        jc.from_draws(jnp.sum, np.ones((100, 0)))
    with pytest.raises(TypeError, match="bool, not an Evidence"):
        jc.bayes_factor(True, -1.0)
    with pytest.warns(jc.EvidenceWarning, match="first model's evidence is not reliable"):
        assert not jc.bayes_factor(np.nan, -1.0).reliable
