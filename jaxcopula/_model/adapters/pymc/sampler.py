"""A PyMC model's prior as a sampler in JAX, in which a restriction can be measured."""

import warnings
from typing import Any

import jax
import pytensor.tensor as pt
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from jaxcopula._model.adapters.pymc.graphs import in_jax
from jaxcopula._model.prior import freeze_sampler
from jaxcopula._runtime.tracing.frozen import Frozen


def jax_sampler(model: Any) -> Frozen | None:
    """Return None if some distribution has no sampler in PyTensor's JAX backend."""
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
