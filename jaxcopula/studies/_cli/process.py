"""JAX settings for a process of our own. The library itself never changes any."""

import contextlib
import importlib.util
import os

import jax
import scipy.linalg  # noqa: F401  (JAX calls SciPy's BLAS, which must be loaded to be limited)
import threadpoolctl

import jaxcopula as jc


def count_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use_every_core() -> None:
    """Make each core a CPU device, for `replicate` to fill, unless the user has set a number."""
    # With a replicate on every core, BLAS's own threads would only spin, waiting for each other.
    threadpoolctl.threadpool_limits(1, user_api="blas")
    if jax.config.jax_num_cpu_devices > 0 or "device_count" in os.environ.get("XLA_FLAGS", ""):  # type: ignore[attr-defined]
        return
    with contextlib.suppress(RuntimeError):  # a program that calls `main` has already used JAX
        jax.config.update("jax_num_cpu_devices", count_cores())


def keep_compilations() -> None:
    """Cache compiled programs in the user's cache folder, unless JAX has been given another."""
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError):  # without a cache, the command is only slower
        jc.keep_compilations()


def compile_quickly() -> None:
    """On a CPU, skip LLVM's costliest passes, which add compile time and next to no speed.

    Flags must be set before JAX looks for devices, so an accelerator is known by its plugin.
    """
    if not any(importlib.util.find_spec(plugin) for plugin in ("jax_plugins", "libtpu")):
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
