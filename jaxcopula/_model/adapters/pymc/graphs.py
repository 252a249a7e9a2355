"""PyTensor graphs as functions that no later change to the model's data can reach."""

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
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile import SharedVariable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorConstant, TensorType

from jaxcopula._runtime.eager import at_once
from jaxcopula._runtime.precision import is_wide


def with_checks(outputs: list[Any]) -> list[Any]:
    """Invalid parameters give -inf, as for PyMC's samplers. Its JAX backend drops the checks."""
    graph = FunctionGraph(outputs=outputs, copy_inputs=False, copy_orphans=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    return graph.outputs


def with_data_copied(outputs: list[Any]) -> list[Any]:
    copies = {
        x: pt.constant(np.array(x.get_value() if isinstance(x, SharedVariable) else x.data))
        for x in graph_inputs(outputs)
        if isinstance(x.type, TensorType)
        and (isinstance(x, SharedVariable) or (isinstance(x, TensorConstant) and x.ndim))
    }
    return clone_replace(outputs, copies)


def in_jax(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    """Raises NotImplementedError if an Op has no JAX form."""
    outputs = with_data_copied(outputs)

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
