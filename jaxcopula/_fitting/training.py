"""Training a flow on the draws, their log densities and their gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcopula._densities.flow import Flow
from jaxcopula._fitting.architecture import Architecture
from jaxcopula._fitting.loss import held_out_score, loss_gradient
from jaxcopula._fitting.scores import fit_frame
from jaxcopula._structure.probe import Sample

_NUM_STEPS = 400
_NUM_STAGES = 8
_BATCH_ROWS = 128
_LEARNING_RATE = 0.03
_GRADIENT_LIMIT = 30
# A step costs the square of the dimension, so beyond this there are fewer of them.
_FULL_TRAINING_DIMENSION = 400


class _Learner(NamedTuple):
    weights: Array
    memory: Any  # the optimiser's


class _Candidate(NamedTuple):
    weights: Array
    held_out_ratios: Array
    score: Array


class _Training(NamedTuple):
    learner: _Learner
    best: _Candidate


def fit_flow(training: Sample, held_out: Sample) -> tuple[Flow, Array]:
    """Train from the best linear fit, and keep the stage that does best on the held-out draws.

    Returns the flow, and log f - log q at the held-out draws.
    """
    count, dimension = training.points.shape
    frame = fit_frame(training)
    architecture = Architecture(frame)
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
    num_steps = _NUM_STAGES * stage_steps
    # The batches need not be random, and a constant is quicker to compile than a generator.
    order = np.random.default_rng(0).permutation(num_steps * _BATCH_ROWS) % count
    batches = jnp.asarray(order.reshape(num_steps, -1), jnp.int32)
    optimiser = _optimiser(architecture.strides, num_steps)

    def step(number: Array, learner: _Learner) -> _Learner:
        batch = jax.tree.map(lambda values: values[batches[number]], training)
        gradient = loss_gradient(log_prob, learner.weights, batch, frame.colouring)
        update, memory = optimiser.update(architecture.strides * gradient, learner.memory)
        return _Learner(jnp.asarray(optax.apply_updates(learner.weights, update)), memory)

    def stage(index: Array, state: _Training) -> _Training:
        # Stage 0 takes no step, and scores the linear fit.
        first = jnp.maximum(index - 1, 0) * stage_steps
        learner = jax.lax.fori_loop(first, index * stage_steps, step, state.learner)
        weights = jnp.where(index > 0, learner.weights, state.best.weights)
        ratios = held_out.log_densities - log_prob(weights, held_out.points)
        ratios = jnp.where(jnp.isnan(ratios), jnp.inf, ratios)
        new = _Candidate(weights, ratios, held_out_score(ratios))
        keep = (index > 0) & ~(new.score < state.best.score)
        return _Training(learner, jax.tree.map(lambda a, b: jnp.where(keep, a, b), state.best, new))

    start = jnp.asarray(architecture.start)
    linear = _Candidate(jnp.asarray(architecture.normal), held_out.log_densities, level)
    state = _Training(_Learner(start, optimiser.init(start)), linear)
    best = jax.lax.fori_loop(0, _NUM_STAGES + 1, stage, state).best
    offset = level + jnp.sum(jnp.log(frame.scale))
    return architecture.flow(best.weights), best.held_out_ratios + offset


def _optimiser(strides: Array, num_steps: int) -> optax.GradientTransformation:
    """Adam on softly clipped gradients, with a short warm-up and a cosine decay.

    Training magnifies rounding, so Optax's own clip and schedule would move every stored result
    by about its standard error, and for no gain.
    """
    progress = (np.arange(num_steps) + 0.5) / num_steps
    rates = _LEARNING_RATE * np.minimum(20 * progress, (1 + np.cos(np.pi * progress)) / 2)

    def clip(gradient: Any, _: Any) -> Array:
        size = jnp.linalg.norm(gradient)
        return jnp.where(size < jnp.inf, gradient / (_GRADIENT_LIMIT + size), 0)

    return optax.chain(
        optax.stateless(clip),
        optax.scale_by_adam(b2=0.99),
        optax.scale_by_schedule(lambda step: jnp.asarray(-rates, strides.dtype)[step] * strides),
    )
