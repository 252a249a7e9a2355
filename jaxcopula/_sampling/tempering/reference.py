"""The wide density from which tempering starts.

It is fitted to draws from the prior, and is not the prior itself. So a prior needs only a sampler,
and the user's density need not be split into a prior and a likelihood.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._structure.modes.search import Search

_LOGISTIC_RANGE = 4.39  # between the first and the ninth decile
_WIDEST = 100.0


class Reference(NamedTuple):
    """Independent logistic margins: a uniform prior is just that in flat coordinates.

    With a triangular `colouring`, they are mixed to have the correlations of a posterior.
    """

    centre: Array
    scale: Array
    colouring: Array | None = None
    whitening: Array | None = None  # its inverse

    def log_prob_and_slope(self, points: Array) -> tuple[Array, Array]:
        standard, scale = (points - self.centre) / self.scale, self.scale
        if self.whitening is not None:
            standard, scale = standard @ self.whitening, scale / jnp.diagonal(self.whitening)
        tail = jnp.exp(-jnp.abs(standard))
        terms = -jnp.abs(standard) - 2 * jnp.log(1 + tail) - jnp.log(scale)
        slope = jnp.sign(standard) * (tail - 1) / (tail + 1)
        slope = slope if self.whitening is None else slope @ self.whitening.T
        return jnp.sum(terms, axis=-1), slope / self.scale

    def push(self, normals: Array) -> Array:
        tail = ndtr(-jnp.abs(normals))
        standard = jnp.sign(normals) * jnp.log((1 - tail) / tail)
        standard = standard if self.colouring is None else standard @ self.colouring
        return self.centre + self.scale * standard


@lightly_compiled
def fit_reference(rows: Array) -> Reference:
    finite = jnp.where(jnp.isfinite(rows), rows, jnp.nan)
    low, middle, high = jnp.nanquantile(finite, jnp.array([0.1, 0.5, 0.9], rows.dtype), axis=0)
    scale = (high - low) / _LOGISTIC_RANGE
    return Reference(jnp.nan_to_num(middle), jnp.where(scale > 0, scale, 1))


@lightly_compiled
def reference_around(found: Search, chains: Array) -> Reference:
    """Without a prior, span the draws and the peaks, and be as wide every way."""
    assert found.peaks is not None
    peaks, rows = found.peaks, chains.reshape(-1, chains.shape[-1])
    reach = 2 * jnp.linalg.norm(peaks.colourings, axis=1)
    ends = [jnp.where(peaks.is_heavy[:, None], peaks.points + x, rows[0]) for x in (-reach, reach)]
    points = jnp.concatenate([*ends, *(jnp.quantile(rows, x, axis=0)[None] for x in (0.01, 0.99))])
    ranges = jnp.ptp(points, axis=0)
    ranges = jnp.maximum(
        ranges, jnp.minimum(jnp.max(ranges / found.scales), _WIDEST) * found.scales
    )
    return Reference((jnp.min(points, axis=0) + jnp.max(points, axis=0)) / 2, ranges / 5)
