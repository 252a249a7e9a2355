"""A fitted density as a TensorFlow Probability distribution on the JAX substrate."""

from typing import Any

import numpy as np
from jax import Array
from tensorflow_probability.substrates import jax as tfp

from jaxcopula._results.export.array_view import ArrayView


class FittedDistribution(tfp.distributions.Distribution):
    def __init__(self, view: ArrayView, name: str = "FittedDistribution") -> None:
        self._view = view
        super().__init__(
            dtype=view.approximation.origin.dtype,
            reparameterization_type=tfp.distributions.NOT_REPARAMETERIZED,
            validate_args=False,
            allow_nan_stats=True,
            parameters={"view": view, "name": name},
            name=name,
        )

    def unravel(self, value: Array) -> Any:
        """The position, or batch of positions, that a value stands for."""
        return self._view.unravel(value)

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        return {}

    def _event_shape(self) -> Any:
        return tfp.tf2jax.TensorShape(self._view.event_shape)

    def _event_shape_tensor(self) -> np.ndarray:
        return np.array(self._view.event_shape, dtype=np.int32)

    def _sample_n(self, n: Any, seed: Any = None) -> Array:
        return self._view.sample(seed, (int(n),))

    def _log_prob(self, value: Array) -> Array:
        return self._view.log_prob(value)

    def _default_event_space_bijector(self) -> Any:
        view = self._view

        def forward_shape(shape: Any) -> Any:
            return tfp.tf2jax.TensorShape([*shape[:-1], *view.event_shape])

        def inverse_shape(shape: Any) -> Any:
            batch_shape = shape[: len(shape) - len(view.event_shape)]
            return tfp.tf2jax.TensorShape([*batch_shape, view.dimension])

        return tfp.bijectors.Inline(
            forward_fn=view.constrain,
            inverse_fn=view.unconstrain,
            forward_log_det_jacobian_fn=view.log_jacobian,
            forward_event_shape_fn=forward_shape,
            forward_event_shape_tensor_fn=lambda shape: np.array(forward_shape(shape), np.int32),
            inverse_event_shape_fn=inverse_shape,
            inverse_event_shape_tensor_fn=lambda shape: np.array(inverse_shape(shape), np.int32),
            forward_min_event_ndims=1,
            inverse_min_event_ndims=len(view.event_shape),
        )
