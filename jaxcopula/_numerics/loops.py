"""Loops that run on the host for concrete values, and are compiled inside `jit`.

On the host, the stages that a loop calls stay separate compilation units, which a second model
reuses, and the loop may call a density that JAX cannot trace.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._numerics.staging import is_concrete


def repeat(count: int, body: Callable[[Any], Any], state: Any) -> Any:
    if not is_concrete(state):
        return jax.lax.fori_loop(0, count, lambda _, state: body(state), state)
    for _ in range(count):
        state = body(state)
    return state


def repeat_while(condition: Callable[[Any], Array], body: Callable[[Any], Any], state: Any) -> Any:
    if not is_concrete((state, condition(state))):
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def map_each(function: Callable[..., Any], items: list[Any], *shared: Any) -> list[Any]:
    """`[function(item, *shared) for item in items]`, for pytrees that are alike."""
    if is_concrete((items, shared)):
        return [function(item, *shared) for item in items]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *items)
    results = jax.lax.map(lambda item: function(item, *shared), stacked)
    return [jax.tree.map(lambda leaf, i=i: leaf[i], results) for i in np.arange(len(items))]
