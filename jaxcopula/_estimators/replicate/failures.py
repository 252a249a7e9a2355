"""Naming the replicates that failed, so that none hides in an average."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcopula._results.evidence import Evidence
from jaxcopula._runtime.checks import warn

_MOST_LISTED = 10


def warn_of_failures(results: Any, num_replicates: int) -> None:
    """Warn once if any replicate holds a NaN, an infinity or an unreliable `Evidence`."""
    failed = np.zeros(num_replicates, bool)
    causes = []
    parts = jax.tree.leaves_with_path(results, is_leaf=lambda part: isinstance(part, Evidence))
    for path, part in parts:
        # An Evidence judges itself: its standard error and its diagnostics may rightly be NaN.
        if isinstance(part, Evidence):
            faulty, fault = ~np.asarray(part.reliable), "is not reliable"
        elif jnp.issubdtype(part.dtype, jnp.inexact):
            faulty, fault = ~np.isfinite(np.asarray(part)), "is NaN or infinite"
        else:
            continue
        if faulty.any():
            failed |= faulty.reshape(num_replicates, -1).any(axis=1)
            causes.append(f"result{jax.tree_util.keystr(path)} {fault}")
    if causes:
        indices = [str(index) for index in np.flatnonzero(failed)]
        warn(
            f"replicate: {len(indices)} of {num_replicates} replicates failed (index "
            f"{_listed(indices)}): {_listed(causes)}. They are left in place, so look at them "
            "before averaging: replicate i is fn(jax.random.fold_in(key, i), *args)."
        )


def _listed(items: list[str]) -> str:
    return ", ".join(items[:_MOST_LISTED]) + (", ..." if len(items) > _MOST_LISTED else "")
