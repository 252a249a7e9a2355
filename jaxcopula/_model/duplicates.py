"""Putting the duplicates of a draw side by side, as a Metropolis chain has them.

Resampling scatters duplicates through the draws. They would fall in both halves, so a density
is scored on the points that it was fitted to, and they would pass for independent draws. Side by
side, they stay in one half and count as autocorrelation.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._runtime.staging import is_concrete

_COLUMNS_COMPARED = 16
# Below this share of the draws, duplicates are coincidences of rounding, and do no harm.
_MIN_SHARE_SCATTERED = 0.02


def group_duplicates(draws: Array) -> Array:
    """Reorder (chain, draw, dimension) draws, if many of them have duplicates elsewhere."""
    if is_concrete(draws):  # NumPy has nothing to compile
        rows = np.asarray(draws).reshape(-1, draws.shape[-1])
        order, scattered = _order(np, rows)
        return jax.device_put(rows[order].reshape(draws.shape)) if scattered else draws
    order, scattered = _order(jnp, draws.reshape(-1, draws.shape[-1]))
    return jnp.where(scattered, draws.reshape(len(order), -1)[order].reshape(draws.shape), draws)


def _order(arrays: Any, rows: Any) -> tuple[Any, Any]:
    """Each point takes the place of a random one of its duplicates.

    The place of the first would put the points with most duplicates first, as in a trend.
    """
    count, dimension = rows.shape
    bits = rows[:, :: -(-dimension // _COLUMNS_COMPARED)].copy().view(np.uint32)
    rng = np.random.default_rng(0)
    mixed = bits * (rng.integers(2**32, size=bits.shape[1], dtype=np.uint32) | 1)
    labels = arrays.sum(mixed ^ (mixed >> 15), axis=1, dtype=np.uint32)

    shuffle = arrays.asarray(rng.permutation(count))
    grouped = shuffle[arrays.argsort(labels[shuffle], stable=True)]
    places = grouped[arrays.searchsorted(labels[grouped], labels)]
    num_runs = 1 + arrays.sum(places[1:] != places[:-1])
    num_points = arrays.sum(places == arrays.arange(count))
    return arrays.argsort(places, stable=True), num_runs - num_points > _MIN_SHARE_SCATTERED * count
