"""The distinct peaks among the ends of climbs, each with its shape and Laplace's mass."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._algorithms.climb import Climb, FullMemory
from jaxcopula._algorithms.roots import roots

_SAME_PEAK = 2.0  # in its own deviations
_LEAST_SURPRISE = 2.0  # nats
_DEEPEST = 12.0  # nats below the highest peak, for another to be kept
_DEEPEST_WAYPOINT = 7.0  # and for a waypoint
_WAYPOINT_DEPTH = 4.0  # nats
_WIDEST = 1.0  # in the units of the climb


class Spot(NamedTuple):
    point: Array
    height: Array
    covariance: Array  # the inverse of the negative Hessian, as far as it has been learnt


class Peaks(NamedTuple):
    """The highest comes first. The height of a spare is -inf."""

    points: Array
    heights: Array
    factors: Array  # (peak, dimension, dimension): their columns are steps of about one deviation
    hits: Array  # the climbs that ended there, which are none for a waypoint


def spots(climbs: Climb) -> Spot:
    assert isinstance(climbs.memory, FullMemory)
    return Spot(climbs.point, climbs.height, climbs.memory.covariance)


def passed(waypoints: Spot, climbs: Climb) -> Spot:
    """A waypoint is where a climb came within a few nats of its height: on a ridge, if any."""
    is_higher = climbs.height > waypoints.height + _WAYPOINT_DEPTH
    return Spot(
        *(jax.vmap(jnp.where)(is_higher, *x) for x in zip(spots(climbs), waypoints, strict=True))
    )


def landmarks(climbs: Climb, waypoints: Spot) -> tuple[Spot, Array]:
    """Return the ends and the waypoints, with no height if too low, and which are peaks."""
    both = jax.tree.map(lambda *x: jnp.concatenate(x), spots(climbs), waypoints)
    is_end = jnp.pad(climbs.arrived, (0, len(climbs.arrived)))
    matters = both.height > jnp.max(both.height) - jnp.where(is_end, _DEEPEST, _DEEPEST_WAYPOINT)
    return both._replace(height=jnp.where(matters, both.height, -jnp.inf)), is_end & matters


def distinct(climbs: Climb, waypoints: Spot, count: int) -> Peaks:
    """Take the highest end, drop those beside it, and repeat.

    Any room that is left goes to the waypoints that lie highest above the normals so far. They mark
    the arms of a curved ridge, which no shape at its peak would cover.
    """
    spots, is_end = landmarks(climbs, waypoints)
    top = jnp.max(spots.height)

    def take(known: tuple[Array, Array], _: None) -> tuple[Any, tuple[Array, ...]]:
        left, explained = known
        surprises = jnp.where(jnp.isfinite(spots.height), spots.height - explained, 0)
        ranks = jnp.where(left.any(), jnp.where(left, spots.height, -jnp.inf), surprises)
        leader = jnp.argmax(jnp.where(jnp.isposinf(ranks), spots.height - top + 1e6, ranks))
        point, height, covariance = (x[leader] for x in spots)
        factor, whitening = roots(covariance)
        squares = jnp.sum(((spots.point - point) @ whitening.T) ** 2, axis=1)
        height = jnp.where(left[leader] | (surprises[leader] > _LEAST_SURPRISE), height, -jnp.inf)
        is_own = left & (squares < _SAME_PEAK**2)
        known = left & ~is_own, jnp.fmax(explained, height - squares / 2)
        return known, (point, height, factor, jnp.sum(is_own))

    first = is_end, jnp.full_like(spots.height, -jnp.inf)
    points, heights, factors, hits = jax.lax.scan(take, first, length=count)[1]
    lengths = jnp.max(jnp.abs(factors), axis=1, keepdims=True)
    return Peaks(points, heights, factors * jnp.minimum(1, _WIDEST / lengths), hits)


def ask(peaks: Peaks) -> Array:
    """Return points a step to either side of each peak, along each of its axes."""
    steps = peaks.factors.swapaxes(1, 2)
    points = peaks.points[:, None] + jnp.stack([-steps, steps])
    return points.reshape(-1, points.shape[-1])


def covariances(peaks: Peaks, gradients: Array) -> Array:
    """Invert the secants of the gradient, which smooth over a kink as a Hessian would not."""
    behind, ahead = gradients.reshape(2, *peaks.factors.shape)

    def one(falls: Array, factor: Array) -> Array:
        secants, identity = falls @ factor / 2, jnp.eye(len(factor), dtype=factor.dtype)
        precision = (secants + secants.T) / 2 + factor.T @ factor / (4 * _WIDEST) ** 2
        precision = jnp.where(jnp.all(jnp.isfinite(precision)), precision, identity)
        root = roots(precision)[1] @ factor.T
        return root.T @ root

    return jax.vmap(one)(behind - ahead, peaks.factors)
