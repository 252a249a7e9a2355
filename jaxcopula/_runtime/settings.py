"""Running our own code under JAX's usual settings, whatever the caller has chosen."""

import contextlib
from collections.abc import Iterator

import jax

from jaxcopula._runtime.staging import is_eager


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """Use this on every public function that computes.

    Our code broadcasts, mixes integers with floats, reads NaN as "no density", and moves arrays to
    and from the host. It spreads work over devices by itself, so it has no use for a mesh.
    """
    with contextlib.ExitStack() as stack:
        for setting in jax.debug_nans, jax.debug_infs, jax.debug_key_reuse:
            stack.enter_context(setting(False))
        stack.enter_context(jax.numpy_rank_promotion("allow"))
        stack.enter_context(jax.numpy_dtype_promotion("standard"))
        stack.enter_context(jax.transfer_guard("allow"))
        if is_eager(()) and not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        yield
