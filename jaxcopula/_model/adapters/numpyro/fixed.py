"""What a NumPyro model holds fixed: substituted sites, random keys and params."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.primitives import Messenger

from jaxcopula._model.adapters.numpyro.traces import Model, Site, at_origin, run_model
from jaxcopula._model.adapters.sites import Sites
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.staging import is_concrete
from jaxcopula._runtime.tracing.frozen import freeze


class Pinned(Messenger):
    """A model in which whatever the user has substituted is a constant, and no site at all.

    If there is a `key`, that is what `prng_key()` gives in it.
    """

    def __init__(self, model: Model, key: Array | None = None) -> None:
        super().__init__(model)
        self._key, self.takes_keys = key, False
        self._in_loops: set[str] = set()
        self.substituted: dict[str, int] = {}  # the sites that it has hidden, with their sizes

    def process_message(self, site: Site) -> None:
        if site["type"] == "prng_key" and site["kwargs"]["rng_key"] is None:
            site["value"], self.takes_keys = self._key, True
        elif site["type"] == "control_flow":
            for kind, values in site["kwargs"]["substitute_stack"]:
                if kind == "substitute" and not callable(values):
                    self._in_loops.update(values)
        elif site["type"] == "sample" and not site["is_observed"] and site["value"] is not None:
            has_run = site.get("_control_flow_done")  # in a scan, so it has a value in any case
            if not has_run or site["name"] in self._in_loops:
                self.substituted[site["name"]] = np.size(site["value"])
                site["stop"] = True


def require_unmoved(model: Pinned, samples: Mapping[str, Any]) -> None:
    """NumPyro's samplers put their own values over the substituted ones."""
    for name in sorted(model.substituted.keys() & samples.keys()):
        values = samples[name]
        if is_concrete(values) and np.unique(values).size > model.substituted[name]:
            raise ValueError(
                f"The site {name!r} is fixed by handlers.substitute, but the sampler ignored that "
                "and moved it, so these are the draws of another model. Fix it with handlers.do "
                "and sample again, or pass no samples."
            )


def note_fixed(model: Pinned, params: Sites) -> Findings:
    """Name what is not integrated over, and refuse a density that depends on chance."""
    if model.takes_keys:
        _require_no_chance(model)
    texts = [
        f"The param site {name!r} is held at its initial value, not integrated over."
        for name in _params_read(model, params)
    ] + [
        f"The site {name!r} is held at its substituted value, and its own density is left out."
        for name in sorted(model.substituted)
    ]
    note = Check.literal("fixed_param", " ".join(texts), Severity.NOTE)
    return note.fires() if texts else Findings()


def _log_densities(model: Model, params: Sites) -> Sites:
    def value(site: Site) -> Any:
        return params.get(site["name"]) if site["type"] == "param" else at_origin(site)

    sites = [site for site in run_model(model, value).values() if site["type"] == "sample"]
    return {site["name"]: jnp.sum(site["fn"].log_prob(site["value"])) for site in sites}


def _params_read(model: Model, params: Sites) -> list[str]:
    """Those that the density reads. A network's weights may all have been given priors."""
    owners = [name for name in sorted(params) for _ in jax.tree.leaves(params[name])]
    reads = freeze(lambda x: _log_densities(model, x), params).dependencies() if owners else ()
    return sorted({owners[index] for read in reads for index in read})


def _require_no_chance(model: Model) -> None:
    """What a key gives depends on the run, and even on the precision, so it cannot be had again."""
    program = freeze(lambda seed: _log_densities(Pinned(model, jax.random.key(seed)), {}), 0)
    if random := [
        x for x, read in program.outputs.unflatten(program.dependencies()).items() if read
    ]:
        raise ValueError(
            f"The density of {random[0]!r} depends on a random number, from numpyro.prng_key() or "
            "from a param that starts at a random value, so each run has a model of its own. Give "
            "that quantity a prior, or draw it once and pass it in as data; a param's value can be "
            "set with handlers.substitute."
        )
