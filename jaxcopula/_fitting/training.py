"""Fitting a flow to the draws, their log densities and their gradients."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcopula._densities.flow import Coupling, Flow, Layer, Shapes
from jaxcopula._fitting.scores import Frame, Scored, fit_frame

K = dict(L=2, H=40, B=6, steps=400, batch=128, lr=0.02, lam=3.0, w=0.3, b2=0.99, ck=8, out=1.0, sh=1.0)
_NORMAL_DOF = 1e6
_VALIDATION_ROWS = 1000


class _Plan(NamedTuple):
    """The size of the flow and of its training, which follow from the dimension alone."""

    blocks: np.ndarray  # the block of each coordinate
    num_layers: int
    num_steps: int

    @classmethod
    def for_dimension(cls, dimension: int) -> "_Plan":
        # Blocks grow geometrically, since a few parameters usually govern the rest.
        count = min(dimension, K["B"])
        ends = np.maximum(np.round(np.geomspace(1, dimension, count)), np.arange(count) + 1)
        blocks = np.searchsorted(ends, np.arange(dimension), side="right")
        steps = int(np.clip(K["steps"] * (300 / dimension) ** 2, 16, K["steps"]))
        return cls(blocks, K["L"] if dimension <= 256 else 1, steps)


def fit_flow(training: Scored, validation: Scored) -> Flow:
    """Train from the best linear fit, and keep the stage that does best on other draws."""
    count, dimension = training.points.shape
    frame, plan = fit_frame(training), _Plan.for_dimension(dimension)
    dtype = frame.centre.dtype
    # The constant is arbitrary, and a large one would cost float32 its accuracy.
    level = jnp.mean(training.log_densities)
    template = _zero_parameters(plan, dtype)
    zero, unravel = ravel_pytree(template)

    def flow_at(parameters: Array) -> Flow:
        return _assemble(unravel(parameters), frame, plan)

    def loss(parameters: Array, rows: Array) -> Array:
        batch = jax.tree.map(lambda values: values[rows], training)
        return _loss(flow_at(parameters), frame, batch._replace(log_densities=batch[1] - level))

    held_out = jax.tree.map(lambda x: x[:: -(-len(x) // _VALIDATION_ROWS)], validation)
    schedule = optax.warmup_cosine_decay_schedule(0, K["lr"], plan.num_steps // 20, plan.num_steps)
    optimiser = optax.chain(optax.clip_by_global_norm(30.0), optax.adam(schedule, b2=K["b2"]))
    # The batches need not be random, and a constant is quicker to compile than a generator.
    stage_steps = plan.num_steps // K["ck"]
    order = np.random.default_rng(0).permutation(K["ck"] * stage_steps * K["batch"]) % count
    batches = jnp.asarray(order.reshape(K["ck"], stage_steps, K["batch"]), jnp.int32)

    def stage(index: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        def step(number: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            parameters, memory = carry
            gradient = jax.grad(loss)(parameters, batches[index - 1, number])
            update, memory = optimiser.update(jnp.where(jnp.isfinite(gradient), gradient, 0), memory)
            return parameters + update.astype(dtype), memory

        carry, best, best_score = state
        # Stage 0 takes no step, and scores the linear fit.
        carry = jax.lax.fori_loop(0, jnp.where(index > 0, stage_steps, 0), step, carry)
        candidate = jnp.where(index > 0, carry[0], zero)
        ratios = held_out.log_densities - level - flow_at(candidate).log_prob(held_out.points)
        score = _held_out_score(ratios)
        return carry, jnp.where(score < best_score, candidate, best), jnp.fmin(score, best_score)

    # Training starts from slightly heavy tails, since a normal's are a flat spot of the loss.
    tails = jnp.asarray(math.log(_NORMAL_DOF / (30 + 5 * dimension)) / 10, dtype)
    start = ravel_pytree(template | {"tails": tails})[0]
    state = (start, optimiser.init(start)), zero, jnp.asarray(jnp.inf, dtype)
    return flow_at(jax.lax.fori_loop(0, K["ck"] + 1, stage, state)[1])


def _loss(flow: Flow, frame: Frame, batch: Scored) -> Array:
    """The log of the misfit in values and gradients, plus the negative log likelihood.

    The misfit has no sampling noise at an exact fit, but it does not see mass that the flow puts
    where there are no draws. The likelihood does. Under the log, the misfit takes over as it
    shrinks, so the likelihood's noise cannot spoil a fit that could be exact.
    """
    log_q, pull_back = jax.vjp(flow.log_prob, batch.points)
    ratios = batch.log_densities - log_q
    usable = jnp.all(jnp.isfinite(batch.gradients), axis=1, keepdims=True)
    gaps = jnp.where(usable, batch.gradients - pull_back(jnp.ones_like(log_q))[0], 0)
    squares = jnp.sum((gaps * frame.scale @ frame.colouring.T) ** 2, axis=1) + 1e-10
    # Gradients are heavy tailed in a funnel, so large gaps count only logarithmically.
    typical = jax.lax.stop_gradient(3 * jnp.mean(jnp.sqrt(jnp.sqrt(squares))) ** 4)
    gradient_misfit = typical * jnp.mean(jnp.log1p(squares / typical))
    return jnp.log(_spread(ratios) + K["w"] * gradient_misfit) + K["lam"] * jnp.mean(ratios)


def _spread(ratios: Array) -> Array:
    """The variance, except that large deviations count linearly."""
    squares = (ratios - jnp.mean(ratios)) ** 2
    return 2 * jnp.mean(squares / (1 + jnp.sqrt(1 + squares)))


def _held_out_score(ratios: Array) -> Array:
    # A far outlier has no weight in the bridge, so it should not decide between two fits.
    finite = jnp.isfinite(ratios)
    ratios = jnp.minimum(ratios, jnp.mean(ratios, where=finite) + 20)
    return jnp.mean(ratios) + 2 * _spread(ratios)


def _zero_parameters(plan: _Plan, dtype: Any) -> dict[str, Array]:
    """The parameters at which the flow is the frame's normal."""
    layers, size, units = plan.num_layers, len(plan.blocks), K["H"]
    shapes = {
        "shapes": (2, layers + 1, size),
        "matrices": (layers, size, size),
        "hidden": (layers, size + 1, units),
        "output": (layers, units + 1, 2 * size),
        "tails": (),
    }
    if layers > 1:
        shapes["direct"] = (layers, size, size)
    return {name: jnp.zeros(shape, dtype) for name, shape in shapes.items()}


def _assemble(parameters: dict[str, Array], frame: Frame, plan: _Plan) -> Flow:
    """Mask the parameters, and scale them so that one learning rate suits them all."""
    size, dtype = len(plan.blocks), frame.centre.dtype
    num_blocks = int(plan.blocks[-1]) + 1
    # Layers alternate in direction, so no order of the parameters is the wrong one.
    forward = (np.arange(plan.num_layers) % 2 == 0)[:, None]
    blocks = np.where(forward, plan.blocks, num_blocks - 1 - plan.blocks)
    places = np.where(forward, 1, -1) * np.arange(size)
    depths = np.arange(K["H"]) % max(1, num_blocks - 1)

    def masked(values: Array, mask: Array) -> Array:
        inputs = jnp.maximum(jnp.sum(mask, axis=1, keepdims=True), 1).astype(dtype)
        return values * mask * jax.lax.rsqrt(inputs)

    def before(first: np.ndarray, second: np.ndarray) -> Array:
        return jnp.less(first[..., :, None], second[..., None, :])

    identity = jnp.eye(size, dtype=dtype)
    matrices = identity + masked(parameters["matrices"], before(places, places))
    random = jnp.asarray(np.random.default_rng(1).normal(size=parameters["hidden"].shape), dtype)
    hidden, output = random + 3 * parameters["hidden"], parameters["output"]
    direct = parameters.get("direct")
    coupling = Coupling(
        masked(hidden[:, 1:], before(blocks, depths + 1)),
        hidden[:, 0],
        K["out"] * masked(output[:, 1:], before(depths, np.tile(blocks, 2))),
        None if direct is None else masked(direct, before(blocks, blocks)),
        output[:, 0],
    )
    # Before whitening, bending a margin moves a strongly correlated parameter off its ridge.
    slack = jnp.minimum(1, jax.lax.rsqrt(jnp.sum(frame.whitening**2, axis=1)))
    skews, powers = K["sh"] * parameters["shapes"].at[:, 0].multiply(slack)
    layers = Layer(
        Shapes(skews[:-1], powers[:-1]), matrices.at[0].set(frame.whitening @ matrices[0]), coupling
    )
    dof = 0.5 + _NORMAL_DOF * jnp.exp(-10 * jnp.maximum(parameters["tails"], 0))
    last = Shapes(skews[-1], powers[-1])
    return Flow(frame.centre, frame.scale, layers, last, frame.log_determinant, dof, num_blocks)
