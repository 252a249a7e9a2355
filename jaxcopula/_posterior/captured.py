"""Noticing when a variable that a function reads has been given a new value.

JAX keeps a function's trace, with the values that it read from outside. Someone who changes `y` or
`prior_scale` in a notebook and asks again would silently get the old model's evidence. So those
values are made part of the function's identity. Changes in place cannot be seen this way.
"""

import dis
import functools
import inspect
from collections.abc import Hashable, Iterator
from types import CodeType, FunctionType, MethodType
from typing import Any


class _ByIdentity:
    """Holds on to a value, so that its address is not given to another."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


def captured_values(function: Any) -> tuple[Hashable, ...]:
    """What a function, and the helpers beside it, read from globals, closures and `self`."""
    return tuple(
        value if type(value) in (int, float, str) else _ByIdentity(value)
        for value in _reads(function, set())
    )


def _reads(function: Any, seen: set[FunctionType]) -> Iterator[Any]:
    if isinstance(function, functools.partial):
        yield from _reads(function.func, seen)
    elif isinstance(function, MethodType):
        if isinstance(function.__func__, FunctionType):
            attributes = getattr(function.__self__, "__dict__", {})
            names = _names_read(function.__func__.__code__)
            yield from (attributes[name] for name in names if name in attributes)
        yield from _reads(function.__func__, seen)
    elif not isinstance(function, FunctionType):
        if isinstance(inspect.getattr_static(function, "__call__", None), FunctionType):
            yield from _reads(function.__call__, seen)
    elif function not in seen:
        seen.add(function)
        for value in _outer_variables(function):
            yield value
            if isinstance(value, FunctionType) and value.__globals__ is function.__globals__:
                yield from _reads(value, seen)


def _outer_variables(function: FunctionType) -> Iterator[Any]:
    code = function.__code__
    cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
    for name in _names_read(code, ("GLOBAL", "DEREF")):
        try:
            yield cells[name].cell_contents if name in cells else function.__globals__[name]
        except (KeyError, ValueError):  # a builtin, a local, or not yet assigned
            continue


@functools.lru_cache(maxsize=256)
def _names_read(code: CodeType, kinds: tuple[str, ...] = ("ATTR",)) -> tuple[str, ...]:
    """The names that code loads, less those that it assigns itself, such as a counter of calls."""
    steps = [step for step in _instructions(code) if step.opname.endswith(kinds)]
    stored = {step.argval for step in steps if step.opname.startswith("STORE")}
    return tuple(sorted({step.argval for step in steps} - stored))


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
