"""The map between the user's positions and the flat, unconstrained vectors that we fit."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.bounds import parse_bounds
from jaxcopula._model.transforms import Interval, Shape, Simplex, Transform
from jaxcopula._runtime.staging import lightly_compiled, pytree_dataclass, static_field
from jaxcopula._runtime.tracing.frozen import Frozen, freeze, snapshot


class Coordinates(Protocol):
    """A bijection between flat vectors and positions, as a pytree."""

    @property
    def names(self) -> tuple[str, ...]:
        """A label for each flat coordinate."""

    @property
    def elementwise(self) -> bool:
        """Whether entry j of the flattened position depends on flat coordinate j alone."""

    @property
    def is_identity(self) -> bool:
        """Whether the flattened position is the flat vector itself."""

    def constrain(self, flat: Array) -> tuple[Any, Array]:
        """The position, and the log determinant of the map's Jacobian."""

    def unconstrain(self, position: Any) -> Array:
        """The flat vector: infinite on the boundary of the support, and NaN outside it."""


@pytree_dataclass
class LeafCoordinates:
    """Coordinates in which each leaf of the position has a transform of its own."""

    transforms: tuple[Transform, ...]
    structure: Any = static_field()
    free_shapes: tuple[Shape, ...] = static_field()
    names: tuple[str, ...] = static_field()

    @classmethod
    def build(cls, position: Any, bounds: Any = None) -> "LeafCoordinates":
        """From one position, of which only the structure and the shapes matter."""
        leaves, structure = jax.tree.flatten(position)
        dtype = jnp.result_type(float, *(leaf.dtype for leaf in leaves))
        pairs = zip(parse_bounds(bounds, position) if leaves else (), leaves, strict=True)
        transforms = tuple(_frozen(transform, leaf.shape, dtype) for transform, leaf in pairs)
        shapes = tuple(t.free_shape(leaf.shape) for t, leaf in zip(transforms, leaves, strict=True))
        return cls(transforms, structure, shapes, entry_names(leaf_names(position), shapes))

    @property
    def elementwise(self) -> bool:
        return all(transform.elementwise for transform in self.transforms)

    @property
    def is_identity(self) -> bool:
        return all(isinstance(x, Interval) and not jax.tree.leaves(x) for x in self.transforms)

    def constrain(self, flat: Array) -> tuple[Any, Array]:
        pieces = split_flat(flat, self.free_shapes)
        pairs = [t.constrain(piece) for t, piece in zip(self.transforms, pieces, strict=True)]
        log_jacobian = sum((term for _, term in pairs), jnp.zeros((), flat.dtype))
        return self.structure.unflatten(value for value, _ in pairs), log_jacobian

    def unconstrain(self, position: Any) -> Array:
        leaves = self.structure.flatten_up_to(position)
        pairs = zip(self.transforms, leaves, strict=True)
        return jnp.concatenate([jnp.ravel(t.unconstrain(leaf)) for t, leaf in pairs])


@pytree_dataclass
class FrozenTransform:
    """A user's own transform of one leaf, as it stood when the coordinates were built."""

    forward: Frozen
    inverse: Frozen
    elementwise: bool = static_field()

    def free_shape(self, shape: Shape) -> Shape:
        return self.inverse.result_types.shape

    def constrain(self, free: Array) -> tuple[Array, Array]:
        return self.forward(free)

    def unconstrain(self, value: Array) -> Array:
        return self.inverse(value)


def _frozen(transform: Transform, shape: Shape, dtype: Any) -> Transform:
    if isinstance(transform, Interval | Simplex):  # they run none of the user's code
        return snapshot(transform)
    free, value = (jax.ShapeDtypeStruct(x, dtype) for x in (transform.free_shape(shape), shape))
    forward, inverse = freeze(transform.constrain, free), freeze(transform.unconstrain, value)
    return FrozenTransform(forward, inverse, bool(transform.elementwise))


@lightly_compiled
def as_positions(coordinates: Coordinates, draws: Array) -> Any:
    """Put flat (chain, draw, dimension) draws on the user's scale."""
    return jax.vmap(jax.vmap(coordinates.constrain))(draws)[0]


def count_parameters(position: Any, bounds: Any) -> int:
    """The number of flat coordinates, without the cost of naming each of them."""
    pairs = zip(parse_bounds(bounds, position), jax.tree.leaves(position), strict=True)
    return sum(math.prod(transform.free_shape(leaf.shape)) for transform, leaf in pairs)


def split_flat(flat: Array, shapes: Iterable[Shape]) -> list[Array]:
    """Cut a vector into consecutive arrays of the given shapes."""
    shapes = list(shapes)
    edges = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return [flat[a:b].reshape(shape) for (a, b), shape in zip(edges, shapes, strict=True)]


def leaf_names(position: Any) -> list[str]:
    """A name for each leaf: `scale`, `group.mean`, or `position[1]` where there is no key."""
    names = []
    for path, _ in jax.tree.leaves_with_path(position):
        name = ""
        for entry in path:
            key = getattr(entry, "key", getattr(entry, "name", None))
            name += f".{key}" if isinstance(key, str) else jax.tree_util.keystr((entry,))
        names.append(name[1:] if name.startswith(".") else "position" + name)
    return names


def entry_names(names: Iterable[str], shapes: Iterable[Shape]) -> tuple[str, ...]:
    """A name for each entry of each named array, such as `beta[2]`."""
    return tuple(
        f"{name}{list(index)}" if shape else name
        for name, shape in zip(names, shapes, strict=True)
        for index in np.ndindex(shape)
    )
