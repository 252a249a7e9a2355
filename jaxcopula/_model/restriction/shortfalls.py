"""How far a position is from meeting a condition, read from the condition's own comparisons.

A Boolean says nothing of which way a rare region lies. So the condition is run again as a choice
of *alternatives*, each a list of *requirements* that must all hold. A requirement's shortfall is 0
where it holds, and elsewhere the gap between the two sides of its comparison. An operation that
has no rule here is one requirement with a shortfall of 0 or 1, so the region is always exact.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._runtime.jaxprs import Step
from jaxcopula._runtime.tracing.rewriting import CALLS, as_usual, body_of, run_with

_COMPARISONS = frozenset({"eq", "ne", "lt", "le", "gt", "ge"})
_REARRANGEMENTS = frozenset(
    {"broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice", "gather"}
    | {"reshape", "rev", "slice", "squeeze", "stack", "transpose"}
)
_MOST_ALTERNATIVES, _MOST_REQUIREMENTS = 16, 256


class _Truth(NamedTuple):
    """A Boolean array, with the shortfalls of its being true and of its being false."""

    value: Any
    true: Array  # (..., alternative, requirement)
    false: Array


def shortfalls(condition: Callable[[Any], Any], position: Any) -> Array:
    """Return (alternative, requirement) shortfalls. The condition holds if any row is all zero."""
    traced = jax.make_jaxpr(condition)(position)
    return _truth(run_with(_rule, traced, jax.tree.leaves(position))[0]).true


def _rule(step: Step, inputs: list[Any]) -> Sequence[Any]:
    if step.name in CALLS:
        return run_with(_rule, body_of(step), inputs)
    plain = [x.value if isinstance(x, _Truth) else x for x in inputs]
    outputs = as_usual(step, plain)
    if len(outputs) != 1 or not _is_boolean(value := outputs[0]):
        return outputs
    if not _is_boolean(plain[0]):
        if step.name not in _COMPARISONS:
            return outputs
        return [_truth(value, jnp.abs(jnp.asarray(plain[0], float) - jnp.asarray(plain[1], float)))]
    parts = [_truth(x) for x in inputs if _is_boolean(x)]
    found = _combined(step, parts, plain)
    return outputs if found is None else [_Truth(value, *map(_bounded, found))]


def _combined(step: Step, parts: list[_Truth], plain: list[Any]) -> tuple[Array, Array] | None:
    _, trues, falses = zip(*parts, strict=True)
    match step.name:
        case "not":
            return falses[0], trues[0]
        case "and":
            return _both(*trues), _either(*falses)
        case "or":
            return _either(*trues), _both(*falses)
        case "reduce_and" | "reduce_or":
            axes = step.equation.params["axes"]
            if step.name == "reduce_and":
                return _all(trues[0], axes), _any(falses[0], axes)
            return _any(trues[0], axes), _all(falses[0], axes)
        case "select_n" if len(parts) == 3:
            true, false = (
                _either(_both(falses[0], sides[1]), _both(trues[0], sides[2]))
                for sides in (trues, falses)
            )
            return true, false
        case name if name in _REARRANGEMENTS:
            indices = plain[len(parts) :]
            move = jax.vmap(jax.vmap(lambda *x: _moved(step, [*x, *indices]), -1, -1), -1, -1)
            return move(*_padded(trues)), move(*_padded(falses))
    return None


def _moved(step: Step, inputs: list[Any]) -> Array:
    return inputs[0] if step.name == "convert_element_type" else as_usual(step, inputs)[0]


def _is_boolean(value: Any) -> bool:
    return isinstance(value, _Truth) or jax.typeof(value).dtype == bool


def _truth(value: Any, gap: Any = 1.0) -> _Truth:
    if isinstance(value, _Truth):
        return value
    limits = jnp.finfo(jnp.result_type(float))
    gap = jnp.clip(jnp.nan_to_num(jnp.asarray(gap, float), nan=limits.max), limits.tiny)
    true, false = jnp.where(value, 0, gap), jnp.where(value, gap, 0)
    return _Truth(value, true[..., None, None], false[..., None, None])


def _both(first: Array, second: Array) -> Array:
    """Each alternative of one is paired with each of the other."""
    first, second = first[..., :, None, :], second[..., None, :, :]
    shape = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    pairs = jnp.concatenate(
        [jnp.broadcast_to(x, (*shape, x.shape[-1])) for x in (first, second)], -1
    )
    return pairs.reshape(*shape[:-2], shape[-2] * shape[-1], pairs.shape[-1])


def _either(*parts: Array) -> Array:
    shape, most = (
        np.broadcast_shapes(*(x.shape[:-2] for x in parts)),
        max(x.shape[-1] for x in parts),
    )
    padded = [_pad(x, x.shape[-2], most) for x in parts]
    return jnp.concatenate([jnp.broadcast_to(x, shape + x.shape[-2:]) for x in padded], axis=-2)


def _all(values: Array, axes: Sequence[int]) -> Array:
    entries = _gathered(values if values.shape[-2] == 1 else _nearest(values), axes)
    *shape, count, _, each = entries.shape
    return _pad(entries.reshape(*shape, 1, count * each), 1, max(count * each, 1))


def _any(values: Array, axes: Sequence[int]) -> Array:
    entries = _gathered(values, axes)
    *shape, count, alternatives, each = entries.shape
    return _pad(
        entries.reshape(*shape, count * alternatives, each), max(count * alternatives, 1), each
    )


def _gathered(values: Array, axes: Sequence[int]) -> Array:
    """Merge the axes that are reduced into one, before the last two."""
    kept = [size for axis, size in enumerate(values.shape[:-2]) if axis not in axes]
    moved = jnp.moveaxis(values, tuple(axes), tuple(range(len(kept), values.ndim - 2)))
    return moved.reshape(*kept, math.prod(values.shape[x] for x in axes), *values.shape[-2:])


def _padded(parts: Sequence[Array]) -> list[Array]:
    sizes = np.max([x.shape[-2:] for x in parts], axis=0)
    return [_pad(x, *sizes) for x in parts]


def _pad(values: Array, alternatives: int, requirements: int) -> Array:
    """A spare requirement always holds, and a spare alternative never does."""
    rest = [(0, 0)] * (values.ndim - 2)
    values = jnp.pad(values, [*rest, (0, 0), (0, requirements - values.shape[-1])])
    spare = [*rest, (0, alternatives - values.shape[-2]), (0, 0)]
    return jnp.pad(values, spare, constant_values=jnp.inf)


def _nearest(values: Array) -> Array:
    return values.max(axis=-1, keepdims=True).min(axis=-2, keepdims=True)


def _bounded(values: Array) -> Array:
    if values.shape[-2] > _MOST_ALTERNATIVES:
        return _nearest(values)
    return values.max(axis=-1, keepdims=True) if values.shape[-1] > _MOST_REQUIREMENTS else values
