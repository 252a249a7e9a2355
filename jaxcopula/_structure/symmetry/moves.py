"""The two kinds of symmetry, and the space in which they act.

A position's *entries* are its arrays on the user's scale, end to end. Labels are exchanged among
entries, where a simplex is as plain as any vector. Signs are flipped in flat coordinates, which
also turns a probability p into 1 - p.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.coordinates import Coordinates, entry_names, leaf_names, split_flat
from jaxcopula._runtime import loops
from jaxcopula._runtime.staging import compiled, lightly_compiled

Rows = TypeVar("Rows", np.ndarray, Array)


class Relabelling(NamedTuple):
    """Every permutation of K labels, applied to some axes of some arrays at once."""

    axes: tuple[np.ndarray, ...]  # for each, the (label, entry) indices of the entries

    @property
    def num_labels(self) -> int:
        return len(self.axes[0])

    def sources(self, orders: Any, size: int) -> Any:
        """Return where each entry comes from, for each row of (row, label) permutations."""
        sources, rows = np.arange(size) + 0 * orders[:, :1], np.arange(len(orders))[:, None]
        for axis in self.axes:
            labels, places = np.full(size, -1), np.zeros(size, int)
            labels[axis], places[axis] = np.indices(axis.shape)
            is_new = orders[:, labels, None] == np.arange(len(axis))
            moved = (is_new * axis[:, places].T).sum(axis=2)
            sources = sources[rows, moved + (labels < 0) * (np.arange(size) - moved)]
        return sources


class Mirror(NamedTuple):
    """A map of flat coordinates that is its own inverse: it negates some, and may swap others."""

    signs: np.ndarray
    sources: np.ndarray

    def __call__(self, flat: Any) -> Any:
        return flat[..., self.sources] * self.signs.astype(flat.dtype)

    @property
    def swaps(self) -> bool:
        return bool(np.any(self.sources != np.arange(len(self.signs))))

    @property
    def moved(self) -> np.ndarray:
        return (self.signs < 0) | (self.sources != np.arange(len(self.signs)))


class Space:
    """Moves between flat rows and entries."""

    def __init__(self, coordinates: Coordinates, point: Any) -> None:
        self.coordinates, self._chunk = coordinates, loops.chunk_size(len(point))
        position = jax.eval_shape(_position, coordinates, point)
        self.shapes = [leaf.shape for leaf in jax.tree.leaves(position)]
        self.num_entries = sum(leaf.size for leaf in jax.tree.leaves(position))
        self._leaf_names = leaf_names(position)
        # Without bounds the two scales are one, and there is nothing to compile.
        self._is_plain = coordinates.is_identity

    @property
    def names(self) -> tuple[str, ...]:
        return entry_names(self._leaf_names, self.shapes)

    def entries(self, flat: Rows) -> tuple[Rows, Any]:
        """The entries, and the log Jacobian."""
        if self._is_plain:
            return flat, np.zeros(len(flat), flat.dtype)
        return loops.in_chunks(_entries, self.coordinates, flat, self._chunk)

    def flat(self, entries: Rows, like: Rows) -> Rows:
        if self._is_plain:
            return entries
        return loops.in_chunks(_flat, (self.coordinates, like[0]), entries, self._chunk)


def entries_of(coordinates: Coordinates, flat: Array) -> tuple[Array, Array]:
    position, log_jacobian = coordinates.constrain(flat)
    entries = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(position)])
    return entries.astype(flat.dtype), log_jacobian


@compiled
def _position(coordinates: Coordinates, flat: Array) -> Any:
    return coordinates.constrain(flat)[0]


@lightly_compiled
def _entries(coordinates: Coordinates, rows: Array) -> tuple[Array, Array]:
    return jax.vmap(entries_of, (None, 0))(coordinates, rows)


@lightly_compiled
def _flat(shared: tuple[Coordinates, Array], rows: Array) -> Array:
    coordinates, point = shared
    structure: Any
    leaves, structure = jax.tree.flatten(jax.eval_shape(_position, coordinates, point))

    def one(entries: Array) -> Array:
        position = structure.unflatten(split_flat(entries, (leaf.shape for leaf in leaves)))
        return coordinates.unconstrain(position).astype(point.dtype)

    return jax.vmap(one)(rows)
