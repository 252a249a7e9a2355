"""Turning what users pass as positions and draws into pytrees of floating-point arrays."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcopula._model.coordinates import leaf_names
from jaxcopula._runtime.precision import in_working_dtype
from jaxcopula._runtime.staging import is_concrete


def as_position(position: Any) -> Any:
    """A starting position. Whole numbers are read as floats."""
    return in_working_dtype(_as_arrays(position, "position"))


def as_chains(draws: Any, batch_ndims: int) -> Any:
    """Draws whose every leaf has the shape (chain, draw, ...)."""
    if batch_ndims not in (1, 2):
        raise ValueError(
            f"batch_ndims is {batch_ndims!r}. Pass 1 for draws of shape (draw, ...), "
            "or 2 for (chain, draw, ...)."
        )
    if isinstance(draws, list) and _is_list_of_positions(draws, batch_ndims):
        raise ValueError(_STACK_FIRST)
    draws = _as_arrays(draws, "draws")
    leaves = dict(zip(leaf_names(draws), jax.tree.leaves(draws), strict=True))
    batch_shapes = {leaf.shape[:batch_ndims] for leaf in leaves.values()}
    if len(batch_shapes) > 1 or len(next(iter(batch_shapes))) < batch_ndims:
        shapes = {name: leaf.shape for name, leaf in list(leaves.items())[:8]}
        axes = "(draw, ...)" if batch_ndims == 1 else "(chain, draw, ...)"
        raise ValueError(
            f"With batch_ndims={batch_ndims}, every array of draws must have the shape {axes} "
            f"with the same leading sizes, but they are {shapes}. {_EQUAL_CHAINS}"
        )
    for name, leaf in leaves.items():
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise ValueError(
                f"The draws of {name!r} have the type {leaf.dtype}, but only continuous "
                "parameters have a density to integrate. Sum a discrete parameter out of the "
                "log density and leave it out of the draws."
            )
    draws = _with_common_dtype(draws)
    return jax.tree.map(lambda leaf: leaf[None], draws) if batch_ndims == 1 else draws


_EQUAL_CHAINS = "Cut chains of unequal length to the shortest, or join them end to end."
_STACK_FIRST = (
    "The draws are a list of separate draws or chains. Stack them first, with np.stack(draws) or "
    "jax.tree.map(lambda *leaves: np.stack(leaves), *draws), and pass batch_ndims=2 for chains. "
    f"{_EQUAL_CHAINS} If the position itself is a list, pass its draws as a tuple."
)


def _is_list_of_positions(draws: list, batch_ndims: int) -> bool:
    """Whether a list runs over draws or chains, and not over the parts of one position."""
    if len(draws) < 2 or _is_nested_numbers(draws):
        return False
    shapes = [jax.tree.map(np.shape, item) for item in draws]
    if any(shape != shapes[0] for shape in shapes):
        return False
    first = jax.tree.leaves(draws[0])
    if not first or np.ndim(first[0]) < batch_ndims:
        return True
    # Read as a position's parts, it would have more parts, or more chains, than draws in a chain.
    batch = np.shape(first[0])[:batch_ndims]
    return max(len(draws), batch[0]) > batch[-1]


def _is_nested_numbers(node: Any) -> bool:
    while isinstance(node, list) and node:
        node = node[0]
        if isinstance(node, numbers.Number):
            return True
    return False


def _as_arrays(tree: Any, what: str) -> Any:
    def convert(leaf: Any) -> Any:
        if hasattr(leaf, "columns") or (isinstance(leaf, Mapping) and not isinstance(leaf, dict)):
            raise ValueError(
                f"A {type(leaf).__name__} was passed as {what}, which could stand for several "
                "kinds of position. Pass table.to_numpy() if the log density takes a vector, or "
                "{name: table[name].to_numpy() for name in table} if it takes a dict."
            )
        if isinstance(leaf, jax.Array):
            return leaf
        if np.ma.is_masked(leaf):
            leaf = leaf.astype(float).filled(np.nan)  # so that padding is refused, not read
        try:
            array = np.asarray(leaf) if is_concrete(leaf) else jnp.asarray(leaf)
        except ValueError:
            raise ValueError(f"The lists in {what} differ in length. {_EQUAL_CHAINS}") from None
        if array.dtype.kind not in "biuf":
            raise ValueError(f"Expected real numbers in {what}, but found the type {array.dtype}.")
        return array

    tree = jax.tree.map(convert, tree, is_leaf=_is_nested_numbers)
    if not jax.tree.leaves(tree):
        raise ValueError(f"There is no array in {what}: pass an array, or a pytree of arrays.")
    return tree


def _with_common_dtype(tree: Any) -> Any:
    """Float32 draws stay so until the screening, which must know how they were rounded."""
    wide = any(leaf.dtype.itemsize > 4 for leaf in jax.tree.leaves(tree))
    dtype = jnp.result_type(float if wide else jnp.float32)
    return jax.tree.map(lambda leaf: leaf if leaf.dtype == dtype else leaf.astype(dtype), tree)
