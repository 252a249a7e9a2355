"""The user's options, and the decisions that the pipeline follows: one for each of its stages."""

import math
import numbers
from typing import Any, NamedTuple

from jaxcopula._pipeline.annealing import Annealing
from jaxcopula._pipeline.neck import Funnel
from jaxcopula._pipeline.weighing import Rung
from jaxcopula._proposals.family import Family
from jaxcopula._runtime.arguments import require_count
from jaxcopula._runtime.staging import is_concrete
from jaxcopula._sampling.annealing.runs import MIN_GRADIENTS
from jaxcopula._sampling.bridge.proposals import Proposals
from jaxcopula._sampling.tempering.sampler import Tempering
from jaxcopula._structure.modes.search import Effort
from jaxcopula._structure.symmetry.folding import Symmetries


class Options(NamedTuple):
    """The user's arguments, where None stands for the default."""

    num_proposals: int | None = None
    target_error: Any = None
    max_proposals: int | None = None
    anneal: bool | None = None
    max_gradients: int | None = None
    search: bool | None = None

    def checked(self) -> "Options":
        error = self.target_error
        if error is None and self.max_proposals is not None:
            raise ValueError("max_proposals caps target_error. For a budget, use num_proposals.")
        if error is not None and is_concrete(error):
            is_number = isinstance(error, numbers.Real) or getattr(error, "shape", 0) == ()
            if not (is_number and 0 < error < math.inf):
                raise ValueError(f"target_error must be a positive number, not {error!r}.")
        for name, switch in ("anneal", self.anneal), ("search", self.search):
            if switch not in (None, True, False):
                raise ValueError(f"{name} must be True, False or None, not {switch!r}.")
        if self.max_gradients is None:
            return self
        if self.anneal is False:
            raise ValueError(
                "max_gradients is the budget for annealing, so leave out anneal=False."
            )
        count = require_count("max_gradients", self.max_gradients, MIN_GRADIENTS)
        return self._replace(anneal=True, max_gradients=count)


class Strategy(NamedTuple):
    """It holds choices, sizes and indices, and nothing that was fitted to one data set."""

    funnel: Funnel | None = None  # to integrate the latent variables out
    rung: Rung | None = None  # for importance sampling, in place of all the stages below
    symmetries: Symmetries | None = None
    search: tuple[Effort, ...] = ()  # each also climbs from the peaks of the one before
    tempering: Tempering | None = None  # to make draws, in place of any that are given
    family: Family | None = None  # None for the mixture that the tempering fits
    proposals: Proposals = Proposals(0, 0)
    annealing: Annealing | None = None
    drops_noise: bool = False  # to give no mass to points whose density is rounding noise
    has_gradient: bool = True  # or else the search climbs by differences
    lacks_search: bool = False  # though the user did not turn it off
    num_audited: int = 0  # points with which the audit looks beyond the fit
    num_prior_draws: int = 1024  # to say where the search and the tempering begin
    prior_seed: int | None = None  # if all data sets take the same ones, and not their key's
    target_error: Any = None  # the user's, so that a result which misses it can say so
