"""A NumPyro model's density and transforms, as functions of its free sites."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import transforms
from numpyro.infer import util

from jaxcopula._model.adapters.numpyro.priors import excess_log_jacobian
from jaxcopula._model.adapters.numpyro.survey import Survey
from jaxcopula._model.adapters.numpyro.traces import (
    Model,
    Site,
    innermost,
    run_model,
    site_transform,
)
from jaxcopula._model.adapters.sites import (
    Layout,
    SiteCoordinates,
    Sites,
    SiteTarget,
    trace_coordinates,
    trace_target,
)
from jaxcopula._model.posterior import Source
from jaxcopula._model.prior import Prior, models_prior
from jaxcopula._model.transforms import NumPyroTransform, Simplex
from jaxcopula._runtime.extras import import_extra
from jaxcopula._runtime.staging import Function


def trace_numpyro(
    model: Model, survey: Survey, batch_size: int | None
) -> tuple[SiteTarget, SiteCoordinates]:
    @_pruned
    def to_values(free: Sites) -> tuple[Sites, Array]:
        trace = _run_at(model, free)
        # Not the trace's values: all that comes out of one scan would seem to be interdependent.
        pairs = {
            name: _constrain(trace[name], free[name], survey.unused.get(name)) for name in free
        }
        log_jacobian = sum((term for _, term in pairs.values()), jnp.zeros(()))
        return {name: value for name, (value, _) in pairs.items()}, log_jacobian

    @_pruned
    def to_free(values: Sites) -> Sites:
        trace = run_model(model, lambda site: values.get(site["name"]))
        return {name: invert(site_transform(trace[name]), values[name]) for name in values}

    coordinates = trace_coordinates(
        to_values,
        to_free,
        shapes=survey.shapes,
        free_shapes=survey.free_shapes,
        entrywise_transforms=survey.entrywise_transforms,
        unused=survey.unused,
    )
    log_density = functools.partial(_log_density, model, survey)
    return trace_target(log_density, coordinates.layout, batch_size), coordinates


def source_of(model: Model, survey: Survey, layout: Layout) -> Source:
    if survey.enumerated:  # the prior of a continuous site may be a mixture over a discrete one
        return Source()

    def log_prior(flat: Array) -> Array:
        free = layout.split(flat)
        terms = log_densities(model, free)
        return sum((jnp.sum(terms[site]) for site in free), jnp.zeros(()))

    return Source(log_prior, lambda flat: _log_density(model, survey, layout.split(flat)))


def _log_density(model: Model, survey: Survey, free: Sites) -> Array:
    summed = model
    if survey.enumerated:
        import_extra("funsor", "numpyro", "Summing out a discrete site")
        from numpyro.contrib.funsor import config_enumerate, enum

        summed = enum(config_enumerate(model), -survey.plate_nesting - 1)
    with handlers.seed(rng_seed=0):
        energy = util.potential_energy(summed, (), {}, free, enum=survey.enumerated)
    trace = _run_at(model, free) if survey.from_tfp else {}
    excess = sum(excess_log_jacobian(trace[x], free[x]) for x in survey.from_tfp)
    return survey.log_constant - energy - excess


def _run_at(model: Model, free: Sites) -> dict[str, Site]:
    def constrained(site: Site) -> Any:
        is_latent = site["type"] == "sample" and site["name"] in free
        return site_transform(site)(free[site["name"]]) if is_latent else None

    return run_model(model, constrained)


def log_densities(model: Model, free: Sites) -> Sites:
    """Each site's terms. NumPyro gives minus infinity for a NaN value, and here it is NaN."""
    terms = {}
    for name, site in _run_at(model, free).items():
        if site["type"] == "sample":
            value, term = site["value"], site["fn"].log_prob(site["value"])
            is_nan = jnp.isnan(value).any(axis=tuple(range(-site["fn"].event_dim, 0)))
            terms[name] = jnp.where(is_nan & jnp.isinf(term), term - term, term)
    return terms


def prior_of(model: Model, survey: Survey) -> Prior:
    @_pruned
    def sample(key: Array) -> Sites:
        trace = handlers.trace(handlers.seed(model, key)).get_trace()
        return {name: trace[name]["value"] for name in survey.shapes}

    return models_prior(sample, survey.shapes, "improper_prior" in survey.findings.values)


def invert(transform: Any, value: Array) -> Array:
    if isinstance(innermost(transform), transforms.StickBreakingTransform):
        # NumPyro's inverse subtracts from 1, which loses every small probability.
        offsets = np.log(np.arange(value.shape[-1] - 1, 0, -1)).astype(value.dtype)
        return Simplex().unconstrain(value) + offsets
    return transform.inv(value)


def _constrain(site: Site, free: Array, unused: np.ndarray | None) -> tuple[Array, Array]:
    transform = site_transform(site)
    if unused is not None:  # only entrywise transforms have such entries
        value = transform(free)
        log_slopes = innermost(transform).log_abs_det_jacobian(free, value)
        return value, jnp.sum(jnp.where(unused, 0, log_slopes))
    value, log_jacobian = NumPyroTransform(transform, elementwise=False).constrain(free)
    return value, log_jacobian - excess_log_jacobian(site, free)


def _pruned(function: Function) -> Function:
    """Return a function that does only those operations of this one that its result depends on.

    A model runs as a whole, even for its transforms or its prior. Without the likelihood's
    operations those hold no data, and so data of every length share their compiled code.
    """

    @functools.wraps(function)
    def call(*inputs: object) -> object:
        traced, result = jax.make_jaxpr(function, return_shape=True)(*inputs)
        needed, kept = set(map(id, traced.jaxpr.outvars)), []
        # Inner bodies stay as they are, since `freeze` tells a stale one by its identity.
        for equation in reversed(traced.jaxpr.eqns):
            if equation.effects or needed.intersection(map(id, equation.outvars)):
                needed.update(map(id, equation.invars))
                kept.append(equation)
        jaxpr = traced.jaxpr.replace(eqns=kept[::-1])
        outputs = jax.core.eval_jaxpr(jaxpr, traced.consts, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return cast(Function, call)
