"""One PyMC variable's prior as uncompiled functions on the host, ready to be measured."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc import pytensorf
from pymc.distributions import transforms
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import equal_computations
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from jaxcopula._model.adapters.priors.round_trip import RoundTrip
from jaxcopula._model.adapters.priors.verdict import (
    MAX_ENTRIES_EVALUATED,
    Prior,
    chosen_entries,
    where_resolved,
)
from jaxcopula._model.adapters.pymc.constants import missing_constant
from jaxcopula._model.adapters.pymc.dims import OnTensors
from jaxcopula._model.adapters.pymc.graphs import with_checks
from jaxcopula._model.transforms import Shape

_NUM_PARENT_DRAWS = 100
# How PyTensor says that it cannot resize, batch or draw from a user's own distribution.
CANNOT = (NotImplementedError, TypeError, ValueError, IndexError, AssertionError)


def has_own_transform(model: Any, variable: Any) -> bool:
    transform = model.rvs_to_transforms[variable]
    if isinstance(transform, OnTensors) and transform.is_default:
        return False
    default = transforms._default_transform(variable.owner.op, variable)
    if transform is None or type(transform) is not type(default):
        return transform is not default
    value = variable.type()
    ours, theirs = ([x.forward(value, *variable.owner.inputs)] for x in (transform, default))
    return not equal_computations(ours, theirs)


def is_entrywise(model: Any, variable: Any) -> bool:
    """Whether its transform has one Jacobian for each entry."""
    transform, free = model.rvs_to_transforms[variable], model.rvs_to_values[variable]
    return (
        transform is None
        or transform.log_jac_det(free, *variable.owner.inputs).ndim == variable.ndim
    )


def parts(model: Any, variable: Any) -> list[Any]:
    """The variable and the unnamed distributions that it is made of."""
    others = set(model.basic_RVs) - {variable}
    return [
        x
        for x in ancestors([variable], blockers=others)
        if x.owner and x not in others and isinstance(x.owner.op, MeasurableOp | RandomVariable)
        if hasattr(x, "ndim")
    ]


def on_host(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    function = pytensorf.compile(
        inputs, outputs, random_seed=0, mode="FAST_COMPILE", on_unused_input="ignore"
    )

    def quietly(*arguments: Any) -> Any:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return function(*arguments)

    return quietly


def measurable(model: Any, variable: Any, values: dict[Any, Any]) -> Prior:
    transform, shape = model.rvs_to_transforms[variable], values[variable].data.shape
    parents = {x: value for x, value in values.items() if x is not variable}
    held = clone_replace(variable, parents)

    def draw_with_parents(count: int) -> RoundTrip | None:
        joint = clone_replace(variable, {x: parents[x] for x in model.observed_RVs})
        repeats = 1 if parents.keys().isdisjoint(ancestors([variable])) else _NUM_PARENT_DRAWS
        repeats = min(repeats, count)
        return _draw(joint, transform, count // repeats, repeats)

    return Prior(
        math.prod(shape),
        _log_densities(held, transform, shape) if is_entrywise(model, variable) else None,
        functools.partial(_log_density, held, transform, values[variable]),
        functools.partial(_draw, held, transform, repeats=1),
        draw_with_parents if has_own_transform(model, variable) else None,
    )


def _draw(variable: Any, transform: Any, count: int, repeats: int) -> RoundTrip | None:
    try:
        values = change_dist_size(variable, (count,), expand=True)
        function = on_host([], [values, *round_trip(values, transform)])
        batches = [function() for _ in range(repeats)]
    except CANNOT:
        return None
    return RoundTrip.of(*map(np.concatenate, zip(*batches, strict=True)))


def round_trip(variable: Any, transform: Any) -> tuple[Any, Any]:
    """A variable on the unconstrained scale, and back on its own."""
    if transform is None:
        return variable, variable
    free = transform.forward(variable, *variable.owner.inputs)
    # Rewriting would cancel the transform against its inverse.
    return free, transform.backward(_opaque(free), *variable.owner.inputs)


def _opaque(x: Any) -> Any:
    return pt.minimum(x, np.inf)


class _Terms(NamedTuple):
    log_density: Any
    log_jacobian: Any
    back: Any  # the free value, after its round trip


def _terms(variable: Any, transform: Any, free: Any) -> _Terms:
    constant = missing_constant(variable)

    def log_density(value: Any) -> Any:
        return pm.logp(variable, value, warn_rvs=False) + (0 if constant is None else constant)

    if transform is None:
        return _Terms(log_density(free), pt.constant(0.0), free)
    inputs = variable.owner.inputs
    value = transform.backward(free, *inputs)
    return _Terms(
        log_density(value),
        transform.log_jac_det(free, *inputs),
        transform.forward(_opaque(value), *inputs),
    )


def _of_rows(row: Any, outputs: list[Any]) -> Callable[[np.ndarray], Any]:
    """A graph of one vector, as a function of a matrix of them."""
    rows = pt.matrix(shape=(None, *row.type.shape), dtype=row.dtype)
    function = on_host([rows], vectorize_graph(with_checks(outputs), {row: rows}))
    return lambda points: function(points.astype(row.dtype))


def _log_density(variable: Any, transform: Any, example: Any, points: np.ndarray) -> Any:
    try:
        free = example if transform is None else transform.forward(example, *variable.owner.inputs)
        row = pt.vector(shape=points.shape[1:], dtype=variable.dtype)
        terms = _terms(variable, transform, row.reshape(on_host([], [free])()[0].shape))
        return _of_rows(row, [terms.log_density.sum() + terms.log_jacobian.sum()])(points)[0]
    except CANNOT:
        return None


def _log_densities(variable: Any, transform: Any, shape: Shape) -> Callable[..., Any] | None:
    entries = chosen_entries(math.prod(shape))
    try:
        if math.prod(shape) > MAX_ENTRIES_EVALUATED:
            variable = _only(entries, variable, shape)
            shape, entries = entries.shape, np.arange(len(entries))
        row = pt.vector(shape=entries.shape, dtype=variable.dtype)
        free = pt.zeros(math.prod(shape), variable.dtype)[entries].set(row).reshape(shape)
        terms = _terms(variable, transform, free)
        if terms.log_density.ndim != len(shape):
            return None
        outputs = terms.log_density + terms.log_jacobian, terms.back
        function = _of_rows(row, [x.ravel()[entries] for x in outputs])
        function(np.zeros((1, len(entries))))
    except CANNOT:
        return None

    def evaluate(nodes: np.ndarray) -> np.ndarray:
        log_densities, back = function(nodes)
        return where_resolved(log_densities, nodes, back)

    return evaluate


def _only(entries: np.ndarray, variable: Any, shape: Shape) -> Any:
    """A few entries of a large variable, as a variable of their own."""
    op = variable.owner.op
    if not isinstance(op, RandomVariable) or op.ndim_supp or any(op.ndims_params):
        raise NotImplementedError
    parameters = [pt.broadcast_to(x, shape).ravel() for x in op.dist_params(variable.owner)]
    return op(*(x[entries] for x in parameters), size=entries.shape)
