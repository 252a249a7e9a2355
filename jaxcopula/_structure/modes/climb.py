"""Limited-memory BFGS from many starts at once, at one gradient for each start in each step.

A failed step shrinks that start's trust radius instead of holding the batch up in a line search,
as Optax's would. Eager calls run in NumPy, so that only the density is compiled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcopula._runtime import loops
from jaxcopula._structure.probe import Sample

_MEMORY = 8
_FIRST_RADIUS = 0.5  # short, so that a start beside a narrow peak stays in its basin
_EVEN_ENOUGH = 0.25, 4.0  # curvatures that a few draws cannot tell from 1
_TOLERANCE = 1e-4  # of the rise that a Newton step promises
_SMALLEST_RADIUS = 1e-7
_DEEP = 1e4  # nats below the highest start, beyond which the log of the depth is climbed
_STRAGGLERS, _PATIENCE = 0.1, 0.4  # after this share of the steps, a few starts are not waited for


class Climbs(NamedTuple):
    ends: Sample
    arrived: Any  # (start,): at what seems a peak
    num_steps: Any


class _State(NamedTuple):
    step: Any
    here: Sample  # gradients are in the metric's units
    moves: Any  # (memory, start, dimension), the latest first
    falls: Any  # of the gradient, along those moves
    stride: Any  # (start,): the inverse curvature in directions that the memory lacks
    radius: Any
    arrived: Any
    finished: Any


class Metric(NamedTuple):
    """Units in which a peak is about one wide, every way."""

    scales: Any  # of each coordinate
    stretching: Any = None  # a symmetric matrix that then evens out strong correlations
    shrinking: Any = None  # its inverse

    @classmethod
    def suited_to(cls, scales: Any, draws: Sample) -> "Metric":
        """Take the correlations from the gradients, which no second mode inflates."""
        xp = loops.arrays_for((scales, draws))
        slopes = xp.where(xp.isfinite(draws.gradients * scales), draws.gradients * scales, 0)
        sizes = xp.max(xp.abs(slopes), axis=1, keepdims=True)
        slopes = slopes / xp.maximum(sizes / (3 * xp.median(sizes) + 1e-30), 1)  # steep corners
        values, vectors = xp.linalg.eigh(xp.nan_to_num(slopes.T @ slopes / len(slopes)))
        values = xp.maximum(values, 1e-12)
        # Where the density is flat or straight, only the draws say how far it reaches.
        reaches = xp.maximum(xp.std((draws.points / scales) @ vectors, axis=0), 1)
        factors = xp.fmin((xp.clip(values, *_EVEN_ENOUGH) / values) ** 0.5, reaches)
        return cls(scales, (vectors * factors) @ vectors.T, (vectors / factors) @ vectors.T)

    def offsets(self, moves: Any) -> Any:
        return _times(moves, self.stretching) * self.scales

    def slopes(self, gradients: Any) -> Any:
        return _times(gradients * self.scales, self.stretching)

    def gradients(self, slopes: Any) -> Any:
        return _times(slopes, self.shrinking) / self.scales


def _times(rows: Any, matrix: Any) -> Any:
    return rows if matrix is None else rows @ matrix


def climb(
    evaluated: Callable[[Any], Sample], starts: Any, metric: Metric, max_steps: int
) -> Climbs:
    first = evaluated(starts)
    xp = loops.arrays_for((first, metric))
    floor = xp.max(xp.where(first.log_densities < xp.inf, first.log_densities, -xp.inf)) - _DEEP

    def scaled(sample: Sample) -> Sample:
        # On an exponential wall, as a log scale has, a Newton step advances by just one unit.
        points, heights, gradients = sample
        depths = xp.maximum(floor - heights, 0) / _DEEP
        heights = xp.where(depths > 0, floor - _DEEP * xp.log1p(depths), heights)
        usable = xp.isfinite(heights) & xp.all(xp.isfinite(gradients), axis=1)
        slopes = xp.where(usable[:, None], metric.slopes(gradients / (1 + depths[:, None])), 0)
        return Sample(points, xp.where(usable, heights, -xp.inf), slopes)

    def restored(sample: Sample) -> Sample:
        points, heights, slopes = sample
        depths = xp.expm1(xp.where(xp.isfinite(heights), xp.maximum(floor - heights, 0), 0) / _DEEP)
        heights = xp.where(depths > 0, floor - _DEEP * depths, heights)
        return Sample(points, heights, metric.gradients(slopes) * (1 + depths[:, None]))

    def step(state: _State) -> _State:
        direction = _newton_direction(xp, state)
        length = xp.max(xp.abs(direction), axis=1)
        share = xp.where(state.finished, 0, xp.minimum(1, state.radius / (length + 1e-30)))
        move = xp.nan_to_num(share[:, None] * direction, posinf=0, neginf=0)
        there = scaled(evaluated(state.here.points + metric.offsets(move)))
        return _updated(xp, state, there, move, _dot(xp, direction, state.here.gradients))

    def unfinished(state: _State) -> Any:
        waited_for = xp.where(state.step < _PATIENCE * max_steps, 0, _STRAGGLERS)
        return (state.step < max_steps) & (xp.mean(~state.finished) > waited_for)

    first = scaled(first)
    memory = xp.zeros((_MEMORY, *starts.shape), starts.dtype)
    ones, lost = xp.ones_like(first.log_densities), xp.isneginf(first.log_densities)
    state = _State(
        xp.int32(0), first, memory, memory, 1e6 * ones, _FIRST_RADIUS * ones, lost & ~lost, lost
    )
    state = loops.repeat_while(unfinished, step, state)
    return Climbs(restored(state.here), state.arrived, state.step + 1)


def _newton_direction(xp: Any, state: _State) -> Any:
    curvatures = _dot(xp, state.moves, state.falls)
    inverses = xp.where(curvatures > 0, 1 / xp.where(curvatures > 0, curvatures, 1), 0)
    direction, shares = state.here.gradients, []
    for move, fall, inverse in zip(state.moves, state.falls, inverses, strict=True):
        shares.append(inverse * _dot(xp, move, direction))
        direction = direction - shares[-1][:, None] * fall
    direction = state.stride[:, None] * direction
    for index in reversed(range(_MEMORY)):
        back = inverses[index] * _dot(xp, state.falls[index], direction)
        direction = direction + (shares[index] - back)[:, None] * state.moves[index]
    return direction


def _updated(xp: Any, state: _State, there: Sample, move: Any, promise: Any) -> _State:
    here, length = state.here, xp.max(xp.abs(move), axis=1)
    rose = (there.log_densities > here.log_densities) & ~state.finished
    fall = here.gradients - there.gradients
    curvature = _dot(xp, move, fall)
    concave = rose & (curvature > 0)

    def remembered(old: Any, new: Any) -> Any:
        # Where the density curves upward, what was learnt elsewhere only slows the climb.
        kept = xp.where(rose[:, None], 0, old)
        return xp.where(concave[:, None], xp.concatenate([new[None], old[:-1]]), kept)

    def chosen(new: Any, old: Any) -> Any:
        return xp.where(rose.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    fitted = curvature / (_dot(xp, fall, fall) + 1e-30)
    stride = xp.where(
        concave, fitted, xp.where(rose, xp.minimum(4 * state.stride, 1e8), state.stride)
    )
    radius = xp.where(rose, xp.maximum(state.radius, 3 * length), length / 4)
    rounding = 8 * xp.finfo(move.dtype).eps * xp.abs(here.log_densities)
    level = (promise < xp.maximum(_TOLERANCE, rounding)) & xp.isfinite(rounding)
    # A kink stops a climb while it still promises a rise.
    arrived = state.arrived | (~state.finished & (level | (radius < _SMALLEST_RADIUS)))
    return _State(
        state.step + 1,
        Sample(*map(chosen, there, here)),
        remembered(state.moves, move),
        remembered(state.falls, fall),
        stride,
        radius,
        arrived,
        state.finished | arrived,
    )


def _dot(xp: Any, first: Any, second: Any) -> Any:
    return xp.einsum("...i,...i->...", first, second)
