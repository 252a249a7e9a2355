"""The wide density from which tempering starts.

It is fitted to draws from the prior, and is not the prior itself. So a prior needs only a sampler,
and the user's density need not be split into a prior and a likelihood.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxcopula._numerics.staging import light

_LOGISTIC_RANGE = 4.39  # between the first and the ninth decile


class Reference(NamedTuple):
    """Independent logistic margins: a uniform prior is just that in flat coordinates."""

    centre: Array
    scale: Array

    def log_prob_and_slope(self, points: Array) -> tuple[Array, Array]:
        standard = (points - self.centre) / self.scale
        tail = jnp.exp(-jnp.abs(standard))
        terms = -jnp.abs(standard) - 2 * jnp.log(1 + tail) - jnp.log(self.scale)
        return jnp.sum(terms, axis=-1), jnp.sign(standard) * (tail - 1) / (tail + 1) / self.scale

    def push(self, normals: Array) -> Array:
        tail = ndtr(-jnp.abs(normals))
        return self.centre + self.scale * jnp.sign(normals) * jnp.log((1 - tail) / tail)


@light
def fit_reference(rows: Array) -> Reference:
    finite = jnp.where(jnp.isfinite(rows), rows, jnp.nan)
    low, middle, high = jnp.nanquantile(finite, jnp.array([0.1, 0.5, 0.9], rows.dtype), axis=0)
    scale = (high - low) / _LOGISTIC_RANGE
    return Reference(jnp.nan_to_num(middle), jnp.where(scale > 0, scale, 1))
