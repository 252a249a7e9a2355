"""Importance sampling from a heavy-tailed mixture, which is refitted after every round.

    Z = E[f(x) / q(x)],  x ~ q

Points come in blocks: Sobol's, shifted at random, in antithetic pairs. Each block is unbiased
whatever q has become, so their scatter gives the error.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import qmc

from jaxcopula._algorithms.roots import diagonals, roots

# A component is a normal at four scales, and these many of every 16 pairs take each. The scales'
# logarithms shrink with the root of the dimension, so that neighbours overlap.
_PAIRS, _LOG_SCALES = np.array([10, 3, 2, 1]), np.array([0.1, 0.7, 1.5, 3.0])
_EVEN_SHARE = 0.2  # of the points, spread evenly over the components whatever their masses
_MEMORY = 0.6  # of what was learnt before, in a round that does not count yet
_HEAVIEST_SHARE = 0.025  # of the estimate, from one point
FEWEST_BLOCKS = 16  # with fewer, the error is too often small by chance


class Mixture(NamedTuple):
    shares: Array
    means: Array
    covariances: Array
    factors: Array
    whitenings: Array

    @classmethod
    def of(cls, shares: Array, means: Array, covariances: Array) -> "Mixture":
        return cls(shares, means, covariances, *jax.vmap(roots)(covariances))


class Weighing(NamedTuple):
    fitted: Mixture
    counts: Array  # the effective points that lie behind each component
    means: Array  # and their moments
    covariances: Array
    first: Mixture  # to which the fit is shrunk
    level: Array  # the log of the unit of the sums below
    total: Array  # of the blocks' means
    squares: Array
    heaviest: Array
    num_rounds: Array
    num_blocks: Array


def at_peaks(points: Array, heights: Array, covariances: Array) -> Mixture:
    """Give each peak Laplace's mass. One of no height is a spare, and gets no points."""
    even = Mixture.of(jnp.isfinite(heights).astype(points.dtype), points, covariances)
    masses = heights + jnp.sum(jnp.log(diagonals(even.factors)), axis=1)
    shares = (1 - _EVEN_SHARE) * jax.nn.softmax(
        masses
    ) + _EVEN_SHARE * even.shares / even.shares.sum()
    return even._replace(shares=shares)


def begin(mixture: Mixture) -> Weighing:
    zero, count = jnp.zeros((), mixture.means.dtype), jnp.int32(0)
    learnt = 0 * mixture.shares, mixture.means, mixture.covariances
    return Weighing(mixture, *learnt, mixture, zero - jnp.inf, zero, zero, zero, count, count)


def ask(mixture: Mixture, shifts: Array, block_size: int) -> Array:
    """Return a block for each row of uniform (block, dimension + 1) `shifts`."""
    uniforms = shifted(shifts, block_size // 2)
    normals = normal_scores(uniforms[:, 1:])
    # A run of Sobol's points is itself even, so each scale takes a run.
    normals *= np.tile(np.repeat(_scales(mixture), _PAIRS * block_size // 32), len(shifts))[:, None]
    owners = jnp.sum(uniforms[:, :1] > jnp.cumsum(mixture.shares)[:-1], axis=1)
    offsets = jnp.sum(mixture.factors[owners] * normals[:, None], axis=2)
    points = mixture.means[owners, None] + jnp.stack([offsets, -offsets], axis=1)
    return points.reshape(-1, points.shape[-1])


def shifted(shifts: Array, count: int) -> Array:
    """Return `count` of Sobol's points for each row of uniform `shifts`. Each is uniform itself."""
    moved = _sobol(count, shifts.shape[1]).astype(shifts.dtype) + shifts[:, None]
    return jnp.where(moved < 1, moved, moved - 1).reshape(-1, shifts.shape[1])


def normal_scores(uniforms: Array) -> Array:
    """Single precision is several times as quick, and loses under a millionth of the mass."""
    signed = (2 * uniforms - 1).astype(np.float32) * np.float32(1 - 2**-23)
    return math.sqrt(2) * jax.lax.erf_inv(signed).astype(uniforms.dtype)


def log_terms(mixture: Mixture, points: Array) -> Array:
    """Return the log density of each of the mixture's terms, by (component, point)."""
    dimension, dtype = mixture.means.shape[1], mixture.means.dtype
    scales, factors, whitenings = _scales(mixture), mixture.factors, mixture.whitenings
    squares = jnp.sum(((points - mixture.means[:, None]) @ whitenings.swapaxes(1, 2)) ** 2, axis=2)
    constants = np.log(_PAIRS / _PAIRS.sum()) - dimension * np.log(scales * math.sqrt(2 * math.pi))
    radial = jax.nn.logsumexp(
        constants.astype(dtype) - squares[..., None] / (2 * scales**2), axis=2
    )
    volumes = jnp.sum(jnp.log(diagonals(factors)), axis=1)
    return radial + (jnp.log(mixture.shares) - volumes)[:, None]


def tell(
    state: Weighing, points: Array, terms: Array, values: Array, counts: Array
) -> tuple[Weighing, Array]:
    """Take in a round, which `counts` toward the estimate or only toward the fit.

    `values` are by (block, point). Also return log f - log q at each point.
    """
    log_q, (num_blocks, block_size) = jax.nn.logsumexp(terms, axis=0), values.shape
    values = values.ravel()
    logs = jnp.where(values < jnp.inf, values - log_q, -jnp.inf)
    top = jnp.maximum(jnp.max(logs), jnp.finfo(logs.dtype).min)
    weights = jnp.exp(logs - top)

    level = jnp.where(counts, jnp.maximum(state.level, top), state.level)
    kept, unit = jnp.where(counts, jnp.exp(jnp.stack([state.level, top]) - level), 0)
    blocks = unit * jnp.mean(weights.reshape(num_blocks, -1), axis=1)
    state = state._replace(
        level=level,
        total=kept * state.total + jnp.sum(blocks),
        squares=kept**2 * state.squares + jnp.sum(blocks**2),
        heaviest=jnp.maximum(kept * state.heaviest, unit * jnp.max(weights) / block_size),
        num_rounds=state.num_rounds + 1,
        num_blocks=state.num_blocks + counts * num_blocks,
    )
    weights /= jnp.sum(weights) + jnp.finfo(weights.dtype).tiny
    learnt = _learnt(state, points, weights, jnp.exp(terms - log_q), jnp.where(counts, 1, _MEMORY))
    return learnt, logs


def estimate(state: Weighing) -> tuple[Array, Array, Array]:
    """Return the log evidence, its error, and whether no point has too large a share of it."""
    count = state.num_blocks.astype(state.total.dtype)
    variance = jnp.maximum(count * state.squares / state.total**2 - 1, 0) / (count - 1)
    # The widening is that of Student's t over the normal, at 95%.
    error = jnp.sqrt(variance) * (1 + 1.4 / (count - 1))
    is_even = (state.heaviest < _HEAVIEST_SHARE * state.total) & (count >= FEWEST_BLOCKS)
    return state.level + jnp.log(state.total / count), error, is_even


def resample(log_ratios: Array) -> tuple[Array, Array]:
    """Return the indices of as many draws, shuffled, and their effective number."""
    weights, count = jnp.nan_to_num(jax.nn.softmax(log_ratios)), len(log_ratios)
    totals = jnp.cumsum(weights)
    # Systematic resampling: each point marks the first of the draws that come after its own.
    ends = jnp.ceil(count * totals / totals[-1] - 0.5).astype(np.int32)
    chosen = jnp.cumsum(jnp.zeros(count, np.int32).at[ends[:-1]].add(1, mode="drop"))
    # The two points of a pair are as good as one for a spread.
    return chosen[np.random.default_rng(0).permutation(count)], 0.5 / jnp.sum(weights**2)


def _learnt(
    state: Weighing, points: Array, weights: Array, owned: Array, memory: Array
) -> Weighing:
    """Take a step of EM. A component's first shape is worth a few points for each entry."""
    dimension, first = points.shape[1], state.first
    weights = jnp.minimum(weights, len(weights) ** -0.5)  # Ionides's truncation
    worths = owned * weights * jnp.sum(weights) / (jnp.sum(weights**2) + 1e-30)
    offsets = jnp.where(weights[:, None] > 0, points - state.means[:, None], 0)
    old = memory * state.counts
    counts = old + jnp.sum(worths, axis=1) + 1e-6
    shifts = jnp.sum(worths[..., None] * offsets, axis=1) / counts[:, None]
    products = (worths[..., None] * offsets).swapaxes(1, 2) @ offsets
    covariances = (old[:, None, None] * state.covariances + products) / counts[:, None, None]
    means, covariances = state.means + shifts, covariances - shifts[..., None] * shifts[:, None]

    def blended(new: Array, prior: Array, worth: float) -> Array:
        trust = (counts / (counts + worth)).reshape(-1, *[1] * (new.ndim - 1))
        return trust * new + (1 - trust) * prior

    is_used = (first.shares > 0).astype(counts.dtype)
    shares = (counts + 8 * first.shares) * is_used
    fitted = Mixture.of(
        (1 - _EVEN_SHARE) * shares / jnp.sum(shares) + _EVEN_SHARE * is_used / jnp.sum(is_used),
        blended(means, first.means, 2 * dimension),
        blended(covariances, first.covariances, dimension * (dimension + 3)),
    )
    return state._replace(fitted=fitted, counts=counts, means=means, covariances=covariances)


@functools.cache
def _sobol(count: int, dimension: int) -> np.ndarray:
    return qmc.Sobol(dimension, rng=0).random(count)


def _scales(mixture: Mixture) -> np.ndarray:
    return np.exp(_LOG_SCALES / mixture.means.shape[1] ** 0.5).astype(mixture.means.dtype)
