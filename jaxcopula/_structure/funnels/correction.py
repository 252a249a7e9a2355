"""From the evidence of the collapsed density to that of the whole one.

Their ratio is the mean, over the collapsed posterior, of the true integral over the latent
variables divided by the collapsed density. Proposals of the shared parameters, with their
importance weights, stand for that posterior.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.weights import systematic
from jaxcopula._runtime import loops
from jaxcopula._runtime.random import folded_in
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._structure.funnels.collapsed import Collapsed
from jaxcopula._structure.funnels.integral import Sampling, integrate_latents

_TAILS = (1e-3, 0.15, 0.3, 0.45, 0.6)
_CLOSE_FIT = 0.02  # in the variance of a pair's log weight, below which annealing does not pay
# Even a small variance may come of heavy tails, which it takes some levels to reach.
_LEVELS_A_VARIANCE, _FEWEST_LEVELS, _MOST_LEVELS = 6.0, 24, 200
_SAFE_ULPS, _PILOT_POINTS = 128, 128
SAFE_MARGIN = 0.7  # on the log scale: about as much mass lies this near a limit as beyond it

Propose = Callable[[Array, int], tuple[Any, Any]]  # (key, count) -> points and their log density


class Correction(NamedTuple):
    log_ratio: Array
    std_error: Array
    share_rounded: Array  # of the mass, where the dtype barely resolves the conditional normal
    gradients_a_point: Array  # the mean cost of the collapsed density
    num_gradients: Array
    draws: Array  # (row, dimension), from the whole posterior


class _Weighted(NamedTuple):
    """Every array is (point, ...)."""

    log_weights: Array  # of the shared parameters, for the collapsed density
    log_ratios: Array  # (point, side): of an estimate of the integral to the collapsed density
    is_rounded: Array
    num_steps: Array  # of Newton's method
    converged: Array
    points: Array  # (point, side, dimension)


class _Totals(NamedTuple):
    """Sums over the rounds of weights w, and of excesses e = w (ratio - 1)."""

    num_rounds: Array
    offsets: Array  # taken from the log weights and the log ratios
    sums: (
        Array  # of w, of e, of w where the normal is rounded, and of the share of unfitted normals
    )
    products: Array  # (2, 2), of w and e
    largest: Array  # of the weights of the whole points


def correct(
    key: Array, collapsed: Collapsed, propose: Propose, goal: Any, count: int, max_gradients: int
) -> Correction:
    """Add rounds of `count` proposals until the error is below `goal`, or the budget is gone."""

    def weighed(key: Array, count: int, sampling: Sampling) -> _Weighted:
        rows = *propose(key, count), np.arange(count, dtype=np.int32)
        return collapsed.in_chunks(_weighed, (folded_in(key, 1), collapsed, sampling), rows)

    def one_round(state: tuple[_Totals, Array]) -> tuple[_Totals, Array]:
        return _added(state[0], weighed(folded_in(key, state[0].num_rounds), count, sampling))

    def unfinished(state: tuple[_Totals, Array]) -> Array:
        return _is_unfinished(state[0], goal, count * cost, max_gradients)

    with np.errstate(all="ignore"):
        dtype, pilot_key = collapsed.means.dtype, folded_in(key, 2**30)
        tails = _TAILS[: 1 if collapsed.is_normal else None]
        tried = [Sampling(np.asarray(tail, dtype), np.int32(0)) for tail in tails]
        pilots = loops.map_each(
            lambda x, key: weighed(key, min(count // 2, _PILOT_POINTS), x), tried, pilot_key
        )
        sampling, newton, cost, blank = _settings(pilots, 2 * len(collapsed.hierarchy.moves), count)
        totals, draws = loops.repeat_while(unfinished, one_round, blank)
    return _concluded(totals, newton, cost, draws)


def _weighed(inputs: tuple[Array, Collapsed, Sampling], rows: tuple[Any, Any, Any]) -> _Weighted:
    (key, collapsed, sampling), (shared, log_q, numbers) = inputs, rows
    fitted = collapsed.conditionals(shared)
    found = integrate_latents(folded_in(key, numbers[0]), collapsed, shared, fitted, sampling)
    values, logs, points = collapsed.at(shared, fitted)[0], *found
    is_rounded = (fitted.ulps < _SAFE_ULPS) | (collapsed.margins(shared) < SAFE_MARGIN)
    parts = is_rounded, fitted.num_steps, fitted.converged, points.swapaxes(0, 1)
    return _Weighted(values - log_q, (logs - values).T, *parts)


@lightly_compiled(static_argnames="count")
def _settings(
    pilots: list[_Weighted], gradients_a_step: int, count: int
) -> tuple[Sampling, Array, Array, tuple[_Totals, Array]]:
    """Choose the tails that fit best, and enough levels to leave each pair a small variance."""
    first, log_ratios = pilots[0], jnp.stack([pilot.log_ratios for pilot in pilots])
    usable = jnp.isfinite(first.log_weights) & jnp.all(jnp.isfinite(log_ratios[0]), axis=1)
    shares = jax.nn.softmax(first.log_weights, where=usable)

    def moments(values: Array) -> tuple[Array, Array]:
        values = jnp.where(usable, jnp.maximum(values, -1e6), 0)
        return values @ shares, (values - (values @ shares)[:, None]) ** 2 @ shares

    means, pairs = moments(jax.nn.logsumexp(log_ratios, axis=2) - np.log(2).item())
    singles, best = moments(log_ratios[..., 0])[1], jnp.argmin(pairs)
    levels = jnp.clip(_LEVELS_A_VARIANCE * singles[best], _FEWEST_LEVELS, _MOST_LEVELS)
    levels = jnp.where(pairs[best] > _CLOSE_FIT, levels, 0).astype(jnp.int32)
    newton = gradients_a_step * (jnp.max(first.num_steps) + 1)
    offsets = jnp.stack([jnp.max(first.log_weights, initial=-1e30, where=usable), means[best]])
    zeros = jnp.zeros((4, 2), offsets.dtype)
    totals = _Totals(jnp.int32(0), offsets, zeros[:, 0], zeros[:2], zeros[0, 0])
    draws = jnp.zeros((count, first.points.shape[-1]), offsets.dtype)
    sampling = Sampling(jnp.asarray(_TAILS, offsets.dtype)[best], levels)
    return sampling, newton, newton + 2 * (levels + 1), (totals, draws)


@lightly_compiled
def _added(totals: _Totals, new: _Weighted) -> tuple[_Totals, Array]:
    weights = jnp.nan_to_num(jnp.exp(new.log_weights - totals.offsets[0]))
    wholes = jnp.exp(new.log_weights[:, None] + new.log_ratios - jnp.sum(totals.offsets))
    wholes = jnp.nan_to_num(wholes)
    unfitted = (~new.converged & ~new.is_rounded).astype(weights.dtype) / len(weights)
    terms = jnp.stack(
        [weights, jnp.mean(wholes, axis=1) - weights, weights * new.is_rounded, unfitted]
    )
    totals = _Totals(
        totals.num_rounds + 1,
        totals.offsets,
        totals.sums + jnp.sum(terms, axis=1),
        totals.products + terms[:2] @ terms[:2].T,
        jnp.maximum(totals.largest, jnp.max(jnp.abs(terms[1]))),
    )
    rows = new.points.reshape(wholes.size, -1)
    return totals, rows[systematic(wholes.ravel(), len(weights))]


def _std_error(totals: _Totals) -> Array:
    """Use the delta method. The weights have heavy tails, so the largest is counted again."""
    contrast = jnp.stack([-totals.sums[1] / totals.sums[0], jnp.ones_like(totals.largest)])
    variance = jnp.maximum(contrast @ totals.products @ contrast, 0) + totals.largest**2
    return jnp.sqrt(variance) / (totals.sums[0] + totals.sums[1])


@lightly_compiled
def _is_unfinished(totals: _Totals, goal: Array, cost: Array, max_gradients: int) -> Array:
    affordable = totals.num_rounds < max_gradients // cost
    return (totals.num_rounds == 0) | (affordable & (_std_error(totals) > goal))


@lightly_compiled
def _concluded(totals: _Totals, newton: Array, cost: Array, draws: Array) -> Correction:
    return Correction(
        totals.offsets[1] + jnp.log1p(totals.sums[1] / totals.sums[0]),
        jnp.hypot(_std_error(totals), totals.sums[3] / totals.num_rounds),  # their mass may be lost
        totals.sums[2] / totals.sums[0],
        newton,
        totals.num_rounds * len(draws) * cost,
        draws,
    )
