"""The first rungs, which a plan with `target_error` takes for a model without draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxcopula as jc
from tests.problems import KEY, assert_flagged, assert_right, compilations, estimate_quietly, fired
from tests.structure.funnels import test_necks as necks


def shapes(x, bend, gap, width):
    """A ridge that may bend, and a second copy of it with a width of its own. Its evidence is 1."""

    def ridge(x, scale):
        return norm.logpdf(x[0], 0, scale) + norm.logpdf(x[1], bend * x[0] ** 2, 0.1 * scale)

    return jnp.logaddexp(ridge(x, 1), ridge(x - gap, width)) - np.log(2)


def build(bend=0.0, gap=0.0, width=1.0):
    def from_prior(key):
        return 4 * jax.random.normal(key, (2,))

    return jc.from_logdensity(shapes, np.zeros(2), (bend, gap, width), prior_sampler=from_prior)


@pytest.fixture(scope="module")
def lean():
    return jc.plan(KEY, build(), target_error=0.03)


def test_one_plain_peak_takes_a_few_climbs_and_a_few_hundred_points(lean):
    result = jc.evidence(KEY, build(), plan=lean)
    assert_right(result, 0)
    assert result.std_error <= 0.03 and result.diagnostics["num_evaluations"] < 2000
    assert "Climb from 16 starts" in str(lean)
    assert "included, as far as climbing" in str(result)
    assert np.std(result.draws[..., 0]) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("unlike", [{"bend": 0.5}, {"gap": 3.0}])
def test_what_that_plan_cannot_cover_is_flagged_and_gets_a_plan_that_can(lean, unlike):
    assert_flagged(estimate_quietly("evidence", build(**unlike), plan=lean), "uneven_fit")
    result = jc.evidence(
        KEY, build(**unlike), plan=jc.plan(KEY, build(**unlike), target_error=0.03)
    )
    assert_right(result, 0)
    assert "weighed" in fired(result)


def test_its_intervals_cover_the_truth():
    posterior = build(bend=0.3)
    plan = jc.plan(KEY, posterior, target_error=0.03)
    results = [
        estimate_quietly("evidence", posterior, key, plan=plan) for key in jax.random.split(KEY, 60)
    ]
    scores = np.array([x.log_evidence / x.std_error for x in results if x.reliable])
    assert len(scores) >= 54
    assert np.mean(np.abs(scores) < 1.96) >= 0.85 and np.std(scores) > 0.6


def test_another_model_of_that_size_compiles_only_what_is_its_own(lean):
    jc.evidence(KEY, build(), plan=lean)
    other = jc.from_logdensity(
        lambda x: norm.logpdf(x, 1, 0.5).sum(),
        np.zeros(2),
        prior_sampler=lambda key: jax.random.normal(key, (2,)),
    )
    with compilations() as names:
        assert_right(jc.evidence(KEY, other, plan=lean), 0)
    assert set(names) <= {"jit(run)", "jit(_sample)", "jit(_mean_error)"}


@pytest.mark.slow
def test_a_centred_hierarchy_is_followed_into_its_neck():
    posterior = jc.from_logdensity(necks.schools, np.zeros(10), prior_sampler=necks.from_the_prior)
    result = jc.evidence(KEY, posterior, plan=jc.plan(KEY, posterior, target_error=0.01))
    assert_right(result, necks.TRUTH)
    assert {"weighed", "followed_neck"} <= fired(result) and result.std_error <= 0.01


@pytest.mark.slow
def test_it_runs_in_float32_under_jit_and_vmap_and_lowers_for_accelerators(lean):
    def run(key, width):
        return jc.evidence(key, build(width=width), plan=lean)

    with jax.enable_x64(False):
        inputs = jax.random.split(KEY, 3), np.float32([1, 0.9, 1.2])
        traced = jax.jit(jax.vmap(run)).trace(*inputs)
        results = traced.lower().compile()(*inputs)
        texts = [traced.lower(lowering_platforms=(x,)).as_text() for x in ("cuda", "tpu")]
    assert np.all(results.reliable) and np.all(abs(results.log_evidence) < 4 * results.std_error)
    assert not any(word in text for text in texts for word in ("callback", "f64>", "lapack"))
