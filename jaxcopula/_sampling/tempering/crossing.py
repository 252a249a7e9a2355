"""A move that borrows from other particles, and so crosses valleys that no local move can.

It matters where many parameters each have several modes: resampling then soon loses variety.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxcopula._model.target import Target
from jaxcopula._runtime.staging import compiled
from jaxcopula._sampling.tempering.moves import Kernel, evaluated, log_target, where
from jaxcopula._structure.probe import Sample


def leap(noise: Array, target: Target, kernel: Kernel, particles: Sample) -> Sample:
    """Move a few coordinates by the difference of two other particles: differential evolution.

    `noise` is normal, with two more columns than the particles have.
    """
    return _judged(noise, kernel, particles, evaluated(target, _leapt(noise, particles.points)))


@compiled
def _leapt(noise: Array, points: Array) -> Array:
    count = points.shape[1]
    places = jnp.arange(count)
    first, second = 1 + ((count - 1) * ndtr(noise[:2, 0, 1])).astype(places.dtype) % (count - 1)
    differences = points[:, (places + first) % count] - points[:, (places + second) % count]
    # Half of the particles move one coordinate, and the rest up to about half of them.
    lots, reach = noise[..., 2:], jnp.maximum(noise[..., 1:2], 0)
    chosen = lots >= jnp.max(lots, axis=-1, keepdims=True) - reach
    return jnp.where(chosen, points + differences, points)


@compiled
def _judged(noise: Array, kernel: Kernel, old: Sample, new: Sample) -> Sample:
    gains = log_target(kernel, new)[0] - log_target(kernel, old)[0]
    return where(jnp.log(ndtr(noise[..., 0])) < gains, new, old)
