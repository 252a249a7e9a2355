"""What each output of a traced computation is made from."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp

from jaxcopula._runtime.eager import at_once
from jaxcopula._runtime.jaxprs import Step
from jaxcopula._runtime.staging import is_concrete
from jaxcopula._runtime.tracing.frozen import Frozen

ROUNDINGS = frozenset({"ceil", "floor", "round", "sign"})


def untraced(program: Frozen, places: Iterable[int]) -> Frozen | None:
    """With zeros for a caller's traced values, or None if these outputs read any of them."""
    jaxpr, trace_back = program.computation.jaxpr, SourceFinder()
    read = {id(x) for place in places for x in trace_back(jaxpr, place, False)}
    pairs = list(zip(program.captured, jaxpr.invars, strict=False))
    if not is_concrete([x for x, slot in pairs if id(slot) in read]):
        return None
    with at_once():
        captured = [x if is_concrete(x) else jnp.zeros(x.shape, x.dtype) for x, _ in pairs]
    return dataclasses.replace(program, captured=captured)


class SourceFinder:
    """Finds the inputs and literals that one output of a computation is made from.

    With `smooth`, it follows only real numbers, and so stops at comparisons.
    """

    def __init__(self) -> None:
        self._makers = functools.cache(
            lambda jaxpr: {id(x): (e, at) for e in jaxpr.eqns for at, x in enumerate(e.outvars)}
        )

    def __call__(self, jaxpr: Any, place: int, smooth: bool) -> list[Any]:
        makers, pending, seen = self._makers(jaxpr), [jaxpr.outvars[place]], {}
        while pending:
            value = pending.pop()
            if id(value) in seen or (smooth and not jnp.issubdtype(value.aval.dtype, jnp.inexact)):
                continue
            seen[id(value)] = value
            if id(value) in makers:
                pending += self._inputs(*makers[id(value)], smooth)
        return [value for key, value in seen.items() if key not in makers]

    def _inputs(self, equation: Any, place: int, smooth: bool) -> list[Any]:
        step, inputs = Step(equation, ()), equation.invars
        if step.name not in ("jit", "custom_jvp_call", "cond", "scan"):
            return [] if smooth and step.name in ROUNDINGS else inputs
        found = inputs[: step.name == "cond"]
        bodies: list[Any] = step.bodies
        for body in bodies:
            read = set(map(id, self(body, place, smooth)))
            pairs = list(zip(inputs[step.name == "cond" :], body.invars, strict=True))
            found += [outer for outer, inner in pairs if id(inner) in read]
            if step.name == "scan":  # what is carried in was carried out of the step before
                ends = zip(equation.outvars, body.outvars, strict=True)
                carried = [outer for outer, inner in ends if outer.aval.ndim == inner.aval.ndim]
                whole = [inner for outer, inner in pairs if outer.aval.ndim == inner.aval.ndim]
                last = zip(reversed(carried), reversed(whole), strict=False)
                found += [outer for outer, inner in last if id(inner) in read]
        return found
