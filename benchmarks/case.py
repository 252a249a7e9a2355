"""What a catalogue gives the runner in `benchmarks.suite`."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from jax import Array

import jaxcopula as jc

# An "estimate", and whichever of the other entries of `summary` a method can give.
Outcome = dict[str, Any]
GRADIENT_COST = 3  # in evaluations of the density


class Case(NamedTuple):
    """One posterior and its log evidence. Its draws are ready, so that they are not timed."""

    family: str
    kind: str  # of the draws
    is_healthy: bool  # whether an answer is owed, and not a flag
    build: Callable[[], Any]  # what `estimator` takes, which is a posterior for `evidence`
    truth: float
    # From an estimate's error, whether it lacks just modes that no start could reach.
    lacks_hidden_modes: Callable[[float], bool] = lambda miss: False
    truth_error: float = 0.0  # a standard error, which widens the intervals
    second_truth: float | None = None  # by another method
    estimator: Callable[[Array, Any], jc.Evidence] = jc.evidence
    # Other methods by name. Each is told what `estimator` spent, in evaluations of the density.
    peers: Mapping[str, Callable[[int], Outcome]] = MappingProxyType({})


class Series(NamedTuple):
    """The cases of one problem and one source of draws, which differ by their seed."""

    problem: str
    draws: str
    case: Callable[[int], Case]
    num_seeds: int
    short_seeds: Sequence[int] = ()  # those of the short form


def summary(result: jc.Evidence) -> Outcome:
    """Return what the benchmarks keep of a result."""
    found = result.diagnostics
    gradients = (GRADIENT_COST - 1) * int(found.get("num_gradients", 0))
    return {
        "estimate": float(result.log_evidence),
        "error": float(result.std_error),
        "reliable": bool(result.reliable),
        "flags": [check.name for check in result.checks if found[check.name]],
        "evaluations": int(found["num_evaluations"]) + gradients,
        "diagnostics": {
            name: float(value) for name, value in found.items() if np.ndim(value) == 0 and value
        },
    }
