"""Each method's error beside that of R's bridgesampling, in words and in a plot."""

import collections
import itertools
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from benchmarks.case import Outcome
from benchmarks.suite.report import grouped, rmse

_MAX_GAIN = 100  # an almost exact fit would otherwise decide the mean


def gains(runs: list[Outcome]) -> str:
    """Divide the error of R's better method by each other's, where R gave a number."""
    found = collections.defaultdict(list)
    for some in grouped(runs, "group", "problem", "kind").values():
        errors = {method: rmse(own) for (method,), own in grouped(some, "method").items()}
        errors = {method: error for method, error in errors.items() if error > 0}
        in_r = [errors.pop(method) for method in list(errors) if method.startswith("R ")]
        for method, error in errors.items() if in_r else ():
            found[method].append(min(in_r) / error)
    return "\n".join(
        f"{method} gains {gmean(np.minimum(ratios, _MAX_GAIN)):.1f} on R in geometric mean, with "
        f"each of {len(ratios)} gains capped at {_MAX_GAIN}, and {min(ratios):.1f} at worst."
        for method, ratios in found.items()
    )


def plot(runs: list[Outcome], path: Path) -> None:
    import matplotlib.pyplot as plt

    height = 1.4 + 0.28 * len(grouped(runs, "problem", "kind"))
    figure, axes = plt.subplots(figsize=(7.5, height), layout="constrained")
    methods = grouped(runs, "method")
    for ((method,), own), marker in zip(methods.items(), itertools.cycle("osD^v")):
        problems = grouped(own, "problem", "kind")
        labels = [f"{problem} ({kind})" for problem, kind in problems]
        axes.plot(list(map(rmse, problems.values())), labels, marker, label=method)
    axes.set(xscale="log", xlabel="root mean square error of the log evidence")
    axes.invert_yaxis()
    axes.grid(color="0.92")
    figure.legend(loc="outside upper center", ncols=len(methods), frameon=False, columnspacing=0.8)
    figure.savefig(path, dpi=110)
