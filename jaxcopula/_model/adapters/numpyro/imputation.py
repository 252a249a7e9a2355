"""Masked latent sites that stand for missing data.

Such a site has no prior of its own: its entries are merged into an observed site, whose density
then covers them. The model is run with a different value in each entry, to see where each goes.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.distributions.transforms import IdentityTransform

from jaxcopula._model.adapters.numpyro.traces import (
    Model,
    Site,
    at_origin,
    counted,
    innermost,
    is_all_ones,
    is_data,
    masks,
    run_model,
    site_transform,
)
from jaxcopula._runtime.eager import at_once
from jaxcopula._runtime.staging import is_concrete

_REMEDY = "Mask only observed sites, or merge each masked entry, unchanged, into one observation."


@dataclasses.dataclass
class Imputation:
    """What the masked sites do.

    Attributes:
        faults: For each site that is no imputation, why not.
        unused: Entries that nothing reads, such as those that `obs_mask` makes for seen rows.
        seen: The observations without the imputed ones.
    """

    faults: dict[str, str] = dataclasses.field(default_factory=dict)
    unused: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    seen: list[np.ndarray] | None = None


@dataclasses.dataclass
class _Run:
    trace: dict[str, Site]
    jacobian_masks: dict[str, list[Any]]

    def observations(self) -> dict[str, np.ndarray]:
        return {name: _counted_values(site) for name, site in self.trace.items() if is_data(site)}

    def log_densities(self) -> list[np.ndarray]:
        sites = [site for site in self.trace.values() if site["type"] == "sample"]
        return [site["fn"].log_prob(site["value"]) for site in sites]


def find_imputation(model: Model, names: list[str]) -> Imputation:
    with at_once():
        start = run_model(model, at_origin)
        if not is_concrete([(x["value"], masks(x)) for x in start.values() if "is_observed" in x]):
            reason = "inside jit or vmap there is no telling whether it imputes missing data."
            return Imputation(dict.fromkeys(names, f"{reason} Build the posterior outside."))
        shapes = {name: jnp.shape(start[name]["value"]) for name in names}
        entrywise = [x for x in names if innermost(site_transform(start[x])).domain.event_dim == 0]
        found = Imputation(
            {
                name: f"its entries constrain each other. {_REMEDY}"
                for name in names
                if name not in entrywise
            }
        )
        markers = [_markers({name: shapes[name] for name in entrywise}, seed) for seed in (0, 1)]
        runs = [_run(model, free) for free in markers]
        for name in entrywise:
            if fault := _follow(model, name, runs, markers, found):
                found.faults[name] = f"{fault}. {_REMEDY}"
        if not found.faults:
            first, second = (run.observations() for run in runs)
            found.seen = [values[values == second[name]] for name, values in first.items()]
    return found


def _markers(shapes: dict[str, tuple[int, ...]], seed: int) -> dict[str, np.ndarray]:
    """Free values that all differ, by more than rounding."""
    sizes = [int(np.prod(shape)) for shape in shapes.values()]
    values = np.random.default_rng(seed).permutation(sum(sizes)) + np.pi / (4 + seed)
    parts = np.split((0.1 + values / max(sum(sizes), 1)) * (-1) ** seed, np.cumsum(sizes)[:-1])
    return {name: x.reshape(shapes[name]) for name, x in zip(shapes, parts, strict=False)}


def _run(model: Model, free: dict[str, np.ndarray]) -> _Run:
    def substitute(site: Site) -> Any:
        if site["type"] != "sample" or site["name"] not in free:
            return at_origin(site, 0.3)  # not 0, which would hide what a coefficient multiplies
        # NumPyro adds the Jacobian as a factor at this very place, under the same handlers.
        with handlers.trace() as probe:
            numpyro.factor(f"_{site['name']}_probe", 0.0)
        probes[site["name"]] = next(iter(probe))
        step = site["infer"].get("_scan_current_index")
        return site_transform(site)(jnp.asarray(free[site["name"]])[... if step is None else step])

    probes: dict[str, str] = {}
    trace = run_model(model, substitute)
    # A factor's value has one empty axis of its own.
    return _Run(trace, {name: [x[..., 0] for x in masks(trace[probes[name]])] for name in probes})


def _counted_values(site: Site) -> np.ndarray:
    values, keep = np.broadcast_arrays(site["value"], counted(site))
    return values[keep]


def _follow(
    model: Model,
    name: str,
    runs: list[_Run],
    markers: list[dict[str, np.ndarray]],
    found: Imputation,
) -> str | None:
    """Why the site is no imputation. If it is one, its unused entries are recorded."""
    site = runs[0].trace[name]
    hidden = ~counted(site)
    uses = np.zeros(hidden.shape, int)
    # An entry is known by its pair of values, which data could not match by chance.
    values = _pairs(*(run.trace[name]["value"] for run in runs))
    observations = [run.observations() for run in runs]
    for observed in observations[0]:
        pairs = np.sort(_pairs(*(each[observed] for each in observations)))
        matches = np.searchsorted(pairs, values, "right") - np.searchsorted(pairs, values, "left")
        if matches[hidden].any() and not _covers(site, runs[0].trace[observed]):
            return f"its support is not that of {observed!r}"
        uses += matches
    if np.any(uses[hidden] > 1):
        return "some of its entries are observed more than once"
    constrained = not isinstance(innermost(site_transform(site)), IdentityTransform)
    has_jacobian = np.all(np.broadcast_arrays(hidden | True, *runs[0].jacobian_masks[name]), axis=0)
    spare = hidden & (uses == 0)
    if constrained and np.any(has_jacobian == spare):
        return "its Jacobian is not counted for just the imputed entries, as .mask(False) would do"
    if not spare.any():
        return None
    # NumPyro gives this name to the site that obs_mask creates.
    if not uses[hidden].any() and not name.endswith("_unobserved"):
        return "it is not merged into any observed site"
    moved = _run(model, markers[0] | {name: np.where(spare, markers[1][name], markers[0][name])})
    before, after = runs[0].log_densities(), moved.log_densities()
    if not is_concrete([before, after]) or not all(map(np.array_equal, before, after)):
        return "the model reads entries of it that no observed site covers"
    found.unused[name] = spare
    return None


def _pairs(first: Any, second: Any) -> np.ndarray:
    return np.asarray(first, float) + 1j * np.asarray(second, float)


def _covers(latent: Site, observed: Site) -> bool:
    """Whether the latent site can take every value that the observed one can."""
    if observed["fn"].support.is_discrete or not is_all_ones(observed["scale"]):
        return False
    own, other = (innermost(site_transform(site)) for site in (latent, observed))
    if other.domain.event_dim:
        return False
    ends = jax.device_get([[f(jnp.asarray(x)) for x in (-np.inf, np.inf)] for f in (own, other)])
    (own_low, own_high), (low, high) = ((np.minimum(*x), np.maximum(*x)) for x in ends)
    return bool(np.max(own_low) <= np.max(low) and np.min(own_high) >= np.min(high))
