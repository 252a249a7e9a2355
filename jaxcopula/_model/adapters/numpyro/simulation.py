"""One NumPyro program as both a simulator of data and a model of them."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions, handlers
from numpyro.primitives import Messenger

from jaxcopula._model.adapters.numpyro import priors
from jaxcopula._model.adapters.numpyro.adapter import from_numpyro
from jaxcopula._model.adapters.numpyro.fixed import Pinned
from jaxcopula._model.adapters.numpyro.traces import Model, Site, is_data
from jaxcopula._model.adapters.priors.families import family
from jaxcopula._model.posterior import Posterior
from jaxcopula._runtime.staging import quickly_compiled

_USE_A_PAIR = "give jc.simulate a pair of functions for this model: (simulate, build)."


def given_data(model: Model, data: Mapping[str, Any]) -> Posterior:
    # A scan reads its observations at a traced index, which NumPy's arrays refuse.
    data = jax.device_put(data)
    return from_numpyro(handlers.condition(model, condition_fn=lambda x: data.get(_name(x, data))))


def _name(site: Site, observed: Collection[str]) -> str:
    """The user's name for a site. With `obs_mask`, NumPyro gives the rows seen a longer one."""
    name = site.get("name", "")
    is_split = isinstance(site.get("fn"), distributions.MaskedDistribution) and name not in observed
    short = name.removesuffix("_observed")
    return short if is_split and short in observed else name


def draw_data(
    model: Model, observed: Sequence[str], design: Mapping[str, Any], keys: Array
) -> dict[str, np.ndarray]:
    """Return the observed sites of one run for each key, stacked."""

    def run(key: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        simulator = handlers.seed(_Simulating(Pinned(model), observed, design), key)
        trace = handlers.trace(simulator).get_trace()
        sites = {_name(x, observed): x for x in trace.values() if x["type"] == "sample"}
        for option, names in ("observed", observed), ("design", design):
            if unknown := [name for name in names if name not in sites]:
                raise ValueError(
                    f"{option} names the site {unknown[0]!r}, but the sample sites are {[*sites]}."
                )
        censored = {name: _is_censored(sites[name]) for name in observed}
        return {name: sites[name]["value"] for name in observed}, censored

    try:
        data, censored = jax.device_get(quickly_compiled(jax.vmap(run))(keys))
    except NotImplementedError as error:
        raise ValueError(
            "One of the model's distributions cannot be sampled. Give it a sample method, or "
            f"{_USE_A_PAIR}"
        ) from error
    if names := [name for name, flags in censored.items() if flags.any()]:
        raise ValueError(
            f"The site {names[0]!r} is censored. Its distribution knows which rows were censored, "
            "but not by what rule, and NumPyro draws from it as if none were. Draw the values and "
            f"censor them yourself, with the indicators as part of the data: {_USE_A_PAIR}"
        )
    return data


def _is_censored(site: Site) -> Array:
    """Whether any entry's term is the probability of a range, in place of a density."""
    parts = [x for x in priors.parts(site["fn"]) if "Censored" in (family(x) or "")]
    return jnp.any(jnp.array([jnp.any(getattr(x, "censored", True)) for x in parts], bool))


class _Simulating(Messenger):
    """Draws the observed sites afresh, and puts a design in place of the priors that it names."""

    def __init__(self, model: Model, observed: Sequence[str], design: Mapping[str, Any]) -> None:
        super().__init__(model)
        self._observed, self._design = observed, design

    def process_message(self, site: Site) -> None:
        if site["type"] != "sample":
            return
        name = _name(site, self._observed)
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
