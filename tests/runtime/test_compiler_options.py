"""The options that make compiling quicker must give sound code."""

import os
import subprocess
import sys

import pytest

# The rows end where unreadable memory begins, so a read past them ends the process.
PADDING = """
import ctypes, mmap
import jax, jax.numpy as jnp, numpy as np
from jaxcopula._runtime import staging

jax.config.update("jax_enable_x64", True)
size = 2**20
memory = np.frombuffer(mmap.mmap(-1, 2 * size), np.uint8)
assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + size), size, 0) == 0

def padded(rows, means):
    return jnp.pad(0.37 * rows - means[:, None], ((0, 0), (0, rows.shape[1] + 48)))

for options in (staging.QUICK_TO_COMPILE, staging.UNOPTIMISED):
    # Whether it happens depends on how the loop is unrolled.
    for count, length in [(1, 2000), (2, 504), (4, 130), (4, 1000)]:
        rows = memory[size - 8 * count * length : size].view(np.float64).reshape(count, length)
        rows[:] = 1
        shared = jax.device_put(rows, may_alias=True)
        assert shared.unsafe_buffer_pointer() == rows.ctypes.data
        result = jax.jit(padded, compiler_options=options)(shared, np.ones(count))
        np.testing.assert_allclose(np.sum(np.asarray(result)), -0.63 * rows.size)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it protects memory as Linux does")
def test_padding_reads_nothing_past_the_end_of_an_array():
    environment = os.environ | {"XLA_FLAGS": "", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run([sys.executable, "-c", PADDING], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr
