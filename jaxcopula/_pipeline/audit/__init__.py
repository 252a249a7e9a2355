"""The audit, through which every estimate passes. It can only add flags and widen the error."""

from jax import Array

from jaxcopula._model.posterior import Posterior
from jaxcopula._pipeline.audit.draws import (
    audit_by_stein,
    audit_slope,
    audit_unused_draws,
)
from jaxcopula._pipeline.audit.ends import audit_ends
from jaxcopula._pipeline.audit.modes import check_missed, check_modes
from jaxcopula._pipeline.audit.tails import audit_tails, unvouched_error
from jaxcopula._pipeline.strategy import Strategy
from jaxcopula._pipeline.survey import Survey
from jaxcopula._proposals.family import Evaluated, Fit
from jaxcopula._runtime import loops
from jaxcopula._sampling.bridge.verdict import Verdict
from jaxcopula._sampling.tempering.sampler import Draws


def audit(
    key: Array,
    posterior: Posterior,
    strategy: Strategy,
    seen: Survey,
    draws: Draws,
    evaluated: Evaluated,
    fit: Fit,
    bridged: Verdict,
) -> Verdict:
    xp, chains = loops.arrays_for((key, bridged)), posterior.draws
    verdict = audit_tails(key, seen.target, fit, bridged, strategy.num_audited)
    findings = verdict.findings | draws.findings
    findings |= check_modes(posterior, strategy, seen, draws, fit, bridged)
    std_error, evaluations, gradients = verdict.std_error, strategy.num_audited, 0
    unvisited = xp.minimum(findings.values.get("unvisited_share", 0), 0.01)
    std_error = xp.hypot(xp.asarray(std_error), unvisited).astype(std_error.dtype)
    if strategy.tempering is not None:
        std_error = xp.hypot(std_error, unvouched_error(findings))
    if fit.free_axes is not None:
        found, count = audit_ends(seen.target, evaluated, fit.free_axes, findings)
        findings, evaluations = findings | found, evaluations + count
    if seen.folding is not None:
        peaks = seen.searches[0].reached if seen.searches else xp.asarray(seen.chains)[0, :0]
        found, bias, count = seen.folding.test(seen.model.target, seen.chains, peaks)
        findings, evaluations = findings | found, evaluations + count
        std_error = xp.hypot(xp.asarray(std_error), bias)
    if strategy.tempering is None:
        found, count = audit_slope(seen.target, evaluated, findings)
        findings, evaluations = findings | found, evaluations + count
    elif chains is not None:
        findings |= audit_unused_draws(posterior.target, chains)
        evaluations += chains.shape[0] * chains.shape[1]
        if draws.chains_fit is not None:
            findings |= check_missed(posterior, seen, draws, findings.values["chains_unmixed"])
    if chains is not None and (strategy.tempering is not None or strategy.annealing is not None):
        found, gradients = audit_by_stein(posterior.target, chains, findings)
        findings |= found
    return Verdict(verdict.log_evidence, std_error, findings, evaluations + gradients, gradients)
