import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jaxcopula as jc
from jaxcopula._model.target import evaluate
from jaxcopula._runtime import batching
from jaxcopula._runtime.batching import factorisation_cost, largest_intermediate, map_in_batches
from jaxcopula._runtime.jaxprs import every_step


@pytest.mark.parametrize("batch_size", [None, 1, 4, 100])
def test_any_batch_size_gives_every_result_in_order(batch_size):
    points = np.arange(22.0).reshape(11, 2)
    found = map_in_batches(lambda x: {"sum": x.sum(), "twice": 2 * x}, points, batch_size)
    np.testing.assert_array_equal(found["sum"], points.sum(axis=1))
    np.testing.assert_array_equal(found["twice"], 2 * points)


def test_only_arrays_that_grow_with_the_batch_are_counted():
    data = np.ones((1000, 50))
    traced = jax.make_jaxpr(lambda x: jnp.sum(jnp.tanh(jnp.exp(data) @ x)))(np.ones(50))
    assert largest_intermediate(traced.jaxpr) == 1000


def test_memory_does_not_grow_with_the_number_of_points():
    def memory(count):
        def function(x):
            return jnp.sum(jnp.tanh(jnp.ones((100_000, 3)) @ x))

        points = jax.ShapeDtypeStruct((count, 3), float)
        program = jax.jit(lambda points: map_in_batches(function, points)).lower(points).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(20_000) < 50e6  # all at once would take 16 GB


def test_only_a_matrix_that_varies_counts_as_factorised():
    def log_density(mean, covariance):
        return jax.scipy.stats.multivariate_normal.logpdf(jnp.ones(2), mean, covariance)

    jaxpr = jax.make_jaxpr(jax.jit(log_density))(jnp.zeros(2), jnp.eye(2)).jaxpr
    assert factorisation_cost(jaxpr, [False, True])
    assert not factorisation_cost(jaxpr, [True, False])


@pytest.mark.parametrize(("order", "expected"), [(2, {(50, 2, 2)}), (30, {(1, 30, 30)})])
def test_only_cheap_factorisations_are_batched_where_jax_can_deadlock(order, expected, monkeypatch):
    monkeypatch.setattr(batching, "_LAPACK_CAN_DEADLOCK", True)

    def factorise_all(matrices):
        return map_in_batches(jnp.linalg.cholesky, matrices, batch_size=50)

    steps = every_step(jax.make_jaxpr(factorise_all)(np.ones((50, order, order))).jaxpr)
    assert {x.equation.invars[0].aval.shape for x in steps if x.name == "cholesky"} == expected


@pytest.mark.parametrize(("order", "expected"), [(4, 1), (300, 2)])
def test_blas_has_one_thread_for_small_matrices_and_only_meanwhile(order, expected):
    def threads():
        pools = threadpoolctl.threadpool_info()
        return min(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")

    def log_density(x):
        count = jax.pure_callback(
            lambda _: np.float64(threads()), jax.typeof(x), x, vmap_method="sequential"
        )
        return count + jnp.linalg.cholesky(jnp.exp(x) * jnp.eye(order))[-1, -1] - 1

    with threadpoolctl.threadpool_limits(2, "blas"):
        assert evaluate(jc.from_logdensity(log_density, 0.0).target, np.zeros((1, 1))) == expected
        assert threads() == 2
