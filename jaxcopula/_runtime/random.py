"""Random numbers for stages that take arrays alone.

A generator takes longer to compile than most stages do, so all of them share these.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._runtime.loops import arrays_for
from jaxcopula._runtime.staging import interpretable


@interpretable
def folded_in(key: Array, number: Any) -> Array:
    return jax.random.fold_in(key, number)


def integers(key: Array, number: Any, shape: tuple[int, ...]) -> Any:
    """Return the uniform 32-bit integers of a key and a number. Outside `jit` they are NumPy's."""
    xp, count = arrays_for((key, number)), math.prod(shape)
    # A few sizes serve every call, and a longer sequence begins with the shorter one.
    size = max(1 << (count - 1).bit_length(), 4096) if xp is np else count
    return xp.asarray(_bits(key, xp.asarray(number, np.uint32), size))[:count].reshape(shape)


def uniforms(key: Array, number: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    return as_uniforms(integers(key, number, shape), dtype)


def normals(key: Array, number: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    return as_normals(uniforms(key, number, shape, dtype))


def as_uniforms(bits: Any, dtype: Any) -> Any:
    """Turn 32-bit integers into numbers that lie strictly between 0 and 1, even in float32."""
    spare = max(0, 32 - np.finfo(dtype).nmant)
    return ((bits >> np.uint32(spare)).astype(dtype) + 0.5) / 2.0 ** (32 - spare)


def as_normals(values: Any) -> Any:
    if arrays_for(values) is np:
        return special.ndtri(values)
    return math.sqrt(2) * jax.lax.erf_inv(2 * values - 1)


@interpretable(static_argnames="count")
def _bits(key: Array, number: Array, count: int) -> Array:
    # Drawn flat: XLA would unroll the generator along a short last axis, and compile slowly.
    return jax.random.bits(jax.random.fold_in(key, number), (count,), np.uint32)
