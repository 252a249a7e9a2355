"""Choosing a strategy for one posterior, stage by stage, from what the earlier stages show.

Inside `jit` and `vmap` nothing can be looked at, so the strategy depends on shapes alone.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcopula._model.noise import WithoutNoise
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.screening import MAX_SAMPLED_PARAMETERS
from jaxcopula._model.target import has_gradient, price_of
from jaxcopula._pipeline.annealing import Annealing
from jaxcopula._pipeline.estimate import Estimate, estimate, evaluate_for, fit_proposal
from jaxcopula._pipeline.neck import Funnel
from jaxcopula._pipeline.planning import chains, funnels
from jaxcopula._pipeline.planning.families import FamilyChoice
from jaxcopula._pipeline.planning.limits import PROPOSALS_A_DRAW, Limits
from jaxcopula._pipeline.planning.noise import guarded, guarded_against
from jaxcopula._pipeline.stages import Cost, Stages
from jaxcopula._pipeline.strategy import Options, Strategy
from jaxcopula._pipeline.survey import Survey, draw, rows_from_prior, survey
from jaxcopula._proposals.family import Family, Fit, misfit
from jaxcopula._proposals.flow.family import FlowFamily, NormalFamily
from jaxcopula._results.text import LARGE_ERROR
from jaxcopula._runtime.checks import Findings, Severity
from jaxcopula._runtime.numerics.chains import evenly_spread
from jaxcopula._runtime.staging import is_eager
from jaxcopula._sampling.bridge.independent import MIN_PROPOSALS
from jaxcopula._sampling.bridge.proposals import Proposals, block_size
from jaxcopula._sampling.tempering.sampler import Tempering
from jaxcopula._sampling.tempering.smc import Sizes
from jaxcopula._structure.modes.search import MAX_SHAPED_DIMENSION, Effort
from jaxcopula._structure.modes.starts import MOST_SPANNED
from jaxcopula._structure.modes.unvisited import (
    has_several_modes,
    is_incomplete,
    num_modes,
)
from jaxcopula._structure.probe import Probe
from jaxcopula._structure.symmetry.detection import find_symmetries
from jaxcopula._structure.symmetry.folding import Symmetries
from jaxcopula._structure.symmetry.moves import Space

_FOR_CHAINS, _FOR_SYMMETRIES, _FOR_CLIMBING = 5000, 4000, 20_000  # evaluations
_MOST_AUDITED, _AUDITED_IF_LARGE = 4096, 512
LEAST_IN_A_NECK = 0.0015  # of the mass, well beyond the draws
_COLLAPSED_COST = 16  # of an evaluation, in those of the whole density
_MOST_EXTRA_MISFIT = 0.4  # in the variance of log f - log q, for an earlier fit to serve again
# Costly proposals stop early, when the error is this small or when annealing will be needed anyway.
_AMPLE_PRECISION, _AMPLE_A_PARAMETER, _BEYOND_PROPOSALS = (0.005, 0.02), 1.5e-6, 0.15


class Attempt(NamedTuple):
    strategy: Strategy
    result: Estimate
    is_final: bool = False  # whether no remedy may follow

    @property
    def found(self) -> dict[str, Any]:
        return self.result.verdict.findings.values

    @property
    def error(self) -> float:
        return float(np.nan_to_num(self.result.verdict.std_error, nan=np.inf))

    def is_sound(self, target_error: float) -> bool:
        return not self.faults() and self.error <= target_error

    def faults(self) -> set[str]:
        serious = (Severity.DOUBTFUL, Severity.UNUSABLE)
        checks = self.result.verdict.findings.checks
        return {x.name for x in checks if x.severity in serious and self.found[x.name]}


class Planner:
    """Plans for one posterior.

    Args:
        key: A JAX key.
        posterior: With or without draws.
        options: The user's.
        for_others: Whether other data sets will follow the strategy, so it must allow for more.
        known: Families to try first, each with the misfit at which it would do.
        ample_error: An error below which more proposals are not worth their time.
    """

    def __init__(
        self,
        key: Array,
        posterior: Posterior,
        options: Options,
        *,
        for_others: bool = False,
        known: Sequence[tuple[Family, float]] = (),
        ample_error: float | None = None,
    ) -> None:
        self.key, self.posterior, self.options = key, posterior, options
        self.for_others, self._known, self._ample_error = for_others, known, ample_error
        self.can_decide = is_eager((key, posterior, options.target_error))
        self.limits = Limits.of(options, posterior, self.can_decide)
        self.probe = Probe(posterior.target)
        self.notes = Findings()  # what the planning has found, which holds for every attempt
        self._whole, self._collapsed, self._collapsed_cost = Stages(), Stages(), Cost()

    def attempt(self, strategy: Strategy) -> Attempt:
        result = estimate(self.key, self.posterior, strategy, self._run(strategy))
        if strategy.funnel is not None:
            self._collapsed_cost = result.cost
        return Attempt(strategy, result)

    def survey(self, strategy: Strategy) -> Survey:
        return survey(self.key, self.posterior, strategy, self._run(strategy))

    def fit_of(self, strategy: Strategy) -> Fit:
        seen, run = self.survey(strategy), self._run(strategy)
        return fit_proposal(seen, draw(self.key, seen, strategy, run), strategy, run)[1]

    @property
    def cost(self) -> Cost:
        """All that has been spent, on every attempt and on planning."""
        probes = self.probe.num_gradients
        return self._whole.cost.plus(*self._collapsed_cost).plus(probes, probes * self.has_gradient)

    def _run(self, strategy: Strategy) -> Stages:
        return self._whole if strategy.funnel is None else self._collapsed

    def add_cost(self, cost: Cost) -> None:
        self._whole.cost = self._whole.cost.plus(*cost)

    def prepare(self) -> None:
        if not self.can_decide:
            return
        if self.posterior.draws is not None and self.limits.may_search:
            self._set_empty_chains_aside()
        self.drop_noise()

    def drop_noise(self, suspects: np.ndarray | None = None) -> bool:
        """From here on, treat the density as zero wherever it is rounding noise, if it ever is.

        It looks at `suspects`, or else far beyond the draws, and says whether anything has changed.
        """
        draws, old = self.posterior.draws, self.posterior.target
        if draws is None and (draws := self._prior_rows(self.posterior)) is None:
            return False
        if suspects is None:
            target, cost = guarded(old, np.asarray(draws), self.posterior.coordinates.names)
        else:
            target, cost = guarded_against(old, suspects, np.asarray(draws))
        self.add_cost(Cost(cost))
        if target is not old:
            self.posterior = dataclasses.replace(self.posterior, target=target)
            self.probe.target = target
        return target is not old

    def blank_strategy(self) -> Strategy:
        """Return what every strategy for this density has in common."""
        return Strategy(
            drops_noise=isinstance(self.posterior.target, WithoutNoise),
            has_gradient=self.has_gradient,
            target_error=self.options.target_error,
        )

    def _prior_rows(self, posterior: Posterior) -> Any:
        return self._whole(rows_from_prior, self.key, posterior, Strategy().num_prior_draws)

    def _set_empty_chains_aside(self) -> None:
        """They are still climbed from, in case their mass was misjudged."""
        draws = np.asarray(self.posterior.draws)
        empty, self.notes = chains.find_empty(self.probe, draws, _FOR_CHAINS)
        if len(empty):
            prior = dataclasses.replace(self.posterior.prior, flat_starts=draws[empty, -1])
            kept: Any = np.delete(draws, empty, axis=0)
            self.posterior = dataclasses.replace(self.posterior, draws=kept, prior=prior)
            self._known = ()  # the halves have changed, so an earlier fit may have seen either

    def first_strategy(self) -> Strategy:
        posterior = self.posterior
        if self.missed_neck is not None:
            return self.collapsing(self.missed_neck)
        strategy = self.blank_strategy()._replace(
            tempering=Tempering() if posterior.draws is None else None
        )
        strategy = self.with_search(strategy._replace(symmetries=self.symmetries(strategy)))
        return self.with_proposals(strategy if strategy.tempering else self.with_family(strategy))

    def symmetries(self, strategy: Strategy) -> Symmetries | None:
        if not (self.can_decide and self.limits.may_search):
            return None
        first, wider = self.efforts
        efforts = ((strategy.tempering and wider) or first,) * self.can_climb()
        seen = self.survey(strategy._replace(search=efforts))
        draws = np.asarray(seen.chains)
        # Relatives are alike, so one run of tempering on its own would seem to favour some labels.
        draws = draws.reshape(1, -1, draws.shape[-1]) if strategy.tempering else draws
        space = Space(self.posterior.coordinates, self.posterior.start)
        return find_symmetries(self.probe, space, draws, _FOR_SYMMETRIES, *seen.searches)

    def with_search(self, strategy: Strategy) -> Strategy:
        """Search more widely for as long as new peaks turn up."""
        if not self.can_climb():
            return strategy._replace(lacks_search=self.limits.may_search)
        dimension, (first, wider) = len(self.posterior.start), self.efforts
        wider = wider if strategy.tempering else None
        efforts = strategy.search or ((wider or first),)
        if strategy.funnel is not None:
            dimension = _COLLAPSED_COST * len(strategy.funnel.is_scale)
        elif wider is not None and efforts == (first,):
            efforts = (*efforts, wider)
        if not strategy.has_gradient:
            dimension *= dimension + 1
        while self.limits.may_follow_up and (wider := efforts[-1].widened(dimension)):
            seen = self.survey(strategy._replace(search=efforts))
            if seen.searches[-1].peaks is None:
                break
            counts = list(map(num_modes, seen.searches))
            is_growing = len(counts) > 1 and counts[-1] > counts[-2]
            if not (is_growing or is_incomplete(seen.searches[-1], seen.chains)):
                break
            efforts = (*efforts, wider)
        strategy = strategy._replace(search=efforts)
        if not self.limits.may_follow_up or (tempering := strategy.tempering) is None:
            return strategy
        found = self.survey(strategy).searches[-1]
        if (
            strategy.funnel is None
            and has_several_modes(found)
            and num_modes(found) <= MOST_SPANNED
        ):
            price = price_of(self.posterior.target, self.posterior.start)
            last = efforts[-1].between_peaks(dimension, price)
            strategy = strategy._replace(search=(*efforts, last))
        # A few sizes, so that other posteriors reuse the stages.
        count = num_modes(self.survey(strategy).searches[-1])
        seeds = next((x for x in (0, 4, 16, 64, 256) if x >= count and not self.for_others), None)
        return strategy._replace(tempering=tempering._replace(most_seeds=seeds))

    def with_family(self, strategy: Strategy, has_edges: bool = False) -> Strategy:
        seen, run = self.survey(strategy), self._run(strategy)
        draws = draw(self.key, seen, strategy, run)
        before = run.cost.num_evaluations

        def fit_of(family: Family) -> Fit:
            return self.fit_of(strategy._replace(family=family))

        for family, usual in self._known if strategy.tempering is None and not has_edges else ():
            if misfit(fit_of(family)) < usual + _MOST_EXTRA_MISFIT:
                return strategy._replace(family=family)
        probe, names = Probe(seen.target), self.posterior.coordinates.names
        if strategy.funnel is not None:
            names = tuple(names[index] for index in strategy.funnel.hierarchy.shared)
        evaluated = functools.partial(evaluate_for, None, seen, draws, run)
        choice = FamilyChoice(probe, names, evaluated, fit_of, self.limits.structure)
        family = (
            choice.without_gradients()
            if has_edges
            else choice.choose(draws.chains.shape, self.options.target_error)
        )
        run.cost = run.cost.plus(probe.num_gradients, probe.num_gradients)
        if self.can_decide:
            fit_of(family)
            spent = run.cost.num_evaluations - before - math.prod(draws.chains.shape[:2])
            self.limits = self.limits.after_structure(spent)
        return strategy._replace(family=family)

    def with_proposals(self, strategy: Strategy) -> Strategy:
        limits, family, goal = self.limits, strategy.family, self.options.target_error
        dimension, is_flow = (
            len(self.posterior.start),
            isinstance(family, FlowFamily | NormalFamily),
        )
        # The audit's points count as proposals. A flow has less need of them: it cannot copy a cut.
        audited = max(limits.proposals // (12 if is_flow else 6), 8)
        audited = min(
            audited, _MOST_AUDITED if dimension <= MAX_SHAPED_DIMENSION else _AUDITED_IF_LARGE
        )
        block = block_size(limits.proposals, dimension)
        audited = max(audited // block, 1) * block
        count, most = limits.proposals - audited, limits.all_proposals - audited
        if self.options.num_proposals is None and family is None and goal is None:
            most, goal = 4 * count, 0.001  # they cost little beside the tempering
        elif self.options.num_proposals is None and family is not None:
            if self._ample_error is not None and goal is None:
                count, goal = max(count // 4, MIN_PROPOSALS), self._ample_error
            elif not is_flow:
                ample = float(np.clip(_AMPLE_A_PARAMETER * dimension, *_AMPLE_PRECISION))
                count = max(limits.proposals // PROPOSALS_A_DRAW, MIN_PROPOSALS)
                goal = ample if goal is None else goal
        hopeless = _BEYOND_PROPOSALS if limits.annealing else np.inf
        proposals = Proposals(count, most, goal, hopeless, 2.0 if family else 16.0)
        if strategy.funnel is not None and self.options.num_proposals is None:
            goal = 0.002 if self.options.target_error is None else 0.7 * goal
            proposals, audited = proposals._replace(size=4096, most=2**16, goal=goal), 1024
        strategy = strategy._replace(proposals=proposals, num_audited=audited)
        anneals = limits.annealing and family is not None and not self.can_decide
        return strategy._replace(annealing=self.annealing) if anneals else strategy

    def collapsing(self, funnel: Funnel) -> Strategy:
        count, goal = len(funnel.is_scale), self.options.target_error
        funnel = funnel if goal is None else funnel._replace(goal=0.7 * goal)
        sizes = (
            Sizes(num_particles=64, num_leaps=0)
            if count <= 6
            else Sizes(num_particles=256, num_leaps=1)
        )
        strategy = self.blank_strategy()._replace(
            funnel=funnel, search=(funnel.effort,), tempering=Tempering(sizes)
        )
        return self.with_proposals(self.with_search(strategy))

    @property
    def missed_neck(self) -> Funnel | None:
        """The funnel, if the draws lack its neck, or tempered ones would."""
        if (suspect := self.collapsible) is None:
            return None
        # Much can pass for a shallow neck. That is left to a remedy, which may discard its result.
        is_missed = suspect.is_bottomless and suspect.share_missed > LEAST_IN_A_NECK
        if self.posterior.draws is None:
            return suspect.funnel if suspect.is_open else None
        return suspect.funnel if is_missed or (self.for_others and suspect.is_open) else None

    @functools.cached_property
    def efforts(self) -> tuple[Effort, Effort | None]:
        """The first search and the next. `Stages` knows them by identity, so they are made once."""
        first = Effort.first(len(self.posterior.start), _FOR_CLIMBING)
        return first, first.widened(len(self.posterior.start))

    def can_climb(self) -> bool:
        """Without a gradient each step costs an evaluation for every parameter."""
        is_small = len(self.posterior.start) <= MAX_SHAPED_DIMENSION
        return self.limits.may_search and (
            self.has_gradient or is_small or bool(self.options.search)
        )

    @property
    def collapsible(self) -> funnels.Suspect | None:
        suspect = self.suspect if self.limits.may_follow_up and self.has_gradient else None
        return suspect if suspect is not None and suspect.has_one_mode else None

    @functools.cached_property
    def suspect(self) -> funnels.Suspect | None:
        is_suspected = self.for_others or self.posterior.draws is None
        return funnels.examine(self.probe, self.posterior, self._typical_points, is_suspected)

    def sparsity(self) -> float:
        if not self.has_gradient or self._typical_points is None:
            return 0.0
        return funnels.sparsity(self.probe, self.posterior, self._typical_points)

    @property
    def _typical_points(self) -> Array:
        draws = self.posterior.draws
        return self._prior_rows(self.posterior) if draws is None else draws

    @functools.cached_property
    def has_gradient(self) -> bool:
        posterior = self.posterior
        if not self.can_decide or posterior.draws is None or not self.limits.may_search:
            return has_gradient(posterior.target, posterior.start)
        gradients = self.probe.sample(evenly_spread(posterior.draws, 8)).gradients
        return bool(np.mean(np.isfinite(gradients).all(axis=1)) >= 0.5)

    @functools.cached_property
    def annealing(self) -> Annealing:
        goal = self.options.target_error
        return Annealing(LARGE_ERROR if goal is None else goal, self.limits.annealing)


def require_sampling(posterior: Posterior) -> None:
    """Refuse a posterior without draws if they cannot be made."""
    if not posterior.prior.is_known:
        raise ValueError(
            "evidence needs posterior draws. This Posterior has none, and they cannot be made "
            f"because {posterior.prior.why_unknown}, or pass draws to jc.from_draws or an adapter."
        )
    if (dimension := len(posterior.start)) > MAX_SAMPLED_PARAMETERS:
        raise ValueError(
            f"evidence makes draws of at most {MAX_SAMPLED_PARAMETERS} parameters, and this model "
            f"has {dimension:,}. Sample it with NUTS, and pass the draws."
        )
