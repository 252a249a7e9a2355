"""Bridge sampling with a normal or a Gaussian copula: the paper's LB and CLB, and Warp-III."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._estimators.paper.candidate import require_rank_draws
from jaxcopula._model.posterior import Posterior, key_first, require_draws
from jaxcopula._model.target import evaluate, has_gradient
from jaxcopula._proposals.base import DensityWithCentre
from jaxcopula._proposals.halves import by_half, first_half, rows_by_half, training_rows
from jaxcopula._proposals.normal import Normal
from jaxcopula._proposals.paper.at_mode import ModeFit, fit_at_mode
from jaxcopula._proposals.paper.copulas import GaussianCopula
from jaxcopula._proposals.paper.from_draws import fit_gaussian_copula, fit_normal
from jaxcopula._results.evidence import Evidence, conclude
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.staging import compiled
from jaxcopula._sampling.bridge.agreement import Scored
from jaxcopula._sampling.bridge.independent import Proposals, bridge, proposal_count
from jaxcopula._sampling.bridge.solver import LogRatios
from jaxcopula._sampling.bridge.verdict import Verdict, as_log_density, judge

NO_MODE = Check(
    "no_mode",
    "The density has no usable mode and Hessian, so the normal was fitted to the draws instead.",
    Severity.NOTE,
)
REUSED_DRAWS = Check(
    "reused_draws",
    "The copula was fitted to the draws that it bridges, which biases the estimate downward by "
    "more than its standard error shows. Leave cross_fit on, unless to reproduce the paper.",
)


@key_first
def laplace_bridge(
    key: Array, posterior: Posterior, *, num_proposals: int | None = None, iterate: bool = True
) -> Evidence:
    """The Laplace bridge estimator (the paper's LB): a bridge to the normal of `laplace`.

    If the density has no proper mode, or no gradient, the normal is cross-fitted to the draws.

    Args:
        key: A JAX key.
        posterior: A posterior with draws.
        num_proposals: By default, as many as there are draws.
        iterate: Solve the bridge equation. If false, take one step from the Laplace estimate, as
            the paper does.
    """
    draws = require_draws(key, posterior, "laplace_bridge")
    smooth = has_gradient(posterior.target, posterior.start)
    fit = fit_at_mode(posterior.target, posterior.start) if smooth else None
    normals, from_draws = _choose_normals(fit, draws)
    findings = NO_MODE.fires(from_draws)
    return _conclude(
        "laplace_bridge", key, posterior, normals, num_proposals, iterate, from_draws, findings
    )


@key_first
def copula_bridge(
    key: Array,
    posterior: Posterior,
    *,
    num_proposals: int | None = None,
    iterate: bool = True,
    cross_fit: bool = True,
) -> Evidence:
    """The copula bridge estimator (the paper's CLB): a bridge to the fit of `gaussian_copula`.

    Args:
        key: A JAX key.
        posterior: A posterior with draws.
        num_proposals: By default, as many as there are draws.
        iterate: Solve the bridge equation. If false, take one step from the copula's own
            estimate, as the paper does.
        cross_fit: Bridge each half of the draws with the copula fitted to the other half. If
            false, fit and bridge the same draws, as the paper does; that result is biased, and
            is flagged.
    """
    draws = require_rank_draws(key, posterior, "copula_bridge")
    copulas, key = _fit_copulas(key, draws, bool(cross_fit))
    findings = REUSED_DRAWS.fires(jnp.asarray(not cross_fit))
    return _conclude(
        "copula_bridge", key, posterior, copulas, num_proposals, iterate, bool(cross_fit), findings
    )


@compiled
def _choose_normals(fit: ModeFit | None, draws: Array) -> tuple[Normal, Array]:
    from_draws = jax.vmap(fit_normal)(training_rows(draws))
    if fit is None:
        return from_draws, jnp.asarray(True)
    usable = fit.findings.is_reliable()
    return jax.tree.map(lambda a, b: jnp.where(usable, a, b), fit.normal, from_draws), ~usable


@compiled(static_argnames="cross_fit")
def _fit_copulas(key: Array, draws: Array, cross_fit: bool) -> tuple[GaussianCopula, Array]:
    rows = training_rows(draws) if cross_fit else rows_by_half(draws, 1)
    keys = jax.random.split(key, len(rows) + 1)
    copulas, _ = jax.lax.map(lambda inputs: fit_gaussian_copula(*inputs), (keys[1:], rows))
    return copulas, keys[0]


@compiled
def _centre(density: DensityWithCentre) -> tuple[Array, Array]:
    return density.centre()


def _conclude(
    method: str,
    key: Array,
    posterior: Posterior,
    densities: Normal | GaussianCopula,
    num_proposals: int | None,
    iterate: bool,
    cross_fitted: Array | bool,
    findings: Findings,
) -> Evidence:
    target, draws = posterior.target, require_draws(key, posterior, method)
    count = proposal_count(num_proposals, default=draws.shape[0] * draws.shape[1])
    density, start = first_half(densities), None
    if not iterate:
        point, log_q = _centre(density)
        start = evaluate(target, point) - log_q
    verdict = bridge(key, target, draws, densities, count, cross_fitted=cross_fitted, start=start)
    return conclude(
        method,
        posterior,
        verdict.log_evidence,
        std_error=verdict.std_error,
        density=density,
        findings=findings | verdict.findings,
    )


@key_first
def warp_bridge(key: Array, posterior: Posterior, *, num_proposals: int | None = None) -> Evidence:
    """Meng and Schilling's Warp-III: a bridge from a normal to the posterior made symmetric.

    This is `method = "warp3"` of R's bridgesampling, except that both halves of the draws are
    bridged, each with the normal fitted to the other. Every draw and every proposal is mirrored
    about the mean, and so costs two density evaluations.

    Args:
        key: A JAX key.
        posterior: A posterior with draws.
        num_proposals: By default, as many as there are draws.
    """
    draws = require_draws(key, posterior, "warp_bridge")
    count = proposal_count(num_proposals, default=draws.shape[0] * draws.shape[1])
    density, proposals = _propose_mirrored(key, draws, count // 2)
    verdict = _judge_mirrored(key, draws, proposals, evaluate(posterior.target, proposals.points))
    return conclude(
        "warp_bridge",
        posterior,
        verdict.log_evidence,
        std_error=verdict.std_error,
        density=density,
        findings=verdict.findings,
    )


@compiled(static_argnames="count")
def _propose_mirrored(key: Array, draws: Array, count: int) -> tuple[Normal, Proposals]:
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
def _judge_mirrored(key: Array, draws: Array, proposals: Proposals, values: Array) -> Verdict:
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
