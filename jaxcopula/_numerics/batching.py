"""Mapping a function over many points in bounded memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params

# Elements in a batch's largest intermediate array. This is small enough to stay in a processor's
# cache, and to leave room for a caller's own vmap over replicates.
_BATCH_ELEMENTS = 2**19
# Before 0.11.2, a batch of these waits on the CPU's thread pool from inside it. As many of them at
# once as there are cores, as in a density with a covariance matrix, then wait for ever.
_LAPACK = {"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"}
_LAPACK_CAN_DEADLOCK = jax.__version_info__ < (0, 11, 2)


def largest_intermediate(jaxpr: Jaxpr) -> int:
    """The most elements in any array computed from the inputs, which grows with a batch."""
    varying = {id(variable) for variable in jaxpr.invars}
    largest = 1
    for equation in jaxpr.eqns:
        if not any(id(variable) in varying for variable in equation.invars):
            continue
        varying.update(id(variable) for variable in equation.outvars)
        sizes = [math.prod(getattr(variable.aval, "shape", ())) for variable in equation.outvars]
        inner = [largest_intermediate(body) for body in jaxprs_in_params(equation.params)]
        largest = max(largest, *sizes, *inner, 1)
    return largest


def factorises_input(jaxpr: Jaxpr, varies: list[bool]) -> bool:
    """Whether LAPACK is given a matrix that depends on the inputs that vary."""
    varying = {id(variable) for variable, flag in zip(jaxpr.invars, varies, strict=True) if flag}
    for equation in jaxpr.eqns:
        flags = [id(variable) in varying for variable in equation.invars]
        if not any(flags):
            continue
        if equation.primitive.name in _LAPACK and flags[0]:
            return True
        is_call = equation.primitive.name == "jit"
        for body in jaxprs_in_params(equation.params):
            if factorises_input(body, flags if is_call else [True] * len(body.invars)):
                return True
        varying.update(id(variable) for variable in equation.outvars)
    return False


def _automatic_size(jaxpr: Jaxpr) -> int:
    if _LAPACK_CAN_DEADLOCK and jax.default_backend() == "cpu" and factorises_input(jaxpr, [True]):
        return 1
    return max(1, _BATCH_ELEMENTS // largest_intermediate(jaxpr))


def map_in_batches(
    function: Callable[[Array], Any], points: Array, batch_size: int | None = None
) -> Any:
    """`vmap(function)(points)`, a batch at a time, tracing and compiling `function` once.

    Without `batch_size`, batches are sized from the arrays that the function creates.
    """
    count = points.shape[0]
    one_point = jax.ShapeDtypeStruct(points.shape[1:], points.dtype)
    traced, result_shape = jax.make_jaxpr(function, return_shape=True)(one_point)
    structure: Any = jax.tree.structure(result_shape)

    @jax.vmap
    def on_batch(point: Array) -> Any:
        return structure.unflatten(jax.core.eval_jaxpr(traced.jaxpr, traced.consts, point))

    if batch_size is None:
        batch_size = _automatic_size(traced.jaxpr)
    num_batches = -(-count // batch_size)
    if num_batches <= 1:
        return on_batch(points)
    # Padding with real points avoids compiling a second copy for the remainder.
    batch_size = -(-count // num_batches)
    padded = jnp.concatenate([points, points[: num_batches * batch_size - count]])
    results = jax.lax.map(on_batch, padded.reshape(num_batches, batch_size, *points.shape[1:]))
    return jax.tree.map(
        lambda leaf: leaf.reshape(num_batches * batch_size, *leaf.shape[2:])[:count], results
    )
