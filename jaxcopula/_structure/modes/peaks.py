"""The distinct peaks among the ends of climbs, each with its shape and Laplace's mass.

Mass, not height, is what counts: the top of a funnel is high and empty.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._algorithms.roots import diagonals
from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._runtime import loops
from jaxcopula._runtime.batching import map_factorisations
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._structure.modes.ascent import Climbs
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
        return (self.owners == np.arange(len(self.points))[:, None]).sum(axis=1)

    @property
    def is_heavy(self) -> Any:
        """Whether each peak has mass enough to guide later starts and tempering."""
        return self.log_masses - self.log_masses.max() > -_DEEPEST_HEAVY

    def squared_distances(self, points: Any) -> Any:
        """(peak, point)."""
        white = (points - self.points[:, None]) @ self.whitenings
        return (white**2).sum(axis=-1)


class Extent(NamedTuple):
    """Of the draws."""

    centre: Array
    spread: Array
    widths: Array | float  # that no peak is taken to exceed


class _Measurement(NamedTuple):
    goes_on: Array
    asked: Array  # a step to either side of each top, along each axis
    is_wanted: Array  # for each of those, since the spare tops own no climb
    tops: Sample
    owners: Array
    number: Array
    steps: Array
    hessians: Array  # negated, in units of the steps
    next_steps: Array
    is_cut: Array  # whether some step left the support, on one side alone

    @property
    def is_owned(self) -> Array:
        return jnp.arange(len(self.steps)) <= jnp.max(self.owners)

    def asking(self) -> "_Measurement":
        moves = self.next_steps[:, :, None] * jnp.eye(self.steps.shape[1], dtype=self.steps.dtype)
        around = self.tops.points[:, None] + jnp.stack([-moves, moves])
        is_wanted = jnp.broadcast_to(self.is_owned[:, None], around.shape[:-1]).ravel()
        return self._replace(asked=around.reshape(len(is_wanted), -1), is_wanted=is_wanted)


def find_peaks(
    target: Target, climbs: Climbs, scales: Array, extent: Extent, most: int, num_picked: int
) -> Peaks:
    """Each costs about 4 gradients a dimension.

    The last `num_picked` climbs began at the best of so many points that they say only that a peak
    is there, and so they count once.
    """

    def measure(state: _Measurement) -> _Measurement:
        return _measured(state, *evaluate_rows(target, state.asked, True, state.is_wanted), extent)

    state = loops.repeat_while(lambda x: x.goes_on, measure, _distinct_ends(climbs, scales, most))
    return _shaped(state, scales, extent, num_picked)


@lightly_compiled(static_argnames="most")
def _distinct_ends(climbs: Climbs, scales: Array, most: int) -> _Measurement:
    """Take the climbs that ended highest and apart, and say which each climb ended beside."""
    places = climbs.ends.points / scales

    def left(owners: Array) -> Array:
        return climbs.arrived & (owners < 0)

    def add_leader(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, leaders, owners = state
        leader = jnp.argmax(jnp.where(left(owners), climbs.ends.log_densities, -np.inf))
        near = left(owners) & (jnp.max(jnp.abs(places - places[leader]), axis=1) < _SAME_PLACE)
        leaders = jnp.where(np.arange(most) == count, leader.astype(np.int32), leaders)
        return count + 1, leaders, jnp.where(near, count, owners)

    first = jnp.int32(0), jnp.zeros(most, np.int32), jnp.full(len(places), -1, np.int32)
    _, leaders, owners = jax.lax.while_loop(
        lambda state: (state[0] < most) & jnp.any(left(state[2])), add_leader, first
    )
    tops = Sample(*(values[leaders] for values in climbs.ends))
    steps, yes = jnp.broadcast_to(0.1 * scales, tops.points.shape), jnp.bool_(True)
    hessians, is_cut = jnp.zeros((*steps.shape, len(scales)), steps.dtype), jnp.zeros(most, bool)
    parts = tops, owners, jnp.int32(0), steps, hessians, steps, is_cut
    return _Measurement(yes, steps, yes, *parts).asking()


@lightly_compiled
def _measured(state: _Measurement, values: Array, slopes: Array, extent: Extent) -> _Measurement:
    steps, is_owned, number = state.next_steps, state.is_owned[:, None], state.number + 1
    values, slopes = values.reshape(2, *steps.shape), slopes.reshape(2, *state.hessians.shape)
    hessians = (slopes[0] - slopes[1]) / 2 * steps[:, None, :]
    # A step that clears a needle meets no slope, but it does fall a long way.
    falls = 2 * state.tops.log_densities[:, None] - jnp.sum(values, axis=0)
    curvatures = jnp.maximum(diagonals(hessians), falls)
    factors = jnp.where((curvatures > 0) & (curvatures < jnp.inf), _STEP * curvatures**-0.5, 0.1)
    next_steps = jnp.where(is_owned, jnp.minimum(steps * factors, extent.widths), steps)
    outside = jnp.sum(~jnp.isfinite(values), axis=0)
    return state._replace(
        goes_on=(number < 2) | ((number < _MOST_PASSES) & jnp.any(next_steps < steps / 3)),
        number=number,
        steps=steps,
        hessians=jnp.where(is_owned[..., None], hessians, jnp.nan),
        next_steps=next_steps,
        is_cut=state.is_cut | (state.is_owned & (jnp.max(outside, axis=1) == 1)),
    ).asking()


@lightly_compiled(static_argnames="num_picked")
def _shaped(state: _Measurement, scales: Array, extent: Extent, num_picked: int) -> Peaks:
    (points, heights, gradients), (centre, spread, widths) = state.tops, extent
    count, dimension = points.shape
    identity = jnp.eye(dimension, dtype=points.dtype)
    # Climbs stall along an edge of the support, where no shape can be measured. Far from the
    # draws they stand for one mode, as wide as the draws' own.
    is_far = jnp.max(jnp.abs(points - centre) / spread, axis=1) > FAR_FROM_THE_DRAWS
    is_cut = state.is_cut & is_far
    steps = jnp.where(is_cut[:, None], scales, state.steps)
    hessians = jnp.where(is_cut[:, None, None], identity, state.hessians)
    gradients = jnp.where(is_cut[:, None], 0, gradients)
    hessians = hessians + (steps / widths)[:, :, None] ** 2 * identity
    usable = jnp.all(jnp.abs(hessians) < _STEEPEST, axis=(1, 2))
    hessians = jnp.where(usable[:, None, None], (hessians + hessians.swapaxes(1, 2)) / 2, identity)
    values, vectors = map_factorisations(jnp.linalg.eigh, hessians)
    usable &= values[:, 0] > -0.02 * _STEP**2
    roots = jnp.sqrt(jnp.abs(values) + jnp.finfo(points.dtype).eps)
    whitenings = vectors * roots[:, None, :] / steps[:, :, None]
    colourings = vectors.swapaxes(1, 2) / roots[:, :, None] * steps[:, None, :]
    usable &= jnp.sum(jnp.einsum("kij,kj->ki", colourings, gradients) ** 2, axis=1) < _MOST_PROMISE
    masses = heights + jnp.sum(jnp.log(steps / roots), 1) + dimension * math.log(2 * math.pi) / 2
    cost = state.number * jnp.sum(state.is_wanted, dtype=np.int32)
    peaks = Peaks(points, heights, whitenings, colourings, masses, state.owners, cost)

    # Climbs end anywhere along a level ridge, whose shape is then wider than the draws are.
    is_ridge = jnp.any(jnp.sum((colourings / spread) ** 2, 1) > _WIDEST_PEAK**2, axis=1) & usable
    is_level = jnp.abs(heights[:, None] - heights) < _SAME_HEIGHT
    same = (peaks.squared_distances(points) < _SAME_PEAK**2) & usable[:, None]
    same |= is_level & is_ridge & is_ridge[:, None]
    same |= is_cut & (is_cut & usable)[:, None]
    leaders = jnp.where(jnp.any(same, axis=0), jnp.argmax(same, axis=0), -1)
    owners = jnp.where(state.owners >= 0, leaders[state.owners], -1)
    ordinary, picked = jnp.split(owners, [len(owners) - num_picked])
    is_repeat = jnp.any(jnp.tril(picked[:, None] == owners, len(ordinary) - 1), axis=1)
    return peaks._replace(
        log_masses=jnp.where(leaders == jnp.arange(count), masses, -jnp.inf),
        owners=jnp.concatenate([ordinary, jnp.where(is_repeat, -1, picked)]),
    )
