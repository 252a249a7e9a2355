"""The same posterior in coordinates in which a tail that falls like a power falls exponentially.

Every density that we fit has light tails, and so has the one from which tempering starts. Neither
can follow a Cauchy prior out along a direction that the data leave open.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.coordinates import Coordinates
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.target import DerivedTarget, Target, evaluate_rows
from jaxcopula._runtime import loops
from jaxcopula._runtime.staging import pytree_dataclass

_FARTHEST = 40.0  # sinh is finite there in float32, and even a Cauchy tail is empty


@pytree_dataclass
class Sinh:
    """The map from u to centre + scale * sinh(u), in the coordinates that are `chosen`."""

    centre: Array
    scale: Array
    chosen: Array

    def expand(self, rows: Any) -> tuple[Any, Any, Any]:
        """Return the images, the map's slopes, and the derivatives of the slopes' logarithms."""
        xp = loops.arrays_for((self, rows))
        centre, scale, chosen = map(xp.asarray, (self.centre, self.scale, self.chosen))
        inner = xp.clip(rows, -_FARTHEST, _FARTHEST) * chosen
        images = xp.where(chosen, centre + scale * xp.sinh(inner), rows)
        return images, xp.where(chosen, scale * xp.cosh(inner), 1), xp.tanh(inner)

    def compress(self, rows: Any) -> Array:
        return jnp.where(self.chosen, jnp.arcsinh((rows - self.centre) / self.scale), rows)


@pytree_dataclass
class SinhCoordinates:
    plain: Coordinates
    sinh: Sinh

    @property
    def names(self) -> tuple[str, ...]:
        return self.plain.names

    @property
    def elementwise(self) -> bool:
        return self.plain.elementwise

    @property
    def is_identity(self) -> bool:
        return False

    def constrain(self, flat: Array) -> tuple[Any, Array]:
        image, slopes, _ = self.sinh.expand(flat)
        position, log_jacobian = self.plain.constrain(jnp.asarray(image))
        return position, log_jacobian + jnp.sum(jnp.log(slopes))

    def unconstrain(self, position: Any) -> Array:
        return self.sinh.compress(self.plain.unconstrain(position))


@pytree_dataclass
class SinhTarget(DerivedTarget):
    whole: Target
    sinh: Sinh

    @np.errstate(all="ignore")
    def evaluate(self, rows: Any, with_gradients: bool) -> tuple[Any, Any]:
        xp = loops.arrays_for((self, rows))
        rows = xp.asarray(rows)
        images, slopes, bends = self.sinh.expand(rows)
        values, gradients = evaluate_rows(self.whole, images, with_gradients)
        is_beyond = xp.any((xp.abs(rows) > _FARTHEST) & xp.asarray(self.sinh.chosen), axis=-1)
        values = xp.where(is_beyond, -np.inf, values + xp.sum(xp.log(slopes), axis=-1))
        return values, gradients * slopes + bends if with_gradients else None


def with_light_tails(posterior: Posterior, rows: Any, chosen: Any) -> Posterior:
    """Compress the chosen coordinates beyond the quartiles of some flat rows. The mass is kept."""
    xp = loops.arrays_for(rows)
    ordered = xp.sort(xp.asarray(rows), axis=0)
    low, middle, high = (ordered[len(rows) * quarter // 4] for quarter in (1, 2, 3))
    chosen = chosen & xp.isfinite(high - low) & (high > low)
    sinh = Sinh(xp.where(chosen, middle, 0), xp.where(chosen, (high - low) / 2, 1), chosen)
    return dataclasses.replace(
        posterior,
        target=SinhTarget(posterior.target, sinh),
        coordinates=SinhCoordinates(posterior.coordinates, sinh),
        start=sinh.compress(posterior.start),
        draws=None if posterior.draws is None else sinh.compress(posterior.draws),
    )
