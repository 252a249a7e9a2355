"""The public face of a strategy: a constant that passes through `jit`, and prints its decisions."""

import functools
import textwrap
from collections.abc import Hashable
from types import NoneType

import jax

from jaxcopula._model.posterior import Posterior
from jaxcopula._pipeline.strategy import Options, Strategy
from jaxcopula._proposals.flow.family import FlowFamily, NormalFamily
from jaxcopula._runtime.escaping import printable
from jaxcopula._runtime.staging import Constant
from jaxcopula._sampling.tempering.smc import NUM_RUNS


@jax.tree_util.register_static
class Plan:
    """The decisions that `jc.plan` made for a model. Print it to read them.

    It holds choices, sizes and indices, and no arrays that JAX would trace. So a jitted function
    may close over it or take it as an argument, and equal plans share compiled code.
    """

    def __init__(self, strategy: Strategy, posterior: Posterior, options: Options) -> None:
        self._strategy, self._options, self._shapes = strategy, options, shapes_of(posterior)
        self._has_prior = posterior.prior.is_known

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        lines = [
            textwrap.fill(
                printable(text), 100, initial_indent=f"  {label:<12}", subsequent_indent=14 * " "
            )
            for label, text in _decisions(self._strategy).items()
        ]
        return "\n".join([f"Plan for {_in_words(self._shapes)}", *lines])

    @functools.cached_property
    def _identity(self) -> Hashable:
        return self._shapes, Constant((self._strategy, self._options))


def strategy_for(plan: Plan, posterior: Posterior, options: Options) -> Strategy:
    """Return a plan's strategy, if it is for this posterior and these options agree with it."""
    if not isinstance(plan, Plan):
        raise TypeError(
            f"plan must come from jc.plan(key, posterior), not be a {type(plan).__name__}."
        )
    if (shapes := shapes_of(posterior)) != plan._shapes:
        odd = sorted(set(shapes[0]) ^ set(plan._shapes[0]))
        raise ValueError(
            f"The plan is for {_in_words(plan._shapes)}, but this posterior has {_in_words(shapes)}"
            + (f", and only one of them has {odd[0]!r}" if odd else "")
            + ". Make a plan from a posterior of the same model and shapes."
        )
    strategy = plan._strategy
    implied = {
        "anneal": strategy.annealing is not None,
        "search": bool(strategy.search or strategy.rung),
    }
    for name, given in options._asdict().items():
        agreed = getattr(plan._options, name), implied.get(name)
        if given is not None and (isinstance(given, jax.core.Tracer) or given not in agreed):
            raise ValueError(
                f"{name}={given!r} contradicts the plan, which has settled it. Pass it to jc.plan, "
                "and leave it out of jc.evidence."
            )
    if (strategy.tempering or strategy.rung) and not posterior.prior.is_known and plan._has_prior:
        raise ValueError(
            f"The plan makes draws from the prior, but {posterior.prior.why_unknown}, or make a "
            "plan from this posterior."
        )
    return strategy


def shapes_of(posterior: Posterior) -> tuple[tuple[str, ...], tuple[int, ...] | None]:
    return posterior.coordinates.names, None if posterior.draws is None else posterior.draws.shape[
        :2
    ]


def _in_words(shapes: tuple[tuple[str, ...], tuple[int, ...] | None]) -> str:
    count, draws = len(shapes[0]), "no" if shapes[1] is None else "{:,} x {:,}".format(*shapes[1])
    return f"{count:,} parameter{'s' * (count != 1)} and {draws} draws"


def _decisions(strategy: Strategy) -> dict[str, str]:
    if not (strategy.proposals.size or strategy.rung):
        return {"evidence": "There is nothing to integrate, so it is the likelihood."}
    lines = {}
    if strategy.funnel is not None:
        lines["funnel"] = strategy.funnel.description
    starts = sum(effort.num_starts for effort in strategy.search)
    if (rung := strategy.rung) is not None:
        return lines | {
            "modes": f"Climb from {rung.num_starts + starts:,} starts.",
            "proposal": f"Up to {rung.num_peaks} heavy-tailed normals, refitted after each round.",
            "weights": f"Take rounds of {rung.num_blocks * rung.block_size:,} points, for an "
            f"error of {rung.goal:.2g}.",
        }
    if (symmetries := strategy.symmetries) is not None:
        lines["symmetry"] = f"Fold {symmetries.num_copies:,} copies, from {symmetries.description}."
    lines["modes"] = f"Climb from {starts:,} starts." if starts else "Do not search."
    lines["draws"] = "Use those that are given."
    if strategy.tempering is not None:
        count = NUM_RUNS * strategy.tempering.sizes.num_particles
        lines["draws"] = f"Make them by tempered SMC, with {count:,} particles."
    family = strategy.family
    usual = {
        NoneType: "A mixture of normals.",
        NormalFamily: "A normal.",
        FlowFamily: "A copula flow.",
    }
    lines["proposal"] = usual.get(type(family)) or getattr(family, "description", "")
    count, most, goal = strategy.proposals[:3]
    more = f", and up to {most:,} for an error of {goal:.2g}" if goal and most >= 2 * count else ""
    lines["bridge"] = f"Take {count:,} proposals{more}."
    if strategy.annealing is not None:
        lines["bridge"] += f" Anneal if the error is above {strategy.annealing.goal:.2g}."
    lines["audit"] = f"Look beyond the proposal with {strategy.num_audited:,} points."
    return lines
