"""Moves that borrow from other particles, and so cross valleys that no local move can.

They matter where many parameters each have several modes: resampling then soon loses variety.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxcopula._model.target import Target
from jaxcopula._runtime.staging import compiled
from jaxcopula._sampling.tempering.moves import Kernel, evaluated, log_target, where
from jaxcopula._structure.probe import Sample


def cross(noise: Array, target: Target, kernel: Kernel, particles: Sample) -> Sample:
    """Pairs exchange some coordinates. `noise` is normal, with two more columns than they have."""
    partners, points = _exchanged(noise, particles.points)
    return _judged(noise, kernel, partners, particles, evaluated(target, points))


def leap(noise: Array, target: Target, kernel: Kernel, particles: Sample) -> Sample:
    """Differential evolution: a few coordinates move by the difference of two other particles."""
    alone, points = _leapt(noise, particles.points)
    return _judged(noise, kernel, alone, particles, evaluated(target, points))


@compiled
def _leapt(noise: Array, points: Array) -> tuple[Array, Array]:
    count = points.shape[1]
    places = jnp.arange(count)
    first, second = 1 + ((count - 1) * ndtr(noise[:2, 0, 1])).astype(places.dtype) % (count - 1)
    differences = points[:, (places + first) % count] - points[:, (places + second) % count]
    # Half of the particles move one coordinate, and the rest up to about half of them.
    lots, reach = noise[..., 2:], jnp.maximum(noise[..., 1:2], 0)
    chosen = lots >= jnp.max(lots, axis=-1, keepdims=True) - reach
    return places.astype(jnp.int32), jnp.where(chosen, points + differences, points)


@compiled
def _exchanged(noise: Array, points: Array) -> tuple[Array, Array]:
    count = points.shape[1]
    places = jnp.arange(count)
    # A reflection pairs each particle off, and seldom with a relative. An odd one has no centre.
    partners = (2 * (count * ndtr(noise[0, 0, 1])).astype(places.dtype) + 1 - places) % count
    chosen = noise[:, jnp.minimum(places, partners), 2:] > 0
    return partners.astype(jnp.int32), jnp.where(chosen, points[:, partners], points)


@compiled
def _judged(noise: Array, kernel: Kernel, partners: Array, old: Sample, new: Sample) -> Sample:
    gains = log_target(kernel, new)[0] - log_target(kernel, old)[0]
    places = jnp.arange(len(partners))
    gains += jnp.where(partners == places, 0, gains[:, partners])
    return where(jnp.log(ndtr(noise[:, jnp.minimum(places, partners), 0])) < gains, new, old)
