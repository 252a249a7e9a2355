"""How slowly the density falls beyond the outermost particles."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._sampling.tempering.reference import Reference
from jaxcopula._structure.probe import Sample

HEAVIEST_TAIL = 2.5  # of a variance that is infinite, or nearly; a light one has tens or hundreds
_FACTOR, _LIGHTEST = 64.0, 100.0
_NUM_ENDS = 16  # particles that are at an end of some coordinate, or next to it
NUM_TAIL_POINTS = 3 * _NUM_ENDS


def tail_index(target: Target, reference: Reference, particles: Sample) -> Array:
    """Return the least power of the distance with which the mass falls, in some direction.

    The particles at the ends of the widest coordinates are moved many times as far from the prior's
    centre: in that coordinate alone, in those in which they stand out, and in all. Times the
    Jacobian, the density there over the density here is the ratio of the two masses. A Cauchy tail
    has the index 1.
    """
    images, memo = _far_out(reference, particles)
    return _least_index(evaluate_rows(target, images, False)[0], *memo)


@lightly_compiled
def _far_out(reference: Reference, particles: Sample) -> tuple[Array, tuple[Array, ...]]:
    (centre, scale), values = reference[:2], particles.log_densities.ravel()
    points, dimension = particles.points.reshape(len(values), -1), len(centre)
    standard, (turns, is_top) = (points - centre) / scale, np.divmod(np.arange(_NUM_ENDS), 2)
    columns = jnp.argsort(-jnp.ptp(standard, axis=0))[turns % dimension]
    ends = jnp.argsort(standard[:, columns], axis=0)
    ends = ends[np.where(is_top, ~(turns // dimension), turns // dimension), np.arange(_NUM_ENDS)]
    offsets = jnp.abs(standard - jnp.mean(standard, axis=0))[ends]
    is_own = jnp.arange(dimension) == columns[:, None]
    stands_out = offsets >= jnp.sum(offsets * is_own, axis=1, keepdims=True) / 4
    moves = jnp.stack([is_own, stands_out, jnp.ones_like(is_own)])
    images = jnp.where(moves, centre + _FACTOR * (points[ends] - centre), points[ends])
    # A particle near the centre does not get far.
    is_tail = jnp.abs(standard[ends, columns]) > 1
    memo = values[ends], jnp.sum(moves, axis=2, dtype=values.dtype), is_tail, jnp.max(values)
    return images.reshape(NUM_TAIL_POINTS, -1), memo


@lightly_compiled
def _least_index(far: Array, near: Array, num_moved: Array, is_tail: Array, top: Array) -> Array:
    far = far.reshape(num_moved.shape)
    indices = jnp.minimum((near - far) / math.log(_FACTOR) - num_moved, _LIGHTEST)
    # What is higher than all of the particles is rounding.
    return jnp.min(jnp.where(is_tail & (far < top), indices, _LIGHTEST))
