"""Data sets that come with labels: the groups of a table, or a dict by label."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxcopula._estimators.many.data_sets import DATA_ERRORS, boxed, stacked, with_arrays
from jaxcopula._estimators.many.passes import quietly
from jaxcopula._model.posterior import Posterior
from jaxcopula._results.labels import UNNAMED, Labels
from jaxcopula._results.tables import listed
from jaxcopula._runtime.checks import warn
from jaxcopula._runtime.staging import is_eager

if TYPE_CHECKING:
    from pandas.api.typing import DataFrameGroupBy

_MOST_TRIED = 3  # the first data set may be unusable


def split_labels(
    data: object, build: Callable[..., Posterior], labels: Iterable[Hashable] | None
) -> tuple[object, Labels | None]:
    """Return the data as a list, or as they are if they have no labels, and the labels."""
    if isinstance(labels, str):
        raise TypeError(f"labels needs one for each data set. For a column, group by {labels!r}.")
    own = None
    if hasattr(data, "ngroup"):
        data, own = _groups(data)
    elif isinstance(data, Mapping) and is_eager([*data.values()]) and _is_by_label(data, build):
        data, own = list(data.values()), Labels.of(data)
    if own is not None and labels is not None:
        raise TypeError("These data have labels of their own, so leave labels out.")
    return data, own if labels is None else Labels.of(labels)


def _groups(grouped: "DataFrameGroupBy") -> tuple[list[np.ndarray], Labels]:
    sizes = grouped.size()  # a table if as_index=False
    names = sizes.columns[:-1] if hasattr(sizes, "columns") else sizes.index.names
    keys = [UNNAMED if name is None else str(name) for name in names] or [UNNAMED]
    labels, groups, empty = [], [], []
    for label, group in grouped:
        label = label[0] if isinstance(label, tuple) and len(label) == 1 else label
        if len(group):
            labels.append(label)
            groups.append(boxed(group))
        else:
            empty.append(str(label))
    if lost := len(grouped.ngroup()) - sum(len(group[()]) for group in groups):
        warn(
            f"evidence_many: {lost:,} of the table's rows have a missing key, so they are in no "
            "group and are left out. Drop them first, or keep them with groupby(..., dropna=False)."
        )
    if empty:
        warn(
            f"evidence_many: there are no rows for {listed(empty)}, and so no results. To leave "
            "out unused categories, use groupby(..., observed=True)."
        )
    return groups, Labels.of(labels, keys)


def _is_by_label(data: Mapping[Hashable, object], build: Callable[..., Posterior]) -> bool:
    """Arrays that share a leading axis have a row for each data set, if `build` takes a row."""
    members = [with_arrays(member, np.asarray) for member in data.values()]
    forms = {(jax.tree.structure(x), *map(np.ndim, jax.tree.leaves(x))) for x in members}
    if len(forms) != 1:  # data sets of one model are alike but for their sizes
        return False
    lengths = {x.shape[:1] for x in jax.tree.leaves(members)}
    has_rows = len(lengths) == 1 and lengths.isdisjoint([(), (0,)])
    readings = [[jax.tree.map(_as_given, x)] for x in list(data.values())[:_MOST_TRIED]]
    refusals = []
    for reading in [data, *readings] if has_rows else readings:
        try:
            with quietly():
                stacked(reading, build)[0].select(0).posterior(build)
            return reading is not data
        except Exception as error:  # the wrong kind of argument can raise anything
            refusals.append(error)
    if isinstance(refusals[0], DATA_ERRORS):  # the passes will name the data sets
        return not has_rows
    refusals[0].add_note(
        "The arrays in `data` share a leading axis, so `build` was given a dict of their first "
        "rows. If each entry is a data set, pass list(data.values()) and labels=list(data)."
        if has_rows
        else "The entries of `data` share no leading axis, so each was taken for a data set. If "
        "they are parts of the data sets, give each a row for every data set."
    )
    raise refusals[0]


def _as_given(leaf: object) -> object:
    return boxed(leaf) if hasattr(leaf, "iloc") else leaf
