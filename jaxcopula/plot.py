"""Pictures of results, drawn with matplotlib (the `plot` extra). Each returns its `Figure`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcopula._model.coordinates import entry_names, leaf_names
from jaxcopula._model.posterior import Posterior
from jaxcopula._results.bayes_factor import require_evidence
from jaxcopula._results.comparison import Comparison, compare
from jaxcopula._results.curve import trace_curve
from jaxcopula._results.evidence import Evidence
from jaxcopula._results.figures import BLUE, ORANGE, RED, as_label, subplots
from jaxcopula._results.group import GroupComparison, compare_group
from jaxcopula._results.study.plots import calibration, confusion, power
from jaxcopula._results.term_plot import terms
from jaxcopula._runtime.arguments import require_count
from jaxcopula._runtime.staging import lightly_compiled

__all__ = [
    "calibration",
    "comparison",
    "confusion",
    "group",
    "margins",
    "overlap",
    "power",
    "sensitivity",
    "terms",
]

_DRAWS, _FITTED, _DOUBTFUL = BLUE, ORANGE, RED
_DEFAULT_MARGINS, _LABELLED_SUBJECTS = 12, 40
_LARGEST_RATIO = 100  # in nats: beyond it a Bayes factor is shown as its logarithm
_FITTED_ENTRIES = 2_000_000  # numbers sampled from a fitted density to draw its margins


def comparison(
    results: Comparison | Mapping[str, Evidence], *, max_models: int = 20, ax: Any = None
) -> Any:
    """Each model's log Bayes factor against the most probable, with its 95% Monte Carlo interval.

    Args:
        results: What `jc.compare` returned, or the results to compare.
        max_models: How many of the most probable models to show.
        ax: The matplotlib axes to draw on. By default, those of a new figure.
    """
    require_count("max_models", max_models)
    table = results if isinstance(results, Comparison) else compare(results)
    count = min(len(table.names), max_models)
    ax = ax or subplots(figsize=(7, 1.5 + 0.32 * count))[1]
    known = ~np.isnan(table.std_error)
    styles = [
        (table.model_reliable & known, "estimate and 95% interval", _DRAWS, "o", _DRAWS),
        (table.model_reliable & ~known, "approximation, error unknown", _DRAWS, "o", "white"),
        (~table.model_reliable, "not reliable", _DOUBTFUL, "X", _DOUBTFUL),
    ]
    for chosen, label, colour, marker, face in styles:
        if len(rows := np.flatnonzero(chosen[:count])):
            ax.errorbar(
                table.log_bayes_factor[rows],
                rows,
                xerr=1.96 * np.nan_to_num(table.log_bayes_factor_error[rows]),
                fmt=marker,
                color=colour,
                markerfacecolor=face,
                label=label,
            )
    ax.axvline(0, color="0.8", linewidth=1, zorder=0)
    ax.grid(axis="y", color="0.93")
    ax.set_axisbelow(True)
    ax.set_yticks(range(count), map(as_label, table.names[:count]))
    ax.set_ylim(count - 0.4, -0.6)
    ax.set_xlabel(f"log Bayes factor against {as_label(table.names[0])}")
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(count), [f"{value:.3g}" for value in table.probability[:count]])
    right.set_ylabel("probability")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")
    if not table.reliable:
        ax.set_title("This comparison is not reliable", color=_DOUBTFUL, pad=24)
    return ax.figure


def group(results: Any, *, max_models: int = 20) -> Any:
    """Each model's frequency and exceedance probabilities, above each subject's probabilities.

    Args:
        results: What `jc.compare_group` returned, or the results to compare.
        max_models: How many of the most frequent models to show.
    """
    require_count("max_models", max_models)
    table = results if isinstance(results, GroupComparison) else compare_group(results)
    count = min(len(table.names), max_models)
    rows, figure = np.arange(count), subplots(figsize=(8, 3.2 + 0.6 * count))[0]
    figure.clear()
    upper, lower = figure.subfigures(2)
    left, right = upper.subplots(1, 2, sharey=True)
    left.hlines(rows, table.frequency_lower[:count], table.frequency_upper[:count], color=_DRAWS)
    left.plot(table.frequency[:count], rows, "o", color=_DRAWS)
    left.set(xlabel="frequency, with its 95% credible interval", ylim=(count - 0.4, -0.6))
    left.set_yticks(rows, map(as_label, table.names[:count]))
    for offset, field, label, colour in (
        (-0.18, "exceedance_probability", "exceedance", _FITTED),
        (0.18, "protected_exceedance_probability", "protected", _DRAWS),
    ):
        value, error = (getattr(table, x)[:count] for x in (field, f"{field}_error"))
        bars = {"xerr": 1.96 * np.nan_to_num(error), "color": colour, "label": label}
        right.barh(rows + offset, value, 0.36, **bars)
    right.set_xlabel("probability of being the most frequent")
    right.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small")
    left.set_title(f"Bayes omnibus risk {table.omnibus_risk:.2g}", fontsize="medium")
    for ax in left, right:
        ax.axvline(1 / len(table.names), color="0.8", linewidth=1, zorder=0)
        ax.set_xlim(0, 1)
    _draw_subjects(lower.subplots(), table, count)
    if not table.reliable:
        figure.suptitle("This comparison is not reliable", color=_DOUBTFUL)
    return figure


def _draw_subjects(ax: Any, table: GroupComparison, count: int) -> None:
    """Subjects are sorted by their most probable model, so that each model's form a block."""
    chances = table.subject_probability
    order = np.lexsort((-chances.max(axis=1), chances.argmax(axis=1)))
    shown = {"cmap": "Blues", "vmin": 0, "vmax": 1, "aspect": "auto", "interpolation": "nearest"}
    image = ax.imshow(chances[order, :count].T, **shown)
    ax.figure.colorbar(image, ax=ax, label="probability", pad=0.02, aspect=10)
    ax.set_yticks(range(count), map(as_label, table.names[:count]))
    labels = (
        [as_label(table.subjects[x]) for x in order] if len(order) <= _LABELLED_SUBJECTS else []
    )
    ax.set_xticks(range(len(labels)), labels, rotation=90, fontsize="small")
    ax.set_xlabel("subjects, by their most probable model")
    if len(flagged := np.flatnonzero(~table.subject_reliable[order])):
        top = np.full(len(flagged), -0.5)
        ax.plot(flagged, top, "X", color=_DOUBTFUL, clip_on=False)
        ax.set_title("a cross marks a doubtful subject", color=_DOUBTFUL, fontsize="small")


def margins(
    result: Evidence, posterior: Posterior, *, parameters: Sequence[str] | None = None
) -> Any:
    """The margins of the fitted density over histograms of the draws, on the user's own scale.

    Args:
        result: A result that holds its approximation.
        posterior: The posterior that it was estimated from, with draws.
        parameters: Names such as `"tau"`, `"beta"` or `"beta[2]"`. By default, the first twelve.
    """
    _require_one(result)
    if result.approximation is None:
        raise ValueError("This result has no fitted density; a loaded result never does.")
    if not isinstance(posterior, Posterior) or posterior.draws is None:
        raise ValueError("margins needs the Posterior, with draws, that the result came from.")
    if posterior.coordinates.names != result.approximation.coordinates.names:
        raise ValueError("The result and the posterior have different parameters.")
    draws = _columns(_positions(posterior.coordinates, posterior.draws))
    # The fixed entries of a correlation matrix or a Cholesky factor have no margin.
    varying = [name for name, x in draws.items() if np.ptp(x) > 1e-6 * min(np.abs(x).max(), 1)]
    names = _choose(varying, parameters)
    # Sampling serves every fitted density, whether or not its margins have a closed form.
    count = min(max(_FITTED_ENTRIES // len(draws), 5000), 100_000)
    fitted = _columns(result.approximation.sample(jax.random.key(0), count))

    num_columns = len(names) if len(names) <= 4 else 3 if len(names) in (5, 6, 9) else 4
    num_rows = math.ceil(len(names) / num_columns)
    size = max(4, 2.5 * num_columns), 0.5 + 1.9 * num_rows
    figure, axes = subplots(num_rows, num_columns, figsize=size, squeeze=False)
    for ax, name in zip(axes.flat, names, strict=False):
        edges = _edges(draws[name], share_cut=0.004)
        ax.stairs(_density(draws[name], edges), edges, fill=True, color=_DRAWS, alpha=0.35)
        ax.plot((edges[1:] + edges[:-1]) / 2, _density(fitted[name], edges), color=_FITTED, lw=2)
        ax.set(title=as_label(name), yticks=[])
        ax.spines[["left", "top", "right"]].set_visible(False)
    for ax in axes.flat[len(names) :]:
        ax.remove()
    handles = axes[0, 0].patches[0], axes[0, 0].lines[0]
    labels = "posterior draws", f"fitted by jc.{as_label(result.method)}"
    figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    return figure


def overlap(result: Evidence, *, ax: Any = None) -> Any:
    """The log ratio of the posterior to the fitted density, at draws from each.

    A close fit puts both histograms in one narrow heap at zero. A bridge needs them to overlap.

    Args:
        result: The result of `evidence` or another bridge. A loaded one will do.
        ax: The matplotlib axes to draw on. By default, those of a new figure.
    """
    _require_one(result)
    if "posterior_log_ratios" not in result.diagnostics:
        raise ValueError(f"{result.method} is not a bridge, so it has no overlap. Use jc.evidence.")
    sides = [np.asarray(result.diagnostics[f"{x}_log_ratios"]) for x in ("posterior", "proposal")]
    edges = _edges(np.concatenate(sides), share_cut=0.01)
    ax = ax or subplots(figsize=(6, 3.4))[1]
    labels = "posterior draws", "draws from the fitted density"
    for ratios, label, colour in zip(sides, labels, (_DRAWS, _FITTED), strict=True):
        if outside := np.mean(np.isneginf(ratios)):
            label += f" ({outside:.1%} outside the support)"
        ax.stairs(_density(ratios, edges), edges, fill=True, color=colour, alpha=0.5, label=label)
    ax.axvline(0, color="0.4", linewidth=1)
    ax.set(xlabel="log (posterior density / fitted density)", yticks=[])
    ax.set_title(
        f"Overlap of jc.{as_label(result.method)}" + ("" if result.reliable else ": not reliable")
    )
    ax.spines[["left", "top", "right"]].set_visible(False)
    ax.margins(y=0.25)
    ax.legend(loc="upper left", frameon=False, fontsize="small")
    return ax.figure


def sensitivity(
    results: Mapping[Any, Evidence],
    against: Evidence | Mapping[Any, Evidence] | None = None,
    *,
    sampled: Any = None,
    xlabel: str = "scale of the prior",
    ax: Any = None,
) -> Any:
    """The log evidence, or a Bayes factor, along a prior's scale, with its 95% Monte Carlo band.

    Args:
        results: What `jc.sensitivity` returned. Labels that are numbers set the axis, which is
            logarithmic if they are positive and span a factor of ten. Others are shown in order.
        against: Another model's result, or its results under the same labels. The Bayes factor
            in favour of `results` is then shown.
        sampled: The scale or the label of the prior that was sampled, which is marked. By default
            it is the alternative that equals the sampled model, if there is one.
        xlabel: The title of the horizontal axis.
        ax: The matplotlib axes to draw on. By default, those of a new figure.
    """
    curve = trace_curve(results, against, sampled)
    ax = ax or subplots(figsize=(6.5, 3.8))[1]
    shown = np.exp if curve.is_ratio and np.max(np.abs(curve.values)) < _LARGEST_RATIO else np.array
    low, middle, high = (shown(curve.values + z * curve.errors) for z in (-1.96, 0, 1.96))
    if curve.names is None:
        ax.plot(curve.places, middle, color=_DRAWS)
        ax.fill_between(curve.places, low, high, color=_DRAWS, alpha=0.25, linewidth=0)
        if curve.places[0] > 0 and curve.places[-1] >= 10 * curve.places[0]:
            ax.set_xscale("log")
            _label_plainly(ax.xaxis)
    else:
        ax.vlines(curve.places, low, high, color=_DRAWS)
        ax.set_xticks(curve.places, map(as_label, curve.names))
    styles = (
        (curve.reliable, "o", _DRAWS, "estimate and 95% interval"),
        (~curve.reliable, "X", _DOUBTFUL, "not reliable"),
    )
    for chosen, marker, colour, label in styles:
        if chosen.any():
            size = 4 if marker == "o" else 9
            ax.plot(
                curve.places[chosen], middle[chosen], marker, color=colour, ms=size, label=label
            )
    if curve.sampled is not None:
        ax.axvline(curve.sampled, color=_FITTED, linestyle="--", zorder=1.9, label="sampled prior")
    if curve.is_ratio:
        ax.axhline(shown(0), color="0.6", linewidth=1, zorder=1)
    if shown is np.exp:
        ax.set_yscale("log")
        _label_plainly(ax.yaxis)
    ratio = "Bayes factor" if shown is np.exp else "log Bayes factor"
    ax.set(xlabel=as_label(xlabel), ylabel=ratio if curve.is_ratio else "log evidence")
    ax.grid(color="0.93")
    ax.set_axisbelow(True)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")
    return ax.figure


def _label_plainly(axis: Any) -> None:
    """A logarithmic axis that spans few powers of ten gets ticks between them."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high < 1000 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high > 8 * low else "all"))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def _require_one(result: Evidence) -> None:
    require_evidence(result, "The first argument")
    if np.ndim(result.log_evidence):
        raise ValueError("This is a batch. Pick one with jax.tree.map(lambda x: x[i], results).")


@lightly_compiled
def _positions(coordinates: Any, draws: jax.Array) -> Any:
    return jax.vmap(coordinates.constrain)(draws.reshape(-1, draws.shape[-1]))[0]


def _columns(positions: Any) -> dict[str, np.ndarray]:
    leaves = [np.asarray(leaf, dtype=float) for leaf in jax.tree.leaves(positions)]
    names = entry_names(leaf_names(positions), [leaf.shape[1:] for leaf in leaves])
    columns = np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1).T
    return dict(zip(names, columns, strict=True))


def _choose(available: list[str], requested: Sequence[str] | None) -> list[str]:
    if not requested:
        return available[:_DEFAULT_MARGINS]
    chosen = []
    for name in [requested] if isinstance(requested, str) else requested:
        matches = [entry for entry in available if entry == name or entry.startswith(f"{name}[")]
        if not matches:
            raise ValueError(f"There is no parameter {name!r}. The first are {available[:12]}.")
        chosen += matches
    return chosen


def _edges(values: np.ndarray, share_cut: float) -> np.ndarray:
    """Bins over all but the far tails, which would squeeze the rest into one."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [share_cut, 1 - share_cut]) if len(finite) else (0, 0)
    return np.histogram_bin_edges([], 36, (float(low), float(high)))


def _density(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.histogram(values, edges)[0] / len(values) / np.diff(edges)
