"""The distinct peaks among the ends of climbs, each with its shape and Laplace's mass.

Mass, not height, is what counts: the top of a funnel is high and empty.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcopula._runtime import loops
from jaxcopula._runtime.batching import map_factorisations
from jaxcopula._structure.modes.climb import Climbs
from jaxcopula._structure.probe import Sample

_STEP = 0.5  # of a difference, in conditional deviations: long enough to smooth over a kink
_MOST_PASSES = 4
_STEEPEST = 1e6  # in units of the steps, at a peak whose width they have found
_MOST_PROMISE = 1.0  # twice the rise that a Newton step may still promise at a peak
FAR_FROM_THE_DRAWS = 6.0  # in their deviations
_DEEPEST_HEAVY = 25.0  # nats of mass below the heaviest peak
_SAME_PLACE = 0.5  # in the units of the climb
_SAME_PEAK = 1.0  # in its own deviations
_WIDEST_PEAK, _SAME_HEIGHT = 2.0, 0.002


class Peaks(NamedTuple):
    points: Any  # (peak, dimension), the highest first
    log_densities: Any
    whitenings: Any  # (peak, dimension, dimension): offset @ whitening is standard normal
    colourings: Any  # their inverses
    log_masses: Any  # -inf where there is no peak
    owners: Any  # (climb,): the peak at which each climb ended, or -1
    num_gradients: Any  # that went into their shapes

    @property
    def hits(self) -> Any:
        xp = loops.arrays_for(self)
        return xp.sum(self.owners == xp.arange(len(self.points))[:, None], axis=1)

    @property
    def is_heavy(self) -> Any:
        """Whether each peak has mass enough to guide later starts and tempering."""
        return self.log_masses > self.log_masses.max() - _DEEPEST_HEAVY

    def squared_distances(self, points: Any) -> Any:
        """(peak, point)."""
        white = (points - self.points[:, None]) @ self.whitenings
        return (white**2).sum(axis=-1)


class _Measurement(NamedTuple):
    number: Any
    steps: Any
    hessians: Any  # negated, in units of the steps
    next_steps: Any
    is_cut: Any  # whether some step left the support, on one side alone


def _distinct_ends(climbs: Climbs, scales: Any, most: int) -> tuple[Any, Any]:
    """Return the climbs that ended highest and apart, and which each climb ended beside, or -1.

    Inside `jit` there are always `most`, and the spare ones own no climb.
    """
    xp, places = loops.arrays_for(climbs), climbs.ends.points / scales

    def left(owners: Any) -> Any:
        return climbs.arrived & (owners < 0)

    def add_leader(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        count, leaders, owners = state
        leader = xp.argmax(xp.where(left(owners), climbs.ends.log_densities, -np.inf))
        near = left(owners) & (xp.max(xp.abs(places - places[leader]), axis=1) < _SAME_PLACE)
        leaders = xp.where(np.arange(most) == count, leader.astype(np.int32), leaders)
        return count + 1, leaders, xp.where(near, count, owners)

    first = xp.int32(0), xp.zeros(most, np.int32), xp.full(len(places), -1, np.int32)
    count, leaders, owners = loops.repeat_while(
        lambda state: (state[0] < most) & xp.any(left(state[2])), add_leader, first
    )
    return leaders[: max(count, 1) if xp is np else most], owners


def find_peaks(
    evaluated: Callable[[Any], Sample],
    climbs: Climbs,
    scales: Any,
    centre: Any,
    spread: Any,
    widths: Any,
    most: int,
) -> Peaks:
    """Each costs about 4 gradients a dimension, and is taken to be no wider than `widths`."""
    xp = loops.arrays_for(climbs)
    chosen, owners = _distinct_ends(climbs, scales, most)
    points, heights, gradients = (values[chosen] for values in climbs.ends)
    count, dimension = points.shape
    identity = xp.eye(dimension, dtype=points.dtype)

    def measured(state: _Measurement) -> _Measurement:
        steps = state.next_steps
        moves = steps[:, :, None] * identity
        around = points[:, None] + xp.stack([-moves, moves])
        _, values, slopes = evaluated(around.reshape(-1, dimension))
        slopes = slopes.reshape(around.shape)
        hessians = (slopes[0] - slopes[1]) / 2 * steps[:, None, :]
        # A step that clears a needle meets no slope, but it does fall a long way.
        falls = 2 * heights[:, None] - xp.sum(values.reshape(2, count, dimension), axis=0)
        curvatures = xp.maximum(xp.einsum("kii->ki", hessians), falls)
        factors = xp.where((curvatures > 0) & (curvatures < xp.inf), _STEP * curvatures**-0.5, 0.1)
        outside = xp.sum(~xp.isfinite(values).reshape(2, count, dimension), axis=0)
        is_cut = state.is_cut | (xp.max(outside, axis=1) == 1)
        next_steps = xp.minimum(steps * factors, widths)
        return _Measurement(state.number + 1, steps, hessians, next_steps, is_cut)

    def unsettled(state: _Measurement) -> Any:
        overshot = xp.any((state.next_steps < state.steps / 3) & is_owned[:, None])
        return (state.number < 2) | ((state.number < _MOST_PASSES) & overshot)

    is_owned = xp.any(owners == xp.arange(count)[:, None], axis=1)
    steps = 0.1 * scales + 0 * points
    first = _Measurement(
        xp.int32(0), steps, points[:, :, None] * identity, steps, is_owned & ~is_owned
    )
    num_passes, steps, hessians, _, is_cut = loops.repeat_while(unsettled, measured, first)
    # Climbs stall along an edge of the support, where no shape can be measured. Far from the
    # draws they stand for one mode, as wide as the draws' own.
    is_cut &= xp.max(xp.abs(points - centre) / spread, axis=1) > FAR_FROM_THE_DRAWS
    steps = xp.where(is_cut[:, None], scales, steps)
    hessians = xp.where(is_cut[:, None, None], identity, hessians)
    gradients = xp.where(is_cut[:, None], 0, gradients)
    hessians = hessians + (steps / widths)[:, :, None] ** 2 * identity
    usable = xp.all(xp.abs(hessians) < _STEEPEST, axis=(1, 2))
    hessians = xp.where(usable[:, None, None], (hessians + hessians.swapaxes(1, 2)) / 2, identity)
    eigh = xp.linalg.eigh
    values, vectors = eigh(hessians) if xp is np else map_factorisations(eigh, hessians)
    usable &= values[:, 0] > -0.02 * _STEP**2
    roots = xp.sqrt(xp.abs(values) + xp.finfo(points.dtype).eps)
    whitenings = vectors * roots[:, None, :] / steps[:, :, None]
    colourings = vectors.swapaxes(1, 2) / roots[:, :, None] * steps[:, None, :]
    usable &= xp.sum(xp.einsum("kij,kj->ki", colourings, gradients) ** 2, axis=1) < _MOST_PROMISE
    usable &= is_owned
    volumes = xp.sum(xp.log(steps / roots), axis=1) + dimension * math.log(2 * math.pi) / 2
    peaks = Peaks(
        points,
        heights,
        whitenings,
        colourings,
        heights + volumes,
        owners,
        2 * num_passes * points.size,
    )

    # Climbs end anywhere along a level ridge, whose shape is then wider than the draws are.
    is_ridge = xp.any(xp.sum((colourings / spread) ** 2, axis=1) > _WIDEST_PEAK**2, axis=1) & usable
    is_level = xp.abs(heights[:, None] - heights) < _SAME_HEIGHT
    same = (peaks.squared_distances(points) < _SAME_PEAK**2) & usable[:, None]
    same |= is_level & is_ridge & is_ridge[:, None]
    same |= is_cut & (is_cut & usable)[:, None]
    leaders = xp.where(xp.any(same, axis=0), xp.argmax(same, axis=0), -1)
    return peaks._replace(
        log_masses=xp.where(leaders == xp.arange(count), peaks.log_masses, -xp.inf),
        owners=xp.where(owners >= 0, leaders[owners], -1),
    )
