"""NumPy gives what XLA gives, at awkward values too, and declines whatever it does not know."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax.scipy import linalg, special

from jaxcopula._runtime.interpreter import program
from jaxcopula._runtime.numerics import order
from jaxcopula._runtime.staging import interpretable
from tests.problems import assert_nothing_compiles, compilations


def arithmetic(x, i, key):
    n = i[:, None] - 3 * i
    return [
        [x + 1, x * x[0] - x / x[1], x**3, x**-2, jnp.abs(x) ** 0.3, x % 0.7, jnp.sign(x), -x],
        [jnp.exp(x), jnp.expm1(x), jnp.log(x), jnp.log1p(x), jnp.tanh(x), lax.rsqrt(x)],
        [jax.nn.log_sigmoid(x), jax.nn.softmax(x), special.ndtr(x), special.ndtri(x / 9 + 0.5)],
        [special.erfinv(x / 9), special.gammaln(jnp.abs(x) + 3), jnp.logaddexp(x, x[0])],
        [jnp.maximum(x, x[0]), jnp.clip(x, -1, 1), jnp.nan_to_num(x), jnp.isfinite(x), x > x[1]],
        [jnp.round(n / 2), lax.round(n / 2), jnp.floor(x), (1e10 * x).astype(jnp.int32)],
        [
            n // 4,
            n % 4,
            lax.div(n, 4 + 0 * n),
            n << 3,
            lax.shift_right_logical(n, 0 * n + 2),
            ~n ^ 5,
        ],
    ]


def reductions(x, i, key):
    return [
        [lax.top_k(jnp.round(jnp.nan_to_num(x)) + 9, 3), jnp.sinh(x), jnp.cosh(x), jnp.arcsinh(x)],
        [x.sum(0), x.max(1), x.min(), x.prod(0), x.argmax(0), x.argmin(1), i.max(), (x > 0).any(0)],
        [jnp.mean(x, where=x > 0), (x > 0).all(1), jnp.cumsum(x, 1), lax.cumsum(x, reverse=True)],
        [
            order.sort(jnp.nan_to_num(x)),
            jnp.sort(x, 0),
            jnp.argsort(jnp.round(x)),
            jnp.nanmedian(x),
        ],
        [jnp.searchsorted(jnp.sort(x[0]), x, side) for side in ("left", "right")],
    ]


def indexing(x, i, key):
    one = i[0]
    return [
        [x[one], x[i], x[:, i], x[i, i[::-1]], x[1::2, ::-1], x.T.reshape(-1), jnp.diagonal(x)],
        [x.at[i].get(mode="fill"), jax.vmap(lambda row, j: row[j])(x, i), jnp.roll(x, one, 0)],
        [x.at[one].set(2), x.at[i].add(x), x.at[:, i].add(1, mode="clip"), x.at[one, 1:3].set(0)],
        [jax.vmap(lambda row, j: row.at[j].set(7))(x, i), jnp.take_along_axis(x, i[:, None], 1)],
        [
            lax.dynamic_slice(x, (one, i[1]), (2, 3)),
            lax.dynamic_update_slice(x, x[:2, :2], (one, one)),
        ],
        [lax.pad(x, x[0, 0], [(-1, 2, 1), (1, -2, 0)]), jnp.tile(x, (2, 1)), jnp.split(x, [1], 1)],
        [jnp.stack([x, x], 1), jnp.concatenate([x, x]), list(x), jnp.eye(3, dtype=x.dtype)],
    ]


def algebra(x, i, key):
    x = jnp.nan_to_num(x, posinf=1, neginf=-1)
    square = x @ x.T + jnp.diag(jnp.array([4, 14, 40, 90], x.dtype))
    lower, stack = jnp.linalg.cholesky(square), jnp.stack([square, 2 * square])
    values, vectors = jnp.linalg.eigh(stack)
    return [
        [lower, jnp.linalg.cholesky(-square), values, jnp.abs(vectors), jnp.linalg.inv(stack)],
        [jnp.linalg.slogdet(square[::-1]), jnp.linalg.qr(square[:, :3], mode="r")],
        [linalg.solve_triangular(lower, x, trans, lower=True) for trans in (0, 1)],
        [
            lax.linalg.triangular_solve(lower.T, x.T),
            jnp.einsum("kij,kj,jm->imk", stack, values / 99, x),
        ],
        [jnp.fft.rfft(x, 8), jnp.fft.irfft(jnp.fft.rfft(x, axis=0), axis=0)],
    ]


def control(x, i, key):
    def doubled(start):
        return lax.while_loop(
            lambda y: y[0] < 50, lambda y: 2 * y, jnp.stack([start**2 + 1, start])
        )

    def step(total, row):
        return total + row * x[0], (total, row.sum())

    return [
        [lax.scan(step, x[1], x, reverse=reverse) for reverse in (False, True)],
        [doubled(i[0]), jax.vmap(doubled)(i), lax.fori_loop(0, i[0], lambda j, y: y + j, i)],
        lax.switch(i[0], [jnp.sin, jnp.cos, jnp.negative], x),
    ]


def randomness(x, i, key):
    keys = jax.random.split(jax.random.fold_in(key, i[0] + 9), 4)
    return [
        [jax.random.key_data(keys[i % 4]), jax.random.key_data(jax.random.key(i[1]))],
        [jax.random.bits(keys[0], (2, 3), jnp.uint32), jax.random.uniform(keys[1], (5,), x.dtype)],
        jax.vmap(lambda key: jax.random.normal(key, (3,), x.dtype))(keys),
        jax.random.gamma(key, jnp.array([0.3, 4.0], x.dtype), dtype=x.dtype),
    ]


GROUPS = [arithmetic, reductions, indexing, algebra, control, randomness]
STAGES = {group: (interpretable(group), jax.jit(group)) for group in GROUPS}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("group", GROUPS)
@given(seed=st.integers(0, 2**31 - 1), odd=st.sampled_from([0.0, np.nan, np.inf, -np.inf]))
def test_it_agrees_with_the_compiler(group, dtype, seed, odd):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(4, 5)).astype(dtype)
    x[rng.integers(4), rng.integers(5)] = odd
    arguments = x, rng.integers(-6, 7, 4, np.int32), jax.random.key(seed)
    with assert_nothing_compiles():
        found = STAGES[group][0](*arguments)
    tolerance = 1e4 * np.finfo(dtype).eps
    for (path, ours), theirs in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(STAGES[group][1](*arguments)), strict=True
    ):
        assert jax.typeof(ours) == jax.typeof(theirs), path
        inexact = jnp.issubdtype(ours.dtype, jnp.inexact)
        np.testing.assert_allclose(ours, theirs, *[tolerance * inexact] * 2, err_msg=str(path))


@pytest.mark.parametrize(
    ("function", "size"),
    [
        (lambda x: special.i0e(x), 3),  # an operation with no rule
        (lambda x: lax.reshape(x[:, None] * x, (9,), (1, 0)), 3),  # an option that a rule ignores
        (lambda x: x + jax.random.uniform(jax.random.key(0, impl="rbg")), 3),  # another generator
        (lambda x: jnp.sort(x), 10**6),  # too much work
    ],
)
def test_the_rest_is_compiled(function, size):
    x = np.arange(size, dtype=float)
    with compilations() as names:
        found = interpretable(function)(x)
    assert len(names) == 1
    np.testing.assert_array_equal(found, jax.jit(function)(x))


@pytest.mark.parametrize("rule", [lambda x: x[:1], lambda x: [x, x], lambda x, y: x])
def test_a_rule_that_no_longer_fits_is_not_believed(rule, monkeypatch):
    monkeypatch.setitem(program._RULES, "neg", rule)
    np.testing.assert_array_equal(interpretable(lambda x: -x)(np.ones(3)), [-1, -1, -1])


def test_keys_and_weak_types_come_back_as_they_do_from_jit():
    key, number = interpretable(lambda key, x: (jax.random.fold_in(key, 1), 2 * x))(
        jax.random.key(0), 1.5
    )
    assert key == jax.random.fold_in(jax.random.key(0), 1)
    assert number == 3 and (number * jnp.ones(1, jnp.float32)).dtype == np.float32


def test_a_result_does_not_change_with_the_array_that_it_came_from():
    buffer = np.zeros(2**16)
    found = interpretable(lambda x: x[None])(buffer)
    buffer += 1
    assert not np.any(found)


def test_it_can_be_transformed():
    stage = interpretable(static_argnames="power")(lambda x, power: jnp.sum(x**power))
    np.testing.assert_array_equal(jax.vmap(jax.grad(lambda x: stage(x, 3)))(np.ones((2, 1))), 3)
