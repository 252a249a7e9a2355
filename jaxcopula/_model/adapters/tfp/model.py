"""Reading a pinned TFP joint distribution: its density, its transforms and its priors."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._model.adapters.missing import check_nans
from jaxcopula._model.adapters.priors.cuts import Dialect
from jaxcopula._model.adapters.priors.factors import Factors, Terms, trace_factors
from jaxcopula._model.adapters.priors.families import are_swept
from jaxcopula._model.adapters.priors.in_jax import as_prior
from jaxcopula._model.adapters.priors.verdict import PARENT_OFFSET, judge_priors
from jaxcopula._model.adapters.sites import (
    SiteCoordinates,
    Sites,
    SiteTarget,
    trace_coordinates,
    trace_target,
)
from jaxcopula._model.adapters.tfp import priors
from jaxcopula._model.observations import summarise
from jaxcopula._model.prior import Prior, models_prior
from jaxcopula._model.transforms import Bijector, Shape
from jaxcopula._runtime.checks import Findings
from jaxcopula._runtime.eager import at_once

_TFP = Dialect(
    "tfp.experimental.distributions.IncrementLogProb({})",
    "Sample an unconstrained variable, and transform it in the model.",
)


def trace_tfp(
    pinned: Any, allow_improper: bool, batch_size: int | None
) -> tuple[dict[str, Shape], SiteTarget, SiteCoordinates, int, Findings]:
    """The shapes, the target, the coordinates, the fingerprint of the data, and the findings."""
    names, joint = pinned._flat_resolve_names(), pinned.distribution
    dtypes = dict(zip(names, pinned._model_flatten(pinned.dtype), strict=True))
    for name, dtype in dtypes.items():
        if not jax.tree_util.all_leaves([dtype]) or not jnp.issubdtype(dtype, jnp.floating):
            raise ValueError(
                f"The variable {name!r} is not one continuous array, so it cannot be integrated. "
                "Pin it if it is data, sum it out if it is discrete, or unnest it."
            )

    def pack(sites: Sites) -> Any:
        return pinned._model_unflatten([jnp.asarray(sites[name], dtypes[name]) for name in names])

    def unpack(structure: Any) -> Sites:
        return dict(zip(names, pinned._model_flatten(structure), strict=True))

    def site_priors(values: Sites) -> Sites:
        named = _distributions(joint, values | pinned.pins)
        return {name: named[name] for name in names}

    shapes = {name: _known(name, shape) for name, shape in unpack(pinned.event_shape).items()}
    free_shapes, entrywise, improper, unswept = {}, [], {}, []
    increments: list[str] = []

    def survey(values: Sites) -> None:
        named = _distributions(joint, values | pinned.pins)
        increments.extend(name for name, part in named.items() if priors.is_increment(part))
        for name, prior in site_priors(values).items():
            priors.require_density(name, prior)
            transform = Bijector(prior.experimental_default_event_space_bijector())
            free_shapes[name] = transform.free_shape(shapes[name])
            entrywise.append(transform.elementwise)
            if reason := priors.why_improper(prior):
                improper[name] = reason
            elif math.prod(free_shapes[name]) and not are_swept(priors.parts(prior)):
                unswept.append(name)

    example = {x: jax.ShapeDtypeStruct(shapes[x], dtypes[x]) for x in names}
    jax.eval_shape(survey, example)
    bijector = pinned.experimental_default_event_space_bijector()

    doubtful = {}
    if unswept:
        with at_once():
            near_origin = {x: jnp.full(free_shapes[x], PARENT_OFFSET) for x in names}
            found = site_priors(unpack(bijector.forward(pack(near_origin))))
        doubtful = {
            x: as_prior(priors.measurable(found[x]), priors.parts(found[x])) for x in unswept
        }
    factors = (lambda: _read_increments(pinned, example, increments)) if increments else None
    log_constant, findings, spare, _ = judge_priors(
        doubtful, improper, allow_improper, _TFP, factors
    )
    data, outline = summarise(jax.tree.leaves(pinned.pins), spare)

    def to_values(free: Sites) -> tuple[Sites, Array]:
        free = unpack(pack(free))  # in the model's own dtypes
        values = unpack(bijector.forward(pack(free)))
        # Site by site, because some of TFP's own Jacobians do not suit its densities.
        terms = [priors.log_jacobian(p, free[name]) for name, p in site_priors(values).items()]
        return values, sum(terms, jnp.zeros(()))

    def log_density(free: Sites) -> Array:
        values, log_jacobian = to_values(free)
        log_joint = pinned.unnormalized_log_prob(pack(values))
        if log_joint.shape:
            raise ValueError(
                f"The model's log density has the shape {log_joint.shape}, so it is a batch of "
                "models. Use an AutoBatched joint distribution, or wrap parts in tfd.Independent."
            )
        return log_joint + log_jacobian + log_constant

    coordinates = trace_coordinates(
        to_values,
        lambda values: unpack(bijector.inverse(pack(values))),
        shapes=shapes,
        free_shapes=free_shapes,
        entrywise_transforms=all(entrywise),
    )
    target = trace_target(log_density, coordinates.layout, batch_size)

    def log_densities(free: Sites) -> Sites:
        values = to_values(free)[0] | pinned.pins
        return {x: part.log_prob(values[x]) for x, part in _distributions(joint, values).items()}

    findings |= outline | check_nans(target, log_densities)
    return shapes, target, coordinates, data, findings


def _distributions(joint: Any, values: Sites) -> Sites:
    parts, _ = joint.sample_distributions(seed=jax.random.key(0), **values)
    return dict(zip(joint._flat_resolve_names(), joint._model_flatten(parts), strict=True))


def _sample(pinned: Any, key: Array) -> Sites:
    values = pinned._model_flatten(pinned.sample_unpinned(seed=key))
    return dict(zip(pinned._flat_resolve_names(), values, strict=True))


def _read_increments(pinned: Any, example: Sites, increments: list[str]) -> Factors:
    def latent(values: Sites) -> Sites:
        return {name: x for name, x in values.items() if name not in increments}

    def terms(values: Sites) -> Terms:
        values = dict.fromkeys(increments, jnp.zeros(0)) | values | pinned.pins
        parts = _distributions(pinned.distribution, values)
        totals = {name: jnp.sum(part.log_prob(values[name])) for name, part in parts.items()}
        observed = {str(i): x for i, x in enumerate(jax.tree.leaves(latent(pinned.pins)))}
        return Terms({name: totals[name] for name in increments}, latent(totals), observed, {})

    return trace_factors(terms, latent(example), lambda key, _: latent(_sample(pinned, key)))


def prior_of(pinned: Any, shapes: dict[str, Shape], improper: bool) -> Prior:
    return models_prior(lambda key: _sample(pinned, key), shapes, improper)


def _known(name: str, shape: Any) -> Shape:
    try:
        return tuple(shape)
    except ValueError:
        raise ValueError(
            f"TFP does not know the shape of the variable {name!r}. Give each of its steps a "
            "variable of its own, or use tfd.MarkovChain."
        ) from None
