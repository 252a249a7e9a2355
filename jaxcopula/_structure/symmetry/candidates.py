"""Symmetries that models often have, from the shapes of their arrays alone. Simple ones first."""

import collections
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxcopula._model.transforms import Shape
from jaxcopula._structure.symmetry.moves import Mirror, Relabelling

_MAX_LABELS = 64
_MAX_FULL_SUBSETS = 8  # among more arrays, only a few or nearly all are tried together
_MAX_PACKED_LENGTH = 64
_MAX_LONE_SIGNS = 256
_SWAP = np.array([[1, 0]])


def relabellings(shapes: Sequence[Shape]) -> Iterator[Relabelling]:
    """Any set of axes of one length may share labels."""
    for axes in _axes_by_length(_index_arrays(shapes)).values():
        yield from map(Relabelling, _subsets(axes))


def packed_relabellings(shapes: Sequence[Shape]) -> Iterator[Relabelling]:
    """A vector may hold several arrays end to end, such as the means and then the log scales."""
    arrays = _index_arrays(shapes)
    others = _axes_by_length(arrays)
    for vector in (x for x in arrays if x.ndim == 1 and len(x) <= _MAX_PACKED_LENGTH):
        for count in range(len(vector) // 2, 1, -1):
            for width in range(2, len(vector) // count + 1):
                for start in sorted({0, len(vector) - count * width}):
                    part = vector[start : start + count * width]
                    for axis in (part.reshape(width, count).T, part.reshape(count, width)):
                        yield Relabelling((axis,))
                        if count in others:
                            yield Relabelling((axis, *others[count]))


def flips(names: Sequence[str]) -> Iterator[Mirror]:
    """Of single coordinates, of whole arrays, and of one factor's or one unit's part of arrays."""
    arrays = _flat_arrays(names)
    lone = [x.reshape(-1, 1) for x in arrays if x.size <= _MAX_LONE_SIGNS]
    for index in itertools.islice(itertools.chain(*lone), _MAX_LONE_SIGNS):
        yield _mirror(len(names), [index])
    for count, axes in _axes_by_length(arrays).items():
        for chosen, label in itertools.product(_subsets(axes), range(count)):
            if sum(axis.shape[1] for axis in chosen) > 1:
                yield _mirror(len(names), [axis[label] for axis in chosen])
    for chosen in _subsets(arrays):
        if sum(array.size for array in chosen) > 1:
            yield _mirror(len(names), chosen)


def swaps_with_flips(names: Sequence[str]) -> Iterator[Mirror]:
    """Two components that change places while their weight p becomes 1 - p."""
    arrays = _flat_arrays(names)
    pairs = _axes_by_length(arrays).get(2, [])
    for swapped, weight in itertools.product(_subsets(pairs), (x for x in arrays if x.size == 1)):
        mirror = _mirror(len(names), [weight])
        yield mirror._replace(sources=Relabelling(swapped).sources(_SWAP, len(names))[0])


def _mirror(dimension: int, negated: Iterable[np.ndarray]) -> Mirror:
    signs = np.ones(dimension, np.int8)
    for indices in negated:
        signs[indices] *= -1
    return Mirror(signs, np.arange(dimension))


def _index_arrays(shapes: Sequence[Shape]) -> list[np.ndarray]:
    starts = itertools.accumulate(map(math.prod, shapes), initial=0)
    return [a + np.arange(math.prod(x)).reshape(x) for a, x in zip(starts, shapes, strict=False)]


def _flat_arrays(names: Sequence[str]) -> list[np.ndarray]:
    """The indices of each array's flat coordinates, whose shape their names give."""
    shapes = []
    for _, group in itertools.groupby(names, lambda name: name.rpartition("[")[0] or name):
        members = list(group)
        last = members[-1].rpartition("[")[2].removesuffix("]").split(", ")
        shape = tuple(int(index) + 1 for index in last if index.isdecimal())
        shapes.append(shape if math.prod(shape) == len(members) else (len(members),))
    return _index_arrays(shapes)


def _axes_by_length(arrays: Iterable[np.ndarray]) -> dict[int, list[np.ndarray]]:
    axes = collections.defaultdict(list)
    for array in arrays:
        for axis, length in enumerate(array.shape):
            if 2 <= length <= _MAX_LABELS and array.size:
                axes[length].append(np.moveaxis(array, axis, 0).reshape(length, -1))
    return dict(axes)


def _subsets(items: Sequence[np.ndarray]) -> Iterator[tuple[np.ndarray, ...]]:
    count = len(items)
    for size in range(1, count + 1):
        if count <= _MAX_FULL_SUBSETS or math.comb(count, size) <= 2**_MAX_FULL_SUBSETS // 2:
            yield from itertools.combinations(items, size)
