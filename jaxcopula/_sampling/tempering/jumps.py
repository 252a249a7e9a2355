"""Giving each mode its right share of the particles, by jumps to draws from a mixture.

Tempering can lose a narrow mode, or misweigh one. The mixture also has a component at every peak
and every chain that is known, and a Metropolis jump to it leaves the posterior invariant. So a
component that is poor or empty does no harm, and one with mass soon fills.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._model.target import Target
from jaxcopula._proposals.halves import rows_by_half
from jaxcopula._proposals.mixture.density import Mixture
from jaxcopula._proposals.mixture.family import refit, with_weights
from jaxcopula._runtime import loops
from jaxcopula._runtime.staging import compiled, lightly_compiled
from jaxcopula._sampling.tempering.moves import Kernel, evaluated, suited_to, times_each, where
from jaxcopula._sampling.tempering.smc import (
    NUM_RUNS,
    Population,
    Sizes,
    crossed,
    fresh_noise,
    moved,
    populate,
    spend,
)
from jaxcopula._structure.probe import Sample

_EVEN_SHARE = 0.1  # of the jumps go to every component alike, whatever it seems to weigh


class JumpState(NamedTuple):
    population: Population
    mixture: Mixture  # fitted to the runs of the second half
    draws: Array  # (run, particle, snapshot, dimension)
    log_densities: Array
    log_masses: Array  # (component,): sums of the importance weights of this round's jumps


def fit_seeds(
    key: Array, target: Target, population: Population, seeds: Mixture, sizes: Sizes
) -> tuple[Mixture, Array]:
    """Let particles spread from each seed, to learn the shape of its mode. Also give the cost."""
    key, noise = fresh_noise(key, population.particles.points.shape, seeds.means.dtype)
    kernel, points = _start_at_seeds(noise, population.kernel, seeds)

    def snapshot(state: JumpState) -> JumpState:
        return _recorded(state._replace(population=moved(target, state.population, 2)))

    state = _blank(populate(key, target, kernel, points), seeds, sizes.num_snapshots)
    state = loops.repeat(sizes.num_snapshots + 1, snapshot, state)
    return _fitted_seeds(seeds, state.draws, state.log_densities), state.population.num_gradients


def independence_metropolis(
    target: Target, population: Population, mixture: Mixture, sizes: Sizes
) -> JumpState:
    def jump(state: JumpState) -> JumpState:
        noise, population = spend(state.population, 1)
        proposal, points = _propose(noise, state.mixture, state.log_masses)
        noise, population = spend(population, 0)
        state = state._replace(population=population)
        return _jumped(state, proposal, evaluated(target, points), noise)

    def snapshot(state: JumpState) -> JumpState:
        state = loops.repeat(sizes.num_jumps, jump, state)
        population = moved(target, crossed(target, state.population, sizes), sizes.num_moves)
        return _recorded(state._replace(population=population))

    def one_round(state: JumpState) -> JumpState:
        return _refitted(loops.repeat(sizes.num_snapshots, snapshot, state))

    return loops.repeat(
        sizes.num_rounds, one_round, _blank(population, mixture, sizes.num_snapshots)
    )


@lightly_compiled(static_argnames="count")
def _blank(population: Population, mixture: Mixture, count: int) -> JumpState:
    points, values, _ = population.particles
    draws = jnp.repeat(points[:, :, None], count, axis=2)
    log_densities = jnp.repeat(values[:, :, None], count, axis=2)
    unknown = jnp.full_like(mixture.log_weights, -jnp.inf)
    return JumpState(population, mixture, draws, log_densities, unknown)


@lightly_compiled
def _recorded(state: JumpState) -> JumpState:
    def pushed(old: Array, new: Array) -> Array:
        return jnp.concatenate([old[:, :, 1:], new[:, :, None]], axis=2)

    points, values, _ = state.population.particles
    return state._replace(
        draws=pushed(state.draws, points), log_densities=pushed(state.log_densities, values)
    )


@lightly_compiled
def _start_at_seeds(noise: Array, kernel: Kernel, seeds: Mixture) -> tuple[Kernel, Array]:
    in_use = jnp.isfinite(seeds.log_weights)
    turns = jnp.arange(len(kernel.colourings)) % jnp.maximum(jnp.sum(in_use), 1)
    chosen, dimension = jnp.argsort(-seeds.log_weights)[turns], seeds.means.shape[1]
    offsets = 0.7 * times_each(noise[..., 2:], seeds.colourings[chosen])
    points = seeds.means[chosen, None] + offsets.reshape(len(chosen), -1, dimension)
    log_step = jnp.full_like(kernel.log_step, -0.5 - math.log(dimension) / 4)
    kernel = kernel._replace(colourings=seeds.colourings[chosen], log_step=log_step)
    return kernel, points.reshape(offsets.shape)


@lightly_compiled
def _fitted_seeds(seeds: Mixture, draws: Array, log_densities: Array) -> Mixture:
    rows = jnp.where(jnp.isfinite(log_densities)[..., None], draws, draws[0, 0, 0])
    # The particles were dealt out evenly, so their counts say nothing of the weights.
    return with_weights(refit(seeds, rows.reshape(-1, rows.shape[-1])), seeds.log_weights)


@compiled
def _propose(noise: Array, mixture: Mixture, log_masses: Array) -> tuple[Mixture, Array]:
    in_use = jnp.isfinite(mixture.log_weights)
    fitted, weighed = jnp.exp(mixture.log_weights), jnp.nan_to_num(jax.nn.softmax(log_masses))
    weights = (1 - _EVEN_SHARE) / 2 * (fitted + weighed) + _EVEN_SHARE * in_use / jnp.sum(in_use)
    proposal = with_weights(mixture, jnp.log(weights))
    points = proposal.push(noise.reshape(-1, noise.shape[-1]))
    return proposal, points.reshape(*noise.shape[:2], -1)


@compiled
def _jumped(state: JumpState, proposal: Mixture, new: Sample, noise: Array) -> JumpState:
    old, log_uniforms = state.population.particles, jnp.log(jax.scipy.special.ndtr(noise[..., 0]))
    both = jnp.stack([new.points, old.points]).reshape(-1, old.points.shape[-1])
    scores = proposal.log_weights[:, None] + proposal.component_log_probs(both)
    log_q = jax.nn.logsumexp(scores, axis=0)
    ratios = jnp.stack([new.log_densities, old.log_densities]).ravel() - log_q
    new_ratios, old_ratios = ratios.reshape(2, *log_uniforms.shape)
    particles = where(log_uniforms < new_ratios - old_ratios, new, old)
    shared_out = (scores + (ratios - log_q))[:, : log_uniforms.size]
    log_masses = jnp.logaddexp(state.log_masses, jax.nn.logsumexp(shared_out, axis=1))
    population = state.population._replace(particles=particles)
    return state._replace(population=population, log_masses=log_masses)


@lightly_compiled
def _refitted(state: JumpState) -> JumpState:
    runs = state.draws.reshape(NUM_RUNS, -1, state.draws.shape[-1])
    population = state.population
    return state._replace(
        population=population._replace(kernel=suited_to(population.kernel, population.particles)),
        mixture=refit(state.mixture, rows_by_half(runs, 2)[1]),
        log_masses=jnp.full_like(state.log_masses, -jnp.inf),
    )
