"""How far rounding moves a log density, measured with no wider type to compare it with.

The density is run several times side by side. In all runs but the first, each datum and the result
of each operation is moved in its last bits, so the runs differ by what such errors grow to. Equal
numbers move alike, as they round alike, and so a bias shows as well as noise does.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxcopula._model.batched_evaluation import log_density
from jaxcopula._model.target import Target, is_on_host
from jaxcopula._runtime.batching import LAPACK
from jaxcopula._runtime.jaxprs import Step, every_step
from jaxcopula._runtime.numerics.chains import evenly_spread
from jaxcopula._runtime.precision import is_real
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._runtime.tracing.rewriting import CALLS, as_usual, body_of, run_with
from jaxcopula._runtime.tracing.sources import ROUNDINGS
from jaxcopula._runtime.tracing.widening import rounds_coarsely

_RUNS = "jaxcopula_runs"
_GAIN = 16  # numbers move by this many roundings, or many moves would be rounded away
_NUM_RUNS, _NUM_POINTS = 8, 8
_INEXACT = {
    *("add", "sub", "mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "reduce_sum"),
    *("reduce_prod", "cumsum", "dot_general", "exp", "expm1", "log", "log1p", "logistic", "tanh"),
    *("sin", "cos", "erf", "erfc", "lgamma", "digamma", "convert_element_type", "scatter-add"),
}


def rounding_error(target: Target, points: Any, is_suspect: bool = False) -> Any:
    """Return the error that rounding gives to an evidence, from some of the posterior's points.

    That takes a compilation. So it is 0 unless some number in the density has fewer than 64 bits,
    or the points are suspect, as are our own draws, which may have been led to where it is noise.
    """
    if is_on_host(target):
        return 0.0
    point = jax.ShapeDtypeStruct(points.shape[-1:], points.dtype)
    jaxpr = log_density.trace(target, point).jaxpr.jaxpr  # type: ignore[attr-defined]
    if not (is_suspect or any(map(rounds_coarsely, every_step(jaxpr)))):
        return 0.0
    return _mean_error(target, evenly_spread(points, _NUM_POINTS))


@lightly_compiled
def _mean_error(target: Target, rows: Array) -> Array:
    errors = jax.lax.map(lambda row: disturbances(target, row, _NUM_RUNS), rows)
    errors = jnp.where(jnp.isfinite(errors), errors, jnp.nan)
    # What varies between points averages out of an integral, but for half of its variance.
    shifts = jnp.nanmean(errors, axis=0) ** 2 + (jnp.nanvar(errors, axis=0) / 2) ** 2
    return jnp.nan_to_num(jnp.sqrt(jnp.nanmean(shifts)))


def disturbances(target: Target, point: Array, num_runs: int) -> Array:
    """Return what each disturbed run adds to the log density, at the scale of real rounding."""
    inputs, structure = jax.tree.flatten(jax.lax.stop_gradient((target, point)))
    traced = jax.make_jaxpr(lambda *x: log_density(*jax.tree.unflatten(structure, x)))(*inputs)

    def run() -> Array:
        disturber = _Disturber()
        return run_with(disturber, traced, list(map(disturber.moved, inputs)))[0]

    values = jax.vmap(run, axis_size=num_runs, axis_name=_RUNS)()
    return (values[1:] - values[0]) / _GAIN


class _Disturber:
    """The rule by which one of the runs does each operation."""

    def __init__(self) -> None:
        self._salts = itertools.count(1)

    def __call__(self, step: Step, inputs: Sequence[Any]) -> list[Any]:
        if step.name in (*CALLS, "checkpoint", "remat2"):
            return run_with(self, body_of(step), inputs)
        if step.name in ("scan", "while", "cond"):
            parameters = {name: self._inside(x) for name, x in step.equation.params.items()}
            return as_usual(Step(step.equation.replace(params=parameters), ()), inputs)
        # All runs take the first one's decisions, or a count of 3 would cease to be whole.
        is_decision = not any(is_real(output.aval) for output in step.equation.outvars)
        if is_decision or step.name in (*ROUNDINGS, "rem"):
            inputs = list(map(_of_first_run, inputs))
        if step.name == "convert_element_type":
            inputs = inputs if is_decision else list(map(self.moved, inputs))
        if step.name in LAPACK:  # one at a time: see `widest_safe_batch`
            return jax.custom_batching.sequential_vmap(lambda *x: as_usual(step, x))(*inputs)
        outputs = as_usual(step, inputs)
        return list(map(self.moved, outputs)) if step.name in _INEXACT else outputs

    def moved(self, value: Any) -> Any:
        if not is_real(jax.typeof(value)):
            return value
        value, run = jnp.asarray(value), jax.lax.axis_index(_RUNS).astype(np.uint32)
        bits = jax.lax.bitcast_convert_type(_of_first_run(value).astype(np.float32), np.uint32)
        bits ^= (run + np.uint32(_NUM_RUNS * next(self._salts))) * np.uint32(0x9E3779B9)
        for multiplier in 0x85EBCA6B, 0xC2B2AE35:
            bits = (bits ^ (bits >> np.uint32(15))) * np.uint32(multiplier)
        size = _GAIN * float(jnp.finfo(value.dtype).eps) * (run > 0)
        return value * (1 + size * (bits.astype(value.dtype) / 2.0**31 - 1)).astype(value.dtype)

    def _inside(self, parameter: Any) -> Any:
        if type(parameter) is tuple:
            return tuple(map(self._inside, parameter))
        if not isinstance(parameter, ClosedJaxpr):
            return parameter
        kinds = [
            jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type)
            for x in parameter.in_avals
        ]
        return jax.make_jaxpr(lambda *inputs: run_with(self, parameter, inputs))(*kinds)


def _of_first_run(value: Any) -> Any:
    if not is_real(jax.typeof(value)):
        return value
    return jax.lax.psum(jnp.where(jax.lax.axis_index(_RUNS) == 0, value, 0), _RUNS)
