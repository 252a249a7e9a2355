"""Running a traced computation again, with other rules for some of its operations."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Literal

from jaxcopula._runtime.jaxprs import Step, Walk
from jaxcopula._runtime.tracing.computation import WITH_DERIVATIVE_RULES

Rule = Callable[[Step, list[Any]], Sequence[Any]]  # an operation and its inputs -> its outputs

CALLS = ("jit", "closed_call", *WITH_DERIVATIVE_RULES)  # each runs its one body on its inputs


def run_with(rule: Rule, body: Any, inputs: Sequence[Any]) -> list[Any]:
    """Evaluate an open or closed jaxpr, with `rule` in charge of every operation."""
    jaxpr, constants = getattr(body, "jaxpr", body), getattr(body, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [x.val if isinstance(x, Literal) else values[x] for x in variables]

    for step in Walk(jaxpr):
        outputs = rule(step, read(step.equation.invars))
        values.update(zip(step.equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def body_of(call: Step) -> Any:
    """Return the body of one of the `CALLS`, with any constants that it closes over."""
    parameters = call.equation.params
    return parameters["jaxpr" if "jaxpr" in parameters else "call_jaxpr"]


def as_usual(step: Step, inputs: Sequence[Any]) -> list[Any]:
    """Apply an operation as JAX itself would."""
    primitive: Any = step.equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(step.equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]
