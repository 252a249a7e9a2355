"""Joining several models' batches of results, whose diagnostics differ, into one."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcopula._results.evidence import Evidence


def side_by_side(batches: Sequence[Evidence]) -> Evidence:
    """Give the shape (data sets, models). A diagnostic that a model lacks is NaN, 0 or False."""

    def joined(arrays: Sequence[Any]) -> Any:
        return jnp.asarray(np.stack(arrays, axis=1))

    # A message names a parameter by its index, which must follow it into the joined names.
    offsets = np.cumsum([0, *(len(x.parameter_names) for x in batches)]).tolist()
    examples = {name: np.asarray(y) for x in batches for name, y in x.diagnostics.items()}
    diagnostics = {}
    for name, example in examples.items():
        blank = np.full_like(example, np.nan if example.dtype.kind == "f" else 0)
        columns = [np.asarray(x.diagnostics.get(name, blank)) for x in batches]
        if name.endswith("_parameter") and example.dtype.kind in "iu":
            columns = [np.where(x < 0, x, x + y) for x, y in zip(columns, offsets, strict=False)]
        diagnostics[name] = joined([x if x.shape == blank.shape else blank for x in columns])
    fields = "log_evidence", "std_error", "reliable", "data_fingerprint"
    return Evidence(
        **{field: joined([getattr(x, field) for x in batches]) for field in fields},
        diagnostics=diagnostics,
        approximation=None,
        method="evidence",
        checks=tuple({check.name: check for x in batches for check in x.checks}.values()),
        parameter_names=tuple(name for x in batches for name in x.parameter_names),
    )
