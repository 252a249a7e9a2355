"""Order and interval hypotheses, against closed forms and quadrature."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxcopula as jc
from benchmarks.restrictions import eight_means_in_order, far_tail, normal_means, sleep


def assert_share(model, condition, exact, target_error=0.08):
    found = jc.restrict(model, condition, target_error=target_error).findings.values
    miss = abs(math.log(found["prior_share"] / exact))
    assert miss < 4 * found["prior_share_error"] < 4 * target_error


@pytest.mark.slow
def test_one_sided_t_test_of_the_sleep_data_with_the_error_of_its_constant():
    model, condition, _, exact = sleep()
    result = jc.evidence(jax.random.key(0), jc.restrict(model, condition))
    assert result.reliable and np.all(result.draws["effect"] > 0)
    assert abs(result.log_evidence - exact) < 4 * result.std_error < 0.02
    parts = [result.diagnostics[f"{x}_error"] for x in ("prior_share", "proposal", "posterior")]
    assert result.std_error >= 0.999 * np.linalg.norm(parts) and parts[0] > 0.001


@pytest.mark.parametrize("case", [eight_means_in_order, far_tail])
def test_a_share_too_rare_to_count(case):
    assert_share(*case()[:3])


def test_either_of_two_rare_regions():
    exact = stats.norm.sf(5) + stats.norm.sf(5.2)
    assert_share(normal_means(np.zeros(2), 1.0), lambda x: (x[0] > 5) | ~(x[1] > -5.2), exact)


def test_a_pymc_prior_is_sampled_in_jax():
    with pm.Model() as model:
        pm.Normal("y", pm.TruncatedNormal("mean", 0, 1, lower=1), 1, observed=[2.0])
    exact = stats.norm.sf(3) / stats.norm.sf(1)
    assert_share(jc.from_pymc(model), lambda x: x["mean"] > 3, exact, 0.02)


def test_the_share_is_of_what_the_bounds_leave():
    half = jc.from_logdensity(
        lambda x: norm.logpdf(x) + np.log(2), 1.0, bounds=(0, None), prior_sampler=jax.random.normal
    )
    assert_share(half, lambda x: x < 1, 1 - 2 * stats.norm.sf(1), 0.01)


@pytest.mark.parametrize(
    ("condition", "error", "message"),
    [
        (lambda x: (x > 1) & (x < 0), ValueError, "No draw from the prior meets"),
        (lambda x: 0 < x < 1, TypeError, r"write \(a < x\) & \(x < b\)"),
        (lambda x: x, TypeError, "one Boolean"),
        ("x > 0", TypeError, "function of the position"),
    ],
)
def test_a_condition_that_is_no_hypothesis(condition, error, message):
    with pytest.raises(error, match=message):
        jc.restrict(normal_means(0.0, 1.0), condition)


def test_a_prior_whose_share_cannot_be_measured():
    def flat():
        numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))

    def cut():
        numpyro.factor("cut", jnp.where(numpyro.sample("x", dist.Normal()) > -1, 0, -jnp.inf))

    once = jc.restrict(normal_means(0.0, 1.0), lambda x: x > 0)
    for model, message in [
        (jc.from_logdensity(norm.logpdf, 0.0), "prior_sampler"),
        (jc.from_numpyro(flat, allow_improper=True), "its prior is improper"),
        (jc.from_numpyro(cut), "cuts this model's prior"),
        (once, "restricted already"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.restrict(model, lambda x: True)
