"""Reading the `bounds` argument: one transform for each leaf of the position."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcopula._model.transforms import Bijector, Interval, NumPyroTransform, Simplex, Transform
from jaxcopula._runtime.staging import is_concrete

_FORMS = '(lower, upper) with None for no bound, "simplex", a NumPyro transform or a TFP bijector'


def parse_bounds(bounds: Any, position: Any, where: str = "bounds") -> list[Transform]:
    """The transforms of `position`'s leaves, in order. A bound on a container covers all of it."""
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(position)):
        return [] if position is None else [_parse_one(bounds, position.shape, where)]
    children, _ = jax.tree.flatten_with_path(position, is_leaf=lambda node: node is not position)
    keys = [_plain_key(path[0]) for path, _ in children]
    if isinstance(bounds, Mapping):
        if unknown := [key for key in bounds if key not in keys]:
            raise ValueError(f"{where} names {unknown}, but the position has {keys} there.")
        parts = [bounds.get(key) for key in keys]
    elif isinstance(bounds, tuple | list) and not _is_scalar_pair(bounds):
        if len(bounds) != len(keys):
            raise ValueError(
                f"{where} has {len(bounds)} entries for the position's {len(keys)} ({keys}). "
                "Give one for each, with None where there is no bound."
            )
        if isinstance(position, Mapping):
            raise ValueError(f"{where} must be a dict, like the position, with keys among {keys}.")
        parts = list(bounds)
    elif type(bounds) is type(position):
        parts = jax.tree.leaves(bounds, is_leaf=lambda node: node is not bounds)
    else:
        parts = [bounds] * len(keys)
    return [
        transform
        for key, part, (_, child) in zip(keys, parts, children, strict=True)
        for transform in parse_bounds(part, child, f"{where}[{key!r}]")
    ]


def _plain_key(entry: Any) -> Any:
    return next(getattr(entry, name) for name in ("key", "name", "idx") if hasattr(entry, name))


def _is_scalar_pair(bounds: tuple | list) -> bool:
    scalar = [end is None or np.isscalar(end) or getattr(end, "ndim", 1) == 0 for end in bounds]
    return len(bounds) == 2 and all(scalar) and not any(isinstance(end, str) for end in bounds)


def _parse_one(bound: Any, shape: tuple[int, ...], where: str) -> Transform:
    if bound is None:
        return Interval()
    if isinstance(bound, str) and bound == "simplex":
        if not shape or shape[-1] < 2:
            raise ValueError(
                f"{where} is a simplex, but the parameter has shape {shape}. Its last axis must "
                "hold all of the probabilities; for a single probability use (0, 1)."
            )
        return Simplex()
    if hasattr(bound, "forward_log_det_jacobian"):
        return Bijector(bound)
    if hasattr(bound, "feasible_like"):  # a NumPyro constraint
        from numpyro.distributions import biject_to

        bound = biject_to(bound)
    if hasattr(bound, "log_abs_det_jacobian"):
        if hasattr(bound, "bijector"):  # NumPyro's wrapper of one
            return Bijector(bound.bijector)
        return NumPyroTransform(bound, bound.domain.event_dim == bound.codomain.event_dim == 0)
    if isinstance(bound, list) and bound and all(isinstance(pair, tuple) for pair in bound):
        # One pair for each entry, as SciPy's optimisers take them.
        if shape != (len(bound),) or any(len(pair) != 2 for pair in bound):
            raise ValueError(f"{where} lists {len(bound)} pairs for a parameter of shape {shape}.")
        return _interval([pair[0] for pair in bound], [pair[1] for pair in bound], shape, where)
    if isinstance(bound, tuple | list) and len(bound) == 2:
        if shape == (2,) and all(isinstance(end, tuple | list) for end in bound):
            raise ValueError(
                f"{where} could be (lower, upper) or a pair for each of the two entries. "
                "Pass two arrays for the first, or a list of tuples for the second."
            )
        return _interval(bound[0], bound[1], shape, where)
    raise ValueError(f"{where} is {bound!r}. Give {_FORMS}.")


def _interval(lower: Any, upper: Any, shape: tuple[int, ...], where: str) -> Interval:
    ends = [_end(lower, -np.inf, shape, where), _end(upper, np.inf, shape, where)]
    if is_concrete(ends):
        if not np.all(ends[0] < ends[1]):
            raise ValueError(f"{where} is ({lower}, {upper}): lower must be below upper.")
        ends = [None if np.all(np.isinf(end)) else end for end in ends]
    else:
        ends = [None if lower is None else ends[0], None if upper is None else ends[1]]
    return Interval(*ends)


def _end(end: Any, missing: float, shape: tuple[int, ...], where: str) -> Any:
    if isinstance(end, tuple | list):
        end = [missing if entry is None else entry for entry in end]
    arrays: Any = np if is_concrete(end) else jax.numpy
    try:
        end = arrays.asarray(missing if end is None else end, dtype=float)
        return arrays.broadcast_to(end, shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"{where} has the end {end!r}, which does not fit a parameter of shape {shape}. "
            f"Give {_FORMS}."
        ) from None
