"""What the options of `evidence` allow each stage to spend."""

import math
from typing import Any, NamedTuple

from jaxcopula._model.posterior import Posterior
from jaxcopula._model.target import is_on_host
from jaxcopula._pipeline.strategy import Options
from jaxcopula._runtime.arguments import require_count
from jaxcopula._sampling.bridge.independent import MIN_PROPOSALS, proposal_count
from jaxcopula._sampling.tempering.smc import Sizes

PROPOSALS_A_DRAW = 9
_DEFAULT_ROUNDS = 10
_DEFAULT_GRADIENTS = 1_000_000
_MOST_GRADIENTS = 2**30  # they are counted in 32 bits
_FOR_STRUCTURE = 100_000


class Limits(NamedTuple):
    """The most evaluations that each purpose may take. Zero rules it out."""

    proposals: int  # in one round
    all_proposals: int
    structure: int
    annealing: int
    is_charged: bool  # whether the cost of looking for structure comes out of the proposals
    may_search: bool  # for modes. No budget rules it out, since a missed one leaves no trace.
    may_follow_up: bool  # to search more widely, and to measure the modes and necks found

    @classmethod
    def of(cls, options: Options, posterior: Posterior, can_decide: bool) -> "Limits":
        """`can_decide` is false inside `jit` and `vmap`, where no value can be looked at."""
        given = posterior.draws
        num_draws = Sizes().num_draws if given is None else math.prod(given.shape[:2])
        count = most = proposal_count(options.num_proposals, PROPOSALS_A_DRAW * num_draws)
        if options.max_proposals is not None:
            most = require_count("max_proposals", options.max_proposals, count)
        elif options.target_error is not None:
            most = _DEFAULT_ROUNDS * count
        annealing = min(options.max_gradients or _DEFAULT_GRADIENTS, _MOST_GRADIENTS)
        searches = options.search is not False
        limits = cls(count, most, _FOR_STRUCTURE, annealing, False, searches, searches)

        is_limited = options.num_proposals is not None or options.max_proposals is not None
        if (is_limited or is_on_host(posterior.target)) and not options.anneal:
            structure = min(count // 2, _FOR_STRUCTURE)
            limits = limits._replace(structure=structure, annealing=0, is_charged=True)
            if is_limited and given is not None and not options.search:
                limits = limits._replace(may_follow_up=False)
        if options.anneal is False or not (can_decide or options.anneal):
            limits = limits._replace(annealing=0)
        if not can_decide:
            limits = limits._replace(structure=0, may_follow_up=False)
        return limits

    def after_structure(self, spent: Any) -> "Limits":
        """Take a charged cost from the proposals, which keep at least half of the budget."""
        if not self.is_charged:
            return self
        count = max(self.proposals - int(spent), MIN_PROPOSALS)
        return self._replace(
            proposals=count,
            all_proposals=max(self.all_proposals - int(spent), count),
            structure=max(self.structure - int(spent), 0),
        )
