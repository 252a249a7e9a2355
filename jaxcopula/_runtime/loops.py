"""The two drivers: a loop runs on the host for concrete values, and is compiled inside `jit`.

Its body alternates between stages, which hold no density, and evaluations of the density. On the
host the stages stay separate programs, which a second model reuses, and the density may be one
that JAX cannot trace.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._runtime.staging import is_eager

_CHUNK_ELEMENTS = 2**19


def repeat(count: Any, body: Callable[[Any], Any], state: Any) -> Any:
    done = 0
    # Under a bare `vmap` the first state may be concrete, though the loop reads traced values.
    while is_eager((count, state)):
        if done >= int(count):
            return state
        done, state = done + 1, body(state)
    return jax.lax.fori_loop(done, count, lambda _, state: body(state), state)


def repeat_while(condition: Callable[[Any], Array], body: Callable[[Any], Any], state: Any) -> Any:
    while is_eager(state) and is_eager(goes_on := condition(state)):
        if not goes_on:
            return state
        state = body(state)
    return jax.lax.while_loop(condition, body, state)


def either(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    if not is_eager(condition):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def map_each(function: Callable[..., Any], items: list[Any], *shared: Any) -> list[Any]:
    """`[function(item, *shared) for item in items]`, for pytrees that are alike."""
    if is_eager((items, shared)):
        return [function(item, *shared) for item in items]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *items)
    results = jax.lax.map(lambda item: function(item, *shared), stacked)
    return [jax.tree.map(lambda leaf, i=i: leaf[i], results) for i in np.arange(len(items))]


def chunk_size(dimension: int) -> int:
    """Rows to work on at once, so that memory does not grow with the number of rows."""
    return 1 << int(np.clip(np.log2(_CHUNK_ELEMENTS / dimension), 5, 8))


def in_chunks(
    function: Callable[[Any, Any], Any], shared: Any, rows: Any, size: int | None = None
) -> Any:
    """`function(shared, rows)` for a pytree of rows, whose first leaf is (row, dimension).

    Every chunk has one shape, so the function compiles once. Eager results are NumPy's.
    """
    count, dimension = jax.tree.leaves(rows)[0].shape
    size = size or chunk_size(dimension)
    if not is_eager((shared, rows)):
        return in_even_chunks(functools.partial(function, shared), rows, -(-count // size))
    indices = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    rows, results = jax.tree.map(np.asarray, rows), None
    for chunk in indices:
        part = function(shared, jax.tree.map(operator.itemgetter(chunk), rows))
        if results is None:
            results = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), part)
        for whole, leaf in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[chunk] = leaf
    return results


def in_even_chunks(function: Callable[[Any], Any], rows: Any, num_chunks: int) -> Any:
    """Compile a loop of `function` over a pytree of rows, in this many chunks of one size."""
    if num_chunks <= 1:
        return function(rows)
    count = len(jax.tree.leaves(rows)[0])
    size = -(-count // num_chunks)

    # Padding with real rows avoids compiling a second copy for the remainder.
    def chunked(leaf: Array) -> Array:
        padded = jnp.concatenate([leaf, leaf[: num_chunks * size - count]])
        return padded.reshape(num_chunks, size, *leaf.shape[1:])

    results = jax.lax.map(function, jax.tree.map(chunked, rows))
    return jax.tree.map(lambda x: x.reshape(num_chunks * size, *x.shape[2:])[:count], results)
