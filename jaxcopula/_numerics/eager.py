"""Computing with concrete values while a caller's `jit` is tracing."""

import contextlib

import jax

from jaxcopula._numerics.staging import is_concrete


def at_once() -> contextlib.AbstractContextManager:
    """A context in which whatever depends on no traced value is computed, not staged."""
    staging = not is_concrete(jax.device_put(0))
    return jax.ensure_compile_time_eval() if staging else contextlib.nullcontext()
