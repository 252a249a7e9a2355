"""Whether a function still gives the stored results, and which replicates to ask it for."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from scipy import special

from jaxcopula._estimators.replicate.layout import Slot
from jaxcopula._results.evidence import EVIDENCE_SCOPE
from jaxcopula._runtime.jaxprs import Marks, Step, Walk, every_step

# Two functions do not agree on a real number by chance, but they often do on a boolean or a count.
_FEWEST_PROBES, _FEWEST_DISCRETE_PROBES, _MOST_PROBES = 8, 128, 1024
_SOLVER_TOLERANCE = 1e-6  # relative: iterations stop short of the last digits
# What `evidence` may make of rounding, or of another version.
_MOST_STANDARD_ERRORS = 5.0
_MOST_ERROR_RATIO = 4.0  # a standard error is itself estimated from a dozen blocks
_TINY_ERROR = 1e-3  # below it, an error shows only how nearly exact the fit happened to be
_MOST_NOISE = 0.2  # for a bare number, whose standard error is unknown
_MOST_SPREADS = 8.0
_MOST_FLIPS = 1 / 8
_FALSE_ALARM_RATE = 1e-4


class Probes(NamedTuple):
    """Stored replicates to compute again, the most telling first."""

    indices: np.ndarray
    num_needed: int  # the others are computed only if that is quick


def choose_probes(slots: Sequence[Slot], stored: list[np.ndarray], among: np.ndarray) -> Probes:
    """The extremes of each array, where a rare event or a new limit shows, then a wide spread."""
    extremes, has_real, has_discrete = [], False, False
    for slot, rows in zip(slots, stored, strict=True):
        if slot.field not in (None, "log_evidence") or not rows.size:
            continue
        totals = np.nan_to_num(_as_numbers(rows[among]).real.reshape(len(among), -1).sum(axis=1))
        num_distinct = len(np.unique(totals))
        is_real = _is_real(slot) and num_distinct == len(among)
        has_real |= is_real or slot.field is not None
        has_discrete |= num_distinct > 1 and not is_real
        if num_distinct > 1:
            extremes += [totals.argmin(), totals.argmax()]
    needed = _FEWEST_PROBES if has_real else _FEWEST_DISCRETE_PROBES
    spread = np.random.default_rng(0).permutation(len(among))[:_MOST_PROBES]
    order = list(dict.fromkeys([*extremes[:_FEWEST_PROBES], len(among) - 1, *spread]))
    return Probes(among[order[: _MOST_PROBES if has_discrete or not has_real else needed]], needed)


def first_disagreement(
    jaxpr: Jaxpr, slots: Sequence[Slot], old: list[np.ndarray], new: list[np.ndarray]
) -> tuple[Slot, int] | None:
    """The array and the row in which new results differ most plainly from old ones, if any does.

    An `Evidence` is judged by its estimate and its error.
    """
    pairs = {
        slot.place: (_as_numbers(before), _as_numbers(after))
        for slot, before, after in zip(slots, old, new, strict=True)
        if not slot.is_optional
    }
    for slot, is_noisy in zip(slots, _follows_evidence(jaxpr), strict=True):
        if slot.is_optional or slot.field == "data_fingerprint":
            continue
        if is_noisy and slot.field in (
            "draws",
            "reliable",
        ):  # a later version makes and checks anew
            continue
        before, after = pairs[slot.place]
        with np.errstate(all="ignore"):
            differs = _beyond_rounding(slot, before, after)
            if is_noisy and differs.any():
                errors = slot.field and pairs[(*slot.place[:-1], "std_error")]
                differs &= _beyond_noise(slot, before, after, errors or None)
        if differs.any():
            return slot, int(np.argwhere(differs)[0, 0])
    return None


def _beyond_rounding(slot: Slot, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    if not _is_real(slot):
        return before != after
    rounding = float(jnp.finfo(slot.dtype).eps)
    finite = np.where(np.isfinite(before), before, 0)
    size = np.maximum(np.abs(finite), np.median(np.abs(finite), axis=0))
    if slot.field is not None:  # a logarithm, whose terms may cancel
        size = np.maximum(size, 1)
    relative = np.clip(100 * rounding, _SOLVER_TOLERANCE, max(4 * rounding, 1e-4))
    scatter = np.median(np.abs(finite - np.median(finite, axis=0)), axis=0)
    tolerance = relative * size + min(30 * rounding**0.5, 0.02) * scatter
    return ~np.isclose(after, before, rtol=0, atol=tolerance, equal_nan=True)


def _beyond_noise(
    slot: Slot, before: np.ndarray, after: np.ndarray, errors: tuple[np.ndarray, ...] | None
) -> np.ndarray:
    """`evidence` turns any change into fresh Monte Carlo noise: small, and of either sign."""
    if not _is_real(slot):
        return (before != after) & (np.mean(before != after) > _MOST_FLIPS)
    if slot.field == "std_error":
        log_ratio = np.nanmean(
            np.log(np.maximum(after, _TINY_ERROR) / np.maximum(before, _TINY_ERROR))
        )
        return np.full(before.shape, not abs(log_ratio) < np.log(_MOST_ERROR_RATIO))
    change = after - before
    if errors is not None:
        limit = _MOST_STANDARD_ERRORS * np.hypot(*errors)
        # An error that is estimated from few batches is now and then far too small.
        limit = np.maximum(limit, np.median(np.nan_to_num(limit), axis=0))
    else:
        spread = np.nan_to_num(np.concatenate([before, after])).std(axis=0, ddof=1)
        limit = np.minimum(_MOST_SPREADS * spread, _MOST_NOISE)
    return ~(np.abs(change) <= limit) | _is_shifted(np.nan_to_num(change))


def _is_shifted(changes: np.ndarray) -> np.ndarray:
    """Student's test of whether changes lean one way."""
    count = len(changes)
    if count < 2:
        return np.zeros(changes.shape[1:], bool)
    critical = -special.stdtrit(count - 1, _FALSE_ALARM_RATE / 2 / changes[0].size)
    return np.abs(changes.mean(axis=0)) > critical * changes.std(axis=0, ddof=1) / count**0.5


def _follows_evidence(jaxpr: Jaxpr) -> tuple[Marks, ...]:
    """Say, for each output, whether it depends on a call of `evidence`."""

    def is_in_scope(step: Step) -> bool:
        return EVIDENCE_SCOPE in str(step.equation.source_info.name_stack)

    @functools.cache
    def follow(jaxpr: Jaxpr, marks: tuple[Marks, ...]) -> tuple[Marks, ...]:
        walk = Walk(jaxpr, marks)
        for step in walk:
            if step.name == "jit" and not is_in_scope(step):
                walk.mark(step, follow(step.bodies[0], step.marks))
            elif any(map(is_in_scope, itertools.chain([step], *map(every_step, step.bodies)))):
                walk.mark(step, [1] * len(step.equation.outvars))
        return walk.marks_of(jaxpr.outvars)

    return follow(jaxpr, ())


def _is_real(slot: Slot) -> bool:
    return bool(jnp.issubdtype(slot.dtype, jnp.inexact))


def _as_numbers(rows: np.ndarray) -> np.ndarray:
    return rows.astype(float) if jnp.issubdtype(rows.dtype, jnp.floating) else rows
