"""Reading a PyMC model: its density, its transforms and a sampler of its prior."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import CircularTransform
from pymc.logprob.utils import replace_rvs_by_values
from pymc.model.transform.conditioning import change_value_transforms
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from jaxcopula._model.adapters.pymc.constants import missing_constant
from jaxcopula._model.adapters.pymc.graphs import compile_target, in_jax, with_checks
from jaxcopula._model.adapters.pymc.measuring import is_entrywise
from jaxcopula._model.adapters.sites import (
    Layout,
    SiteCoordinates,
    Sites,
    trace_coordinates,
    trace_target,
)
from jaxcopula._model.posterior import Source
from jaxcopula._model.prior import IMPROPER, Prior, cannot_sample, freeze_sampler
from jaxcopula._model.target import Target
from jaxcopula._model.transforms import Shape
from jaxcopula._runtime.tracing.frozen import Frozen

_PRIOR_ELEMENTS = 2**15


def observations(model: Any) -> Iterator[np.ndarray]:
    for variable in model.observed_RVs:
        value = model.rvs_to_values[variable]
        yield value.data if hasattr(value, "data") else value.eval(mode="FAST_COMPILE")


def trace_pymc(
    model: Any, start: Sites, log_constant: float, batch_size: int | None
) -> tuple[Target, SiteCoordinates, dict[str, Shape]]:
    """The target, the coordinates and each variable's shape. `start` gives the free shapes."""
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

    def of_sites(inputs: list[Any], outputs: list[Any]) -> Callable[[Sites], Any]:
        function = in_jax(inputs, outputs)
        return lambda sites: function(*(sites[name] for name in names)) if outputs else []

    by_values = dict(zip(variables, values, strict=True))
    try:
        constrain = of_sites(free, model.replace_rvs_by_values([*variables, log_jacobian]))
        unconstrain = of_sites(
            values, replace_rvs_by_values(unconstrained, rvs_to_values=by_values)
        )
    except NotImplementedError as error:
        raise ValueError(
            f"The bounds of a variable are computed by an Op that has no JAX form ({error}). "
            "Give that variable fixed bounds, and rescale it in a pm.Deterministic."
        ) from error

    def to_values(sites: Sites) -> tuple[Sites, Any]:
        *constrained, total = constrain(sites)
        return dict(zip(names, constrained, strict=True)), jnp.asarray(total)

    shapes = {name: x.shape for name, x in jax.eval_shape(to_values, start)[0].items()}
    coordinates = trace_coordinates(
        to_values,
        lambda sites: dict(zip(names, unconstrain(sites), strict=True)),
        shapes=shapes,
        free_shapes={name: np.shape(value) for name, value in start.items()},
        entrywise_transforms=all(is_entrywise(model, variable) for variable in variables),
    )
    graph, layout = _log_density(model, log_constant), coordinates.layout
    try:
        log_density = of_sites(free, [graph])
        target: Target = trace_target(lambda sites: log_density(sites)[0], layout, batch_size)
    except (NotImplementedError, TypeError, IndexError):  # no JAX form, or shapes that vary
        target = compile_target(graph, dict(zip(names, free, strict=True)), layout)
    return target, coordinates, shapes


def log_densities(model: Any, free: Sites) -> Sites:
    """Each variable's terms, without the checks by which one invalid entry spoils them all."""
    owners = model.free_RVs + model.observed_RVs + model.potentials
    terms = _evaluate(model, model.logp(owners, sum=False), free)
    return {x.name: term for x, term in zip(owners, terms, strict=True)}


def source_of(model: Any, log_constant: float, layout: Layout) -> Source:
    def evaluate(graph: Any, flat: jax.Array) -> jax.Array:
        return _evaluate(model, [graph], layout.split(flat))[0]

    return Source(
        lambda flat: evaluate(model.logp(model.free_RVs, jacobian=False), flat),
        lambda flat: evaluate(_log_density(model, log_constant), flat),
    )


def _evaluate(model: Any, graphs: list[Any], free: Sites) -> list[jax.Array]:
    function = in_jax(model.value_vars, graphs)
    return function(*(free[model.values_to_rvs[x].name] for x in model.value_vars))


def prior_of(model: Any, dimension: int, improper: bool) -> Prior:
    """Drawn now, on the host: not every sampler has a JAX form, and the model may change later."""
    if improper:
        return Prior(why_unknown=IMPROPER)
    count = int(np.clip(_PRIOR_ELEMENTS // max(dimension, 1), 32, 512))
    try:
        with np.errstate(all="ignore"):
            draws = pm.draw(model.free_RVs, count, random_seed=0, mode="FAST_COMPILE")
    except Exception as error:  # a distribution needs no sampler to serve in MCMC
        return cannot_sample(error)
    named = zip(model.free_RVs, draws, strict=True)
    return Prior(_jax_sampler(model), {x.name: jax.device_put(values) for x, values in named})


def _log_density(model: Any, log_constant: float) -> Any:
    total = model.logp() + log_constant
    for variable in model.basic_RVs:
        if (constant := missing_constant(variable)) is not None:
            # PyMC's terms are one for each independent copy.
            copies = model.logp(variable, jacobian=False, sum=False)[0].size
            total += copies * model.replace_rvs_by_values([constant])[0]
    return with_checks([total])[0]


def with_bounded_angles(model: Any) -> Any:
    """PyMC lets an angle wind round the whole line, where its density has an infinite integral."""
    angles = {
        variable: transforms.Interval(-np.pi, np.pi)
        for variable in model.free_RVs
        if isinstance(model.rvs_to_transforms[variable], CircularTransform)
    }
    return change_value_transforms(model, angles) if angles else model


def _jax_sampler(model: Any) -> Frozen | None:
    """A restriction is measured in this. None if a distribution has no sampler in JAX."""
    data = {x: pt.cast(model.rvs_to_values[x], x.dtype) for x in model.observed_RVs}
    shared = [x for x in graph_inputs(model.free_RVs) if isinstance(x.type, RandomType)]
    generators = [x.type() for x in shared]
    try:
        # Any warning would be about a graph that the user never asked for.
        with warnings.catch_warnings(action="ignore"):
            replaced = data | dict(zip(shared, generators, strict=True))
            outputs = clone_replace(model.free_RVs, replaced)
            graph = FunctionGraph(outputs=outputs, copy_inputs=False, copy_orphans=False)
            in2out(_invert_truncated_normal).rewrite(graph)
            function, names = in_jax(generators, graph.outputs), [x.name for x in model.free_RVs]
            count = len(generators)

            def sample(key: jax.Array) -> dict[str, jax.Array]:
                values = function(*({"jax_state": x} for x in jax.random.split(key, count)))
                return dict(zip(names, values, strict=True))

            return freeze_sampler(sample)
    except Exception:  # each backend fails in its own way, and no evidence needs this sampler
        return None


@node_rewriter([RandomVariable])
def _invert_truncated_normal(graph: Any, node: Any) -> list[Any] | None:
    """The backend lacks this common prior, so it is drawn through its quantile function."""
    if node.op.name != "truncated_normal":
        return None
    generator, size, mean, scale, *bounds = node.inputs
    lower, upper = ((bound - mean) / scale for bound in bounds)
    sign = pt.switch(lower > 0, -1, 1)  # a lower tail keeps its precision
    ends = [pt.erfc(-sign * x / 2**0.5) / 2 for x in (lower, upper)]
    uniform = pt.random.uniform(pt.minimum(*ends), pt.maximum(*ends), size=size, rng=generator)
    draw = mean - sign * scale * 2**0.5 * pt.erfcinv(2 * uniform)
    return [uniform.owner.outputs[0], draw.astype(node.outputs[1].dtype)]
