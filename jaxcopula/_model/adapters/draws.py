"""Reading named draws, and a sampler's own diagnostics."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcopula._model.adapters.sites import Sites
from jaxcopula._model.arrays import as_chains
from jaxcopula._model.transforms import Shape
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.staging import is_concrete

_MAX_SHARE_DIVERGENT = 0.01

MANY_DIVERGENCES = Check(
    "many_divergences",
    "The sampler diverged on {num_divergences:,} of its draws, so it has probably missed part of "
    "the posterior and the estimate would miss it too. Reparameterise (for example, non-centre a "
    "hierarchical prior) or raise the target acceptance rate.",
)
FEW_DIVERGENCES = Check(
    "few_divergences",
    "The sampler diverged on {num_divergences:,} of its draws: too few to reject the estimate, "
    "but worth a run at a higher target acceptance rate.",
    Severity.NOTE,
)


def arviz_group(data: Any, group: str) -> Sites | None:
    """A group of an InferenceData (ArviZ 0.x) or a DataTree (1.x), without importing either."""
    if hasattr(data, "dims") and hasattr(data, "dtype") and getattr(data, "name", None):
        data = data.to_dataset()  # az.extract gives a single variable bare
    if isinstance(data, dict) or not isinstance(data, Mapping):
        return None
    if group == "posterior" and "sample" in getattr(data, "dims", ()):
        return _unstacked(data)
    if group == "posterior" and {"chain", "draw"} <= {*getattr(data, "dims", ())}:
        dataset: Any = data  # the posterior group itself
    elif group in data and hasattr(data[group], "data_vars"):
        dataset = data[group]
    else:
        return None
    return {
        str(name): array.transpose("chain", "draw", ...).to_numpy()
        for name, array in dataset.data_vars.items()
        if {"chain", "draw"} <= {*array.dims}
    }


def _unstacked(dataset: Any) -> Sites:
    """What `az.extract` gives, back in the order drawn. Chains of unequal length become one."""
    count = dataset.sizes["sample"]
    chains, draws = (
        dataset[name].to_numpy() if name in dataset.coords else np.zeros(count)
        for name in ("chain", "draw")
    )
    order, lengths = np.lexsort((draws, chains)), np.unique(chains, return_counts=True)[1]
    order = order.reshape(len(lengths) if np.all(lengths == lengths[0]) else 1, -1)
    return {
        str(name): array.transpose("sample", ...).to_numpy()[order]
        for name, array in dataset.data_vars.items()
        if "sample" in array.dims
    }


def select_chains(samples: Mapping[str, Any], shapes: Mapping[str, Shape], hint: str) -> Sites:
    """The model's own sites, as (chain, draw, ...). Their shapes tell if there is a chain axis."""
    if missing := [site for site in shapes if site not in samples]:
        raise ValueError(
            f"The draws have no values for the latent site {missing[0]!r}; they hold "
            f"{list(samples)[:12]}. {hint}"
        )
    # On the host, NumPy adds an axis or changes a dtype without compiling anything.
    chosen = {
        site: np.asarray(samples[site]) if is_concrete(samples[site]) else samples[site]
        for site in shapes
    }
    first = next(iter(shapes))
    batch_ndims = chosen[first].ndim - len(shapes[first])
    for site, shape in shapes.items():
        if batch_ndims not in (1, 2) or chosen[site].shape[batch_ndims:] != tuple(shape):
            raise ValueError(
                f"The site {site!r} has the shape {tuple(shape)} in the model, but its draws have "
                f"the shape {chosen[site].shape}. Every site needs the same one or two leading "
                f"axes, for draws and chains. {hint}"
            )
    return as_chains(chosen, batch_ndims)


def check_divergences(diverging: Any) -> Findings:
    if diverging is None:
        return Findings()
    diverging = np.asarray(diverging) if is_concrete(diverging) else diverging
    count = diverging.sum(dtype=np.int32)
    many = count > _MAX_SHARE_DIVERGENT * diverging.size
    few = FEW_DIVERGENCES.fires((count > 0) & ~many)
    return MANY_DIVERGENCES.fires(many, num_divergences=count) | few
