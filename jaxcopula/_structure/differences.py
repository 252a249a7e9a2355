"""Gradients by differences, for a density that has none of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcopula._model.target import DerivedTarget, Target, evaluate_rows, is_on_host
from jaxcopula._runtime import loops
from jaxcopula._runtime.staging import is_concrete, lightly_compiled, pytree_dataclass, static_field

_ROWS_AT_ONCE = 64


@pytree_dataclass
class Differenced(DerivedTarget):
    """Forward differences do for climbing. Central ones cost twice as much, and suit a funnel."""

    whole: Target
    spread: Any  # (dimension,): of the draws
    is_central: bool = static_field(default=False)

    def evaluate(self, rows: Any, with_gradients: bool) -> tuple[Any, Any]:
        if not with_gradients:
            return evaluate_rows(self.whole, rows, False)
        if is_on_host(self.whole) and is_concrete(rows):  # padding would only cost evaluations
            chunks = np.array_split(np.asarray(rows), -(-len(rows) // _ROWS_AT_ONCE))
            values, slopes = zip(*(_with_slopes(self, x) for x in chunks), strict=True)
            return np.concatenate(values), np.concatenate(slopes)
        return loops.in_chunks(_with_slopes, self, rows, min(len(rows), _ROWS_AT_ONCE))

    def steps(self, rows: ArrayLike) -> Array:
        return _around(rows, self.spread, self.is_central)[0]


def _with_slopes(target: Differenced, rows: ArrayLike) -> tuple[Array, Array]:
    steps, moved = _around(rows, target.spread, target.is_central)
    return _slopes(steps, evaluate_rows(target.whole, moved, False)[0])


@lightly_compiled(static_argnames="is_central")
def _around(rows: Array, spread: Array, is_central: bool) -> tuple[Array, Array]:
    """The steps are long enough to outlast a solver's noise, and are not themselves rounded."""
    eps, dimension = float(np.finfo(rows.dtype).eps), rows.shape[1]
    moved = rows + jnp.maximum(eps**0.25 * spread, 64 * eps * jnp.abs(rows))
    steps = jax.lax.optimization_barrier(moved) - rows
    ahead = jnp.eye(dimension + 1, dimension, -1, dtype=rows.dtype)
    offsets = jnp.concatenate([ahead, -ahead[1:]]) if is_central else ahead
    return steps, (rows[:, None] + offsets * steps[:, None]).reshape(-1, dimension)


@lightly_compiled
def _slopes(steps: Array, values: Array) -> tuple[Array, Array]:
    here, ahead, behind = jnp.split(values.reshape(len(steps), -1), [1, steps.shape[1] + 1], axis=1)
    return here[:, 0], ((ahead - behind) / 2 if behind.size else ahead - here) / steps
