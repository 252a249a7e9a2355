"""One search for the peaks of a density, from its draws and from far beyond them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._runtime.numerics import order
from jaxcopula._runtime.numerics.chains import evenly_spread
from jaxcopula._runtime.random import normals
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._structure.differences import Differenced
from jaxcopula._structure.modes import starts
from jaxcopula._structure.modes.ascent import Ascent, Climbs, Metric, ascend
from jaxcopula._structure.modes.peaks import Extent, Peaks, find_peaks
from jaxcopula._structure.probe import Sample

MAX_SHAPED_DIMENSION = 256  # beyond this a peak's Hessian, or a mixture, costs too much
_FEWEST_STARTS, _MOST_START_ELEMENTS = 64, 2**16
_USUAL_BETWEEN, _MOST_BETWEEN_ELEMENTS = 2**16, 2**20
_MOST_BETWEEN, _CHEAP_BETWEEN_ELEMENTS = 2**20, 2**26
_MAX_STEPS = 120
_NUM_OUTLYING, _NUM_OUTLYING_CLIMBED = 16, 2
_SORTED_ELEMENTS = 2**16
_SMALL_BATCH_DIMENSION = 2000


class Effort(NamedTuple):
    """How hard a search looks."""

    num_starts: int
    num_screened: int  # points at which the density is evaluated, to choose starts among them
    max_steps: int
    most_peaks: int  # whose shapes are measured
    num_between: int = 0  # points screened among the peaks of an earlier search

    @classmethod
    def first(cls, dimension: int, allowance: int) -> "Effort":
        """Return the quick look that every posterior gets, within a number of evaluations."""
        count = _FEWEST_STARTS // (4 if dimension > _SMALL_BATCH_DIMENSION else 1)
        is_small = dimension <= MAX_SHAPED_DIMENSION
        screened = min(1024, allowance // 8) if is_small else 0
        peaks = min(max(256 // dimension, 4), 64, allowance // (16 * dimension)) * is_small
        return cls(count, screened, min(_MAX_STEPS, allowance // (2 * count)), peaks)

    def widened(self, dimension: int) -> "Effort | None":
        """Return a search from four times the starts, or None if the budget ends here."""
        count = 4 * self.num_starts
        if count * dimension > _MOST_START_ELEMENTS or count > 256 * _FEWEST_STARTS:
            return None
        peaks = max(min(count // 4, 512, 8192 // dimension**2), 256 // dimension, 4)
        return Effort(count, max(8 * count, count**2 // 256), _MAX_STEPS, min(peaks, count // 4))

    def between_peaks(self, dimension: int, price: int) -> "Effort":
        """Return a last look, for a narrow peak among wide ones, which few climbs would reach.

        Its basin's share of the space shrinks with each dimension. So a density whose evaluation
        has a small `price`, in elements, gets more points.
        """
        count = min(_USUAL_BETWEEN, _MOST_BETWEEN_ELEMENTS // dimension)
        wanted = min(starts.BETWEEN_AT_ONCE << dimension, _MOST_BETWEEN)
        count = max(count, min(wanted, _CHEAP_BETWEEN_ELEMENTS // price))
        count -= count % starts.BETWEEN_AT_ONCE
        return Effort(_FEWEST_STARTS, 8 * _FEWEST_STARTS, _MAX_STEPS, self.most_peaks, count)


class Region(NamedTuple):
    """What is known of where to look."""

    from_prior: Array | None
    given: Array  # rows to climb from besides the others, of which there may be none
    peaks: Peaks | None = None  # of the search before


class Search(NamedTuple):
    climbs: Climbs
    reached: Array  # the ends of the climbs, before they were gathered
    from_draws: np.ndarray  # (climb,)
    scales: Array
    peaks: Peaks | None  # None if there are too many parameters to shape them
    num_evaluations: Array
    num_gradients: Array


class _Scouting(NamedTuple):
    """The points that say where to start."""

    sloped: Array  # draws to climb from, draws that give the metric, and some of the pool
    outlying: Array  # draws
    distant: Array
    pool: Array
    given: Array
    extent: Extent


def search(
    key: Array,
    target: Target,
    chains: Array,
    region: Region,
    effort: Effort,
    gather: Callable[[Array], Array] | None = None,
    has_gradient: bool = True,
) -> Search:
    """Climb from many starts, and measure the peaks at which the climbs end.

    `gather` sends points to the copy of their mode that is kept, if the density has symmetries.
    """
    scouting = _scouting(key, chains, region, effort)
    target = target if has_gradient else Differenced(target, scouting.extent.spread)
    sloped = Sample(scouting.sloped, *evaluate_rows(target, scouting.sloped, True))
    heights, between, share = np.zeros(0), None, effort.num_starts // 8
    if effort.num_screened:
        heights = evaluate_rows(target, _screened(scouting, sloped, share), False)[0]
    if effort.num_between and region.peaks is not None:
        between = starts.unexplained(key, target, region.peaks, effort.num_between, 2 * share)
    first = _begin(scouting, sloped, heights, between, effort)
    climbs = ascend(target, first)
    reached, scales, peaks = climbs.ends.points, first.metric.scales, None
    if gather is not None:
        ends = gather(reached)
        climbs = climbs._replace(ends=Sample(ends, *evaluate_rows(target, ends, True)))
    cost = len(sloped.points) + len(reached) * (climbs.num_steps + (gather is not None))
    if effort.most_peaks:
        num_picked = 0 if between is None else len(between)
        peaks = find_peaks(target, climbs, scales, scouting.extent, effort.most_peaks, num_picked)
        cost += peaks.num_gradients
    price = 1 if has_gradient else chains.shape[-1] + 1
    evaluations = len(heights) + effort.num_between + price * cost
    from_draws = np.arange(len(reached)) < share
    return Search(climbs, reached, from_draws, scales, peaks, evaluations, cost * int(has_gradient))


@lightly_compiled(static_argnames="effort")
def _scouting(key: Array, chains: Array, region: Region, effort: Effort) -> _Scouting:
    rows, share = chains.reshape(-1, chains.shape[-1]), effort.num_starts // 8
    count, dimension = rows.shape
    centre = _middle(rows)
    spread = jnp.std(rows[:: max(1, count // 256)] - centre, axis=0)
    centres, given = centre[None], [region.given.astype(rows.dtype)] * 2
    if (peaks := region.peaks) is not None:
        # A peak's count of climbs must show whether it has been reached once, or more often.
        given += [jnp.where((peaks.hits >= x)[:, None], peaks.points, rows[:1]) for x in (1, 2)]
        turns = np.arange(effort.most_peaks) % jnp.maximum(jnp.sum(peaks.is_heavy), 1)
        centres = peaks.points[jnp.argsort(~peaks.is_heavy, stable=True)[turns]]

    shape = max(effort.num_screened, effort.num_starts), dimension + 1
    noise = normals(key, effort.num_starts + effort.num_between, shape, rows.dtype)
    pool = distant = starts.around(noise, centres, spread)
    if region.from_prior is not None:
        pool = starts.like(region.from_prior, noise, distant[0])
    sloped = [rows[(np.arange(share) + 1) * count // share - 1]]
    if effort.most_peaks and effort.num_starts >= _FEWEST_STARTS and count >= 4 * dimension:
        sloped.append(evenly_spread(rows, 4 * dimension + 16))
    sloped.append(pool[len(pool) - effort.num_screened // 4 :])
    widths = 10 * jnp.maximum(spread, _middle(jnp.abs(pool - centre))) if effort.most_peaks else 0
    extent = Extent(centre, spread, widths)
    outlying = starts.outlying(rows, centre, spread, _NUM_OUTLYING)
    points = jnp.concatenate(sloped), outlying, distant[-share:], pool, jnp.vstack(given)
    return _Scouting(*points, extent)


@lightly_compiled(static_argnames="share")
def _screened(scouting: _Scouting, sloped: Sample, share: int) -> Array:
    lines = starts.Lines.through(_anchor(sloped, share).points, scouting.pool)
    return jnp.concatenate([lines.points, scouting.pool[2 * share :], scouting.outlying])


@lightly_compiled(static_argnames="effort")
def _begin(
    scouting: _Scouting, sloped: Sample, heights: Array, between: Array | None, effort: Effort
) -> Ascent:
    share, pool, spread = effort.num_starts // 8, scouting.pool, scouting.extent.spread
    edge = len(sloped.points) - effort.num_screened // 4
    near, probed, screened = (
        Sample(*(x[rows] for x in sloped)) for rows in np.s_[:share, share:edge, edge:]
    )
    chosen = [near.points, scouting.distant]
    if effort.num_screened:
        anchor = _anchor(sloped, share)
        lines = starts.Lines.through(anchor.points, pool)
        on_lines, in_pool, outlying = jnp.split(
            heights, [lines.values.size, len(heights) - _NUM_OUTLYING]
        )
        chosen.append(lines.other_tops(on_lines, spread, pool[-2 * share :]))
        chosen.append(starts.highest(pool[2 * share :], in_pool, share))
        chosen.append(starts.least_concave(anchor, screened, share))
        # A visit to a narrow mode is high. A tail is low, and a climb could stall there.
        best, rows = jax.lax.top_k(outlying, _NUM_OUTLYING_CLIMBED)
        is_high, spares = best > jnp.mean(near.log_densities), pool[: 2 * share][-len(rows) :]
        chosen.append(jnp.where(is_high[:, None], scouting.outlying[rows], spares))
    chosen += [pool[: effort.num_starts - sum(map(len, chosen))], scouting.given]
    scales = _scales(spread, near.gradients)
    metric = Metric.suited_to(scales, probed) if len(probed.points) else Metric(scales)
    points = jnp.concatenate(chosen if between is None else [*chosen, between])
    return Ascent.begin(points, metric, effort.max_steps)


def _anchor(sloped: Sample, share: int) -> Sample:
    best = jnp.argmax(sloped.log_densities[:share])
    return Sample(*(values[best] for values in sloped))


def _middle(rows: Array) -> Array:
    """Return the medians of some of the rows, since sorting is slow."""
    count = int(np.clip(_SORTED_ELEMENTS // rows.shape[1], 17, 257))
    return order.quantile(jnp.sort(evenly_spread(rows, count).T), 0.5)


def _scales(spread: Array, gradients: Array) -> Array:
    """Lie between the marginal deviation and the conditional one, which no other mode inflates."""
    conditional = 0.8 / jnp.mean(jnp.where(jnp.isfinite(gradients), jnp.abs(gradients), 0), axis=0)
    return jnp.fmin(spread, jnp.fmin(jnp.sqrt(spread * conditional), 4 * conditional))
