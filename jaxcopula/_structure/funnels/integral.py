"""An unbiased estimate of the integral over the latent variables, given the shared parameters.

It is importance sampling from the conditional normal, in antithetic pairs. Where that normal is a
poor fit, its tails are thickened and the pairs are annealed from it to the true conditional.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.target import evaluate_with_gradients
from jaxcopula._runtime import loops
from jaxcopula._runtime.numerics.sparse_cholesky import solve_lower
from jaxcopula._runtime.random import normals
from jaxcopula._runtime.staging import compiled
from jaxcopula._structure.funnels.collapsed import Collapsed
from jaxcopula._structure.funnels.conditional import Conditionals, Hierarchy

_ANGLE = 0.9  # of a move: a quarter turn would draw afresh from the normal


class Sampling(NamedTuple):
    tail: Any  # a normal score z becomes sinh(tail z) / sinh(tail)
    num_levels: Any  # of annealing, which may be none


class _Particles(NamedTuple):
    """Every array is (side, ..., point), for the two sides of a pair."""

    scores: Array
    log_ratios: Array  # log f - log q, given the shared parameters
    slopes: Array  # of the log ratios, in the scores
    sums: Array  # of the log ratios at every level so far


def integrate_latents(
    key: Array, collapsed: Collapsed, shared: Array, fitted: Conditionals, sampling: Sampling
) -> tuple[Array, Array]:
    """Return (side, point) logs of the estimates, and the whole points that they are weights of."""
    hierarchy, shape = collapsed.hierarchy, (2, len(collapsed.means) + 1, len(shared))
    num_levels = sampling.num_levels

    def evaluated(scores: Array) -> _Particles:
        points = _points(hierarchy, shared, fitted, sampling.tail, scores)
        found = evaluate_with_gradients(collapsed.whole, points)
        return _scored(hierarchy, fitted, sampling.tail, scores, *found)

    def level(state: tuple[Any, _Particles]) -> tuple[Any, _Particles]:
        number, old = state
        noise, exponent = normals(key, number, shape, shared.dtype), number / (num_levels + 1)
        new = evaluated(_rotated(noise, exponent, old)[0])
        return number + 1, _judged(noise, exponent, old, new)

    first = evaluated(_paired(normals(key, 0, shape, shared.dtype)))
    last = loops.repeat(num_levels, level, (np.int32(1), first))[1]
    points = _points(hierarchy, shared, fitted, sampling.tail, last.scores)
    return (last.sums / (num_levels + 1)).astype(shared.dtype), points


@compiled
def _paired(noise: Array) -> Array:
    return jnp.stack([noise[0, 1:], -noise[0, 1:]])


@compiled
def _points(
    hierarchy: Hierarchy, shared: Array, fitted: Conditionals, tail: Array, scores: Array
) -> Array:
    thickened = jnp.sinh(tail * scores) / jnp.sinh(tail)
    return hierarchy.join(shared, jax.vmap(lambda x: fitted.colour(hierarchy, x))(thickened))


@compiled
def _scored(
    hierarchy: Hierarchy,
    fitted: Conditionals,
    tail: Array,
    scores: Array,
    values: Array,
    gradients: Array,
) -> _Particles:
    stretches = tail * jnp.cosh(tail * scores) / jnp.sinh(tail)
    terms = jnp.log(stretches) + (scores**2 + math.log(2 * math.pi)) / 2
    log_ratios = values + jnp.sum(terms, axis=1) + fitted.log_volumes
    slopes = jax.vmap(lambda x: solve_lower(hierarchy.elimination, fitted.factor, x))(
        hierarchy.latent_part(gradients)
    )
    slopes *= stretches * jax.lax.rsqrt(fitted.factor.pivots)
    slopes += scores + tail * jnp.tanh(tail * scores)
    log_ratios = jnp.where(log_ratios < jnp.inf, log_ratios, -jnp.inf)
    return _Particles(scores, log_ratios, jnp.where(jnp.isfinite(slopes), slopes, 0), log_ratios)


@compiled
def _rotated(noise: Array, exponent: Array, at: _Particles) -> tuple[Array, Array]:
    """Take half a kick, and then the normal's own motion, which is a rotation."""
    momenta = noise[:, 1:] + (exponent * _ANGLE / 2).astype(noise.dtype) * at.slopes
    cosine, sine = math.cos(_ANGLE), math.sin(_ANGLE)
    return cosine * at.scores + sine * momenta, cosine * momenta - sine * at.scores


@compiled
def _judged(noise: Array, exponent: Array, old: _Particles, new: _Particles) -> _Particles:
    exponent = exponent.astype(noise.dtype)
    momenta = _rotated(noise, exponent, old)[1] + exponent * _ANGLE / 2 * new.slopes
    squares = noise[:, 1:] ** 2 + old.scores**2 - momenta**2 - new.scores**2
    gains = jnp.sum(squares, axis=1) / 2 + exponent * (new.log_ratios - old.log_ratios)
    accepted = jnp.log(jax.scipy.special.ndtr(noise[:, 0])) < gains
    return _Particles(
        jnp.where(accepted[:, None], new.scores, old.scores),
        jnp.where(accepted, new.log_ratios, old.log_ratios),
        jnp.where(accepted[:, None], new.slopes, old.slopes),
        old.sums + jnp.where(accepted, new.log_ratios, old.log_ratios),
    )
