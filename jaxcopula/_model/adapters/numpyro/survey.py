"""What a NumPyro model holds, and whether it has a marginal likelihood."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from numpyro.distributions import constraints, transforms
from numpyro.infer import util

from jaxcopula._model.adapters.numpyro import priors
from jaxcopula._model.adapters.numpyro.fixed import Pinned, note_fixed
from jaxcopula._model.adapters.numpyro.imputation import find_imputation
from jaxcopula._model.adapters.numpyro.traces import (
    Model,
    Site,
    at_origin,
    innermost,
    is_all_ones,
    is_data,
    layers,
    masks,
    run_model,
    site_transform,
    wrapped_tfp,
)
from jaxcopula._model.adapters.priors.cuts import Dialect
from jaxcopula._model.adapters.priors.families import are_swept
from jaxcopula._model.adapters.priors.verdict import judge_priors
from jaxcopula._model.adapters.sites import Sites, caution_scaled
from jaxcopula._model.observations import summarise
from jaxcopula._model.transforms import Shape
from jaxcopula._runtime.checks import Findings
from jaxcopula._runtime.staging import is_concrete, lightly_compiled
from jaxcopula._runtime.tracing.frozen import Frozen, freeze

_NUMPYRO = Dialect(
    'numpyro.factor("normaliser", {})',
    "Declare the support that the density has, or use a TruncatedDistribution.",
)


@dataclasses.dataclass
class Survey:
    """What one abstract run of a model shows."""

    shapes: dict[str, Shape] = dataclasses.field(default_factory=dict)
    free_shapes: dict[str, Shape] = dataclasses.field(default_factory=dict)
    improper: dict[str, str] = dataclasses.field(default_factory=dict)
    masked: dict[str, bool] = dataclasses.field(default_factory=dict)  # is it unconstrained?
    unused: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    unswept: list[str] = dataclasses.field(default_factory=list)
    from_tfp: list[str] = dataclasses.field(default_factory=list)
    params: Sites = dataclasses.field(default_factory=dict)  # their shapes and types
    findings: Findings = dataclasses.field(default_factory=Findings)
    entrywise_transforms: bool = True
    enumerated: bool = False
    plate_nesting: int = 0
    # NumPyro constrains its draws with the first bounds it saw, unless it has cause to replay.
    replayed: bool = False
    data_fingerprint: int = 0
    log_constant: float = 0.0  # that renormalises a cut prior
    latent: Sites = dataclasses.field(default_factory=dict)  # shapes and types, discrete ones too
    has_factors: bool = False


def survey_model(model: Pinned, sampled: Collection[str], allow_improper: bool) -> Survey:
    """Refuse what has no marginal likelihood. An ordinary model is traced, but not computed."""
    survey = Survey()
    observations: list[tuple[Any, Any]] = []

    def run(_: None) -> list[tuple[Any, Any]]:
        trace = run_model(model, at_origin)
        for site in trace.values():
            _survey_site(survey, site, sampled)
        observes = any(site.get("is_observed") for site in trace.values())
        if model.substituted and not observes:
            raise ValueError(
                f"The model observes nothing, and handlers.substitute only fixes the value of "
                f"{next(iter(model.substituted))!r}. If that is data, use handlers.condition."
            )
        if not survey.shapes and not observes:
            raise ValueError(
                "The model has no parameters and observes nothing. Pass its data in model_args."
            )
        if survey.enumerated:
            # Without plates, enumeration sums over the wrong axes and gives no error of its own.
            util._validate_model(trace, plate_warning="error")
        found = [_observation(site) for site in trace.values() if is_data(site)]
        observations[:] = [pair for pair in found if is_concrete(pair)]
        return [pair for pair in found if not is_concrete(pair)]

    derived = freeze(run, None)
    if derived.outputs.num_leaves:  # such as obs=jnp.log(y)
        observations += _evaluate(derived)
    seen = [_unmasked(*pair) for pair in observations] if is_concrete(observations) else []
    imputed = _survey_masked(survey, model) if survey.masked else None
    doubtful = priors.measurable_sites(model, survey.unswept)
    read = functools.cache(lambda: priors.read_factors(model, survey.latent, survey.unswept))
    factors = read if survey.has_factors else None
    survey.log_constant, findings, spare, _ = judge_priors(
        doubtful, survey.improper, allow_improper, _NUMPYRO, factors
    )
    if imputed is not None or (factors and factors().observations_move):
        seen = imputed or []
    survey.data_fingerprint, outline = summarise(seen, spare)
    survey.findings |= findings | outline
    survey.findings |= note_fixed(model, survey.params)
    return survey


def _survey_masked(survey: Survey, model: Model) -> list[np.ndarray] | None:
    """Returns the observations without the imputed ones, if that is what the masks are for."""
    imputation = find_imputation(model, list(survey.masked))
    survey.unused = imputation.unused
    for name, reason in imputation.faults.items():
        if not survey.masked[name]:
            raise ValueError(
                f"The latent site {name!r} is masked, which removes its prior and can remove its "
                f"Jacobian, so the model has no marginal likelihood: {reason}"
            )
        survey.improper[name] = f"it is masked, and {reason}"
    return imputation.seen


def _observation(site: Site) -> tuple[Any, list[Any]]:
    return site["value"], masks(site)


def _unmasked(value: Any, masks: list[Any]) -> np.ndarray:
    value, *masks = np.broadcast_arrays(value, True, *masks)
    return value[np.all(masks, axis=0)]


@lightly_compiled
def _evaluate(program: Frozen) -> Any:
    return program(None)


def _survey_site(survey: Survey, site: Site, sampled: Collection[str]) -> None:
    name = site["name"]
    if site["type"] == "deterministic":
        survey.replayed = True
    elif site["type"] == "plate":
        size, subsample_size = site["args"]
        if subsample_size not in (None, size):
            raise ValueError(
                f"The plate {name!r} subsamples {subsample_size} of {size} items, so the model's "
                "density is random and has no marginal likelihood. Remove subsample_size."
            )
    elif site["type"] == "param":
        survey.params[name] = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)), site["value"]
        )
    elif site["type"] == "sample":
        dims = [-frame.dim for frame in site["cond_indep_stack"] if frame.dim is not None]
        survey.plate_nesting = max([survey.plate_nesting, *dims])
        if not site["is_observed"]:
            _survey_latent(survey, site, sampled)
            value = site["value"]
            survey.latent[name] = jax.ShapeDtypeStruct(jnp.shape(value), jnp.result_type(value))
        elif not is_data(site):
            survey.has_factors = True
        elif not is_all_ones(site["scale"]):
            survey.findings |= caution_scaled(name, "scale")


def _survey_latent(survey: Survey, site: Site, sampled: Collection[str]) -> None:
    name, support = site["name"], site["fn"].support
    if not is_all_ones(site["scale"]):
        raise ValueError(
            f"The latent site {name!r} is scaled, so its prior is not normalised and NumPyro "
            "scales its Jacobian too. Move it out of the scale handler."
        )
    if any(isinstance(layer, distributions.Delta) for layer in layers(site["fn"])):
        raise ValueError(
            f"The latent site {name!r} is a Delta, which has no density. Use numpyro.deterministic."
        )
    masked = not all(map(is_all_ones, masks(site)))
    transform = None if support.is_discrete else site_transform(site)
    if masked and transform is None:
        raise ValueError(
            f"The discrete latent site {name!r} is masked, so its probabilities do not sum to 1. "
            "For missing data, mask the observed site instead, with handlers.mask."
        )
    if transform is None:
        _require_enumerable(site, sampled)
        survey.enumerated = True
        return
    if masked:
        survey.masked[name] = isinstance(innermost(transform), transforms.IdentityTransform)
    elif reason := priors.why_improper(site):
        survey.improper[name] = reason
    elif not are_swept(priors.parts(site["fn"])):
        survey.unswept.append(name)
    if wrapped_tfp(site) is not None:
        survey.from_tfp.append(name)
    survey.shapes[name] = jnp.shape(site["value"])
    survey.free_shapes[name] = tuple(transform.inverse_shape(survey.shapes[name]))
    survey.entrywise_transforms &= innermost(transform).domain.event_dim == 0
    if isinstance(support, constraints.greater_than | constraints.interval):
        ends = support.lower_bound, getattr(support, "upper_bound", 0)
        survey.replayed |= not all(isinstance(end, int | float) for end in ends)


def _require_enumerable(site: Site, sampled: Collection[str]) -> None:
    name = site["name"]
    if not site["fn"].has_enumerate_support:
        raise ValueError(
            f"The discrete latent site {name!r} cannot be enumerated, and only continuous sites "
            "can be integrated. Sum it out by hand; if it is data, pass it in model_args."
        )
    if name in sampled and site["infer"].get("enumerate") != "parallel":
        raise ValueError(
            f"The discrete site {name!r} was sampled, and only continuous sites can be "
            'integrated. Mark it with infer={"enumerate": "parallel"} to have it summed out.'
        )
