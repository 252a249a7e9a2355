"""A bridge whose proposals are independent draws from the fitted densities."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._model.target import Target, evaluate
from jaxcopula._proposals.base import Density
from jaxcopula._proposals.halves import by_half, rows_by_half
from jaxcopula._runtime.arguments import require_count
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._sampling.bridge.agreement import Scored
from jaxcopula._sampling.bridge.solver import LogRatios
from jaxcopula._sampling.bridge.verdict import Verdict, as_log_density, judge

MIN_PROPOSALS = 64


class Proposals(NamedTuple):
    """Where the density is needed, and the fitted density there."""

    points: Array  # the draws and then the proposals, so that one evaluation serves both
    log_q_draws: Array  # (half, chain, draw)
    log_q_proposals: Array  # (half, proposal)


def proposal_count(num_proposals: int | None, default: int) -> int:
    if num_proposals is None:
        return max(default, MIN_PROPOSALS)
    require_count("num_proposals", num_proposals, MIN_PROPOSALS)
    return int(num_proposals)


def bridge(
    key: Array,
    target: Target,
    draws: Array,
    densities: Density,
    count: int,
    *,
    cross_fitted: Any,
    start: Array | None,
) -> Verdict:
    """Bridge each half of the draws with its own density.

    Args:
        key: A JAX key.
        target: The log density.
        draws: (chain, draw, dimension).
        densities: One or two densities, stacked along a first axis.
        count: The number of proposals in all.
        cross_fitted: Whether each density was fitted to the other half.
        start: If given, take one step from this log evidence, and do not iterate.
    """
    proposals = _propose(key, densities, draws, count)
    return _judge(draws, proposals, evaluate(target, proposals.points), cross_fitted, start)


@lightly_compiled(static_argnames="count")
def _propose(key: Array, densities: Density, draws: Array, count: int) -> Proposals:
    num_halves = len(jax.tree.leaves(densities)[0])
    count //= num_halves

    def one_half(key: Array, density: Density, held_out: Array) -> tuple[Array, Array]:
        sampled = density.sample(key, count)
        return sampled, density.log_prob(jnp.concatenate([held_out, sampled]))

    keys = jax.random.split(key, num_halves)
    sampled, log_q = jax.vmap(one_half)(keys, densities, rows_by_half(draws, num_halves))
    points = jnp.concatenate([part.reshape(-1, draws.shape[-1]) for part in (draws, sampled)])
    log_q_draws = log_q[:, :-count].reshape(by_half(draws, num_halves).shape[:3])
    return Proposals(points, log_q_draws, log_q[:, -count:])


@lightly_compiled
def _judge(
    draws: Array, proposals: Proposals, values: Array, cross_fitted: Array, start: Array | None
) -> Verdict:
    num_halves, num_draws = len(proposals.log_q_draws), draws.shape[0] * draws.shape[1]
    at_draws = values[:num_draws].reshape(draws.shape[:2])
    at_proposals = as_log_density(values[num_draws:])
    proposal_ratios = at_proposals.reshape(num_halves, -1) - proposals.log_q_proposals
    ratios = LogRatios(
        by_half(at_draws, num_halves) - proposals.log_q_draws,
        proposal_ratios.T[..., None],
        proposal_ratios.shape[1],
        cross_fitted,
    )
    probes = Scored(proposals.points[num_draws:], at_proposals, proposal_ratios.ravel())
    return judge(draws, at_draws, ratios, probes, start=start)
