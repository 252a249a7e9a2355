import contextlib
import gc
import os
import shutil
import tempfile

import jax
import numpyro  # noqa: F401  ArviZ imports it lazily, after which its submodules can load half-way
import pytest
from hypothesis import settings

# The tests spend their time compiling, and these make that about three times quicker. To test
# with the compiler's defaults, run with XLA_FLAGS="".
_QUICK_TO_COMPILE = "--xla_backend_optimization_level=0"
if jax.__version_info__[:2] == (0, 10):  # later versions abort on this flag
    _QUICK_TO_COMPILE += " --xla_cpu_use_fusion_emitters=false"
    # Some stages are optimised even so, and with AVX-512 these emitters then read out of bounds.
    _QUICK_TO_COMPILE += " --xla_cpu_max_isa=AVX2"
os.environ.setdefault("XLA_FLAGS", _QUICK_TO_COMPILE)

# On a processor with AMX, stanli's compiler aborts if it first runs after JAX has computed.
with contextlib.suppress(ImportError):
    import stanli

    stanli.stan_to_mir("model {}")

# Tests of the default settings switch this off, with jax.enable_x64(False).
jax.config.update("jax_enable_x64", True)

# Property-based tests try the same examples on every run, and compiling is no reason to fail.
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")

# Tracing makes millions of small objects, and the stack of each operation is of no use here.
gc.set_threshold(100_000, 20, 50)
jax.config.update("jax_traceback_in_locations_limit", 0)

_MOST_PROGRAMS = 400
_programs = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _programs.append(event) if "backend_compile" in event else None
)


@pytest.fixture(autouse=True, scope="module")
def bounded_memory():
    """Each program keeps memory and a few dozen mappings, of which Linux allows 65,530."""
    yield
    if len(_programs) > _MOST_PROGRAMS:
        _programs.clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def without_float64(monkeypatch):
    """Under `jax.enable_x64(False)`, plain calls then stay in float32, as they do on a TPU."""
    monkeypatch.setattr("jaxcopula._runtime.settings.platform", lambda: "tpu")


def pytest_configure(config):
    """Let the workers share compiled programs. JAXCOPULA_TEST_CACHE keeps them between runs."""
    if "JAXCOPULA_TEST_CACHE" not in os.environ:
        folder = os.environ["JAXCOPULA_TEST_CACHE"] = tempfile.mkdtemp(prefix="jaxcopula-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAXCOPULA_TEST_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
