"""What one call of `evidence` may spend, and on what."""

import math
import numbers
from typing import Any, NamedTuple

from jax import Array

from jaxcopula._annealing.runs import MIN_GRADIENTS
from jaxcopula._arguments import require_count
from jaxcopula._bridge.independent import MIN_PROPOSALS, proposal_count
from jaxcopula._numerics.staging import is_concrete, is_eager
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._posterior.target import is_on_host
from jaxcopula._tempering.stirring import NUM_DRAWS

PROPOSALS_A_DRAW = 9
_DEFAULT_ROUNDS = 10
_DEFAULT_GRADIENTS = 1_000_000
_MOST_GRADIENTS = 2**30  # they are counted in 32 bits
_DEFAULT_PROBES = 100_000
_DEFAULT_SEARCH = 20_000


class Budget(NamedTuple):
    num_proposals: int  # in one round
    max_proposals: int
    target_error: Any
    chosen: bool  # whether the caller set `num_proposals`
    frugal: bool  # whether probes come out of the proposals' budget
    max_probes: int  # gradients with which to look for structure
    max_gradients: int  # for annealing
    max_search: int  # evaluations with which to look for symmetries and modes
    may_temper: bool  # whether to measure the modes that turn up
    ample_error: float | None = None  # below which the proposals of one round are cut short

    def probes_after(self, num_searched: int) -> int:
        """A frugal budget keeps at least half of itself for proposals."""
        return max(self.max_probes - num_searched * (self.frugal and not self.may_temper), 0)

    def after(self, num_probes: int, num_searched: int) -> "Budget":
        """What is left for proposals. The probes include the search, which may be exempt."""
        spent = self.frugal * (num_probes - self.may_temper * num_searched)
        count = max(self.num_proposals - spent, MIN_PROPOSALS)
        left = self._replace(
            num_proposals=count, max_proposals=max(self.max_proposals - spent, count)
        )
        return left if spent else self


def make_budget(
    key: Array,
    posterior: Posterior,
    num_proposals: int | None,
    target_error: Any,
    max_proposals: int | None,
    anneal: bool | None,
    max_gradients: int | None,
    search: bool | None,
) -> Budget:
    num_draws = NUM_DRAWS if posterior.draws is None else math.prod(posterior.draws.shape[:2])
    count = proposal_count(num_proposals, PROPOSALS_A_DRAW * num_draws)
    if target_error is None and max_proposals is not None:
        raise ValueError("max_proposals caps target_error. For a budget, use num_proposals.")
    if target_error is not None and is_concrete(target_error):
        is_number = (
            isinstance(target_error, numbers.Real) or getattr(target_error, "shape", 0) == ()
        )
        if not (is_number and 0 < target_error < math.inf):
            raise ValueError(f"target_error must be a positive number, not {target_error!r}.")
    if max_proposals is None:
        most = count * (1 if target_error is None else _DEFAULT_ROUNDS)
    else:
        most = require_count("max_proposals", max_proposals, count)
    for name, switch in ("anneal", anneal), ("search", search):
        if switch not in (None, True, False):
            raise ValueError(f"{name} must be True, False or None, not {switch!r}.")
    if max_gradients is not None:
        if anneal is False:
            raise ValueError(
                "max_gradients is the budget for annealing, so leave out anneal=False."
            )
        anneal, max_gradients = True, require_count("max_gradients", max_gradients, MIN_GRADIENTS)

    eager = is_eager((key, posterior, target_error))
    limited = num_proposals is not None or max_proposals is not None
    frugal = not anneal and (limited or is_on_host(posterior.target))
    may_anneal = eager and not frugal if anneal is None else anneal
    if search and not eager and posterior.draws is not None:
        raise ValueError(
            "Inside jit and vmap, evidence cannot search beyond given draws. Leave out "
            "search=True, or build the Posterior without draws, so that it makes its own."
        )
    may_temper = not frugal if search is None else search
    max_search = _DEFAULT_SEARCH if may_temper else min(count // 3, _DEFAULT_SEARCH)
    return Budget(
        count,
        most,
        target_error,
        chosen=num_proposals is not None,
        frugal=frugal,
        max_probes=eager * (min(count // 2, _DEFAULT_PROBES) if frugal else _DEFAULT_PROBES),
        max_gradients=may_anneal * min(max_gradients or _DEFAULT_GRADIENTS, _MOST_GRADIENTS),
        max_search=max_search * (eager and search is not False),
        may_temper=may_temper,
    )
