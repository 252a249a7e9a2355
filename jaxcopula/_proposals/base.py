"""What every fitted density offers. All of them live in flat, unconstrained coordinates."""

from typing import Protocol, runtime_checkable

from jax import Array


class Density(Protocol):
    """A normalised density, as a pytree."""

    def log_prob(self, points: Array) -> Array:
        """The log density of each row: (n, dimension) -> (n,)."""

    def sample(self, key: Array, num_draws: int) -> Array:
        """Independent draws, (num_draws, dimension)."""


@runtime_checkable
class DensityWithMargins(Density, Protocol):
    """A density whose one-dimensional margins are known."""

    def marginal_log_prob(self, points: Array) -> Array:
        """The log density of margin j at `points[:, j]`: (n, dimension) -> (n, dimension)."""

    def marginal_quantile(self, normal_scores: Array) -> Array:
        """The quantile of margin j at the probability `ndtr(normal_scores[:, j])`.

        Normal scores keep both tails accurate, where probabilities would round to 1.
        """


class DensityWithCentre(Density, Protocol):
    """A density that names the point where it should be most accurate."""

    def centre(self) -> tuple[Array, Array]:
        """The componentwise median, and the log density there."""
