"""What the search and the tempering say of the modes, and of the chains that missed them."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcopula._model.posterior import Posterior
from jaxcopula._model.target import evaluate_rows
from jaxcopula._pipeline.strategy import Strategy
from jaxcopula._pipeline.survey import Survey
from jaxcopula._proposals.family import FromNormals, Sampler
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.staging import is_eager, lightly_compiled
from jaxcopula._sampling.bridge.verdict import Verdict
from jaxcopula._sampling.tempering.checks import check_runs
from jaxcopula._sampling.tempering.sampler import Draws, alternate_stretches
from jaxcopula._structure.modes.peaks import Peaks
from jaxcopula._structure.modes.unvisited import (
    LEAST_LOG_SHARE,
    UNFINISHED_SEARCH,
    completeness,
    unvisited_modes,
)
from jaxcopula._structure.symmetry.moves import Space

_LEAST_MISSED = 0.005
_MOST_UNVISITED = 0.01  # of the evidence; less than this only widens the error
_MOST_SEEN_ONCE = 0.01  # of the evidence
_FEWEST_IN_A_SERIES, _WIDEST_RATIO = 3, 1000.0  # modes, and their volumes
_MOST_UNEXPLAINED = 2.0  # nats by which the estimate may exceed Laplace's masses

SEPARATE_MODES = Check(
    "separate_modes",
    "The chains do not visit the modes in the right proportions. The estimate does not rest on "
    "them, but your other summaries do: use result.draws.",
    Severity.CAUTION,
)
UNEQUAL_MODES = Check(
    "unequal_modes",
    "The chains do not cover the modes, and those that were found differ so much in width that a "
    "narrower one would have escaped the search. The estimate may be too low. Pass points near any "
    "other modes as starts, or a prior_sampler.",
)
NOT_SEARCHED = Check(
    "not_searched",
    "No search for other modes was made, because the density has many parameters and no gradient, "
    "so the estimate may be too low. Supply a gradient; or pass search=True, to climb by "
    "differences; or, if you know that there is one mode, search=False.",
)


def check_modes(
    posterior: Posterior,
    strategy: Strategy,
    seen: Survey,
    draws: Draws,
    fitted: Sampler | None,
    verdict: Verdict,
) -> Findings:
    """A peak that the draws lack is no fault if the density that was `fitted` covers it."""
    log_evidence = verdict.log_evidence
    explained: ArrayLike = np.False_
    findings = Findings({"num_starts": verdict.findings.values.get("num_starts", 0)})
    if strategy.lacks_search:
        findings |= NOT_SEARCHED.fires(np.True_)
    if seen.searches:
        found, effort = seen.searches[-1], strategy.search[-1]
        # Tempering that starts around the peaks would vouch even for one that was found by luck.
        is_led = effort.num_between and seen.prior_rows is None
        chains = seen.chains if draws.particles is None or is_led else draws.particles
        spent = sum(search.num_evaluations for search in seen.searches)
        findings = Findings({"num_starts": len(found.from_draws), "num_search_evaluations": spent})
        if found.peaks is not None:
            may_widen = effort.widened(chains.shape[-1]) is not None
            known = completeness(found, chains, log_evidence)
            unfinished, explained = _is_unfinished(
                known.is_rugged, known.share_seen_once, known.share_explained, may_widen
            )
            findings |= UNFINISHED_SEARCH.fires(unfinished)
        if strategy.tempering is None:

            def surprise(points: Array) -> Array:
                log_q = -np.inf if fitted is None else fitted.log_prob(points)
                return evaluate_rows(seen.target, points, False)[0] - log_q - log_evidence

            share, point = unvisited_modes(seen.target, found, chains, log_evidence, surprise)
            is_missed = share > _MOST_UNVISITED
            remedy = (
                "There are too many parameters to measure it. Start some chains there."
                if found.peaks is None
                else "A plain call measures it, with no budget or with search=True."
            )
            place = "" if strategy.funnel else _place(posterior, is_missed, point, chains)
            who = "fit" if strategy.rung else "chains"
            text = f"The {who} missed part of the posterior{place}, so the estimate is too low. "
            findings |= Check.literal("unmeasured_mode", text + remedy, Severity.DOUBTFUL).fires(
                is_missed, unvisited_share=share
            )
    if strategy.tempering is not None:
        assert draws.population is not None
        findings |= check_runs(draws.population, verdict.log_evidence, verdict.std_error, explained)
    return findings


@lightly_compiled
def _is_unfinished(
    is_rugged: Array, seen_once: Array, explained: Array, may_widen: bool
) -> tuple[Array, Array]:
    """Also say whether the peaks of a finished search account for the evidence."""
    # Tempering copes with any number of peaks, so long as its particles do visit them.
    unfinished = (seen_once > _MOST_SEEN_ONCE) | (is_rugged & may_widen)
    return unfinished, ~unfinished & (explained > math.exp(-_MOST_UNEXPLAINED))


@lightly_compiled
def widened(std_error: Array, unvisited_share: Array, doubts: list[Array]) -> Array:
    """Add to an error what the audit could not rule out."""
    parts = std_error, jnp.minimum(unvisited_share, _MOST_UNVISITED), *doubts
    return jnp.sqrt(sum(x**2 for x in parts)).astype(std_error.dtype)


def check_missed(posterior: Posterior, seen: Survey, draws: Draws, is_unmixed: Array) -> Findings:
    """Find the share of the new draws that lie beyond the chains, and the highest of them."""
    assert draws.evaluated is not None
    others, fitted = alternate_stretches(seen.chains)[1], FromNormals(draws.chains_fit)
    rows = draws.chains.reshape(-1, others.shape[1])
    heights = fitted.log_prob(rows), fitted.log_prob(others)
    missed, share, highest = _beyond(rows, draws.evaluated.log_densities, *heights)
    place = _place(posterior, missed, highest, others).replace("{", "{{").replace("}", "}}")
    text = (
        f"The chains missed about {{missed_share:.0%}} of the posterior{place}. The estimate "
        "includes it, but your other summaries of these chains are wrong: use result.draws."
    )
    check = Check("missed_modes", text, Severity.CAUTION)
    findings = check.fires(missed, missed_share=share) | SEPARATE_MODES.fires(~missed & is_unmixed)
    peaks = seen.searches[-1].peaks if seen.searches else None
    if peaks is None or seen.prior_rows is not None or len(seen.model.starts):
        return findings
    return findings | UNEQUAL_MODES.fires((missed | is_unmixed) & _are_unequal(peaks))


@lightly_compiled
def _are_unequal(peaks: Peaks) -> Array:
    """A basin shrinks with its peak's volume, and with no prior nothing says where to look."""
    matters = peaks.log_masses > jnp.max(peaks.log_masses) + LEAST_LOG_SHARE
    volumes = jnp.where(matters, peaks.log_masses - peaks.log_densities, jnp.nan)
    is_wide = jnp.nanmax(volumes) - jnp.nanmin(volumes) > math.log(_WIDEST_RATIO)
    return is_wide & (jnp.sum(matters) >= _FEWEST_IN_A_SERIES)


@lightly_compiled
def _beyond(rows: Array, values: Array, log_q: Array, usual: Array) -> tuple[Array, Array, Array]:
    beyond = ~(-log_q < jnp.quantile(-usual, 0.995) + 3 + math.sqrt(rows.shape[1]) / 2)
    share = jnp.mean(beyond, dtype=rows.dtype)
    # Nearer draws could be the mere tail of the chains' own mode.
    far = beyond & ~(-log_q < jnp.quantile(jnp.nan_to_num(-log_q), 1 - 0.7 * share))
    return share >= _LEAST_MISSED, share, rows[jnp.argmax(jnp.where(far, values.ravel(), -np.inf))]


@np.errstate(all="ignore")
def _place(posterior: Posterior, is_wanted: Array, point: Any, chains: Array) -> str:
    """Name the entry in which the point is furthest from every draw. Inside `jit`, say nothing."""
    if not (is_eager((is_wanted, point)) and is_wanted):
        return ""
    point, rows = np.asarray(point), np.asarray(chains).reshape(-1, len(point))
    space = Space(posterior.coordinates, point)
    entries = space.entries(np.concatenate([point[None], rows[:: max(1, len(rows) // 255)]]))[0]
    there, here = entries[0], entries[1:]
    distances = np.min(np.abs(here - there), axis=0) / np.std(here, axis=0)
    index = np.argmax(np.nan_to_num(distances, posinf=0))
    low, high = np.quantile(here[:, index], [0.01, 0.99])
    return (
        f", with a mode where {space.names[index]!r} is near {there[index]:.3g} (the chains have "
        f"{low:.3g} to {high:.3g})"
    )
