"""Quasi-Newton climbs from many starts at once, at one gradient for each start in each step.

A failed step shrinks that start's trust radius, so no start holds the others up in a line search,
as it would in Optax's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_SMALLEST_RADIUS = 1e-7  # a kink stops a climb while it still promises a rise
_LEVEL_STEPS = 3
_MOVES_REMEMBERED = 8
_PATIENCE = 0.35  # after this share of the steps, a few stragglers are not waited for


class FullMemory(NamedTuple):
    """BFGS's estimate of the inverse of the negative Hessian."""

    covariance: Array
    is_scaled: Array  # whether it has been learnt at all

    @classmethod
    def blank(cls, point: Array) -> "FullMemory":
        return cls(jnp.eye(len(point), dtype=point.dtype), jnp.bool_(False))

    def times(self, slope: Array) -> Array:
        return jnp.sum(self.covariance * slope, axis=1)

    def learnt(self, move: Array, fall: Array) -> "FullMemory":
        curvature = jnp.sum(move * fall)
        first = jnp.sum(move**2) / curvature * jnp.eye(len(move), dtype=move.dtype)
        old = jnp.where(self.is_scaled, self.covariance, first)
        pulled = jnp.sum(old * fall, axis=1) / curvature
        both, weight = move[:, None] * pulled, (1 + jnp.sum(pulled * fall)) / curvature
        return FullMemory(old - both - both.T + weight * move[:, None] * move, jnp.bool_(True))

    def loosened(self) -> "FullMemory":
        return self._replace(covariance=3 * self.covariance)


class LimitedMemory(NamedTuple):
    """The same from the last few moves alone, at a cost that is linear in the dimension."""

    moves: Array  # (move, dimension), the latest first
    falls: Array  # of the gradient, along those moves
    stride: Array  # the inverse curvature in directions that they lack

    @classmethod
    def blank(cls, point: Array) -> "LimitedMemory":
        zeros = jnp.zeros((_MOVES_REMEMBERED, len(point)), point.dtype)
        return cls(zeros, zeros, jnp.asarray(1e6, point.dtype))

    def times(self, slope: Array) -> Array:
        curvatures = jnp.sum(self.moves * self.falls, axis=1)
        history = self.moves, self.falls, jnp.where(curvatures > 0, 1 / curvatures, 0)

        def inward(direction: Array, past: tuple[Array, ...]) -> tuple[Array, Array]:
            move, fall, inverse = past
            share = inverse * jnp.sum(move * direction)
            return direction - share * fall, share

        def outward(direction: Array, past: tuple[Array, ...]) -> tuple[Array, None]:
            move, fall, inverse, share = past
            return direction + (share - inverse * jnp.sum(fall * direction)) * move, None

        direction, shares = jax.lax.scan(inward, slope, history)
        return jax.lax.scan(outward, self.stride * direction, (*history, shares), reverse=True)[0]

    def learnt(self, move: Array, fall: Array) -> "LimitedMemory":
        return LimitedMemory(
            jnp.concatenate([move[None], self.moves[:-1]]),
            jnp.concatenate([fall[None], self.falls[:-1]]),
            jnp.sum(move * fall) / (jnp.sum(fall**2) + 1e-30),
        )

    def loosened(self) -> "LimitedMemory":
        zeros = jnp.zeros_like(self.moves)
        return LimitedMemory(zeros, zeros, jnp.minimum(4 * self.stride, 1e8))


Memory = FullMemory | LimitedMemory
# In twice the rise that a Newton step promises. Along a ridge, a short memory promises too little.
_TOLERANCES = {FullMemory: 1e-3, LimitedMemory: 1e-4}


class Climb(NamedTuple):
    """Each array has a row for each start."""

    asked: Array  # where the density is wanted next
    point: Array
    height: Array
    slope: Array
    memory: Memory
    radius: Array
    num_level: Array  # successive steps that promised no rise
    num_steps: Array

    @property
    def arrived(self) -> Array:
        """One such step is not enough: it may not have learnt how wide the peak is."""
        return self.num_level >= _LEVEL_STEPS


def begin(starts: Array, kind: type[Memory], radius: float) -> Climb:
    """A short first `radius` keeps a start that is beside a narrow peak in its basin."""
    zeros, none = jnp.zeros_like(starts[:, 0]), jnp.zeros(len(starts), jnp.int32)
    memory = jax.vmap(kind.blank)(starts)
    slopes = jnp.zeros_like(starts)
    return Climb(starts, starts, zeros - jnp.inf, slopes, memory, zeros + radius, none, none)


def goes_on(state: Climb, max_steps: Array | int, stragglers: float) -> Array:
    steps = state.num_steps[0]
    left = jnp.mean(~state.arrived & (jnp.isfinite(state.height) | (steps == 0)))
    return (steps < max_steps) & (left > jnp.where(steps < _PATIENCE * max_steps, 0, stragglers))


@jax.vmap
def tell(state: Climb, value: Array, gradient: Array) -> Climb:
    is_usable = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
    rose = is_usable & (value > state.height) & ~state.arrived
    move, fall = state.asked - state.point, state.slope - gradient
    is_concave, length = jnp.sum(move * fall) > 0, jnp.max(jnp.abs(move))

    # Where the density curves upward, what was learnt elsewhere only slows the climb.
    def chosen(learnt: Array, loosened: Array, old: Array) -> Array:
        return jnp.where(rose & (length > 0), jnp.where(is_concave, learnt, loosened), old)

    old = state.memory
    memory = jax.tree.map(chosen, old.learnt(move, fall), old.loosened(), old)
    point, height = jnp.where(rose, state.asked, state.point), jnp.where(rose, value, state.height)
    slope = jnp.where(rose, gradient, state.slope)
    radius = jnp.where(rose, jnp.maximum(state.radius, 2.5 * length), length / 4)
    direction = memory.times(slope)
    rounding = 8 * jnp.finfo(height.dtype).eps * jnp.abs(height)
    is_level = jnp.sum(direction * slope) < jnp.maximum(_TOLERANCES[type(memory)], rounding)
    is_level = state.arrived | ((is_level | (radius < _SMALLEST_RADIUS)) & jnp.isfinite(height))
    num_level = jnp.where(is_level, state.num_level + 1, 0)
    share = jnp.minimum(1, radius / (jnp.max(jnp.abs(direction)) + 1e-30))
    asked = point + jnp.where(jnp.isfinite(direction), share * direction, 0)
    return Climb(asked, point, height, slope, memory, radius, num_level, state.num_steps + 1)
