"""NaN in the data is refused by name where it reaches a density, and only there."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxcopula as jc
from tests.model.adapters.common import log_density_at

X, Y = np.array([0.5, 1.0, 2.0, 1.5, 0.7]), np.array([1, 0, 0, 1, 0])
GAPPED = np.where(np.arange(5) == 2, np.nan, X)


def slope():
    return numpyro.sample("slope", dist.Normal())


def logistic(x, y=Y):
    numpyro.sample("y", dist.Bernoulli(logits=slope() * x), obs=y)


def with_an_offset():
    numpyro.sample("y", dist.Bernoulli(logits=slope() + GAPPED), obs=Y)


def in_a_factor():
    numpyro.factor("y", dist.Bernoulli(logits=slope() * GAPPED).log_prob(Y))


def in_pymc():
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("slope") * GAPPED, observed=Y)
    return jc.from_pymc(model)


def in_tfp():
    joint = tfd.JointDistributionNamedAutoBatched(
        {"b": tfd.Normal(np.float64(0), 1), "y": lambda b: tfd.Bernoulli(logits=b * GAPPED)}
    )
    return jc.from_tfp(joint.experimental_pin(y=Y))


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize(
    "build",
    [
        lambda: jc.from_numpyro(logistic, None, (GAPPED,)),
        lambda: jc.from_numpyro(logistic, None, (GAPPED, 1 - Y)),
        lambda: jc.from_numpyro(logistic, None, (X, Y + 0 * GAPPED)),
        lambda: jc.from_numpyro(lambda: logistic(jnp.log(1.9 - X))),
        lambda: jc.from_numpyro(with_an_offset),
        lambda: jc.from_numpyro(in_a_factor),
        in_pymc,
        in_tfp,
    ],
)
def test_the_site_and_the_row_are_named(build):
    with pytest.raises(ValueError, match=r"NaN in the data .* 'y', in 1 of its 5 terms: \[2\]\."):
        build()


def test_under_vmap_only_that_data_set_is_flagged():
    found = jax.vmap(lambda x: jc.from_numpyro(logistic, None, (x,)).findings)(
        np.stack([X, GAPPED])
    )
    assert found.is_reliable().tolist() == [True, False]
    assert found.values["first_nan_term"][1] == 2


def masked(x):
    numpyro.sample("y", dist.Bernoulli(logits=slope() * x).mask(~jnp.isnan(x)), obs=Y)


def by_hand(x):
    terms = dist.Bernoulli(logits=slope() * x).log_prob(Y)
    numpyro.factor("y", jnp.where(jnp.isfinite(x), terms, 0))


def in_a_loop(x):
    b = slope()

    def step(total, row):
        term = jax.nn.log_sigmoid((2 * row[1] - 1) * b * row[0])
        return total + jnp.where(jnp.isnan(row[0]), 0, term), None

    numpyro.factor("y", jax.lax.scan(step, 0.0, (x, Y))[0])


@pytest.mark.parametrize("model", [masked, by_hand, in_a_loop])
def test_nan_that_is_left_out_is_no_fault(model):
    rows = stats.bernoulli.logpmf(Y, stats.logistic.cdf(0.3 * GAPPED))
    posterior = jc.from_numpyro(model, None, (GAPPED,))
    assert log_density_at(posterior, [0.3]) == pytest.approx(
        np.nansum(rows) + stats.norm.logpdf(0.3)
    )
    assert jax.jit(lambda x: jc.from_numpyro(model, None, (x,)).findings.is_reliable())(GAPPED)


def test_nan_that_a_parameter_causes_is_not_blamed_on_the_data():
    def model():
        root = jnp.sqrt(numpyro.sample("square", dist.Normal(9.0)) - 1)
        numpyro.sample("y", dist.Normal(root * GAPPED).mask(np.isfinite(GAPPED)), obs=X)

    assert jc.from_numpyro(model).findings.is_reliable()
