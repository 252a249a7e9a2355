"""A plain call: plan, compute, and plan again for as long as some remedy applies.

This is the only place that escalates. Each remedy takes the best attempt so far, and returns a
better one or None. One that repairs a fault raises a flag that says so.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcopula._model.posterior import Posterior
from jaxcopula._model.rounding import rounding_error
from jaxcopula._pipeline.audit.modes import SEPARATE_MODES
from jaxcopula._pipeline.audit.tails import unvouched_error
from jaxcopula._pipeline.neck import UNMEASURED_NECK
from jaxcopula._pipeline.planning import chains, funnels
from jaxcopula._pipeline.planning.ladder import weighed_attempt, worth_collapsing
from jaxcopula._pipeline.planning.planner import LEAST_IN_A_NECK, Attempt, Planner, require_sampling
from jaxcopula._pipeline.stages import Cost
from jaxcopula._pipeline.strategy import Options
from jaxcopula._proposals.flow.family import is_small
from jaxcopula._results.text import LARGE_ERROR
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.random import folded_in
from jaxcopula._sampling.tempering.sampler import EmptyStart, Tempering
from jaxcopula._structure.modes.unvisited import has_several_modes

_MIXTURE_SUFFICES = 0.006  # above this error, the other families are tried
_SLIGHT = 0.01  # rounding error
_MOST_OUTSIDE = 0.1  # of the proposals, beyond the support

LOST_MODE = Check(
    "lost_mode",
    "The posterior has several modes, and the estimate for all of them is below that for the "
    "chains' own, so they were not all measured. Reparameterise, or sample each mode on its own.",
)
EMPTY_PEAK = Check(
    "empty_peak",
    "The search found a peak beyond the chains, but tempering showed it to have next to no mass.",
    Severity.NOTE,
)


def plan_and_estimate(key: Array, posterior: Posterior, options: Options, **hints: Any) -> Attempt:
    """`hints` go to the planner."""
    return best_attempt(Planner(key, posterior, options, **hints))


def best_attempt(planner: Planner) -> Attempt:
    planner.prepare()
    attempt = _first_attempt(planner)
    remedies = _drop_noise, _unfold, _follow_neck, _resample, _sum_modes, _refit, _anneal
    for remedy in remedies if planner.can_decide else ():
        is_hopeless = attempt.faults() & {"impossible_draw", "stray_draw"}
        if remedy is _drop_noise or not (attempt.is_final or is_hopeless):
            attempt = remedy(planner, attempt) or attempt
    findings = attempt.result.verdict.findings | planner.notes
    if EMPTY_PEAK.name in findings.values:
        findings = findings.repaired(unmeasured_mode=np.False_)
    if planner.limits.may_search:
        searched = findings.values.get("num_search_evaluations", 0) + planner.probe.num_gradients
        findings |= Findings({"num_search_evaluations": searched})
    verdict = attempt.result.verdict._replace(findings=findings)
    return attempt._replace(result=attempt.result._replace(verdict=verdict, cost=planner.cost))


def _first_attempt(planner: Planner) -> Attempt:
    """Weigh first where there are no draws, or they would not be used."""
    cheap = None
    if planner.posterior.draws is None:
        require_sampling(planner.posterior)
        cheap = weighed_attempt(planner, worth_collapsing(planner))
    elif planner.missed_neck is not None:
        cheap = weighed_attempt(planner, planner.missed_neck)
    return cheap or planner.attempt(planner.first_strategy())


@np.errstate(all="ignore")
def _drop_noise(planner: Planner, old: Attempt) -> Attempt | None:
    """Start again if a heavy peak is rounding noise that the first look passed over."""
    strategy = old.strategy
    if strategy.drops_noise or strategy.funnel is not None or not strategy.search:
        return None
    target, made = planner.posterior.target, old.result.draws
    if not (old.faults() or (made is not None and rounding_error(target, made, True) > _SLIGHT)):
        return None
    if (peaks := planner.survey(strategy).searches[-1].peaks) is None:
        return None
    peaks = jax.device_get(peaks)
    heavy = peaks.points[peaks.is_heavy]
    suspects = heavy if made is None else np.vstack([heavy, made[:, -1]])
    if not len(suspects):
        return None
    return _first_attempt(planner) if planner.drop_noise(suspects) else None


def _unfold(planner: Planner, old: Attempt) -> Attempt | None:
    """A symmetry that holds only in part is no symmetry, and its copies are sought as modes."""
    if "broken_symmetry" not in old.faults():
        return None
    strategy = planner.with_search(old.strategy._replace(symmetries=None, search=()))
    strategy = strategy if strategy.tempering else planner.with_family(strategy)
    return planner.attempt(planner.with_proposals(strategy))


def _follow_neck(planner: Planner, old: Attempt) -> Attempt | None:
    """Collapse a funnel that only the first result, or its own draws, have shown to matter."""
    if old.strategy.funnel is not None or not old.strategy.search:
        return None
    if not planner.has_gradient:
        seen = planner.survey(old.strategy)
        is_hidden, cost = funnels.hides_a_neck(planner.posterior, seen.chains, seen.searches[0])
        planner.notes |= UNMEASURED_NECK.fires(np.bool_(is_hidden))
        planner.add_cost(Cost(cost))
        return None
    suspect, posterior = planner.suspect, planner.posterior
    # The top of a neck can pass for a missed mode, which tempering alone would not reach.
    is_poor = bool(old.faults() or old.found.get("unvisited_share")) or old.error > LARGE_ERROR / 2
    if posterior.draws is None:
        suspect = funnels.examine(planner.probe, posterior, old.result.draws, is_suspected=False)
    elif suspect is None and is_poor:
        suspect = funnels.examine(planner.probe, posterior, posterior.draws, is_suspected=True)
        suspect = suspect if suspect and suspect.is_bottomless else None
    if suspect is None:
        return None
    matters = suspect.share_missed > LEAST_IN_A_NECK or (is_poor and suspect.is_bottomless)
    if planner.limits.may_follow_up and suspect.has_one_mode and (matters or suspect.is_hidden):
        if (new := weighed_attempt(planner, suspect.funnel)) is None:
            new = planner.attempt(planner.collapsing(suspect.funnel))
            new = _refit(planner, new) or new
        is_sure = suspect.is_bottomless and (old.faults() or not new.faults())
        if is_sure or _is_better(new, old):
            return new
    planner.notes |= UNMEASURED_NECK.fires(np.bool_(suspect.is_hidden))
    return None


def _resample(planner: Planner, old: Attempt) -> Attempt | None:
    """Make new draws if the chains missed a mode, or weighed the modes wrongly."""
    if old.strategy.tempering or not (planner.limits.may_follow_up and old.strategy.search):
        return None
    faults, found = old.faults(), planner.survey(old.strategy).searches[-1]
    several = has_several_modes(found)
    is_unmixed = bool(faults & {"not_mixed", "draws_mismatch", "missed_mass"}) and several
    # One fit to several modes leaves their shares to the draws, which is also when it is imprecise.
    is_needed = bool(old.found["unvisited_share"]) or is_unmixed
    if found.peaks is None or not (is_needed or (several and old.error > _MIXTURE_SUFFICES)):
        return None
    strategy = planner.with_search(old.strategy._replace(tempering=Tempering(), family=None))
    try:
        new = planner.attempt(planner.with_proposals(strategy))
    except EmptyStart:  # the support is too thin to temper, and the old verdict stands
        return None
    gain, noise = _gain(new, old), 4 * math.hypot(new.error, old.error) + 0.005
    if not (is_needed or _is_better(new, old)):
        return None
    is_unmixed |= several and (gain if is_needed else abs(gain)) > noise
    if faults <= {"unmeasured_mode"} and is_needed:
        if not new.found["missed_modes"] and not gain > noise and not new.faults():
            planner.notes |= EMPTY_PEAK.fires(np.True_)
            return None
        planner.notes |= LOST_MODE.fires(np.bool_(gain < -noise - 0.02))
    planner.notes |= SEPARATE_MODES.fires(is_unmixed & ~new.found["missed_modes"])
    # At a boundary of the support the audit does not count Stein's identity, for or against.
    if "draws_mismatch" in faults and new.found["fails_stein_identity"]:
        names = "draws_mismatch", "mismatch_score", "mismatch_parameter"
        planner.notes |= old.result.verdict.findings.only(*names)
    return new


def _sum_modes(planner: Planner, old: Attempt) -> Attempt | None:
    """Where new draws cannot be made, bridge the chains in each far-apart mode on their own."""
    if (
        old.strategy.tempering
        or not planner.limits.may_follow_up
        or "not_mixed" not in old.faults()
    ):
        return None
    seen = planner.survey(old.strategy)
    if len(groups := chains.separate_groups(np.asarray(seen.chains))) < 2:
        return None
    results = []
    for number, group in enumerate(groups):
        draws, key = np.asarray(seen.chains)[group], folded_in(planner.key, 2**30 + number)
        part = dataclasses.replace(planner.posterior, target=seen.target, draws=draws)
        results.append(plan_and_estimate(key, part, planner.options._replace(search=False)).result)
        planner.add_cost(results[-1].cost)
    result = chains.summed(groups, results)
    of_search = "unmeasured_mode", "symmetric", "log_num_copies", "broken_symmetry", "num_starts"
    planner.notes |= old.result.verdict.findings.only(*of_search)
    return Attempt(old.strategy, result, is_final=True)


def _refit(planner: Planner, old: Attempt) -> Attempt | None:
    """Try the other families, if a mixture of tempered draws is not close, or a fit spills over."""
    has_edges = old.strategy.family is not None
    if has_edges and not _spills_over(planner, old):
        return None
    error = math.hypot(old.found["posterior_error"], old.found["proposal_error"])
    error = math.hypot(
        error, 0 if has_edges else float(unvouched_error(old.found["posterior_log_ratios"]))
    )
    is_precise = error <= (planner.options.target_error or _MIXTURE_SUFFICES)
    if is_precise and not old.faults() & {"poor_overlap", "draws_mismatch", "missed_mass"}:
        return None
    new = planner.attempt(planner.with_proposals(planner.with_family(old.strategy, has_edges)))
    new = _anneal(planner, new) or new
    gain = _gain(new, old)
    # A gap that one fit has shown in the draws is there whichever is kept, unless it is filled.
    if new.found["missed_mass"] and (has_edges or gain > 0):
        return new
    if old.found["missed_mass"] and gain < old.found["mass_beyond"] / 2:
        return None
    return new if _is_better(new, old) else None


def _is_better(new: Attempt, old: Attempt) -> bool:
    """Lost mass only lowers an estimate, so one that is clearly higher is kept, flags and all."""
    is_higher = _gain(new, old) > 2 * math.hypot(new.error, old.error)
    return is_higher or (len(new.faults()), new.error) < (len(old.faults()), old.error)


def _gain(new: Attempt, old: Attempt) -> float:
    return float(new.result.verdict.log_evidence) - float(old.result.verdict.log_evidence)


def _spills_over(planner: Planner, old: Attempt) -> bool:
    """Say whether sound draws were fitted by a density that lies much outside their support.

    Gradients do not show an edge. A fit to them can match the density at every draw, and so seem
    close, while most of its mass lies beyond that edge.
    """
    return bool(
        old.found["num_outside_support"] > _MOST_OUTSIDE * old.found["num_proposals"]
        and old.faults() <= {"poor_overlap"}
        and planner.limits.annealing
        and is_small(planner.survey(old.strategy).chains.shape)
    )


def _anneal(planner: Planner, old: Attempt) -> Attempt | None:
    strategy, annealing = old.strategy, planner.annealing
    if not planner.limits.annealing or strategy.family is None or strategy.annealing is not None:
        return None
    may_be_needed = planner.for_others and old.error > annealing.goal / 4
    if not (may_be_needed or annealing.is_needed(old.result.verdict)):
        return None
    return planner.attempt(strategy._replace(annealing=annealing))
