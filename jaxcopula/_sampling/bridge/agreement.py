"""Do the draws come from this density, and did the chains mix?

Proposals reweighted by f / q are a sample from the density that owes nothing to the sampler, so
any feature must have the same bridge-weighted mean over them as over the draws. Unlike identities
for the gradient, this holds at a hard boundary and needs no gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._runtime.checks import Check, Findings
from jaxcopula._runtime.numerics.chains import NUM_BINS, split_rhat, variance_of_mean
from jaxcopula._sampling.bridge.solver import Solution

_FALSE_ALARM_RATE = 0.002
_MAX_RHAT = 1.15

DRAWS_MISMATCH = Check(
    "draws_mismatch",
    "The draws are not from this density: they differ from it by {mismatch_score:.1f} standard "
    "errors, most of all in {mismatch_parameter}, so the estimate is not this model's evidence. "
    "Look for a missing or doubled Jacobian, draws on another scale or from another model, kept "
    "warm-up, divergences or a stuck chain.",
)
NOT_MIXED = Check(
    "not_mixed",
    "The chains disagree (split R-hat {rhat:.2f}, worst in {rhat_parameter}), so they have not "
    "explored the posterior and the estimate may miss or misweight part of it. Drop warm-up, run "
    "longer, or reparameterise; chains stuck in different modes need a better sampler.",
)


class Scored(NamedTuple):
    """Points with their log density and their log ratio to the fitted density."""

    points: Array
    log_densities: Array
    log_ratios: Array


def check_agreement(
    draws: Scored, probes: Scored, solution: Solution, num_parameters: int
) -> Findings:
    """Compare (chain, draw, ...) draws with (probe, ...) proposals that are not antithetic."""
    dimension = draws.points.shape[-1]
    threshold = solution.log_evidence + solution.log_odds
    draw_weights = jax.nn.sigmoid(threshold - draws.log_ratios)[..., None]
    probe_weights = jax.nn.sigmoid(probes.log_ratios - threshold)[..., None]
    draw_weights /= jnp.mean(draw_weights)
    probe_weights /= jnp.mean(probe_weights)

    draw_features, probe_features = _features(draws, probes)
    draw_means = jnp.mean(draw_weights * draw_features, axis=(0, 1))
    probe_means = jnp.mean(probe_weights * probe_features, axis=0)
    # Centring both at the draws' mean keeps the error honest when a few probes hold the weight.
    draw_terms = draw_weights * (draw_features - draw_means)
    draw_variance = variance_of_mean(draw_terms)
    probe_squares = jnp.mean((probe_weights * (probe_features - draw_means)) ** 2, axis=0)
    variance = draw_variance + probe_squares / len(probes.points)
    scores = jnp.abs(draw_means - probe_means) / jnp.sqrt(variance + 1e-12)

    # The variances are estimates too, so the limit is a quantile of Student's t.
    effective_draws = jnp.mean(draw_terms**2, axis=(0, 1)) / (draw_variance + 1e-30)
    freedom = jnp.clip(effective_draws, 10, NUM_BINS) / 4
    num_tests = 2 * jnp.minimum(num_parameters, dimension) + 2
    normal_limit = 2**0.5 * jax.lax.erf_inv(jnp.float32(1 - _FALSE_ALARM_RATE / num_tests))
    limits = normal_limit * (1 + (normal_limit**2 + 1) / (4 * freedom))
    mismatch = DRAWS_MISMATCH.fires(
        jnp.any(scores > limits),
        mismatch_score=jnp.max(scores),
        mismatch_parameter=_worst_parameter(scores, dimension),
    )

    return mismatch | _check_rhat(draw_features[..., :-1], dimension)


def check_mixing(draws: Array) -> Findings:
    """What can be said of (chain, draw, dimension) draws without their density."""
    centre, spread = _centre_and_spread(draws)
    bounded = _bounded((draws - centre) / spread)
    return _check_rhat(jnp.concatenate([bounded, bounded**2], axis=-1), draws.shape[-1])


def _check_rhat(features: Array, dimension: int) -> Findings:
    rhats = split_rhat(features)
    return NOT_MIXED.fires(
        jnp.max(rhats) > _MAX_RHAT,
        rhat=jnp.max(rhats),
        rhat_parameter=_worst_parameter(rhats, dimension),
    )


def _worst_parameter(per_feature: Array, dimension: int) -> Array:
    return jnp.argmax(per_feature[: 2 * dimension]) % dimension


def _features(draws: Scored, probes: Scored) -> tuple[Array, Array]:
    """Bounded measures of each parameter's location and spread, of log f and of log f - log q."""

    def columns(scored: Scored) -> Array:
        extras = jnp.stack([scored.log_densities, scored.log_ratios], axis=-1)
        return jnp.concatenate([scored.points, extras], axis=-1)

    centre, spread = _centre_and_spread(columns(draws))
    # A flat density, or an exact fit, leaves only rounding in the last two columns.
    spread = spread.at[-2:].add(0.05)

    def features(scored: Scored) -> Array:
        bounded = _bounded((columns(scored) - centre) / spread)
        return jnp.concatenate([bounded[..., :-2], bounded[..., :-2] ** 2, bounded[..., -2:]], -1)

    return features(draws), features(probes)


def _centre_and_spread(chains: Array) -> tuple[Array, Array]:
    finite = jnp.isfinite(chains)
    centre = jnp.mean(chains, axis=(0, 1), where=finite)
    return centre, jnp.mean(jnp.abs(chains - centre), axis=(0, 1), where=finite)


def _bounded(standard: Array) -> Array:
    standard = jnp.clip(standard / 3, -1e6, 1e6)
    return standard * jax.lax.rsqrt(1 + standard**2)
