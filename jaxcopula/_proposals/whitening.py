"""Carrying draws and their gradients through a step of a transport."""

import jax
import jax.numpy as jnp

from jaxcopula._proposals.transport import Step
from jaxcopula._runtime import loops
from jaxcopula._runtime.staging import compiled
from jaxcopula._structure.probe import Sample


def whitened(step: Step, draws: Sample) -> Sample:
    """The same draws and density, in the step's white coordinates."""
    return loops.in_chunks(_whitened, step, draws)


@compiled
def _whitened(step: Step, draws: Sample) -> Sample:
    white, log_determinant = step.whiten(draws.points)
    (gradients,) = jax.vjp(step.colour, white)[1]((draws.gradients, jnp.ones_like(log_determinant)))
    return Sample(white, draws.log_densities + log_determinant, gradients)
