"""The first family that is tried: a copula flow, fitted to each half of the draws."""

import functools
from typing import Any, NamedTuple

import jax

from jaxcopula._model.target import Target
from jaxcopula._proposals.family import Evaluated, Fit
from jaxcopula._proposals.flow.architecture import padded_size
from jaxcopula._proposals.flow.training import compile_training, fit_flow
from jaxcopula._runtime import loops

_MAX_SMALL_DIMENSION = 256
_DRAWS_A_PARAMETER = 3


class FlowFamily(NamedTuple):
    description: str = ""

    def fit(self, target: Target, draws: Evaluated) -> Fit:
        flows = tuple(loops.map_at_once(lambda pair: fit_flow(*pair), draws.halves))
        return Fit(flows[0].flow, tuple(flow.held_out_ratios for flow in flows), flows)


def is_small(shape: tuple[int, ...]) -> bool:
    """Say whether (chain, draw, dimension) draws are enough for a deep flow."""
    return shape[2] <= min(_MAX_SMALL_DIMENSION, shape[0] * shape[1] // _DRAWS_A_PARAMETER)


def compile_flows_ahead(draws: Any) -> None:
    """If flows are to be fitted to these draws, compile their stages while other work goes on."""
    if loops.arrays_for(draws) is not jax.numpy and is_small(draws.shape):
        _compile(padded_size(draws.shape[2]), draws.dtype, jax.config.jax_enable_x64)  # type: ignore[attr-defined]


@functools.cache
def _compile(size: int, dtype: Any, wide: bool) -> None:
    compile_training(size, dtype)
    import scipy.stats  # noqa: F401  # the proposals need it, and its slow import can overlap too
