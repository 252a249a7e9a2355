"""The whole of `evidence` for a given strategy, as one pure function."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcopula._model.noise import WithoutNoise, without_noise
from jaxcopula._model.posterior import Posterior
from jaxcopula._pipeline.annealing import check_target
from jaxcopula._pipeline.audit import audit
from jaxcopula._pipeline.audit.draws import audit_by_stein, audit_shared, audit_unused_draws
from jaxcopula._pipeline.audit.modes import check_modes, widened
from jaxcopula._pipeline.neck import rough_density
from jaxcopula._pipeline.own_draws import about_own_draws
from jaxcopula._pipeline.stages import Cost, Stages
from jaxcopula._pipeline.strategy import Strategy
from jaxcopula._pipeline.survey import Survey, draw, survey
from jaxcopula._proposals.family import Evaluated, Family, Fit, evaluate_draws, scored
from jaxcopula._proposals.flow.family import FlowFamily, is_small
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.random import folded_in
from jaxcopula._sampling.bridge.verdict import Verdict
from jaxcopula._sampling.tempering.sampler import Draws

NO_GRADIENTS = Check(
    "no_gradients",
    "The log density has no usable gradient at most draws, so the proposal was fitted without "
    "it. The estimate is as valid, but less precise.",
    Severity.NOTE,
)
_ANNEALING, _AUDIT, _CORRECTION = range(2**31 - 12, 2**31 - 9)  # proposals count up from 0


class Estimate(NamedTuple):
    verdict: Verdict  # whose findings include the posterior's own
    density: Any
    draws: Any  # (run, draw, dimension), if they were made here
    cost: Cost
    reweighted: Any = None  # draws, if another posterior's stood in for this one's


def estimate(key: Array, posterior: Posterior, strategy: Strategy, run: Stages) -> Estimate:
    """Follow a strategy. Nothing here branches on a value, so it works inside `jit` and `vmap`."""
    posterior = run(without_noise, posterior) if strategy.drops_noise else posterior
    result = (_bridged if strategy.rung is None else _weighed)(key, posterior, strategy, run)
    findings, chains = result.verdict.findings, posterior.draws
    if strategy.funnel is not None and chains is not None:
        findings |= strategy.funnel.check_chains(chains, result.draws, findings)
        findings |= audit_shared(chains, result.draws, strategy.funnel.hierarchy.shared, findings)
    if isinstance(posterior.target, WithoutNoise):
        findings = posterior.target.checked(
            chains if result.draws is None else result.draws, findings
        )
    return result._replace(verdict=result.verdict._replace(findings=findings))


def _weighed(key: Array, posterior: Posterior, strategy: Strategy, run: Stages) -> Estimate:
    seen = survey(key, posterior, strategy, run)  # collapse a funnel, weigh a fit, seek modes
    assert seen.weighed is not None
    verdict, draws = seen.weighed[:2]
    findings = posterior.findings | verdict.findings
    findings |= check_modes(posterior, strategy, seen, Draws(seen.chains), None, verdict)
    std_error, cost = (
        widened(verdict.std_error, findings.values.get("unvisited_share", 0), []),
        run.cost,
    )
    if strategy.funnel is not None:
        findings |= strategy.funnel.check(seen.model, seen.chains)
        cost = Cost(*(strategy.funnel.price * spent for spent in cost))
    elif not strategy.has_gradient:
        cost = Cost(cost.num_evaluations + len(posterior.start) * cost.num_gradients)
    if (chains := posterior.draws) is not None:
        findings |= run(audit_unused_draws, posterior.target, chains)
        found, count = audit_by_stein(posterior.target, chains, findings)
        findings, cost = findings | found, cost.plus(count + math.prod(chains.shape[:2]), count)
    verdict = Verdict(verdict.log_evidence, std_error, findings)
    return Estimate(verdict, rough_density(draws), draws, cost)


def _bridged(key: Array, posterior: Posterior, strategy: Strategy, run: Stages) -> Estimate:
    annealing_key, audit_key, correction_key = run(_keys, key)
    seen = survey(key, posterior, strategy, run)  # collapse a funnel, fold copies, seek modes
    draws = draw(key, seen, strategy, run)  # the user's, or those of tempered SMC
    evaluated, fit = fit_proposal(seen, draws, strategy, run)
    verdict = run(strategy.proposals.bridge, key, seen.target, evaluated, fit)
    if strategy.annealing is not None:
        verdict = run(
            strategy.annealing.refine, annealing_key, seen.target, evaluated, fit, verdict
        )
    verdict = run(audit, audit_key, posterior, strategy, seen, draws, evaluated, fit, verdict)

    findings = posterior.findings | verdict.findings | _notes(strategy, evaluated)
    made = None if strategy.tempering is None else draws.chains
    result = Estimate(verdict._replace(findings=findings), fit.density, made, run.cost)
    if strategy.funnel is not None:
        parts = correction_key, posterior, seen.model, fit, result.verdict, run.cost
        result = Estimate(*strategy.funnel.restore(*parts))
    verdict = result.verdict
    if strategy.target_error is not None and strategy.annealing is None:
        verdict = check_target(verdict, strategy.target_error)
    findings = verdict.findings
    if made is not None:
        findings = about_own_draws(findings, has_chains=posterior.draws is not None)
    return result._replace(verdict=verdict._replace(findings=findings))


def fit_proposal(
    seen: Survey, draws: Draws, strategy: Strategy, run: Stages
) -> tuple[Evaluated, Fit]:
    if strategy.family is None:
        assert draws.evaluated is not None
        return draws.evaluated, run(scored, draws.mixture, draws.evaluated)
    evaluated = evaluate_for(strategy.family, seen, draws, run)
    return evaluated, run(strategy.family.fit, seen.target, evaluated)


def evaluate_for(family: Family | None, seen: Survey, draws: Draws, run: Stages) -> Evaluated:
    """A flow needs every gradient. In a small posterior one is always tried, so all share them."""
    both_ways = isinstance(family, FlowFamily) or is_small(draws.chains.shape)
    return run(evaluate_draws, seen.target, draws.chains, both_ways)


def _keys(key: Array) -> list[Array]:
    return [folded_in(key, number) for number in (_ANNEALING, _AUDIT, _CORRECTION)]


def _notes(strategy: Strategy, draws: Evaluated) -> Findings:
    findings = NO_GRADIENTS.fires(~draws.has_gradients)
    if strategy.symmetries is not None:
        findings |= strategy.symmetries.findings()
    if strategy.family is not None and strategy.family.description:
        check = Check.literal("structure", strategy.family.description, Severity.NOTE)
        findings |= check.fires(np.True_)
    return findings
