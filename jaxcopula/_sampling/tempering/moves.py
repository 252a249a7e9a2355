"""Hamiltonian moves of (run, particle, dimension) points, with a metric for each stretch of them.

The density is evaluated between small compiled stages that see only arrays. So it may run on the
host, and models of one size share the rest. BlackJAX's kernels would compile it in, and would
recompute each gradient whenever the exponent changes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._model.target import Target, evaluate_with_gradients
from jaxcopula._runtime import loops
from jaxcopula._runtime.staging import compiled, lightly_compiled
from jaxcopula._sampling.tempering.reference import Reference
from jaxcopula._structure.probe import Sample

_ACCEPTANCE_SOUGHT = 0.65
# Steps vary this much in their logarithm, so that narrow modes and wide ones both get theirs.
_SHORTEST, _LONGEST = -1.6, 0.5
_SHRINKAGE = 1e-4


class Kernel(NamedTuple):
    """It leaves reference^(1 - exponent) density^exponent invariant."""

    reference: Reference
    exponent: Array
    # (stretch, dimension, dimension): momentum @ colouring is a velocity. One row if diagonal.
    colourings: Array
    log_step: Array


class _Trajectory(NamedTuple):
    points: Array  # where the density is to be evaluated next
    momenta: Array
    steps: Array
    threshold: Array  # the energy below which the end is accepted
    last: Sample
    energy: Array  # at `last`


def num_leapfrogs(kernel: Kernel) -> int:
    """A large posterior makes few moves, so each must go far."""
    _, rank, dimension = kernel.colourings.shape
    return 4 if rank == dimension else round(2 * dimension**0.25)


def evaluated(target: Target, points: Array) -> Sample:
    return _cleaned(Sample(points, *evaluate_with_gradients(target, points)))


def move(noise: Array, target: Target, kernel: Kernel, particles: Sample) -> tuple[Kernel, Sample]:
    """One corrected move of each particle. The kernel's step adapts for the next.

    `noise` is standard normal, with two more columns than the points.
    """

    def leapfrog(trajectory: _Trajectory) -> _Trajectory:
        return _advance(kernel, trajectory, *evaluate_with_gradients(target, trajectory.points))

    trajectory = loops.repeat(num_leapfrogs(kernel), leapfrog, _launch(noise, kernel, particles))
    return _land(kernel, particles, trajectory)


def log_target(kernel: Kernel, at: Sample) -> tuple[Array, Array]:
    """And its gradient."""
    log_reference, slope = kernel.reference.log_prob_and_slope(at.points)
    rest = 1 - kernel.exponent
    return (
        rest * log_reference + kernel.exponent * at.log_densities,
        rest * slope + kernel.exponent * at.gradients,
    )


@lightly_compiled
def suited_to(kernel: Kernel, particles: Sample) -> Kernel:
    """Take the metric from the gradients. The particles' own spread would span several modes."""
    slopes = log_target(kernel, particles)[1].reshape(-1, particles.points.shape[-1])
    floor = 0.1 / kernel.reference.scale
    sizes = jnp.maximum(jnp.mean(jnp.sqrt(jnp.abs(slopes)), axis=0) ** 2, floor)
    slopes = jnp.clip(slopes / sizes, -1e6, 1e6)
    # A few steep corners should not set the step for all.
    lengths = jnp.mean(slopes**2, axis=1, keepdims=True)
    slopes /= jnp.sqrt(1 + lengths / 8)
    if kernel.colourings.shape[1] < len(sizes):
        spreads = jnp.sqrt(jnp.var(slopes, axis=0) + _SHRINKAGE + (floor / sizes) ** 2)
        return kernel._replace(colourings=1 / (sizes * spreads)[None, None])
    identity = jnp.eye(len(sizes), dtype=sizes.dtype)
    precision = slopes.T @ slopes / len(slopes) + jnp.diag(_SHRINKAGE + (floor / sizes) ** 2)
    lower = jnp.linalg.cholesky(precision)
    colouring = jax.scipy.linalg.solve_triangular(lower, identity, lower=True) / sizes
    colouring = jnp.where(jnp.all(jnp.isfinite(colouring)), colouring, identity / sizes)
    return kernel._replace(colourings=jnp.broadcast_to(colouring, kernel.colourings.shape))


def times_each(rows: Array, matrices: Array) -> Array:
    """Each of as many equal stretches of the rows, times its own matrix."""
    if matrices.size == rows.shape[-1]:
        return rows * matrices.ravel()
    return (rows.reshape(len(matrices), -1, rows.shape[-1]) @ matrices).reshape(rows.shape)


def where(accepted: Array, new: Sample, old: Sample) -> Sample:
    def choose(new: Array, old: Array) -> Array:
        return jnp.where(accepted.reshape(accepted.shape + (1,) * (new.ndim - 2)), new, old)

    return jax.tree.map(choose, new, old)


@compiled
def _cleaned(at: Sample) -> Sample:
    """Without gradients a move is a random walk, which is slower and as valid."""
    log_densities = jnp.where(at.log_densities < jnp.inf, at.log_densities, -jnp.inf)
    return Sample(at.points, log_densities, jnp.where(jnp.isfinite(at.gradients), at.gradients, 0))


@compiled
def _launch(noise: Array, kernel: Kernel, start: Sample) -> _Trajectory:
    momenta, uniforms = noise[..., 2:], jax.scipy.special.ndtr(noise[..., :2])
    steps = jnp.exp(kernel.log_step + _LONGEST + (_SHORTEST - _LONGEST) * uniforms[..., :1] ** 2)
    height, slope = log_target(kernel, start)
    energy = jnp.sum(momenta**2, axis=-1) / 2 - height
    momenta += steps / 2 * times_each(slope, kernel.colourings.swapaxes(1, 2))
    points = _drifted(kernel, start.points, steps * momenta)
    return _Trajectory(points, momenta, steps, energy - jnp.log(uniforms[..., 1]), start, energy)


@compiled
def _advance(
    kernel: Kernel, trajectory: _Trajectory, log_densities: Array, gradients: Array
) -> _Trajectory:
    here = _cleaned(Sample(trajectory.points, log_densities, gradients))
    height, slope = log_target(kernel, here)
    half_kick = trajectory.steps / 2 * times_each(slope, kernel.colourings.swapaxes(1, 2))
    energy = jnp.sum((trajectory.momenta + half_kick) ** 2, axis=-1) / 2 - height
    momenta = trajectory.momenta + 2 * half_kick
    points = _drifted(kernel, here.points, trajectory.steps * momenta)
    return trajectory._replace(points=points, momenta=momenta, last=here, energy=energy)


def _drifted(kernel: Kernel, points: Array, momenta: Array) -> Array:
    # The density need not survive a trajectory that has overflowed, and its energy rejects it.
    moved = points + times_each(momenta, kernel.colourings)
    return jnp.where(jnp.isfinite(moved), moved, points)


@compiled
def _land(kernel: Kernel, start: Sample, trajectory: _Trajectory) -> tuple[Kernel, Sample]:
    accepted = trajectory.energy < trajectory.threshold
    alive = jnp.isfinite(start.log_densities)
    rate = jnp.mean(accepted.astype(kernel.log_step.dtype), where=alive)
    log_step = jnp.minimum(kernel.log_step + 1.5 * jnp.nan_to_num(rate - _ACCEPTANCE_SOUGHT), 1)
    return kernel._replace(log_step=log_step), where(accepted, trajectory.last, start)
