"""Freezing a log density together with its gradient and its Hessian.

JAX runs the Python of a `custom_jvp` or `custom_vjp` rule only when it comes to differentiate, by
which time the rule may read other values. So where a density has such rules, its derivatives are
traced with it, and stand in for them.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcopula._runtime.jaxprs import Step, every_step, uses
from jaxcopula._runtime.numerics.curvature import difference_product, forward_product
from jaxcopula._runtime.settings import has_widened
from jaxcopula._runtime.staging import is_concrete, pytree_dataclass
from jaxcopula._runtime.tracing.computation import WITH_DERIVATIVE_RULES
from jaxcopula._runtime.tracing.frozen import (
    Frozen,
    as_pytree,
    defining_file,
    freeze,
    is_part_of_jax,
)


@pytree_dataclass
class FrozenDensity:
    """A frozen scalar function, whose first two derivatives in its first input are frozen too."""

    value: Frozen
    value_and_gradient: Frozen | None = None  # None if JAX is to differentiate `value`
    hessian_product: Frozen | None = None  # None if the gradient is to be differenced

    def __call__(self, point: Any, *others: Any) -> Array:
        if self.value_and_gradient is None:
            return self.value(point, *others)
        kinds = self.value_and_gradient.result_types[1]
        point = jax.tree.map(lambda leaf, kind: jnp.asarray(leaf, kind.dtype), point, kinds)
        return _value(point, others, self)


def freeze_density(
    function: Callable[..., Any], point: Any, *others: Any, args: Sequence[Any] = ()
) -> FrozenDensity:
    """As `freeze`, for a scalar function that will be differentiated in its first input."""
    value = freeze(function, point, *others, args=args, is_density=True)
    if has_widened() and uses(value.computation.jaxpr, "random_bits"):
        # `usual_settings` catches this, and traces the model as its sampler did.
        raise TypeError("The density draws other random numbers in float64 than in float32.")
    if not any(map(_has_outside_rule, every_step(value.computation.jaxpr))):
        return FrozenDensity(value)

    def value_and_gradient(point: Any, others: Any, function: Any, args: Any) -> Any:
        return jax.value_and_grad(function)(point, *others, *args)

    def hessian_product(point: Any, direction: Any, *rest: Any) -> Any:
        return forward_product(lambda at: value_and_gradient(at, *rest)[1], point, direction)

    data = jax.tree.unflatten(jax.tree.structure((as_pytree(function), tuple(args))), value.bound)
    first = _freeze_if_possible(value_and_gradient, point, others, args=data)
    second = first and _freeze_if_possible(hessian_product, point, point, others, args=data)
    # Derivatives in the data still go through the rules, which may hold arrays of their own.
    if first is None or (first.captured and not is_concrete(value)):
        value = _unshared(value)
    return FrozenDensity(value, first, second)


def _has_outside_rule(step: Step) -> bool:
    """Whether a step has a derivative rule that is not one of JAX's own, which read nothing."""
    if step.name not in WITH_DERIVATIVE_RULES:
        return False
    rule = step.equation.params.get("jvp_jaxpr_fun")
    # The rules of that file only wrap others, as `defjvps` does.
    return not (rule and is_part_of_jax(rule) and defining_file(rule).stem != "custom_derivatives")


def _freeze_if_possible(function: Callable[..., Any], *inputs: Any, args: Any) -> Frozen | None:
    try:
        return freeze(function, *inputs, args=args, is_density=True)
    except Exception:  # a rule may raise anything, and many estimators need no derivative
        return None


def _unshared(function: Frozen) -> Frozen:
    """The same function, but equal to no other, so that it is never run with another's rules."""
    objects = (*function.computation.objects, object())
    computation = dataclasses.replace(function.computation, objects=objects)
    return dataclasses.replace(function, computation=computation)


@jax.custom_jvp
def _value(point: Any, others: Any, density: FrozenDensity) -> Array:
    return density.value(point, *others)


@jax.custom_jvp
def _value_and_gradient(point: Any, others: Any, density: Any) -> tuple[Array, Any]:
    return density.value_and_gradient(point, others)


@functools.partial(_value.defjvp, symbolic_zeros=True)
def _value_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    if _moves(tangents[1:]):
        function, moving, changes = _of_moving_leaves(_value.fun, primals, tangents)
        if not uses(primals[2].value.computation.jaxpr, "custom_vjp_call"):
            return jax.jvp(function, (moving,), (changes,))
        value, slopes = jax.value_and_grad(function)(moving)
        return value, _dot(slopes, changes).astype(value.dtype)
    value, gradient = _value_and_gradient(*primals)
    return value, _dot(gradient, _filled(tangents[0])).astype(value.dtype)


@functools.partial(_value_and_gradient.defjvp, symbolic_zeros=True)
def _gradient_rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
    if _moves(tangents[1:]):
        function, moving, changes = _of_moving_leaves(_value_and_gradient.fun, primals, tangents)
        return jax.jvp(function, (moving,), (changes,))
    (point, others, density), direction = primals, _filled(tangents[0])
    value, gradient = _value_and_gradient(*primals)
    if density.hessian_product is None:
        product = difference_product(
            lambda at: density.value_and_gradient(at, others)[1], point, direction
        )
    else:
        product = density.hessian_product(point, direction, others)
    return (value, gradient), (_dot(gradient, direction).astype(value.dtype), product)


def _moves(tangents: Any) -> bool:
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def _filled(tangents: Any) -> Any:
    return jax.tree.map(lambda x: x if _moves(x) else jnp.zeros(x.shape, x.dtype), tangents)


def _dot(first: Any, second: Any) -> Array:
    terms = jax.tree.map(lambda a, b: jnp.sum(a * b), first, second)
    return functools.reduce(jnp.add, jax.tree.leaves(terms))


def _of_moving_leaves(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """A function of just the leaves that move, for JAX to differentiate; them; their tangents."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {at: leaf for at, leaf in enumerate(jax.tree.leaves(tangents)) if _moves(leaf)}

    def of_moving(values: dict[int, Any]) -> Any:
        merged = [values.get(at, leaf) for at, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, merged))

    return of_moving, {at: leaves[at] for at in moving}, moving
