"""Reading a table of evidences, subjects by models, from the forms in which users hold one."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcopula._results.bayes_factor import as_evidence
from jaxcopula._results.comparison import unstack
from jaxcopula._results.evidence import Evidence
from jaxcopula._results.labels import matching_order
from jaxcopula._results.tables import listed
from jaxcopula._runtime.staging import is_concrete

Table = dict[str, dict[str, Evidence]]  # by subject, and then by model

_FORMS = (
    'compare_group takes each model\'s results over the subjects, such as {"null": [r0, r1], '
    '"full": [s0, s1]}; a list or dict of each subject\'s dict of results; or a batch, array or '
    "DataFrame of shape (subjects, models). For one data set, use jc.compare."
)


def read_table(results: Any, names: Sequence[str] | None, subjects: Sequence[str] | None) -> Table:
    """Give every subject the same models in the same order, each with one finite result."""
    labels: list[Any] | None
    if hasattr(results, "iterrows"):
        labels, rows = list(results.index), [row for _, row in results.iterrows()]
    elif not isinstance(results, Mapping):
        labels, rows = _entries(results)
    elif all(isinstance(row, Mapping) for row in results.values()):
        labels, rows = list(results), list(results.values())
    else:
        labels, rows = _transposed(results)
    if not rows:
        raise ValueError("There are no subjects to compare.")
    table = {}
    for subject, row in zip(_labels(labels, subjects, len(rows), "subjects"), rows, strict=True):
        own, cells = _entries(row)
        models = _labels(own, names, len(cells), "names")
        table[subject] = {
            model: _one_result(cell, f"The result of {model!r} for the subject {subject!r}")
            for model, cell in zip(models, cells, strict=True)
        }
    return _completed(table)


def _entries(values: Any) -> tuple[list[Any] | None, list[Any]]:
    """Return the labels along the first axis, if it has any, and what lies along it."""
    if not is_concrete(values):
        raise TypeError("compare_group works on the host. Call it outside jit and vmap.")
    if isinstance(values, Mapping) or hasattr(values, "to_dict"):  # a pandas Series has labels too
        return [label for label, _ in values.items()], [x for _, x in values.items()]
    if isinstance(values, Evidence) and np.ndim(values.log_evidence):
        members = unstack(dataclasses.replace(values, labels=None, margins=None, draws=None))
        if values.labels is None:
            return None, members
        rows = np.reshape(np.array(values.labels.texts(), object), (len(members), -1))
        if np.any(rows != rows[:, :1]):
            raise ValueError(f"A row of this batch holds several subjects' results. {_FORMS}")
        return list(rows[:, 0]), members
    if isinstance(values, list | tuple):
        return None, list(values)
    if getattr(values, "ndim", 0):
        return None, list(np.asarray(values))
    raise TypeError(_FORMS)


def _transposed(by_model: Mapping[Any, Any]) -> tuple[list[Any] | None, list[dict[Any, Any]]]:
    columns = {model: _entries(values) for model, values in by_model.items()}
    first, (labels, cells) = next(iter(columns.items()))
    for model, (own, others) in columns.items():
        if labels is not None and own is not None:
            whose = f"The results of {first!r} and {model!r}"
            order = matching_order([*map(str, labels)], [*map(str, own)], whose)
            own, others = columns[model] = labels, [others[place] for place in order]
        if len(others) != len(cells):
            raise ValueError(
                f"The model {first!r} has {len(cells)} results and {model!r} has {len(others)}. "
                "Give every model one for each subject, in the same order."
            )
        if own != labels:
            raise ValueError(
                f"The results of {first!r} and {model!r} are not labelled alike: only one has "
                "labels. Give the other as a dict by subject, or pass labels to jc.evidence_many."
            )
    rows = zip(*(others for _, others in columns.values()), strict=True)
    return labels, [dict(zip(columns, row, strict=True)) for row in rows]


def _labels(own: list[Any] | None, given: Any, count: int, option: str) -> list[str]:
    if own is not None and given is not None:
        raise TypeError(f"These results have labels of their own, so leave {option} out.")
    chosen = own if given is None else [given] if isinstance(given, str) else given
    labels = list(map(str, range(count) if chosen is None else chosen))
    if len(labels) != count or len(set(labels)) != count:
        raise ValueError(
            f"There must be {count} {option}, all different, not {listed(labels)}. An array or a "
            "batch has a row for each subject and a column for each model."
        )
    return labels


def _one_result(cell: Any, what: str) -> Evidence:
    result = as_evidence(cell, what)
    if np.ndim(result.log_evidence):
        raise ValueError(f"{what} is a batch. {_FORMS}")
    return result


def _completed(table: Table) -> Table:
    models = list(dict.fromkeys(model for row in table.values() for model in row))
    if len(models) < 2:
        raise ValueError(f"There must be at least two models. {_FORMS}")
    for model in models:
        if lacking := [subject for subject, row in table.items() if model not in row]:
            raise ValueError(
                f"There is no result of {model!r} for the subjects {listed(lacking)}. Fit every "
                "model to every subject, or leave those subjects out."
            )
    failed = {
        subject: model
        for subject, row in table.items()
        for model, result in row.items()
        if not np.isfinite(result.log_evidence)
    }
    if failed:
        subject, model = next(iter(failed.items()))
        raise ValueError(
            f"A log evidence is not finite for the subjects {listed(list(failed))}, such as that "
            f"of {model!r} for {subject!r}. Print that result to see why. To go on without them, "
            "leave them out yourself: from batches, with jax.tree.map(lambda x: x[keep], results)."
        )
    return {subject: {model: row[model] for model in models} for subject, row in table.items()}
