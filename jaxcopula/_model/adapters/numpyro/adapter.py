"""A `Posterior` from a NumPyro model and its samples."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopula._model.adapters.draws import arviz_group, check_divergences, select_chains
from jaxcopula._model.adapters.missing import check_nans
from jaxcopula._model.adapters.numpyro.samples import (
    SAME_ARGUMENTS,
    check_energy,
    check_last_state,
    check_spare_sites,
    doubt_frozen_bounds,
    thaw,
)
from jaxcopula._model.adapters.sites import SiteCoordinates, flatten_draws
from jaxcopula._model.build import build_posterior
from jaxcopula._model.posterior import Posterior
from jaxcopula._runtime.extras import import_extra
from jaxcopula._runtime.precision import in_working_dtype
from jaxcopula._runtime.settings import usual_settings
from jaxcopula._runtime.staging import is_concrete


class _Samples(NamedTuple):
    values: Mapping[str, Any]
    statistics: Mapping[str, Any]  # under the names of NumPyro's extra fields
    mcmc: Any = None


@usual_settings()
def from_numpyro(
    model: Callable[..., Any],
    samples: Any = None,
    model_args: tuple[Any, ...] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    *,
    allow_improper: bool = False,
    position: Mapping[str, Any] | None = None,
    batch_size: int | None = None,
) -> Posterior:
    """Describe the posterior of a NumPyro model, with its constants and Jacobians.

    Positions are dicts of the continuous latent sites. Discrete sites are summed out.

    Args:
        model: The model function that was sampled, reparameterisers included.
        samples: An `MCMC` object that has run (best), a dict of samples with or without a chain
            axis, or ArviZ data. Without it, `evidence` makes draws of its own.
        model_args: The arguments that were passed to `mcmc.run` after the key.
        model_kwargs: Its keyword arguments.
        allow_improper: Accept sites without a normalised prior. The evidence then holds an
            arbitrary constant, and its printout says so.
        position: Without samples, values of some or all sites at which to start the search for
            the mode. By default it starts at zero on the unconstrained scale.
        batch_size: As in `from_draws`.

    Raises:
        ValueError: The model has no marginal likelihood, or the samples do not fit it. The
            message names the site.
    """
    import_extra("numpyro", "numpyro", "from_numpyro")
    from jaxcopula._model.adapters.numpyro.fixed import Pinned, require_unmoved
    from jaxcopula._model.adapters.numpyro.model import (
        log_densities,
        prior_of,
        source_of,
        trace_numpyro,
    )
    from jaxcopula._model.adapters.numpyro.survey import survey_model

    if not callable(model):
        raise TypeError(
            f"The model function comes first, not this {type(model).__name__}: "
            "jc.from_numpyro(model, mcmc, model_args=...)."
        )
    if not isinstance(model_args, tuple | list):
        raise TypeError(
            f"model_args must be a tuple, not {type(model_args).__name__}: write model_args=(x,)."
        )
    if samples is not None and position is not None:
        raise ValueError("Pass samples or position, not both: with samples, a draw is the start.")
    bound = Pinned(_bind(model, model_args, model_kwargs or {}))
    source = None if samples is None else _read(samples)
    survey = survey_model(bound, source.values if source else (), allow_improper)
    target, coordinates = trace_numpyro(bound, survey, batch_size)
    findings = survey.findings | check_nans(target, functools.partial(log_densities, bound))
    build = functools.partial(
        build_posterior,
        target,
        coordinates,
        data_fingerprint=survey.data_fingerprint,
        prior=prior_of(bound, survey),
        source=source_of(bound, survey, coordinates.layout),
    )
    if source is None or not coordinates.names:
        return build(start=_start(coordinates, position, survey.shapes), findings=findings)

    require_unmoved(bound, source.values)
    values = select_chains(source.values, survey.shapes, SAME_ARGUMENTS)
    kept = {s: source.statistics[f"z.{s}"] for s in values if f"z.{s}" in source.statistics}
    draws, saturation = flatten_draws(coordinates, values, kept)
    suspects = [s for s in coordinates.moving_sites if s not in kept]
    may_be_frozen = bool(suspects) and not survey.replayed and is_concrete(draws)
    last_position = getattr(source.mcmc and source.mcmc.last_state, "z", None)
    if isinstance(last_position, dict):
        findings |= check_spare_sites(last_position, survey.shapes)
        if may_be_frozen:
            arguments = model_args, model_kwargs or {}
            draws, saturation = thaw(coordinates, values, kept, suspects, source.mcmc, arguments)
            may_be_frozen = False
    if (energy := source.statistics.get("potential_energy")) is not None:
        findings |= check_energy(target, in_working_dtype(draws), energy)
    elif isinstance(last_position, dict):
        findings |= check_last_state(target, in_working_dtype(draws), source.mcmc.last_state)
    if may_be_frozen:
        findings |= doubt_frozen_bounds(suspects, draws, findings)
    findings |= saturation | check_divergences(source.statistics.get("diverging"))
    return build(draws=draws, findings=findings)


def _bind(model: Callable[..., Any], args: Any, kwargs: Mapping[str, Any]) -> Callable[[], Any]:
    try:
        inspect.signature(model, follow_wrapped=False).bind(*args, **kwargs)
    except TypeError as error:
        raise TypeError(f"The model cannot be called: {error}. {SAME_ARGUMENTS}") from None
    except ValueError:  # it has no signature to check
        pass
    return functools.partial(model, *args, **kwargs)


def _read(samples: Any) -> _Samples:
    if hasattr(samples, "get_samples"):
        if samples.last_state is None:
            raise ValueError("This MCMC object has no samples yet: call mcmc.run first.")
        values = samples.get_samples(group_by_chain=True)
        if isinstance(values, Mapping):
            return _Samples(values, samples.get_extra_fields(group_by_chain=True), samples)
    elif (posterior := arviz_group(samples, "posterior")) is not None:
        statistics = arviz_group(samples, "sample_stats") or {}
        return _Samples(posterior, statistics | {"potential_energy": statistics.get("lp")})
    elif isinstance(samples, Mapping):
        return _Samples(samples, {})
    raise TypeError(
        "samples must be the MCMC object of a NumPyro model, a dict of samples, or ArviZ data "
        f"with a posterior group, not this {type(samples).__name__}. For a sampler that was given "
        "a potential_fn, use jc.from_draws."
    )


def _start(
    coordinates: SiteCoordinates, position: Mapping[str, Any] | None, shapes: Mapping[str, Any]
) -> Array:
    origin = jnp.zeros(len(coordinates.names))
    if not position:
        return origin
    if unknown := [site for site in position if site not in shapes]:
        raise ValueError(f"position names {unknown}, but the latent sites are {list(shapes)}.")
    given = {site: jnp.broadcast_to(jnp.asarray(x), shapes[site]) for site, x in position.items()}
    free = coordinates.to_free(coordinates.constrain(origin)[0] | given)
    return coordinates.layout.join(coordinates.layout.split(origin) | {s: free[s] for s in given})
