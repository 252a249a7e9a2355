"""Maps from unconstrained arrays onto the support of one parameter."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._model.jacobians import log_jacobian
from jaxcopula._runtime.staging import pytree_dataclass, static_field

Shape = tuple[int, ...]


class Transform(Protocol):
    @property
    def elementwise(self) -> bool:
        """Whether each entry depends on one unconstrained entry alone."""

    def free_shape(self, shape: Shape) -> Shape:
        """The unconstrained shape of a parameter of this shape."""

    def constrain(self, free: Array) -> tuple[Array, Array]:
        """The parameter, and the log determinant of the map's Jacobian."""

    def unconstrain(self, value: Array) -> Array:
        """The inverse: infinite on the boundary, and NaN outside it."""


@pytree_dataclass
class Interval:
    """Bounds for each entry. `None` is no bound, and so is an infinite entry."""

    lower: Array | None = None
    upper: Array | None = None

    elementwise = True

    def free_shape(self, shape: Shape) -> Shape:
        return shape

    def constrain(self, free: Array) -> tuple[Array, Array]:
        value, log_slope = free, jnp.zeros_like(free)
        has_lower, lower = _finite_part(self.lower, free)
        has_upper, upper = _finite_part(self.upper, free)
        # Masking before exp keeps an unused branch's overflow out of the gradient.
        if self.lower is not None:
            only = has_lower & ~has_upper
            value = jnp.where(only, lower + jnp.exp(jnp.where(only, free, 0)), value)
            log_slope = jnp.where(only, free, log_slope)
        if self.upper is not None:
            only = has_upper & ~has_lower
            value = jnp.where(only, upper - jnp.exp(-jnp.where(only, free, 0)), value)
            log_slope = jnp.where(only, -free, log_slope)
        if self.lower is not None and self.upper is not None:
            both = has_lower & has_upper
            width = jnp.where(both, upper - lower, 1)
            # Measured from the nearer end, so that rounding never crosses a bound.
            inside = jnp.where(
                free < 0,
                lower + width * jax.nn.sigmoid(free),
                upper - width * jax.nn.sigmoid(-free),
            )
            slope = jnp.log(width) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
            value, log_slope = jnp.where(both, inside, value), jnp.where(both, slope, log_slope)
        return value, jnp.sum(log_slope)

    def unconstrain(self, value: Array) -> Array:
        if self.lower is None and self.upper is None:
            return value
        has_lower, lower = _finite_part(self.lower, value)
        has_upper, upper = _finite_part(self.upper, value)
        above = jnp.log(jnp.where(has_lower, value - lower, 1))
        below = jnp.log(jnp.where(has_upper, upper - value, 1))
        return jnp.where(has_lower | has_upper, above - below, value)


def _finite_part(bound: Array | None, like: Array) -> tuple[Array, Array]:
    entries = jnp.asarray(jnp.inf if bound is None else bound, like.dtype)
    entries = jnp.broadcast_to(entries, like.shape)
    finite = jnp.isfinite(entries)
    return finite, jnp.where(finite, entries, 0)


@pytree_dataclass
class Simplex:
    """Stick breaking along the last axis, which makes a Dirichlet's coordinates independent.

    The density is taken with respect to all entries but the last, as a Dirichlet's is.
    """

    elementwise = False

    def free_shape(self, shape: Shape) -> Shape:
        return (*shape[:-1], shape[-1] - 1)

    def constrain(self, free: Array) -> tuple[Array, Array]:
        nothing = jnp.zeros((*free.shape[:-1], 1), free.dtype)
        log_remaining = jnp.cumsum(jax.nn.log_sigmoid(-free), axis=-1)
        log_value = jnp.concatenate([jax.nn.log_sigmoid(free), nothing], axis=-1)
        log_value += jnp.concatenate([nothing, log_remaining], axis=-1)
        return jnp.exp(log_value), jnp.sum(log_value)

    def unconstrain(self, value: Array) -> Array:
        remaining = jax.lax.cumsum(value, axis=value.ndim - 1, reverse=True)
        head, rest = value[..., :-1], remaining[..., 1:]
        free = jnp.where(head == 0, -jnp.inf, jnp.log(head) - jnp.log(rest))
        # Loose enough for draws that were stored as text, to six digits.
        return jnp.where(jnp.abs(remaining[..., :1] - 1) < 1e-3, free, jnp.nan)


@pytree_dataclass
class NumPyroTransform:
    """A NumPyro transform from unconstrained space."""

    transform: Any
    elementwise: bool = static_field()

    def free_shape(self, shape: Shape) -> Shape:
        return tuple(self.transform.inverse_shape(shape))

    def constrain(self, free: Array) -> tuple[Array, Array]:
        value = self.transform(free)
        log_slopes = self.transform.log_abs_det_jacobian(free, value)
        batch_shape = free.shape[: free.ndim - self.transform.domain.event_dim]
        return value, jnp.sum(jnp.broadcast_to(log_slopes, batch_shape))

    def unconstrain(self, value: Array) -> Array:
        return self.transform.inv(value)


@pytree_dataclass
class Bijector:
    """A TensorFlow Probability bijector from unconstrained space."""

    # Static, because not every bijector survives being flattened and rebuilt.
    bijector: Any = static_field()

    @property
    def elementwise(self) -> bool:
        return self.bijector.forward_min_event_ndims == self.bijector.inverse_min_event_ndims == 0

    def free_shape(self, shape: Shape) -> Shape:
        return tuple(self.bijector.inverse_event_shape(shape))

    def constrain(self, free: Array) -> tuple[Array, Array]:
        return self.bijector.forward(free), log_jacobian(self.bijector, free)

    def unconstrain(self, value: Array) -> Array:
        return self.bijector.inverse(value)
