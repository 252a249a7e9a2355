"""BFGS from many starts at once, at one gradient for each start in each step.

A failed step shrinks that start's trust radius, so no start holds the others up in a line search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_FIRST_RADIUS = 0.3  # short, so that a start beside a narrow peak stays in its basin
_SMALLEST_RADIUS = 1e-7  # a kink stops a climb while it still promises a rise
_TOLERANCE = 1e-3  # twice the rise that a Newton step promises
_LEVEL_STEPS = 3
_WAYPOINT_DEPTH = 4.0  # nats
_STRAGGLERS, _PATIENCE = 0.25, 0.3  # after this share of the steps, a few are not waited for


class Spot(NamedTuple):
    point: Array
    height: Array
    covariance: Array  # the inverse of the negative Hessian, as far as it has been learnt


class Climb(NamedTuple):
    """Each array has a row for each start. Its units should make the prior about one wide."""

    asked: Array  # where the density is wanted next
    here: Spot
    slope: Array
    waypoint: Spot  # where it came within a few nats of its height: on a ridge, if there is one
    is_scaled: Array  # whether the covariance has been learnt at all
    radius: Array
    num_level: Array  # successive steps that promised no rise
    num_steps: Array

    @property
    def arrived(self) -> Array:
        """One such step is not enough: it may not have learnt how wide the peak is."""
        return self.num_level >= _LEVEL_STEPS


def begin(starts: Array) -> Climb:
    zeros, none = jnp.zeros_like(starts[:, 0]), jnp.zeros(len(starts), jnp.int32)
    covariances = jnp.eye(starts.shape[1], dtype=starts.dtype) + zeros[:, None, None]
    here = Spot(starts, zeros - jnp.inf, covariances)
    return Climb(starts, here, 0 * starts, here, zeros > 0, zeros + _FIRST_RADIUS, none, none)


def goes_on(state: Climb, max_steps: int) -> Array:
    steps = state.num_steps[0]
    left = jnp.mean(~state.arrived & (jnp.isfinite(state.here.height) | (steps == 0)))
    return (steps < max_steps) & (left > jnp.where(steps < _PATIENCE * max_steps, 0, _STRAGGLERS))


@jax.vmap
def tell(state: Climb, value: Array, gradient: Array) -> Climb:
    is_usable = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
    rose = is_usable & (value > state.here.height) & ~state.arrived
    move, fall = state.asked - state.here.point, state.slope - gradient
    curvature, length = jnp.sum(move * fall), jnp.max(jnp.abs(move))

    first = jnp.sum(move**2) / curvature * jnp.eye(len(move), dtype=move.dtype)
    old = jnp.where(state.is_scaled, state.here.covariance, first)
    pulled = jnp.sum(old * fall, axis=1) / curvature
    both = move[:, None] * pulled
    new = old - both - both.T + (1 + jnp.sum(pulled * fall)) / curvature * move[:, None] * move
    is_concave = rose & (curvature > 0)
    # Where the density curves upward, what was learnt elsewhere only slows the climb.
    grown = jnp.where(rose & (length > 0), 3, 1) * state.here.covariance
    covariance = jnp.where(is_concave, new, grown)

    point, slope = (
        jnp.where(rose, state.asked, state.here.point),
        jnp.where(rose, gradient, state.slope),
    )
    height = jnp.where(rose, value, state.here.height)
    radius = jnp.where(rose, jnp.maximum(state.radius, 2.5 * length), length / 4)
    direction = jnp.sum(covariance * slope, axis=1)
    rounding = 8 * jnp.finfo(height.dtype).eps * jnp.abs(height)
    is_level = jnp.sum(direction * slope) < jnp.maximum(_TOLERANCE, rounding)
    is_level = state.arrived | ((is_level | (radius < _SMALLEST_RADIUS)) & jnp.isfinite(height))
    num_level = jnp.where(is_level, state.num_level + 1, 0)
    share = jnp.minimum(1, radius / (jnp.max(jnp.abs(direction)) + 1e-30))
    asked = point + jnp.where(jnp.isfinite(direction), share * direction, 0)
    here, is_higher = (
        Spot(point, height, covariance),
        height > state.waypoint.height + _WAYPOINT_DEPTH,
    )
    waypoint = jax.tree.map(lambda new, old: jnp.where(is_higher, new, old), here, state.waypoint)
    is_scaled = state.is_scaled | is_concave
    return Climb(asked, here, slope, waypoint, is_scaled, radius, num_level, state.num_steps + 1)
