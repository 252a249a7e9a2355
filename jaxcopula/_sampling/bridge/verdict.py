"""From the densities at draws and proposals to an estimate, its error and its diagnostics."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopula._proposals.halves import by_half
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._sampling.bridge.agreement import Scored, check_agreement, check_mixing
from jaxcopula._sampling.bridge.solver import LogRatios, solve

_MIN_OVERLAP = 15
_MAX_STD_ERROR = 0.3  # the usual formula saturates near 1, however bad the estimate
_LEAST_ERROR = 1e-9  # an exact fit leaves only rounding, which builds up over a density's terms
_PLOTTED_RATIOS = 500

IMPOSSIBLE_DRAW = Check(
    "impossible_draw",
    "The log density is not finite at draw {impossible_draw_index} of chain {impossible_chain}, "
    "whose most extreme value is that of {impossible_parameter}, so that draw is not from the "
    "posterior. Remove padding and failed draws, and check that the draws are on the scale that "
    "the density expects.",
    Severity.UNUSABLE,
)
STRAY_DRAW = Check(
    "stray_draw",
    "The log density at draw {impossible_draw_index} of chain {impossible_chain}, whose most "
    "extreme value is that of {impossible_parameter}, is {stray_gap:.3g} below that at the best "
    "draw. It cannot be from the posterior, and it can spoil the estimate. Remove warm-up, padding "
    "and failed draws.",
)
POOR_OVERLAP = Check(
    "poor_overlap",
    "The fitted density and the posterior overlap in only about {overlap:.0f} effective draws, so "
    "the estimate and its error could both be far off. Take more or better-mixed posterior draws, "
    "or reparameterise. jc.evidence fits the closest density, and can anneal the rest of the way.",
)
NOT_SOLVED = Check(
    "not_solved",
    "The bridge equation was not solved, so the estimate is arbitrary. Check that the draws come "
    "from this density.",
)
OUTSIDE_SUPPORT = Check(
    "outside_support",
    "The log density was -inf or NaN at {num_outside_support:,} proposals, which count as zero "
    "density. That is right for a bounded support; declaring bounds makes the error smaller.",
    Severity.NOTE,
)


class Verdict(NamedTuple):
    log_evidence: Array
    std_error: Array
    findings: Findings
    num_evaluations: Any = 0  # that went into the last stage alone
    num_gradients: Any = 0
    ratios: Any = None  # the `LogRatios` of a plain bridge, for the audit


class Subset(NamedTuple):
    """The parameters that the checks see. Some may stand twice, and a large model has others."""

    columns: Any
    dimension: int


def as_log_density(values: Array) -> Array:
    """Read NaN as no density: it is what most code returns outside the support."""
    return jnp.where(jnp.isnan(values), -jnp.inf, values)


def judge(
    draws: Array,
    log_densities: Array,
    ratios: LogRatios,
    probes: Scored,
    *,
    proposal_worth: float = 1.0,
    start: Array | None = None,
    num_halves: int | None = None,
    subset: Subset | None = None,
) -> Verdict:
    """Solve a bridge and run every check on it.

    Args:
        draws: (chain, draw, dimension).
        log_densities: log f at the draws, (chain, draw).
        ratios: log f - log q on both sides.
        probes: Some of the proposals, to compare with the draws.
        proposal_worth: As in `solve`.
        start: As in `solve`.
        num_halves: How the draws were split, if `ratios` has only the first half.
        subset: Which parameters the draws and the probes hold, if not all.
    """
    solution = solve(ratios, proposal_worth, start)
    rounding = 2 * jnp.finfo(draws.dtype).eps * (1 + jnp.abs(jnp.max(log_densities))) + _LEAST_ERROR
    std_error = jnp.sqrt(solution.draw_variance + solution.proposal_variance + rounding**2)

    def as_chains(parts: Array) -> Array:
        return parts.reshape(-1, *parts.shape[2:])

    dimension = subset.dimension if subset else draws.shape[-1]
    num_bridged = len(ratios.draws)
    num_halves = num_halves or num_bridged
    parts = [by_half(values, num_halves)[:num_bridged] for values in (draws, log_densities)]
    num_proposals = ratios.num_blocks * ratios.proposals[0].size
    num_outside = jnp.sum(jnp.isneginf(ratios.proposals))
    findings = (
        check_draws_possible(draws, log_densities, dimension)
        | check_agreement(
            Scored(*map(as_chains, (*parts, ratios.draws))), probes, solution, dimension
        )
        | (check_mixing(draws) if num_bridged < num_halves else Findings())
        | POOR_OVERLAP.fires(
            ~((solution.overlap >= _MIN_OVERLAP) & (std_error - rounding <= _MAX_STD_ERROR)),
            overlap=solution.overlap,
        )
        | NOT_SOLVED.fires(~solution.converged)
        | OUTSIDE_SUPPORT.fires(num_outside > 0, num_outside_support=num_outside)
        | Findings(
            {
                "num_draws": jnp.asarray(log_densities.size),
                "num_proposals": jnp.asarray(num_proposals),
                "num_evaluations": jnp.asarray(log_densities.size + num_proposals),
                "effective_draws": solution.effective_draws,
                "posterior_error": jnp.sqrt(solution.draw_variance),
                "proposal_error": jnp.sqrt(solution.proposal_variance),
            }
        )
        | plotted(ratios.draws - solution.log_evidence, probes.log_ratios - solution.log_evidence)
    )
    if subset is not None:
        indices = {key: x for key, x in findings.values.items() if key.endswith("_parameter")}
        findings |= Findings({key: subset.columns[index] for key, index in indices.items()})
    return Verdict(solution.log_evidence, std_error, findings)


def plotted(at_draws: Array, at_proposals: Array) -> Findings:
    """Keep a few values of log f - log q - log Z from each side."""
    sides = {"posterior_log_ratios": at_draws, "proposal_log_ratios": at_proposals}
    return Findings({key: x.ravel()[:: -(-x.size // _PLOTTED_RATIOS)] for key, x in sides.items()})


def check_draws_possible(draws: Array, log_densities: Array, dimension: int) -> Findings:
    impossible = ~jnp.isfinite(log_densities)
    lowest_first = jnp.where(impossible, -jnp.inf, log_densities)
    # Even in a funnel, the log density ranges over no more than tens for each parameter.
    gap = jnp.ptp(log_densities)
    stray = STRAY_DRAW.fires(gap > 200 + 50 * dimension, stray_gap=gap)
    chain, index = jnp.divmod(jnp.argmin(lowest_first), impossible.shape[1])
    distances = jnp.abs(draws - jnp.mean(draws, axis=(0, 1)))
    return stray | IMPOSSIBLE_DRAW.fires(
        jnp.any(impossible),
        impossible_chain=chain,
        impossible_draw_index=index,
        impossible_parameter=jnp.argmax(distances[chain, index] / jnp.mean(distances, axis=(0, 1))),
    )
