"""PyTensor graphs as functions that no later change to the model's data can reach.

They run in JAX or, if an Op has no JAX form, as PyMC's own compiled code on the host.
"""

import contextlib
import functools
import importlib
import os
import warnings
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import jax
import numpy as np
import pytensor
import pytensor.tensor as pt
from jax import Array
from pymc import pytensorf
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile import SharedVariable
from pytensor.gradient import NullTypeGradError
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorConstant, TensorType

from jaxcopula._model.adapters.callable import map_on_host
from jaxcopula._model.adapters.sites import Layout, Sites
from jaxcopula._model.target import HostTarget
from jaxcopula._runtime.eager import at_once
from jaxcopula._runtime.precision import is_wide
from jaxcopula._runtime.staging import pytree_dataclass, static_field


def with_checks(outputs: list[Any]) -> list[Any]:
    """Invalid parameters give -inf, as for PyMC's samplers. Its JAX backend drops the checks."""
    graph = FunctionGraph(outputs=outputs, copy_inputs=False, copy_orphans=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    return graph.outputs


def _with_data_copied(outputs: list[Any]) -> list[Any]:
    copies = {
        x: pt.constant(np.array(x.get_value() if isinstance(x, SharedVariable) else x.data))
        for x in graph_inputs(outputs)
        if isinstance(x.type, TensorType)
        and (isinstance(x, SharedVariable) or (isinstance(x, TensorConstant) and x.ndim))
    }
    return clone_replace(outputs, copies)


def in_jax(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    """Raises NotImplementedError if an Op has no JAX form."""
    outputs = _with_data_copied(outputs)

    @functools.cache
    def converted(_: bool) -> Callable[..., Any]:
        """Its constants take the precision of the moment, so each precision has its own."""
        with at_once(), _in_any_precision():
            return _in_any_precision()(_backend().get_jaxified_graph(inputs, outputs))

    converted(is_wide())
    return lambda *values: converted(is_wide())(*values)


@contextlib.contextmanager
def _in_any_precision() -> Iterator[None]:
    """PyTensor asks for 64 bits by name, and where JAX has only 32 it warns at every step."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        yield


def _backend() -> ModuleType:
    """Its import asks XLA for 100 CPU devices and sets the process's precision. Both are undone."""
    flags, is_wide = os.environ.get("XLA_FLAGS"), jax.enable_x64.get_global()
    try:
        return importlib.import_module("pymc.sampling.jax")
    finally:
        jax.config.update("jax_enable_x64", is_wide)
        if flags is None:
            os.environ.pop("XLA_FLAGS", None)
        else:
            os.environ["XLA_FLAGS"] = flags


@pytree_dataclass
class CompiledTarget(HostTarget):
    """Both functions take one flat vector."""

    value: Callable[[np.ndarray], Any] = static_field()
    value_and_gradient: Callable[[np.ndarray], Any] | None = static_field()

    def log_densities(self, points: Array) -> Array:
        values = map_on_host(self.value, None, None, points, "Evaluating the density")
        return jax.device_put(values.astype(points.dtype))

    def log_densities_and_gradients(self, points: Array) -> tuple[Array, Array]:
        if self.value_and_gradient is None:
            unknown = np.full(points.shape, np.nan, points.dtype)
            return self.log_densities(points), jax.device_put(unknown)
        both = map_on_host(self.value_and_gradient, None, None, points, "Evaluating its gradient")
        return jax.device_put(tuple(x.astype(points.dtype) for x in both))


def compile_target(log_density: Any, free: Sites, layout: Layout) -> CompiledTarget:
    """`free` holds the inputs of the graph `log_density`, by site."""
    flat = pt.dvector("flat")
    pieces = {
        free[site]: free[site].type.filter_variable(piece.astype(free[site].dtype))
        for site, piece in layout.split(flat).items()
    }
    (value,) = _with_data_copied(clone_replace([log_density], pieces))
    compile_ = functools.partial(pytensorf.compile, [flat], on_unused_input="ignore")
    try:
        gradient = pytensor.grad(pytensorf.rewrite_pregrad(value), flat)
    except (NotImplementedError, NullTypeGradError):
        return CompiledTarget(compile_(value), None)
    return CompiledTarget(compile_(value), compile_([value, gradient]))
