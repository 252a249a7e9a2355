"""Independent runs of tempered SMC from a wide reference to the posterior, on one schedule."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._numerics import loops
from jaxcopula._numerics.staging import compiled, light
from jaxcopula._posterior.target import Target
from jaxcopula._progress import show_progress
from jaxcopula._structure.probe import Sample
from jaxcopula._tempering.crossing import cross, leap
from jaxcopula._tempering.moves import NUM_LEAPFROGS, Kernel, evaluated, move, suited_to
from jaxcopula._tempering.reference import Reference

NUM_RUNS, NUM_PARTICLES = 4, 512
MAX_LEVELS = 300
_EFFECTIVE_SHARE = 0.7  # of the particles, after each rise of the exponent
_BISECTIONS = 16
_NUM_LEAPS = 4


class Population(NamedTuple):
    key: Array
    kernel: Kernel
    particles: Sample  # (run, particle, ...), with relatives side by side
    log_evidences: Array  # (run,)
    num_levels: Array
    num_gradients: Array

    @property
    def rows(self) -> Sample:
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), self.particles)


def temper(key: Array, target: Target, reference: Reference) -> Population:
    key, noise = fresh_noise(key, reference.centre)
    kernel, points = _begin(noise, reference)
    num_moves = max(3, round(math.sqrt(points.shape[-1])))

    def unfinished(state: Population) -> Array:
        return _is_unfinished(state.kernel.exponent, state.num_levels, state.log_evidences)

    with show_progress("Tempering", None, delay=1) as advance:

        def level(state: Population) -> Population:
            advance(1)
            return moved(target, crossed(target, _reweighted(state)), num_moves)

        return loops.repeat_while(unfinished, level, populate(key, target, kernel, points))


def populate(key: Array, target: Target, kernel: Kernel, points: Array) -> Population:
    return _population(key, kernel, evaluated(target, points))


def moved(target: Target, population: Population, num_moves: int) -> Population:
    def once(state: Population) -> Population:
        noise, state = spend(state, NUM_LEAPFROGS)
        kernel, particles = move(noise, target, state.kernel, state.particles)
        return state._replace(kernel=kernel, particles=particles)

    return loops.repeat(num_moves, once, population)


def crossed(target: Target, population: Population) -> Population:
    def by(borrow: Callable[..., Sample], state: Population) -> Population:
        noise, state = spend(state, 1)
        return state._replace(particles=borrow(noise, target, state.kernel, state.particles))

    return loops.repeat(_NUM_LEAPS, functools.partial(by, leap), by(cross, population))


def spend(state: Population, gradients_each: int) -> tuple[Array, Population]:
    """Noise for a step, and the population with that step's cost counted."""
    key, noise = fresh_noise(state.key, state.kernel.reference.centre)
    spent = state.num_gradients + np.int32(gradients_each * NUM_RUNS * NUM_PARTICLES)
    return noise, state._replace(key=key, num_gradients=spent)


@compiled
def fresh_noise(key: Array, point: Array) -> tuple[Array, Array]:
    """The next key, and (run, particle, dimension + 2) normals.

    All steps share this stage, because a generator takes longer to compile than most of them.
    """
    later, now = jax.random.split(key)
    noise = jax.random.normal(now, (NUM_RUNS * NUM_PARTICLES * (len(point) + 2),), point.dtype)
    return later, noise.reshape(NUM_RUNS, NUM_PARTICLES, -1)


@light
def _begin(noise: Array, reference: Reference) -> tuple[Kernel, Array]:
    dimension, zero = len(reference.centre), jnp.zeros((), reference.centre.dtype)
    # Enough stretches to give one to each seed of a mixture.
    num_stretches = 128 if dimension <= 16 else 32
    colourings = jnp.zeros((num_stretches, dimension, dimension), zero.dtype)
    kernel = Kernel(reference, zero, colourings, zero - math.log(dimension) / 4)
    return kernel, reference.push(noise[..., 2:])


@light
def _population(key: Array, kernel: Kernel, particles: Sample) -> Population:
    values = particles.log_densities
    zeros = jnp.zeros_like(values[:, 0])
    return Population(key, kernel, particles, zeros, jnp.int32(0), jnp.int32(values.size))


@light
def _is_unfinished(exponent: Array, num_levels: Array, log_evidences: Array) -> Array:
    return (exponent < 1) & (num_levels < MAX_LEVELS) & jnp.all(jnp.isfinite(log_evidences))


@light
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
    parents = jax.vmap(lambda *run: resampling.systematic(*run, NUM_PARTICLES))(keys[1:], shares)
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
    )


def _largest_rise(ratios: Array, exponent: Array) -> Array:
    """By bisection of its logarithm: under a vague prior the first may be as small as 1e-30."""
    # Particles that are outside the support, or as good as, are lost at any rise.
    alive = jnp.sum(ratios > -1e30, axis=1)

    def is_gentle(rise: Array) -> Array:
        weights = jnp.exp(rise * ratios)
        sizes = jnp.sum(weights, axis=1) ** 2 / jnp.sum(weights**2, axis=1)
        return jnp.mean(sizes / alive) >= _EFFECTIVE_SHARE

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        gentle = is_gentle(jnp.exp(middle))
        return jnp.where(gentle, middle, ends[0]), jnp.where(gentle, ends[1], middle)

    rest = 1 - exponent
    ends = jax.lax.fori_loop(0, _BISECTIONS, halve, (jnp.full_like(rest, -70), jnp.log(rest)))
    return jnp.where(is_gentle(rest), rest, jnp.exp(ends[0]))
