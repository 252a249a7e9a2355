"""PyTensor graphs as functions that no later change to the model's data can reach."""

import importlib
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile import SharedVariable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorConstant, TensorType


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
    flags = os.environ.get("XLA_FLAGS")
    try:
        backend = importlib.import_module("pymc.sampling.jax")
    finally:  # it asks XLA for 100 CPU devices
        if flags is None:
            os.environ.pop("XLA_FLAGS", None)
        else:
            os.environ["XLA_FLAGS"] = flags
    return backend.get_jaxified_graph(inputs, outputs)
