"""A pilot, and then longer and longer runs until the error is met or the budget is gone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._runtime import loops
from jaxcopula._runtime.progress import show_progress
from jaxcopula._runtime.staging import is_concrete, lightly_compiled
from jaxcopula._sampling.annealing.path import NUM_KNOTS, Profile, pilot_path, tuned_path
from jaxcopula._sampling.annealing.sweep import Ends, Schedule, State, sweep
from jaxcopula._sampling.bridge.agreement import Scored
from jaxcopula._sampling.bridge.solver import LogRatios, solve

# Each way. The error depends on particles times levels, and few, slow particles are the safer.
NUM_PARTICLES = 128
_GROUP = 32  # each way, in one batch
_MAX_LEAPFROGS = 32
_PILOT_GAIN = 1.5
_AIM = 0.75  # of the goal, since a near miss would cost a whole run
_MOVES_TO_FORGET = 1.5
_FEWEST_LEVELS = 4
MIN_GRADIENTS = 10_000


class Run(NamedTuple):
    """The latest run, and the schedule for the next, which has no levels if there is to be none."""

    number: Array
    schedule: Schedule
    num_levels: Array
    num_gradients: Array  # of all runs so far, and the pilot
    arrivals: Scored  # the particles from the fit: their log ratios are their log weights
    departures: Array  # the log weights of the particles from the draws


def run_until(
    key: Array,
    ends: Ends,
    draws: Any,
    plain_ratios: tuple[Array, Array],
    needed: Array,
    goal: Any,
    max_gradients: int,
) -> Run:
    """Anneal in both directions.

    Args:
        key: A JAX key.
        ends: What to anneal between.
        draws: The draws to start from, which the fit has not seen: `starting_rows` of them.
        plain_ratios: Some values of log f - log q, at proposals and at draws.
        needed: If false, which matters only inside `jit`, nothing is spent.
        goal: The standard error to reach.
        max_gradients: The budget.
    """
    size = min(_GROUP, len(draws))
    pilot = _pilot_schedule(*plain_ratios, needed, max_gradients)
    with show_progress("Tuning the annealing", NUM_KNOTS - 1, delay=1) as advance:
        state = sweep(key, ends, pilot, draws[:: len(draws) // size], advance)

    def once_more(run: Run) -> Run:
        groups = [
            (np.int32(start), draws[start : start + size]) for start in range(0, len(draws), size)
        ]
        total = len(groups) * int(run.schedule.num_levels) if is_concrete(run) else None
        with show_progress("Annealing", total, delay=1) as advance:

            def one_group(group: tuple[Array, Array], run: Run) -> State:
                return sweep(
                    _key_of(key, run.number, group[0]), ends, run.schedule, group[1], advance
                )

            return _review(run, loops.map_each(one_group, groups, run), goal, max_gradients)

    first = _first_run(
        pilot, state.profile, state.num_gradients, draws[:, ends.columns], goal, max_gradients
    )
    return loops.repeat_while(lambda run: run.schedule.num_levels > 0, once_more, first)


def starting_rows(num_draws: int) -> np.ndarray:
    """Evenly spread, so that they are nearly independent, and in whole groups."""
    count = min(NUM_PARTICLES, num_draws if num_draws < _GROUP else num_draws // _GROUP * _GROUP)
    return np.arange(count) * num_draws // count


def least_variance(share_outside: Any) -> Any:
    """Particles that start outside the support are lost, however long the run."""
    return share_outside / (1 - share_outside + 1e-9) / NUM_PARTICLES


def log_ratios_of(run: Run) -> LogRatios:
    forward = run.arrivals.log_ratios
    return LogRatios(run.departures[None, None], forward[:, None, None], len(forward), False)


@lightly_compiled
def _key_of(key: Array, number: Any, group: Any) -> Array:
    return jax.random.fold_in(key, 2**30 + number * NUM_PARTICLES + group)


@lightly_compiled
def _pilot_schedule(
    at_proposals: Array, at_draws: Array, needed: Any, max_gradients: int
) -> Schedule:
    # The pilot may take a quarter of the budget.
    leapfrogs = jnp.clip(max_gradients // (8 * _GROUP * NUM_KNOTS), 1, _MAX_LEAPFROGS)
    path, gain = pilot_path(at_proposals, at_draws), jnp.asarray(_PILOT_GAIN, at_draws.dtype)
    return Schedule(path, jnp.int32(needed * (NUM_KNOTS - 1)), jnp.int32(leapfrogs), gain)


@lightly_compiled
def _first_run(
    pilot: Schedule, profile: Profile, spent: Array, points: Any, goal: Any, max_gradients: int
) -> Run:
    path, length = tuned_path(pilot.path, profile)
    zeros = jnp.zeros_like(points[:, 0])
    schedule = pilot._replace(path=path, gain=0 * pilot.gain)
    wanted = _MOVES_TO_FORGET * length**2 / (2 * len(points) * (_AIM * goal) ** 2)
    levels = jnp.maximum(_affordable(schedule, wanted, len(points), max_gradients - spent), 1)
    schedule = schedule._replace(num_levels=jnp.where(pilot.num_levels > 0, levels, 0))
    return Run(jnp.int32(0), schedule, jnp.int32(0), spent, Scored(points, zeros, zeros), zeros)


@lightly_compiled
def _review(run: Run, states: list[State], goal: Array, max_gradients: int) -> Run:
    def joined(direction: int, *leaves: Array) -> Array:
        return jnp.concatenate([jnp.split(leaf, 2)[direction] for leaf in leaves])

    ends = [Scored(x.particles.points, x.particles.log_densities, x.log_weights) for x in states]
    run = Run(
        run.number + 1,
        run.schedule,
        run.schedule.num_levels,
        run.num_gradients + sum(state.num_gradients for state in states),
        jax.tree.map(lambda *leaves: joined(0, *leaves), *ends),
        joined(1, *(state.log_weights for state in states)),
    )
    solution, count = solve(log_ratios_of(run)), len(run.departures)
    variance = solution.draw_variance + solution.proposal_variance
    # With little overlap the error saturates, but the gap between the directions keeps growing.
    gap = jnp.median(run.departures) - jnp.median(run.arrivals.log_ratios)
    per_particle = jnp.where(jnp.isfinite(gap) & (gap > 4), gap / (2 * count), variance)
    wanted = run.num_levels * jnp.fmax(per_particle / (_AIM * goal) ** 2, 1.5)
    levels = _affordable(run.schedule, wanted, count, max_gradients - run.num_gradients)
    again = ~((variance <= goal**2) & (gap < 4)) & (levels > 1.2 * run.num_levels)
    again &= ~(variance < 1.5 * least_variance(jnp.mean(jnp.isneginf(run.arrivals.log_ratios))))
    return run._replace(schedule=run.schedule._replace(num_levels=jnp.where(again, levels, 0)))


def _affordable(schedule: Schedule, wanted: Array, count: int, left: Array) -> Array:
    """The levels wanted, or all that are left if too few would remain for a longer run."""
    places = jnp.linspace(0, 1, 4 * NUM_KNOTS, dtype=wanted.dtype)
    most = 0.95 * left / (2 * count * jnp.mean(jax.vmap(schedule.leapfrogs)(places)))
    wanted = jnp.fmax(wanted, _FEWEST_LEVELS)
    return jnp.where(wanted < 0.4 * most, wanted, most).astype(jnp.int32)
