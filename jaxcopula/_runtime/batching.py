"""Mapping a function over many points in bounded memory."""

import contextlib
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Jaxpr
from threadpoolctl import ThreadpoolController

from jaxcopula._runtime.devices import platform
from jaxcopula._runtime.jaxprs import Step, num_elements, varying_steps
from jaxcopula._runtime.loops import in_even_chunks

# Elements in a batch's largest intermediate array. A CPU's should stay in its cache, and an
# accelerator's should fill it. Both leave room for a caller's own vmap over replicates.
_CPU_ELEMENTS, _ACCELERATOR_ELEMENTS = 2**19, 2**25
# Before 0.11.2, a batch of these waits on the CPU's thread pool from inside it. As many of them at
# once as there are cores, as in a density with a covariance matrix, then wait for ever.
LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}
_LAPACK_CAN_DEADLOCK = jax.__version_info__ < (0, 11, 2)
# jaxlib does not use the pool for a batch of fewer operations than this.
_POOLED_OPERATIONS = 200_000
_OPERATIONS_A_CUBE = 30  # more than any factorisation of an n by n matrix takes, over n ** 3
_THREADED_OPERATIONS = _OPERATIONS_A_CUBE * 256**3
_thread_pools = functools.cache(ThreadpoolController)  # finding them takes milliseconds


def batch_limit(largest: int, on_cpu: bool) -> int:
    return max(1, (_CPU_ELEMENTS if on_cpu else _ACCELERATOR_ELEMENTS) // largest)


def largest_intermediate(jaxpr: Jaxpr, varies: Sequence[bool] | None = None) -> int:
    """The most elements in any array computed from the inputs, which grows with a batch."""
    steps = varying_steps(jaxpr, varies or [True] * len(jaxpr.invars))
    return max([1, *(num_elements(made) for step in steps for made in step.equation.outvars)])


def factorisation_cost(jaxpr: Jaxpr, varies: Sequence[bool]) -> int:
    """A bound on the operations in any call of LAPACK on a matrix that varies, or 0 if none."""

    def cost(step: Step) -> int:
        operands: list[Any] = list(step.equation.invars)
        order = min(operands[0].aval.shape[-2:])
        return _OPERATIONS_A_CUBE * order * max(map(num_elements, operands))

    steps = varying_steps(jaxpr, varies)
    return max((cost(step) for step in steps if step.name in LAPACK and step.marks[0]), default=0)


def widest_safe_batch(jaxpr: Jaxpr, varies: Sequence[bool]) -> int:
    """How many values of the inputs that vary `vmap` can take with no risk of a deadlock."""
    at_risk = _LAPACK_CAN_DEADLOCK and platform() == "cpu"
    cost = factorisation_cost(jaxpr, varies) if at_risk else 0
    return max(1, (_POOLED_OPERATIONS - 1) // cost) if cost else sys.maxsize


def threads_for(cost: int) -> contextlib.AbstractContextManager[object]:
    """Keep BLAS to one thread while matrices of this `factorisation_cost` are small.

    Its threads would only wait for each other, which on a busy machine takes ten times as long.
    """
    if 0 < cost < _THREADED_OPERATIONS:
        return _thread_pools().limit(limits=1, user_api="blas")
    return contextlib.nullcontext()


def map_factorisations(function: Callable[[Array], Any], matrices: Array) -> Any:
    """`vmap(function)(matrices)`, but on a CPU one at a time: see `widest_safe_batch`."""
    in_turn = functools.partial(jax.lax.map, function)
    return jax.lax.platform_dependent(matrices, cpu=in_turn, default=jax.vmap(function))


def map_in_batches(
    function: Callable[[Array], Any], points: Array, batch_size: int | None = None
) -> Any:
    """`vmap(function)(points)`, a batch at a time, tracing and compiling `function` once.

    Without `batch_size`, batches are sized from the arrays that the function creates, and for
    the platform that the program is lowered for.
    """
    count = points.shape[0]
    one_point = jax.ShapeDtypeStruct(points.shape[1:], points.dtype)
    traced, result_shape = jax.make_jaxpr(function, return_shape=True)(one_point)
    structure: Any = jax.tree.structure(result_shape)

    @jax.vmap
    def on_batch(point: Array) -> Any:
        return structure.unflatten(jax.core.eval_jaxpr(traced.jaxpr, traced.consts, point))

    def count_batches(on_cpu: bool) -> int:
        size = batch_size or batch_limit(largest_intermediate(traced.jaxpr), on_cpu)
        return -(-count // min(size, widest_safe_batch(traced.jaxpr, [True])))

    few, many = count_batches(False), count_batches(True)
    cpu, default = (functools.partial(in_even_chunks, on_batch, num_chunks=x) for x in (many, few))
    return (
        cpu(points) if few == many else jax.lax.platform_dependent(points, cpu=cpu, default=default)
    )
