"""Running a sampler's chains, with any leading blocks held at the point.

What a run holds and measures is traced, so the warm-up, the main run and every reduced run share
one compiled program.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._estimators.chib.blocks import GibbsBlock, LatentBlock, MetropolisBlock
from jaxcopula._estimators.chib.metropolis import Metropolis, Walk
from jaxcopula._estimators.chib.sampler import Sampler, State
from jaxcopula._runtime.staging import compiled

NO_BLOCK = -1


class Schedule(NamedTuple):
    """What one run does. Blocks are given by their place in the sweep."""

    num_discarded: int
    num_kept: int
    first_free: int = 0  # parameters before this block are held at the point
    measured: int = NO_BLOCK  # record this block's density of arriving at the point
    probed: int = NO_BLOCK  # record this held Metropolis block's chance of leaving the point
    tuning: bool = False


class Chains(NamedTuple):
    """Where the chains stand. Each array has a leading axis over chains."""

    state: State
    walks: tuple[Walk | None, ...]


class Record(NamedTuple):
    """What each sweep leaves behind. The logs are 0 where there is nothing to measure."""

    draws: Array  # (chain, draw, dimension): the parameters, flat and unconstrained
    log_arrivals: Array  # (chain, draw)
    log_departures: Array  # (chain, draw)


class MainRun(NamedTuple):
    """The full sampler's output, which does not depend on which blocks go to a copula."""

    chains: Chains
    point: Array  # flat: where the posterior density is estimated
    record: Record


def main_run(
    key: Array, sampler: Sampler, state: State, num_chains: int, num_warmup: int, num_draws: int
) -> MainRun:
    """Warm up, choose the point from the end of the warm-up, and sample."""
    chains, point = _start(sampler, state, num_chains)
    num_kept = min(num_warmup // 2, num_draws)
    warm_up = Schedule(num_warmup - num_kept, num_kept, tuning=True)
    chains, record = run(key, 0, sampler, chains, point, warm_up, num_draws)
    chains, point = _settle(chains, record, num_kept)
    first = next(i for i, block in enumerate(sampler.sweep) if not isinstance(block, LatentBlock))
    schedule = Schedule(0, num_draws, measured=first)
    chains, record = run(key, 1, sampler, chains, point, schedule, num_draws)
    return MainRun(chains, point, record)


@compiled
def parameter_draws(sampler: Sampler, main: MainRun) -> State:
    """The main run's (chain, draw, ...) parameters, on their own scale."""
    unflatten = functools.partial(sampler.unflatten, sampler.parameters)
    return jax.vmap(jax.vmap(unflatten))(main.record.draws)[0]


@compiled(static_argnames="length")
def run(
    key: Array,
    number: int,
    sampler: Sampler,
    chains: Chains,
    point: Array,
    schedule: Schedule,
    length: int,
) -> tuple[Chains, Record]:
    """Advance all chains. `number` tells the runs' random numbers apart."""
    values, _ = sampler.unflatten(sampler.parameters, point)

    def one_chain(key: Array, chain: Chains) -> tuple[Chains, Record]:
        def advance(index: Array, carry: tuple[Chains, Record]) -> tuple[Chains, Record]:
            gain = jnp.where(schedule.tuning, 2 * (index + 1.0) ** -0.6, 0).astype(point.dtype)
            sweep_key = jax.random.fold_in(key, index)
            chain, logs = _sweep(sweep_key, sampler, carry[0], values, schedule, gain)
            flat = sampler.flatten(sampler.parameters, chain.state).astype(point.dtype)
            row = jnp.maximum(index - schedule.num_discarded, 0)
            record = jax.tree.map(
                lambda rows, new: rows.at[row].set(new), carry[1], Record(flat, *logs)
            )
            return chain, record

        # Free parameters start at the point too, in case their support depends on held ones.
        held = schedule.first_free > 0
        current = {name: chain.state[name] for name in values}
        start = jax.tree.map(functools.partial(jnp.where, held), values, current)
        zeros = jnp.zeros(length, point.dtype)
        carry = (
            chain._replace(state=chain.state | start),
            Record(jnp.zeros((length, len(point)), point.dtype), zeros, zeros),
        )
        return jax.lax.fori_loop(0, schedule.num_discarded + schedule.num_kept, advance, carry)

    num_chains = len(jax.tree.leaves(chains)[0])
    keys = jax.random.split(jax.random.fold_in(key, number), num_chains)
    return jax.vmap(one_chain)(keys, chains)


def _sweep(
    key: Array, sampler: Sampler, chain: Chains, point: State, schedule: Schedule, gain: Array
) -> tuple[Chains, tuple[Array, Array]]:
    state, walks = chain.state, list(chain.walks)
    arrival = departure = jnp.zeros_like(gain)
    keys = jax.random.split(key, len(sampler.sweep))
    for index, block in enumerate(sampler.sweep):
        if isinstance(block, LatentBlock):
            state = state | sampler.draw(block, "sample", keys[index], state)
            continue
        free, probed = index >= schedule.first_free, index == schedule.probed
        kernel = _Kernel(sampler, block, walks[index], state)
        if isinstance(block, MetropolisBlock) or block.log_prob is not None:
            arrival += _if(
                index == schedule.measured, kernel.log_arrival, point, otherwise=0 * gain
            )
        old = {name: state[name] for name in block.names}
        new, log_acceptance, walks[index] = _if(
            free | probed, kernel.step, keys[index], gain, otherwise=(old, 0 * gain, walks[index])
        )
        state = state | jax.tree.map(functools.partial(jnp.where, free), new, old)
        departure += jnp.where(probed, log_acceptance, 0)
    return Chains(state, tuple(walks)), (arrival, departure)


class _Kernel(NamedTuple):
    """A block of parameters at one state. A Gibbs step is one that is always accepted."""

    sampler: Sampler
    block: GibbsBlock | MetropolisBlock
    walk: Walk | None
    state: State

    def log_arrival(self, point: State) -> Array:
        sampler, block, walk, state = self
        target = state | {name: point[name] for name in block.names}
        if isinstance(block, GibbsBlock):
            return sampler.score(block, "log_prob", target)
        return Metropolis(sampler, block, walk).log_transition(state, target)

    def step(self, key: Array, gain: Array) -> tuple[State, Array, Walk | None]:
        sampler, block, walk, state = self
        if isinstance(block, GibbsBlock):
            return sampler.draw(block, "sample", key, state), 0 * gain, None
        state, log_acceptance, walk = Metropolis(sampler, block, walk).step(key, state, gain)
        return {name: state[name] for name in block.names}, log_acceptance, walk


def _if(condition: Any, function: Any, *inputs: Any, otherwise: Any) -> Any:
    return jax.lax.cond(condition, lambda: function(*inputs), lambda: otherwise)


@compiled(static_argnames="num_chains")
def _start(sampler: Sampler, state: State, num_chains: int) -> tuple[Chains, Array]:
    dtype = jax.tree.leaves(state[sampler.parameters[0]])[0].dtype
    walks = tuple(
        Walk.untuned(sampler.flatten(block.names, state).astype(dtype))
        if isinstance(block, MetropolisBlock) and block.propose is None
        else None
        for block in sampler.sweep
    )
    chains = jax.tree.map(
        lambda leaf: jnp.full((num_chains, *leaf.shape), leaf, leaf.dtype), Chains(state, walks)
    )
    return chains, sampler.flatten(sampler.parameters, state).astype(dtype)


@compiled
def _settle(chains: Chains, record: Record, num_kept: int) -> tuple[Chains, Array]:
    """Give all chains one proposal, so that they estimate the same averages, and pick the point.

    Unlike a median, a mean respects undeclared constraints such as summing to one.
    """
    walks = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[0], leaf.shape), chains.walks)
    point = jnp.sum(jnp.mean(record.draws, axis=0), axis=0) / num_kept
    return chains._replace(walks=walks), point
