"""A smooth, increasing map of each coordinate, for margins that are skewed but have one peak.

It is three hyperbolas in a row, each with an exact inverse and straight tails, as a latent
variable with a normal prior has. It comes within about 1e-5 nats of the conditional density of a
logistic or Poisson group's effect, which is what it takes to multiply ten thousand of them.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

CENTRES = (-2.5, 0.0, 2.5)
_WIDTH = 2.0


class Bends(NamedTuple):
    strengths: list[Array]  # each between -1 and 1
    shift: Array
    log_scale: Array

    @classmethod
    def of(cls, weights: Sequence[Array]) -> "Bends":
        """From three weights, which near zero are orthonormal in Fisher's metric."""
        mixing, means, slopes = _constants()

        def combined(factors: Sequence[float], arrays: Sequence[Array]) -> Array:
            return functools.reduce(jnp.add, [f * x for f, x in zip(factors, arrays, strict=True)])

        raw = [combined(row, weights) for row in mixing]
        strengths = [0.98 * x * jax.lax.rsqrt(1 + x * x) for x in raw]
        return cls(strengths, combined(means, strengths), combined(slopes, strengths))

    def colour(self, x: Array) -> tuple[Array, Array]:
        """The image, and the log of its slope."""
        slope = jnp.ones_like(x)
        for centre, strength in zip(CENTRES, self.strengths, strict=True):
            distance = jnp.sqrt(_WIDTH**2 + (x - centre) ** 2)
            slope *= 1 + strength * (x - centre) / distance
            x += strength * (distance - _WIDTH)
        return (x - self.shift) * jnp.exp(-self.log_scale), jnp.log(slope) - self.log_scale

    def whiten(self, y: Array) -> tuple[Array, Array]:
        """The inverse, and the log slope of `colour`."""
        y, slope = self.shift + y * jnp.exp(self.log_scale), jnp.ones_like(y)
        for centre, strength in zip(CENTRES[::-1], self.strengths[::-1], strict=True):
            lifted, slack = y - centre + strength * _WIDTH, 1 - strength**2
            root = jnp.sqrt(lifted**2 + slack * _WIDTH**2)
            slope *= slack * root / (root - strength * lifted)
            y = centre + (lifted - strength * root) / slack
        return y, jnp.log(slope) - self.log_scale


@functools.cache
def _constants() -> tuple[list[list[float]], list[float], list[float]]:
    """What orthonormalises the hyperbolas, and their means and mean slopes under a normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    weights /= weights.sum()
    offsets = nodes - np.array(CENTRES)[:, None]
    distances = np.hypot(_WIDTH, offsets)
    means, slopes = (distances - _WIDTH) @ weights, offsets / distances @ weights
    moves = distances - _WIDTH - means[:, None] - slopes[:, None] * nodes
    scores = offsets / distances - slopes[:, None] - nodes * moves
    eigenvalues, vectors = np.linalg.eigh(scores * weights @ scores.T)
    # The weakest combination is damped: a step along it would leave the linear range.
    return (vectors / np.sqrt(eigenvalues + 0.03)).tolist(), means.tolist(), slopes.tolist()
