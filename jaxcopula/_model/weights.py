"""From weighted draws to equally weighted ones, by systematic resampling.

The copies of a draw lie side by side, where they count as autocorrelation. That is how uneven
weights reach the error bar.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.screening import MIN_CHAIN_LENGTH, draws_needed
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.staging import is_concrete, lightly_compiled

_FEWEST_EFFECTIVE = 100
_KEPT_FOR_EACH_EFFECTIVE = 2  # more would be little but copies, each with its nine proposals
_NUM_STRETCHES, _MOST_UNEVEN = 8, 3.0

UNEVEN_WEIGHTS = Check(
    "uneven_weights",
    "The weights leave only {weighted_draws:,.0f} effective draws, too few to stand for the "
    "posterior. Use more particles or live points, or run MCMC from a resample of these. Check "
    "too that log_weights holds logarithms.",
)
WEIGHTED = Check(
    "weighted",
    "The draws were resampled by their weights, which leave {weighted_draws:,.0f} effective ones.",
    Severity.NOTE,
)


def resample(
    chains: Any, log_weights: Any, batch_ndims: int, dimension: int
) -> tuple[Any, Findings]:
    """A pytree of (chain, draw, ...) draws. Weights are compared across all the chains."""
    if log_weights is None:
        return chains, Findings()
    num_chains, length = jax.tree.leaves(chains)[0].shape[:2]
    needed = draws_needed(dimension)
    log_weights = np.asarray(log_weights, float) if is_concrete(log_weights) else log_weights
    _require_valid(log_weights, (num_chains, length)[2 - batch_ndims :], needed)
    weights, effective, is_few = _weights(log_weights, needed)
    if is_concrete(effective):
        wanted = max(_KEPT_FOR_EACH_EFFECTIVE * float(effective), _FEWEST_EFFECTIVE, needed)
        length = min(length, max(int(wanted / num_chains), MIN_CHAIN_LENGTH))
    findings = UNEVEN_WEIGHTS.fires(is_few, weighted_draws=effective) | WEIGHTED.fires(~is_few)
    return _resampled(chains, weights, length), findings


@lightly_compiled(static_argnames="needed")
def _weights(log_weights: Array, needed: int) -> tuple[Array, Array, Array]:
    logs = log_weights.ravel()
    weights, enough = jnp.exp(logs - jnp.max(logs)), max(_FEWEST_EFFECTIVE, needed)
    effective = effective_count(weights)
    is_few = ~(effective >= enough - 0.5) & ~(effective > 0.9 * len(weights))
    # Such draws are flagged. Capping their weights leaves enough distinct ones for an estimate.
    cap = jnp.sort(logs)[-min(needed, len(weights))]
    return jnp.where(is_few, jnp.exp(jnp.minimum(logs - cap, 0)), weights), effective, is_few


@lightly_compiled(static_argnames="length")
def _resampled(chains: Any, weights: Array, length: int) -> Any:
    order, num_chains = _stationary_order(weights), len(jax.tree.leaves(chains)[0])
    chosen = order[systematic(weights[order], num_chains * length)].reshape(num_chains, length)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[chosen], chains)


def effective_count(weights: Any) -> Any:
    """Kish's."""
    return weights.sum() ** 2 / (weights**2).sum()


@lightly_compiled(static_argnames="count")
def systematic(weights: Array, count: int) -> Array:
    """`count` indices in order, each about as often as its weight calls for."""
    totals = jnp.cumsum(weights)
    return jnp.minimum(
        jnp.searchsorted(totals, (np.arange(count) + 0.5) * totals[-1] / count), len(weights) - 1
    )


def _stationary_order(weights: Array) -> Array:
    """Shuffled if the weights have a trend, as in nested sampling, whose points are sorted.

    Any other order is kept, since neighbours may be correlated.
    """
    totals = jnp.stack([part.sum() for part in jnp.array_split(weights, _NUM_STRETCHES)])
    shuffled = np.random.default_rng(0).permutation(len(weights))
    return jnp.where(totals.max() > _MOST_UNEVEN * totals.min(), shuffled, np.arange(len(weights)))


def _require_valid(log_weights: Any, shape: tuple[int, ...], needed: int) -> None:
    if log_weights.shape != shape:
        raise ValueError(
            f"log_weights needs one value for each draw, in the shape {shape}, but has the shape "
            f"{log_weights.shape}."
        )
    if not isinstance(log_weights, np.ndarray):
        return
    if not np.all(log_weights < np.inf):
        raise ValueError("log_weights holds NaN or +inf. For a draw with no weight, pass -inf.")
    if (count := np.isfinite(log_weights).sum()) < min(needed, log_weights.size):
        raise ValueError(
            f"Only {count} draws have any weight, and at least {needed} are needed. Use more "
            "particles or live points."
        )
