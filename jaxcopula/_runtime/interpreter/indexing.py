"""Rules that move entries about."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode
from numpy.lib.stride_tricks import sliding_window_view


def _broadcast(x: Any, *, shape: Sequence[int], broadcast_dimensions: Sequence[int]) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.reshape([sizes.get(axis, 1) for axis in range(len(shape))])
    return x if x.shape == shape else np.broadcast_to(x, shape)


def _iota(*, shape: Sequence[int], dimension: int) -> Any:
    return _broadcast(np.arange(shape[dimension]), shape=shape, broadcast_dimensions=[dimension])


def _slice(x: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    """Moved back inside the array, if it sticks out."""
    firsts = [
        min(max(int(x), 0), n - size) for x, n, size in zip(starts, shape, sizes, strict=True)
    ]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _update_slice(x: Any, update: Any, *starts: Any) -> Any:
    result = x.copy()
    result[_window(x.shape, starts, update.shape)] = update
    return result


def _pad(x: Any, value: Any, *, padding_config: Any) -> Any:
    for axis, (before, after, between) in enumerate(padding_config):
        if before or after or between:
            length = x.shape[axis] + max(x.shape[axis] - 1, 0) * between + before + after
            places = before + np.arange(x.shape[axis]) * (between + 1)
            kept, leading = (places >= 0) & (places < length), (slice(None),) * axis
            padded = np.full((*x.shape[:axis], length, *x.shape[axis + 1 :]), value)
            padded[(*leading, places[kept])] = x[(*leading, kept)]
            x = padded
    return x


def _gather(
    x: Any, indices: Any, *, dimension_numbers: Any, slice_sizes: Any, mode: Any, fill_value: Any
) -> Any:
    numbers, batch = dimension_numbers, indices.shape[:-1]
    windows = sliding_window_view(x, slice_sizes)
    starts, inside = [np.zeros(batch, int)] * x.ndim, np.ones(batch, bool)
    for column, axis in enumerate(numbers.start_index_map):
        starts[axis] = np.clip(indices[..., column].astype(int), 0, windows.shape[axis] - 1)
        inside &= starts[axis] == indices[..., column]
    pairs = numbers.operand_batching_dims, numbers.start_indices_batching_dims
    for axis, index_axis in zip(*pairs, strict=True):
        starts[axis] = _iota(shape=batch, dimension=index_axis)
    found = windows[tuple(starts)]
    if mode == GatherScatterMode.FILL_OR_DROP and not inside.all():
        found = np.where(inside.reshape(batch + (1,) * x.ndim), found, x.dtype.type(fill_value))
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    found = np.squeeze(found, tuple(len(batch) + axis for axis in dropped))
    return np.moveaxis(found, range(len(batch), found.ndim), numbers.offset_dims)


def _scatter(combine: Callable[[Any, Any, Any], None]) -> Callable[..., Any]:
    """An update goes to the place from which the matching gather would read."""

    def rule(x: Any, indices: Any, updates: Any, *, dimension_numbers: Any, mode: Any) -> Any:
        if not updates.size:
            return x
        numbers = GatherDimensionNumbers(*dimension_numbers)
        dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
        lengths = (updates.shape[axis] for axis in numbers.offset_dims)
        places = _gather(
            np.arange(x.size).reshape(x.shape),
            indices,
            dimension_numbers=numbers,
            slice_sizes=[1 if axis in dropped else next(lengths) for axis in range(x.ndim)],
            mode=mode if mode == GatherScatterMode.CLIP else GatherScatterMode.FILL_OR_DROP,
            fill_value=-1,
        )
        result = x.flatten()
        combine(result, places[places >= 0], updates[places >= 0])
        return result.reshape(x.shape)

    return rule


RULES: dict[str, Callable[..., Any]] = {
    "copy": lambda x: x,
    "stop_gradient": lambda x: x,
    "empty": lambda *, shape: np.zeros(shape),
    "empty2": lambda: np.zeros(()),
    "iota": _iota,
    "broadcast_in_dim": _broadcast,
    "reshape": lambda x, *, new_sizes: x.reshape(new_sizes),
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "tile": lambda x, *, reps: np.tile(x, reps),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "pad": _pad,
    "slice": _slice,
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(x.shape, starts, slice_sizes)],
    "dynamic_update_slice": _update_slice,
    "gather": _gather,
    "scatter": _scatter(np.put),
    "scatter-add": _scatter(np.add.at),
}
