"""A result or a batch as a pandas table: of its evidences, or of its parameters."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
from jax import Array

from jaxcopula._model.coordinates import entry_names
from jaxcopula._results.labels import UNNAMED, Labels
from jaxcopula._results.margins import STATISTICS, ByName
from jaxcopula._results.tables import import_pandas, listed, spreadsheet_text
from jaxcopula._runtime.checks import warn

if TYPE_CHECKING:
    from pandas import DataFrame

_Keys = list[tuple[str, Sequence[Hashable]]]  # the name and the values of each level of an index

# What a summary means where a diagnostic is above zero.
_CAVEATS = {
    "log_num_copies": "The posterior has symmetric copies, and the summary is of the draws as they "
    "lie: in one copy, or across several. For a parameter that the symmetry moves, order or flip "
    "the draws by a rule of your own, and summarise those.",
    "summed_modes": "The chains sit in separate modes, and the summary weighs those by their "
    "numbers of draws, not by their mass. Weigh the chains by the shares in the printout.",
}


class Result(Protocol):
    """What the tables read of an `Evidence` or a `BayesFactor`, which import this module."""

    @property
    def reliable(self) -> Array: ...
    @property
    def labels(self) -> Labels | None: ...


class Diagnosed(Result, Protocol):
    @property
    def diagnostics(self) -> Mapping[str, Array]: ...


def estimate_frame(result: Result, estimate: str) -> "DataFrame":
    fields = estimate, "std_error", "reliable"
    return _frame(_keys(result), {name: np.ravel(getattr(result, name)) for name in fields})


def summary_frame(result: Diagnosed, margins: ByName) -> "DataFrame":
    """A data set has no row for a parameter that only others have."""
    reliable, width = np.ravel(result.reliable), len(STATISTICS)
    shapes = [x.shape[np.ndim(result.reliable) : -1] for x in margins.values()]
    names = entry_names(margins, shapes)
    parts = [np.reshape(x, (len(reliable), -1, width)) for x in margins.values()]
    table = np.concatenate([np.empty((len(reliable), 0, width)), *parts], axis=1)
    is_known = ~np.isnan(table).all(axis=2)
    is_lost = ~is_known.any(axis=1) & bool(names)
    _warn(result, is_lost)
    rows, columns = np.nonzero(is_known | is_lost[:, None])
    keys = _keys(result) if np.ndim(result.reliable) else []
    index: _Keys = [(name, [values[row] for row in rows.tolist()]) for name, values in keys]
    index.append(("parameter", [names[column] for column in columns]))
    statistics = dict(zip(STATISTICS, table[rows, columns].T, strict=True))
    return _frame(index, statistics | {"reliable": reliable[rows]})


def as_csv(frame: "DataFrame") -> str:
    def as_text(label: Hashable) -> Hashable:
        return label if isinstance(label, numbers.Real | None) else spreadsheet_text(str(label))

    frame = frame.rename(index=as_text).rename_axis(index=list(map(as_text, frame.index.names)))
    return frame.to_csv(lineterminator="\n")


def _warn(result: Diagnosed, is_lost: np.ndarray) -> None:
    cases = [(np.ravel(result.diagnostics.get(x, 0)) > 0, text) for x, text in _CAVEATS.items()]
    lost = (
        "There is no summary, so the rows are NaN. Either there is no estimate, or it was read "
        "from a checkpoint of version 0.2.0, which kept none: then run it without that checkpoint."
    )
    lines = []
    for marked, text in [(is_lost, lost), *cases]:
        if marked.any():
            labels = result.labels.texts() if result.labels else range(len(marked))
            whose = f"For {listed([str(labels[at]) for at in np.flatnonzero(marked)])}: "
            lines.append(whose * bool(np.ndim(result.reliable)) + text)
    if lines:
        warn("summary: " + "\n".join(lines))


def _keys(result: Result) -> _Keys:
    if (labels := result.labels) is None:
        return [(UNNAMED, range(np.size(result.reliable)))]
    columns = [list(labels)] if len(labels.keys) == 1 else list(zip(*labels, strict=True))
    return list(zip(labels.keys, columns, strict=True))


def _frame(keys: _Keys, columns: Mapping[str, np.ndarray]) -> "DataFrame":
    pandas = import_pandas()
    levels = [pandas.Index(list(values), name=name, tupleize_cols=False) for name, values in keys]
    index = levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)
    return pandas.DataFrame(columns, index)
