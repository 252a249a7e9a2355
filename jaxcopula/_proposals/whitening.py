"""Carrying draws and their gradients through a step of a transport."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._proposals.base import Density
from jaxcopula._proposals.transport import Step
from jaxcopula._runtime import loops
from jaxcopula._runtime.staging import compiled
from jaxcopula._structure.probe import Sample


def whitened(step: Step, draws: Sample) -> Sample:
    """The same draws and density, in the step's white coordinates."""
    return loops.in_chunks(_whitened, step, draws)


def log_ratios(density: Any, points: Any, log_densities: Any) -> Any:
    """log f - log q."""
    return log_densities - loops.in_chunks(_log_prob, density, points)


def on_device(step: Any, dtype: Any) -> Any:
    """A step that NumPy fitted in float64, in the draws' dtype."""

    def cast(leaf: Any) -> Any:
        return leaf.astype(dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else np.int32)

    return jax.device_put(jax.tree.map(cast, step))


@compiled
def _whitened(step: Step, draws: Sample) -> Sample:
    white, log_determinant = step.whiten(draws.points)
    (gradients,) = jax.vjp(step.colour, white)[1]((draws.gradients, jnp.ones_like(log_determinant)))
    return Sample(white, draws.log_densities + log_determinant, gradients)


@compiled
def _log_prob(density: Density, points: Array) -> Array:
    return density.log_prob(points)
