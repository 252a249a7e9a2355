"""Where to begin climbing: far from the draws, at random and where the density hints at a peak."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._runtime import loops
from jaxcopula._runtime.random import normals
from jaxcopula._structure.modes.peaks import Peaks
from jaxcopula._structure.probe import Sample

_NEAREST, _FARTHEST = 3.0, 100.0  # in the draws' own deviations
_MAX_LINES = 32
_FEWEST_ON_A_LINE = 32
_DEEPEST_SLOPE = 1e8  # nats; lower still, densities are often clipped
MOST_SPANNED = 16  # peaks
_SPANNING = 1.5  # times the peaks' own spread


def around(noise: Any, centres: Any, spread: Any) -> Any:
    """Return points at every distance from the centres, and on the scale that the origin suggests.

    `noise` is standard normal, with one more column than the points.
    """
    xp, places = loops.arrays_for((noise, centres)), np.arange(len(noise))
    uniforms, centres = 1 / (1 + xp.exp(-1.7 * noise[:, :1])), centres[places // 3 % len(centres)]
    radii = _NEAREST * xp.exp(math.log(_FARTHEST / _NEAREST) * uniforms)
    natural = xp.maximum(xp.abs(centres), 1) * xp.exp(2 * uniforms - 0.5)
    about_origin = (places % 3 == 2)[:, None]
    return xp.where(about_origin, natural * noise[:, 1:], centres + radii * spread * noise[:, 1:])


def highest(target: Target, points: Any, count: int) -> Any:
    heights = _heights(target, points)
    return points[loops.arrays_for(heights).argsort(-heights)[:count]]


def least_concave(draw: Sample, screened: Sample, count: int) -> Any:
    """Return the points whose slopes lead least toward a draw, for their depth below it.

    That ratio is 2 for a normal and at least 1 for any concave log density, in any coordinates.
    A lower one hints at another peak, however low the point is.
    """
    xp = loops.arrays_for((draw, screened))
    depths = xp.maximum(draw.log_densities - screened.log_densities, 1)
    ratios = xp.sum((draw.points - screened.points) * screened.gradients, axis=1) / depths
    is_usable = xp.isfinite(ratios) & (depths < _DEEPEST_SLOPE)
    return screened.points[xp.argsort(xp.where(is_usable, ratios, np.inf))[:count]]


def unexplained(key: Array, target: Target, peaks: Peaks, size: int, count: int) -> Any:
    """Return the points, among many that span the peaks, that are highest above their normals.

    A narrow peak shows only in a small basin, whose points are low. But they are far higher than
    the known peaks would make them.
    """
    xp = loops.arrays_for((key, target, peaks))
    order = xp.argsort(-peaks.log_masses)[:MOST_SPANNED]
    known = jax.tree.map(lambda x: x[order], peaks._replace(owners=None, num_gradients=None))
    shares = known.is_heavy.astype(known.points.dtype)
    shares /= xp.sum(shares)
    centre, dimension = shares @ known.points, known.points.shape[1]
    offsets = shares[:, None] ** 0.5 * (known.points - centre)
    # In the directions that the peaks do not span, go up to as far, in the heaviest one's shape.
    reach = xp.linalg.norm(offsets @ known.whitenings[0]) / dimension**0.5
    noise = xp.asarray(normals(key, 0, (size, len(order) + dimension), centre.dtype))
    radii = reach * np.linspace(0, 1, size, dtype=centre.dtype)[:, None]
    points = centre + _SPANNING * noise[:, dimension:] @ offsets
    points += radii * noise[:, :dimension] @ known.colourings[0]

    def explained(known: Peaks, points: Any) -> Any:
        heights = known.log_densities[:, None] - known.squared_distances(points) / 2
        return xp.max(xp.where(known.is_heavy[:, None], heights, -np.inf), axis=0)

    top = xp.max(xp.where(known.is_heavy, known.log_densities, -np.inf)) + dimension
    depths = top - loops.in_chunks(explained, known, points, 4096)
    return points[xp.argsort((top - _heights(target, points)) / depths)[:count]]


def along_lines(target: Target, anchor: Any, spread: Any, pool: Any, count: int) -> Any:
    """Return the highest other tops on lines through a draw, each of which varies one coordinate.

    That finds an aliased period or another change point, whose basin few random starts would hit.
    The lines have as many points in all as the pool, which gives them their values.
    """
    xp, dimension = loops.arrays_for((target, anchor, pool)), len(anchor)
    num_lines = _num_lines(*pool.shape)
    # Scalars, which are the likeliest to have two modes, sort anywhere among the latent variables.
    columns, length = np.linspace(0, dimension - 1, num_lines).astype(int), len(pool) // num_lines
    values = xp.sort(pool[:length, columns], axis=0).T
    varies = (np.arange(dimension) == columns[:, None])[:, None]
    lines = xp.where(varies, values[..., None], anchor).reshape(-1, dimension)
    heights = _heights(target, lines).reshape(num_lines, length)
    padded = xp.pad(heights, ((0, 0), (1, 1)), constant_values=np.inf)
    tops = (heights > padded[:, :-2]) & (heights > padded[:, 2:])
    # The top that is nearest to the draw is its own.
    distances = xp.where(tops, xp.abs(values - anchor[columns, None]), np.inf)
    nearest = xp.minimum(xp.min(distances, axis=1), _FARTHEST * spread[columns])
    others = xp.where(tops & (distances > nearest[:, None]), heights, -np.inf).ravel()
    chosen = xp.argsort(-others)[:count]
    return xp.where(xp.isfinite(others[chosen, None]), lines[chosen], pool[-count:])


def on_lines(count: int, dimension: int) -> int:
    """Return how many points `along_lines` evaluates, for a pool of this shape."""
    return count - count % _num_lines(count, dimension)


def _num_lines(count: int, dimension: int) -> int:
    return max(min(dimension, _MAX_LINES, count // _FEWEST_ON_A_LINE), 1)


def _heights(target: Target, points: Any) -> Any:
    heights = evaluate_rows(target, points, False)[0]
    return loops.arrays_for(heights).where(heights < np.inf, heights, -np.inf)
