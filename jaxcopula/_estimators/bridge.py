"""Bridge sampling with independent proposals from a fitted density."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._bridge.agreement import Scored
from jaxcopula._bridge.folds import fold, fold_rows, training_rows
from jaxcopula._bridge.solver import LogRatios
from jaxcopula._bridge.verdict import Verdict, as_log_density, judge
from jaxcopula._checks import Findings
from jaxcopula._densities.base import Density
from jaxcopula._numerics.staging import compiled
from jaxcopula._posterior.posterior import Posterior, require_count, require_draws
from jaxcopula._posterior.target import evaluate
from jaxcopula._result import Evidence, conclude

MIN_PROPOSALS = 64

# (key, draws of shape (row, dimension)) -> a density. It is compiled by identity, so it must be
# a module-level function or another stable, hashable object.
Fit = Callable[[Array, Array], Density]


class Proposals(NamedTuple):
    """Where the density is needed, and the fitted density there."""

    points: Array  # the draws and then the proposals, so that one evaluation serves both
    log_q_draws: Array  # (fold, chain, draw)
    log_q_proposals: Array  # (fold, proposal)


def bridge(
    key: Array,
    posterior: Posterior,
    method: str,
    *,
    fit: Fit | None = None,
    density: Density | None = None,
    num_proposals: int | None = None,
    start: Array | None = None,
    findings: Findings | None = None,
) -> Evidence:
    """Bridge the draws with a density that is cross-fitted by `fit`, or with a given `density`.

    Args:
        key: A JAX key.
        posterior: A posterior with draws.
        method: The estimator's name.
        fit: How to fit each half of the draws. The result's approximation is the first fit.
        density: One density for all draws, in place of `fit`.
        num_proposals: By default, as many as there are draws.
        start: If given, take one step from this log evidence, and do not iterate.
        findings: What fitting `density` found.
    """
    draws = require_draws(key, posterior, method)
    count = proposal_count(num_proposals, default=draws.shape[0] * draws.shape[1])
    if fit is None:
        proposals = _propose(key, density, draws, count)
    else:
        density, proposals = _fit_and_propose(key, fit, draws, count)
    assert density is not None
    verdict = _judge(draws, proposals, evaluate(posterior.target, proposals.points), start)
    return conclude(
        method,
        posterior,
        verdict.log_evidence,
        std_error=verdict.std_error,
        density=density,
        findings=(findings or Findings()) | verdict.findings,
    )


def proposal_count(num_proposals: int | None, default: int) -> int:
    if num_proposals is None:
        return max(default, MIN_PROPOSALS)
    require_count("num_proposals", num_proposals, MIN_PROPOSALS)
    return int(num_proposals)


@compiled(static_argnames="count")
def _propose(key: Array, density: Density, draws: Array, count: int) -> Proposals:
    points = jnp.concatenate([fold_rows(draws, 1)[0], density.sample(key, count)])
    log_q = density.log_prob(points)
    return Proposals(points, log_q[:-count].reshape(1, *draws.shape[:2]), log_q[None, -count:])


@compiled(static_argnames=("fit", "count"))
def _fit_and_propose(key: Array, fit: Fit, draws: Array, count: int) -> tuple[Density, Proposals]:
    def one_fold(inputs: tuple[Array, Array, Array]) -> tuple[Density, Proposals]:
        key, training, held_out = inputs
        fit_key, sample_key = jax.random.split(key)
        density = fit(fit_key, training)
        return density, _propose(sample_key, density, held_out, count // 2)

    inputs = jax.random.split(key), training_rows(draws), fold(draws, 2)
    densities, folds = jax.lax.map(one_fold, inputs)
    new_points = folds.points[:, -(count // 2) :].reshape(-1, draws.shape[-1])
    points = jnp.concatenate([fold_rows(draws, 1)[0], new_points])
    proposals = Proposals(points, folds.log_q_draws[:, 0], folds.log_q_proposals[:, 0])
    return jax.tree.map(lambda leaf: leaf[0], densities), proposals


@compiled
def _judge(draws: Array, proposals: Proposals, values: Array, start: Array | None) -> Verdict:
    num_folds, num_draws = len(proposals.log_q_draws), draws.shape[0] * draws.shape[1]
    at_draws = values[:num_draws].reshape(draws.shape[:2])
    at_proposals = as_log_density(values[num_draws:])
    proposal_ratios = at_proposals.reshape(num_folds, -1) - proposals.log_q_proposals
    ratios = LogRatios(
        fold(at_draws, num_folds) - proposals.log_q_draws,
        proposal_ratios.T[..., None],
        proposal_ratios.shape[1],
    )
    probes = Scored(proposals.points[num_draws:], at_proposals, proposal_ratios.ravel())
    return judge(draws, at_draws, ratios, probes, start=start)
