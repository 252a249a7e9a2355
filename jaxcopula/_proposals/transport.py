"""A density made by passing a spherical one through invertible steps.

In the base coordinates a posterior that the density fits is nearly spherical, whatever its own
shape. That is where annealing moves.
"""

from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._proposals.normal import standard_log_pdf
from jaxcopula._runtime.staging import pytree_dataclass


class Step(Protocol):
    """A bijection of (row, dimension) arrays, as a pytree.

    Both methods also return the log determinant of the Jacobian of `colour`, for each row.
    """

    def colour(self, white: Array) -> tuple[Array, Array]:
        """Toward the posterior."""

    def whiten(self, points: Array) -> tuple[Array, Array]:
        """Toward the base."""


@pytree_dataclass
class Chain:
    steps: tuple[Step, ...]  # from the posterior's side to the base's

    def colour(self, white: Array) -> tuple[Array, Array]:
        total = jnp.zeros(len(white), white.dtype)
        for step in reversed(self.steps):
            white, log_determinant = step.colour(white)
            total += log_determinant
        return white, total

    def whiten(self, points: Array) -> tuple[Array, Array]:
        total = jnp.zeros(len(points), points.dtype)
        for step in self.steps:
            points, log_determinant = step.whiten(points)
            total += log_determinant
        return points, total


@pytree_dataclass
class Transport:
    """The image of a standard normal under `chain`."""

    chain: Chain
    origin: Array  # any point: it fixes the dimension and the dtype

    @property
    def base_size(self) -> int:
        return len(self.origin)

    def log_prob(self, points: Array) -> Array:
        white, log_determinant = self.chain.whiten(points)
        values = self.base_log_prob(white) - log_determinant
        return jnp.where(jnp.isfinite(values), values, -jnp.inf)

    def sample(self, key: Array, num_draws: int) -> Array:
        return self.from_base(self.sample_base(key, num_draws))[0]

    def base_log_prob(self, base: Array) -> Array:
        return jnp.sum(standard_log_pdf(base), axis=1)

    def sample_base(self, key: Array, num_draws: int) -> Array:
        flat = jax.random.normal(key, (num_draws * len(self.origin),), self.origin.dtype)
        return flat.reshape(num_draws, -1)

    def from_base(self, base: Array) -> tuple[Array, Array]:
        """Return the points, and the log density at them."""
        points, log_determinant = self.chain.colour(base)
        return points, self.base_log_prob(base) - log_determinant

    def to_base(self, points: Array) -> Array:
        return self.chain.whiten(points)[0]
