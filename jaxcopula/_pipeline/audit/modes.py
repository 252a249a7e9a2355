"""What the search and the tempering say of the modes, and of the chains that missed them."""

import math
from typing import Any

import numpy as np

from jaxcopula._model.posterior import Posterior
from jaxcopula._model.target import evaluate_rows
from jaxcopula._pipeline.strategy import Strategy
from jaxcopula._pipeline.survey import Survey
from jaxcopula._proposals.family import Fit
from jaxcopula._proposals.whitening import log_ratios
from jaxcopula._runtime import loops
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._sampling.bridge.verdict import Verdict
from jaxcopula._sampling.tempering.checks import check_runs
from jaxcopula._sampling.tempering.sampler import Draws, alternate_stretches
from jaxcopula._structure.modes.unvisited import (
    UNFINISHED_SEARCH,
    completeness,
    thinned_rows,
    unvisited_modes,
)
from jaxcopula._structure.symmetry.moves import Space

_LEAST_MISSED = 0.005
_MOST_UNVISITED = 0.01  # of the evidence; less than this only widens the error
_MOST_SEEN_ONCE = 0.01  # of the evidence
_MOST_UNEXPLAINED = 2.0  # nats by which the estimate may exceed Laplace's masses

SEPARATE_MODES = Check(
    "separate_modes",
    "The chains do not visit the modes in the right proportions. The estimate does not rest on "
    "them, but your other summaries do: use result.draws.",
    Severity.CAUTION,
)
NOT_SEARCHED = Check(
    "not_searched",
    "No search for other modes was made, because the density has many parameters and no gradient, "
    "so the estimate may be too low. Supply a gradient; or pass search=True, to climb by "
    "differences; or, if you know that there is one mode, search=False.",
)


@np.errstate(all="ignore")
def check_modes(
    posterior: Posterior, strategy: Strategy, seen: Survey, draws: Draws, fit: Fit, verdict: Verdict
) -> Findings:
    xp = loops.arrays_for(verdict)
    log_evidence, findings, explained = xp.asarray(verdict.log_evidence), Findings(), False
    if strategy.lacks_search:
        findings = NOT_SEARCHED.fires(xp.asarray(True))
    findings |= Findings({"num_starts": 0})
    if seen.searches:
        found, effort = seen.searches[-1], strategy.search[-1]
        # Tempering that starts around the peaks would vouch even for one that was found by luck.
        is_led = effort.num_between and seen.prior_rows is None
        rows = thinned_rows(seen.chains if draws.particles is None or is_led else draws.particles)
        spent = sum(search.num_evaluations for search in seen.searches)
        findings = Findings({"num_starts": len(found.from_draws), "num_search_evaluations": spent})
        if found.peaks is not None:
            _, is_rugged, once = completeness(found.peaks, effort.most_peaks, rows, log_evidence)
            # Tempering copes with any number of peaks, so long as its particles do visit them.
            unfinished = once > _MOST_SEEN_ONCE
            unfinished |= is_rugged & (effort.widened(rows.shape[1]) is not None)
            findings |= UNFINISHED_SEARCH.fires(unfinished)
            share = xp.sum(xp.exp(found.peaks.log_masses - log_evidence))
            explained = ~unfinished & (share > math.exp(-_MOST_UNEXPLAINED))
        if strategy.tempering is None:

            def surprise(points: Any) -> Any:
                values = evaluate_rows(seen.target, points, False)[0]
                return log_ratios(fit.density, points, values) - log_evidence

            share, point = unvisited_modes(seen.target, found, rows, log_evidence, surprise)
            is_missed = share > _MOST_UNVISITED
            remedy = (
                "There are too many parameters to measure it. Start some chains there."
                if found.peaks is None
                else "A plain call measures it, with no budget or with search=True."
            )
            place = _place(posterior, is_missed, point, rows)
            text = f"The chains missed part of the posterior{place}, so the estimate is too low. "
            findings |= Check.literal("unmeasured_mode", text + remedy, Severity.DOUBTFUL).fires(
                is_missed, unvisited_share=share
            )
    if strategy.tempering is not None:
        assert draws.population is not None
        findings |= check_runs(draws.population, verdict.log_evidence, verdict.std_error, explained)
    return findings


def check_missed(posterior: Posterior, seen: Survey, draws: Draws, is_unmixed: Any) -> Findings:
    """Find the share of the new draws that lie beyond the chains, and the highest of them."""
    assert draws.evaluated is not None
    xp = loops.arrays_for(draws.chains)
    others = alternate_stretches(xp.asarray(seen.chains))[1]
    rows = xp.asarray(draws.chains).reshape(-1, others.shape[1])
    depths, usual = (log_ratios(draws.chains_fit, points, 0) for points in (rows, others))
    beyond = ~(depths < xp.quantile(usual, 0.995) + 3 + math.sqrt(rows.shape[1]) / 2)
    share = xp.mean(beyond.astype(rows.dtype))
    # Nearer draws could be the mere tail of the chains' own mode.
    far = beyond & ~(depths < xp.quantile(xp.nan_to_num(depths), 1 - 0.7 * share))
    highest = rows[xp.argmax(xp.where(far, xp.ravel(draws.evaluated.log_densities), -np.inf))]
    missed = share >= _LEAST_MISSED
    place = _place(posterior, missed, highest, others).replace("{", "{{").replace("}", "}}")
    text = (
        f"The chains missed about {{missed_share:.0%}} of the posterior{place}. The estimate "
        "includes it, but your other summaries of these chains are wrong: use result.draws."
    )
    check = Check("missed_modes", text, Severity.CAUTION)
    return check.fires(missed, missed_share=share) | SEPARATE_MODES.fires(~missed & is_unmixed)


def _place(posterior: Posterior, is_wanted: Any, point: Any, rows: Any) -> str:
    """Name the entry in which the point is furthest from every draw. Inside `jit`, say nothing."""
    if loops.arrays_for((is_wanted, point)) is not np or not is_wanted:
        return ""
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
