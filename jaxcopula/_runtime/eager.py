"""Computing with concrete values while a caller's `jit` is tracing."""

import contextlib

import jax

from jaxcopula._runtime.staging import is_eager


def at_once() -> contextlib.AbstractContextManager:
    """A context in which whatever depends on no traced value is computed, not staged."""
    return contextlib.nullcontext() if is_eager(()) else jax.ensure_compile_time_eval()
