"""The search's climbs, in units that suit the draws and on heights that tame a steep wall."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopula._algorithms import climb
from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._runtime import loops
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._structure.probe import Sample

_FIRST_RADIUS, _STRAGGLERS = 0.5, 0.1
_EVEN_ENOUGH = 0.25, 4.0  # curvatures that a few draws cannot tell from 1
_DEEP = 1e4  # nats below the highest start, beyond which the log of the depth is climbed


class Climbs(NamedTuple):
    ends: Sample
    arrived: Array  # (start,): at what seems a peak
    num_steps: Array


class Metric(NamedTuple):
    """Units in which a peak is about one wide, every way."""

    scales: Array  # of each coordinate
    stretching: Array | None = None  # a symmetric matrix that then evens out strong correlations
    shrinking: Array | None = None  # its inverse

    @classmethod
    def suited_to(cls, scales: Array, draws: Sample) -> "Metric":
        """Take the correlations from the gradients, which no second mode inflates."""
        slopes = jnp.where(jnp.isfinite(draws.gradients * scales), draws.gradients * scales, 0)
        sizes = jnp.max(jnp.abs(slopes), axis=1, keepdims=True)
        slopes = slopes / jnp.maximum(sizes / (3 * jnp.median(sizes) + 1e-30), 1)  # steep corners
        values, vectors = jnp.linalg.eigh(jnp.nan_to_num(slopes.T @ slopes / len(slopes)))
        values = jnp.maximum(values, 1e-12)
        # Where the density is flat or straight, only the draws say how far it reaches.
        reaches = jnp.maximum(jnp.std((draws.points / scales) @ vectors, axis=0), 1)
        factors = jnp.fmin((jnp.clip(values, *_EVEN_ENOUGH) / values) ** 0.5, reaches)
        return cls(scales, (vectors * factors) @ vectors.T, (vectors / factors) @ vectors.T)

    def offsets(self, moves: Array) -> Array:
        return _times(moves, self.stretching) * self.scales

    def slopes(self, gradients: Array) -> Array:
        return _times(gradients * self.scales, self.stretching)

    def gradients(self, slopes: Array) -> Array:
        return _times(slopes, self.shrinking) / self.scales


def _times(rows: Array, matrix: Array | None) -> Array:
    return rows if matrix is None else rows @ matrix


class Ascent(NamedTuple):
    goes_on: Array
    asked: Array
    starts: Array
    metric: Metric
    state: climb.Climb  # whose points are moves from the starts
    floor: Array
    max_steps: Array

    @classmethod
    def begin(cls, starts: Array, metric: Metric, max_steps: int) -> "Ascent":
        state = climb.begin(jnp.zeros_like(starts), climb.LimitedMemory, _FIRST_RADIUS)
        floor = jnp.zeros((), starts.dtype)
        return cls(jnp.bool_(True), starts, starts, metric, state, floor, jnp.int32(max_steps))


def ascend(target: Target, first: Ascent) -> Climbs:
    def step(ascent: Ascent) -> Ascent:
        return _told(ascent, *evaluate_rows(target, ascent.asked, True))

    return _ended(loops.repeat_while(lambda ascent: ascent.goes_on, step, first))


@lightly_compiled
def _told(ascent: Ascent, heights: Array, gradients: Array) -> Ascent:
    first_floor = jnp.max(jnp.where(heights < jnp.inf, heights, -jnp.inf)) - _DEEP
    floor = jnp.where(ascent.state.num_steps[0] == 0, first_floor, ascent.floor)
    # On an exponential wall, as a log scale has, a Newton step advances by just one unit.
    depths = jnp.maximum(floor - heights, 0) / _DEEP
    heights = jnp.where(depths > 0, floor - _DEEP * jnp.log1p(depths), heights)
    slopes = ascent.metric.slopes(gradients / (1 + depths[:, None]))
    state = climb.tell(ascent.state, heights, slopes)
    return ascent._replace(
        goes_on=climb.goes_on(state, ascent.max_steps, _STRAGGLERS),
        asked=ascent.starts + ascent.metric.offsets(state.asked),
        state=state,
        floor=floor,
    )


@lightly_compiled
def _ended(ascent: Ascent) -> Climbs:
    state, floor = ascent.state, ascent.floor
    below = jnp.where(jnp.isfinite(state.height), jnp.maximum(floor - state.height, 0), 0)
    depths = jnp.expm1(below / _DEEP)
    ends = Sample(
        ascent.starts + ascent.metric.offsets(state.point),
        jnp.where(depths > 0, floor - _DEEP * depths, state.height),
        ascent.metric.gradients(state.slope) * (1 + depths[:, None]),
    )
    return Climbs(ends, state.arrived, state.num_steps[0])
