"""The random numbers of a key and a number.

They are drawn flat: XLA would unroll the generator along a short last axis, and compile slowly.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcopula._runtime.staging import lightly_compiled


def folded_in(key: Array, number: Any) -> Array:
    return _folded_in(key, np.uint32(number) if isinstance(number, int) else number)


@lightly_compiled
def _folded_in(key: Array, number: ArrayLike) -> Array:
    return jax.random.fold_in(key, number)


def integers(key: Array, number: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Return uniform 32-bit integers."""
    bits = jax.random.bits(jax.random.fold_in(key, number), (math.prod(shape),), np.uint32)
    return bits.reshape(shape)


@lightly_compiled(static_argnames=("shape", "dtype"))
def uniforms(key: Array, number: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return as_uniforms(integers(key, number, shape), dtype)


@lightly_compiled(static_argnames=("shape", "dtype"))
def normals(key: Array, number: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return as_normals(uniforms(key, number, shape, dtype))


def as_uniforms(bits: Array, dtype: Any) -> Array:
    """Turn 32-bit integers into numbers that lie strictly between 0 and 1, even in float32."""
    spare = max(0, 32 - np.finfo(dtype).nmant)
    return ((bits >> np.uint32(spare)).astype(dtype) + 0.5) / 2.0 ** (32 - spare)


def as_normals(values: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * values - 1)
