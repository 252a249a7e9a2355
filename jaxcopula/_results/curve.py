"""The results of `sensitivity` as points along an axis."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcopula._results.bayes_factor import as_evidence, pair_findings, require_evidence


class Curve(NamedTuple):
    places: np.ndarray  # in rising order
    names: list[str] | None  # None if the labels are numbers
    values: np.ndarray  # log evidences, or log Bayes factors
    errors: np.ndarray
    reliable: np.ndarray
    is_ratio: bool
    sampled: float | None


def trace_curve(results: Any, against: Any, sampled: Any) -> Curve:
    if not isinstance(results, Mapping) or not results:
        raise TypeError("The first argument must be the dict that jc.sensitivity returned.")
    # A saved file holds its labels as text.
    named = {str(label): result for label, result in results.items()}
    others = dict.fromkeys(named, against)
    if isinstance(against, Mapping):
        others = {str(label): result for label, result in against.items()}
        if missing := [name for name in named if name not in others]:
            raise ValueError(f"against has no result for {missing[0]!r}. Give it the same labels.")
    values, errors, reliable = np.array([_point(x, named[x], others[x]) for x in named]).T
    if sampled is None:
        same = (x for x in named if named[x].diagnostics.get("effective_share", 0) > 1 - 1e-9)
        sampled = next(same, None)

    numbers = [_number(name) for name in named]
    names = list(named) if None in numbers else None
    places = np.arange(len(named)) if names else np.array(numbers)
    place = _number(sampled)
    if names:
        place = names.index(str(sampled)) if str(sampled) in names else None
    if sampled is not None and place is None:
        raise ValueError(f"sampled is {sampled!r}, which has no place among {list(named)[:8]}.")
    order, is_ratio = np.argsort(places), against is not None
    points = values[order], np.nan_to_num(errors[order]), reliable[order] > 0
    return Curve(places[order], names, *points, is_ratio, place)


def _point(name: str, result: Any, other: Any) -> tuple[float, float, float]:
    other = None if other is None else as_evidence(other, f"A result for {name!r}")
    for one in (result,) if other is None else (result, other):
        require_evidence(one, f"A result for {name!r}")
        if np.ndim(one.log_evidence):
            raise ValueError(f"A result for {name!r} is a batch. Pass one for each label.")
    if other is None:
        return float(result.log_evidence), float(result.std_error), float(result.reliable)
    value, error, findings = pair_findings(result, other)
    return float(value), float(error), float(findings.is_reliable())


def _number(label: Any) -> float | None:
    try:
        return float(label) if np.isfinite(float(label)) else None
    except (TypeError, ValueError):
        return None
