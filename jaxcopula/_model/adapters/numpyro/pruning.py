"""Leaving out of a trace whatever its result does not need."""

import functools
from typing import cast

import jax

from jaxcopula._runtime.staging import Function


def pruned(function: Function) -> Function:
    """Return a function that does only those operations of this one that its result depends on.

    A model runs as a whole, even for its transforms or its prior. Without the likelihood's
    operations those hold no data, and so data of every length share their compiled code.
    """

    @functools.wraps(function)
    def call(*inputs: object) -> object:
        traced, result = jax.make_jaxpr(function, return_shape=True)(*inputs)
        needed, kept = set(map(id, traced.jaxpr.outvars)), []
        # Inner bodies stay as they are, since `freeze` tells a stale one by its identity.
        for equation in reversed(traced.jaxpr.eqns):
            if equation.effects or needed.intersection(map(id, equation.outvars)):
                needed.update(map(id, equation.invars))
                kept.append(equation)
        jaxpr = traced.jaxpr.replace(eqns=kept[::-1])
        outputs = jax.core.eval_jaxpr(jaxpr, traced.consts, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return cast(Function, call)
