"""Fixed linear steps of a transport."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._runtime.staging import pytree_dataclass, static_field


def _each_row(rows: Array, value: Any = 0.0) -> Array:
    return jnp.full(len(rows), value, rows.dtype)


@pytree_dataclass
class Affine:
    centre: Array
    scale: Array

    def colour(self, white: Array) -> tuple[Array, Array]:
        return self.centre + self.scale * white, _each_row(white, jnp.sum(jnp.log(self.scale)))

    def whiten(self, points: Array) -> tuple[Array, Array]:
        return (points - self.centre) / self.scale, _each_row(points, jnp.sum(jnp.log(self.scale)))


@pytree_dataclass
class Reorder:
    order: Array
    undo: Array

    def colour(self, white: Array) -> tuple[Array, Array]:
        return _permute(white, self.undo, self.order), _each_row(white)

    def whiten(self, points: Array) -> tuple[Array, Array]:
        return _permute(points, self.order, self.undo), _each_row(points)


# JAX would differentiate the gather into a scatter, which is many times slower.
@jax.custom_vjp
def _permute(rows: Array, order: Array, undo: Array) -> Array:
    return rows.at[:, order].get(mode="promise_in_bounds")


_permute.defvjp(
    lambda rows, order, undo: (_permute(rows, order, undo), (undo, order)),
    lambda orders, cotangent: (_permute(cotangent, *orders), None, None),
)


@pytree_dataclass
class Dense:
    """A square matrix that mixes consecutive coordinates, from `start` on."""

    colouring: Array
    whitening: Array
    log_determinant: Array
    start: int = static_field(default=0)

    @classmethod
    def of(cls, colouring: Array, start: int = 0) -> "Dense":
        return cls(colouring, jnp.linalg.inv(colouring), jnp.linalg.slogdet(colouring)[1], start)

    def colour(self, white: Array) -> tuple[Array, Array]:
        return self._mix(white, self.colouring)

    def whiten(self, points: Array) -> tuple[Array, Array]:
        return self._mix(points, self.whitening)

    def _mix(self, rows: Array, matrix: Array) -> tuple[Array, Array]:
        before, block, after = jnp.split(rows, [self.start, self.start + len(matrix)], axis=1)
        mixed = jnp.concatenate([before, block @ matrix, after], axis=1)
        return mixed, _each_row(rows, self.log_determinant)


@pytree_dataclass
class Reflections:
    """The orthogonal matrix I - V T V', which turns a few chosen directions into axes."""

    vectors: Array  # V, (dimension, rank)
    triangle: Array  # T

    def colour(self, white: Array) -> tuple[Array, Array]:
        return white - white @ self.vectors @ self.triangle.T @ self.vectors.T, _each_row(white)

    def whiten(self, points: Array) -> tuple[Array, Array]:
        return points - points @ self.vectors @ self.triangle @ self.vectors.T, _each_row(points)
