"""Where to begin climbing: far from the draws, at random and where the density hints at a peak."""

import math
from typing import Any

import numpy as np

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._runtime import loops

_NEAREST, _FARTHEST = 3.0, 100.0  # in the draws' own deviations
_MAX_LINES = 32
_FEWEST_ON_A_LINE = 32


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
