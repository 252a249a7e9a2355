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
from jaxcopula._runtime.staging import compiled, is_eager, light
from jaxcopula._sampling.annealing.path import LONGEST, NUM_KNOTS, Path, Survey, core_spread

# Steps adapt to the acceptance of moves that end in the support, and moves to the share that do.
_RATES_SOUGHT = (0.75, 0.6)
_JITTER = 0.4
# Some moves are up to a hundred times shorter, which frees a particle from a steep corner.
_SHARE_SHORT, _LOG_SHORTEST = 0.15, -4.6
_SECONDS_A_LAUNCH = 0.25  # so that progress shows, and Ctrl-C is heard


class Ends(NamedTuple):
    """The two densities, and the coordinates to keep for the checks."""

    target: Target
    transport: Transport
    columns: Any


class Plan(NamedTuple):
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
    survey: Survey
    num_gradients: Array


class _Flight(NamedTuple):
    """A move in progress. The density is evaluated between its stages."""

    at: Particles
    momenta: Array
    exponents: Array
    angles: Array
    energy: Array  # at the start
    log_uniforms: Array
    num_leapfrogs: Array


def sweep(key: Array, ends: Ends, plan: Plan, draws: Array, advance: Advance) -> State:
    state = _start(key, ends.transport, ends.columns, draws)
    if not is_eager((key, ends, plan, draws)):
        return _descend(key, ends, plan, state, plan.num_levels)
    # Going back to the host for each of thousands of small steps takes up to four times as long as
    # compiling the density into the loop. So that is done only where its own program is needed.
    descend = _levels if needs_own_program(ends.target, draws[0]) else _descend
    done, stride, total = 0, 1, int(plan.num_levels)
    while done < total:
        started, stop = time.monotonic(), min(done + stride, total)
        state = jax.block_until_ready(descend(key, ends, plan, state, np.int32(stop)))
        advance(stop - done)
        done, stride = stop, stride * (2 if time.monotonic() < started + _SECONDS_A_LAUNCH else 1)
    return state


def _levels(key: Array, ends: Ends, plan: Plan, state: State, stop: Any) -> State:
    target, transport, columns = ends

    def leapfrog(flight: _Flight) -> _Flight:
        flight, points = _drifted(transport, flight)
        return _kicked(transport, columns, flight, *evaluate_with_gradients(target, points))

    def level(state: State) -> State:
        """Move at this b, and then weigh the way to the next. Level 0 only evaluates the start."""
        flight = _launched(key, transport, plan, state)
        return _landed(transport, plan, state, loops.repeat(flight.num_leapfrogs, leapfrog, flight))

    return loops.repeat(stop - state.level, level, state)


_descend = compiled(_levels)


@light
def _start(key: Array, transport: Transport, columns: Array, draws: Array) -> State:
    proposals = transport.sample_base(jax.random.fold_in(key, 2**31 - 1), len(draws))
    base = jnp.concatenate([proposals, transport.to_base(draws)])
    zeros, unknown = jnp.zeros_like(base[:, 0]), jnp.full((2, NUM_KNOTS), jnp.nan, base.dtype)
    particles = Particles(base, zeros, jnp.zeros_like(base), zeros, base[:, columns])
    survey = Survey(unknown, jnp.stack([unknown, unknown], axis=-1))
    return State(
        jnp.int32(0), particles, zeros, jnp.zeros((2, 2), base.dtype), survey, jnp.int32(0)
    )


def _places(plan: Plan, level: Array) -> Array:
    """Of the two directions."""
    places = jnp.stack([level, plan.num_levels - level]) / plan.num_levels
    return places.astype(plan.gain.dtype)


def _each_particle(state: State, by_direction: Array) -> Array:
    return jnp.repeat(by_direction, len(state.log_weights) // 2)


@compiled
def _launched(key: Array, transport: Transport, plan: Plan, state: State) -> _Flight:
    here, moving, start = _places(plan, state.level), state.level > 0, state.particles
    exponents = _each_particle(state, plan.path.exponent(here))
    leapfrogs = jnp.where(moving, plan.leapfrogs(here[0], state.offsets), 1)
    lengths = jnp.exp(plan.path.log_length(here) + state.offsets)
    steps = _each_particle(state, moving * jnp.minimum(lengths[:, 0], lengths[:, 1] / leapfrogs))

    (count, dimension), key = start.base.shape, jax.random.fold_in(key, state.level)
    # One flat draw of everything: each further generator would add to the time to compile.
    noise = jax.random.normal(key, (count * (dimension + 2),), steps.dtype).reshape(count, -1)
    momenta, uniforms = noise[:, 2:], jax.scipy.special.ndtr(noise[:, :2])
    shortening = jnp.exp(_LOG_SHORTEST * jnp.maximum(1 - uniforms[:, 0] / _SHARE_SHORT, 0))
    angles = (steps * shortening * (1 - _JITTER * uniforms[:, 0]))[:, None]
    energy = _energy(transport, start, momenta, exponents)
    return _Flight(start, momenta, exponents, angles, energy, jnp.log(uniforms[:, 1]), leapfrogs)


@compiled
def _drifted(transport: Transport, flight: _Flight) -> tuple[_Flight, Array]:
    """Half a kick and a rotation; and the points at which the density is needed."""
    base, momenta = flight.at.base, _after_kick(transport, flight)
    cosines, sines = jnp.cos(flight.angles), jnp.sin(flight.angles)
    at = flight.at._replace(base=base * cosines + momenta * sines)
    points, _ = transport.from_base(at.base)
    # The density need not survive a trajectory that has overflowed.
    points = jnp.where(
        jnp.all(jnp.isfinite(points), axis=1, keepdims=True), points, transport.origin
    )
    return flight._replace(at=at, momenta=momenta * cosines - base * sines), points


@compiled
def _kicked(
    transport: Transport, columns: Array, flight: _Flight, log_densities: Array, gradients: Array
) -> _Flight:
    (points, log_q), pull_back = jax.vjp(transport.from_base, flight.at.base)
    (slopes,) = pull_back((gradients, -jnp.ones_like(log_q)))
    finite = jnp.all(jnp.isfinite(points), axis=1)
    at = Particles(
        flight.at.base,
        jnp.where(finite, log_densities - log_q, -jnp.inf),
        jnp.where(jnp.isfinite(slopes), slopes, 0),
        log_densities,
        jnp.where(finite[:, None], points[:, columns], transport.origin[columns]),
    )
    return flight._replace(at=at, momenta=_after_kick(transport, flight._replace(at=at)))


def _after_kick(transport: Transport, flight: _Flight) -> Array:
    base = flight.at.base
    beyond_normal = jax.grad(lambda z: jnp.sum(transport.base_log_prob(z)))(base) + base
    force = flight.exponents[:, None] * flight.at.slopes + beyond_normal
    return flight.momenta + flight.angles / 2 * force


def _energy(transport: Transport, at: Particles, momenta: Array, exponents: Array) -> Array:
    potential = -transport.base_log_prob(at.base) - exponents * at.log_ratios
    return potential + jnp.sum(momenta**2, axis=1) / 2


@compiled
def _landed(transport: Transport, plan: Plan, state: State, flight: _Flight) -> State:
    here, moving, dtype = _places(plan, state.level), state.level > 0, flight.energy.dtype
    log_chances = flight.energy - _energy(transport, flight.at, flight.momenta, flight.exponents)
    log_chances = jnp.where(jnp.isfinite(log_chances), log_chances, jnp.nan)  # it left the support
    accepted = (flight.log_uniforms < log_chances) | ~moving

    def choose(new: Array, old: Array) -> Array:
        return jnp.where(accepted.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    particles = jax.tree.map(choose, flight.at, state.particles)
    following = _each_particle(state, plan.path.exponent(_places(plan, state.level + 1)))
    rises, alive = jnp.abs(following - flight.exponents), jnp.isfinite(particles.log_ratios)
    # A proposal outside the support has no weight, and neither has a draw that q cannot reach.
    lost = _each_particle(state, jnp.array([-jnp.inf, jnp.inf], dtype))
    log_lengths = plan.path.log_length(here) + state.offsets
    log_lengths += plan.gain * moving * _surplus(jnp.exp(jnp.minimum(log_chances, 0)), alive)
    log_lengths = jnp.minimum(log_lengths, jnp.log(jnp.array(LONGEST, dtype)))
    knots = jnp.round(here * (NUM_KNOTS - 1)).astype(jnp.int32)
    seen = Survey(core_spread(particles.log_ratios.reshape(2, -1)), log_lengths)
    return State(
        state.level + 1,
        particles,
        state.log_weights + jnp.where(alive, rises * particles.log_ratios, lost),
        jnp.where(plan.gain > 0, log_lengths - plan.path.log_length(here), 0),
        jax.tree.map(lambda table, new: table.at[np.arange(2), knots].set(new), state.survey, seen),
        state.num_gradients + len(accepted) * flight.num_leapfrogs,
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
