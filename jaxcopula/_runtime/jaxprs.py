"""The one walk over a traced computation, and what it measures."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxcopula._runtime.devices import platform

# A set of small integers, as the bits of one. A value has the marks of all that it is made from.
Marks = int


class Step(NamedTuple):
    """One operation, with the marks of each of its inputs."""

    equation: JaxprEqn
    marks: tuple[Marks, ...]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def merged(self) -> Marks:
        return functools.reduce(operator.or_, self.marks, 0)

    @property
    def bodies(self) -> list[Jaxpr]:
        """The computations inside it: a called function, a loop's body, or branches."""
        return list(jaxprs_in_params(self.equation.params))

    @property
    def bodies_here(self) -> list[Jaxpr]:
        """The same, without the branches for other platforms than the default one."""
        platforms = self.equation.params.get("branches_platforms") or ()
        here = (names is None or platform() in names for names in platforms)
        return list(itertools.compress(self.bodies, here))[:1] or self.bodies


class Walk:
    """The operations of one computation, in order, carrying marks from inputs to outputs."""

    def __init__(self, jaxpr: Jaxpr, input_marks: Iterable[Marks] = ()) -> None:
        self._jaxpr = jaxpr
        self._marks = dict(zip(map(id, jaxpr.invars), input_marks, strict=False))

    def __iter__(self) -> Iterator[Step]:
        for equation in self._jaxpr.eqns:
            step = Step(equation, self.marks_of(equation.invars))
            if merged := step.merged:
                self.mark(step, [merged] * len(equation.outvars))
            yield step

    def mark(self, step: Step, marks: Sequence[Marks]) -> None:
        """Set the marks of each output of a step."""
        self._marks.update(zip(map(id, step.equation.outvars), marks, strict=True))

    def marks_of(self, values: Sequence[Any]) -> tuple[Marks, ...]:
        return tuple(self._marks.get(id(value), 0) for value in values)

    def output_marks(self) -> tuple[Marks, ...]:
        """The marks of the outputs, after carrying them through."""
        for _ in self:
            pass
        return self.marks_of(self._jaxpr.outvars)


def every_step(
    jaxpr: Jaxpr,
    input_marks: Iterable[Marks] = (),
    enter: Callable[[Step], Any] = lambda step: True,
) -> Iterator[Step]:
    """The steps at every depth, but for those inside a step that `enter` turns down."""
    pending, visited = [(jaxpr, tuple(input_marks))], set()
    while pending:
        for step in Walk(*pending.pop()):
            yield step
            for body in step.bodies if enter(step) else ():
                # A call hands its inputs on as they are. A loop may mix any with any.
                marks = step.marks if step.name == "jit" else (step.merged,) * len(body.invars)
                if (id(body), marks) not in visited:
                    visited.add((id(body), marks))
                    pending.append((body, marks))


def varying_steps(jaxpr: Jaxpr, varies: Iterable[bool]) -> Iterator[Step]:
    """The steps at every depth that depend on the inputs that vary."""
    steps = every_step(jaxpr, varies, enter=lambda step: step.merged)
    return (step for step in steps if step.merged)


def uses(jaxpr: Jaxpr, primitive: str) -> bool:
    return any(step.name == primitive for step in every_step(jaxpr))


def num_elements(value: Any) -> int:
    return math.prod(getattr(value.aval, "shape", ()))  # an ordering token has no shape


def peak_bytes(jaxpr: Jaxpr) -> int:
    """The most memory held at once, before the compiler fuses anything.

    Each array counts from its making to its last use.
    """

    @functools.cache
    def peak_of(jaxpr: Jaxpr) -> int:
        steps = list(Walk(jaxpr))
        last_use = {id(used): at for at, step in enumerate(steps) for used in step.equation.invars}
        last_use |= {id(output): len(steps) for output in jaxpr.outvars}
        freed_after = [0] * (len(steps) + 1)
        live = peak = 0
        for at, step in enumerate(steps):
            for made in step.equation.outvars:
                dtype = getattr(made.aval, "dtype", None)
                size = 0 if dtype is None else num_elements(made) * dtype.itemsize
                live += size
                freed_after[last_use.get(id(made), at)] += size
            peak = max(peak, live + max(map(peak_of, step.bodies_here), default=0))
            live -= freed_after[at]
        return peak

    return peak_of(jaxpr)
