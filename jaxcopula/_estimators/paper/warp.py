"""Meng and Schilling's Warp-III bridge."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._model.posterior import Posterior, key_first, require_draws
from jaxcopula._model.target import evaluate
from jaxcopula._proposals.halves import by_half, first_half, rows_by_half, training_rows
from jaxcopula._proposals.normal import Normal
from jaxcopula._proposals.paper.moments import fit_normal
from jaxcopula._results.evidence import Evidence, conclude
from jaxcopula._runtime.checks import Findings
from jaxcopula._runtime.staging import compiled
from jaxcopula._sampling.bridge.agreement import Scored
from jaxcopula._sampling.bridge.independent import Proposals, proposal_count
from jaxcopula._sampling.bridge.solver import LogRatios
from jaxcopula._sampling.bridge.verdict import Verdict, as_log_density, judge


@key_first
def warp_bridge(key: Array, posterior: Posterior, *, num_proposals: int | None = None) -> Evidence:
    """Warp-III: a bridge between a normal and the posterior made symmetric about its mean.

    This is `method = "warp3"` of R's bridgesampling, except that both halves of the draws are
    bridged, each with the normal fitted to the other. Every draw and every proposal costs two
    density evaluations.

    Args:
        key: A JAX key.
        posterior: A posterior with draws.
        num_proposals: By default, as many as there are draws.
    """
    draws = require_draws(key, posterior, "warp_bridge")
    count = proposal_count(num_proposals, default=draws.shape[0] * draws.shape[1])
    density, proposals = _propose(key, draws, count // 2)
    verdict = _judge(key, draws, proposals, evaluate(posterior.target, proposals.points))
    return conclude(
        "warp_bridge",
        posterior,
        verdict.log_evidence,
        std_error=verdict.std_error,
        density=density,
        findings=verdict.findings,
    )


@compiled(static_argnames="count")
def _propose(key: Array, draws: Array, count: int) -> tuple[Normal, Proposals]:
    """The points are the draws, their mirror images, the proposals and their mirror images."""
    normals = jax.vmap(fit_normal)(training_rows(draws))
    held_out = rows_by_half(draws, 2)
    keys = jax.random.split(key, 3)[:2]
    sampled = jax.vmap(lambda normal, key: normal.sample(key, count))(normals, keys)
    log_q = jax.vmap(Normal.log_prob)(normals, jnp.concatenate([held_out, sampled], axis=1))
    twice_mean = 2 * normals.mean[:, None]
    groups = draws, twice_mean - held_out, sampled, twice_mean - sampled
    points = jnp.concatenate([group.reshape(-1, draws.shape[-1]) for group in groups])
    log_q_draws = log_q[:, :-count].reshape(by_half(draws, 2).shape[:3])
    return first_half(normals), Proposals(points, log_q_draws, log_q[:, -count:])


@compiled
def _judge(key: Array, draws: Array, proposals: Proposals, values: Array) -> Verdict:
    num_draws, count = draws.shape[0] * draws.shape[1], proposals.log_q_proposals.size
    at_draws = values[:num_draws].reshape(draws.shape[:2])
    at_mirrors = as_log_density(values[num_draws : -2 * count]).reshape(proposals.log_q_draws.shape)
    at_pairs = as_log_density(values[-2 * count :]).reshape(2, count)

    def symmetrised(one: Array, other: Array) -> Array:
        return jnp.logaddexp(one, other) + jnp.log(jnp.asarray(0.5, one.dtype))

    proposal_ratios = symmetrised(*at_pairs).reshape(2, -1) - proposals.log_q_proposals
    draw_ratios = symmetrised(by_half(at_draws, 2), at_mirrors) - proposals.log_q_draws
    ratios = LogRatios(draw_ratios, proposal_ratios.T[..., None], count // 2)

    # Picking from each pair in proportion to the density undoes the symmetry, for the checks.
    noise = jax.random.logistic(jax.random.split(key, 3)[2], (count,), values.dtype)
    first = at_pairs[0] + noise > at_pairs[1]
    pairs = proposals.points[-2 * count :].reshape(2, count, -1)
    probes = Scored(
        jnp.where(first[:, None], pairs[0], pairs[1]),
        jnp.where(first, at_pairs[0], at_pairs[1]),
        proposal_ratios.ravel(),
    )
    verdict = judge(draws, at_draws, ratios, probes)
    spent = Findings({"num_evaluations": jnp.asarray(len(values))})
    return verdict._replace(findings=verdict.findings | spent)
