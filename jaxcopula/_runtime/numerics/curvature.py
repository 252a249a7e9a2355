"""Products with a Hessian, from whatever derivatives a function has."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcopula._runtime.jaxprs import uses

# What JAX raises while tracing a derivative for which it has no rule.
NO_DERIVATIVE_RULE = (NotImplementedError, TypeError, ValueError)
_MAX_TRIALS = 8
_MAX_RESCALING = 100.0
_STEP_TOLERANCE = 5.0  # a step within this factor of the ideal one will do

Gradient = Callable[[Any], Any]


def forward_product(gradient: Gradient, point: Any, direction: Any) -> Any:
    """The derivative of a gradient along a direction, by forward mode.

    Raises:
        TypeError: A part of the function has a reverse-mode rule alone.
    """

    def product(point: Any, direction: Any) -> Any:
        return jax.jvp(gradient, (point,), (direction,))[1]

    traced = jax.make_jaxpr(product)(point, direction)
    # JAX traces such a part to this placeholder, and objects only when it comes to compile it.
    if uses(traced.jaxpr, "custom_lin"):
        raise TypeError("The gradient has no forward-mode derivative.")
    leaves = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves((point, direction)))
    return jax.tree.unflatten(jax.tree.structure(point), leaves)


class _Trial(NamedTuple):
    number: Array
    step: Array  # for the next trial
    product: Array
    settled: Array


def difference_product(gradient: Gradient, point: Any, direction: Any) -> Any:
    """The same by central differences of a log density's gradient.

    The step is tuned to a small share of the density's width along the direction, so the result
    does not depend on the units of the parameters.
    """
    centre, unravel = ravel_pytree(point)
    along, _ = ravel_pytree(direction)
    length = jnp.linalg.norm(along)
    axis = along / jnp.where(length > 0, length, 1)
    # In standard deviations. It leaves room for a gradient that is noisier than rounding.
    share = float(jnp.finfo(centre.dtype).eps) ** 0.25
    magnitude = jnp.abs(centre) @ jnp.abs(axis)
    shortest = 8 * jnp.finfo(centre.dtype).eps * magnitude

    def flat_gradient(flat: Array) -> Array:
        return ravel_pytree(gradient(unravel(flat)))[0]

    def attempt(trial: _Trial) -> _Trial:
        ends = jnp.stack([centre + trial.step * axis, centre - trial.step * axis])
        ahead, behind = jax.lax.map(flat_gradient, ends)
        product = (ahead - behind) / ((ends[0] - ends[1]) @ axis)  # the step as it was rounded
        factor = share / (trial.step * jnp.sqrt(jnp.abs(product @ axis)))
        factor = jnp.clip(jnp.nan_to_num(factor), 1 / _MAX_RESCALING, _MAX_RESCALING)
        settled = (factor < _STEP_TOLERANCE) & (factor > 1 / _STEP_TOLERANCE)
        return _Trial(
            trial.number + 1, jnp.maximum(trial.step * factor, shortest), product, settled
        )

    def unfinished(trial: _Trial) -> Array:
        return ~trial.settled & (trial.number < _MAX_TRIALS)

    first = _Trial(jnp.int32(0), share * (1 + magnitude), jnp.zeros_like(centre), length == 0)
    return unravel(length * jax.lax.while_loop(unfinished, attempt, first).product)


def product_with_hessian(gradient: Gradient, point: Any) -> Callable[[Any], Any]:
    """The Hessian at a point, as a function of a direction: by forward mode where JAX can."""
    try:
        jax.eval_shape(functools.partial(forward_product, gradient), point, point)
    except NO_DERIVATIVE_RULE:
        return functools.partial(difference_product, gradient, point)
    return jax.linearize(gradient, point)[1]
