"""Splitting draws for cross-fitting.

A density fitted to some draws is too high at those very draws, which biases a bridge downward.
So each half of the draws is bridged with the density that was fitted to the other half.
"""

from typing import Any

import jax
from jax import Array

from jaxcopula._runtime.staging import lightly_compiled


def by_half(values: Array, num_halves: int) -> Array:
    """(chain, draw, ...) -> (half, chain, draw, ...), for one half or two.

    Two halves take alternate chains if they can, and otherwise the two halves of every chain.
    """
    num_chains, num_draws, *rest = values.shape
    if num_halves == 1:
        return values[None]
    if num_chains % 2 == 0:
        return values.reshape(num_chains // 2, 2, num_draws, *rest).swapaxes(0, 1)
    half = num_draws // 2
    return values[:, : 2 * half].reshape(num_chains, 2, half, *rest).swapaxes(0, 1)


def rows_by_half(values: Any, num_halves: int) -> Array:
    """(chain, draw, ...) -> (half, row, ...): what each half's density is scored on."""
    parts = by_half(values, num_halves)
    return parts.reshape(num_halves, parts.shape[1] * parts.shape[2], *values.shape[2:])


def training_rows(values: Array) -> Array:
    """(chain, draw, ...) -> (2, row, ...): what each half's density is fitted to."""
    return rows_by_half(values, 2)[::-1]


@lightly_compiled
def first_half(densities: Any) -> Any:
    """The one of the halves' densities that a result keeps as its approximation."""
    return jax.tree.map(lambda leaf: leaf[0], densities)
