"""A `Posterior` from a NumPyro model and its samples."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._checks import Check, Findings, Severity
from jaxcopula._interop.draws import arviz_group, check_divergences, select_chains
from jaxcopula._interop.extras import import_extra
from jaxcopula._interop.sites import (
    SiteCoordinates,
    Sites,
    SiteTarget,
    flatten_draws,
    improper_priors,
)
from jaxcopula._numerics.staging import compiled, is_concrete
from jaxcopula._posterior.build import build_posterior
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._posterior.target import evaluate

_SAME_ARGUMENTS = "Pass the model, model_args and model_kwargs that were given to the sampler."

ENERGY_MISMATCH = Check(
    "energy_mismatch",
    "The model's log density differs from the one that the sampler recorded, by amounts that vary "
    "by {energy_gap:.3g} over the draws, so these are not its draws. " + _SAME_ARGUMENTS + " If "
    'they are the same, keep the unconstrained draws: mcmc.run(..., extra_fields=("z.<site>",)).',
)


class _Samples(NamedTuple):
    values: Mapping[str, Any]
    statistics: Mapping[str, Any]  # under the names of NumPyro's extra fields
    mcmc: Any = None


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
            axis, or ArviZ data. Leave it out for `laplace` and `copula_laplace`.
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
    from jaxcopula._interop.numpyro_model import survey_model, trace_numpyro

    if not callable(model):
        raise TypeError(
            f"The model function comes first, not a {type(model).__name__}: "
            "jc.from_numpyro(model, mcmc, model_args=...)."
        )
    if not isinstance(model_args, tuple | list):
        raise TypeError(
            f"model_args must be a tuple, not {type(model_args).__name__}: write model_args=(x,)."
        )
    if samples is not None and position is not None:
        raise ValueError("Pass samples or position, not both: with samples, a draw is the start.")
    bound = functools.partial(model, *model_args, **(model_kwargs or {}))
    source = None if samples is None else _read(samples)
    survey = survey_model(bound, source.values if source else ())
    findings = survey.findings | improper_priors(survey.improper, allow_improper)
    target, coordinates = trace_numpyro(bound, survey, batch_size)
    build = functools.partial(
        build_posterior, target, coordinates, data_fingerprint=survey.data_fingerprint
    )
    if source is None:
        return build(start=_start(coordinates, position, survey.shapes), findings=findings)

    values = select_chains(source.values, survey.shapes, _SAME_ARGUMENTS)
    kept = {s: source.statistics[f"z.{s}"] for s in values if f"z.{s}" in source.statistics}
    draws, saturation = flatten_draws(coordinates, values, kept)
    suspects = [] if survey.replayed else [s for s in coordinates.moving_sites if s not in kept]
    if suspects and is_concrete(draws):
        if isinstance(_last_free(source.mcmc), dict):
            draws, saturation = _thaw(
                coordinates, values, kept, suspects, source.mcmc, (model_args, model_kwargs or {})
            )
        else:
            findings |= _doubt_frozen_bounds(suspects, draws, target, source.statistics)
    if (energy := source.statistics.get("potential_energy")) is not None:
        findings |= _check_energy(evaluate(target, draws), energy)
    findings |= saturation | check_divergences(source.statistics.get("diverging"))
    return build(draws=draws, findings=findings)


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


def _frozen_bound_message(sites: list[str]) -> str:
    fields = tuple(f"z.{site}" for site in sites)
    return (
        f"The bounds of {', '.join(map(repr, sites))} depend on another site. In such a model "
        "NumPyro's get_samples() returns wrong values, computed with the bounds at the sampler's "
        f"start. Run mcmc.run(..., extra_fields={fields!r}) and pass the MCMC object itself."
    )


def _last_free(mcmc: Any) -> Any:
    return getattr(getattr(mcmc, "last_state", None), "z", None)


def _thaw(
    coordinates: SiteCoordinates,
    values: Sites,
    kept: Sites,
    suspects: list[str],
    mcmc: Any,
    arguments: tuple[Any, Any],
) -> tuple[Array, Findings]:
    """Recover draws that NumPyro constrained with frozen bounds, by undoing its own transform.

    The sampler's last state is unconstrained, so it shows for each chain whether that worked.
    """
    candidates = [kept]
    # This fails if the sampler has no such inverse, or made its bounds inside pmap or vmap.
    with contextlib.suppress(TypeError, jax.errors.UnexpectedTracerError):
        inverse = mcmc.sampler.postprocess_fn(*arguments)
        candidates.insert(0, kept | inverse({s: values[s] for s in suspects}, invert=True))
    for free in candidates:
        draws, saturation = flatten_draws(coordinates, values, free)
        ends = jax.vmap(coordinates.layout.split)(draws[:, -1])
        last = _last_free(mcmc)
        if all(np.allclose(np.ravel(ends[s]), np.ravel(last[s]), atol=1e-3) for s in suspects):
            return draws, saturation
    raise ValueError(_frozen_bound_message(suspects))


def _doubt_frozen_bounds(
    suspects: list[str], draws: Array, target: SiteTarget, statistics: Mapping[str, Any]
) -> Findings:
    """Bare samples do not say where they came from: refuse them if they are provably wrong."""
    message = _frozen_bound_message(suspects)
    if np.isnan(draws).any():
        raise ValueError(f"Some draws are outside their bounds. {message}")
    if (energy := statistics.get("potential_energy")) is None:
        text = f"{message} Draws from any other source are not affected."
        return Check.literal("frozen_bounds", text, Severity.CAUTION).fires()
    if _check_energy(evaluate(target, draws), energy).values[ENERGY_MISMATCH.name]:
        raise ValueError(message)
    return Findings()


@compiled
def _check_energy(log_densities: Array, energy: Array) -> Findings:
    # A constant offset is no fault of the draws, and converters differ on the sign of `lp`.
    energy = energy.reshape(log_densities.shape).astype(log_densities.dtype)
    usable = jnp.isfinite(log_densities)
    gap = jnp.minimum(*(jnp.std(log_densities + sign * energy, where=usable) for sign in (1, -1)))
    tolerance = 0.02 + 1e-5 * jnp.mean(jnp.abs(energy))
    return ENERGY_MISMATCH.fires(gap > tolerance, energy_gap=gap)
