"""Training a flow on the draws, their log densities and their gradients.

The loss is the log of the misfit in values and gradients, plus the negative log likelihood. The
misfit has no sampling noise at an exact fit, but it does not see mass that the flow puts where
there are no draws. The likelihood does. Under the log, the misfit takes over as it shrinks, so
the likelihood's noise cannot spoil a fit that could be exact.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcopula._densities.flow import Flow
from jaxcopula._fitting.architecture import Architecture
from jaxcopula._fitting.scores import Sample, fit_frame

_NUM_STEPS = 400
_NUM_STAGES = 8
_BATCH_ROWS = 128
_LEARNING_RATE = 0.03
_LIKELIHOOD_WEIGHT = 0.4
# A step costs the square of the dimension, so beyond this there are fewer of them.
_FULL_TRAINING_DIMENSION = 400


def fit_flow(training: Sample, held_out: Sample) -> tuple[Flow, Array]:
    """Train from the best linear fit, and keep the stage that does best on the held-out draws.

    Returns the flow, and log f - log q at the held-out draws.
    """
    count, dimension = training.points.shape
    frame = fit_frame(training)
    architecture, dtype = Architecture(frame), frame.centre.dtype
    # The constant is arbitrary, and a large one would cost float32 its accuracy.
    level = training.log_densities[0]

    def standardised(draws: Sample) -> Sample:
        points = (draws.points - frame.centre) / frame.scale
        return Sample(points, draws.log_densities - level, draws.gradients * frame.scale)

    def log_prob(weights: Array, points: Array) -> Array:
        return architecture.flow(weights).standard_log_prob(points)

    training, held_out = standardised(training), standardised(held_out)
    share = min(1, (_FULL_TRAINING_DIMENSION / dimension) ** 2)
    stage_steps = max(2, int(share * _NUM_STEPS) // _NUM_STAGES)
    progress = (np.arange(_NUM_STAGES * stage_steps) + 0.5) / (_NUM_STAGES * stage_steps)
    rates = _LEARNING_RATE * np.minimum(20 * progress, (1 + np.cos(np.pi * progress)) / 2)
    # The batches need not be random, and a constant is quicker to compile than a generator.
    order = np.random.default_rng(0).permutation(len(rates) * _BATCH_ROWS) % count
    batches = jnp.asarray(order.reshape(len(rates), -1), jnp.int32)
    adam = optax.scale_by_adam(b2=0.99)

    def step(number: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        weights, memory = state
        batch = jax.tree.map(lambda values: values[batches[number]], training)
        gradient = architecture.strides * _loss_gradient(log_prob, weights, batch, frame.colouring)
        size = jnp.linalg.norm(gradient)
        update, memory = adam.update(jnp.where(size < jnp.inf, gradient / (30 + size), 0), memory)
        rate = jnp.asarray(rates, dtype)[number]
        return weights - (rate * architecture.strides * update).astype(dtype), memory

    def stage(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, best = carry
        # Stage 0 takes no step, and scores the linear fit.
        first = jnp.maximum(index - 1, 0) * stage_steps
        state = jax.lax.fori_loop(first, index * stage_steps, step, state)
        weights = jnp.where(index > 0, state[0], best[1])
        ratios = held_out.log_densities - log_prob(weights, held_out.points)
        ratios = jnp.where(jnp.isnan(ratios), jnp.inf, ratios)
        new = _held_out_score(ratios), weights, ratios
        keep = (index > 0) & ~(new[0] < best[0])
        return state, jax.tree.map(lambda a, b: jnp.where(keep, a, b), best, new)

    start = jnp.asarray(architecture.start)
    carry = (start, adam.init(start)), (level, architecture.normal, held_out.log_densities)
    _, (_, weights, ratios) = jax.lax.fori_loop(0, _NUM_STAGES + 1, stage, carry)
    return architecture.flow(weights), ratios + (level + jnp.sum(jnp.log(frame.scale)))


def _loss_gradient(
    log_prob: Callable[[Array, Array], Array], weights: Array, batch: Sample, colouring: Array
) -> Array:
    """The gradient of the loss in the weights, from two passes of one backward sweep.

    The gradients' misfit has a mixed second derivative. A finite difference along each draw's
    own gap gives it, in a third of the code that differentiating twice would compile.
    """
    count = len(batch.points)
    nudge = jnp.finfo(weights.dtype).eps ** (1 / 3)

    def sweep(index: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        points, emphasis, _, total, _, _ = carry
        log_q, pull_back = jax.vjp(log_prob, weights, points)
        in_weights, in_points = pull_back(emphasis)

        ratios = batch.log_densities - log_q
        spread, spread_slopes = jax.value_and_grad(_spread)(ratios)
        gaps = (batch.gradients - in_points) @ colouring.T
        gaps = jnp.where(jnp.isfinite(gaps), gaps, 0)
        squares = jnp.sum(gaps**2, axis=1)
        # Gradients are heavy tailed in a funnel, so large gaps count only logarithmically.
        typical = 3 * jnp.mean(jnp.sqrt(jnp.sqrt(squares))) ** 4 + 1e-8
        misfit = spread + typical * jnp.mean(jnp.log1p(squares / typical)) + 1e-8
        moves = (gaps * (nudge * jnp.sqrt(typical) / (typical + squares))[:, None]) @ colouring
        factor = 2 * jnp.sqrt(typical) / (nudge * count * misfit)
        next_emphasis = 1 + (spread_slopes / misfit + _LIKELIHOOD_WEIGHT / count) / factor
        return points + moves, next_emphasis, factor, in_weights, carry[2], total

    ones, zeros = jnp.ones(count, weights.dtype), jnp.zeros_like(weights)
    carry: tuple[Array, ...] = batch.points, ones, ones[0], zeros, ones[0], zeros
    _, _, _, moved, factor, unmoved = jax.lax.fori_loop(0, 2, sweep, carry)
    return factor * (unmoved - moved)


def _spread(ratios: Array) -> Array:
    """The variance, except that large deviations count linearly."""
    squares = (ratios - jnp.mean(ratios)) ** 2
    return 2 * jnp.mean(squares / (1 + jnp.sqrt(1 + squares)))


def _held_out_score(ratios: Array) -> Array:
    # A far outlier has no weight in the bridge, so it should not decide between two fits.
    ceiling = jnp.mean(ratios, where=jnp.isfinite(ratios)) + 20
    ratios = jnp.where(ratios < ceiling, ratios, ceiling)
    return jnp.mean(ratios) + 2 * _spread(ratios)
