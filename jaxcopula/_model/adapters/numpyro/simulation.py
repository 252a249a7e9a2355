"""One NumPyro program as both a simulator of data and a model of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions, handlers
from numpyro.primitives import Messenger

from jaxcopula._model.adapters.numpyro import priors
from jaxcopula._model.adapters.numpyro.adapter import from_numpyro
from jaxcopula._model.adapters.numpyro.traces import Model, Site, is_data
from jaxcopula._model.posterior import Posterior
from jaxcopula._runtime.staging import quickly_compiled

_USE_A_PAIR = "give jc.simulate a pair of functions for this model: (simulate, build)."


def given_data(model: Model, data: Mapping[str, Any]) -> Posterior:
    # A scan reads its observations at a traced index, which NumPy's arrays refuse.
    return from_numpyro(handlers.condition(model, data=jax.device_put(data)))


def draw_data(
    model: Model, observed: Sequence[str], design: Mapping[str, Any], keys: Array
) -> dict[str, np.ndarray]:
    """Return the observed sites of one run for each key, stacked."""

    def run(key: Array) -> dict[str, Array]:
        simulator = handlers.seed(_Simulating(model, observed, design), key)
        trace = handlers.trace(simulator).get_trace()
        sites = [name for name, site in trace.items() if site["type"] == "sample"]
        for option, names in ("observed", observed), ("design", design):
            if unknown := [name for name in names if name not in sites]:
                raise ValueError(
                    f"{option} names the site {unknown[0]!r}, but the sample sites are {sites}."
                )
        return {name: trace[name]["value"] for name in observed}

    try:
        return jax.device_get(quickly_compiled(jax.vmap(run))(keys))
    except NotImplementedError as error:
        raise ValueError(
            "One of the model's distributions cannot be sampled. Give it a sample method, or "
            f"{_USE_A_PAIR}"
        ) from error


class _Simulating(Messenger):
    """Draws the observed sites afresh, and puts a design in place of the priors that it names."""

    def __init__(self, model: Model, observed: Sequence[str], design: Mapping[str, Any]) -> None:
        super().__init__(model)
        self._observed, self._design = observed, design

    def process_message(self, site: Site) -> None:
        if site["type"] != "sample":
            return
        name = site["name"]
        if name not in self._observed:
            _require_parameter(site)
        elif name in self._design:
            raise ValueError(f"design names the observed site {name!r}. Name only parameters.")
        if name not in self._design and not site["is_observed"]:
            return
        if site.get("_control_flow_done"):  # its steps have run, and later ones used its values
            raise ValueError(
                f"The site {name!r} is inside a scan or cond, where it cannot be replaced. Pass "
                "None for its observations; or for a design, give a function from a key to data."
            )
        own = site["fn"]
        if site["is_observed"]:  # without a plate, only the observations know how many they are
            batch = jnp.shape(site["value"])[: jnp.ndim(site["value"]) - own.event_dim]
            site.update(fn=own.expand(np.broadcast_shapes(batch, own.batch_shape)))
            site.update(value=None, is_observed=False)
            site["kwargs"]["sample_shape"] = ()
        else:
            site["fn"] = _in_place_of(own, self._design[name], name)


def _in_place_of(own: Any, given: Any, name: str) -> Any:
    if not isinstance(given, distributions.Distribution):
        if np.asarray(given).dtype.kind not in "biuf":
            raise TypeError(
                f"The design of {name!r} must be a number, an array or a NumPyro distribution, "
                f"not {type(given).__name__}."
            )
        given = distributions.Delta(jnp.asarray(given, None if own.is_discrete else float))
    try:
        return given.expand(own.shape()[: len(own.shape()) - given.event_dim])
    except ValueError:
        raise ValueError(
            f"The design of {name!r} has the shape {given.shape()}, and the site {own.shape()}."
        ) from None


def _require_parameter(site: Site) -> None:
    name = site["name"]
    if is_data(site):
        raise ValueError(
            f"The site {name!r} has observations, which a simulation would ignore. Name it in "
            "`observed`, so that it is simulated too."
        )
    if site["is_observed"]:
        raise ValueError(
            f"The factor {name!r} changes the model's density, but not what it simulates. Write it "
            f"as a distribution that can be sampled, or {_USE_A_PAIR}"
        )
    if reason := priors.why_improper(site):
        raise ValueError(
            f"The prior of {name!r} is improper ({reason}), so no data can be simulated from it, "
            "and its Bayes factors are arbitrary. Give it a proper prior."
        )
