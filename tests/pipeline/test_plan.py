"""A plan from one mixture, followed on others."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxcopula as jc
from tests.problems import KEY, assert_flagged, assert_right

ORDERS = np.array([[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]])


def log_density(x, centres, log_weights, far):
    """Six copies of one mode, which are a symmetry if their weights are equal, and perhaps more."""
    modes = log_weights + jnp.sum(norm.logpdf(x, centres[ORDERS]), axis=1)
    return jnp.logaddexp(jax.nn.logsumexp(modes), far + jnp.sum(norm.logpdf(x, -20)))


def data(centres, weights=(1,) * 6, far=-1e4):
    draws = np.random.default_rng(0).normal(centres, size=(2, 500, 3))
    return jax.tree.map(np.float32, (draws, np.array(centres), np.log(weights), far))


def build(data):
    return jc.from_draws(log_density, data[0], 2, data[1:])


@pytest.fixture(autouse=True)
def in_float32():
    with jax.enable_x64(False):
        yield


@functools.cache
def plan():
    return jc.plan(KEY, build(data([0, 8, 16])))


def test_it_prints_its_decisions_and_is_a_constant():
    assert "Fold 6 copies, from the 3 labels of 'position'" in str(plan())
    assert len(str(plan()).splitlines()) < 10 and not jax.tree.leaves(plan())
    assert plan() == jc.plan(KEY, build(data([1, 9, 20]))) == pickle.loads(pickle.dumps(plan()))
    assert plan() != jc.plan(KEY, build(data([0, 8, 16])), search=False)


@pytest.mark.slow
def test_under_jit_and_vmap_other_data_are_right_or_flagged():
    def estimate(key, data, plan):
        return jc.evidence(key, build(data), plan=plan)

    others = [data([30, -5, 7]), data([0, 8, 16], weights=range(1, 7)), data([0, 8, 16], far=1.0)]
    inputs = jax.device_put(
        (jax.random.split(KEY, 3), jax.tree.map(lambda *x: np.stack(x), *others))
    )
    staged = jax.jit(jax.vmap(estimate, (0, 0, None))).trace(*inputs, plan())
    for platform in ("cuda", "tpu"):
        text = staged.lower(lowering_platforms=(platform,)).as_text()
        assert not [word for word in ("callback", "f64>", "lapack") if word in text]
    compiled = staged.lower().compile()
    with jax.transfer_guard("disallow"):
        results = compiled(*inputs, plan())
    suited, broken, new_mode = (jax.tree.map(lambda x, i=i: x[i], results) for i in range(3))
    assert_right(suited, np.log(6))
    assert_flagged(broken, "broken_symmetry")
    assert_flagged(new_mode, "unmeasured_mode")


def test_outside_jit_it_is_the_same_function_and_never_escalates():
    assert_right(jc.evidence(KEY, build(data([30, -5, 7])), plan=plan()), np.log(6))
    with pytest.warns(jc.EvidenceWarning, match="with no plan"):
        jc.evidence(KEY, build(data([0, 8, 16], weights=range(1, 7))), plan=plan())


def test_other_shapes_and_contrary_options_are_refused():
    posterior = build(data([0, 8, 16]))
    fewer = jc.from_draws(lambda x: -x @ x / 2, data([0, 0, 0])[0][..., :2], 2)
    with pytest.raises(ValueError, match=r"for 3 parameters and 2 x 500 draws, .* has 2 param"):
        jc.evidence(KEY, fewer, plan=plan())
    with pytest.raises(ValueError, match="has 2 parameters"):
        jc.plan(KEY, [posterior, fewer])
    for option in {"search": False}, {"num_proposals": 640}, {"anneal": True}:
        with pytest.raises(ValueError, match=r"contradicts the plan.*Pass it to jc.plan"):
            jc.evidence(KEY, posterior, plan=plan(), **option)
    with pytest.raises(TypeError, match=r"must come from jc.plan"):
        jc.evidence(KEY, posterior, plan="cheap")
    with pytest.raises(TypeError, match="outside jit and vmap"):
        jax.jit(jc.plan)(KEY, posterior)
