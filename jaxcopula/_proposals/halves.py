"""Splitting draws for cross-fitting.

A density fitted to some draws is too high at those very draws, which biases a bridge downward.
So each half of the draws is bridged with the density that was fitted to the other half.
"""

from typing import Any

import jax
from jax import Array

from jaxcopula._runtime.staging import light


def fold(values: Array, num_folds: int) -> Array:
    """(chain, draw, ...) -> (fold, chain, draw, ...), for one fold or two.

    Two folds take alternate chains if they can, and otherwise the two halves of every chain.
    """
    num_chains, num_draws, *rest = values.shape
    if num_folds == 1:
        return values[None]
    if num_chains % 2 == 0:
        return values.reshape(num_chains // 2, 2, num_draws, *rest).swapaxes(0, 1)
    half = num_draws // 2
    return values[:, : 2 * half].reshape(num_chains, 2, half, *rest).swapaxes(0, 1)


def fold_rows(values: Any, num_folds: int) -> Array:
    """(chain, draw, ...) -> (fold, row, ...): what each fold's density is scored on."""
    folded = fold(values, num_folds)
    return folded.reshape(num_folds, folded.shape[1] * folded.shape[2], *values.shape[2:])


def training_rows(values: Array) -> Array:
    """(chain, draw, ...) -> (2, row, ...): what each fold's density is fitted to."""
    return fold_rows(values, 2)[::-1]


@light
def first_fold(densities: Any) -> Any:
    """The one of the folds' densities that a result keeps as its approximation."""
    return jax.tree.map(lambda leaf: leaf[0], densities)
