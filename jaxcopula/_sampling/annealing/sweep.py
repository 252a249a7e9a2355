"""Carrying particles from the fit to the posterior, and as many draws the other way, at once.

Moves are Hamiltonian, in the fit's base coordinates. The normal part of the motion is a rotation
and is taken exactly, so a step can be long when the fit is close, however many dimensions there
are. BlackJAX's kernel has no use here: it would recompute the gradient at every change of b.
Without gradients the same move is Crank and Nicolson's, which is slower and as valid.
"""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.target import Target, evaluate_with_gradients, needs_own_program
from jaxcopula._proposals.transport import Transport
from jaxcopula._runtime import loops
from jaxcopula._runtime.progress import Advance
from jaxcopula._runtime.staging import compiled, is_eager, lightly_compiled
from jaxcopula._sampling.annealing.path import LONGEST, NUM_KNOTS, Path, Profile, core_spread

# Steps adapt to the acceptance of moves that end in the support, and moves to the share that do.
_RATES_SOUGHT = (0.75, 0.6)
_JITTER = 0.4
# Some moves are up to a hundred times shorter, which frees a particle from a steep corner.
_SHARE_SHORT, _LOG_SHORTEST = 0.15, -4.6
_SECONDS_A_LAUNCH = 0.25  # so that progress shows, and Ctrl-C is heard


class Ends(NamedTuple):
    """The two densities, and the coordinates to keep for the checks."""

    target: Target
    transport: Transport  # or a flow, which has the same methods
    columns: Any


class Schedule(NamedTuple):
    path: Path
    num_levels: Array
    max_leapfrogs: Array
    gain: Array  # of the step size's adaptation: only a pilot's is not zero

    def leapfrogs(self, place: Array, offsets: Array | float = 0.0) -> Array:
        """The same at `place` and `1 - place`, so both directions make the same move at one b."""
        log_lengths = self.path.log_length(jnp.stack([place, 1 - place])) + offsets
        log_count = jnp.mean(log_lengths[:, 1] - log_lengths[:, 0])
        count = jnp.clip(jnp.round(jnp.exp(log_count)), 1, self.max_leapfrogs)
        return count.astype(jnp.int32)


class Particles(NamedTuple):
    """The first half are on their way to the posterior, and the second half from it."""

    base: Array
    log_ratios: Array  # log f - log q
    slopes: Array  # of the log ratios, in the base coordinates
    log_densities: Array
    points: Array  # only the columns that are checked


class State(NamedTuple):
    level: Array
    particles: Particles
    log_weights: Array  # the sum over levels of the change in b times the log ratio
    offsets: Array  # what adaptation has added to each direction's log lengths
    profile: Profile
    num_gradients: Array


class _Trajectory(NamedTuple):
    """A move in progress. The density is evaluated between its stages."""

    at: Particles
    momenta: Array
    exponents: Array
    angles: Array
    energy: Array  # at the start
    log_uniforms: Array
    num_leapfrogs: Array


def sweep(key: Array, ends: Ends, schedule: Schedule, draws: Array, advance: Advance) -> State:
    state = _start(key, ends.transport, ends.columns, draws)
    if not is_eager((key, ends, schedule, draws)):
        return _descend(key, ends, schedule, state, schedule.num_levels)
    # Going back to the host for each of thousands of small steps takes up to four times as long as
    # compiling the density into the loop. So that is done only where its own program is needed.
    descend = _levels if needs_own_program(ends.target, draws[0]) else _descend
    done, stride, total = 0, 1, int(schedule.num_levels)
    while done < total:
        started, stop = time.monotonic(), min(done + stride, total)
        state = jax.block_until_ready(descend(key, ends, schedule, state, np.int32(stop)))
        advance(stop - done)
        done, stride = stop, stride * (2 if time.monotonic() < started + _SECONDS_A_LAUNCH else 1)
    return state


def _levels(key: Array, ends: Ends, schedule: Schedule, state: State, stop: Any) -> State:
    target, transport, columns = ends

    def leapfrog(trajectory: _Trajectory) -> _Trajectory:
        trajectory, points = _drifted(transport, trajectory)
        return _kicked(transport, columns, trajectory, *evaluate_with_gradients(target, points))

    def level(state: State) -> State:
        """Move at this b, and then weigh the way to the next. Level 0 only evaluates the start."""
        trajectory = _launched(key, transport, schedule, state)
        return _landed(
            transport, schedule, state, loops.repeat(trajectory.num_leapfrogs, leapfrog, trajectory)
        )

    return loops.repeat(stop - state.level, level, state)


_descend = compiled(_levels)


@lightly_compiled
def _start(key: Array, transport: Transport, columns: Array, draws: Array) -> State:
    proposals = transport.sample_base(jax.random.fold_in(key, 2**31 - 1), len(draws))
    base = jnp.concatenate([proposals, transport.to_base(draws)])
    zeros, unknown = jnp.zeros_like(base[:, 0]), jnp.full((2, NUM_KNOTS), jnp.nan, base.dtype)
    particles = Particles(base, zeros, jnp.zeros_like(base), zeros, base[:, columns])
    profile = Profile(unknown, jnp.stack([unknown, unknown], axis=-1))
    return State(
        jnp.int32(0), particles, zeros, jnp.zeros((2, 2), base.dtype), profile, jnp.int32(0)
    )


def _places(schedule: Schedule, level: Array) -> Array:
    """Of the two directions."""
    places = jnp.stack([level, schedule.num_levels - level]) / schedule.num_levels
    return places.astype(schedule.gain.dtype)


def _each_particle(state: State, by_direction: Array) -> Array:
    return jnp.repeat(by_direction, len(state.log_weights) // 2)


@compiled
def _launched(key: Array, transport: Transport, schedule: Schedule, state: State) -> _Trajectory:
    here, moving, start = _places(schedule, state.level), state.level > 0, state.particles
    exponents = _each_particle(state, schedule.path.exponent(here))
    leapfrogs = jnp.where(moving, schedule.leapfrogs(here[0], state.offsets), 1)
    lengths = jnp.exp(schedule.path.log_length(here) + state.offsets)
    steps = _each_particle(state, moving * jnp.minimum(lengths[:, 0], lengths[:, 1] / leapfrogs))

    (count, dimension), key = start.base.shape, jax.random.fold_in(key, state.level)
    # One flat draw of everything: each further generator would add to the time to compile.
    noise = jax.random.normal(key, (count * (dimension + 2),), steps.dtype).reshape(count, -1)
    momenta, uniforms = noise[:, 2:], jax.scipy.special.ndtr(noise[:, :2])
    shortening = jnp.exp(_LOG_SHORTEST * jnp.maximum(1 - uniforms[:, 0] / _SHARE_SHORT, 0))
    angles = (steps * shortening * (1 - _JITTER * uniforms[:, 0]))[:, None]
    energy = _energy(transport, start, momenta, exponents)
    return _Trajectory(
        start, momenta, exponents, angles, energy, jnp.log(uniforms[:, 1]), leapfrogs
    )


@compiled
def _drifted(transport: Transport, trajectory: _Trajectory) -> tuple[_Trajectory, Array]:
    """Half a kick and a rotation; and the points at which the density is needed."""
    base, momenta = trajectory.at.base, _after_kick(transport, trajectory)
    cosines, sines = jnp.cos(trajectory.angles), jnp.sin(trajectory.angles)
    at = trajectory.at._replace(base=base * cosines + momenta * sines)
    points, _ = transport.from_base(at.base)
    # The density need not survive a trajectory that has overflowed.
    points = jnp.where(
        jnp.all(jnp.isfinite(points), axis=1, keepdims=True), points, transport.origin
    )
    return trajectory._replace(at=at, momenta=momenta * cosines - base * sines), points


@compiled
def _kicked(
    transport: Transport,
    columns: Array,
    trajectory: _Trajectory,
    log_densities: Array,
    gradients: Array,
) -> _Trajectory:
    (points, log_q), pull_back = jax.vjp(transport.from_base, trajectory.at.base)
    (slopes,) = pull_back((gradients, -jnp.ones_like(log_q)))
    finite = jnp.all(jnp.isfinite(points), axis=1)
    at = Particles(
        trajectory.at.base,
        jnp.where(finite, log_densities - log_q, -jnp.inf),
        jnp.where(jnp.isfinite(slopes), slopes, 0),
        log_densities,
        jnp.where(finite[:, None], points[:, columns], transport.origin[columns]),
    )
    return trajectory._replace(at=at, momenta=_after_kick(transport, trajectory._replace(at=at)))


def _after_kick(transport: Transport, trajectory: _Trajectory) -> Array:
    base = trajectory.at.base
    beyond_normal = jax.grad(lambda z: jnp.sum(transport.base_log_prob(z)))(base) + base
    force = trajectory.exponents[:, None] * trajectory.at.slopes + beyond_normal
    return trajectory.momenta + trajectory.angles / 2 * force


def _energy(transport: Transport, at: Particles, momenta: Array, exponents: Array) -> Array:
    potential = -transport.base_log_prob(at.base) - exponents * at.log_ratios
    return potential + jnp.sum(momenta**2, axis=1) / 2


@compiled
def _landed(
    transport: Transport, schedule: Schedule, state: State, trajectory: _Trajectory
) -> State:
    here, moving, dtype = _places(schedule, state.level), state.level > 0, trajectory.energy.dtype
    log_chances = trajectory.energy - _energy(
        transport, trajectory.at, trajectory.momenta, trajectory.exponents
    )
    log_chances = jnp.where(jnp.isfinite(log_chances), log_chances, jnp.nan)  # it left the support
    accepted = (trajectory.log_uniforms < log_chances) | ~moving

    def choose(new: Array, old: Array) -> Array:
        return jnp.where(accepted.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    particles = jax.tree.map(choose, trajectory.at, state.particles)
    following = _each_particle(state, schedule.path.exponent(_places(schedule, state.level + 1)))
    rises, alive = jnp.abs(following - trajectory.exponents), jnp.isfinite(particles.log_ratios)
    # A proposal outside the support has no weight, and neither has a draw that q cannot reach.
    lost = _each_particle(state, jnp.array([-jnp.inf, jnp.inf], dtype))
    log_lengths = schedule.path.log_length(here) + state.offsets
    log_lengths += schedule.gain * moving * _surplus(jnp.exp(jnp.minimum(log_chances, 0)), alive)
    log_lengths = jnp.minimum(log_lengths, jnp.log(jnp.array(LONGEST, dtype)))
    knots = jnp.round(here * (NUM_KNOTS - 1)).astype(jnp.int32)
    seen = Profile(core_spread(particles.log_ratios.reshape(2, -1)), log_lengths)
    return State(
        state.level + 1,
        particles,
        state.log_weights + jnp.where(alive, rises * particles.log_ratios, lost),
        jnp.where(schedule.gain > 0, log_lengths - schedule.path.log_length(here), 0),
        jax.tree.map(
            lambda table, new: table.at[np.arange(2), knots].set(new), state.profile, seen
        ),
        state.num_gradients + len(accepted) * trajectory.num_leapfrogs,
    )


def _surplus(chances: Array, alive: Array) -> Array:
    """How far each direction's two rates are above those sought."""
    chances, alive = chances.reshape(2, -1), alive.reshape(2, -1)
    inside = ~jnp.isnan(chances)
    rates = (
        jnp.mean(chances, 1, where=inside),
        jnp.mean(inside.astype(chances.dtype), 1, where=alive),
    )
    return jnp.nan_to_num(jnp.stack(rates, axis=1) - jnp.array(_RATES_SOUGHT, chances.dtype))
