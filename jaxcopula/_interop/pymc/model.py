"""Reading a PyMC model: its density and transforms in JAX, and whether its priors are proper."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt
from pymc.distributions import multivariate, transforms
from pymc.logprob.transforms import ChainedTransform, CircularTransform
from pymc.logprob.utils import replace_rvs_by_values
from pymc.model.transform.conditioning import change_value_transforms
from pymc.sampling.jax import get_jaxified_graph
from pytensor.graph.traversal import ancestors

from jaxcopula._interop.sites import SiteCoordinates, Sites, SiteTarget, trace_model
from jaxcopula._posterior.transforms import Shape

_IMPROPER_OPS = {"FlatRV", "HalfFlatRV", "ICARRV"}
_ENTRYWISE_TRANSFORMS = {"NoneType", "LogTransform", "LogOddsTransform", "Interval", "LogExpM1"}


def unnormalised_priors(model: Any) -> dict[str, str]:
    """Why each such variable's prior does not integrate to 1. What cannot work is refused."""
    for variable in model.basic_RVs:
        if type(variable.owner.op).__name__ == "MinibatchRandomVariable":
            raise ValueError(
                f"The variable {variable.name!r} is a minibatch, so the model's density is random "
                "and has no marginal likelihood. Observe all the data, without total_size."
            )
    reasons = {}
    for variable in model.free_RVs:
        if not variable.dtype.startswith("float"):
            raise ValueError(
                f"The variable {variable.name!r} is discrete, and only continuous variables can be "
                "integrated. Sum it out, for example with pm.Mixture or pymc_extras.marginalize."
            )
        if reason := _why_unnormalised(model, variable):
            reasons[variable.name] = reason
    return reasons


def _why_unnormalised(model: Any, variable: Any) -> str | None:
    others = [other for other in model.basic_RVs if other is not variable]
    parts = [x for x in ancestors([variable], blockers=others) if x.owner and x not in others]
    if any(type(part.owner.op).__name__ in _IMPROPER_OPS for part in parts):
        return "it is flat, in some direction at least. Give it a proper prior."
    if "LKJ" in type(variable.owner.op).__name__ and not _normalises_lkj():
        return "this PyMC gives the LKJ density's constant the wrong sign. Upgrade to PyMC 6.5."
    transform = model.rvs_to_transforms[variable]
    if transform is None:
        return None
    default = transforms._default_transform(variable.owner.op, variable)
    if default is None or (
        isinstance(transform, transforms.Ordered | transforms.Chain | ChainedTransform)
        and type(transform) is not type(default)
    ):
        return (
            "its transform cuts off part of the prior without renormalising the rest. Use "
            "pm.Truncated; for K exchangeable entries in order, add a pm.Potential of log K!."
        )
    return None


def _normalises_lkj() -> bool:
    """Asked of the installed PyMC itself: for one correlation and eta = 2, the constant is 3/4."""
    constant = getattr(multivariate, "_lkj_normalizing_constant", None)
    return constant is None or pt.as_tensor(constant(2.0, 2)).eval(mode="FAST_COMPILE") < 0


def observations(model: Any) -> Iterator[np.ndarray]:
    for variable in model.observed_RVs:
        value = model.rvs_to_values[variable]
        yield value.data if hasattr(value, "data") else value.eval(mode="FAST_COMPILE")


def trace_pymc(
    model: Any, batch_size: int | None
) -> tuple[SiteTarget, SiteCoordinates, dict[str, Shape], Sites]:
    """The target, the coordinates, each variable's shape, and the free initial point."""
    model = _with_bounded_angles(model)
    variables = model.free_RVs
    names = [variable.name for variable in variables]
    free = [model.rvs_to_values[variable] for variable in variables]
    values = [variable.type() for variable in variables]

    unconstrained, log_jacobian = [], pt.constant(0.0)
    for variable, value, free_value in zip(variables, values, free, strict=True):
        transform, parameters = model.rvs_to_transforms[variable], variable.owner.inputs
        unconstrained.append(value if transform is None else transform.forward(value, *parameters))
        if transform is not None:
            log_jacobian += transform.log_jac_det(free_value, *parameters).sum()

    def in_jax(inputs: list[Any], outputs: list[Any]) -> Callable[[Sites], Any]:
        function = get_jaxified_graph(inputs, outputs)
        return lambda sites: function(*(sites[name] for name in names))

    log_density = in_jax(free, [model.logp()])
    constrain = in_jax(free, model.replace_rvs_by_values([*variables, log_jacobian]))
    unconstrain = in_jax(
        values,
        replace_rvs_by_values(
            unconstrained, rvs_to_values=dict(zip(variables, values, strict=True))
        ),
    )

    def to_values(sites: Sites) -> tuple[Sites, Any]:
        *constrained, total = constrain(sites)
        return dict(zip(names, constrained, strict=True)), jnp.asarray(total)

    initial = model.initial_point(random_seed=0)
    start = {name: initial[value.name] for name, value in zip(names, free, strict=True)}
    shapes = {name: x.shape for name, x in jax.eval_shape(to_values, start)[0].items()}
    kinds = {type(model.rvs_to_transforms[variable]).__name__ for variable in variables}
    target, coordinates = trace_model(
        lambda sites: log_density(sites)[0],
        to_values,
        lambda sites: dict(zip(names, unconstrain(sites), strict=True)),
        shapes=shapes,
        free_shapes={name: np.shape(value) for name, value in start.items()},
        entrywise_transforms=kinds <= _ENTRYWISE_TRANSFORMS,
        batch_size=batch_size,
    )
    return target, coordinates, shapes, start


def _with_bounded_angles(model: Any) -> Any:
    """PyMC lets an angle wind round the whole line, where its density has an infinite integral."""
    angles = {
        variable: transforms.Interval(-np.pi, np.pi)
        for variable in model.free_RVs
        if isinstance(model.rvs_to_transforms[variable], CircularTransform)
    }
    return change_value_transforms(model, angles) if angles else model
