"""The families for a small posterior, fitted to each half of the draws: a normal, and a flow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopula._model.target import Target
from jaxcopula._proposals.family import Evaluated, Fit, FromNormals
from jaxcopula._proposals.flow.frame import fit_normal
from jaxcopula._proposals.flow.training import fit_flow
from jaxcopula._proposals.linear import Affine, Dense
from jaxcopula._proposals.transport import Chain, Transport
from jaxcopula._runtime import loops
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._structure.probe import Sample

_MAX_SMALL_DIMENSION = 256
_DRAWS_A_PARAMETER = 3


class NormalFamily(NamedTuple):
    """The linear fit from which a flow would start. With much data it leaves little to learn."""

    description: str = ""

    def fit(self, target: Target, draws: Evaluated) -> Fit:
        samplers, ratios = zip(*loops.map_each(_fitted_normal, draws.halves), strict=True)
        return Fit(samplers[0].density, samplers, ratios)


@lightly_compiled
def _fitted_normal(half: tuple[Sample, Sample]) -> tuple[FromNormals, Array]:
    frame, held_out = fit_normal(half[0]), half[1]
    mixing = Dense(frame.colouring, frame.whitening, -frame.log_determinant)
    normal = Transport(Chain((Affine(frame.centre, frame.scale), mixing)), frame.centre)
    ratios = held_out.log_densities - normal.log_prob(held_out.points)
    return FromNormals(normal), jnp.where(jnp.isnan(ratios), jnp.inf, ratios)


class FlowFamily(NamedTuple):
    description: str = ""

    def fit(self, target: Target, draws: Evaluated) -> Fit:
        flows, ratios = zip(*loops.map_each(lambda x: fit_flow(*x), draws.halves), strict=True)
        return Fit(flows[0].flow, flows, ratios)


def is_small(shape: tuple[int, ...]) -> bool:
    """Say whether (chain, draw, dimension) draws are enough for a deep flow."""
    return shape[2] <= min(_MAX_SMALL_DIMENSION, shape[0] * shape[1] // _DRAWS_A_PARAMETER)
