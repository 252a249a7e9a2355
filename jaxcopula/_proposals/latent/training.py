"""Training latent variables' conditional densities by natural gradient descent.

The gradient of the divergence is taken along the path of each draw's normal scores (Roeder, Wu and
Duvenaud's estimator, in the forward direction). It vanishes draw by draw at an exact fit, so the
result is free of the sampling noise that would swamp tens of thousands of weights.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._proposals.latent.density import Conditional, Weights, features
from jaxcopula._proposals.linear import Affine
from jaxcopula._runtime import loops
from jaxcopula._runtime.numerics import scatter
from jaxcopula._runtime.staging import compiled, lightly_compiled
from jaxcopula._structure.probe import Sample

_BATCH_ROWS = 128
# Even steps to get there, and then a running mean of what each batch would do. A full step would
# amplify the batch's noise, most of all in the weights of high moments.
_LATENT_RATES = np.concatenate([np.full(32, 0.25), 2 / np.arange(8, 40)])
_SHARED_RATES = np.concatenate([np.full(6, 0.4), 1.2 / np.arange(3, 13)])
_RATES = np.concatenate([_LATENT_RATES, _SHARED_RATES])
# The shared parameters train last, on rows of their own. At the rows that trained the latent
# variables, the slightest overfitting of thousands of them would make the shared ones seem narrow.
_ROWS_A_SHARED_ROW = 5
_DAMPING = 0.2
# For any one coordinate, in Fisher's metric.
_LONGEST_SHIFT, _LONGEST_STRETCH, _LONGEST_STEP = 3.0, 0.7, 0.25
_SHARE_FOR_SHAPES = 0.6
_LARGEST_RESIDUAL = 30.0


@lightly_compiled(static_argnames=("num_shared", "sizes"))
def start_conditional(
    draws: Sample, num_shared: int, sizes: tuple[int, ...]
) -> tuple[Affine, Conditional]:
    """Means by least squares, and scales that the residuals and the gradients agree on."""
    draws = jax.tree.map(lambda values: values[_rows(len(values), shared=False)], draws)
    shared, latent = jnp.split(draws.points, [num_shared], axis=1)
    every = features(shared)[0]
    mean = _inverse_gram(every, 1e-4) @ (every.T @ latent / len(every))
    variances = jnp.mean((latent - every @ mean) ** 2, axis=0)
    information = jnp.mean(draws.gradients[:, num_shared:] ** 2, axis=0)
    # No density has less information than this, except at an edge, which gradients do not see.
    scale = jnp.sqrt(variances) * jnp.fmax(variances * information, 1) ** -0.25
    scales = jnp.concatenate([jnp.ones_like(shared[0]), scale])
    return Affine(0 * scales, scales), Conditional.with_mean(mean / scale, num_shared, sizes)


def train_conditional(model: Conditional, draws: Sample) -> Conditional:
    count, dimension = draws.points.shape
    rng, phases = np.random.default_rng(0), [(False, _LATENT_RATES), (True, _SHARED_RATES)]
    order = np.concatenate(
        [
            np.resize(rng.permutation(_rows(count, shared=shared)), len(rates) * _BATCH_ROWS)
            for shared, rates in phases
        ]
    )
    # Narrow chunks, since a step holds dozens of arrays of their size.
    batches = order.astype(np.int32).reshape(len(_RATES), -1, min(loops.chunk_size(dimension), 64))
    inputs = jax.device_put((draws.points, draws.gradients, batches))

    def step(state: tuple[Array, Conditional]) -> tuple[Array, Conditional]:
        return jax.block_until_ready(_step(*state, *inputs))

    return loops.repeat(len(_RATES), step, (np.int32(0), model))[1]


def _rows(count: int, *, shared: bool) -> np.ndarray:
    return np.flatnonzero((np.arange(count) % _ROWS_A_SHARED_ROW == 0) == shared)


@compiled
def _step(
    number: Array, model: Conditional, points: Array, gradients: Array, batches: Array
) -> tuple[Array, Conditional]:
    def add(total: Weights, rows: Array) -> tuple[Weights, None]:
        return jax.tree.map(
            jnp.add, total, _path_gradient(model, points[rows], gradients[rows])
        ), None

    chunks, weights = batches[number], model.weights
    total = jax.lax.scan(add, jax.tree.map(jnp.zeros_like, weights), chunks)[0]
    gradient = jax.tree.map(lambda leaf: leaf / chunks.size, total)
    shared = points[chunks.ravel(), : len(weights.shared_matrix)]
    every, leading = (_inverse_gram(rows, _DAMPING) for rows in features(shared))

    shared_turn = number >= len(_LATENT_RATES)

    def for_shared(part: Array) -> Array:
        return shared_turn * _shortened(part, 2 * _LONGEST_STEP)

    def for_latent(part: Array, longest: float) -> Array:
        return ~shared_turn * _shortened(part, longest)

    def for_shapes(part: Array) -> Array:
        return _SHARE_FOR_SHAPES * for_latent(leading @ part, _LONGEST_STEP)

    direction = Weights(
        shared_mean=for_shared(gradient.shared_mean),
        shared_matrix=for_shared(gradient.shared_matrix),
        shared_bends=_SHARE_FOR_SHAPES * for_shared(gradient.shared_bends),
        mean=for_latent(every @ gradient.mean, _LONGEST_SHIFT),
        log_scale=for_latent(every @ gradient.log_scale, _LONGEST_STRETCH),
        bends=for_shapes(gradient.bends),
        links=jax.tree.map(for_shapes, gradient.links),
    )
    rate = jnp.asarray(_RATES, points.dtype)[number]
    weights = jax.tree.map(lambda old, change: old - rate * change, weights, direction)
    return number + 1, dataclasses.replace(model, weights=weights)


def _path_gradient(model: Conditional, points: Array, gradients: Array) -> Any:
    def scores_of(weights: Weights) -> Array:
        return dataclasses.replace(model, weights=weights).whiten(points)[0]

    scores, to_weights = jax.vjp(scores_of, model.weights)
    (slopes,) = jax.vjp(model.colour, scores)[1]((gradients, jnp.ones_like(points[:, 0])))
    residuals = jnp.clip(jnp.nan_to_num(slopes + scores), -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    return to_weights(residuals)[0]


def _inverse_gram(rows: Array, damping: float) -> Array:
    identity = jnp.eye(rows.shape[1], dtype=rows.dtype)
    root = scatter.whiten(
        identity, scatter.cholesky(rows.T @ rows / len(rows) + damping * identity)
    )
    return root @ root.T


def _shortened(step: Array, longest: float) -> Array:
    lengths = jnp.sqrt(jnp.sum(step**2, axis=tuple(range(step.ndim - 1))))
    return jnp.where(jnp.isfinite(lengths), step * longest / jnp.maximum(lengths, longest), 0)
