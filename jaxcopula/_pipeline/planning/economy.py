"""The cheapest strategy that meets a target error, from a ladder of ever dearer ones.

A plain call spends a million gradients on making draws, for an error near 0.001. A study of many
data sets needs about 0.03, which a few dozen particles and a few hundred proposals often give.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcopula._model.posterior import Posterior
from jaxcopula._pipeline.planning.planner import LEAST_IN_A_NECK, Planner, require_sampling
from jaxcopula._pipeline.strategy import Options, Strategy
from jaxcopula._proposals.mixture.family import MixtureFamily
from jaxcopula._runtime.random import folded_in
from jaxcopula._sampling.bridge.proposals import Proposals
from jaxcopula._sampling.tempering.sampler import Tempering
from jaxcopula._sampling.tempering.smc import Sizes
from jaxcopula._sampling.tempering.tails import SLOW_TAIL
from jaxcopula._structure.modes.search import Effort

NUM_RUNGS = 3
_FEWEST_TRIALS, _LEAST_SHARE_MET = 8, 7 / 8
_MAX_DIMENSION = 64  # beyond which no small mixture comes close
_EASY_DIMENSION = 6  # up to which jumps alone mix well
_AIM = 0.9  # of the target, since the audit may widen the error
_HITS_A_PEAK, _SCOUTING_STARTS = 12, 256


class Ladder(NamedTuple):
    """What the pilots showed of the model, from which each rung's strategy follows."""

    base: Strategy  # with the funnel, the symmetries and the target
    dimension: int  # of what is sampled
    num_starts: int  # of the search on the first rung, or 0 for none
    has_draws: bool

    def rung(self, number: int) -> Strategy:
        """Each rung does about four times the work of the one below."""
        base, dimension, scale = self.base, self.dimension, 4**number
        is_easy, target = dimension <= _EASY_DIMENSION, base.target_error
        # The variance of a log weight is at best about a third.
        count = 192 << max(round(math.log2(scale**0.5 / 3 / target**2 / 192)), 0) + (not is_easy)
        proposals = Proposals(
            count, 4 * count, _AIM * target, worth=2.0 if self.has_draws else 16.0
        )
        starts = self.num_starts * 2**number
        effort = Effort(starts, 4 * starts, 30 * (1 + number), min(starts // 4, 4 * 2**number))
        strategy = base._replace(
            search=(effort,) * bool(starts),
            proposals=proposals,
            num_audited=max(count // 6, 64),
            num_prior_draws=64 * 2**number,
        )
        if base.funnel is not None:
            funnel = base.funnel._replace(
                goal=target / 3, size=64 * 2**number, max_gradients=50_000 * scale
            )
            strategy = strategy._replace(funnel=funnel)
        elif self.has_draws:
            return strategy._replace(family=MixtureFamily(max(scale * (1 + is_easy) // 2, 1)))
        num_particles = 16 * scale
        if number or not is_easy:
            sizes = Sizes(num_particles, number, 2, 4 if is_easy else 8, 1, 1, 1 + number, 0.5)
        else:
            sizes = Sizes(num_particles, 0, 2, 8, 1, 0, 1, 0.5)
        return strategy._replace(tempering=Tempering(sizes))


def cheapest_rung(
    key: Array, pilots: Sequence[Posterior], options: Options, mends_tails: bool
) -> tuple[Ladder, int] | None:
    """Return None if no rung meets the target on most pilots, or if options rule them out."""
    has_budget = options.num_proposals or options.max_proposals or options.anneal
    if has_budget or (ladder := _ladder(key, pilots, options)) is None:
        return None
    trials = [pilots[number % len(pilots)] for number in range(max(len(pilots), _FEWEST_TRIALS))]
    for number in range(NUM_RUNGS):
        strategy, misses = ladder.rung(number), 0
        for trial, pilot in enumerate(trials):
            planner = Planner(folded_in(key, trial), pilot, options)
            misses += not _meets_target(planner, strategy, mends_tails)
            if misses > (1 - _LEAST_SHARE_MET) * len(trials):
                break
        else:
            return ladder, number
    return None


def _meets_target(planner: Planner, strategy: Strategy, mends_tails: bool) -> bool:
    try:
        attempt = planner.attempt(strategy)
    except ValueError:  # so few particles may all start outside the support
        return False
    if mends_tails and attempt.found.get("tail_index", np.inf) < SLOW_TAIL:
        return True
    return not attempt.faults() and attempt.error <= strategy.target_error


def _ladder(key: Array, pilots: Sequence[Posterior], options: Options) -> Ladder | None:
    planner, has_draws = (
        Planner(key, pilots[0], options, for_others=True),
        pilots[0].draws is not None,
    )
    if not has_draws:
        require_sampling(pilots[0])
    planner.drop_noise()
    base = planner.blank_strategy()._replace(target_error=float(options.target_error))
    dimension = len(pilots[0].start)
    suspect = planner.suspect if planner.limits.may_follow_up and planner.has_gradient else None
    if suspect is not None and suspect.has_one_mode:
        # With no draws, it pays to integrate latent variables out even if they form no funnel.
        count = len(suspect.funnel.is_scale)
        pays = not has_draws and dimension > max(_EASY_DIMENSION, 2 * count)
        if pays or suspect.is_open or (has_draws and suspect.share_missed > LEAST_IN_A_NECK):
            base, dimension, has_draws = base._replace(funnel=suspect.funnel), count, False
    if dimension > _MAX_DIMENSION:
        return None
    ladder = Ladder(base, dimension, 0, has_draws)
    if base.funnel is None:
        ladder = ladder._replace(base=base._replace(symmetries=planner.symmetries(ladder.rung(1))))
    if not planner.can_climb():
        return ladder
    rarest = min(_rarest_share(Planner(key, pilot, options), ladder) for pilot in pilots)
    count = 16 if rarest == 1 else max(32, 1 << math.ceil(math.log2(_HITS_A_PEAK / rarest)))
    return ladder._replace(num_starts=count) if count <= _SCOUTING_STARTS else None


def _rarest_share(planner: Planner, ladder: Ladder) -> Any:
    """Return the least share of many climbs that reach a peak with mass, or 1 for one peak."""
    starts = _SCOUTING_STARTS // (1 if ladder.base.funnel is None else 4)
    strategy = ladder.rung(0)._replace(search=(Effort(starts, 8 * starts, 60, 16),))
    try:
        peaks = planner.survey(strategy).searches[0].peaks
    except ValueError:
        return 1
    assert peaks is not None
    if np.isfinite(peaks.log_masses).sum() < 2:
        return 1
    return min(peaks.hits[peaks.log_masses > peaks.log_masses.max() - 5].min() / starts, 0.5)
