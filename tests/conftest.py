import os

import jax
from hypothesis import settings

# The tests spend their time compiling, and these make that about three times quicker. To test
# with the compiler's defaults, run with XLA_FLAGS="".
_QUICK_TO_COMPILE = "--xla_backend_optimization_level=0"
if jax.__version_info__[:2] == (0, 10):  # later versions abort on this flag
    _QUICK_TO_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK_TO_COMPILE)

# Tests of float32 pass float32 arrays, or switch this off with jax.enable_x64(False).
jax.config.update("jax_enable_x64", True)

# Property-based tests try the same examples on every run, and compiling is no reason to fail.
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")
