"""Finding a mode and its curvature, whatever the scales of the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcopula._numerics.batching import map_in_batches

_MAX_ROUNDS = 50
_STEPS_A_ROUND = 60
# Nearer than this, in standard deviations, plain Newton steps take over. They need no line
# search, which rounding in the density would stall.
_NEWTON_RANGE = 0.1
_DAMPING = 1e-6

LogDensity = Callable[[Array], Array]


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


def find_mode(log_density: LogDensity, start: Array, batch_size: int | None) -> Expansion:
    """Alternate between the Hessian and L-BFGS in the coordinates that the Hessian whitens."""
    tolerance = jnp.finfo(start.dtype).eps ** 0.5

    def unfinished(state: tuple[Array, Expansion, Array]) -> Array:
        rounds, at, moved = state
        return (rounds == 0) | (moved & (at.distance > tolerance) & (rounds < _MAX_ROUNDS))

    def improve(state: tuple[Array, Expansion, Array]) -> tuple[Array, Expansion, Array]:
        rounds, at, _ = state
        near = (at.distance < _NEWTON_RANGE) & (at.eigenvalues[0] > 0)
        newton = at.point + at.axes @ (at.gradient @ at.axes)
        point = jnp.where(near, newton, _climb(log_density, at, skip=near))
        point = _stretch(log_density, at.point, point, skip=near)
        new = _expand(log_density, point, batch_size)
        better = jnp.isfinite(new.value) & jnp.where(near, new.distance < at.distance, True)
        moved = (rounds == 0) | (better & jnp.any(point != at.point))
        return rounds + 1, jax.tree.map(lambda a, b: jnp.where(moved, a, b), new, at), moved

    # The first round stands still and only expands, so the Hessian is compiled once.
    ones = jnp.ones_like(start)
    unknown = Expansion(start, ones[0], 0 * ones, ones, ones, jnp.diag(ones))
    return jax.lax.while_loop(unfinished, improve, (jnp.int32(0), unknown, jnp.asarray(True)))[1]


def _expand(log_density: LogDensity, point: Array, batch_size: int | None) -> Expansion:
    (value, gradient), differentiate = jax.linearize(jax.value_and_grad(log_density), point)
    identity = jnp.eye(len(point), dtype=point.dtype)
    hessian = -map_in_batches(lambda axis: differentiate(axis)[1], identity, batch_size)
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


def _climb(log_density: LogDensity, origin: Expansion, skip: Array) -> Array:
    # L-BFGS begins with a step of length 1 at most. On a steep wall, that many standard deviations
    # would be lost in rounding, so lengths are measured in Newton steps.
    unit = jnp.maximum(origin.distance, 1)
    axes = unit * origin.axes

    def loss(white: Array) -> Array:
        value = log_density(origin.point + axes @ white)
        return jnp.where(jnp.isfinite(value), (origin.value - value) / unit / unit, jnp.inf)

    search = optax.scale_by_backtracking_linesearch(40, decrease_factor=0.4, increase_factor=1e9)
    optimiser = optax.lbfgs(linesearch=search)

    def unfinished(state: tuple[Any, ...]) -> Array:
        steps, _, _, gradient, _, improved = state
        sloping = unit * jnp.linalg.norm(gradient) > _NEWTON_RANGE / 10
        return improved & sloping & (steps < _STEPS_A_ROUND)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, white, value, gradient, memory, _ = state
        update, new_memory = optimiser.update(
            gradient, memory, white, value=value, grad=gradient, value_fn=loss
        )
        new_memory = jax.tree.map(lambda new, old: new.astype(old.dtype), new_memory, memory)
        trial = white + update.astype(white.dtype)
        new_value, gradient = jax.value_and_grad(loss)(trial)
        improved = new_value < value
        white = jnp.where(improved, trial, white)
        return steps + 1, white, new_value, gradient, new_memory, improved

    zero = jnp.zeros_like(origin.point)
    memory = jax.tree.map(jnp.asarray, optimiser.init(zero))
    state = (jnp.int32(0), zero, zero[0], -origin.gradient @ origin.axes / unit, memory, ~skip)
    return origin.point + axes @ jax.lax.while_loop(unfinished, step, state)[1]


def _stretch(log_density: LogDensity, start: Array, end: Array, skip: Array) -> Array:
    """Double a move while that helps. Backtracking alone would crawl up a long, straight slope."""

    def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
        best, best_value, trial, _ = state
        value = log_density(trial)
        better = jnp.isfinite(value) & (value > best_value)
        return jnp.where(better, trial, best), value, 2 * trial - start, better

    state: tuple[Array, ...] = (end, jnp.full_like(end[0], -jnp.inf), end, ~skip)
    return jax.lax.while_loop(lambda state: state[-1], double, state)[0]
