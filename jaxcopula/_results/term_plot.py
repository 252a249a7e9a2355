"""The picture of a comparison of terms."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcopula._results.figures import BLUE, ORANGE, RED, as_label, subplots
from jaxcopula._results.term_comparison import TermComparison
from jaxcopula._runtime.arguments import require_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def terms(comparison: TermComparison, *, max_models: int = 30) -> "Figure":
    """Each term's inclusion probability, beside the terms that the best models have.

    Args:
        comparison: What `jc.compare_terms` returned.
        max_models: How many of the most probable models to show. Each is as wide as it is probable.
    """
    require_count("max_models", max_models)
    if not isinstance(comparison, TermComparison) or comparison.included.all():
        raise TypeError("plot.terms takes what jc.compare_terms returned, with a term to test.")
    _, names, table = comparison._table("terms")
    rows, size = np.arange(len(names)), (8, 1.5 + 0.3 * len(names))
    figure, (left, right) = subplots(1, 2, figsize=size, sharey=True, width_ratios=(2, 3))
    errors = 1.96 * table["probability_error"]
    left.barh(rows, table["probability"], 0.7, xerr=errors, color=BLUE, label="posterior")
    left.vlines(table["prior"], rows - 0.45, rows + 0.45, color=ORANGE, linewidth=2, label="prior")
    left.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5), xlabel="inclusion probability")
    left.set_yticks(rows, map(as_label, names))
    left.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small")

    edges = np.append(0, np.cumsum(comparison.probability[:max_models]))
    has = comparison.included[:max_models, ~comparison.included.all(axis=0)]
    for row, marked in zip(rows, has.T, strict=True):
        right.barh(row, np.diff(edges)[marked], 0.7, edges[:-1][marked], color=BLUE)
    right.vlines(edges, -0.5, len(rows) - 0.5, color="0.85", linewidth=0.8)
    right.set(xlim=(0, edges[-1]), xlabel="cumulative probability")
    right.set_title(f"the terms of the best {len(has)} models", fontsize="medium")
    right.tick_params(left=False)
    if not comparison.reliable:
        figure.suptitle("This comparison is not reliable", color=RED)
    return figure
