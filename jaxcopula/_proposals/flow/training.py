"""Training a flow on the draws, their log densities and their gradients.

Only `train`, `log_prob` and `_push` are compiled, and their shapes depend on the padded size
alone: the draws reach them in batches and in chunks, however many there are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcopula._proposals.flow.architecture import Network, design, padded_size
from jaxcopula._proposals.flow.density import Flow
from jaxcopula._proposals.flow.frame import fit_frame
from jaxcopula._proposals.flow.loss import held_out_score, loss_gradient, spread
from jaxcopula._runtime import loops
from jaxcopula._runtime.random import as_normals
from jaxcopula._runtime.staging import is_eager, lightly_compiled, quickly_compiled
from jaxcopula._structure.probe import Sample

CHUNK_ROWS = 1024
_NUM_STEPS = 400
_NUM_STAGES = 8
_BATCH_ROWS = 128
_LEARNING_RATE = 0.03
_GRADIENT_LIMIT = 30
# Standardised draws are trained in float32, which is twice as fast, unless whitening them would
# magnify its rounding. The weights only choose a proposal, which is then used in full precision.
_STIFFEST_IN_FLOAT32 = 100
# Training stops at a fit that is as good as exact, or when a stage gains little of the misfit.
# Most of the gain comes as the rate falls, so an earlier stage without any says nothing.
_EXACT, _LEAST_GAIN, _COOL_STAGE = 1e-4, 0.1, 6
# A step costs the square of the dimension, so beyond this there are fewer of them.
_FULL_TRAINING_DIMENSION = 400


class FlowFit(NamedTuple):
    flow: Flow
    network: Network  # the same flow, padded
    inverse_matrices: Array  # the network's, which sampling needs for every block

    @property
    def base_size(self) -> int:
        return len(self.flow.centre)

    @property
    def degrees_of_freedom(self) -> Array:
        return self.flow.degrees_of_freedom

    def spherical(self, uniforms: Array) -> Array:
        return self.flow.mixing_scales(uniforms[:, :1]) * as_normals(uniforms[:, 1:])

    def propose(self, base: Array) -> tuple[Array, Array]:
        sampler = self.network, self.inverse_matrices
        points = loops.in_chunks(_push, sampler, self._padded(base), CHUNK_ROWS)
        return points[:, : self.base_size], _log_probs(self.network, points)

    def log_prob(self, points: Array) -> Array:
        return _log_probs(self.network, self._padded(points))

    def _padded(self, rows: Array) -> Array:
        return _padded(rows, len(self.network.frame.centre))


@lightly_compiled(static_argnames="size")
def _padded(rows: Array, size: int) -> Array:
    return jnp.pad(rows, ((0, 0), (0, size - rows.shape[1])))


class _Learner(NamedTuple):
    weights: Array
    memory: Any  # the optimiser's


class _Course(NamedTuple):
    """What stays fixed while a flow is trained. Points are padded."""

    normal: Network
    strides: Array
    training: Sample  # standardised
    held_out: Sample
    level: Array  # taken from the log densities: a large constant would cost float32 its accuracy


class _Progress(NamedTuple):
    stage: Array
    unfinished: Array
    best_weights: Array
    best_ratios: Array
    best_score: Array


def fit_flow(training: Sample, held_out: Sample) -> tuple[FlowFit, Array]:
    """Train from the best linear fit, and keep the stage that does best on the held-out draws.

    Also return log f - log q at those.
    """
    # Only on the host are there programs to share by padding, and values to choose a dtype by.
    dimension, on_host = training.points.shape[1], is_eager((training, held_out))
    size = padded_size(dimension) if on_host else dimension
    course, learner, progress = _begin(training, held_out._replace(gradients=None), size)
    trained = course.normal, course.strides, course.training, learner
    if on_host and np.abs(np.asarray(course.normal.frame.whitening)).max() < _STIFFEST_IN_FLOAT32:
        trained = _in_float32(trained)
    network, strides, rows, learner = trained

    def stage(state: tuple[_Learner, _Progress]) -> tuple[_Learner, _Progress]:
        learner, progress = state
        # Stage 0 takes no step, and scores the linear fit.
        learner = loops.either(
            progress.stage,
            lambda: train(network, strides, learner, *_schedule(rows, progress.stage)),
            lambda: learner,
        )
        candidate = _candidate(course.normal, learner.weights, progress.stage)
        log_q = _log_probs(candidate, course.held_out.points)
        return learner, _reviewed(progress, candidate.weights, course.held_out.log_densities, log_q)

    _, progress = loops.repeat_while(lambda state: state[1].unfinished, stage, (learner, progress))
    return _finish(course.normal, course.level, progress, dimension)


@lightly_compiled
def _schedule(rows: Sample, stage: Array) -> tuple[Sample, Array]:
    """The batches need not be random, and a constant is quicker to compile than a generator."""
    count, size = rows.points.shape
    rates = jnp.asarray(_rates(size), rows.points.dtype)
    order = np.random.default_rng(0).permutation(rates.size * _BATCH_ROWS) % count
    chosen = jnp.asarray(order.reshape(*rates.shape, -1), np.int32)[stage - 1]
    return jax.tree.map(lambda values: values[chosen], rows), rates[stage - 1]


@lightly_compiled
def _candidate(normal: Network, weights: Array, stage: Array) -> Network:
    return normal._replace(weights=jnp.where(stage > 0, weights, normal.weights))


@lightly_compiled
def _in_float32(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(np.float32) if x.dtype.kind == "f" else x, tree)


def _log_probs(network: Network, points: Any) -> Any:
    return loops.in_chunks(log_prob, network, points, CHUNK_ROWS)


@quickly_compiled
def _push(sampler: tuple[Network, Array], base: Array) -> Array:
    return sampler[0].flow().push(base, sampler[1])


@quickly_compiled
def log_prob(network: Network, points: Array) -> Array:
    return network.flow().log_prob(points)


@quickly_compiled
def train(
    network: Network, strides: Array, learner: _Learner, batches: Sample, rates: Array
) -> _Learner:
    """Take a step for each batch, at its own rate."""

    def standard_log_prob(weights: Array, points: Array) -> Array:
        return network._replace(weights=weights).flow().standard_log_prob(points)

    def step(number: Array, learner: _Learner) -> _Learner:
        batch = jax.tree.map(lambda values: values[number], batches)
        gradient = loss_gradient(standard_log_prob, learner.weights, batch, network.frame.colouring)
        update, memory = _optimiser().update(strides * gradient, learner.memory)
        return _Learner(learner.weights - rates[number] * strides * update, memory)

    return jax.lax.fori_loop(0, len(rates), step, learner)


@lightly_compiled(static_argnames="size")
def _begin(training: Sample, held_out: Sample, size: int) -> tuple[_Course, _Learner, _Progress]:
    frame, level = fit_frame(training), training.log_densities[0]
    normal, start, strides = design(frame, size)

    standard = _padded((training.points - frame.centre) / frame.scale, size)
    training = Sample(
        standard, training.log_densities - level, _padded(training.gradients * frame.scale, size)
    )
    held_out = Sample(_padded(held_out.points, size), held_out.log_densities - level, None)
    learner = _Learner(start.weights, _optimiser().init(start.weights))
    progress = _Progress(
        jnp.int32(0), jnp.bool_(True), normal.weights, held_out.log_densities, level
    )
    return _Course(normal, strides, training, held_out, level), learner, progress


@lightly_compiled
def _reviewed(old: _Progress, weights: Array, log_densities: Array, log_q: Array) -> _Progress:
    ratios = log_densities - log_q
    ratios = jnp.where(jnp.isnan(ratios), jnp.inf, ratios)
    score = held_out_score(ratios)
    keep = (old.stage > 0) & ~(score < old.best_score)
    best = [jnp.where(keep, a, b) for a, b in zip(old[2:], (weights, ratios, score), strict=True)]
    misfit = spread(best[1])
    is_level = jnp.abs(score - old.best_score) < _LEAST_GAIN * misfit
    finished = (misfit < _EXACT) | (is_level & (old.stage >= _COOL_STAGE) & (misfit < jnp.inf))
    return _Progress(old.stage + 1, (old.stage < _NUM_STAGES) & ~finished, *best)


@lightly_compiled(static_argnames="dimension")
def _finish(
    normal: Network, level: Array, progress: _Progress, dimension: int
) -> tuple[FlowFit, Array]:
    network = normal._replace(weights=progress.best_weights)
    inverses = network.flow().inverse_matrices()
    return FlowFit(network.cropped(dimension), network, inverses), progress.best_ratios + level


def _rates(size: int) -> np.ndarray:
    """(stage, step): a short warm-up and a cosine decay."""
    share = min(1, (_FULL_TRAINING_DIMENSION / size) ** 2)
    num_steps = _NUM_STAGES * max(2, int(share * _NUM_STEPS) // _NUM_STAGES)
    progress = (np.arange(num_steps).reshape(_NUM_STAGES, -1) + 0.5) / num_steps
    return _LEARNING_RATE * np.minimum(20 * progress, (1 + np.cos(np.pi * progress)) / 2)


def _optimiser() -> optax.GradientTransformation:
    """Adam on softly clipped gradients. A gradient that has overflowed counts as zero."""

    def clip(gradient: Any, _: Any) -> Array:
        size = jnp.linalg.norm(gradient)
        return jnp.where(size < jnp.inf, gradient / (_GRADIENT_LIMIT + size), 0)

    return optax.chain(optax.stateless(clip), optax.scale_by_adam(b2=0.99))
