"""A fitted density over one array, which is what other libraries' distributions are."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._model.coordinates import split_flat
from jaxcopula._model.transforms import Shape
from jaxcopula._results.approximation import Approximation
from jaxcopula._runtime.staging import pytree_dataclass, static_field


@pytree_dataclass
class ArrayView:
    """A position of one leaf is that leaf; any other is the vector of all its entries.

    Every method takes leading batch axes.
    """

    approximation: Approximation
    structure: Any = static_field()
    shapes: tuple[Shape, ...] = static_field()

    @classmethod
    def of(cls, approximation: Approximation) -> "ArrayView":
        position = jax.eval_shape(lambda a: a.coordinates.constrain(a.origin)[0], approximation)
        leaves, structure = jax.tree.flatten(position)
        return cls(approximation, structure, tuple(leaf.shape for leaf in leaves))

    @property
    def event_shape(self) -> Shape:
        return self.shapes[0] if len(self.shapes) == 1 else (sum(map(math.prod, self.shapes)),)

    @property
    def dimension(self) -> int:
        """The number of unconstrained coordinates."""
        return len(self.approximation.coordinates.names)

    def unravel(self, value: Array) -> Any:
        def one(event: Array) -> Any:
            return self.structure.unflatten(split_flat(event.ravel(), self.shapes))

        return _over_batch(one, value, len(self.event_shape))

    def sample(self, key: Array, sample_shape: Shape) -> Array:
        count = math.prod(sample_shape)
        values = jax.vmap(self._ravel)(self.approximation.sample(key, max(count, 1)))
        return values[:count].reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: Array) -> Array:
        return self.approximation.log_prob(self.unravel(value))

    def constrain(self, flat: Array) -> Array:
        coordinates = self.approximation.coordinates
        return _over_batch(lambda x: self._ravel(coordinates.constrain(x)[0]), flat, 1)

    def log_jacobian(self, flat: Array) -> Array:
        return _over_batch(lambda x: self.approximation.coordinates.constrain(x)[1], flat, 1)

    def unconstrain(self, value: Array) -> Array:
        def one(event: Array) -> Array:
            return self.approximation.coordinates.unconstrain(self.unravel(event))

        return _over_batch(one, value, len(self.event_shape))

    def _ravel(self, position: Any) -> Array:
        entries = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(position)])
        return entries.reshape(self.event_shape)


def _over_batch(function: Any, array: Array, event_ndims: int) -> Any:
    for _ in range(jnp.ndim(array) - event_ndims):
        function = jax.vmap(function)
    return function(jnp.asarray(array))
