"""The labels of a batch's data sets, which follow it through `jax.tree.map`."""

import collections
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from jaxcopula._results.tables import listed
from jaxcopula._runtime.staging import pytree_dataclass, static_field

UNNAMED = "data_set"


@pytree_dataclass
class Labels:
    """Iterate over it for each result's label, which is a tuple if there are several keys."""

    codes: np.ndarray  # each result's place among the values; indexing a batch indexes these
    values: tuple[Hashable, ...] = static_field()
    keys: tuple[str, ...] = static_field()  # such as the columns by which a table was grouped

    @classmethod
    def of(cls, labels: Iterable[Hashable], keys: Sequence[str] = (UNNAMED,)) -> "Labels":
        values = tuple(map(_in_python, labels))
        found = cls(np.arange(len(values), dtype=np.int32), values, tuple(keys))
        if repeated := [x for x, n in collections.Counter(found.texts()).items() if n > 1]:
            raise ValueError(
                f"The labels must all be different as text, but {listed(repeated)} comes more "
                "than once. Give each data set a label of its own."
            )
        return found

    def __iter__(self) -> Iterator[Hashable]:
        return (self.values[code] for code in np.ravel(self.codes))

    def __len__(self) -> int:
        return np.size(self.codes)

    def __repr__(self) -> str:
        is_readable = isinstance(self.codes, np.ndarray | np.integer)
        return f"Labels({listed(self.texts()) if is_readable else self.codes})"

    def texts(self) -> list[str]:
        """Return the labels as text, which is the same after `save` and `load`."""
        return [str(storable(label)) for label in self]


def storable(label: Hashable) -> Hashable:
    """Return a label as it is if JSON can hold it, and otherwise, as for a date, its text."""
    if isinstance(label, tuple):
        return tuple(map(storable, label))
    is_finite = isinstance(label, float) and math.isfinite(label)
    return label if is_finite or isinstance(label, str | int | None) else str(label)


def _in_python(label: object) -> Hashable:
    if isinstance(label, tuple | list):
        return tuple(map(_in_python, label))
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    # A missing value would not equal itself, and so neither would two batches' structures.
    is_missing = not isinstance(label, str) and str(label) in ("nan", "NaT", "<NA>")
    return None if is_missing else label


def matching_order(labels: Sequence[str], others: Sequence[str], whose: str) -> np.ndarray:
    """Return where each of `labels` is among `others`, or refuse if they are not the same."""
    if list(labels) == list(others):
        return np.arange(len(labels))
    counts, places = collections.Counter(labels), {x: at for at, x in enumerate(others)}
    counts.subtract(others)
    if odd := [x for x, count in counts.items() if count] or len(places) < len(others):
        fault = "they repeat a label" if odd is True else f"they differ in {listed(odd)}"
        raise ValueError(
            f"{whose} are not labelled alike: {fault}. Keep the data sets that they share, with "
            "jax.tree.map(lambda x: x[keep], results). To match them by their order, drop the "
            "labels with dataclasses.replace(results, labels=None)."
        )
    return np.array([places[label] for label in labels])
