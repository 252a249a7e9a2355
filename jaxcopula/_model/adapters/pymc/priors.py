"""Whether the priors of a PyMC model integrate to 1, with its Potentials counted."""

import contextlib
import functools
import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile import SharedVariable
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor import TensorConstant, TensorType
from pytensor.tensor.random.op import RandomVariable

from jaxcopula._model.adapters.priors.cuts import Dialect, Normaliser
from jaxcopula._model.adapters.priors.factors import Batches, Factor, Factors
from jaxcopula._model.adapters.priors.families import are_swept, family
from jaxcopula._model.adapters.priors.verdict import PARENT_OFFSET, judge_priors
from jaxcopula._model.adapters.pymc.constants import missing_constant
from jaxcopula._model.adapters.pymc.graphs import with_checks
from jaxcopula._model.adapters.pymc.measuring import (
    CANNOT,
    has_own_transform,
    measurable,
    on_host,
    parts,
    round_trip,
)
from jaxcopula._runtime.tracing.sources import ROUNDINGS

_FLAT = (
    "it is flat. Give it a proper prior; one that a Potential holds can be the logp of a "
    "pm.CustomDist, if that includes its normalising constant."
)
_IMPROPER = {
    "Flat": _FLAT,
    "HalfFlat": _FLAT,
    "ICAR": "PyMC's ICAR lacks its constant, which depends on sigma. Write the field that sums to "
    'zero as sigma * (vectors / np.sqrt(values)) @ pm.Normal("z", shape=len(values)), from the '
    "positive eigenvalues of np.diag(W.sum(1)) - W and their eigenvectors, or use pm.CAR.",
}

# The most draws in a batch, where PyTensor loops over them in Python, and where we must.
_DRAWS_OF_VECTORS, _DRAWS_ONE_AT_A_TIME = 2048, 128


def require_integrable(model: Any) -> None:
    for variable in model.basic_RVs:
        if family(variable.owner.op) == "MinibatchRandomVariable":
            raise ValueError(
                f"The variable {variable.name!r} is a minibatch, so the model's density is random "
                "and has no marginal likelihood. Observe all the data, without total_size."
            )
    for variable in model.free_RVs:
        if not variable.dtype.startswith("float"):
            raise ValueError(
                f"The variable {variable.name!r} is discrete, and only continuous variables can be "
                "integrated. Sum it out, for example with pm.Mixture or pymc_extras.marginalize."
            )


def check_priors(
    model: Any, start: dict[str, Any], allow_improper: bool, dialect: Dialect
) -> Normaliser:
    """`start` holds the initial free values, by the names of the value variables."""
    improper, doubtful, parents = {}, {}, functools.cache(lambda: _values_near(model, start))
    for variable in model.basic_RVs:
        pieces = parts(model, variable)
        families = [family(x.owner.op) for x in pieces]
        if any(missing_constant(x) is not None for x in pieces if x is not variable):
            improper[variable.name] = (
                "it is built on a distribution whose constant this PyMC gets wrong. Make that a "
                "variable of its own, or write it as an MvNormal."
            )
        elif variable in model.observed_RVs:
            continue
        elif known := [_IMPROPER[x] for x in families if x in _IMPROPER]:
            improper[variable.name] = known[0]
        elif has_own_transform(model, variable) or not are_swept(x.owner.op for x in pieces):
            prior = measurable(model, variable, parents())
            # PyMC derives the density of a CustomDist that is given as a graph of others.
            written = [x for x in pieces if not getattr(x.owner.op, "inline_logprob", False)]
            if any(family(x.owner.op) is None for x in written):
                prior = prior._replace(own_dimension=start[model.rvs_to_values[variable].name].size)
            doubtful[variable.name] = prior
    factors = (lambda: _read_potentials(model, parents())) if model.potentials or doubtful else None
    return judge_priors(doubtful, improper, allow_improper, dialect, factors)


def _values_near(model: Any, start: dict[str, Any]) -> dict[Any, Any]:
    """Every variable's value, as a constant, just off the initial point."""
    function = on_host(model.value_vars, model.replace_rvs_by_values(model.basic_RVs))
    values = function(
        *(np.asarray(start[x.name] + PARENT_OFFSET, x.dtype) for x in model.value_vars)
    )
    return {
        x: pt.constant(np.asarray(value, x.dtype))
        for x, value in zip(model.basic_RVs, values, strict=True)
    }


def _read_potentials(model: Any, values: dict[Any, Any]) -> Factors:
    """`values` holds a constant for each variable, which for an observed one is its data."""
    free, data = set(model.free_RVs), {x: values[x] for x in model.observed_RVs}

    def sites(outputs: list[Any]) -> set[str]:
        return {x.name for x in ancestors(outputs, blockers=model.basic_RVs) if x in free}

    def smooth_inputs(x: Any) -> list[Any]:
        if x in values or not x.owner or not str(getattr(x, "dtype", "float")).startswith("float"):
            return []
        name = type(getattr(x.owner.op, "scalar_op", None)).__name__.lower()
        # The first input of a Second gives only a shape.
        return [] if name.startswith(tuple(ROUNDINGS)) else x.owner.inputs[name == "second" :]

    constants, varying = {}, {}
    for potential in model.potentials:
        if read := sites([potential]):
            sources = (data.get(x, x) for x in ancestors([potential], blockers=model.basic_RVs))
            numbers = [
                x.get_value() if isinstance(x, SharedVariable) else x.data
                for x in sources
                if isinstance(x, SharedVariable | TensorConstant) and isinstance(x.type, TensorType)
            ]
            is_stepwise = free.isdisjoint(walk([potential], smooth_inputs))
            varying[potential.name] = Factor(read, is_stepwise, numbers)
        else:
            constants[potential.name] = float(
                on_host([], clone_replace([potential], data))()[0].sum()
            )
    return Factors(
        constants,
        varying,
        {x.name: sites(x.owner.inputs) for x in model.basic_RVs},
        {x.name: math.prod(values[x].data.shape) for x in model.free_RVs},
        [x.data for x in data.values()],
        functools.partial(_sampler, model, data),
    )


def _sampler(
    model: Any, data: dict[Any, Any], names: list[str], needed: set[str], count: int
) -> Batches | None:
    def compile_rows(graphs: list[Any], count: int) -> Any:
        columns = []
        for name, graph in zip(names, graphs, strict=True):
            if (transform := model.rvs_to_transforms.get(model[name], False)) is not False:
                free, back = round_trip(graph, transform)
                returned = pt.isclose(back, graph, atol=1e-6).reshape((count, -1)).all(axis=1)
                on_bound = pt.isinf(free).reshape((count, -1)).any(axis=1)
                graph = pt.switch(returned | on_bound, 0, -np.inf)
            columns.append(graph.reshape((count, -1)).sum(axis=1).astype("float64"))
        function = on_host([], with_checks([pt.stack(columns, axis=1)]))
        function()  # so that it fails now, if it is going to
        return function

    graphs = [model[name] for name in names]
    variables = [x for x in model.free_RVs if x.name in needed]
    roots = [x for x in variables if len({*ancestors([x])}.intersection(model.basic_RVs)) == 1]
    if any(getattr(x.owner.op, "ndim_supp", 0) for x in variables):
        count = min(count, _DRAWS_OF_VECTORS)
    # PyTensor can batch a plain distribution over its parents, but not one that is made of others.
    if all(
        x in roots or (isinstance(x.owner.op, RandomVariable) and parts(model, x) == [x])
        for x in variables
    ):
        with contextlib.suppress(*CANNOT):
            many = {x: change_dist_size(x, (count,), expand=True) for x in roots}
            together = compile_rows(vectorize_graph(graphs, many | data), count)
            return lambda _: together()[0]
    with contextlib.suppress(*CANNOT):
        one = compile_rows(clone_replace(graphs, data), 1)
        return lambda _: np.vstack([one()[0] for _ in range(min(count, _DRAWS_ONE_AT_A_TIME))])
    return None
