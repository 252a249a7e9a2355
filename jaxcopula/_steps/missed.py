"""Including the mass that the chains missed, or weighed wrongly, and saying where it lies."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcopula._bridge.agreement import DRAWS_MISMATCH
from jaxcopula._checks import Check, Findings, Severity
from jaxcopula._fitting.whitening import log_ratios
from jaxcopula._modes import news
from jaxcopula._modes.chains import obey_gradients
from jaxcopula._modes.scout import Scouting
from jaxcopula._steps.budget import Budget
from jaxcopula._steps.explore import Exploration, Outcome, alternate_stretches, explore
from jaxcopula._steps.look import Lookout, Sights
from jaxcopula._structure.probe import Probe
from jaxcopula._symmetry.moves import Space
from jaxcopula._tempering.reference import Reference, fit_reference

_LEAST_MISSED = 0.005
_ROWS_COMPARED = 4096
_DEEPEST_PEAK = 25.0  # below the highest, for a peak to count toward the region that is tempered
_WIDEST = 100.0

SEPARATE_MODES = Check(
    "separate_modes",
    "The chains do not move freely between the modes, so their shares of them are wrong. The "
    "estimate does not depend on those shares, but your other summaries do: use result.draws.",
    Severity.CAUTION,
)
LOST_MODE = Check(
    "lost_mode",
    "The posterior has several modes, and the estimate for all of them is below that for the "
    "chains' own, so they were not all measured. Reparameterise, or sample each mode on its own.",
)


def include_missed(key: Array, sights: Sights, plain: Outcome, budget: Budget) -> Outcome:
    """`plain` is the result from the chains alone."""
    lookout, scouting, found = sights.lookout, sights.scouting, plain.verdict.findings.values
    if lookout is None or scouting is None or found["impossible_draw"] or found["stray_draw"]:
        return _noted(plain, sights.findings)
    chains = np.asarray(sights.posterior.draws)
    rows = chains.reshape(-1, chains.shape[-1])[:: max(1, chains[..., 0].size // _ROWS_COMPARED)]
    log_evidence, peaks = float(plain.verdict.log_evidence), scouting.peaks

    def surprise(points: np.ndarray) -> np.ndarray:
        values = Probe(sights.posterior.target).log_densities(points)
        return log_ratios(plain.density, points, values) - log_evidence

    if peaks is None:
        new, unmixed = news.rival_heights(scouting, rows, surprise), False
    else:
        indices = news.unvisited(peaks, scouting.num_from_chains, rows, log_evidence, surprise)
        new = peaks.points[indices[np.argsort(-peaks.log_masses[indices])]]
        doubtful = bool(found["not_mixed"] or found["draws_mismatch"])
        unmixed = doubtful and news.has_several(peaks, scouting.num_from_chains)
    if not len(new) and not (unmixed and budget.may_temper):
        return _noted(plain, sights.findings)
    if peaks is None or not budget.may_temper:
        place = _place(lookout, new[0], rows)
        return _noted(plain, sights.findings | _unmeasured(place, budget.may_temper))

    heavy = np.isfinite(peaks.log_masses)
    known = np.concatenate([peaks.points[heavy], chains[:8, -1], chains[:8, chains.shape[1] // 2]])
    reference = _reference(lookout, scouting, rows)
    whole = explore(key, lookout.posterior, reference, budget, lookout, chains, known)
    return _compared(lookout, sights, plain, whole)


def _compared(lookout: Lookout, sights: Sights, plain: Outcome, whole: Exploration) -> Outcome:
    old, new = plain.verdict, whole.outcome.verdict
    costs = {
        name: old.findings.values[name] + new.findings.values[name]
        for name in ("num_evaluations", "num_gradients")
    }
    missed, place = _missed(lookout, whole)
    gain = float(new.log_evidence - old.log_evidence)
    noise = 4 * math.hypot(new.std_error, old.std_error) + _LEAST_MISSED
    if missed < _LEAST_MISSED and old.findings.is_reliable() and not gain > noise:
        return _noted(plain, sights.findings | Findings(costs))

    findings = Findings(costs)
    if "empty_chain" in sights.findings.values:
        (check,) = (x for x in sights.findings.checks if x.name == "empty_chain")
        findings |= check.fires(np.True_)
    if missed >= _LEAST_MISSED:
        text = (
            f"The chains missed about {_percent(missed)} of the posterior, {place}. The estimate "
            "includes it, but your other summaries of these chains are wrong: use result.draws."
        )
        check = Check.literal("missed_modes", text, Severity.CAUTION)
        findings |= check.fires(np.True_, missed_share=missed)
    else:
        findings |= SEPARATE_MODES.fires(np.True_)
    if old.findings.is_reliable():
        findings |= LOST_MODE.fires(np.bool_(gain < -noise - 0.02))
    # Another mode can cause a mismatch, but so can a wrong density, which new draws would hide.
    draws = np.asarray(lookout.posterior.draws)
    if old.findings.values["draws_mismatch"] and not obey_gradients(lookout.probe, draws):
        keys = ("mismatch_score", "mismatch_parameter")
        findings |= DRAWS_MISMATCH.fires(np.True_, **{x: old.findings.values[x] for x in keys})
    return _noted(whole.outcome, findings)


def _missed(lookout: Lookout, whole: Exploration) -> tuple[float, str]:
    """The share of the new draws that lie beyond the chains, and where the highest of them is."""
    assert whole.chains is not None
    others = alternate_stretches(whole.chains)[1]
    dimension = others.shape[1]
    draws = np.asarray(whole.outcome.draws).reshape(-1, dimension)
    depths, usual = (log_ratios(whole.chains_fit, points, 0) for points in (draws, others))
    beyond = ~(depths < np.quantile(usual, 0.995) + 3 + math.sqrt(dimension) / 2)
    if not beyond.any():
        return 0.0, ""
    # Nearer draws could be the mere tail of the chains' own mode.
    far = beyond & ~(depths < np.quantile(np.nan_to_num(depths[beyond]), 0.3))
    highest = np.argmax(np.where(far, np.ravel(whole.log_densities), -np.inf))
    return float(np.mean(beyond)), _place(lookout, draws[highest], others)


def _place(lookout: Lookout, point: np.ndarray, rows: np.ndarray) -> str:
    """By the entry in which the point is furthest from every draw."""
    space = Space(lookout.probe, lookout.posterior.coordinates, point, lookout.batch)
    entries = space.entries(np.concatenate([point[None], rows[:: max(1, len(rows) // 255)]]))[0]
    there, here = entries[0], entries[1:]
    with np.errstate(all="ignore"):
        distances = np.min(np.abs(here - there), axis=0) / np.std(here, axis=0)
    index = np.argmax(np.nan_to_num(distances, posinf=0))
    low, high = np.quantile(here[:, index], [0.01, 0.99])
    return (
        f"with a mode where {space.names[index]!r} is near {there[index]:.3g} (the chains have "
        f"{low:.3g} to {high:.3g})"
    )


def _reference(lookout: Lookout, scouting: Scouting, rows: np.ndarray) -> Reference:
    """Without a prior, a region that holds the draws and the peaks, and is as wide every way."""
    if lookout.posterior.prior.is_known:
        return fit_reference(lookout.prior_rows)
    assert scouting.peaks is not None
    peaks, (ends, arrived, _) = scouting.peaks, scouting.climbs
    high = arrived & (ends.log_densities > np.max(ends.log_densities[arrived]) - _DEEPEST_PEAK)
    heavy = peaks.log_masses > np.max(peaks.log_masses) - _DEEPEST_PEAK
    reach = 2 * np.linalg.norm(peaks.colourings[heavy], axis=1)
    extremes = ends.points[high], peaks.points[heavy] - reach, peaks.points[heavy] + reach
    points = np.concatenate([*extremes, np.quantile(rows, [0.01, 0.99], axis=0)])
    ranges = np.ptp(points, axis=0)
    ranges = np.maximum(ranges, min(np.max(ranges / scouting.scales), _WIDEST) * scouting.scales)
    centre = (np.min(points, axis=0) + np.max(points, axis=0)) / 2
    return Reference(*jax.device_put((centre.astype(rows.dtype), (ranges / 5).astype(rows.dtype))))


def _unmeasured(place: str, may_temper: bool) -> Findings:
    remedy = (
        "There are too many parameters to measure it. Start some chains there."
        if may_temper
        else "Pass search=True, to spend about a million gradients on measuring it."
    )
    text = f"The chains missed part of the posterior, {place}, so the estimate is too low. {remedy}"
    return Check.literal("unmeasured_mode", text, Severity.DOUBTFUL).fires(np.True_)


def _noted(outcome: Outcome, findings: Findings) -> Outcome:
    verdict: Any = outcome.verdict
    return outcome._replace(verdict=verdict._replace(findings=verdict.findings | findings))


def _percent(share: float) -> str:
    return "100%" if share > 0.995 else f"{share:.0%}" if share >= 0.02 else f"{share:.1%}"
