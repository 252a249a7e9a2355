"""Rewriting a traced computation so that its float32 operations are done in float64.

Switching JAX to float64 is not enough. What a model computes from float32 or int32 data alone, such
as the log factorial of a count, stays in float32, and can be off by whole nats.
"""

import functools
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxcopula._runtime.jaxprs import Step, every_step

# Their types are fixed by their bits, or by Python code that is run later.
_FIXED_TYPES = ("bitcast", "callback", "custom_vjp", "custom_vmap", "ffi", "nextafter", "complex")
_WIDENED: weakref.WeakKeyDictionary[Jaxpr, Jaxpr | None] = weakref.WeakKeyDictionary()


def is_narrow(dtype: Any) -> bool:
    return (
        isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 8
    )


def rounds_coarsely(step: Step) -> bool:
    """Say whether an operation reads or makes any real number of fewer than 64 bits."""
    values: list[Any] = [*step.equation.invars, *step.equation.outvars]
    return any(is_narrow(getattr(value.aval, "dtype", None)) for value in values)


def widened(jaxpr: Jaxpr) -> Jaxpr:
    """Return it as it is if it has nothing to widen, or something that cannot be."""
    if jaxpr not in _WIDENED:
        narrow = list(filter(rounds_coarsely, every_step(jaxpr)))
        can_widen = narrow and not any(map(_has_fixed_types, narrow))
        _WIDENED[jaxpr] = _parameter(jaxpr) if can_widen else None
    return _WIDENED[jaxpr] or jaxpr


def _has_fixed_types(step: Step) -> bool:
    values: list[Any] = [*step.equation.invars, *step.equation.outvars]
    words = " ".join([step.name, *(str(getattr(x.aval, "dtype", "")) for x in values)])
    return any(word in words for word in _FIXED_TYPES) and not _makes_from_bits(step.equation)


def _makes_from_bits(equation: Any) -> bool:
    """Say whether it makes real numbers of integers' bits, as a random generator does."""
    is_bitcast = equation.primitive.name == "bitcast_convert_type"
    return is_bitcast and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.integer)


def _parameter(value: Any) -> Any:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _body(value)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_parameter, value))
    return np.dtype(np.float64) if is_narrow(value) else value


def _body(body: Any) -> Any:
    """Constants keep their type and are converted, so that it still shows that they are rounded.

    One with very few digits is exact.
    """
    jaxpr = getattr(body, "jaxpr", body)
    constants, equations = set(jaxpr.constvars), []
    renamed: dict[Var, Var] = {}

    def retyped(value: Any) -> Any:
        if not is_narrow(getattr(value.aval, "dtype", None)):
            return value
        wide = Var(value.aval.update(dtype=np.dtype(np.float64)))
        if not (isinstance(value, Literal) or value in constants):
            return renamed.setdefault(value, wide)
        if isinstance(value, Literal) and np.all(value.val == np.asarray(value.val, jnp.bfloat16)):
            return Literal(np.asarray(value.val, np.float64), wide.aval)
        equations.append(_conversion().replace(invars=[value], outvars=[wide]))
        return wide

    def each(holder: Any, *fields: str) -> dict[str, list[Any]]:
        return {field: list(map(retyped, getattr(holder, field))) for field in fields}

    for equation in jaxpr.eqns:
        if _makes_from_bits(equation):
            constants.update(equation.outvars)
            equations.append(equation)
            continue
        values = each(equation, "invars", "outvars")
        equations.append(equation.replace(params=_parameters(equation), **values))
    ends = each(jaxpr, "invars", "outvars")
    wide = jaxpr.replace(eqns=equations, **ends)
    return wide if body is jaxpr else ClosedJaxpr(wide, body.consts)


@functools.cache
def _conversion() -> JaxprEqn:
    with jax.enable_x64(True):
        return jax.make_jaxpr(lambda x: x.astype(np.float64))(np.float32(0)).jaxpr.eqns[0]


def _parameters(equation: JaxprEqn) -> dict[str, Any]:
    parameters = {name: _parameter(value) for name, value in equation.params.items()}
    if (rule := parameters.get("jvp_jaxpr_fun")) is not None:

        def wide_rule(*are_zero: bool) -> tuple[Jaxpr, list[Any], Any]:
            jaxpr, constants, zeros = rule.call_wrapped(*are_zero)
            return _body(jaxpr), constants, zeros

        parameters["jvp_jaxpr_fun"] = linear_util.wrap_init(wide_rule, debug_info=rule.debug_info)
    return parameters
