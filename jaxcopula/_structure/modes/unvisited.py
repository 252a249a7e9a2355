"""What the peaks that a search found say of the draws, and of the search itself."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._runtime import loops
from jaxcopula._runtime.checks import Check
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._structure.modes.peaks import FAR_FROM_THE_DRAWS, Peaks
from jaxcopula._structure.modes.search import Search

LEAST_LOG_SHARE = math.log(0.002)  # of the evidence, for a mode to be worth measuring
_FEWEST_VISITS = 0.1  # as a share of those that a peak's mass calls for
_FEWEST_RETURNS = 0.25  # likewise, for draws to vouch for peaks that the search hardly reaches
_MOST_SURPRISE = 2.0  # in log f - log q - log Z, at a peak that the fit already covers
_LEVEL_GROUND = 0.05  # the largest gradient at a true peak, in the draws' deviations
_ROWS_COMPARED = 2048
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

LogRatio = Callable[[Array], Array]  # points -> log f - log q - log Z


class Completeness(NamedTuple):
    """Peaks that were reached only once say that others were not reached at all (Good, 1953)."""

    search_on: Any  # whether a wider search is likely to find more
    is_rugged: Any  # whether most of its peaks were new
    share_seen_once: Any  # of the evidence, in such peaks that the draws do not make up for
    share_explained: Any  # by Laplace's masses
    is_new: Any  # whether each peak has mass that the draws lack
    shares: Any


class Unvisited(NamedTuple):
    """The peaks that the draws and their fit both lack. One of unknown shape counts as all mass."""

    share: Any  # of the evidence
    point: Any  # of the largest


def unvisited_modes(
    target: Target, found: Search, chains: Array, log_evidence: Array, surprise: LogRatio
) -> Unvisited:
    if found.peaks is not None:
        points, ranks = found.peaks.points, found.peaks.log_masses
        known = completeness(found, chains, log_evidence)
        is_new, shares = known.is_new, known.shares
    else:
        points, ranks = found.climbs.ends[:2]
        rivals = _rival_heights(found, chains)
        is_new, shares = _weighed_rivals(target, rivals), jnp.ones_like(ranks)

    def unexplained() -> Unvisited:
        return _largest(is_new, surprise(points), shares, points, ranks)

    nothing = Unvisited(np.zeros((), points.dtype), np.zeros(points.shape[1:], points.dtype))
    return loops.either(is_new.any(), unexplained, lambda: nothing)


@lightly_compiled
def _largest(
    is_new: Array, surprises: Array, shares: Array, points: Array, ranks: Array
) -> Unvisited:
    is_new &= ~(surprises < _MOST_SURPRISE)
    largest = jnp.argmax(jnp.where(is_new, ranks, -np.inf))
    return Unvisited(jnp.sum(jnp.where(is_new, shares, 0)), points[largest])


def num_modes(found: Search) -> int:
    return 0 if found.peaks is None else int(np.isfinite(found.peaks.log_masses).sum())


@np.errstate(all="ignore")
def has_several_modes(found: Search) -> bool:
    """Say whether the draws climb to more than one peak, or more than one has mass."""
    if found.peaks is None:
        return False
    masses = np.asarray(found.peaks.log_masses)
    heavy = masses - masses.max() > LEAST_LOG_SHARE
    return bool(_is_reached_from_draws(jax.device_get(found)).sum() > 1 or heavy.sum() > 1)


@lightly_compiled
def completeness(found: Search, chains: Array, log_evidence: Array) -> Completeness:
    peaks = found.peaks
    assert peaks is not None
    once = (peaks.hits == 1) & jnp.isfinite(peaks.log_masses)
    top = jnp.nan_to_num(jnp.max(peaks.log_masses))
    masses = jnp.exp(peaks.log_masses - top)
    visits, own_shares = _visits(peaks, chains), jnp.exp(peaks.log_masses - log_evidence)
    is_new = (own_shares > math.exp(LEAST_LOG_SHARE)) & ~_is_reached_from_draws(found)
    is_new &= visits < _FEWEST_VISITS * jnp.minimum(own_shares, 1)
    unknown = once & (visits == 0) & (peaks.log_masses > top - _DEEPEST_COUNTED)
    # Along a curved ridge Laplace's masses overlap, and those that are visited exceed the whole.
    shares = masses / jnp.maximum(jnp.exp(log_evidence - top), jnp.sum(masses * (visits > 0)))
    # Their straight ellipsoids also hold few of its draws, so visits count in proportion.
    visits *= jnp.maximum(jnp.sum(shares * (visits > 0)) / jnp.maximum(jnp.sum(visits), 1e-30), 1)
    rival = jnp.any(unknown & (peaks.log_masses > top - _DEEPEST_RIVAL))
    return Completeness(
        rival | (jnp.sum(unknown) >= _FEWEST_IF_RUGGED),
        jnp.sum(unknown) >= max(len(peaks.points) // 2, _FEWEST_IF_RUGGED),
        jnp.sum(once * shares) - jnp.sum(once * visits) / _FEWEST_RETURNS,
        jnp.sum(own_shares),
        is_new,
        jnp.minimum(own_shares, 1),
    )


def is_incomplete(found: Search, chains: Array) -> bool:
    """Say whether a wider search is likely to find more."""
    unknown = np.array(-np.inf, chains.dtype)
    return found.peaks is not None and bool(completeness(found, chains, unknown).search_on)


def _visits(peaks: Peaks, chains: Array) -> Array:
    """Return the share of the draws that lie where each peak has 99% of its mass."""
    rows = _compared(chains)
    limit, has_mass = float(special.chdtri(rows.shape[1], 0.01)), jnp.isfinite(peaks.log_masses)

    def share(point: Array, whitening: Array) -> Array:
        is_within = jnp.sum(((rows - point) @ whitening) ** 2, axis=1) < limit
        return jnp.mean(is_within, dtype=rows.dtype)

    def if_needed(peak: tuple[Array, ...]) -> Array:
        return jax.lax.cond(peak[0], share, lambda *_: jnp.zeros((), rows.dtype), *peak[1:])

    return jax.lax.map(if_needed, (has_mass, peaks.points, peaks.whitenings))


def _compared(chains: Array) -> Array:
    rows = chains.reshape(-1, chains.shape[-1])
    return rows[:: max(1, len(rows) // _ROWS_COMPARED)]


def _is_reached_from_draws(found: Search) -> Any:
    assert found.peaks is not None
    owned = found.peaks.owners == np.arange(len(found.peaks.points))[:, None]
    return (owned & found.from_draws).any(axis=1)


class _Rivals(NamedTuple):
    """Ends of climbs that lie outside the draws and are as high as theirs."""

    is_rival: Array
    chosen: Array  # the highest
    moves: Array
    asked: Array  # around those, and around some draws
    spread: Array


@lightly_compiled
def _rival_heights(found: Search, chains: Array) -> _Rivals:
    rows, (points, heights, gradients) = _compared(chains), found.climbs.ends
    centre, spread = jnp.mean(rows, axis=0), jnp.std(rows, axis=0)
    is_new = jnp.max(jnp.abs(gradients * spread), axis=1) < _LEVEL_GROUND
    known = jnp.vstack([centre, jnp.where(found.from_draws[:8, None], points[:8], centre)])
    distances = jnp.max(jnp.abs(points - known[:, None]) / spread, axis=2)
    is_new &= jnp.all(distances > FAR_FROM_THE_DRAWS, axis=0)
    is_new &= heights - jnp.max(jnp.where(found.from_draws, heights, -np.inf)) > LEAST_LOG_SHARE
    chosen = jax.lax.top_k(jnp.where(is_new, heights, -np.inf), _NUM_WEIGHED)[1]
    both = jnp.concatenate([points[chosen], rows[:: len(rows) // _NUM_WEIGHED][:_NUM_WEIGHED]])
    signs = np.random.default_rng(0).choice([-1, 1], (_NUM_DIRECTIONS, 1, len(centre)))
    moves = 0.1 * found.scales * np.concatenate([0 * signs[:1], signs]).astype(rows.dtype)
    return _Rivals(is_new, chosen, moves, (both + moves).reshape(-1, len(centre)), spread)


def _weighed_rivals(target: Target, rivals: _Rivals) -> Array:
    """Weigh the highest roughly, beside some draws: the top of a funnel is high and empty."""
    return loops.either(
        rivals.is_rival.any(),
        lambda: _has_mass(rivals, *evaluate_rows(target, rivals.asked, True)),
        lambda: rivals.is_rival,
    )


@lightly_compiled
def _has_mass(rivals: _Rivals, values: Array, gradients: Array) -> Array:
    """A few random directions give the diagonal of the Hessian, and so a volume."""
    dimension = len(rivals.spread)
    gradients = gradients.reshape(-1, 2 * _NUM_WEIGHED, dimension)
    curvatures = jnp.mean((gradients[0] - gradients[1:]) / rivals.moves[1:], axis=0)
    widths = jnp.minimum(jnp.abs(curvatures) ** -0.5, 10 * rivals.spread)
    others, draws = (values[: len(widths)] + jnp.sum(jnp.log(widths), axis=1)).reshape(2, -1)
    least = jnp.mean(draws) + dimension / 2 + LEAST_LOG_SHARE - 2 * jnp.std(draws) - dimension**0.5
    return rivals.is_rival & jnp.zeros_like(rivals.is_rival).at[rivals.chosen].set(others > least)
