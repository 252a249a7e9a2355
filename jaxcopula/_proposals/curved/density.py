"""Steps of a transport for thin, curved ridges and for margins with several peaks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._runtime.staging import lightly_compiled, pytree_dataclass, static_field

_BUMP_SPACING = 0.6
_BUMP_CENTRES = _BUMP_SPACING * np.arange(-6, 7)
NUM_CURVES = 2 + len(_BUMP_CENTRES)
KNOT_SCORES = np.linspace(-7.0, 7.0, 281)
_KNOT_SPACING = float(KNOT_SCORES[1] - KNOT_SCORES[0])


@lightly_compiled
def curves(standard: Array) -> Array:
    """A line, a parabola and a row of bumps in each coordinate: (row, coordinate x curve)."""
    x = standard[:, :, None]
    bumps = jnp.exp(-(((x - _BUMP_CENTRES.astype(x.dtype)) / _BUMP_SPACING) ** 2) / 3)
    return jnp.concatenate([x, x * x, bumps], axis=2).reshape(len(x), -1)


@pytree_dataclass
class Ridges:
    """Each coordinate is shifted by a sum of curves in the coordinates at lower levels."""

    coefficients: Array  # (coordinate x curve, coordinate)
    levels: Array
    depth: int = static_field()

    def colour(self, white: Array) -> tuple[Array, Array]:
        def settle(level: Array, x: Array) -> Array:
            return jnp.where(self.levels == level, white + curves(x) @ self.coefficients, x)

        return jax.lax.fori_loop(1, self.depth + 1, settle, white), jnp.zeros_like(white[:, 0])

    def whiten(self, points: Array) -> tuple[Array, Array]:
        return points - curves(points) @ self.coefficients, jnp.zeros_like(points[:, 0])


@pytree_dataclass
class SplineMargins:
    """Gregory and Delbourgo's monotone rational quadratics, from normal scores to quantiles."""

    quantiles: Array  # (knot, coordinate), at KNOT_SCORES
    slopes: Array

    def colour(self, white: Array) -> tuple[Array, Array]:
        inside = jnp.clip(white, KNOT_SCORES[0].item(), KNOT_SCORES[-1].item())
        place = (inside - KNOT_SCORES[0].item()) / _KNOT_SPACING
        index = jnp.clip(place.astype(jnp.int32), 0, len(KNOT_SCORES) - 2)
        points, slope = self._at(index, place - index)
        return points + slope * (white - inside), jnp.sum(jnp.log(slope), axis=1)

    def whiten(self, points: Array) -> tuple[Array, Array]:
        inside = jnp.clip(points, self.quantiles[0], self.quantiles[-1])
        index = jax.vmap(jnp.searchsorted, 1, 1)(self.quantiles, inside)
        index = jnp.clip(index - 1, 0, len(KNOT_SCORES) - 2)
        low, height, first, second = self._piece(index)
        share = (inside - low) / height
        linear = first * (1 - share) + (2 - second) * share
        discriminant = (first * (1 - share) - second * share) ** 2 + 4 * share * (1 - share)
        fraction = jnp.clip(2 * share / (linear + jnp.sqrt(discriminant)), 0, 1)
        slope = self._at(index, fraction)[1]
        white = KNOT_SCORES[0].item() + _KNOT_SPACING * (index + fraction)
        return white + (points - inside) / slope, jnp.sum(jnp.log(slope), axis=1)

    def _piece(self, index: Array) -> tuple[Array, Array, Array, Array]:
        """A piece's start and height, and its slopes at both ends as shares of its mean slope."""
        low, high, first, second = (
            jnp.take_along_axis(table, index + end, axis=0, mode="clip")
            for table in (self.quantiles, self.slopes)
            for end in (0, 1)
        )
        mean_slope = (high - low) / _KNOT_SPACING
        return low, high - low, first / mean_slope, second / mean_slope

    def _at(self, index: Array, fraction: Array) -> tuple[Array, Array]:
        low, height, first, second = self._piece(index)
        middle = fraction * (1 - fraction)
        denominator = 1 + (first + second - 2) * middle
        slope = (second * fraction**2 + 2 * middle + first * (1 - fraction) ** 2) / denominator**2
        point = low + height * (fraction**2 + first * middle) / denominator
        return point, slope * height / _KNOT_SPACING
