"""What the peaks that a search found say of the draws, and of the search itself."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._runtime import loops
from jaxcopula._runtime.checks import Check
from jaxcopula._structure.modes.peaks import FAR_FROM_THE_DRAWS, Peaks
from jaxcopula._structure.modes.search import Search

LEAST_LOG_SHARE = math.log(0.002)  # of the evidence, for a mode to be worth measuring
_FEWEST_VISITS = 0.1  # as a share of those that a peak's mass calls for
_FEWEST_RETURNS = 0.25  # likewise, for draws to vouch for peaks that the search hardly reaches
_MOST_SURPRISE = 2.0  # in log f - log q - log Z, at a peak that the fit already covers
_LEVEL_GROUND = 0.05  # the largest gradient at a true peak, in the draws' deviations
_ROWS_COMPARED = 4096
_DEEPEST_RIVAL = 12.0  # nats of mass below the heaviest peak
_DEEPEST_COUNTED = 100.0  # far below, climbs stall on rounding
_FEWEST_IF_RUGGED = 3
_NUM_WEIGHED, _NUM_DIRECTIONS = 4, 4

UNFINISHED_SEARCH = Check(
    "unfinished_search",
    "The search for modes was still meeting new ones when its budget ended, so others may hide and "
    "the estimate may be too low. A plain call with search=True looks hardest. Beyond that, narrow "
    "the prior, or pass a grid over the parameter that has many peaks as starts.",
)

LogRatio = Callable[[Any], Any]  # points -> log f - log q - log Z


class Completeness(NamedTuple):
    """Peaks that were reached only once say that others were not reached at all (Good, 1953)."""

    search_on: Any  # whether a wider search is likely to find more
    is_rugged: Any  # whether most of its peaks were new
    share_seen_once: Any  # of the evidence, in such peaks that the draws do not make up for


def thinned_rows(chains: Any) -> Any:
    rows = loops.arrays_for(chains).asarray(chains).reshape(-1, chains.shape[-1])
    return rows[:: max(1, len(rows) // _ROWS_COMPARED)]


@np.errstate(all="ignore")
def unvisited_modes(
    target: Target, found: Search, rows: Any, log_evidence: Any, surprise: LogRatio
) -> tuple[Any, Any]:
    """Return the mass of the peaks that the draws and their fit both lack, and the largest.

    The mass is a share of the evidence. A peak whose shape is unknown counts as all of it.
    """
    xp = loops.arrays_for((found, rows, log_evidence))
    if found.peaks is None:
        points, ranks, is_new = *found.climbs.ends[:2], _rival_heights(found, rows)
        is_new, shares = is_new & _has_mass(target, found, rows, is_new), xp.zeros_like(ranks)
    else:
        points, ranks = found.peaks.points, found.peaks.log_masses
        shares = ranks - log_evidence
        visits = xp.mean(_is_within(found.peaks, rows), axis=1)
        is_new = (shares > LEAST_LOG_SHARE) & ~_is_reached_from_draws(found)
        is_new &= visits < _FEWEST_VISITS * xp.exp(xp.minimum(shares, 0))
    if xp is not np or is_new.any():
        is_new &= ~(surprise(points) < _MOST_SURPRISE)
    mass = xp.sum(xp.where(is_new, xp.exp(xp.minimum(shares, 0)), 0))
    return mass, points[xp.argmax(xp.where(is_new, ranks, -np.inf))]


def num_modes(found: Search) -> int:
    return 0 if found.peaks is None else int(np.isfinite(found.peaks.log_masses).sum())


@np.errstate(all="ignore")
def has_several_modes(found: Search) -> Any:
    """Say whether the draws climb to more than one peak, or more than one has mass."""
    if found.peaks is None:
        return False
    masses = found.peaks.log_masses
    heavy = masses - masses.max() > LEAST_LOG_SHARE
    return (_is_reached_from_draws(found).sum() > 1) | (heavy.sum() > 1)


@np.errstate(all="ignore")
def completeness(
    peaks: Peaks, most_peaks: int, rows: Any, log_evidence: Any = -np.inf
) -> Completeness:
    xp = loops.arrays_for((peaks, rows))
    once, within = (peaks.hits == 1) & xp.isfinite(peaks.log_masses), _is_within(peaks, rows)
    top = xp.nan_to_num(xp.max(peaks.log_masses))
    masses = xp.exp(peaks.log_masses - top)
    visits = xp.mean(within, axis=1) * xp.isfinite(peaks.log_masses)
    unknown = once & (visits == 0) & (peaks.log_masses > top - _DEEPEST_COUNTED)
    # Along a curved ridge Laplace's masses overlap, and those that are visited exceed the whole.
    shares = masses / xp.maximum(xp.exp(log_evidence - top), xp.sum(masses * (visits > 0)))
    # Their straight ellipsoids also hold few of its draws, so visits count in proportion.
    visits *= xp.maximum(xp.sum(shares * (visits > 0)) / xp.maximum(xp.sum(visits), 1e-30), 1)
    rival = xp.any(unknown & (peaks.log_masses > top - _DEEPEST_RIVAL))
    return Completeness(
        rival | (xp.sum(unknown) >= _FEWEST_IF_RUGGED),
        xp.sum(unknown) >= max(most_peaks // 2, _FEWEST_IF_RUGGED),
        xp.sum(once * shares) - xp.sum(once * visits) / _FEWEST_RETURNS,
    )


def _is_within(peaks: Peaks, rows: Any) -> Any:
    """Say, by (peak, row), whether the row lies where the peak has 99% of its mass."""
    return peaks.squared_distances(rows) < float(special.chdtri(rows.shape[1], 0.01))


def _is_reached_from_draws(found: Search) -> Any:
    assert found.peaks is not None
    owned = found.peaks.owners == np.arange(len(found.peaks.points))[:, None]
    return (owned & found.from_draws).any(axis=1)


def _rival_heights(found: Search, rows: Any) -> Any:
    """For peaks of unknown shape, say which lie outside the draws and are as high as theirs."""
    xp, (points, heights, gradients) = loops.arrays_for((found, rows)), found.climbs.ends
    centre, spread = xp.mean(rows, axis=0), xp.std(rows, axis=0)
    is_new = xp.max(xp.abs(gradients * spread), axis=1) < _LEVEL_GROUND
    for known in (centre, *points[np.flatnonzero(found.from_draws)[:8]]):
        is_new &= xp.max(xp.abs(points - known) / spread, axis=1) > FAR_FROM_THE_DRAWS
    return is_new & (
        heights - xp.max(xp.where(found.from_draws, heights, -np.inf)) > LEAST_LOG_SHARE
    )


def _has_mass(target: Target, found: Search, rows: Any, is_rival: Any) -> Any:
    """Weigh the highest rivals roughly, beside some draws: the top of a funnel is high and empty.

    A few random directions give the diagonal of the Hessian, and so a volume.
    """
    xp, ends, dimension = loops.arrays_for((found, rows)), found.climbs.ends, rows.shape[1]
    if xp is np and not is_rival.any():
        return is_rival
    chosen = xp.argsort(-xp.where(is_rival, ends.log_densities, -np.inf))[:_NUM_WEIGHED]
    points = xp.concatenate(
        [ends.points[chosen], rows[:: len(rows) // _NUM_WEIGHED][:_NUM_WEIGHED]]
    )
    signs = np.random.default_rng(0).choice([-1, 1], (_NUM_DIRECTIONS, 1, dimension))
    moves = 0.1 * found.scales * np.concatenate([0 * signs[:1], signs]).astype(rows.dtype)
    values, gradients = evaluate_rows(target, (points + moves).reshape(-1, dimension), True)
    gradients = gradients.reshape(-1, *points.shape)
    curvatures = xp.mean((gradients[0] - gradients[1:]) / moves[1:], axis=0)
    widths = xp.minimum(xp.abs(curvatures) ** -0.5, 10 * xp.std(rows, axis=0))
    rivals, draws = (values[: len(points)] + xp.sum(xp.log(widths), axis=1)).reshape(2, -1)
    least = xp.mean(draws) + dimension / 2 + LEAST_LOG_SHARE - 2 * xp.std(draws) - dimension**0.5
    return xp.any((np.arange(len(is_rival)) == chosen[:, None]) & (rivals > least)[:, None], axis=0)
