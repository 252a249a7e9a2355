"""One-dimensional densities of any shape, each held as its increasing map to normal scores.

The map is a rational quadratic spline, so the density is normalised and the quantile function
inverts the distribution function exactly, however coarse the grid.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcopula._proposals.normal import standard_log_pdf
from jaxcopula._runtime.staging import pytree_dataclass, static_field

NUM_KNOTS = 513
_MIDDLE = NUM_KNOTS // 2


def knot_offsets(step: float) -> np.ndarray:
    """The knots, in scales from the centre: evenly spaced nearby and geometrically far away."""
    return np.sinh(step * (np.arange(NUM_KNOTS) - _MIDDLE))


@pytree_dataclass
class Margins:
    centre: Array  # (dimension,)
    scale: Array
    scores: Array  # (dimension, knot)
    slopes: Array  # of the scores, for one knot's distance
    step: float = static_field()

    @classmethod
    def from_masses(
        cls, centre: Array, scale: Array, step: float, log_masses: Array, beyond: Array
    ) -> "Margins":
        """From unnormalised densities on the scale of the knots' index.

        Args:
            centre: Where each margin's middle knot is.
            scale: The unit of each margin's `knot_offsets`.
            step: As in `knot_offsets`.
            log_masses: (dimension, knot), with a maximum near 0 in each row.
            beyond: (dimension, 2): the mass below the first knot and above the last.
        """
        # A floor far below any mass that counts keeps every score finite, in float32 too.
        floor = -40 - np.abs(np.arange(NUM_KNOTS) - _MIDDLE) / 10
        log_masses = jnp.maximum(log_masses, jnp.asarray(floor, log_masses.dtype))
        masses = jnp.exp(log_masses)
        beyond = jnp.maximum(beyond, masses[:, :: NUM_KNOTS - 1])
        cells = _cell_masses(log_masses)
        below = jnp.cumsum(jnp.concatenate([beyond[:, :1], cells], axis=1), axis=1)
        above = jax.lax.cumsum(jnp.concatenate([cells, beyond[:, 1:]], 1), axis=1, reverse=True)
        scores = jnp.sign(above - below) * ndtri(jnp.minimum(below, above) / (below + above))
        # Over the whole line the trapezoid rule converges geometrically, and beats the cells' sum.
        ends = (masses[:, 0] + masses[:, -1]) / 2
        totals = jnp.sum(masses, axis=1) - ends + jnp.sum(beyond, axis=1)
        slopes = jnp.exp(log_masses - standard_log_pdf(scores)) / totals[:, None]
        return cls(centre, scale, scores, slopes, step)

    def to_scores(self, points: Array) -> tuple[Array, Array]:
        """The normal score of each entry of (n, dimension) points, and the log of its slope."""
        offsets = (points - self.centre) / self.scale
        stretch = jnp.hypot(1, offsets)
        place = jnp.sign(offsets) * jnp.log(jnp.abs(offsets) + stretch) / self.step + _MIDDLE
        cell = jnp.clip(place, 0, NUM_KNOTS - 2).astype(jnp.int32)
        start, rise, left, right = self._cells(cell)
        along = jnp.clip(place - cell, 0, 1)
        cross = along * (1 - along)
        divisor = rise + (left + right - 2 * rise) * cross
        scores = start + rise * (rise * along**2 + left * cross) / divisor
        slopes = right * along**2 + 2 * rise * cross + left * (1 - along) ** 2
        slopes *= (rise / divisor) ** 2
        scores += slopes * (place - cell - along)  # a straight line beyond the outer knots
        return scores, jnp.log(slopes / stretch) - jnp.log(self.step * self.scale)

    def quantile(self, scores: Array) -> Array:
        """The inverse of `to_scores`."""
        found = jax.vmap(jnp.searchsorted, (0, 1), 1)(self.scores, scores)
        cell = jnp.clip(found - 1, 0, NUM_KNOTS - 2)
        start, rise, left, right = self._cells(cell)
        share = jnp.clip((scores - start) / rise, 0, 1)
        tilt = (left * (1 - share) - right * share) / rise
        root = jnp.sqrt(tilt**2 + 4 * share * (1 - share))
        # Two forms of the same root of a quadratic, each free of cancellation on its own side.
        along = jnp.where(
            tilt > 0,
            2 * share / (2 * share + tilt + root),
            1 - 2 * (1 - share) / (2 * (1 - share) - tilt + root),
        )
        along += jnp.where(found == 0, (scores - start) / left, 0)
        along += jnp.where(found == NUM_KNOTS, (scores - start - rise) / right, 0)
        return self.centre + self.scale * jnp.sinh(self.step * (cell - _MIDDLE + along))

    def log_prob(self, points: Array) -> Array:
        scores, log_slopes = self.to_scores(points)
        return standard_log_pdf(scores) + log_slopes

    def _cells(self, cell: Array) -> tuple[Array, Array, Array, Array]:
        rises = jnp.maximum(jnp.diff(self.scores, axis=1), jnp.finfo(self.scores.dtype).eps)
        table = jnp.stack([self.scores[:, :-1], rises, self.slopes[:, :-1], self.slopes[:, 1:]], -1)
        rows = table.reshape(-1, 4).at[cell + (NUM_KNOTS - 1) * jnp.arange(len(table))]
        start, rise, left, right = jnp.moveaxis(rows.get(mode="clip"), -1, 0)
        return start, rise, left, right


def _cell_masses(log_masses: Array) -> Array:
    """The integral between neighbouring knots of a density whose log is locally quadratic."""
    gaps = jnp.maximum(jnp.abs(jnp.diff(log_masses, axis=1)), 1e-10)
    highest = jnp.maximum(log_masses[:, 1:], log_masses[:, :-1])
    bends = jnp.pad(jnp.diff(log_masses, 2, axis=1), ((0, 0), (1, 1)))
    bulge = jnp.clip(-(bends[:, 1:] + bends[:, :-1]) / 24, -0.1, 0.1)
    return jnp.exp(highest + bulge) * -jnp.expm1(-gaps) / gaps
