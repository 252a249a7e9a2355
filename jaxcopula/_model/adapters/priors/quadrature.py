"""Integrals over the whole line of densities whose location and scale are unknown."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

NUM_NODES = 2048  # in each call of the density, so that it compiles once
_GRID = 1e-3 * np.sinh(np.linspace(-35, 35, 3 * NUM_NODES))  # steps of 1%, out to 1e12
_NUM_REFINEMENTS = 4
# Beyond its last node a tail may hold this many times |node| * density, as Gamma(0.001) does.
_TAIL_FACTOR = 100


class Mass(NamedTuple):
    """One integral for each column."""

    value: np.ndarray
    error: np.ndarray
    beyond: np.ndarray  # the most that may lie where the density could not be evaluated


def integrate(
    log_densities: Callable[[np.ndarray], np.ndarray], count: int, hints: np.ndarray | None = None
) -> Mass:
    """The trapezoid rule, refined wherever each of `count` densities changes or peaks.

    Args:
        log_densities: (NUM_NODES, count) -> the same shape. NaN where it cannot be evaluated.
        count: The number of densities.
        hints: Further nodes of shape (NUM_NODES, count), such as draws, that show narrow modes.
    """
    batches = [np.tile(part[:, None], count) for part in np.split(_GRID, 3)]
    batches += [] if hints is None else [np.where(np.isfinite(hints), hints, 0)]
    with np.errstate(all="ignore"):
        nodes, logs = _in_order(batches, [log_densities(batch) for batch in batches])
        for _ in range(_NUM_REFINEMENTS):
            new = np.stack(list(map(_more_nodes, nodes.T, logs.T)), axis=1)
            nodes, logs = _in_order([nodes, new], [logs, log_densities(new)])
        known = logs < np.inf
        heights = np.where(known, np.exp(logs), 0)
        value = np.trapezoid(heights, nodes, axis=0)
        error = np.abs(value - np.trapezoid(heights[::2], nodes[::2], axis=0))
        ends = np.stack([known.argmax(axis=0), len(known) - 1 - known[::-1].argmax(axis=0)])
        tails = np.take_along_axis(heights * np.abs(nodes), ends, axis=0)
        return Mass(value, error, _TAIL_FACTOR * tails.sum(axis=0))


def _in_order(nodes: list[np.ndarray], logs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    all_nodes, all_logs = np.concatenate(nodes), np.concatenate(logs).astype(float)
    order = np.argsort(all_nodes, axis=0, kind="stable")
    return np.take_along_axis(all_nodes, order, 0), np.take_along_axis(all_logs, order, 0)


def _more_nodes(nodes: np.ndarray, logs: np.ndarray) -> np.ndarray:
    logs = np.where(logs < np.inf, logs, -np.inf)
    heights = np.nan_to_num(np.exp(logs - logs.max()))
    changes = np.sqrt(np.diff(nodes) * np.abs(np.diff(heights)))
    # A mode that is narrower than the grid still shows as a peak of the logarithm.
    peaks = np.pad((logs[1:-1] > logs[:-2]) & (logs[1:-1] > logs[2:]), 1)
    beside_peaks = peaks[:-1] | peaks[1:]
    shares = changes / (changes.sum() or 1) + beside_peaks / (4 * beside_peaks.sum() or 1) + 1e-12
    cumulative = np.append(0, np.cumsum(shares))
    return np.interp((np.arange(NUM_NODES) + 0.5) / NUM_NODES * cumulative[-1], cumulative, nodes)
