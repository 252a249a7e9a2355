"""Gaussian kernel estimates of the margins, with the bandwidth of R's `density`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._proposals.paper.margins import NUM_KNOTS, Margins, knot_offsets
from jaxcopula._runtime.numerics import order

# Knots are a third of a bandwidth apart at the median, and reach 7,000 bandwidths from it.
_BANDWIDTHS_A_SCALE = 12
_STEP = 1 / 36
_BAND = 20  # knots on each side that a kernel reaches


def fit_kernel_margins(ordered: Array) -> Margins:
    """From (dimension, draw) draws, sorted along each row."""
    count = ordered.shape[1]
    median = order.quantile(ordered, 0.5)
    deviations = ordered - median[:, None]
    ranges = ordered[:, -1] - ordered[:, 0]  # scaling first keeps the squares within float32
    spread = ranges * jnp.std(deviations / ranges[:, None], axis=1, ddof=1)
    robust = (order.quantile(ordered, 0.75) - order.quantile(ordered, 0.25)) / 1.34
    bandwidth = 0.9 * jnp.where(robust > 0, jnp.minimum(spread, robust), spread) * count**-0.2
    scale = _BANDWIDTHS_A_SCALE * bandwidth

    counts = jax.vmap(_bin)(deviations / scale[:, None])
    neighbours, weights = _smoother()
    masses = jnp.sum(counts[:, neighbours] * jnp.asarray(weights, ordered.dtype), axis=1)
    nothing = jnp.zeros((len(median), 2), ordered.dtype)
    return Margins.from_masses(median, scale, _STEP, jnp.log(masses / count), nothing)


def _bin(offsets: Array) -> Array:
    """Share each value between the knots on either side of it, in proportion to nearness."""
    knots = jnp.asarray(knot_offsets(_STEP), offsets.dtype)
    offsets = jnp.clip(offsets, knots[0], knots[-1])
    # The cell needs no more than float32, whose logarithm is much faster.
    place = jnp.arcsinh(offsets.astype(jnp.float32)) / _STEP + NUM_KNOTS // 2
    cell = jnp.clip(place, 0, NUM_KNOTS - 2).astype(jnp.int32)
    along = jnp.clip((offsets - knots[cell]) / jnp.diff(knots)[cell], 0, 1)
    return jnp.zeros_like(knots).at[cell].add(1 - along).at[cell + 1].add(along)


@functools.cache
def _smoother() -> tuple[np.ndarray, np.ndarray]:
    """For each knot, its (neighbour, knot) sources and the share of each that it receives.

    In bandwidths the knots are the same for every margin, so this is a constant.
    """
    knots = _BANDWIDTHS_A_SCALE * knot_offsets(_STEP)
    spacing = _STEP * np.hypot(_BANDWIDTHS_A_SCALE, knots)
    # Binning has already added a sixth of the squared spacing to the variance. Far in the tails,
    # where knots are further apart than a bandwidth, the kernel widens to match.
    widths = np.sqrt(np.maximum(1 - spacing**2 / 6, spacing**2))
    sources = np.arange(NUM_KNOTS) + np.arange(-_BAND, _BAND + 1)[:, None]
    exists = (sources >= 0) & (sources < NUM_KNOTS)
    sources = np.clip(sources, 0, NUM_KNOTS - 1)
    kernel = np.exp(-(((knots - knots[sources]) / widths[sources]) ** 2) / 2) / widths[sources]
    return sources.astype(np.int32), exists * kernel * spacing / np.sqrt(2 * np.pi)
