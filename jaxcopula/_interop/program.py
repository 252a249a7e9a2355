"""Another library's model, traced once into a pytree whose leaves are its data.

Models reach their data in many ways: arguments, globals, shared variables, pandas. Caching on the
model object would go stale when any of these changed. So each is traced afresh, which is cheap,
and compiled code is reused exactly when the traced computation is the same.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal

from jaxcopula._numerics.staging import pytree_dataclass, static_field


@dataclasses.dataclass(frozen=True)
class _Computation:
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    digest: bytes
    inputs: Any
    outputs: Any


@pytree_dataclass
class Program:
    """A function of one pytree of fixed shapes."""

    constants: list[Any]
    computation: _Computation = static_field()

    @classmethod
    def trace(cls, function: Callable[[Any], Any], example: Any) -> "Program":
        with jax.default_matmul_precision("highest"):
            # A new function object each time, or JAX would answer from its own cache.
            closed, result = jax.make_jaxpr(lambda x: function(x), return_shape=True)(example)
        digest = hashlib.sha256(str(closed.jaxpr).encode())
        for value in _embedded_values(closed.jaxpr):
            digest.update(value)
        structures = jax.tree.structure(example), jax.tree.structure(result)
        # Copied, so that the user may go on to overwrite a NumPy array in place.
        constants = [
            value if isinstance(value, jax.Array) else jax.device_put(np.array(value))
            for value in closed.consts
        ]
        return cls(constants, _Computation(closed.jaxpr, digest.digest(), *structures))

    def __call__(self, argument: Any) -> Any:
        jaxpr = self.computation.jaxpr
        leaves = self.computation.inputs.flatten_up_to(argument)
        inputs: list[Any] = jaxpr.invars[len(jaxpr.invars) - len(leaves) :]
        leaves = [jnp.asarray(x, v.aval.dtype) for x, v in zip(leaves, inputs, strict=True)]
        outputs = jax.core.eval_jaxpr(jaxpr, self.constants, *leaves)
        return self.computation.outputs.unflatten(map(jnp.asarray, outputs))  # some are literals

    def dependencies(self) -> list[set[int]]:
        """For each output leaf, the input leaves that it may depend on."""
        jaxpr = self.computation.jaxpr
        inputs = jaxpr.invars[len(jaxpr.invars) - self.computation.inputs.num_leaves :]
        sources = {id(variable): {index} for index, variable in enumerate(inputs)}
        for equation in jaxpr.eqns:
            used = set[int]().union(*(sources.get(id(v), ()) for v in equation.invars))
            sources.update({id(variable): used for variable in equation.outvars})
        return [sources.get(id(variable), set()) for variable in jaxpr.outvars]


def _embedded_values(jaxpr: Jaxpr) -> Iterator[bytes]:
    """The numbers inside a computation, which its printout may abbreviate or leave out."""
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    yield from (_as_bytes(atom.val) for atom in atoms if isinstance(atom, Literal))
    for equation in jaxpr.eqns:
        for parameter in equation.params.values():
            for body in parameter if isinstance(parameter, tuple) else (parameter,):
                yield from map(_as_bytes, getattr(body, "consts", ()))
                if isinstance(inner := getattr(body, "jaxpr", body), Jaxpr):
                    yield from _embedded_values(inner)


def _as_bytes(value: Any) -> bytes:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()
