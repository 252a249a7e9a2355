"""Each parameter's mean, deviation and quantiles, with their Monte Carlo errors, from draws."""

import itertools
import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.coordinates import Coordinates, leaf_names
from jaxcopula._runtime.staging import lightly_compiled

ByName: TypeAlias = dict[str, Array]  # the leaves of a position

# The order of the last axis of a margin. Files and checkpoints hold it.
_ESTIMATES = ("mean", "sd", "2.5%", "50%", "97.5%")
STATISTICS = (*_ESTIMATES, *(f"{name}_error" for name in _ESTIMATES))
_PROBABILITIES = np.array([[0.025], [0.5], [0.975]])
_MOST_ENTRIES, _FEWEST_DRAWS = 2**24, 64  # a large model's draws are thinned to fit in memory
_NUM_STRETCHES = 16


@lightly_compiled(static_argnames="count")
def spread_draws(draws: object, coordinates: Coordinates | None, count: int) -> ByName:
    """Take `count` evenly from (run, draw, ...) draws, which are flat if they have coordinates."""

    def chosen(leaf: Array) -> Array:
        total = leaf.shape[0] * leaf.shape[1]
        rows = leaf.reshape(total, *leaf.shape[2:])
        return rows if count == total else rows[(2 * np.arange(count) + 1) * total // (2 * count)]

    position = jax.tree.map(chosen, draws)
    if coordinates is not None:
        position = jax.vmap(coordinates.constrain)(position)[0]
    return dict(zip(leaf_names(position), jax.tree.leaves(position), strict=True))


@lightly_compiled(static_argnames="most")
def margins_of(
    draws: object, coordinates: Coordinates | None, effective_draws: Array | float, most: int
) -> ByName:
    """Give the `STATISTICS` of at most so many draws, along a new last axis of each parameter."""
    leaves = jax.tree.leaves(draws)
    total = math.prod(leaves[0].shape[:2])
    affordable = max(_FEWEST_DRAWS, _MOST_ENTRIES * total // sum(x.size for x in leaves))
    count = min(total, most, affordable)
    named = spread_draws(draws, coordinates, count)
    table = _statistics(jnp.hstack([x.reshape(count, -1) for x in named.values()]), effective_draws)
    edges = list(itertools.accumulate(x.size // count for x in named.values()))
    return {
        name: rows.reshape(*x.shape[1:], len(STATISTICS))
        for (name, x), rows in zip(named.items(), jnp.split(table, edges[:-1]), strict=True)
    }


def _statistics(rows: Array, effective_draws: Array | float) -> Array:
    """Return a row of statistics for each column."""
    count = len(rows)
    # Measured from a value near zero, neither a far offset nor a heap at zero loses digits.
    some = rows[:: max(count // _NUM_STRETCHES, 1)]
    origin = jnp.clip(0, some.min(axis=0), some.max(axis=0))
    rows = rows - origin
    mean, variance, worth = _moments(rows)
    _, scatter, worth_of_squares = _moments((rows - mean) ** 2)
    worth, worth_of_squares = (jnp.fmin(x, effective_draws) for x in (worth, worth_of_squares))
    sd = jnp.sqrt(variance)
    sd_error = jnp.sqrt(scatter / worth_of_squares) / jnp.where(sd > 0, 2 * sd, 1)

    # The error of a quantile is that of its share, times the slope of the sorted draws around it.
    chances = _PROBABILITIES.astype(rows.dtype)
    error = jnp.sqrt(chances * (1 - chances) / jnp.minimum(worth, worth_of_squares))
    steps = np.array([0, -2, 2], rows.dtype)[:, None, None]
    ranks = jnp.clip((chances + steps * error) * count - 0.5, 0, count - 1)
    below = ranks.astype(jnp.int32)
    pairs = jnp.stack([below, jnp.minimum(below + 1, count - 1)])
    low, high = _sorted(rows).at[pairs, np.arange(rows.shape[1])].get(mode="promise_in_bounds")
    values = low + (ranks - below) * (high - low)
    errors = (values[2] - values[1]) / (ranks[2] - ranks[1]) * count * error
    parts = origin + mean, sd, origin + values[0], jnp.sqrt(variance / worth), sd_error, errors
    return jnp.vstack(parts, dtype=rows.dtype).T


def _moments(rows: Array) -> tuple[Array, Array, Array]:
    """Return each column's mean, its variance, and how many independent draws it is worth.

    The last is from the scatter of the means of long stretches, so runs that disagree lower it.
    """
    count, num_stretches = len(rows), min(_NUM_STRETCHES, len(rows))
    stretches = np.arange(count) * num_stretches // count == np.arange(num_stretches)[:, None]
    sizes = stretches.sum(axis=1, keepdims=True).astype(rows.dtype)
    means = (stretches / sizes) @ rows  # XLA multiplies several times as fast as it sums
    mean = sizes[:, 0] / count @ means
    variance = np.full(count, 1 / max(count - 1, 1), rows.dtype) @ (rows - mean) ** 2
    between = sizes[:, 0] / max(num_stretches - 1, 1) @ (means - mean) ** 2
    return mean, variance, count * jnp.fmin(variance / between, 1)


def _sorted(rows: Array) -> Array:
    """Sort each column, in single precision."""
    rows = rows.astype(jnp.float32)
    return jax.lax.platform_dependent(rows, cpu=_by_network, default=lambda x: jnp.sort(x, axis=0))


def _by_network(rows: Array) -> Array:
    """Batcher's bitonic network takes all columns at once, ten times as fast as XLA's sort."""
    places = np.arange(len(rows), dtype=np.uint32)
    levels = range((len(rows) - 1).bit_length())
    masks = [x for k in levels for x in (2 ** (k + 1) - 1, *(2**j for j in reversed(range(k))))]
    partners = places ^ np.array(masks, np.uint32)[:, None]
    partners = np.where(partners < len(rows), partners, places)

    def exchange(keys: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        others = keys.at[step[0]].get(mode="promise_in_bounds")
        return jnp.where(step[1], jnp.minimum(keys, others), jnp.maximum(keys, others)), None

    def in_order(bits: Array) -> Array:  # integers compare faster, and this is its own inverse
        return bits ^ ((bits >> 31) & (2**31 - 1))

    steps = jnp.asarray(partners), jnp.asarray(partners > places)[..., None]
    return in_order(jax.lax.scan(exchange, in_order(rows.view(jnp.int32)), steps)[0]).view("f4")
