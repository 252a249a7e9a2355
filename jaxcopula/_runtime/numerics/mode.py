"""Finding a mode and its curvature, whatever the scales of the parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcopula._runtime.batching import map_in_batches

_MAX_ROUNDS = 50
_STEPS_A_ROUND = 60
# Nearer than this, in standard deviations, plain Newton steps take over. They need no line
# search, which rounding in the density would stall.
_NEWTON_RANGE = 0.1
_DAMPING = 1e-6
_NUDGE = 64  # in units of rounding

LogDensity = Callable[[Array], Array]
# From a point to the Hessian there, as a function from a vector to its product.
HessianAt = Callable[[Array], Callable[[Array], Array]]


class Expansion(NamedTuple):
    """A log density to second order about a point."""

    point: Array
    value: Array
    gradient: Array
    curvatures: Array  # the diagonal of the negative Hessian H
    eigenvalues: Array  # of H scaled to a unit diagonal, ascending
    axes: Array  # columns A with A A' = inverse of H, after making its eigenvalues positive

    @property
    def distance(self) -> Array:
        """The length of Newton's step, in standard deviations."""
        return jnp.linalg.norm(self.gradient @ self.axes)


def flat_eigenvalue(dtype: Any) -> float:
    """Below this, a scaled eigenvalue is rounding."""
    return 30 * float(jnp.finfo(dtype).eps)


class _Search(NamedTuple):
    rounds: Array
    best: Expansion
    moved: Array  # whether the last round changed `best`


def find_mode(
    log_density: LogDensity, hessian_at: HessianAt, start: Array, batch_size: int | None
) -> Expansion:
    """Alternate between the Hessian and L-BFGS in the coordinates that the Hessian whitens."""
    tolerance = jnp.finfo(start.dtype).eps ** 0.5
    expand = functools.partial(_expand, log_density, hessian_at, batch_size)

    def unfinished(search: _Search) -> Array:
        far = search.best.distance > tolerance
        return (search.rounds == 0) | (search.moved & far & (search.rounds < _MAX_ROUNDS))

    # The first round stands still and only expands, so the Hessian is compiled once.
    start, ones = _off_any_kink(log_density, start), jnp.ones_like(start)
    unknown = Expansion(start, ones[0], 0 * ones, ones, ones, jnp.diag(ones))
    first = _Search(rounds=jnp.int32(0), best=unknown, moved=jnp.asarray(True))
    one_round = functools.partial(_one_round, log_density, expand)
    return jax.lax.while_loop(unfinished, one_round, first).best


def _off_any_kink(log_density: LogDensity, start: Array) -> Array:
    """Move each entry by a hair, and no two alike, unless that leaves the support.

    A smooth density is often written in pieces that meet at a round number, such as 0, and there
    its automatic derivative can be wrong. Round numbers are also where searches start.
    """
    hairs = np.random.default_rng(0).uniform(_NUDGE, 2 * _NUDGE, len(start)).astype(start.dtype)
    moved = start + hairs * jnp.finfo(start.dtype).eps * jnp.maximum(jnp.abs(start), 1)
    return jnp.where(jnp.isfinite(log_density(moved)), moved, start)


def _one_round(
    log_density: LogDensity, expand: Callable[[Array], Expansion], search: _Search
) -> _Search:
    """Move by Newton's step if the mode is near and by climbing if not, and expand again."""
    old = search.best
    near = (old.distance < _NEWTON_RANGE) & (old.eigenvalues[0] > 0)
    newton = old.point + old.axes @ (old.gradient @ old.axes)
    point = jnp.where(near, newton, _climb(log_density, old, skip=near))
    new = expand(_stretch(log_density, old.point, point, skip=near))
    better = jnp.isfinite(new.value) & jnp.where(near, new.distance < old.distance, True)
    moved = (search.rounds == 0) | (better & jnp.any(new.point != old.point))
    best = jax.tree.map(functools.partial(jnp.where, moved), new, old)
    return _Search(search.rounds + 1, best, moved)


def _expand(
    log_density: LogDensity, hessian_at: HessianAt, batch_size: int | None, point: Array
) -> Expansion:
    value, gradient = jax.value_and_grad(log_density)(point)
    identity = jnp.eye(len(point), dtype=point.dtype)
    hessian = -map_in_batches(hessian_at(point), identity, batch_size)
    curvatures = jnp.diagonal(hessian)
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)

    # On a straight slope Newton's step is endless. This damping keeps it within the line search's
    # reach, and vanishes at the mode.
    slopes = jnp.nan_to_num(gradient / jnp.sqrt(1 + jnp.abs(value)), posinf=0, neginf=0)
    hessian += jnp.diag(_DAMPING * slopes**2)
    sizes = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
    scales = 1 / jnp.where(sizes > 0, sizes, 1)
    eigenvalues, vectors = jnp.linalg.eigh(scales[:, None] * hessian * scales)
    positive = jnp.where(jnp.abs(eigenvalues) > flat_eigenvalue(point.dtype), eigenvalues, 1)
    axes = scales[:, None] * vectors * jax.lax.rsqrt(jnp.abs(positive))
    return Expansion(point, value, gradient, curvatures, eigenvalues, axes)


class _Climb(NamedTuple):
    steps: Array
    white: Array  # the best point, in the whitened coordinates
    loss: Array  # this and the gradient are at the last point tried
    gradient: Array
    memory: optax.OptState
    improved: Array  # whether that point was the best


def _climb(log_density: LogDensity, origin: Expansion, skip: Array) -> Array:
    """Some steps of L-BFGS, in the coordinates that an expansion whitens."""
    # L-BFGS begins with a step of length 1 at most. On a steep wall, that many standard deviations
    # would be lost in rounding, so lengths are measured in Newton steps.
    unit = jnp.maximum(origin.distance, 1)
    axes = unit * origin.axes

    def loss(white: Array) -> Array:
        value = log_density(origin.point + axes @ white)
        return jnp.where(jnp.isfinite(value), (origin.value - value) / unit / unit, jnp.inf)

    search = optax.scale_by_backtracking_linesearch(40, decrease_factor=0.4, increase_factor=1e9)
    optimiser = optax.lbfgs(linesearch=search)

    def unfinished(climb: _Climb) -> Array:
        sloping = unit * jnp.linalg.norm(climb.gradient) > _NEWTON_RANGE / 10
        return climb.improved & sloping & (climb.steps < _STEPS_A_ROUND)

    def step(climb: _Climb) -> _Climb:
        white, slope = climb.white, climb.gradient
        update, memory = optimiser.update(
            slope, climb.memory, white, value=climb.loss, grad=slope, value_fn=loss
        )
        memory = jax.tree.map(lambda new, old: new.astype(old.dtype), memory, climb.memory)
        trial = white + update.astype(white.dtype)
        value, gradient = jax.value_and_grad(loss)(trial)
        improved = value < climb.loss
        best = jnp.where(improved, trial, white)
        return _Climb(climb.steps + 1, best, value, gradient, memory, improved)

    zero = jnp.zeros_like(origin.point)
    first = _Climb(
        steps=jnp.int32(0),
        white=zero,
        loss=zero[0],
        gradient=-origin.gradient @ origin.axes / unit,
        memory=jax.tree.map(jnp.asarray, optimiser.init(zero)),
        improved=~skip,
    )
    return origin.point + axes @ jax.lax.while_loop(unfinished, step, first).white


class _Stretch(NamedTuple):
    best: Array
    value: Array  # at the last point tried
    trial: Array  # the next one
    improved: Array


def _stretch(log_density: LogDensity, start: Array, end: Array, skip: Array) -> Array:
    """Double a move while that helps. Backtracking alone would crawl up a long, straight slope."""

    def double(stretch: _Stretch) -> _Stretch:
        value = log_density(stretch.trial)
        improved = jnp.isfinite(value) & (value > stretch.value)
        best = jnp.where(improved, stretch.trial, stretch.best)
        return _Stretch(best, value, 2 * stretch.trial - start, improved)

    first = _Stretch(best=end, value=jnp.full_like(end[0], -jnp.inf), trial=end, improved=~skip)
    return jax.lax.while_loop(lambda stretch: stretch.improved, double, first).best
