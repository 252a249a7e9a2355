"""From weighted draws to equally weighted ones, by systematic resampling.

The copies of a draw lie side by side, where they count as autocorrelation. That is how uneven
weights reach the error bar.
"""

from typing import Any

import jax
import numpy as np

from jaxcopula._model.screening import MIN_CHAIN_LENGTH, draws_needed
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.loops import arrays_for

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
    xp, needed = arrays_for((chains, log_weights)), draws_needed(dimension)
    log_weights = xp.asarray(log_weights, float)
    _require_valid(log_weights, (num_chains, length)[2 - batch_ndims :], needed)
    weights = xp.exp(log_weights - xp.max(log_weights)).ravel()
    effective, enough = effective_count(weights), max(_FEWEST_EFFECTIVE, needed)
    is_few = ~(effective >= enough - 0.5) & ~(effective > 0.9 * len(weights))
    # Such draws are flagged. Capping their weights leaves enough distinct ones for an estimate.
    cap = xp.sort(log_weights.ravel())[-min(needed, len(weights))]
    weights = xp.where(is_few, xp.exp(xp.minimum(log_weights.ravel() - cap, 0)), weights)
    if xp is np:
        wanted = max(_KEPT_FOR_EACH_EFFECTIVE * effective, enough) / num_chains
        length = min(length, max(int(wanted), MIN_CHAIN_LENGTH))
    order = _stationary_order(xp, weights)
    chosen = order[systematic(weights[order], num_chains * length)].reshape(num_chains, length)
    kept = jax.tree.map(lambda x: xp.asarray(x).reshape(-1, *x.shape[2:])[chosen], chains)
    return kept, UNEVEN_WEIGHTS.fires(is_few, weighted_draws=effective) | WEIGHTED.fires(~is_few)


def effective_count(weights: Any) -> Any:
    """Kish's."""
    return weights.sum() ** 2 / (weights**2).sum()


def systematic(weights: Any, count: int) -> Any:
    """`count` indices in order, each about as often as its weight calls for."""
    xp = arrays_for(weights)
    totals = xp.cumsum(weights)
    return xp.minimum(
        xp.searchsorted(totals, (np.arange(count) + 0.5) * totals[-1] / count), len(weights) - 1
    )


def _stationary_order(xp: Any, weights: Any) -> Any:
    """Shuffled if the weights have a trend, as in nested sampling, whose points are sorted.

    Any other order is kept, since neighbours may be correlated.
    """
    totals = xp.stack([part.sum() for part in xp.array_split(weights, _NUM_STRETCHES)])
    shuffled = np.random.default_rng(0).permutation(len(weights))
    return xp.where(totals.max() > _MOST_UNEVEN * totals.min(), shuffled, np.arange(len(weights)))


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
