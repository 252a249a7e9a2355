"""The cheap strategies that come first, before tempering, the flow and annealing.

A few climbs and some weighted points often give an error of 0.03, as a study of many data sets
needs. For a posterior with one peak, more of those points give the 0.001 of a plain call.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxcopula._model.posterior import Posterior
from jaxcopula._model.screening import MAX_SAMPLED_PARAMETERS
from jaxcopula._pipeline.neck import Funnel
from jaxcopula._pipeline.planning.funnels import LEAST_SPARSITY
from jaxcopula._pipeline.planning.planner import LEAST_IN_A_NECK, Attempt, Planner, require_sampling
from jaxcopula._pipeline.strategy import Options, Strategy
from jaxcopula._pipeline.weighing import Rung
from jaxcopula._proposals.flow.family import NormalFamily
from jaxcopula._proposals.mixture.family import MixtureFamily
from jaxcopula._runtime.random import folded_in
from jaxcopula._sampling.bridge.proposals import Proposals
from jaxcopula._structure.modes.search import Effort
from jaxcopula._structure.modes.unvisited import has_several_modes, is_incomplete

_FEWEST_TRIALS, _MOST_MISSES = 8, 1 / 8
_HITS_A_PEAK = 8
_SEARCHED_EVERY = 3  # trial; and just one if it is collapsed, which costs ten times as much
_MOST_UNVISITED = 0.1  # of the evidence; a lighter peak may have no draw among so few
_MAX_DIMENSION = 64  # beyond which no small mixture comes close
_EASY_DIMENSION = 6  # up to which latent variables are not worth integrating out
# Stopping at the first error below the target would favour those that are too small.
_AIM, _USUAL_TARGET = 0.8, 0.03
_LOOSEST_PLAIN = 0.005  # error that a plain call accepts if asked to; by default, twice its goal
_LEAN = Rung(
    num_starts=16,
    num_peaks=1,
    block_size=32,
    num_blocks=4,
    num_fitting=1,
    max_rounds=16,
    num_latent_pairs=2,
)
_USUAL = _LEAN._replace(num_starts=48, num_peaks=12, num_blocks=8, num_fitting=3, max_rounds=32)
_DEAR = _USUAL._replace(
    num_starts=256, num_peaks=32, num_blocks=32, num_fitting=6, num_latent_pairs=8
)
_PRECISE = _USUAL._replace(
    num_peaks=4, block_size=512, max_rounds=64, goal=0.001, heaviest_weight=15.0
)
_COLLAPSED = _PRECISE._replace(block_size=128, goal=0.002)  # since each point costs far more


def weighed_attempt(planner: Planner, funnel: Funnel | None) -> Attempt | None:
    """Return a plain call's first rung, if it is precise and the search finds no other mode."""
    strategy = _on_rung(planner, _PRECISE if funnel is None else _COLLAPSED, funnel)
    if strategy is None or not planner.can_decide or _has_budget(planner.options):
        return None
    assert strategy.rung is not None
    enough = min(planner.options.target_error or 2 * strategy.rung.goal, _LOOSEST_PLAIN)
    strategy = strategy._replace(
        rung=strategy.rung._replace(goal=min(strategy.rung.goal, _AIM * enough))
    )
    if not planner.attempt(strategy).is_sound(enough):  # which saves the search
        return None
    attempt = planner.attempt(_with_search(planner, strategy))
    is_sound = attempt.is_sound(enough) and _has_one_mode(planner, attempt.strategy)
    if is_sound and planner.for_others:  # more of its own climbs are quicker to compile
        attempt = attempt._replace(strategy=_for_others(planner, strategy, 4 * _PRECISE.num_starts))
    return attempt._replace(is_final=True) if is_sound else None


def _for_others(planner: Planner, strategy: Strategy, num_starts: int) -> Strategy:
    """All data sets climb from the same draws of the prior."""
    assert strategy.rung is not None
    return strategy._replace(
        rung=strategy.rung._replace(num_starts=num_starts),
        num_prior_draws=max(num_starts, 128),
        prior_seed=int(np.asarray(jax.random.key_data(planner.key))[-1] >> 1),
    )


def ladder(key: Array, pilots: Sequence[Posterior], options: Options) -> list[Strategy]:
    """Return the strategies from the first that meets the target on most pilots, if any does."""
    if _has_budget(options):
        return []
    planner = Planner(key, pilots[0], options, for_others=True)
    planner.drop_noise()
    rungs = _by_weights(planner) if pilots[0].draws is None else _by_bridges(planner)
    trials = [
        Planner(folded_in(key, number), pilots[number % len(pilots)], options)
        for number in range(max(len(pilots), _FEWEST_TRIALS))
    ]
    return next((rungs[x:] for x, rung in enumerate(rungs) if _suits(trials, rung)), [])


def _has_budget(options: Options) -> bool:
    return bool(options.num_proposals or options.max_proposals or options.anneal)


def _suits(trials: list[Planner], strategy: Strategy) -> bool:
    num_missed = 0
    for number, trial in enumerate(trials):
        if not trial.attempt(strategy).is_sound(strategy.target_error):
            num_missed += 1
        elif strategy.rung is not None and _may_miss_a_peak(trial, strategy, number):
            return False
        if num_missed > _MOST_MISSES * len(trials):
            return False
    return True


def _may_miss_a_peak(trial: Planner, strategy: Strategy, number: int) -> bool:
    """Say whether some peak was seldom reached, or is found only by a plain call's search."""
    if trial.attempt(strategy).found["fewest_hits"] < _HITS_A_PEAK:
        return True
    if number % (_SEARCHED_EVERY if strategy.funnel is None else _FEWEST_TRIALS):
        return False
    searching = _with_search(trial, strategy)
    if strategy.rung is not None and strategy.rung.num_peaks == 1:
        return not _has_one_mode(trial, searching)
    return bool(trial.attempt(searching).found.get("unvisited_share", 0) > _MOST_UNVISITED)


def _with_search(planner: Planner, strategy: Strategy) -> Strategy:
    first, wider = planner.efforts
    effort = (wider or first) if strategy.funnel is None else strategy.funnel.effort
    return strategy._replace(search=(effort,) * planner.can_climb())


def _has_one_mode(planner: Planner, strategy: Strategy) -> bool:
    seen = planner.survey(strategy)
    return not any(
        has_several_modes(found) or is_incomplete(found, seen.chains) for found in seen.searches
    )


def worth_collapsing(planner: Planner, at_any_cost: bool = False) -> Funnel | None:
    """With no draws, it pays to integrate out latent variables that form no funnel too."""
    if (suspect := planner.collapsible) is None:
        return None
    hierarchy, dimension = suspect.funnel.hierarchy, len(planner.posterior.start)
    is_cheap = at_any_cost or hierarchy.sparsity >= LEAST_SPARSITY
    is_large = dimension > max(_EASY_DIMENSION, 2 * len(hierarchy.shared))
    return suspect.funnel if suspect.is_bottomless or (is_cheap and is_large) else None


def _on_rung(planner: Planner, rung: Rung, funnel: Funnel | None) -> Strategy | None:
    """Return None if there are too many parameters to weigh."""
    dimension = len(planner.posterior.start)
    if dimension > (_MAX_DIMENSION if funnel is None else MAX_SAMPLED_PARAMETERS):
        return None
    if funnel is not None and len(funnel.hierarchy.shared) > _MAX_DIMENSION:
        return None
    return planner.blank_strategy()._replace(rung=rung, funnel=funnel)


def _by_weights(planner: Planner) -> list[Strategy]:
    require_sampling(planner.posterior)
    target = float(planner.options.target_error)
    more = math.ceil(max(_USUAL_TARGET / target, 1) ** 2)
    # Many more rounds of small blocks would too often stop at an error that is small by chance.
    larger, strategies = min(1 << (more.bit_length() - 1), 4), []
    for rung in _LEAN, _USUAL, _DEAR:
        aimed = rung._replace(
            block_size=larger * rung.block_size,
            max_rounds=more * rung.max_rounds // larger,
            goal=_AIM * target,
        )
        funnel = worth_collapsing(planner, at_any_cost=rung is _DEAR)
        if (strategy := _on_rung(planner, aimed, funnel)) is not None:
            strategy = strategy._replace(target_error=target)
            strategies.append(_for_others(planner, strategy, rung.num_starts))
    return strategies


def _by_bridges(planner: Planner) -> list[Strategy]:
    """Each does about four times the work of the one below."""
    suspect, dimension = planner.collapsible, len(planner.posterior.start)
    base = planner.blank_strategy()._replace(target_error=float(planner.options.target_error))
    has_neck = suspect is not None and (suspect.is_open or suspect.share_missed > LEAST_IN_A_NECK)
    if has_neck or dimension > _MAX_DIMENSION:
        return []
    base = base._replace(symmetries=planner.symmetries(base))
    is_easy, target, rungs = dimension <= _EASY_DIMENSION, base.target_error, []
    for number in range(3):
        # The variance of a log weight is at best about a third. Fewer points misjudge their error.
        count = 768 << max(round(math.log2(2**number / 3 / target**2 / 384)), 0)
        family = MixtureFamily(4**number * (1 + is_easy) // 2) if number else NormalFamily()
        starts = 32 * 2**number
        effort = Effort(starts, 4 * starts, 30 * (1 + number), 4 * 2**number)
        rung = base._replace(
            search=(effort,) * planner.can_climb(),
            family=family,
            proposals=Proposals(count, 4 * count, _AIM * target, worth=2.0),
            num_audited=max(count // 6, 64),
            num_prior_draws=64 * 2**number,
        )
        rungs.append(rung)
    return rungs
