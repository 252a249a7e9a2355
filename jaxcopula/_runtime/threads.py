"""Using a second core. XLA compiles and runs without Python's lock."""

import concurrent.futures
import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxcopula._runtime.settings import own_settings

_THIS_THREAD = threading.local()


def side_by_side(function: Callable[..., Any], items: Sequence[Any], *shared: Any) -> list[Any]:
    """`[function(item, *shared) for item in items]`, with a thread for each item but the first."""
    abandoned = threading.Event()

    def work(item: Any) -> Any:
        _THIS_THREAD.abandoned = abandoned
        return jax.block_until_ready(function(item, *shared))

    with concurrent.futures.ThreadPoolExecutor(len(items)) as pool:
        try:
            others = [pool.submit(_with_settings(work), item) for item in items[1:]]
            first = jax.block_until_ready(function(items[0], *shared))
            return [first, *(other.result() for other in others)]
        finally:
            abandoned.set()


def stop_if_abandoned() -> None:
    """Only the main thread hears Ctrl-C, so a long loop in another asks here."""
    if (abandoned := getattr(_THIS_THREAD, "abandoned", None)) and abandoned.is_set():
        raise concurrent.futures.CancelledError


def compile_ahead(stage: Any, *arguments: Any) -> None:
    """Start compiling a stage for arguments like these. A call then waits only for what is left."""
    lowered = stage.lower(*arguments)

    def compile_it() -> None:
        with contextlib.suppress(Exception):  # the call itself raises it, in the caller's thread
            lowered.compile()

    threading.Thread(target=_with_settings(compile_it), name="jaxcopula compiler").start()


def _with_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """A setting that was made by a context manager holds in its own thread alone."""
    config: Any = jax.config
    wide, device = config.jax_enable_x64, config.jax_default_device

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(wide), jax.default_device(device), own_settings():
            return function(*arguments)

    return call
