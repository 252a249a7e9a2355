"""Sorting, ranks and order statistics, along the last axis."""

import jax
import jax.numpy as jnp
from jax import Array


def sort(values: Array) -> Array:
    return jax.lax.platform_dependent(values, cpu=_sort_as_integers, default=jnp.sort)


def _sort_as_integers(values: Array) -> Array:
    """XLA sorts integers about four times faster than floats on a CPU."""
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")

    def flip_negatives(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    keys = flip_negatives(jax.lax.bitcast_convert_type(values, integer))
    return jax.lax.bitcast_convert_type(flip_negatives(jnp.sort(keys, stable=False)), values.dtype)


def quantile(ordered: Array, probability: float) -> Array:
    """The linearly interpolated quantile of values that are already sorted."""
    below, fraction = divmod(probability * (ordered.shape[-1] - 1), 1)
    low, high = ordered[..., int(below)], ordered[..., min(int(below) + 1, ordered.shape[-1] - 1)]
    return low + fraction * (high - low)


def rough_median(rows: Array) -> Array:
    """The median of the finite values in each column of a few rows, by comparing them all."""
    is_finite = jnp.isfinite(rows)
    ranks = jnp.sum((rows[:, None] >= rows) & is_finite, axis=1)
    is_upper = is_finite & (2 * ranks >= jnp.sum(is_finite, axis=0))
    return jnp.min(jnp.where(is_upper, rows, jnp.inf), axis=0)


def ranks(values: Array, ordered: Array) -> Array:
    """Ranks from 0 in each row of a matrix. Ties, as from Metropolis, share their middle rank."""

    def one_row(row: Array, ordered_row: Array) -> Array:
        first = jnp.searchsorted(ordered_row, row)
        num_ties = jnp.zeros_like(first).at[first].add(1)
        return first + (num_ties[first] - 1) // 2

    return jax.vmap(one_row)(values, ordered)


def kth_smallest(positive: Array, k: int, num_steps: int) -> Array:
    """An upper bound on the k-th smallest value along the first axis, counting from 1.

    It bisects on the log scale, which is much cheaper than a sort and as exact as wanted.
    """

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        enough = jnp.sum(positive <= middle, axis=0, dtype=jnp.int32) >= k
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    bracket = jnp.maximum(jnp.min(positive, axis=0), 1e-30), jnp.max(positive, axis=0)
    return jax.lax.fori_loop(0, num_steps, halve, bracket)[1]
