"""A density made by passing a spherical one through invertible steps.

In the base coordinates a posterior that the density fits is nearly spherical, whatever its own
shape. That is where annealing moves.
"""

from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._proposals.flow.density import Flow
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
    """The image under `chain` of a flow, whose base is a t, or else of a standard normal."""

    chain: Chain
    origin: Array  # any point: it fixes the dimension and the dtype
    flow: Flow | None = None

    @property
    def dimension(self) -> int:
        return len(self.origin)

    def log_prob(self, points: Array) -> Array:
        white, log_determinant = self.chain.whiten(points)
        inner = self.base_log_prob if self.flow is None else self.flow.log_prob
        values = inner(white) - log_determinant
        return jnp.where(jnp.isfinite(values), values, -jnp.inf)

    def sample(self, key: Array, num_draws: int) -> Array:
        return self.from_base(self.sample_base(key, num_draws))[0]

    def base_log_prob(self, base: Array) -> Array:
        if self.flow is not None:
            return self.flow.base_log_prob(base)
        return jnp.sum(standard_log_pdf(base), axis=1)

    def sample_base(self, key: Array, num_draws: int) -> Array:
        if self.flow is not None:
            return self.flow.sample_base(key, num_draws)
        flat = jax.random.normal(key, (num_draws * len(self.origin),), self.origin.dtype)
        return flat.reshape(num_draws, -1)

    def from_base(self, base: Array) -> tuple[Array, Array]:
        """The points, and the log density at them."""
        if self.flow is None:
            white, log_q = base, self.base_log_prob(base)
        else:
            white = self.flow.push(base, self.flow.inverse_matrices())
            log_q = self.flow.log_prob(white)
        points, log_determinant = self.chain.colour(white)
        return points, log_q - log_determinant

    def to_base(self, points: Array) -> Array:
        white = self.chain.whiten(points)[0]
        return white if self.flow is None else self.flow.to_base(white)
