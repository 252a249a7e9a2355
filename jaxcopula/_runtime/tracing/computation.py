"""A traced computation that nothing outside can change, and that equals any other like it."""

import dataclasses
import enum
import hashlib
import itertools
import re
import weakref
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxcopula._runtime.arguments import is_key
from jaxcopula._runtime.jaxprs import Step, Walk

# Their Python rules do not bear on the value. `freeze_density` takes care of derivatives.
WITH_DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call")
_PLAIN = (type(None), int, float, str, np.dtype, np.generic, enum.Enum)
_MEMORY_ADDRESS = re.compile(r"0x[0-9a-f]+")


@dataclasses.dataclass(frozen=True)
class Computation:
    """Equal computations share compiled code.

    Attributes:
        jaxpr: The operations, with their own copy of each array inside them.
        digest: Of every operation and number. It is the same in any process.
        objects: What a digest cannot tell apart, such as the functions behind host callbacks.
        recipe: For a whole function, a way to trace it again, which is how it is pickled.
    """

    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    digest: str
    objects: tuple[Any, ...] = dataclasses.field(hash=False, repr=False)
    recipe: Any = dataclasses.field(default=None, compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.recipe.trace_again, (self.digest,)

    def __deepcopy__(self, memo: Any) -> "Computation":
        return self


def seal(jaxpr: Any) -> Computation:
    """Copy the NumPy arrays in a computation, at every depth, and take its digest."""
    return _Sealer().seal(jaxpr)


def digest_arrays(arrays: Any) -> str:
    """A digest of the types, shapes and values of a pytree's leaves. Checkpoints store it."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(arrays):
        array = np.asarray(without_key_type(leaf))
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def without_key_type(array: Any) -> Any:
    """The array itself, or the integers behind it if it holds random keys."""
    return jax.random.key_data(array) if is_key(array) else array


# JAX hands out the same body for each call of a jitted function, so most are sealed only once.
# An entry whose jaxpr is None needed no copy: holding the body would keep it alive for ever.
_SEALED_BODIES: weakref.WeakKeyDictionary[Any, Computation] = weakref.WeakKeyDictionary()


def _seal_body(body: Any) -> Computation:
    if body not in _SEALED_BODIES:
        sealed = seal(body)
        unchanged = sealed.jaxpr is body
        _SEALED_BODIES[body] = dataclasses.replace(sealed, jaxpr=None) if unchanged else sealed
    return _SEALED_BODIES[body]


def _only_changes_weakness(step: Step) -> bool:
    if step.name != "convert_element_type" or step.equation.params.get("sharding") is not None:
        return False
    source: Any = step.equation.invars[0]
    return (
        not isinstance(source, Literal) and source.aval.dtype == step.equation.params["new_dtype"]
    )


class _Sealer:
    """Writes one computation down in words, while it copies what the user could overwrite."""

    def __init__(self) -> None:
        self._words: list[str] = []
        self._objects: list[Any] = []
        self._numbers: dict[int, int] = {}
        self._new_numbers = itertools.count()
        self._copied = False

    def seal(self, body: Any) -> Computation:
        jaxpr = getattr(body, "jaxpr", body)
        constants = [self._array(value) for value in getattr(body, "consts", ())]
        self._values([*jaxpr.constvars, *jaxpr.invars])
        equations = [self._equation(step) for step in Walk(jaxpr)]
        outputs = self._values(jaxpr.outvars)
        if self._copied:
            jaxpr = jaxpr.replace(eqns=equations, outvars=outputs)
            body = ClosedJaxpr(jaxpr, constants) if isinstance(body, ClosedJaxpr) else jaxpr
        digest = hashlib.sha256(" ".join(self._words).encode()).hexdigest()
        return Computation(body, digest, tuple(self._objects))

    def _equation(self, step: Step) -> Any:
        equation, parameters = step.equation, dict(step.equation.params)
        if _only_changes_weakness(step):  # so `2.0` and `np.float64(2)` make equal arguments
            self._numbers[id(equation.outvars[0])] = self._numbers[id(equation.invars[0])]
            return equation
        self._words.append(step.name)
        self._objects.append(equation.primitive)
        inputs = self._values(equation.invars)
        self._values(equation.outvars)
        # A nested function's name changes nothing that it computes.
        for name in sorted(parameters.keys() - {"name"}):
            value = parameters[name]
            is_function = callable(value) or hasattr(value, "call_wrapped")
            if not (is_function and step.name in WITH_DERIVATIVE_RULES):
                self._words.append(name)
                parameters[name] = self._parameter(value)
        return equation.replace(invars=inputs, params=parameters) if self._copied else equation

    def _parameter(self, value: Any) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            sealed = _seal_body(value)
            self._words.append(sealed.digest)
            self._objects.append(sealed.objects)
            self._copied |= sealed.jaxpr is not None
            return value if sealed.jaxpr is None else sealed.jaxpr
        if isinstance(value, tuple | list):
            self._words.append(f"({len(value)}")
            items = [self._parameter(item) for item in value]
            if all(new is old for new, old in zip(items, value, strict=True)):
                return value
            return getattr(value, "_make", type(value))(items)
        if isinstance(value, np.ndarray | jax.Array):
            return self._array(value)
        self._words.append(_MEMORY_ADDRESS.sub("", repr(value)))
        if not isinstance(value, _PLAIN):
            self._objects.append(value)
        return value

    def _values(self, values: Any) -> list[Any]:
        return [self._value(value) for value in values]

    def _value(self, value: Any) -> Any:
        kind = value.aval
        self._words.append(f"{getattr(kind, 'dtype', '')}{getattr(kind, 'shape', '')}")
        if not isinstance(value, Literal):
            if id(value) not in self._numbers:
                self._numbers[id(value)] = next(self._new_numbers)
            self._words.append(f"%{self._numbers[id(value)]}")  # unlike any literal
            return value
        if kind.weak_type and not kind.shape:  # a Python number
            self._words.append(repr(np.asarray(value.val).item()))
            return value
        copy = self._array(value.val)
        return value if copy is value.val else Literal(copy, kind)

    def _array(self, array: Any) -> Any:
        self._words.append(digest_arrays(array))
        if isinstance(array, jax.Array | np.generic | int | float | complex):
            return array
        self._copied = True
        return np.array(array)
