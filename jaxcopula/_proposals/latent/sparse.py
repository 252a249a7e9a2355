"""A sparse triangular step of a transport, whose entries may follow the shared parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._runtime.staging import pytree_dataclass

_REACH = 4.0  # in standard deviations: entries stop changing there


class Entries(NamedTuple):
    """A sparse matrix, with the leading axes (round, entry). Padding has coefficients of zero."""

    targets: Array
    sources: Array
    coefficients: Array  # a constant, and then a slope in each of the first few coordinates


@pytree_dataclass
class SparseTriangle:
    """Each coordinate gains multiples of a few others, once those have gained their own.

    No source is the target of an entry in its own round or a later one, and the coordinates that
    the entries depend on are the target of none.
    """

    entries: Entries

    def colour(self, white: Array) -> tuple[Array, Array]:
        points = _substitute(white.T, self._features(white), self.entries).T
        return points, jnp.zeros_like(white[:, 0])

    def whiten(self, points: Array) -> tuple[Array, Array]:
        features, original = self._features(points), points.T

        def subtract(columns: Array, entries: Entries) -> tuple[Array, None]:
            return _added(columns, entries, -features, original), None

        return jax.lax.scan(subtract, original, self.entries)[0].T, jnp.zeros_like(points[:, 0])

    def _features(self, rows: Array) -> Array:
        leading = jnp.clip(rows[:, : self.entries.coefficients.shape[-1] - 1], -_REACH, _REACH)
        return jnp.concatenate([jnp.ones_like(rows[:, :1]), leading], axis=1).T


def _taken(columns: Array, indices: Array) -> Array:
    return columns.at[indices].get(mode="promise_in_bounds")


def _added(columns: Array, entries: Entries, features: Array, source: Array) -> Array:
    # Written out, this small product fuses with what is around it.
    factors = sum(x[:, None] * row for x, row in zip(entries.coefficients.T, features, strict=True))
    terms = factors * _taken(source, entries.sources)
    return columns.at[entries.targets].add(terms, mode="promise_in_bounds")


# Differentiating the loop would copy the whole array in every round.
@jax.custom_vjp
def _substitute(columns: Array, features: Array, entries: Entries) -> Array:
    def add(columns: Array, entries: Entries) -> tuple[Array, None]:
        return _added(columns, entries, features, columns), None

    return jax.lax.scan(add, columns, entries)[0]


def _forward(columns: Array, features: Array, entries: Entries) -> tuple[Array, tuple]:
    solution = _substitute(columns, features, entries)
    return solution, (solution, features, entries)


def _backward(kept: tuple, cotangent: Array) -> tuple[Array, Array, None]:
    solution, features, entries = kept
    targets, sources, coefficients = (part[::-1] for part in entries)
    adjoint = _substitute(cotangent, features, Entries(sources, targets, coefficients))
    if len(features) == 1:  # the constant
        return adjoint, jnp.zeros_like(features), None
    products = _taken(adjoint, targets.ravel()) * _taken(solution, sources.ravel())
    return adjoint, coefficients.reshape(len(products), -1).T @ products, None


_substitute.defvjp(_forward, _backward)
