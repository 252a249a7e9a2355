"""Monte Carlo error and mixing of Markov chains, for many quantities at once.

BlackJAX has these too, and the tests compare with it. Importing and compiling its versions would
add seconds to a first call, and they transform every draw where a few hundred bins will do.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._runtime.staging import lightly_compiled

NUM_BINS = 512
_ROUNDING = 1e-10  # a variance, for values of about unit size


def variance_of_mean(values: Array) -> Array:
    """The variance of the grand mean of (chain, draw, ...) values, by Geyer's initial sequence.

    Autocovariances are taken about the grand mean, so chains that disagree raise the result.
    """
    num_chains, num_draws = values.shape[:2]
    # Averaging neighbours leaves the variance of the mean unchanged.
    width = max(1, min(num_chains * num_draws // NUM_BINS, num_draws // 4))
    length = num_draws // width // 2 * 2
    bins = values[:, : length * width].reshape(num_chains, length, width, *values.shape[2:])
    bins = jnp.mean(bins, axis=2)
    spectrum = jnp.fft.rfft(bins - jnp.mean(bins, axis=(0, 1)), n=2 * length, axis=1)
    power = jnp.mean(spectrum.real**2 + spectrum.imag**2, axis=0)
    autocovariance = jnp.fft.irfft(power, axis=0)[:length] / length
    pairs = autocovariance[0::2] + autocovariance[1::2]
    lags = jnp.arange(len(pairs)).reshape(-1, *[1] * (pairs.ndim - 1))
    first_negative = jnp.min(jnp.where(pairs < 0, lags, len(pairs)), axis=0)
    total = 2 * jnp.sum(jnp.where(lags < first_negative, pairs, 0), axis=0) - autocovariance[0]
    # Noise can make the sum tiny or negative; bins are seldom this antithetic in truth.
    return jnp.maximum(total, autocovariance[0] / 2) * width / (num_chains * num_draws)


def split_rhat(values: Array) -> Array:
    """The split potential scale reduction of (chain, draw, ...) values; 1 for a constant."""
    num_chains, num_draws = values.shape[:2]
    half = num_draws // 2
    halves = values[:, : 2 * half].reshape(2 * num_chains, half, *values.shape[2:])
    within = jnp.mean(jnp.var(halves, axis=1, ddof=1), axis=0)
    between = jnp.var(jnp.mean(halves, axis=1), axis=0, ddof=1)
    return jnp.sqrt(jnp.where(between > _ROUNDING, (half - 1) / half + between / within, 1))


@lightly_compiled(static_argnames="count")
def evenly_spread(points: Array, count: int) -> Array:
    """Return up to `count` rows, from all along (..., dimension) points."""
    rows = points.reshape(math.prod(points.shape[:-1]), points.shape[-1])
    count = min(count, len(rows))
    return rows[np.arange(count) * len(rows) // count]
