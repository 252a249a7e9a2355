"""Reading the user's data sets, and stacking those of equal shapes."""

import collections
import copy
import inspect
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcopula._model.posterior import Posterior
from jaxcopula._runtime.arguments import is_key
from jaxcopula._runtime.staging import is_eager

# Shorter data sets get a compilation of their own only if it saves them this much padding, and
# if there are enough of them to pay for it.
_LENGTH_RATIO, _FEWEST_OF_A_LENGTH = 4, 2000

# What bad data make a model or an estimator raise. Any other error is a fault in the code.
DATA_ERRORS = (ValueError, RuntimeError, ArithmeticError)


class Stack(NamedTuple):
    """Data sets of equal shapes."""

    numbers: np.ndarray  # their places in the user's data
    data: Any  # with a leading axis
    masks: np.ndarray | None = None

    def select(self, rows: Any) -> "Stack":
        """Index every array. A single row gives one data set."""
        return jax.tree.map(lambda leaf: leaf[rows], self)

    def posterior(self, build: Callable[..., Posterior]) -> Posterior:
        """Call `build` on a copy of a single data set, which it is free to overwrite."""
        data, mask = jax.tree.map(_copied, self[1:])
        posterior = build(data) if mask is None else build(data, mask=mask)
        if not isinstance(posterior, Posterior):
            raise TypeError(
                f"`build` must return a Posterior, not {type(posterior).__name__}. Return what "
                "jc.from_numpyro, jc.from_logdensity or one of their relatives gives."
            )
        return posterior


def _copied(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.Array) else copy.deepcopy(leaf)


def stacked(data: Any, build: Callable[..., Posterior]) -> list[Stack]:
    """Return the data sets in as few stacks as `build` allows, the largest first."""
    if not is_eager(data):
        raise TypeError(
            "evidence_many looks at values, so call it outside jit and vmap. Inside them, pass the "
            "result of jc.plan to jc.evidence."
        )
    mask = _mask_parameter(build)
    if not isinstance(data, list):
        stacks = [_from_leading_axis(with_arrays(data, masked_or_plain))]
    elif not data:
        raise ValueError("`data` is an empty list, or has no groups. Give at least one data set.")
    else:
        members = [with_arrays(member, np.asarray) for member in data]
        stacks = _by_shape(members)
        if len(stacks) > 1 and mask is not None:
            return _padded(members)
    if mask is not None and mask.default is mask.empty:
        return [stack._replace(masks=_all_true(stack)) for stack in stacks]
    return stacks


def as_given(stack: Stack, data: list[Any]) -> Iterator[tuple[np.ndarray, Stack, bool | None]]:
    """Split a stack into the data sets of each shape and type, as they stand in the user's list.

    Each part comes with its rows in the stack, and whether it is the same there. That is None if
    it depends on `build`, as for one that was padded, or was a pandas Series.
    """
    places, members = collections.defaultdict(list), []
    for row, number in enumerate(stack.numbers):
        members.append(with_arrays(data[number], _plain_or_boxed))
        forms = tuple((x.shape, _type(x)) for x in jax.tree.leaves(members[-1]))
        length = None if stack.masks is None else int(stack.masks[row].sum())
        places[length, forms].append(row)
    for (length, forms), rows in places.items():
        leaves = jax.tree.map(lambda *leaves: np.stack(leaves), *(members[row] for row in rows))
        masks = None if length is None else np.ones((len(rows), length), bool)
        is_same: bool | None = True
        for (shape, kind), leaf in zip(forms, jax.tree.leaves(stack.data), strict=True):
            if kind is np.ma.MaskedArray or (isinstance(kind, str) and kind != _type(leaf)):
                is_same = False
            elif is_same and (shape, kind) != (leaf.shape[1:], _type(leaf[:1])):
                is_same = None
        yield np.array(rows), Stack(stack.numbers[rows], leaves, masks), is_same


def _type(array: np.ndarray) -> str | type:
    """Return the name of the dtype, whatever the length of any text, or the class in a box."""
    if array.dtype == object:
        return type(array.flat[0]) if array.size else object
    return array.dtype.kind if array.dtype.kind in "SU" else array.dtype.name


def _mask_parameter(build: Callable[..., Posterior]) -> inspect.Parameter | None:
    try:
        parameters = list(inspect.signature(build).parameters.values())
    except ValueError:  # it has no signature
        return None
    return next((x for x in parameters[1:] if x.name == "mask"), None)  # the first is the data


def with_arrays(tree: Any, convert: Callable[[Any], np.ndarray]) -> Any:
    """Make every leaf a NumPy array. A table is kept whole, in an array of one object."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(x, numbers.Number) for x in node)

    def as_array(leaf: Any) -> np.ndarray:
        if is_key(leaf):
            raise TypeError("`data` holds a random key. Pass jax.random.key_data(key) instead.")
        return boxed(leaf) if hasattr(leaf, "columns") else convert(leaf)

    return jax.tree.map(as_array, tree, is_leaf=is_numbers)


def masked_or_plain(leaf: Any) -> np.ndarray:
    return leaf if isinstance(leaf, np.ma.MaskedArray) else np.asarray(leaf)


def _plain_or_boxed(leaf: Any) -> np.ndarray:
    """Box an array of another library or class, whose methods may differ from NumPy's."""
    is_plain = type(leaf) is np.ndarray or isinstance(leaf, jax.Array | np.generic | np.memmap)
    return np.asarray(leaf) if is_plain or not hasattr(leaf, "__array__") else boxed(leaf)


def boxed(leaf: Any) -> np.ndarray:
    box = np.empty((), object)
    box[()] = leaf
    return box


def _from_leading_axis(data: Any) -> Stack:
    shapes = {jax.tree_util.keystr(path): x.shape for path, x in jax.tree.leaves_with_path(data)}
    counts = {shape[0] if shape else 0 for shape in shapes.values()}
    if len(counts) != 1 or 0 in counts:
        found = ", ".join(f"data{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(
            "Every array in `data` needs the same leading axis, with a row for each data set, but "
            f"{found or 'it has no arrays'}. Let `build` close over whatever they share, or pass a "
            "list of data sets, with any labels in `labels`, or table.groupby(...)."
        )
    return Stack(np.arange(counts.pop(), dtype=np.uint32), data)


def _by_shape(members: list[Any], masks: list[np.ndarray] | None = None) -> list[Stack]:
    places = collections.defaultdict(list)
    for number, member in enumerate(members):
        leaves, structure = jax.tree.flatten(member)
        places[structure, *(leaf.shape for leaf in leaves)].append(number)
    return [
        Stack(
            np.array(rows, np.uint32),
            jax.tree.map(lambda *leaves: np.stack(leaves), *(members[row] for row in rows)),
            None if masks is None else np.stack([masks[row] for row in rows]),
        )
        for rows in sorted(places.values(), key=len, reverse=True)
    ]


def _padded(members: list[Any]) -> list[Stack]:
    """Repeat the last row of each array that varies in length, so that the padding is valid."""
    leaves, structures = zip(*map(jax.tree.flatten, members), strict=True)
    varies = [len({x.shape[:1] for x in alike}) > 1 for alike in zip(*leaves, strict=False)]
    found = [{x.shape[:1] for x, v in zip(own, varies, strict=False) if v} for own in leaves]
    if len(set(structures)) > 1 or any(len(lengths) != 1 or () in lengths for lengths in found):
        raise ValueError(
            "One mask cannot describe these data sets: their arrays may differ only in the first "
            "axis, whose length those of one data set must share. Pad them yourself, put the masks "
            "in the data, and take the argument `mask` out of `build`."
        )
    lengths = np.array([shapes.pop()[0] for shapes in found])
    sizes = np.full(len(members), size := lengths.max())
    while (size := size // _LENGTH_RATIO) and np.sum(lengths <= size) >= _FEWEST_OF_A_LENGTH:
        sizes[lengths <= size] = size

    def pad(leaf: np.ndarray, size: int) -> np.ndarray:
        widths = [(0, size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
        return np.pad(leaf, widths, "edge" if len(leaf) else "constant")

    padded = [
        structures[0].unflatten(pad(x, size) if v else x for x, v in zip(own, varies, strict=True))
        for own, size in zip(leaves, sizes, strict=True)
    ]
    return _by_shape(padded, [np.arange(size) < n for size, n in zip(sizes, lengths, strict=True)])


def _all_true(stack: Stack) -> np.ndarray:
    """No length varies, so the mask takes the commonest."""
    lengths = collections.Counter(x.shape[1] for x in jax.tree.leaves(stack.data) if x.ndim > 1)
    return np.ones((len(stack.numbers), lengths.most_common(1)[0][0] if lengths else 1), bool)
