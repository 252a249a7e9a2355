"""Where to begin climbing: far from the draws, at random and where the density hints at a peak."""

from typing import Any

import numpy as np

from jaxcopula._structure.probe import Probe

_NEAREST, _FARTHEST = 3.0, 100.0  # in the draws' own deviations
_MAX_LINES = 32
_FEWEST_ON_A_LINE = 32


def around(rng: np.random.Generator, centre: Any, spread: Any, count: int) -> np.ndarray:
    """Points at every distance from the draws, and on the scale that the origin suggests."""
    noise = rng.standard_normal((count, len(centre)))
    radii = np.exp(rng.uniform(np.log(_NEAREST), np.log(_FARTHEST), (count, 1)))
    natural = np.maximum(np.abs(centre), 1) * np.exp(rng.uniform(-0.5, 1.5, (count, 1)))
    about_origin = (np.arange(count) % 3 == 2)[:, None]
    return np.where(about_origin, natural * noise, centre + radii * spread * noise).astype(
        centre.dtype
    )


def highest(probe: Probe, points: np.ndarray, count: int) -> np.ndarray:
    return points[np.argsort(-_heights(probe, points))[:count]]


def along_lines(
    probe: Probe, anchor: np.ndarray, spread: Any, pool: np.ndarray, budget: int, count: int
) -> np.ndarray:
    """The highest other tops on lines through a draw, each of which varies one coordinate.

    That finds an aliased period or another change point, whose basin few random starts would hit.
    """
    dimension = len(anchor)
    num_lines = min(dimension, _MAX_LINES, budget // _FEWEST_ON_A_LINE)
    if not num_lines:
        return pool[:0]
    # Scalars, which are the likeliest to have two modes, sort anywhere among the latent variables.
    columns = np.linspace(0, dimension - 1, num_lines).astype(int)
    length = min(budget // num_lines, len(pool))
    values = np.sort(pool[:length, columns], axis=0).T
    lines = np.tile(anchor, (num_lines, length, 1))
    lines[np.arange(num_lines), :, columns] = values
    heights = _heights(probe, lines.reshape(-1, dimension)).reshape(num_lines, length)
    padded = np.pad(heights, ((0, 0), (1, 1)), constant_values=np.inf)
    tops = (heights > padded[:, :-2]) & (heights > padded[:, 2:])
    # The top that is nearest to the draw is its own.
    distances = np.abs(values - anchor[columns, None]) / spread[columns, None]
    own = np.argmin(np.where(tops, distances, np.inf), axis=1)
    tops[np.arange(num_lines), own] &= distances[np.arange(num_lines), own] > _FARTHEST
    return lines[tops][np.argsort(-heights[tops])[:count]]


def _heights(probe: Probe, points: np.ndarray) -> np.ndarray:
    return np.nan_to_num(probe.sample(points).log_densities, nan=-np.inf, neginf=-np.inf)
