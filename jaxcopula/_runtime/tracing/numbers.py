"""Turning the numbers in a frozen function into its data, so that others like it share its code."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from jaxcopula._runtime.precision import is_wide
from jaxcopula._runtime.tracing.computation import seal
from jaxcopula._runtime.tracing.frozen import Frozen


def with_numbers_as_data(tree: Any) -> Any:
    """Every `Frozen` in a pytree. Numbers inside a loop or a jitted function stay as they are."""

    def is_frozen(node: Any) -> bool:
        return isinstance(node, Frozen)

    return jax.tree.map(lambda x: _lifted(x) if is_frozen(x) else x, tree, is_leaf=is_frozen)


def _lifted(function: Frozen) -> Frozen:
    old, variables, numbers = function.computation, [], []
    if old.recipe.wide != is_wide():  # it will be traced again
        return function

    def lift(value: Any) -> Any:
        kind = value.aval
        if not isinstance(value, Literal) or not jnp.issubdtype(kind.dtype, jnp.floating):
            return value
        variables.append(Var(kind))
        numbers.append(np.asarray(value.val, kind.dtype))
        return variables[-1]

    equations = [step.replace(invars=list(map(lift, step.invars))) for step in old.jaxpr.eqns]
    new = seal(old.jaxpr.replace(eqns=equations, invars=[*variables, *old.jaxpr.invars]))
    computation = dataclasses.replace(new, objects=old.objects, recipe=old.recipe)
    captured = [*jax.device_put(numbers), *function.captured]
    return dataclasses.replace(function, captured=captured, computation=computation)
