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

from jaxcopula._annealing.path import LONGEST, NUM_KNOTS, Path, Survey, core_spread
from jaxcopula._densities.transport import Transport
from jaxcopula._numerics import loops
from jaxcopula._numerics.staging import compiled
from jaxcopula._posterior.target import HostTarget, Target, evaluate_with_gradients
from jaxcopula._progress import Advance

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
    columns: Array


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


def sweep(key: Array, ends: Ends, plan: Plan, draws: Array, advance: Advance) -> State:
    state = _start(key, ends.transport, ends.columns, draws)
    if not loops.is_eager((key, ends, plan, draws)):
        return _descend(key, ends, plan, state, plan.num_levels)
    descend = _levels if isinstance(ends.target, HostTarget) else _descend
    done, stride, total = 0, 1, int(plan.num_levels)
    while done < total:
        started, stop = time.monotonic(), min(done + stride, total)
        state = jax.block_until_ready(descend(key, ends, plan, state, np.int32(stop)))
        advance(stop - done)
        done, stride = stop, stride * (2 if time.monotonic() < started + _SECONDS_A_LAUNCH else 1)
    return state


@compiled
def _start(key: Array, transport: Transport, columns: Array, draws: Array) -> State:
    proposals = transport.sample_base(jax.random.fold_in(key, 2**31 - 1), len(draws))
    base = jnp.concatenate([proposals, transport.to_base(draws)])
    zeros, unknown = jnp.zeros_like(base[:, 0]), jnp.full((2, NUM_KNOTS), jnp.nan, base.dtype)
    particles = Particles(base, zeros, jnp.zeros_like(base), zeros, base[:, columns])
    survey = Survey(unknown, jnp.stack([unknown, unknown], axis=-1))
    return State(
        jnp.int32(0), particles, zeros, jnp.zeros((2, 2), base.dtype), survey, jnp.int32(0)
    )


def _levels(key: Array, ends: Ends, plan: Plan, state: State, stop: Any) -> State:
    return loops.repeat(stop - state.level, lambda state: _level(key, ends, plan, state), state)


_descend = compiled(_levels)


def _level(key: Array, ends: Ends, plan: Plan, state: State) -> State:
    """Move at this b, and then weigh the way to the next. Level 0 only evaluates the start."""
    count, dtype = len(state.log_weights), state.log_weights.dtype

    def each_particle(by_direction: Array) -> Array:
        return jnp.repeat(by_direction, count // 2)

    def places(level: Array) -> Array:
        return (jnp.stack([level, plan.num_levels - level]) / plan.num_levels).astype(dtype)

    here, moving = places(state.level), state.level > 0
    exponents = plan.path.exponent(here)
    leapfrogs = jnp.where(moving, plan.leapfrogs(here[0], state.offsets), 1)
    log_lengths = plan.path.log_length(here) + state.offsets
    steps = jnp.minimum(jnp.exp(log_lengths[:, 0]), jnp.exp(log_lengths[:, 1]) / leapfrogs)
    particles, chances = _move(
        jax.random.fold_in(key, state.level),
        ends,
        state.particles,
        each_particle(exponents),
        each_particle(moving * steps),
        leapfrogs,
    )

    rises = each_particle(jnp.abs(plan.path.exponent(places(state.level + 1)) - exponents))
    # A proposal outside the support has no weight, and neither has a draw that q cannot reach.
    lost = each_particle(jnp.array([-jnp.inf, jnp.inf], dtype))
    terms = jnp.where(jnp.isfinite(particles.log_ratios), rises * particles.log_ratios, lost)
    log_lengths += plan.gain * moving * _surplus(chances, jnp.isfinite(particles.log_ratios))
    log_lengths = jnp.minimum(log_lengths, jnp.log(jnp.array(LONGEST, dtype)))
    knots = jnp.round(here * (NUM_KNOTS - 1)).astype(jnp.int32)
    seen = Survey(core_spread(particles.log_ratios.reshape(2, -1)), log_lengths)
    return State(
        state.level + 1,
        particles,
        state.log_weights + terms,
        jnp.where(plan.gain > 0, log_lengths - plan.path.log_length(here), 0),
        jax.tree.map(lambda table, new: table.at[np.arange(2), knots].set(new), state.survey, seen),
        state.num_gradients + count * leapfrogs,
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


def _move(
    key: Array, ends: Ends, start: Particles, exponents: Array, steps: Array, leapfrogs: Array
) -> tuple[Particles, Array]:
    """A corrected move of each particle, and its chance, which is NaN if it left the support."""
    (count, dimension), dtype = start.base.shape, start.base.dtype
    # One flat draw of everything: each further generator would add to the time to compile.
    noise = jax.random.normal(key, (count * (dimension + 2),), dtype).reshape(count, -1)
    first_momentum, uniforms = noise[:, 2:], jax.scipy.special.ndtr(noise[:, :2])
    shortening = jnp.exp(_LOG_SHORTEST * jnp.maximum(1 - uniforms[:, 0] / _SHARE_SHORT, 0))
    angles = (steps * shortening * (1 - _JITTER * uniforms[:, 0]))[:, None]

    def energy(at: Particles, momentum: Array) -> Array:
        potential = -ends.transport.base_log_prob(at.base) - exponents * at.log_ratios
        return potential + jnp.sum(momentum**2, axis=1) / 2

    def kick(at: Particles, momentum: Array) -> Array:
        beyond_normal = (
            jax.grad(lambda z: jnp.sum(ends.transport.base_log_prob(z)))(at.base) + at.base
        )
        return momentum + angles / 2 * (exponents[:, None] * at.slopes + beyond_normal)

    def leapfrog(state: tuple[Particles, Array]) -> tuple[Particles, Array]:
        base, momentum = state[0].base, kick(*state)
        at = _particles_at(ends, base * jnp.cos(angles) + momentum * jnp.sin(angles))
        return at, kick(at, momentum * jnp.cos(angles) - base * jnp.sin(angles))

    end, momentum = loops.repeat(leapfrogs, leapfrog, (start, first_momentum))
    log_chance = energy(start, first_momentum) - energy(end, momentum)
    log_chance = jnp.where(jnp.isfinite(log_chance), log_chance, jnp.nan)
    accepted = (jnp.log(uniforms[:, 1]) < log_chance) | (steps == 0)

    def choose(new: Array, old: Array) -> Array:
        return jnp.where(accepted.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    return jax.tree.map(choose, end, start), jnp.exp(jnp.minimum(log_chance, 0))


def _particles_at(ends: Ends, base: Array) -> Particles:
    (points, log_q), pull_back = jax.vjp(lambda base: _from_base(ends.transport, base), base)
    # The density need not survive a trajectory that has overflowed.
    finite = jnp.all(jnp.isfinite(points), axis=1, keepdims=True)
    points = jnp.where(finite, points, ends.transport.origin)
    log_densities, gradients = evaluate_with_gradients(ends.target, points)
    (slopes,) = pull_back((gradients, -jnp.ones_like(log_q)))
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    log_ratios = jnp.where(finite[:, 0], log_densities - log_q, -jnp.inf)
    return Particles(base, log_ratios, slopes, log_densities, points[:, ends.columns])


_from_base = compiled(Transport.from_base)
