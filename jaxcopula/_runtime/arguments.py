"""Refusing keys and counts that are not what they should be."""

import operator
from typing import Any

import jax
from jax import Array


class _NotWholeError(TypeError, ValueError):
    """Callers catch either, since the value is of the wrong type and is no valid count."""


def is_key(array: Any) -> bool:
    """Whether this is an array (or the type of an array) of typed random keys."""
    return hasattr(array, "dtype") and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def require_key(key: Array, method: str) -> None:
    """Refuse anything but a single JAX key, typed or raw."""
    is_raw = getattr(key, "dtype", None) == "uint32" and key.ndim == 1
    if not (key.ndim == 0 if is_key(key) else is_raw):
        raise TypeError(f"{method} needs one JAX key, such as jax.random.key(0), not {key!r}.")


def require_count(name: str, value: Any, minimum: int = 1) -> int:
    """Refuse an option that is not a whole number of at least `minimum`, and return it."""
    message = f"{name} must be a whole number of at least {minimum}, not {value!r}."
    try:
        count = operator.index(None if isinstance(value, bool) else value)  # type: ignore[arg-type]
    except TypeError:
        raise _NotWholeError(message) from None
    if count < minimum:
        raise ValueError(message)
    return count
