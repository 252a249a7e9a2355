"""A fitted density as a NumPyro distribution, with a support that NUTS can unconstrain."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints, transforms

from jaxcopula._model.transforms import Shape
from jaxcopula._results.export.array_view import ArrayView


class FittedDistribution(Distribution):
    pytree_data_fields = ("view",)

    def __init__(self, view: ArrayView) -> None:
        self.view = view
        # log_prob is already -inf outside the support.
        super().__init__(event_shape=view.event_shape, validate_args=False)

    @property
    def support(self) -> "_Support":
        return _Support(self.view)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.view.sample(key, sample_shape)

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        return self.view.log_prob(value)

    def unravel(self, value: Array) -> Any:
        """The position, or batch of positions, that a value stands for."""
        return self.view.unravel(value)


class _HoldsView:
    def __init__(self, view: ArrayView) -> None:
        self.view = view

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.view,), (("view",), {})

    def eq(self, other: object, static: bool = False) -> bool:
        return type(other) is type(self) and getattr(other, "view", None) is self.view


class _Support(_HoldsView, constraints.Constraint):
    @property
    def event_dim(self) -> int:
        return len(self.view.event_shape)

    def __call__(self, value: Array) -> Array:
        return jnp.all(jnp.isfinite(self.view.unconstrain(value)), axis=-1)

    def feasible_like(self, prototype: Array) -> Array:
        inside = self.view.constrain(self.view.approximation.origin)
        return jnp.broadcast_to(inside, jnp.shape(prototype))


class _FromFlat(_HoldsView, transforms.Transform):
    domain = constraints.real_vector

    @property
    def codomain(self) -> _Support:
        return _Support(self.view)

    def __call__(self, flat: Array) -> Array:
        return self.view.constrain(flat)

    def _inverse(self, value: Array) -> Array:
        return self.view.unconstrain(value)

    def log_abs_det_jacobian(self, flat: Array, value: Array, intermediates: Any = None) -> Array:
        return self.view.log_jacobian(flat)

    def forward_shape(self, shape: Shape) -> Shape:
        return (*shape[:-1], *self.view.event_shape)

    def inverse_shape(self, shape: Shape) -> Shape:
        return (*shape[: len(shape) - len(self.view.event_shape)], self.view.dimension)


biject_to.register(_Support, lambda support: _FromFlat(support.view))
