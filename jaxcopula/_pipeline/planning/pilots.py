"""A strategy for data sets that have not been seen, from a few that have."""

from collections.abc import Sequence

from jax import Array

from jaxcopula._model.posterior import Posterior
from jaxcopula._pipeline.planning.ladder import ladder
from jaxcopula._pipeline.planning.planner import Planner
from jaxcopula._pipeline.planning.remedies import best_attempt
from jaxcopula._pipeline.strategy import Options, Strategy
from jaxcopula._results.text import LARGE_ERROR
from jaxcopula._runtime.random import folded_in


def plan_on_pilots(key: Array, pilots: Sequence[Posterior], options: Options) -> list[Strategy]:
    """Return the strategy, and then any dearer ones for the data sets on which it falls short."""
    # Zeros in one data set, such as a mask, can show a structure that the others lack.
    if len(pilots) > 1:
        pilots = sorted(pilots, key=lambda pilot: Planner(key, pilot, options).sparsity())
    cheap = [] if options.target_error is None else ladder(key, pilots, options)
    return cheap or [_precise_strategy(key, pilots, options)]


def _precise_strategy(key: Array, pilots: Sequence[Posterior], options: Options) -> Strategy:
    """A later pilot that the strategy does not suit, but that has a better one, replaces it."""
    strategy = best_attempt(Planner(key, pilots[0], options, for_others=True)).strategy
    for number, pilot in enumerate(pilots[1:]):
        planner = Planner(folded_in(key, number), pilot, options, for_others=True)
        old = planner.attempt(strategy)
        if old.faults() or old.error > (options.target_error or LARGE_ERROR):
            new = best_attempt(planner)
            if (len(new.faults()), 2 * new.error) < (len(old.faults()), old.error):
                strategy = new.strategy
    return strategy
