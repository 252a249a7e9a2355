"""PyMC's own compiled density, for models with an Op that has no JAX form."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pytensor
import pytensor.tensor as pt
from jax import Array
from pymc import pytensorf
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace

from jaxcopula._model.adapters.callable import map_on_host
from jaxcopula._model.adapters.pymc.graphs import with_data_copied
from jaxcopula._model.adapters.sites import Layout, Sites
from jaxcopula._model.target import HostTarget
from jaxcopula._runtime.staging import pytree_dataclass, static_field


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
    flat, pieces, start = pt.dvector("flat"), {}, 0
    for site, shape in zip(layout.sites, layout.shapes, strict=True):
        stop = start + int(np.prod(shape))
        piece = flat[start:stop].reshape(shape).astype(free[site].dtype)
        pieces[free[site]], start = free[site].type.filter_variable(piece), stop
    (value,) = with_data_copied(clone_replace([log_density], pieces))
    compile_ = functools.partial(pytensorf.compile, [flat], on_unused_input="ignore")
    try:
        gradient = pytensor.grad(pytensorf.rewrite_pregrad(value), flat)
    except (NotImplementedError, NullTypeGradError):
        return CompiledTarget(compile_(value), None)
    return CompiledTarget(compile_(value), compile_([value, gradient]))
