"""One search for the peaks of a density, from its draws and from far beyond them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._runtime import loops
from jaxcopula._runtime.random import normals
from jaxcopula._structure.differences import Differenced
from jaxcopula._structure.modes import starts
from jaxcopula._structure.modes.climb import Climbs, Metric, climb
from jaxcopula._structure.modes.peaks import Peaks, find_peaks
from jaxcopula._structure.probe import Sample

MAX_SHAPED_DIMENSION = 256  # beyond this a peak's Hessian, or a mixture, costs too much
_FEWEST_STARTS, _MOST_START_ELEMENTS = 64, 2**16
_MOST_BETWEEN, _MOST_BETWEEN_ELEMENTS = 2**16, 2**20
_MAX_STEPS = 120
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

    def between_peaks(self, dimension: int) -> "Effort":
        """Return a last look, for a narrow peak among wide ones, which few climbs would reach."""
        count = min(_MOST_BETWEEN, _MOST_BETWEEN_ELEMENTS // dimension)
        return Effort(_FEWEST_STARTS, 8 * _FEWEST_STARTS, _MAX_STEPS, self.most_peaks, count)


class Region(NamedTuple):
    """What is known of where to look."""

    from_prior: Any  # rows, or None
    given: Any  # rows to climb from besides the others, of which there may be none
    centres: Any  # rows about which distant starts lie, or None for the middle of the draws
    peaks: Peaks | None = None  # of the search before


class Search(NamedTuple):
    climbs: Climbs
    reached: Any  # the ends of the climbs, before they were gathered
    from_draws: Any  # (climb,)
    scales: Any
    peaks: Peaks | None  # None if there are too many parameters to shape them
    num_evaluations: Any
    num_gradients: Any


@np.errstate(all="ignore")
def search(
    key: Array,
    target: Target,
    chains: Any,
    region: Region,
    effort: Effort,
    gather: Callable[[Any], Any] | None = None,
    has_gradient: bool = True,
) -> Search:
    """Climb from many starts, and measure the peaks at which the climbs end.

    `gather` sends points to the copy of their mode that is kept, if the density has symmetries.
    """
    xp, share = loops.arrays_for((key, target, chains, region)), effort.num_starts // 8
    rows = xp.asarray(chains).reshape(-1, chains.shape[-1])
    count, dimension = rows.shape

    thinned = rows[:: max(1, count // 256)]
    centre = xp.median(thinned, axis=0)
    spread = xp.std(thinned - centre, axis=0)
    target = target if has_gradient else Differenced(target, spread)

    def evaluated(points: Any) -> Sample:
        return Sample(points, *evaluate_rows(target, points, True))

    near = evaluated(rows[(np.arange(share) + 1) * count // share - 1])
    scales = _scales(spread, near.gradients)

    size = max(effort.num_screened, effort.num_starts)
    number = effort.num_starts + effort.num_between
    noise = xp.asarray(normals(key, number, (size, dimension + 1), rows.dtype))
    pool = distant = starts.around(
        noise, centre[None] if region.centres is None else region.centres, spread
    )
    if region.from_prior is not None:
        pool = _like(region.from_prior, noise, distant)
    chosen, num_sloped = [near.points, distant[-share:]], 0
    if effort.num_screened:
        best, num_sloped = xp.argmax(near.log_densities), len(pool) // 4
        anchor = Sample(*(values[best] for values in near))
        chosen.append(starts.along_lines(target, anchor.points, spread, pool, 2 * share))
        chosen.append(starts.highest(target, pool[2 * share :], share))
        chosen.append(starts.least_concave(anchor, evaluated(pool[-num_sloped:]), share))
    chosen.append(pool[: effort.num_starts - share * (6 if effort.num_screened else 2)])
    chosen.append(xp.asarray(region.given, rows.dtype))
    num_ordinary = sum(map(len, chosen))
    if effort.num_between and region.peaks is not None:
        chosen.append(starts.unexplained(key, target, region.peaks, effort.num_between, 2 * share))
    points = xp.concatenate(chosen)

    metric, num_probed = Metric(scales), 0
    if effort.most_peaks and effort.num_starts >= _FEWEST_STARTS and count >= 4 * dimension:
        num_probed = min(4 * dimension + 16, count)
        probed = evaluated(rows[np.arange(num_probed) * count // num_probed])
        metric = Metric.suited_to(scales, probed)
    climbs = climb(evaluated, points, metric, effort.max_steps)
    cost = share + num_sloped + num_probed + len(points) * (climbs.num_steps + (gather is not None))
    reached = climbs.ends.points
    if gather is not None:
        climbs = climbs._replace(ends=evaluated(gather(climbs.ends.points)))
    from_draws = np.arange(len(points)) < share
    peaks, screened = None, effort.num_between
    if effort.num_screened:
        screened += starts.on_lines(*pool.shape) + len(pool) - 2 * share
    if effort.most_peaks:
        widths = 10 * xp.maximum(spread, xp.median(xp.abs(pool[:512] - centre), axis=0))
        peaks = find_peaks(evaluated, climbs, scales, centre, spread, widths, effort.most_peaks)
        cost += peaks.num_gradients
        peaks = _counted_once(peaks, num_ordinary)
    evaluations = screened + cost * (1 if has_gradient else dimension + 1)
    return Search(climbs, reached, from_draws, scales, peaks, evaluations, cost * has_gradient)


def _counted_once(peaks: Peaks, num_ordinary: int) -> Peaks:
    """The later starts were picked from so many points that they say only that a peak is there."""
    xp = loops.arrays_for(peaks)
    ordinary, picked = xp.split(peaks.owners, [num_ordinary])
    is_repeat = xp.any(xp.tril(picked[:, None] == peaks.owners, num_ordinary - 1), axis=1)
    return peaks._replace(owners=xp.concatenate([ordinary, xp.where(is_repeat, -1, picked)]))


def _like(rows: Any, noise: Any, fallback: Any) -> Any:
    """Return these rows, and as many more as the noise has, each between two of their values."""
    xp = loops.arrays_for((rows, noise))
    rows = xp.where(xp.isfinite(rows), rows, fallback[0])[: len(noise)]
    ordered, uniforms = xp.sort(rows, axis=0), 1 / (1 + xp.exp(-1.7 * noise[len(rows) :, 1:]))
    places = uniforms * (len(rows) - 1)
    below = xp.minimum(places.astype(np.int32), len(rows) - 2)
    low, high = (xp.take_along_axis(ordered, below + x, axis=0) for x in (0, 1))
    return xp.concatenate([rows, low + (places - below.astype(rows.dtype)) * (high - low)])


def _scales(spread: Any, gradients: Any) -> Any:
    """Lie between the marginal deviation and the conditional one, which no other mode inflates."""
    xp = loops.arrays_for(gradients)
    conditional = 0.8 / xp.mean(xp.where(xp.isfinite(gradients), xp.abs(gradients), 0), axis=0)
    return xp.fmin(spread, xp.fmin(xp.sqrt(spread * conditional), 4 * conditional))
