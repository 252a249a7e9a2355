"""The same posterior in coordinates in which a tail that falls like a power falls exponentially.

The densities that are fitted to tempered draws have light tails, and so has the one from which
tempering starts. Neither can follow a Cauchy prior out along a direction that the data leave open.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._algorithms.frame import Frame
from jaxcopula._model.coordinates import Coordinates
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.target import DerivedTarget, Target, evaluate_rows
from jaxcopula._pipeline.strategy import Strategy
from jaxcopula._pipeline.survey import rows_from_prior
from jaxcopula._runtime.staging import compiled, pytree_dataclass

_NUM_PRIOR_DRAWS = 64
_NO_KNEE = 2.0**60


@np.errstate(all="ignore")
def compress_tails(key: Array, posterior: Posterior, strategy: Strategy) -> Posterior:
    """Compress what lies beyond the prior's quartiles. `strategy` is the one that found the tail.

    If it has a funnel, the latent variables stay as they are, and so do scales that it limits.
    """
    ordered = np.sort(rows_from_prior(key, posterior, _NUM_PRIOR_DRAWS), axis=0)
    low, middle, high = (ordered[len(ordered) * quarter // 4] for quarter in (1, 2, 3))
    chosen = np.full(len(middle), (funnel := strategy.funnel) is None)
    if funnel is not None:
        chosen[np.asarray(funnel.hierarchy.shared)] = np.isinf(funnel.limits).all(axis=0)
    chosen &= np.isfinite(high - low) & (high > low)
    bent, straight = (middle, (high - low) / 2, (high - low) / 2), (0, 1, _NO_KNEE)
    frame = Frame(*(jnp.asarray(np.where(chosen, *x)) for x in zip(bent, straight, strict=True)))
    return dataclasses.replace(
        posterior,
        target=_FramedTarget(posterior.target, frame),
        coordinates=_FramedCoordinates(posterior.coordinates, frame),
        start=frame.inward(posterior.start),
    )


@pytree_dataclass
class _FramedCoordinates:
    plain: Coordinates
    frame: Frame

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
        position, log_jacobian = self.plain.constrain(self.frame.outward(flat))
        return position, log_jacobian + self.frame.log_jacobians(flat)

    def unconstrain(self, position: Any) -> Array:
        return self.frame.inward(self.plain.unconstrain(position))


@pytree_dataclass
class _FramedTarget(DerivedTarget):
    whole: Target
    frame: Frame

    def evaluate(self, rows: Array, with_gradients: bool) -> tuple[Array, Array | None]:
        found = evaluate_rows(self.whole, _outward(self.frame, rows), with_gradients)
        return _pulled_back(self.frame, rows, *found)


_outward = compiled(Frame.outward)


@compiled
def _pulled_back(
    frame: Frame, rows: Array, values: Array, gradients: Array | None
) -> tuple[Array, Array | None]:
    slopes = None if gradients is None else frame.gradients(rows, gradients)
    return frame.values(rows, values), slopes
