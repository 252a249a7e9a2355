"""Where to begin climbing: far from the draws, at random and where the density hints at a peak."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._runtime import loops
from jaxcopula._runtime.random import normals
from jaxcopula._runtime.staging import compiled, lightly_compiled
from jaxcopula._structure.modes.peaks import Peaks
from jaxcopula._structure.probe import Sample

_NEAREST, _FARTHEST = 3.0, 100.0  # in the draws' own deviations
_MAX_LINES = 32
_FEWEST_ON_A_LINE = 32
_DEEPEST_SLOPE = 1e8  # nats; lower still, densities are often clipped
MOST_SPANNED = 16  # peaks
_SPANNING = 1.5  # times the peaks' own spread
BETWEEN_AT_ONCE = 4096  # points


def around(noise: Array, centres: Array, spread: Array) -> Array:
    """Return points at every distance from the centres, and on the scale that the origin suggests.

    `noise` is standard normal, with one more column than the points.
    """
    places = np.arange(len(noise))
    uniforms, centres = jax.nn.sigmoid(1.7 * noise[:, :1]), centres[places // 3 % len(centres)]
    radii = _NEAREST * jnp.exp(math.log(_FARTHEST / _NEAREST) * uniforms)
    natural = jnp.maximum(jnp.abs(centres), 1) * jnp.exp(2 * uniforms - 0.5)
    about_origin = (places % 3 == 2)[:, None]
    return jnp.where(about_origin, natural * noise[:, 1:], centres + radii * spread * noise[:, 1:])


def like(rows: Array, noise: Array, fallback: Array) -> Array:
    """Return these rows, and as many more as the noise has, each between two of their values."""
    rows = jnp.where(jnp.isfinite(rows), rows, fallback)[: len(noise)]
    if len(rows) == len(noise):
        return rows
    ordered = jnp.sort(rows, axis=0)
    places = jax.nn.sigmoid(1.7 * noise[len(rows) :, 1:]) * (len(rows) - 1)
    below = jnp.minimum(places.astype(np.int32), len(rows) - 2)
    low, high = (jnp.take_along_axis(ordered, below + x, axis=0) for x in (0, 1))
    return jnp.concatenate([rows, low + (places - below.astype(rows.dtype)) * (high - low)])


def outlying(rows: Array, centre: Array, spread: Array, count: int) -> Array:
    """Return the furthest draw in each of `count` stretches, where a chain's brief visit shows."""
    distances = jnp.nansum(((rows - centre) / spread) ** 2, axis=1)
    stretches = np.arange(len(rows)) * count // len(rows) == np.arange(count)[:, None]
    return rows[jnp.argmax(jnp.where(stretches, distances, -1), axis=1)]


def highest(points: Array, heights: Array, count: int) -> Array:
    return points[jax.lax.top_k(_usable(heights), count)[1]]


def least_concave(draw: Sample, screened: Sample, count: int) -> Array:
    """Return the points whose slopes lead least toward a draw, for their depth below it.

    That ratio is 2 for a normal and at least 1 for any concave log density, in any coordinates.
    A lower one hints at another peak, however low the point is.
    """
    depths = jnp.maximum(draw.log_densities - screened.log_densities, 1)
    ratios = jnp.sum((draw.points - screened.points) * screened.gradients, axis=1) / depths
    return highest(screened.points, jnp.where(depths < _DEEPEST_SLOPE, -ratios, -jnp.inf), count)


class Lines(NamedTuple):
    """Lines through a draw, each of which varies one coordinate.

    Their other tops are an aliased period or another change point, whose basin few random starts
    would hit. The lines have about as many points in all as the pool that gives them their values.
    """

    anchor: Array
    values: Array  # (line, point)

    @classmethod
    def through(cls, anchor: Array, pool: Array) -> "Lines":
        count = max(min(len(anchor), _MAX_LINES, len(pool) // _FEWEST_ON_A_LINE), 1)
        return cls(anchor, jnp.sort(pool[: len(pool) // count, _columns(anchor, count)].T))

    @property
    def points(self) -> Array:
        varies = np.arange(len(self.anchor)) == _columns(self.anchor, len(self.values))[:, None]
        lines = jnp.where(varies[:, None], self.values[..., None], self.anchor)
        return lines.reshape(-1, len(self.anchor))

    def other_tops(self, heights: Array, spread: Array, spares: Array) -> Array:
        """Return the highest, with `spares` in place of any that are lacking."""
        heights = _usable(heights).reshape(self.values.shape)
        columns = _columns(self.anchor, len(heights))
        padded = jnp.pad(heights, ((0, 0), (1, 1)), constant_values=np.inf)
        tops = (heights > padded[:, :-2]) & (heights > padded[:, 2:])
        # The top that is nearest to the draw is its own.
        distances = jnp.where(tops, jnp.abs(self.values - self.anchor[columns, None]), np.inf)
        nearest = jnp.minimum(jnp.min(distances, axis=1), _FARTHEST * spread[columns])
        others = jnp.where(tops & (distances > nearest[:, None]), heights, -np.inf).ravel()
        best, chosen = jax.lax.top_k(others, len(spares))
        return jnp.where(jnp.isfinite(best[:, None]), self.points[chosen], spares)


def _columns(anchor: Array, count: int) -> np.ndarray:
    """Scalars, which are the likeliest to have two modes, sort anywhere among latent variables."""
    return np.linspace(0, len(anchor) - 1, count).astype(int)


class _Sieve(NamedTuple):
    """The most promising points so far."""

    number: Array
    points: Array
    scores: Array


def unexplained(key: Array, target: Target, peaks: Peaks, size: int, count: int) -> Array:
    """Return the points, among many that span the peaks, that are highest above their normals.

    A narrow peak shows only in a small basin, whose points are low. But they are far higher than
    the known peaks would make them.
    """
    known, first = _heaviest(peaks, count)

    def sift(sieve: _Sieve) -> _Sieve:
        points = _between(key, sieve.number, known)
        return _sifted(sieve, known, points, evaluate_rows(target, points, False)[0])

    return loops.repeat(size // BETWEEN_AT_ONCE, sift, first).points


@lightly_compiled(static_argnames="count")
def _heaviest(peaks: Peaks, count: int) -> tuple[Peaks, _Sieve]:
    order = jnp.argsort(-peaks.log_masses)[:MOST_SPANNED]
    known = jax.tree.map(lambda x: x[order], peaks._replace(owners=None, num_gradients=None))
    points = jnp.repeat(known.points[:1], count, axis=0)
    return known, _Sieve(jnp.int32(0), points, jnp.full_like(points[:, 0], -jnp.inf))


@compiled
def _between(key: Array, number: Array, known: Peaks) -> Array:
    shares = known.is_heavy.astype(known.points.dtype)
    shares /= jnp.sum(shares)
    centre, dimension = shares @ known.points, known.points.shape[1]
    offsets = shares[:, None] ** 0.5 * (known.points - centre)
    # In the directions that the peaks do not span, go as far and more, in the heaviest one's shape.
    reach = jnp.linalg.norm(offsets @ known.whitenings[0]) / dimension**0.5
    shape = BETWEEN_AT_ONCE, len(shares) + dimension
    noise = normals(key, 2**20 + number, shape, np.float32).astype(centre.dtype)
    radii = reach * np.linspace(0, _SPANNING, BETWEEN_AT_ONCE, dtype=centre.dtype)[:, None]
    points = centre + _SPANNING * noise[:, dimension:] @ offsets
    return points + radii * noise[:, :dimension] @ known.colourings[0]


@compiled
def _sifted(sieve: _Sieve, known: Peaks, points: Array, heights: Array) -> _Sieve:
    normal_heights = known.log_densities[:, None] - known.squared_distances(points) / 2
    explained = jnp.max(jnp.where(known.is_heavy[:, None], normal_heights, -np.inf), axis=0)
    top = jnp.max(jnp.where(known.is_heavy, known.log_densities, -np.inf)) + points.shape[1]
    scores = jnp.concatenate([sieve.scores, _usable((heights - top) / (top - explained))])
    best, chosen = jax.lax.top_k(scores, len(sieve.scores))
    return _Sieve(sieve.number + 1, jnp.concatenate([sieve.points, points])[chosen], best)


def _usable(heights: Array) -> Array:
    return jnp.where(heights < np.inf, heights, -np.inf)
