"""Pictures of simulation studies, which `jaxcopula.plot` offers."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcopula._results.figures import BLUE, RED, as_label, subplots
from jaxcopula._results.study.calibration import Forecasts
from jaxcopula._results.study.power import power_curves
from jaxcopula._results.study.study import OUTCOMES, SimulationStudy, calibration_verdict

_MOST_COLUMNS = 4


def calibration(study: SimulationStudy) -> Any:
    """How often each model was true, against its probability, with the band of a sound study.

    The curve is an isotonic regression. At each probability, 95% of calibrated studies lie in the
    band, so a sound curve may leave it here and there.

    Args:
        study: What `jc.simulate` returned, without a design.
    """
    _require_study(study)
    if study.calibrated is None:
        raise ValueError(f"{calibration_verdict(study)} Simulate from all the models' own priors.")
    is_known = study.chosen_model >= 0
    shown = [1] if len(study.names) == 2 else range(len(study.names))  # the other is its mirror
    figure, axes = _panels(len(shown), "posterior probability", "share in which it was true")
    for ax, index in zip(axes, shown, strict=True):
        forecasts = Forecasts(study.probability[is_known, index])
        curve = forecasts.recalibrated(forecasts.hits(study.true_model[is_known] == index))
        ax.fill_between(forecasts.levels, *forecasts.band(), color="0.87", label="95% band")
        ax.plot([0, 1], [0, 1], color="0.5", linewidth=1)
        ax.plot(forecasts.levels, curve, color=BLUE, label="this study")
        ax.set(title=as_label(study.names[index]), xlim=(-0.02, 1.02))
    axes[0].legend(loc="upper left", frameon=False, fontsize="small")
    if not study.calibrated:
        figure.suptitle("Not calibrated", color=RED)
    return _with_flags(figure, study)


def confusion(study: SimulationStudy) -> Any:
    """The confusion matrix both ways: P(chosen | true) and P(true | chosen).

    Args:
        study: What `jc.simulate` returned.
    """
    _require_study(study)
    count, labels = len(study.names), list(map(as_label, study.names))
    side = 2.2 + 0.45 * count
    figure, axes = subplots(1, 2, figsize=(2 * side + 0.6, side + 0.3), sharey=True)
    for ax, given, other in zip(axes, ("true", "chosen"), ("chosen", "true"), strict=True):
        matrix = study.confusion(given)
        ax.imshow(matrix, cmap="Blues", vmin=0, vmax=1)
        for (row, column), share in np.ndenumerate(matrix):
            text, colour = "" if np.isnan(share) else f"{share:.2f}", "w" if share > 0.6 else "k"
            ax.text(column, row, text, color=colour, ha="center", va="center")
        ax.set_xticks(range(count), labels, rotation=30, ha="right", rotation_mode="anchor")
        ax.set(xlabel="chosen model", title=f"P({other} | {given})")
    axes[0].set_yticks(range(count), labels)
    axes[0].set_ylabel("true model")
    return _with_flags(figure, study)


def power(studies: Mapping[Any, SimulationStudy], *, threshold: float | None = None) -> Any:
    """The shares of right, misleading and inconclusive evidence along the sample size.

    Each true model has a panel, and each share its 95% Monte Carlo interval.

    Args:
        studies: What `jc.simulate` returned at each sample size.
        threshold: The Bayes factor that counts as conclusive. By default it is the studies' own.
    """
    curves, threshold = power_curves(studies, threshold)
    figure, axes = _panels(len(curves), "sample size", f"share, at a Bayes factor of {threshold:g}")
    for ax, (name, curve) in zip(axes, curves.items(), strict=True):
        for outcome, colour, style in zip(OUTCOMES, (BLUE, RED, "0.55"), "oXs", strict=True):
            values = curve["size"], curve[outcome], 1.96 * curve[f"{outcome}_error"]
            ax.errorbar(*values, fmt=f"{style}-", color=colour, markersize=4, label=outcome)
        ax.set_title(f"true model: {as_label(name)}")
        ax.grid(color="0.93")
    legend = axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    return _with_flags(figure, *studies.values())


def _panels(count: int, xlabel: str, ylabel: str) -> tuple[Any, list[Any]]:
    columns, rows = min(count, _MOST_COLUMNS), math.ceil(count / _MOST_COLUMNS)
    size = 1 + 3.1 * columns, 0.5 + 3.2 * rows
    figure, grid = subplots(rows, columns, figsize=size, sharey=True, squeeze=False)
    for ax in grid.flat:
        ax.set(xlabel=xlabel, ylabel=ylabel if ax in grid[:, 0] else "", ylim=(-0.02, 1.02))
    for ax in grid.flat[count:]:
        ax.remove()
    return figure, list(grid.flat[:count])


def _with_flags(figure: Any, *studies: SimulationStudy) -> Any:
    flagged = np.concatenate([~np.ravel(study.results.reliable) for study in studies])
    if flagged.any():
        text = f"{flagged.sum():,} of the {flagged.size:,} results were flagged"
        figure.supxlabel(text, color=RED, fontsize="small")
    return figure


def _require_study(study: Any) -> None:
    if not isinstance(study, SimulationStudy):
        raise TypeError(f"This plot needs what jc.simulate returned, not {type(study).__name__}.")
