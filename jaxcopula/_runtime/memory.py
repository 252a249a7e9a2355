"""Keeping the compiled code of a long-running process within bounds.

JAX keeps every program that it compiles, and each holds dozens of memory mappings. Linux ends a
process that needs more than 65,530, as a hundred models or a thousand lengths of data would.
"""

import gc
import threading
from pathlib import Path

import jax

_MAPPINGS = Path("/proc/self/maps")
_MOST_MAPPINGS = 2**15  # which hold about 4 GB, and leave room for any one call
_MAY_HAVE_GROWN = threading.Event()  # counting takes milliseconds, which a warm call is spared


def note_new_program() -> None:
    _MAY_HAVE_GROWN.set()


def num_mappings() -> int:
    """Count the process's memory mappings. Other systems than Linux list none."""
    return _MAPPINGS.read_bytes().count(b"\n") if _MAPPINGS.exists() else 0


def make_room() -> None:
    """Let go of all compiled code if there is too much. What is needed again is compiled again."""
    if _MAY_HAVE_GROWN.is_set():
        _MAY_HAVE_GROWN.clear()
        if num_mappings() > _MOST_MAPPINGS:
            jax.clear_caches()
            gc.collect()
