"""Meng and Wong's optimal bridge, and its standard error.

Everything is a function of the log ratios a = log f - log q. With r proposals to each draw, the
estimate c of log Z balances the mean over draws of sigmoid(c - a + log r) against r times the
mean over proposals of sigmoid(a - c - log r).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._runtime.numerics.chains import variance_of_mean

_MAX_ITERATIONS = 100
# Each half's density is fitted to the other half, so their errors are correlated. That multiplies
# the variance by between 1, if the family's misfit dominates, and 2, if fitting noise does.
_CROSS_FITTING_INFLATION = 1.5
# A region with the mass of about one effective draw may hold no draw and no proposal, and the fit
# is no better there than elsewhere. This counts only when few draws meet a very close fit.
_UNSEEN_DRAWS = 0.5
# What a close fit leaves is in the tails, so the spread of the proposals is usually too small. The
# variance allows for this many more proposals like the most extreme one.
_UNSEEN_PROPOSALS = 2.0


class LogRatios(NamedTuple):
    """log f - log q on both sides of a bridge."""

    draws: Array  # (half, chain, draw)
    # (block, half, point): blocks are independent, and points within one need not be. A point
    # outside the support is -inf: it adds nothing, but it still counts.
    proposals: Array
    num_blocks: Array | int  # how many of the leading blocks are filled
    cross_fitted: Array | bool = True


class Solution(NamedTuple):
    log_evidence: Array
    log_odds: Array  # log r
    draw_variance: Array  # the two parts of the variance of log_evidence
    proposal_variance: Array
    effective_draws: Array
    overlap: Array  # about how many independent points carry the estimate
    converged: Array


def solve(ratios: LogRatios, proposal_worth: float = 1.0, start: Array | None = None) -> Solution:
    """Solve the bridge equation, weighting each side by its effective size.

    Args:
        ratios: The log ratios.
        proposal_worth: How many independent proposals one of these is worth.
        start: If given, take the paper's single step from this estimate, with nominal sizes.
    """
    # Centring keeps float32 accurate when log Z is large.
    centre = _middle(ratios.draws)
    ratios = ratios._replace(draws=ratios.draws - centre, proposals=ratios.proposals - centre)
    num_proposals = jnp.asarray(ratios.num_blocks * ratios.proposals[0].size, centre.dtype)
    # The terms are close to a bounded, increasing function of the ratios.
    bounded = 2 * jnp.tanh(ratios.draws / 2)
    if start is None:
        effective_draws = _effective_size(bounded)[0]
        log_odds = jnp.log(proposal_worth * num_proposals / effective_draws)
        estimate, converged = _find_root(ratios, log_odds)
        weighted_at = estimate
    else:
        log_odds = jnp.log(num_proposals / ratios.draws.size)
        weighted_at = start - centre
        estimate = weighted_at + _imbalance(ratios, log_odds, weighted_at)[0]
        converged = jnp.asarray(True)

    draw_terms, proposal_terms = map(jnp.exp, _log_terms(ratios, log_odds, weighted_at))
    effective_draws, draw_variance = _effective_size(draw_terms / jnp.mean(draw_terms))
    draw_variance *= jnp.where(ratios.cross_fitted, _CROSS_FITTING_INFLATION, 1)
    draw_variance += jnp.var(bounded) * (_UNSEEN_DRAWS / effective_draws) ** 2
    deviations = jnp.where(
        _filled(ratios), proposal_terms * num_proposals / jnp.sum(proposal_terms) - 1, 0
    )
    count = ratios.num_blocks * deviations.shape[1]
    squares = jnp.sum(jnp.mean(deviations, axis=2) ** 2)
    # With few blocks the variance is itself uncertain: this is the variance of Student's t.
    proposal_variance = squares / (count * jnp.maximum(count - 3, 1))
    proposal_variance += _UNSEEN_PROPOSALS * (jnp.max(jnp.abs(deviations)) / num_proposals) ** 2

    # The information in the two sides at equal weights, which for an exact fit is half the draws.
    shared = jnp.mean(jax.nn.sigmoid(estimate - ratios.draws))
    overlap = jnp.minimum(effective_draws, num_proposals) * shared
    return Solution(
        estimate + centre,
        log_odds,
        draw_variance,
        proposal_variance,
        effective_draws,
        overlap,
        converged,
    )


def _middle(values: Array) -> Array:
    """A median of a few values. A draw far in the fit's tail would drag a mean away."""
    few = values.ravel()[:: -(-values.size // 15)]
    return jnp.sort(few)[len(few) // 2]


def _filled(ratios: LogRatios) -> Array:
    return (jnp.arange(len(ratios.proposals)) < ratios.num_blocks)[:, None, None]


def _effective_size(terms: Array) -> tuple[Array, Array]:
    """The effective number of (half, chain, draw) terms, and the variance of their mean."""
    # Halves have different densities, whose terms may rightly differ in level.
    chains = (terms - jnp.mean(terms, axis=(1, 2), keepdims=True)).reshape(-1, terms.shape[-1])
    variance = variance_of_mean(chains)
    # Where a fit is exact, the terms differ by rounding, whose pattern says nothing of the chains.
    rounding = (4 * jnp.finfo(terms.dtype).eps) ** 2
    size = (jnp.mean(chains**2) + terms.size * rounding) / (variance + rounding)
    size = jnp.where(jnp.isnan(size), terms.size, size)
    return jnp.clip(size, 1, terms.size), variance


def _log_terms(ratios: LogRatios, log_odds: Array, estimate: Array) -> tuple[Array, Array]:
    threshold = estimate + log_odds
    proposal_terms = jax.nn.log_sigmoid(ratios.proposals - threshold)
    return (
        jax.nn.log_sigmoid(threshold - ratios.draws),
        jnp.where(_filled(ratios), proposal_terms, -jnp.inf),
    )


def _imbalance(ratios: LogRatios, log_odds: Array, estimate: Array) -> tuple[Array, Array]:
    """The log ratio of the equation's two sides, and the rate at which it falls."""

    def log_sum_and_slope(log_terms: Array) -> tuple[Array, Array]:
        top = jnp.max(log_terms)
        scaled = jnp.exp(log_terms - top)
        total = jnp.sum(scaled)
        return top + jnp.log(total), 1 - jnp.exp(top) * jnp.sum(scaled**2) / total

    draw_side, proposal_side = map(log_sum_and_slope, _log_terms(ratios, log_odds, estimate))
    num_proposals = jnp.asarray(ratios.num_blocks * ratios.proposals[0].size, log_odds.dtype)
    offset = log_odds + jnp.log(ratios.draws.size / num_proposals)
    return proposal_side[0] - draw_side[0] + offset, proposal_side[1] + draw_side[1]


def _find_root(ratios: LogRatios, log_odds: Array) -> tuple[Array, Array]:
    """Newton's method, kept inside a bracket. The imbalance is monotone, so it converges."""
    dtype = ratios.draws.dtype
    tolerance = jnp.finfo(dtype).eps ** 0.5

    def unfinished(state: tuple[Array, ...]) -> Array:
        estimate, _, _, step, iteration = state
        return (jnp.abs(step) > tolerance * (1 + jnp.abs(estimate))) & (iteration < _MAX_ITERATIONS)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        estimate, low, high, _, iteration = state
        value, slope = _imbalance(ratios, log_odds, estimate)
        low, high = jnp.where(value > 0, estimate, low), jnp.where(value < 0, estimate, high)
        reach = 2 * (1 + jnp.abs(estimate) + jnp.abs(value))
        newton = estimate + jnp.clip(value / jnp.maximum(slope, tolerance), -reach, reach)
        better = jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        return better, low, high, better - estimate, iteration + 1

    zero, infinity = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    state: tuple[Array, ...] = (zero, -infinity, infinity, infinity, jnp.int32(0))
    estimate, *_, iterations = jax.lax.while_loop(unfinished, improve, state)
    return estimate, iterations < _MAX_ITERATIONS
