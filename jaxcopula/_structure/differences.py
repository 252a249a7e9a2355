"""Gradients by differences, for a density that has none of its own."""

from typing import Any

import numpy as np

from jaxcopula._model.target import DerivedTarget, Target, evaluate_rows, is_on_host
from jaxcopula._runtime import loops
from jaxcopula._runtime.staging import is_concrete, pytree_dataclass, static_field

_ROWS_AT_ONCE = 64


@pytree_dataclass
class Differenced(DerivedTarget):
    """Forward differences do for climbing. Central ones cost twice as much, and suit a funnel."""

    whole: Target
    spread: Any  # (dimension,): of the draws
    is_central: bool = static_field(default=False)

    @np.errstate(all="ignore")
    def evaluate(self, rows: Any, with_gradients: bool) -> tuple[Any, Any]:
        if not with_gradients:
            return evaluate_rows(self.whole, rows, False)
        if is_on_host(self.whole) and is_concrete(rows):  # padding would only cost evaluations
            chunks = np.array_split(np.asarray(rows), -(-len(rows) // _ROWS_AT_ONCE))
            values, slopes = zip(*(_with_slopes(self, x) for x in chunks), strict=True)
            return np.concatenate(values), np.concatenate(slopes)
        return loops.in_chunks(_with_slopes, self, rows, min(len(rows), _ROWS_AT_ONCE))

    def steps(self, rows: Any) -> Any:
        """They are long enough to outlast a solver's noise, and are not themselves rounded."""
        xp, eps = loops.arrays_for((self, rows)), float(np.finfo(rows.dtype).eps)
        return (rows + xp.maximum(eps**0.25 * self.spread, 64 * eps * xp.abs(rows))) - rows


def _with_slopes(target: Differenced, rows: Any) -> tuple[Any, Any]:
    steps, dimension = target.steps(rows), rows.shape[1]
    ahead = np.eye(dimension + 1, dimension, -1, dtype=rows.dtype)
    offsets = np.concatenate([ahead, -ahead[1:]]) if target.is_central else ahead
    moved = (rows[:, None] + offsets * steps[:, None]).reshape(-1, dimension)
    values = evaluate_rows(target.whole, moved, False)[0].reshape(len(rows), -1)
    behind = values[:, dimension + 1 :] if target.is_central else values[:, :1]
    return values[:, 0], (values[:, 1 : dimension + 1] - behind) / steps / (1 + target.is_central)
