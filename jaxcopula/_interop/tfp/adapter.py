"""A `Posterior` from a pinned TensorFlow Probability joint distribution and its draws."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._extras import import_extra
from jaxcopula._interop.draws import arviz_group, fingerprint, select_chains
from jaxcopula._interop.sites import SiteCoordinates, Sites, SiteTarget, flatten_draws, trace_model
from jaxcopula._posterior.build import build_posterior
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._posterior.transforms import Bijector, Shape


def from_tfp(
    pinned_model: Any,
    draws: Any = None,
    *,
    chain_axis: int | None = None,
    batch_size: int | None = None,
) -> Posterior:
    """Describe the posterior of a TFP model on the JAX substrate, with its Jacobians.

    Positions are dicts of the unpinned variables, by name.

    Args:
        pinned_model: `joint_distribution.experimental_pin(y=observed)`.
        draws: Constrained draws of the unpinned variables: a dict, a named tuple, or a list in
            the model's order. Leave them out for `laplace` and `copula_laplace`.
        chain_axis: For draws with two leading axes, the one that runs over chains: 1 for TFP's own
            samplers, 0 for most others. By default it is the shorter of the two.
        batch_size: As in `from_draws`.
    """
    import_extra("tensorflow_probability.substrates.jax", "tfp", "from_tfp")
    if not hasattr(pinned_model, "pins") or ".substrates.jax." not in type(pinned_model).__module__:
        raise TypeError(
            "from_tfp needs a pinned joint distribution of tensorflow_probability.substrates.jax, "
            f"not this {type(pinned_model).__name__}. Pass model.experimental_pin(y=observed)."
        )
    if chain_axis not in (None, 0, 1):
        raise ValueError(f"chain_axis must be 0, 1 or None, not {chain_axis!r}.")
    shapes, target, coordinates = _trace(pinned_model, batch_size)
    data = fingerprint(jax.tree.leaves(pinned_model.pins))
    if draws is None:
        start = jnp.zeros(len(coordinates.names))
        return build_posterior(target, coordinates, start=start, data_fingerprint=data)

    if (posterior := arviz_group(draws, "posterior")) is not None:
        draws, chain_axis = posterior, 0
    named = _by_name(draws, list(shapes))
    values = select_chains(named, shapes, "Pass the states that the sampler returned.")
    site = next(iter(shapes))
    if np.ndim(named[site]) - len(shapes[site]) == 2:
        first, second = values[site].shape[:2]
        if chain_axis == 1 or (chain_axis is None and second <= first):
            values = {name: chains.swapaxes(0, 1) for name, chains in values.items()}
    flat, findings = flatten_draws(coordinates, values, {})
    return build_posterior(
        target, coordinates, draws=flat, findings=findings, data_fingerprint=data
    )


def _by_name(draws: Any, names: list[str]) -> Mapping[str, Any]:
    if isinstance(draws, Mapping):
        return draws
    if hasattr(draws, "all_states"):  # sample_chain's result, with its trace
        return _by_name(draws.all_states, names)
    if hasattr(draws, "_asdict"):
        return draws._asdict()
    parts = draws if isinstance(draws, tuple | list) else [draws]
    if len(parts) != len(names):
        raise ValueError(
            f"The model has the unpinned variables {names}, but the draws have {len(parts)} parts."
        )
    return dict(zip(names, parts, strict=True))


def _trace(
    pinned: Any, batch_size: int | None
) -> tuple[dict[str, Shape], SiteTarget, SiteCoordinates]:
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

    def site_transforms(values: Sites) -> dict[str, Bijector]:
        parts, _ = joint.sample_distributions(seed=jax.random.key(0), **values, **pinned.pins)
        priors = dict(zip(joint._flat_resolve_names(), joint._model_flatten(parts), strict=True))
        return {name: _transform(name, priors[name]) for name in names}

    shapes = {name: tuple(shape) for name, shape in unpack(pinned.event_shape).items()}
    free_shapes, entrywise = {}, []

    def survey(values: Sites) -> None:
        for name, transform in site_transforms(values).items():
            free_shapes[name] = transform.free_shape(shapes[name])
            entrywise.append(transform.elementwise)

    jax.eval_shape(survey, {x: jax.ShapeDtypeStruct(shapes[x], dtypes[x]) for x in names})
    bijector = pinned.experimental_default_event_space_bijector()

    def to_values(free: Sites) -> tuple[Sites, Array]:
        free = unpack(pack(free))  # in the model's own dtypes
        values = unpack(bijector.forward(pack(free)))
        # Site by site, because some of TFP's own Jacobians do not suit its densities.
        terms = [t.constrain(free[name])[1] for name, t in site_transforms(values).items()]
        return values, sum(terms, jnp.zeros(()))

    def log_density(free: Sites) -> Array:
        values, log_jacobian = to_values(free)
        log_joint = pinned.unnormalized_log_prob(pack(values))
        if log_joint.shape:
            raise ValueError(
                f"The model's log density has the shape {log_joint.shape}, so it is a batch of "
                "models. Use an AutoBatched joint distribution, or wrap parts in tfd.Independent."
            )
        return log_joint + log_jacobian

    return shapes, *trace_model(
        log_density,
        to_values,
        lambda values: unpack(bijector.inverse(pack(values))),
        shapes=shapes,
        free_shapes=free_shapes,
        entrywise_transforms=all(entrywise),
        batch_size=batch_size,
    )


def _transform(name: str, prior: Any) -> Bijector:
    layer = prior
    while layer is not None:
        if getattr(layer, "input_output_cholesky", False):
            raise ValueError(
                f"The variable {name!r} has input_output_cholesky=True, so its log_prob is not the "
                "density of its values. Use tfd.CholeskyLKJ, or the full matrix."
            )
        layer = getattr(layer, "distribution", None)
    if (bijector := prior.experimental_default_event_space_bijector()) is None:
        raise ValueError(
            f"The variable {name!r} is discrete, or has a support that TFP cannot unconstrain, so "
            "it cannot be integrated. Pin it if it is data, or sum it out."
        )
    return Bijector(bijector)
