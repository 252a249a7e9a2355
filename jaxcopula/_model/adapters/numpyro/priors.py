"""The priors of a NumPyro model's sites, in the form in which they are measured."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions, handlers

from jaxcopula._model.adapters.numpyro.traces import (
    Model,
    Site,
    at_origin,
    is_data,
    run_model,
    site_transform,
    wrapped_tfp,
)
from jaxcopula._model.adapters.priors.factors import Factors, Terms, trace_factors
from jaxcopula._model.adapters.priors.families import is_arrangement
from jaxcopula._model.adapters.priors.in_jax import Distribution, as_prior
from jaxcopula._model.adapters.priors.verdict import PARENT_OFFSET, Prior
from jaxcopula._model.adapters.sites import Sites
from jaxcopula._model.transforms import NumPyroTransform
from jaxcopula._runtime.eager import at_once


def parts(distribution: Any) -> Iterator[Any]:
    """A distribution and all those that it is made of."""
    if hasattr(distribution, "tfp_dist"):
        from jaxcopula._model.adapters.tfp import priors

        yield from priors.parts(distribution.tfp_dist)
        return
    yield distribution
    for held in jax.tree.leaves(vars(distribution), is_leaf=_is_distribution):
        if _is_distribution(held):
            yield from parts(held)


def _is_distribution(value: Any) -> bool:
    return isinstance(value, distributions.Distribution)


def why_improper(site: Site) -> str | None:
    """What is plain without measuring."""
    if any(isinstance(part, distributions.ImproperUniform) for part in parts(site["fn"])):
        return (
            "it is an ImproperUniform, which CircularReparam also creates. Give it a proper "
            "prior in place of any factor, or sample the angle without the reparameteriser."
        )
    if any(isinstance(x, distributions.IntervalCensoredDistribution) for x in parts(site["fn"])):
        return "it gives the probability of an interval, not a density. Use it only for data."
    if (prior := wrapped_tfp(site)) is None:
        return None
    from jaxcopula._model.adapters.tfp import priors

    priors.require_density(site["name"], prior)
    return priors.why_improper(prior)


def excess_log_jacobian(site: Site, free: Array) -> Any:
    """NumPyro takes a TFP distribution's Jacobian from TFP, where it may not suit the density."""
    if (prior := wrapped_tfp(site)) is None:
        return 0.0
    from jaxcopula._model.adapters.tfp import priors

    return priors.excess_log_jacobian(prior, free)


def measurable_sites(model: Model, names: list[str]) -> dict[str, Prior]:
    if not names:
        return {}
    with at_once():
        trace = run_model(model, functools.partial(at_origin, offset=PARENT_OFFSET))
    return {x: as_prior(_measurable(trace[x]), parts(trace[x]["fn"])) for x in names}


def read_factors(model: Model, latent: Sites, doubtful: list[str]) -> Factors:
    """`latent` has the types of the latent sites, and the supports of `doubtful` ones may cut."""

    def terms(values: Sites) -> Terms:
        trace = run_model(model, lambda site: values.get(site["name"]))
        found = Terms({}, {}, {}, {x: jnp.all(trace[x]["fn"].support(values[x])) for x in doubtful})
        for name, site in trace.items():
            if site["type"] == "sample":
                scale = 1 if site["scale"] is None else site["scale"]
                is_factor = site["is_observed"] and not is_data(site)
                total = jnp.sum(scale * site["fn"].log_prob(site["value"]))
                (found.factors if is_factor else found.log_densities)[name] = total
            if is_data(site):
                found.observed[name] = site["value"]
        return found

    def sample(key: Array, needed: set[str]) -> Sites:
        held = handlers.substitute(
            model, substitute_fn=lambda site: None if site["name"] in needed else at_origin(site)
        )
        trace = handlers.trace(handlers.seed(held, key)).get_trace()
        return {name: trace[name]["value"] for name in latent}

    return trace_factors(terms, latent, sample)


def _measurable(site: Site) -> Distribution:
    prior = site["fn"]
    while is_arrangement(prior):
        prior = prior.base_dist
    if hasattr(prior, "tfp_dist"):
        from jaxcopula._model.adapters.tfp import priors

        return priors.measurable(prior.tfp_dist)
    transform = site_transform(site | {"fn": prior})

    def log_density(free: Array) -> Array:
        value, log_jacobian = NumPyroTransform(transform, elementwise=False).constrain(free)
        return prior.log_prob(value).sum() + log_jacobian

    return Distribution(
        shape=prior.shape(),
        free_shape=tuple(transform.inverse_shape(prior.shape())),
        entrywise=not prior.event_shape,
        log_prob=prior.log_prob,
        sample=lambda key, count: prior.sample(key, (count,)),
        constrain=transform,
        unconstrain=transform.inv,
        log_slopes=lambda free: transform.log_abs_det_jacobian(free, transform(free)),
        log_density=log_density,
    )
