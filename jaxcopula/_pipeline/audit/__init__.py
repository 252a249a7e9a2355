"""The audit of a bridged estimate. It can only add flags and widen the error.

A weighed one has no bridge to test, so `estimate` gives it the checks of modes and of draws alone.
"""

from jax import Array

from jaxcopula._model.posterior import Posterior
from jaxcopula._pipeline.audit.draws import (
    audit_by_stein,
    audit_slope,
    audit_unused_draws,
)
from jaxcopula._pipeline.audit.ends import audit_ends
from jaxcopula._pipeline.audit.modes import check_missed, check_modes, widened
from jaxcopula._pipeline.audit.tails import audit_tails
from jaxcopula._pipeline.strategy import Strategy
from jaxcopula._pipeline.survey import Survey
from jaxcopula._proposals.family import Evaluated, Fit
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
    chains, dimension = posterior.draws, draws.chains.shape[-1]
    is_tempered = strategy.tempering is not None
    verdict = audit_tails(
        key, seen.target, fit, bridged, strategy.num_audited, dimension, is_tempered
    )
    findings = verdict.findings | draws.findings
    findings |= check_modes(posterior, strategy, seen, draws, fit.samplers[0], bridged)
    doubts, evaluations, gradients = [], strategy.num_audited, 0
    if fit.free_axes is not None:
        found, count = audit_ends(seen.target, evaluated, fit.free_axes, findings)
        findings, evaluations = findings | found, evaluations + count
    if seen.folding is not None:
        peaks = seen.searches[0].reached if seen.searches else seen.model.starts[:0]
        found, bias, count = seen.folding.test(seen.model.target, seen.chains, peaks)
        findings, evaluations = findings | found, evaluations + count
        doubts.append(bias)
    if not is_tempered:
        found, count = audit_slope(seen.target, evaluated, findings)
        findings, evaluations = findings | found, evaluations + count
    elif chains is not None:
        findings |= audit_unused_draws(posterior.target, chains)
        evaluations += chains.shape[0] * chains.shape[1]
        if draws.chains_fit is not None:
            findings |= check_missed(posterior, seen, draws, findings.values["chains_unmixed"])
    if chains is not None and (is_tempered or strategy.annealing is not None):
        found, gradients = audit_by_stein(posterior.target, chains, findings)
        findings |= found
    std_error = widened(verdict.std_error, findings.values.get("unvisited_share", 0), doubts)
    return Verdict(verdict.log_evidence, std_error, findings, evaluations + gradients, gradients)
