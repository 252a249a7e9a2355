"""A PyMC model's Potentials: what each one reads, and its values at draws from the prior."""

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

from jaxcopula._model.adapters.priors.factors import Batches, Factor, Factors
from jaxcopula._model.adapters.pymc.graphs import with_checks
from jaxcopula._model.adapters.pymc.measuring import CANNOT, on_host, parts, round_trip
from jaxcopula._runtime.tracing.sources import ROUNDINGS

# The most draws in a batch, where PyTensor loops over them in Python, and where we must.
_DRAWS_OF_VECTORS, _DRAWS_ONE_AT_A_TIME = 2048, 128


def read_potentials(model: Any, values: dict[Any, Any]) -> Factors:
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
