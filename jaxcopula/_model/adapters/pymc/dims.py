"""A `pymc.dims` model, whose variables have named axes, as an ordinary PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.transforms import Transform
from pytensor.compile import SharedVariable, optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle


class OnTensors(Transform):
    """A transform of values with named axes, for values whose axes are in that order."""

    def __init__(self, transform: Any, dims: tuple[str, ...], is_default: bool) -> None:
        self.name, self.is_default = transform.name, is_default
        self._transform, self._dims = transform, dims

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self._apply(self._transform.forward, value)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._apply(self._transform.backward, value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._apply(self._transform.log_jac_det, value)

    def _apply(self, method: Any, value: Any) -> Any:
        blank = value.type()
        result = method(_named(blank, self._dims)).transpose(*self._dims, missing_dims="ignore")
        return clone_replace(_lowered([result])[0], {blank: value})


def without_dims(model: Any) -> Any:
    """The same variables, priors and data. Any other model is returned as it is."""
    data = [model.rvs_to_values[x] for x in model.observed_RVs]
    originals = [*model.basic_RVs, *model.potentials]
    if not any(map(_has_dims, ancestors(originals + data))):
        return model
    lowered = _lowered(originals + data)
    values = dict(zip(model.observed_RVs, lowered[len(originals) :], strict=True))
    plain = pm.Model(model=None)
    for old, new in zip(originals, lowered, strict=False):
        new.name = old.name
        if old in model.potentials:
            plain.potentials.append(new)
        elif old in values:
            plain.observed_RVs.append(new)
            plain.create_value_var(
                new, transform=None, default_transform=None, value_var=values[old]
            )
        else:
            plain.free_RVs.append(new)
            transform = _transform(old, new, model.rvs_to_transforms[old])
            plain.create_value_var(new, transform=transform, default_transform=None)
            start = model.rvs_to_initial_values[old]
            if hasattr(start, "owner") or any(map(_has_dims, new.owner.inputs)):
                # A CustomDist keeps its named axes, and only its own model knows where it starts.
                start = make_initial_point_fn(model=model, return_transformed=False)(0)[old.name]
            plain.set_initval(new, start)
        plain.add_named_variable(new)
    return plain


def _transform(old: Any, new: Any, given: Any) -> Any:
    """PyMC's usual transform stands in for its twin, so that the prior is known to be right."""
    if not _has_dims(old):
        return given
    core = new
    while isinstance(core.owner.op, DimShuffle):
        core = core.owner.inputs[0]
    usual = transforms._default_transform(core.owner.op, core)
    if given is None:
        return usual if core is new else None
    if given.name == "circular":
        return transforms.Interval(-np.pi, np.pi)
    # An interval's ends may be the user's own.
    is_default = usual is not None and usual.name == given.name != "interval"
    return usual if is_default and core is new else OnTensors(given, old.type.dims, is_default)


def _lowered(outputs: list[Any]) -> list[Any]:
    """The graphs with tensors alone, and with their data copied."""
    outputs = [x.values if _has_dims(x) else x for x in outputs]
    data = {
        x: _named(pt.constant(x.get_value() if isinstance(x, SharedVariable) else x.data), x.dims)
        for x in ancestors(outputs)
        if _has_dims(x) and x.owner is None
    }
    outputs = clone_replace(outputs, data)
    graph = FunctionGraph(outputs=outputs, copy_inputs=False, copy_orphans=False)
    optdb.query(RewriteDatabaseQuery(include=["lower_xtensor"])).rewrite(graph)
    if any(map(_has_dims, graph.variables)):  # a CustomDist, which each reader has converted anew
        MergeOptimizer().rewrite(graph)
    return graph.outputs


def _has_dims(variable: Any) -> bool:
    return hasattr(variable.type, "dims")


def _named(tensor: Any, dims: tuple[str, ...]) -> Any:
    # PyTensor warns on this import, which a model with named axes has made already.
    from pytensor.xtensor.basic import xtensor_from_tensor

    return xtensor_from_tensor(tensor, dims)
