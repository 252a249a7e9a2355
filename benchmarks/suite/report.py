"""A table for each group, with a row for each problem and then the totals."""

import collections
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.case import Outcome
from benchmarks.suite.run import OURS, Job
from benchmarks.tables import markdown

_HEADER = [
    *("problem", "draws", "method", "runs", "RMSE", "covered", "flagged", "silently wrong"),
    *("hidden mode", "evaluations", "median seconds", "seconds", "peak GB"),
]
_LEGEND = (
    "The RMSE and the share that 95% intervals cover are of the runs that were not flagged or "
    "refused. Runs that lack only a mode which no start could reach are counted apart. Seconds are "
    "of processor time, and a gradient counts as three evaluations."
)


def grouped(runs: list[Outcome], *fields: str) -> dict[tuple[Any, ...], list[Outcome]]:
    groups = collections.defaultdict(list)
    for run in runs:
        groups[tuple(run[field] for field in fields)].append(run)
    return groups


def _unflagged(runs: list[Outcome]) -> list[Outcome]:
    return [run for run in runs if run.get("reliable", True)]


def rmse(runs: list[Outcome]) -> float:
    misses = [run["miss"] for run in _unflagged(runs)]
    return float(np.sqrt(np.mean(np.square(misses)))) if misses else math.nan


def _cells(runs: list[Outcome]) -> list[Any]:
    covered = [run["covered"] for run in _unflagged(runs) if run["covered"] is not None]
    evaluations = [run["evaluations"] for run in runs if "evaluations" in run]
    seconds = [run["seconds"] for run in runs]
    return [
        len(runs),
        f"{rmse(runs):.2g}" if _unflagged(runs) else "",
        f"{np.mean(covered):.1%}" if covered else "",
        len(runs) - len(_unflagged(runs)),
        *(sum(run[field] for run in runs) for field in ("wrong", "hidden")),
        f"{np.median(evaluations):,.0f}" if evaluations else "",
        f"{np.median(seconds):.2f}",
        f"{sum(seconds):.0f}",
        f"{max(run['gigabytes'] for run in runs):.1f}",
    ]


def _rows(runs: list[Outcome]) -> Iterator[list[Any]]:
    if len(grouped(runs, "problem")) > 1:
        for labels, some in grouped(runs, "problem", "kind", "method").items():
            yield [*labels, *_cells(some)]
    in_order = sorted(runs, key=lambda run: (not run["healthy"], run["kind"]))
    for labels, some in grouped(in_order, "kind", "method").items():
        yield ["all", *labels, *_cells(some)]
    ours = [run for run in in_order if run["method"] == OURS]
    if not all(run["healthy"] for run in ours):
        for (is_healthy,), some in grouped(ours, "healthy").items():
            yield ["all", "healthy" if is_healthy else "damaged", OURS, *_cells(some)]
    yield ["all", "all", OURS, *_cells(ours)]


def _is_notable(run: Outcome) -> bool:
    return run["wrong"] or run["hidden"] or (run["healthy"] and not run.get("reliable", True))


def _line(run: Outcome) -> str:
    name = "{group}, {family}, {kind}, seed {seed}, {method}".format(**run)
    verdict = " SILENTLY WRONG." * run["wrong"] + " It lacks a hidden mode." * run["hidden"]
    figures = f"off by {run['miss']:+.3g}, with the error {run.get('error', math.nan):.2g}"
    return f"- {name}: {figures} and the flags {run.get('flags', [])}.{verdict}"


def tables(runs: list[Outcome], every_run: bool = False) -> str:
    """Return each group's table, and list the runs that were wrong, or flagged though healthy."""
    parts = []
    for (group,), some in grouped(runs, "group").items():
        parts += [f"## {group}", markdown(_HEADER, list(_rows(some)))]
        if gaps := [run["gap"] for run in some if run["gap"] is not None]:
            parts.append(f"Two computations of a truth differ by at most {max(gaps):.1g}.")
        if lines := [_line(run) for run in some if every_run or _is_notable(run)]:
            parts.append("\n".join(lines))
    return "\n\n".join(["", *parts, _LEGEND]) if parts else "No result is stored for these cases."


def listing(jobs: list[Job]) -> str:
    counts = collections.Counter(job[:3] for job in jobs)
    return markdown(["group", "problem", "draws", "runs"], [[*x, n] for x, n in counts.items()])
