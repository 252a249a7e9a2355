"""The mode and spread of every cluster's effect, which say where to integrate it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._model.effects.clusters import Integrands

_MAX_ITERATIONS = 100
# In standard deviations. The integral barely depends on where exactly its points are centred.
_TOLERANCE = 0.02
_SMALLEST_STEP = 1e-12


class Frames(NamedTuple):
    """For each cluster, the affine map that takes a standard normal to its Laplace fit."""

    centres: Array  # (cluster, size)
    factors: Array  # (cluster, size, size), upper triangular

    def place(self, standard: Array) -> Array:
        return self.centres + _times(self.factors, standard)

    @property
    def log_volumes(self) -> Array:
        return jnp.sum(jnp.log(jnp.diagonal(self.factors, axis1=1, axis2=2)), axis=1)


class _Search(NamedTuple):
    effects: Array
    values: Array
    factors: Array
    steps: Array  # Newton's step, in units of `factors`
    damping: Array


def find_frames(integrands: Integrands) -> Frames:
    """Damped Newton searches from zero, one for each cluster, run side by side.

    An integral does not depend on the frame that it is computed in, so no gradient flows here.
    """
    integrands = jax.lax.stop_gradient(integrands)
    count, size = integrands.model.num_clusters, integrands.model.effect_size
    dtype = integrands.dtype

    def improve(state: tuple[Array, _Search]) -> tuple[Array, _Search]:
        iteration, old = state
        effects = Frames(old.effects, old.factors).place(old.damping[:, None] * old.steps)
        values, gradients, hessians = _expand(integrands, effects)
        factors = _inverse_root(-hessians)
        steps = _times(jnp.swapaxes(factors, 1, 2), gradients)
        slack = 8 * jnp.finfo(dtype).eps * jnp.abs(old.values)
        better = (values >= old.values - slack) & jnp.all(jnp.isfinite(steps), axis=1)
        accepted = _Search(effects, values, factors, steps, jnp.minimum(2 * old.damping, 1))
        refused = old._replace(damping=old.damping / 4)
        return iteration + 1, jax.vmap(_select)(better, accepted, refused)

    def unfinished(state: tuple[Array, _Search]) -> Array:
        iteration, search = state
        moving = (_length(search.steps) > _TOLERANCE) & (search.damping > _SMALLEST_STEP)
        return (iteration == 0) | (jnp.any(moving) & (iteration < _MAX_ITERATIONS))

    zeros = jnp.zeros((count, size), dtype)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=dtype), (count, size, size))
    start = _Search(
        zeros, jnp.full(count, -jnp.inf, dtype), identity, zeros, jnp.ones(count, dtype)
    )
    _, end = jax.lax.while_loop(unfinished, improve, (jnp.int32(0), start))
    # The last step is free. It is not taken where the search stalled, as it does at a kink.
    last = jnp.where(_length(end.steps)[:, None] <= _TOLERANCE, end.steps, 0)
    return jax.lax.stop_gradient(Frames(Frames(end.effects, end.factors).place(last), end.factors))


def _expand(integrands: Integrands, effects: Array) -> tuple[Array, Array, Array]:
    """Every cluster's value, gradient and Hessian.

    Clusters are independent, so moving all effects along one axis gives each its own derivative.
    """

    def along(direction: Array) -> Array:
        return jnp.broadcast_to(direction, effects.shape)

    def derivatives(first: Array, second: Array) -> tuple[Array, Array, Array]:
        def slope(at: Array) -> tuple[Array, Array]:
            return jax.jvp(integrands.log_joints, (at,), (along(first),))

        (value, gradient), (_, curvature) = jax.jvp(slope, (effects,), (along(second),))
        return value, gradient, curvature

    axes = jnp.eye(effects.shape[1], dtype=effects.dtype)
    over_second = jax.vmap(derivatives, (None, 0), (None, None, 1))
    return jax.vmap(over_second, (0, None), (None, 1, 1))(axes, axes)


def _inverse_root(precisions: Array) -> Array:
    """Triangular S with S' P S = I, by Gram-Schmidt in the metric P.

    Where P is not definite its pivots are made positive, so that a Newton step still climbs.
    Thousands of tiny matrices are much faster this way than through a factorisation routine.
    """
    size = precisions.shape[-1]
    remaining = jnp.broadcast_to(jnp.eye(size, dtype=precisions.dtype), precisions.shape)
    columns = []
    for index in range(size):
        column = remaining[:, :, index]
        image = _times(precisions, column)
        pivot = jnp.sum(column * image, axis=1, keepdims=True)
        pivot = jnp.where(jnp.abs(pivot) > 0, pivot, 1)
        overlaps = _times(jnp.swapaxes(remaining, 1, 2), image) / pivot
        remaining -= column[:, :, None] * overlaps[:, None, :]
        columns.append(column * jax.lax.rsqrt(jnp.abs(pivot)))
    return jnp.stack(columns, axis=2)


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[..., None, :], axis=-1)


def _length(vectors: Array) -> Array:
    return jnp.linalg.norm(vectors, axis=1)


def _select(condition: Array, chosen: _Search, otherwise: _Search) -> _Search:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
