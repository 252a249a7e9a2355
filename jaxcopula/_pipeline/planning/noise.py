"""Deciding whether a density turns to rounding noise within reach of the search and the audit."""

import collections
from collections.abc import Sequence

import numpy as np

from jaxcopula._model.noise import MOST_NOISE, WithoutNoise, roughness
from jaxcopula._model.target import Target, evaluate_rows

_NUM_OWN, _MOST_AXES, _MOST_ELEMENTS = 16, 16, 2**22
# Noise fills a narrow band where a scale is between e to the 15 and 40, whatever its posterior.
_IN_DEVIATIONS, _IN_UNITS = np.array([-60, -15, 15, 60]), np.r_[-44:-8:2, 10:45:2]
_FAR, _OUT_OF_REACH = 5.0, 6.0  # in deviations; in nats below the best of the draws


@np.errstate(all="ignore")
def guarded(target: Target, draws: np.ndarray, names: Sequence[str]) -> tuple[Target, int]:
    """Return the density, without its noise if it has any, and the cost in evaluations.

    It looks far beyond `draws`, which are the posterior's or the prior's. Noise counts only if it
    could rival the best draw, and if most draws are clear of it. Measuring it takes a compilation,
    so that is done only if some far point is rough or high.
    """
    if not len(rows := _some_rows(draws)):
        return target, 0
    own, centre = rows[np.arange(_NUM_OWN) * len(rows) // _NUM_OWN], np.median(rows, axis=0)
    own[0] = centre
    points = np.concatenate([own, _far_points(rows, centre, names)])
    values = evaluate_rows(target, points, False)[0]
    best, noise = np.nanmax([-np.inf, *values[:_NUM_OWN]]), roughness(target, points, values)
    is_rival = (values + 3 * noise > best - _OUT_OF_REACH) & np.isfinite(values)
    is_rival[:_NUM_OWN] = False
    cost = 3 * len(points)
    if not is_rival.any():
        return target, cost
    found, more = guarded_against(target, points[is_rival], rows)
    return found, cost + more


@np.errstate(all="ignore")
def guarded_against(target: Target, suspects: np.ndarray, draws: np.ndarray) -> tuple[Target, int]:
    """Do the same by the noise at these points."""
    rows = _some_rows(draws)
    points = np.concatenate([suspects, rows])
    errors = WithoutNoise(target).errors(points, evaluate_rows(target, points, False)[0])
    cost = 2 * len(points)
    far, near = np.split(errors, [-len(rows)])
    if not (np.any(far > MOST_NOISE) and np.median(near) < MOST_NOISE):
        return target, cost
    clear = rows[near < MOST_NOISE / 100]
    box = np.stack([clear.min(axis=0), clear.max(axis=0)]) if len(clear) else None
    return WithoutNoise(target, box), cost


def _some_rows(draws: np.ndarray) -> np.ndarray:
    rows = draws.reshape(-1, draws.shape[-1])
    rows = rows[:: max(1, len(rows) // 256)]
    return rows[np.isfinite(rows).all(axis=1)]


def _far_points(rows: np.ndarray, centre: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Move one parameter at a time, and first those of the smallest arrays, such as scales."""
    sites = [name.partition("[")[0] for name in names]
    sizes = collections.Counter(sites)
    count = min(_MOST_AXES, max(_MOST_ELEMENTS // (40 * len(centre)), 1))
    points = [rows[:0]]
    for axis in np.argsort([sizes[site] for site in sites], kind="stable")[:count]:
        spread = 1.5 * np.median(np.abs(rows[:, axis] - centre[axis]))
        moves = np.concatenate([spread * _IN_DEVIATIONS, _IN_UNITS[abs(_IN_UNITS) > _FAR * spread]])
        points.append(centre + moves[:, None] * (np.arange(len(centre)) == axis))
    return np.concatenate(points).astype(rows.dtype)
