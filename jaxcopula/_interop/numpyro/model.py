"""Reading a NumPyro model: its sites, its density, and whether it has a marginal likelihood."""

import dataclasses
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions, handlers
from numpyro.distributions import biject_to, constraints, transforms
from numpyro.infer import util

from jaxcopula._checks import Check, Findings, Severity
from jaxcopula._extras import import_extra
from jaxcopula._interop.draws import fingerprint
from jaxcopula._interop.sites import SiteCoordinates, Sites, SiteTarget, trace_model
from jaxcopula._numerics.staging import compiled, is_concrete
from jaxcopula._posterior.transforms import NumPyroTransform, Shape, Simplex
from jaxcopula._tracing.frozen import Frozen, freeze

Model = Callable[[], Any]  # with its arguments bound
Site = dict[str, Any]


@dataclasses.dataclass
class Survey:
    """What one abstract run of a model shows."""

    shapes: dict[str, Shape] = dataclasses.field(default_factory=dict)
    free_shapes: dict[str, Shape] = dataclasses.field(default_factory=dict)
    improper: dict[str, str] = dataclasses.field(default_factory=dict)
    findings: Findings = dataclasses.field(default_factory=Findings)
    entrywise_transforms: bool = True
    enumerated: bool = False
    plate_nesting: int = 0
    # NumPyro constrains its draws with the first bounds it saw, unless it has cause to replay.
    replayed: bool = False
    data_fingerprint: int = 0


def survey_model(model: Model, sampled: Collection[str]) -> Survey:
    """Trace the model without computing anything, and refuse what has no marginal likelihood."""
    survey = Survey()
    observations: list[tuple[Any, Any]] = []

    def run(_: None) -> list[tuple[Any, Any]]:
        trace = _run(model, _at_origin)
        for site in trace.values():
            _survey_site(survey, site, sampled)
        if survey.enumerated:
            # Without plates, enumeration sums over the wrong axes and gives no error of its own.
            util._validate_model(trace, plate_warning="error")
        found = [_observation(site) for site in trace.values() if _is_data(site)]
        observations[:] = [pair for pair in found if is_concrete(pair)]
        return [pair for pair in found if not is_concrete(pair)]

    derived = freeze(run, None)
    if derived.outputs.num_leaves:  # such as obs=jnp.log(y)
        observations += _evaluate(derived)
    if is_concrete(observations):
        survey.data_fingerprint = fingerprint(_unmasked(*pair) for pair in observations)
    return survey


def trace_numpyro(
    model: Model, survey: Survey, batch_size: int | None
) -> tuple[SiteTarget, SiteCoordinates]:
    def log_density(free: Sites) -> Array:
        summed = model
        if survey.enumerated:
            import_extra("funsor", "numpyro", "Summing out a discrete site")
            from numpyro.contrib.funsor import config_enumerate, enum

            summed = enum(config_enumerate(model), -survey.plate_nesting - 1)
        with handlers.seed(rng_seed=0):
            return -util.potential_energy(summed, (), {}, free, enum=survey.enumerated)

    def to_values(free: Sites) -> tuple[Sites, Array]:
        def constrained(site: Site) -> Any:
            is_latent = site["type"] == "sample" and site["name"] in free
            return _transform(site)(free[site["name"]]) if is_latent else None

        trace = _run(model, constrained)
        # Not the trace's values: all that comes out of one scan would seem to be interdependent.
        pairs = {name: _constrain(_transform(trace[name]), free[name]) for name in free}
        log_jacobian = sum((term for _, term in pairs.values()), jnp.zeros(()))
        return {name: value for name, (value, _) in pairs.items()}, log_jacobian

    def to_free(values: Sites) -> Sites:
        trace = _run(model, lambda site: values.get(site["name"]))
        return {name: invert(_transform(trace[name]), values[name]) for name in values}

    return trace_model(
        log_density,
        to_values,
        to_free,
        shapes=survey.shapes,
        free_shapes=survey.free_shapes,
        entrywise_transforms=survey.entrywise_transforms,
        batch_size=batch_size,
    )


def invert(transform: Any, value: Array) -> Array:
    if isinstance(_innermost(transform), transforms.StickBreakingTransform):
        # NumPyro's inverse subtracts from 1, which loses every small probability.
        offsets = np.log(np.arange(value.shape[-1] - 1, 0, -1)).astype(value.dtype)
        return Simplex().unconstrain(value) + offsets
    return transform.inv(value)


def _run(model: Model, substitute_fn: Callable[[Site], Any]) -> dict[str, Site]:
    substituted = handlers.substitute(model, substitute_fn=substitute_fn)
    return handlers.trace(handlers.seed(substituted, 0)).get_trace()


def _at_origin(site: Site) -> Any:
    if site["type"] != "sample" or site["value"] is not None or site["fn"].support.is_discrete:
        return None
    transform = _transform(site)
    shape = (*site["kwargs"].get("sample_shape", ()), *site["fn"].shape())
    return transform(jnp.zeros(transform.inverse_shape(shape)))


def _transform(site: Site) -> Any:
    try:
        return biject_to(site["fn"].support)
    except NotImplementedError:
        raise ValueError(
            f"NumPyro cannot map the support of the site {site['name']!r} ({site['fn'].support}) "
            "to unconstrained space. Reparameterise it as you would for NUTS, for example with "
            "ProjectedNormalReparam."
        ) from None


def _innermost(transform: Any) -> Any:
    while isinstance(transform, transforms.IndependentTransform):
        transform = transform.base_transform
    return transform


def _constrain(transform: Any, free: Array) -> tuple[Array, Array]:
    return NumPyroTransform(transform, elementwise=False).constrain(free)


def _layers(distribution: Any) -> Iterator[Any]:
    """A distribution and those that it wraps: plates, masks and `to_event` each add a layer."""
    while distribution is not None:
        yield distribution
        distribution = getattr(distribution, "base_dist", None)


def _masks(site: Site) -> list[Any]:
    """The site's masks, each shaped to broadcast against its value."""
    return [
        (layer._mask if hasattr(layer._mask, "shape") else np.asarray(layer._mask))[
            (..., *[None] * layer.event_dim)
        ]
        for layer in _layers(site["fn"])
        if isinstance(layer, distributions.MaskedDistribution)
    ]


def _is_all_ones(value: Any) -> bool:
    return value is None or (is_concrete(value) and bool(np.all(np.asarray(value) == 1)))


def _is_data(site: Site) -> bool:
    is_observed = site["type"] == "sample" and site["is_observed"]
    return is_observed and not any(isinstance(x, distributions.Unit) for x in _layers(site["fn"]))


def _observation(site: Site) -> tuple[Any, list[Any]]:
    return site["value"], _masks(site)


def _unmasked(value: Any, masks: list[Any]) -> np.ndarray:
    value, *masks = np.broadcast_arrays(value, True, *masks)
    return value[np.all(masks, axis=0)]


@compiled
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
        text = f"The param site {name!r} is held at its initial value, not integrated over."
        survey.findings |= Check.literal("fixed_param", text, Severity.NOTE).fires()
    elif site["type"] == "sample":
        dims = [-frame.dim for frame in site["cond_indep_stack"] if frame.dim is not None]
        survey.plate_nesting = max([survey.plate_nesting, *dims])
        if not site["is_observed"]:
            _survey_latent(survey, site, sampled)
        elif _is_data(site) and not _is_all_ones(site["scale"]):
            text = (
                f"The likelihood of {name!r} is scaled, so this is the evidence of a tempered or "
                "weighted model, not the probability of the data. Remove the scale, unless it "
                "counts repeated observations."
            )
            survey.findings |= Check.literal("scaled_likelihood", text, Severity.CAUTION).fires()


def _survey_latent(survey: Survey, site: Site, sampled: Collection[str]) -> None:
    name, support = site["name"], site["fn"].support
    if not _is_all_ones(site["scale"]):
        raise ValueError(
            f"The latent site {name!r} is scaled, so its prior is not normalised and NumPyro "
            "scales its Jacobian too. Move it out of the scale handler."
        )
    if any(isinstance(layer, distributions.Delta) for layer in _layers(site["fn"])):
        raise ValueError(
            f"The latent site {name!r} is a Delta, which has no density. Use numpyro.deterministic."
        )
    masked = not all(map(_is_all_ones, _masks(site)))
    transform = None if support.is_discrete else _transform(site)
    if masked and not isinstance(_innermost(transform), transforms.IdentityTransform):
        raise ValueError(
            f"The latent site {name!r} is masked, which removes its prior and can remove its "
            "Jacobian, so the model has no marginal likelihood. Mask only observed sites."
        )
    if transform is None:
        _require_enumerable(site, sampled)
        survey.enumerated = True
        return
    if masked:
        survey.improper[name] = "it is masked. Mask only observed sites."
    if any(isinstance(layer, distributions.ImproperUniform) for layer in _layers(site["fn"])):
        survey.improper[name] = (
            "it is an ImproperUniform, which CircularReparam also creates. Give it a proper "
            "prior, or sample the angle without the reparameteriser."
        )
    survey.shapes[name] = jnp.shape(site["value"])
    survey.free_shapes[name] = tuple(transform.inverse_shape(survey.shapes[name]))
    survey.entrywise_transforms &= _innermost(transform).domain.event_dim == 0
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
