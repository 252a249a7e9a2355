"""Independent runs of tempered SMC from a wide reference to the posterior, on one schedule."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.target import Target
from jaxcopula._runtime import loops
from jaxcopula._runtime.progress import show_progress
from jaxcopula._runtime.staging import compiled, lightly_compiled
from jaxcopula._sampling.tempering.crossing import cross, leap
from jaxcopula._sampling.tempering.moves import Kernel, evaluated, move, num_leapfrogs, suited_to
from jaxcopula._sampling.tempering.reference import Reference
from jaxcopula._sampling.tempering.tails import NUM_TAIL_POINTS, tail_index
from jaxcopula._structure.probe import Sample

NUM_RUNS = 4
MAX_LEVELS = 300
_KEPT_SHARE = 0.7  # of the effective particles, after each rise of the exponent
_BISECTIONS = 16
_MAX_DENSE_DIMENSION = 256


class Sizes(NamedTuple):
    """How much work the sampler does. The defaults are those of a plain call."""

    num_particles: int = 512  # in each run
    num_leaps: int = 4  # of differential evolution in each level, after one exchange
    num_rounds: int = 3  # of jumps, each of which ends by fitting the mixture again
    num_snapshots: int = 4  # of the particles, in each round
    num_jumps: int = 2  # before each snapshot
    num_moves: int = 1  # Hamiltonian ones, before each snapshot
    moves_a_level: int | None = None  # by default, the root of the dimension and at least three

    @property
    def num_draws(self) -> int:
        return NUM_RUNS * self.num_particles * self.num_snapshots


class Population(NamedTuple):
    key: Array
    kernel: Kernel
    particles: Sample  # (run, particle, ...), with relatives side by side
    log_evidences: Array  # (run,)
    num_levels: Array
    num_gradients: Array
    tail_index: Array  # once the tempering has ended


def temper(key: Array, target: Target, reference: Reference, sizes: Sizes) -> Population:
    dimension, dtype = len(reference.centre), reference.centre.dtype
    key, noise = fresh_noise(key, (NUM_RUNS, sizes.num_particles, dimension), dtype)
    kernel, points = _begin(noise, reference)
    num_moves = sizes.moves_a_level or max(3, round(math.sqrt(dimension)))

    def unfinished(state: Population) -> Array:
        return _is_unfinished(state.kernel.exponent, state.num_levels, state.log_evidences)

    with show_progress("Tempering", None, delay=1) as advance:

        def level(state: Population) -> Population:
            advance(1)
            return moved(target, crossed(target, _reweighted(state), sizes), num_moves)

        state = loops.repeat_while(unfinished, level, populate(key, target, kernel, points))
    index, spent = tail_index(target, reference, state.particles), np.int32(NUM_TAIL_POINTS)
    return state._replace(tail_index=index, num_gradients=state.num_gradients + spent)


def populate(key: Array, target: Target, kernel: Kernel, points: Array) -> Population:
    return _population(key, kernel, evaluated(target, points))


def moved(target: Target, population: Population, num_moves: int) -> Population:
    def once(state: Population) -> Population:
        noise, state = spend(state, num_leapfrogs(state.kernel))
        kernel, particles = move(noise, target, state.kernel, state.particles)
        return state._replace(kernel=kernel, particles=particles)

    return loops.repeat(num_moves, once, population) if num_moves else population


def crossed(target: Target, population: Population, sizes: Sizes) -> Population:
    def by(borrow: Callable[..., Sample], state: Population) -> Population:
        noise, state = spend(state, 1)
        return state._replace(particles=borrow(noise, target, state.kernel, state.particles))

    if not sizes.num_leaps:
        return population
    return loops.repeat(sizes.num_leaps, functools.partial(by, leap), by(cross, population))


def spend(state: Population, gradients_each: int) -> tuple[Array, Population]:
    """Noise for a step, and the population with that step's cost counted."""
    points = state.particles.points
    key, noise = fresh_noise(state.key, points.shape, points.dtype)
    spent = state.num_gradients + np.int32(gradients_each * math.prod(points.shape[:2]))
    return noise, state._replace(key=key, num_gradients=spent)


@compiled(static_argnames=("shape", "dtype"))
def fresh_noise(key: Array, shape: tuple[int, ...], dtype: Any) -> tuple[Array, Array]:
    """Return the next key, and normals with two more columns than particles of this shape.

    All steps share this stage, because a generator takes longer to compile than most of them.
    """
    later, now = jax.random.split(key)
    noise = jax.random.normal(now, (shape[0] * shape[1] * (shape[2] + 2),), dtype)
    return later, noise.reshape(*shape[:2], -1)


@lightly_compiled
def _begin(noise: Array, reference: Reference) -> tuple[Kernel, Array]:
    dimension, zero = len(reference.centre), jnp.zeros((), reference.centre.dtype)
    # Enough stretches to give one to each seed of a mixture.
    num_stretches = min(128 if dimension <= 16 else 32, noise.shape[1] // 4)
    is_dense = dimension <= _MAX_DENSE_DIMENSION
    shape = (num_stretches, dimension, dimension) if is_dense else (1, 1, dimension)
    colourings = jnp.zeros(shape, zero.dtype)
    kernel = Kernel(reference, zero, colourings, zero - math.log(dimension) / 4)
    return kernel, reference.push(noise[..., 2:])


@lightly_compiled
def _population(key: Array, kernel: Kernel, particles: Sample) -> Population:
    values = particles.log_densities
    zeros = jnp.zeros_like(values[:, 0])
    return Population(key, kernel, particles, zeros, jnp.int32(0), jnp.int32(values.size), zeros[0])


@lightly_compiled
def _is_unfinished(exponent: Array, num_levels: Array, log_evidences: Array) -> Array:
    return (exponent < 1) & (num_levels < MAX_LEVELS) & jnp.all(jnp.isfinite(log_evidences))


@lightly_compiled
def _reweighted(state: Population) -> Population:
    """Raise the exponent as far as the particles can follow, and resample each run."""
    from blackjax.smc import resampling  # slow to import

    particles, kernel = state.particles, state.kernel
    ratios = particles.log_densities - kernel.reference.log_prob_and_slope(particles.points)[0]
    ratios = jnp.where(jnp.isfinite(ratios), ratios, -jnp.inf)
    best = jnp.max(ratios, axis=1, keepdims=True)
    rise = _largest_rise(ratios - best, kernel.exponent)
    weights = jnp.exp(rise * (ratios - best))
    gains = rise * best[:, 0] + jnp.log(jnp.mean(weights, axis=1))

    keys = jax.random.split(state.key, NUM_RUNS + 1)
    shares = weights / jnp.sum(weights, axis=1, keepdims=True)
    parents = jax.vmap(lambda *run: resampling.systematic(*run, len(run[1])))(keys[1:], shares)
    particles = jax.tree.map(lambda leaf: leaf[jnp.arange(NUM_RUNS)[:, None], parents], particles)
    exponent = jnp.where(rise < 1 - kernel.exponent, kernel.exponent + rise, 1)
    kernel = suited_to(kernel._replace(exponent=exponent), particles)
    return Population(
        keys[0],
        kernel,
        particles,
        state.log_evidences + gains,
        state.num_levels + 1,
        state.num_gradients,
        state.tail_index,
    )


def _largest_rise(ratios: Array, exponent: Array) -> Array:
    """By bisection of its logarithm: under a vague prior the first may be as small as 1e-30."""
    # Particles that are outside the support, or as good as, are lost at any rise.
    alive = jnp.sum(ratios > -1e30, axis=1)

    def is_gentle(rise: Array) -> Array:
        weights = jnp.exp(rise * ratios)
        sizes = jnp.sum(weights, axis=1) ** 2 / jnp.sum(weights**2, axis=1)
        return jnp.mean(sizes / alive) >= _KEPT_SHARE

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        gentle = is_gentle(jnp.exp(middle))
        return jnp.where(gentle, middle, ends[0]), jnp.where(gentle, ends[1], middle)

    rest = 1 - exponent
    ends = jax.lax.fori_loop(0, _BISECTIONS, halve, (jnp.full_like(rest, -70), jnp.log(rest)))
    return jnp.where(is_gentle(rest), rest, jnp.exp(ends[0]))
