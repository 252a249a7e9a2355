"""One replicate, traced once: how to call it, how much memory it needs, and what identifies it."""

import hashlib
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxcopula._arguments import is_key

_MEMORY_ADDRESS = re.compile(r"0x[0-9a-f]+")


@dataclass(frozen=True)
class Program:
    """The traced form of ``fn(key, *args)``. Equal programs share one compilation.

    Attributes:
        jaxpr: The computation, from the key and the leaves of ``args`` to the result's leaves.
        structure: The result's pytree structure.
    """

    jaxpr: Any
    structure: Any

    @classmethod
    def trace(cls, fn: Callable[..., Any], key: jax.Array, args: tuple[Any, ...]) -> "Program":
        """Trace ``fn``; JAX remembers the trace for the same function and argument shapes."""
        traced = jax.jit(fn).trace(key, *args)
        jaxpr = traced.jaxpr
        # `jit` turns the tracers that fn closes over into extra inputs; `make_jaxpr` keeps them.
        if len(jaxpr.in_avals) > len(jax.tree.leaves((key, args))):
            jaxpr = jax.make_jaxpr(fn)(key, *args)
        return cls(jaxpr, jax.tree.structure(traced.out_info))

    def run(self, key: jax.Array, index: jax.Array, arguments: list[Any]) -> list[jax.Array]:
        """The leaves of replicate number ``index``, with any random keys as plain integers."""
        leaves = core.jaxpr_as_fun(self.jaxpr)(jax.random.fold_in(key, index), *arguments)
        return [without_key_type(leaf) for leaf in leaves]

    def leaf_types(self) -> list[Any]:
        """The shape and dtype of each output of `run`."""
        outputs = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in self.jaxpr.out_avals]
        return [jax.eval_shape(without_key_type, leaf) for leaf in outputs]

    def assemble(self, stacked_leaves: list[Any]) -> Any:
        """The user's pytree from the stacked outputs of `run`."""
        leaves = [
            jax.random.wrap_key_data(leaf, dtype=output.dtype) if is_key(output) else leaf
            for leaf, output in zip(stacked_leaves, self.jaxpr.out_avals, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def closes_over_tracers(self) -> bool:
        """Whether ``fn`` uses values that an enclosing ``jit`` or ``vmap`` is tracing."""
        return any(isinstance(constant, jax.core.Tracer) for constant in self.jaxpr.consts)

    def peak_bytes(self) -> int:
        """The most memory that one replicate holds at once, before the compiler fuses anything."""
        return _peak_bytes(self.jaxpr.jaxpr, {})

    def fingerprint(self) -> str:
        """A digest of every operation and constant, the same in any process."""
        return _digest_jaxpr(self.jaxpr, {})


def without_key_type(array: Any) -> Any:
    """The array itself, or the integers behind it if it holds random keys."""
    return jax.random.key_data(array) if is_key(array) else array


def digest_arrays(arrays: Any) -> str:
    """A digest of the types, shapes and values of a pytree's leaves."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(arrays):
        array = np.asarray(without_key_type(leaf))
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def _peak_bytes(jaxpr: Any, known: dict[int, int]) -> int:
    """Follow the operations in order, counting each array from its making to its last use."""
    if id(jaxpr) in known:
        return known[id(jaxpr)]
    last_use = {id(used): step for step, eqn in enumerate(jaxpr.eqns) for used in eqn.invars}
    last_use |= {id(output): len(jaxpr.eqns) for output in jaxpr.outvars}
    freed_after = [0] * (len(jaxpr.eqns) + 1)
    live = peak = 0
    for step, eqn in enumerate(jaxpr.eqns):
        for made in eqn.outvars:
            size = _size_in_bytes(made.aval)
            live += size
            freed_after[last_use.get(id(made), step)] += size
        nested = (_peak_bytes(inner, known) for inner in core.jaxprs_in_params(eqn.params))
        peak = max(peak, live + max(nested, default=0))
        live -= freed_after[step]
    known[id(jaxpr)] = peak
    return peak


def _size_in_bytes(value_type: Any) -> int:
    if not hasattr(value_type, "shape"):  # an ordering token
        return 0
    return math.prod(value_type.shape) * value_type.dtype.itemsize


def _digest_jaxpr(closed_or_open: Any, known: dict[int, str]) -> str:
    # The printed jaxpr will not do: it leaves out the values of the arrays that fn closes over.
    if id(closed_or_open) not in known:
        words = " ".join(_describe_jaxpr(closed_or_open, known))
        known[id(closed_or_open)] = hashlib.sha256(words.encode()).hexdigest()
    return known[id(closed_or_open)]


def _describe_jaxpr(closed_or_open: Any, known: dict[int, str]) -> Iterator[str]:
    jaxpr = getattr(closed_or_open, "jaxpr", closed_or_open)
    numbers: dict[int, int] = {}

    def name(operand: Any) -> str:
        if isinstance(operand, core.Literal):
            return digest_arrays(operand.val)
        return f"{numbers.setdefault(id(operand), len(numbers))}:{operand.aval.str_short()}"

    yield digest_arrays(getattr(closed_or_open, "consts", ()))
    yield from map(name, [*jaxpr.constvars, *jaxpr.invars])
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        yield from map(name, [*eqn.invars, *eqn.outvars])
        # A nested function's name changes nothing that it computes.
        for parameter in sorted(eqn.params.keys() - {"name"}):
            yield _describe_parameter(eqn.params[parameter], known)
    yield from map(name, jaxpr.outvars)


def _describe_parameter(value: Any, known: dict[int, str]) -> str:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _digest_jaxpr(value, known)
    if isinstance(value, tuple | list):
        return f"({','.join(_describe_parameter(item, known) for item in value)})"
    if callable(value) or hasattr(value, "call_wrapped"):  # derivative rules and host callbacks
        return "function"
    return _MEMORY_ADDRESS.sub("", repr(value))
