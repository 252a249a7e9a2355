"""The cheapest strategy that meets a target error, and the dearer ones above it.

A plain call spends a million gradients on making draws, for an error near 0.001. A study of many
data sets needs about 0.03, which a few climbs and a few hundred weighted points often give.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxcopula._model.noise import without_noise
from jaxcopula._model.posterior import Posterior
from jaxcopula._pipeline.estimate import weighed_model
from jaxcopula._pipeline.planning.planner import LEAST_IN_A_NECK, Attempt, Planner, require_sampling
from jaxcopula._pipeline.strategy import Options, Strategy
from jaxcopula._pipeline.weighing import Rung
from jaxcopula._proposals.mixture.family import MixtureFamily
from jaxcopula._runtime.random import folded_in
from jaxcopula._sampling.bridge.proposals import Proposals
from jaxcopula._structure.modes.search import Effort, Region, search
from jaxcopula._structure.modes.unvisited import unvisited_modes

_FEWEST_TRIALS, _MOST_MISSES = 8, 1 / 8
_HITS_A_PEAK, _SCOUTING_STARTS = 8, 256
_MOST_UNVISITED = 0.1  # of the evidence; a lighter peak may have no draw among so few
_MAX_DIMENSION = 64  # beyond which no small mixture comes close
_EASY_DIMENSION = 6  # up to which latent variables are not worth integrating out
# Stopping at the first error below the target would favour those that are too small.
_AIM, _USUAL_TARGET = 0.8, 0.03
_LEAN = Rung(
    num_starts=16, num_peaks=1, num_blocks=4, num_fitting=1, max_rounds=16, num_latent_pairs=2
)
_USUAL = Rung(
    num_starts=48, num_peaks=12, num_blocks=8, num_fitting=3, max_rounds=32, num_latent_pairs=2
)
_DEAR = Rung(
    num_starts=256, num_peaks=32, num_blocks=32, num_fitting=6, max_rounds=32, num_latent_pairs=8
)


def ladder(
    key: Array, pilots: Sequence[Posterior], options: Options, is_few: bool
) -> list[Strategy]:
    """Return the strategies from the first that meets the target on most pilots, if any does.

    For data sets that are few, a leaner first rung would not repay its compiling.
    """
    if options.num_proposals or options.max_proposals or options.anneal:
        return []
    planner = Planner(key, pilots[0], options, for_others=True)
    rungs = _by_weights(planner) if pilots[0].draws is None else _by_bridges(planner)
    trials = [pilots[number % len(pilots)] for number in range(max(len(pilots), _FEWEST_TRIALS))]
    for place, strategy in enumerate(rungs):
        if (met := _tried(key, trials, options, strategy)) is None:
            continue
        if strategy.rung is not None and any(_may_miss_a_peak(key, *pair) for pair in met):
            continue
        if strategy.rung is not None and not (place or is_few):
            has_one_peak = all(2 * x.found["fewest_hits"] > _USUAL.num_starts for _, x in met)
            if has_one_peak and _tried(key, trials, options, lean := _on_rung(strategy, _LEAN)):
                return [lean, *rungs]
        return rungs[place:]
    return []


def _tried(
    key: Array, trials: list[Posterior], options: Options, strategy: Strategy
) -> list[tuple[Posterior, Attempt]] | None:
    """Return the pilots and attempts that met the target, or None once too many have missed it."""
    met = []
    for number, pilot in enumerate(trials):
        attempt = Planner(folded_in(key, number), pilot, options).attempt(strategy)
        if not attempt.faults() and attempt.error <= strategy.target_error:
            met.append((pilot, attempt))
        if number + 1 - len(met) > _MOST_MISSES * len(trials):
            return None
    return met


def _may_miss_a_peak(key: Array, pilot: Posterior, attempt: Attempt) -> bool:
    """Say whether some peak was seldom reached, or is found only by a far wider search."""
    if attempt.found["fewest_hits"] < _HITS_A_PEAK:
        return True
    strategy, draws = attempt.strategy, np.asarray(attempt.result.draws)
    pilot = without_noise(pilot) if strategy.drops_noise else pilot
    model = weighed_model(key, pilot, strategy._replace(num_prior_draws=1024))
    draws = draws if strategy.funnel is None else draws[..., strategy.funnel.hierarchy.shared]
    starts = _SCOUTING_STARTS // (1 if strategy.funnel is None else 4)
    region, effort = (
        Region(model.prior_rows, model.starts, None),
        Effort(starts, 8 * starts, 60, 16),
    )
    found = search(key, model.target, draws, region, effort)
    log_evidence = float(attempt.result.verdict.log_evidence)
    share, _ = unvisited_modes(
        model.target, found, draws[0], log_evidence, lambda x: np.inf + x[:, 0]
    )
    return bool(share > _MOST_UNVISITED)


def _base(planner: Planner) -> tuple[Strategy, Any]:
    """Return what the rungs share, and the hierarchy if it could be collapsed."""
    planner.drop_noise()
    base = planner.blank_strategy()._replace(target_error=float(planner.options.target_error))
    suspect = planner.suspect if planner.limits.may_follow_up and planner.has_gradient else None
    return base, suspect if suspect is not None and suspect.has_one_mode else None


def _by_weights(planner: Planner) -> list[Strategy]:
    require_sampling(planner.posterior)
    (base, suspect), dimension = _base(planner), len(planner.posterior.start)
    if suspect is not None:
        # It pays to integrate latent variables out even if they form no funnel.
        count = len(suspect.funnel.is_scale)
        if suspect.is_open or dimension > max(_EASY_DIMENSION, 2 * count):
            base, dimension = base._replace(funnel=suspect.funnel), count
    return [_on_rung(base, rung) for rung in (_USUAL, _DEAR) if dimension <= _MAX_DIMENSION]


def _on_rung(base: Strategy, rung: Rung) -> Strategy:
    more = math.ceil(max(_USUAL_TARGET / base.target_error, 1) ** 2)
    rung = rung._replace(max_rounds=more * rung.max_rounds, goal=_AIM * base.target_error)
    return base._replace(rung=rung, num_prior_draws=max(rung.num_starts, 128))


def _by_bridges(planner: Planner) -> list[Strategy]:
    """Each does about four times the work of the one below."""
    (base, suspect), dimension = _base(planner), len(planner.posterior.start)
    has_neck = suspect is not None and (suspect.is_open or suspect.share_missed > LEAST_IN_A_NECK)
    if has_neck or dimension > _MAX_DIMENSION:
        return []
    base = base._replace(symmetries=planner.symmetries(base))
    is_easy, target, rungs = dimension <= _EASY_DIMENSION, base.target_error, []
    for number in range(3):
        # The variance of a log weight is at best about a third.
        count = 192 << max(round(math.log2(2**number / 3 / target**2 / 192)), 0) + (not is_easy)
        starts = 32 * 2**number
        effort = Effort(starts, 4 * starts, 30 * (1 + number), 4 * 2**number)
        rung = base._replace(
            search=(effort,) * planner.can_climb(),
            family=MixtureFamily(max(4**number * (1 + is_easy) // 2, 1)),
            proposals=Proposals(count, 4 * count, _AIM * target, worth=2.0),
            num_audited=max(count // 6, 64),
            num_prior_draws=64 * 2**number,
        )
        rungs.append(rung)
    return rungs
