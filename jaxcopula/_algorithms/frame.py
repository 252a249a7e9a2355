"""Coordinates in which the prior is about one wide, and has light tails.

    x = centre + knee sinh(u scale / knee)

That is nearly linear within `knee` of the centre. Beyond it, a power's tail falls exponentially.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_HEAVY = 4.6  # the middle 95% over the middle half: 2.9 for a normal, and 12.7 for a Cauchy
_HEAVY_KNEE, _LIGHT_KNEE = 0.5, 4.0  # in scales
_FARTHEST = 40.0  # sinh is finite there in float32, and even a Cauchy tail is empty


class Frame(NamedTuple):
    centre: Array
    scale: Array
    knee: Array

    @classmethod
    def around(cls, rows: Array) -> "Frame":
        """`rows` are draws of the prior."""
        ordered = jnp.sort(rows, axis=0)
        places = (round(share * (len(rows) - 1)) for share in (0.025, 0.25, 0.5, 0.75, 0.975))
        least, low, centre, high, most = (ordered[place] for place in places)
        scale = jnp.where(jnp.isfinite(high - low) & (high > low), high - low, 1)
        knee = scale * jnp.where(most - least < _HEAVY * scale, _LIGHT_KNEE, _HEAVY_KNEE)
        return cls(jnp.nan_to_num(centre, posinf=0, neginf=0), scale, knee)

    def inward(self, rows: Array) -> Array:
        inner = jnp.arcsinh((rows - self.centre) / self.knee) * self.knee / self.scale
        return jnp.nan_to_num(inner, posinf=0, neginf=0)

    def outward(self, inner: Array) -> Array:
        return self.centre + self.knee * jnp.sinh(self._angles(inner))

    def values(self, inner: Array, values: Array) -> Array:
        """Add the log Jacobian to log densities at `outward(inner)`."""
        is_inside = jnp.all(jnp.abs(self._angles(inner)) < _FARTHEST, axis=-1)
        return jnp.where(is_inside, values + self.log_jacobians(inner), -jnp.inf)

    def log_jacobians(self, inner: Array) -> Array:
        return jnp.sum(jnp.log(self.scale * jnp.cosh(self._angles(inner))), axis=-1)

    def gradients(self, inner: Array, gradients: Array) -> Array:
        angles = self._angles(inner)
        return self.scale * (gradients * jnp.cosh(angles) + jnp.tanh(angles) / self.knee)

    def _angles(self, inner: Array) -> Array:
        return jnp.clip(inner * self.scale / self.knee, -_FARTHEST, _FARTHEST)
