"""Tables and a plot from the runs of `benchmarks.accuracy`."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean

from benchmarks.draws import problem
from benchmarks.problems import HELD_OUT

Results = dict[str, dict[str, Any]]
METHODS = ("R normal", "R warp3", "copula_bridge", "evidence, held", "evidence")
_R_METHODS = METHODS[:2]
_MAX_RATIO = 100


def markdown(header: list[str], rows: list[list[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def tables(results: Results) -> str:
    return "\n\n".join(table(results) for table in (_errors, _costs, _coverage, _summary))


def _column(result: dict[str, Any], method: str, field: str) -> np.ndarray:
    return np.array([run.get(field) for run in (result["ours"] | result["r"])[method]], float)


def _misses(result: dict[str, Any], method: str) -> np.ndarray:
    return _column(result, method, "estimate") - result["ours"]["truth"][0]


def _rmse(result: dict[str, Any], method: str) -> float:
    return float(np.sqrt(np.nanmean(_misses(result, method) ** 2)))


def _gain(result: dict[str, Any], method: str) -> float:
    return min(_rmse(result, other) for other in _R_METHODS) / _rmse(result, method)


def _seconds(result: dict[str, Any], method: str) -> float:
    return float(np.median([run["seconds"] for run in result["timing"][method][1:]]))


def _efficiency(result: dict[str, Any], *, capped: bool = False) -> float:
    def one(method: str) -> float:
        return 1 / (_rmse(result, method) ** 2 * _seconds(result, method))

    excess = max(1, _gain(result, "evidence") / _MAX_RATIO) if capped else 1
    return one("evidence") / excess**2 / max(map(one, _R_METHODS))


def _label(name: str) -> str:
    return name + " †" * (name in HELD_OUT)


def _errors(results: Results) -> str:
    rows = [
        [
            _label(name),
            problem(name).dimension,
            "exact" if problem(name).sample else "NUTS",
            *(f"{_rmse(result, method):.2g}" for method in METHODS),
            f"{_gain(result, 'evidence'):,.1f}",
        ]
        for name, result in results.items()
    ]
    return markdown(["problem", "d", "draws", *METHODS, "gain"], rows)


def _costs(results: Results) -> str:
    def row(method: str) -> list[str]:
        counts = [_column(result, method, "evaluations")[0] for result in results.values()]
        cells = [method, f"{max(counts):,.0f}"]
        if method not in next(iter(results.values()))["timing"]:
            return [*cells, ""]
        warm = np.array([_seconds(result, method) for result in results.values()])
        return [*cells, f"{np.median(warm):.2f} ({warm.min():.2f} to {warm.max():.2f})"]

    header = ["method", "evaluations", "warm seconds"]
    return markdown(header, [row(method) for method in METHODS])


def _coverage(results: Results) -> str:
    exact = [result for name, result in results.items() if problem(name).sample]
    nuts = [result for name, result in results.items() if not problem(name).sample]

    def row(label: str, method: str, group: list[dict[str, Any]]) -> list[Any]:
        covered, reliable = [], []
        for result in group:
            errors = np.hypot(_column(result, method, "error"), result["ours"]["truth"][1])
            covered += list(np.abs(_misses(result, method)) <= 1.96 * errors)
            reliable += list(_column(result, method, "reliable"))
        flagged = "" if method in _R_METHODS else f"{1 - np.mean(reliable):.1%}"
        return [method, label, len(covered), f"{np.mean(covered):.1%}", flagged]

    rows = [
        row(label, method, group)
        for method in ("evidence", "evidence, held", "copula_bridge", "R normal")
        for label, group in (("independent", exact), ("NUTS", nuts))
        if group
    ]
    if exact:
        rows.insert(2, ["evidence", *row("autocorrelation 0.9", "autocorrelated", exact)[1:]])
    return markdown(["method", "draws", "runs", "95% intervals cover", "flagged"], rows)


def _summary(results: Results) -> str:
    lines = []
    for method in METHODS[2:]:
        gains = [_gain(result, method) for result in results.values()]
        mean = gmean(np.minimum(gains, _MAX_RATIO))
        lines.append(
            f"{method}: gain {mean:.1f} in capped geometric mean, {min(gains):.1f} at worst"
        )
    for capped in (False, True):
        ratios = [_efficiency(result, capped=capped) for result in results.values()]
        lines.append(f"warm efficiency over R's best ({capped=}): {gmean(ratios):,.0f}")
    for name, result in results.items():
        if result["ours"]["truth"][1]:
            lines.append(
                "reference for {}: {:.5f} +/- {:.5f}".format(name, *result["ours"]["truth"])
            )
    return "\n".join(lines)


def plot(results: Results, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7.5, 1.4 + 0.28 * len(results)), layout="constrained")
    colours = ("0.6", "0.2", "tab:green", "tab:cyan", "tab:blue")
    for method, colour, marker in zip(METHODS, colours, "sD^oo", strict=True):
        errors = [_rmse(result, method) for result in results.values()]
        axes.plot(errors, list(map(_label, results)), marker, color=colour, label=method)
    axes.set(xscale="log", xlabel="root mean square error of the log evidence, from 4,000 draws")
    axes.invert_yaxis()
    axes.grid(color="0.92")
    figure.legend(loc="outside upper center", ncols=len(METHODS), frameon=False, columnspacing=0.8)
    figure.savefig(path, dpi=110)
