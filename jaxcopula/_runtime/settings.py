"""Running our own code under the settings that it needs, whatever the caller has chosen."""

import contextlib
import contextvars
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax

from jaxcopula._runtime.devices import platform
from jaxcopula._runtime.memory import make_room
from jaxcopula._runtime.precision import convert_arrays_by_setting, is_wide, on_host
from jaxcopula._runtime.staging import Function, is_eager, is_outermost

_WITHOUT_FLOAT64 = ("tpu", "METAL")
_WIDENED = contextvars.ContextVar("widened", default=False)


def usual_settings() -> Callable[[Function], Function]:
    """Use this on every public function that computes.

    Wherever float64 can be had, the call runs in it. A caller who works in float32 then gets 64-bit
    results as NumPy's, since JAX would round its own at their first use. A model whose types clash
    in float64, as a float32 loop state does, is traced as the caller would trace it.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def call(*args: Any, **options: Any) -> Any:
            if is_outermost():
                make_room()
            widens = not is_wide() and is_outermost() and platform() not in _WITHOUT_FLOAT64
            with own_settings():
                try:
                    with _in_float64() if widens else contextlib.nullcontext():
                        result = function(*args, **options)
                    return on_host(result) if widens else result
                except Exception as error:
                    if not ((widens or has_widened()) and _is_clash_of_widths(error)):
                        raise
                with jax.enable_x64(False):
                    return function(*args, **options)

        return cast(Function, call)

    return decorate


def has_widened() -> bool:
    """Say whether we are in float64 though the user's own code is not."""
    return _WIDENED.get() and is_wide()


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Set everything but the precision.

    Our code broadcasts, mixes integers with floats, reads NaN as "no density", and moves arrays to
    and from the host. It spreads work over devices by itself, so it has no use for a mesh.
    """
    with contextlib.ExitStack() as stack:
        for setting in jax.debug_nans, jax.debug_infs, jax.debug_key_reuse:
            stack.enter_context(setting(False))
        stack.enter_context(jax.numpy_rank_promotion("allow"))
        stack.enter_context(jax.numpy_dtype_promotion("standard"))
        stack.enter_context(jax.transfer_guard("allow"))
        stack.enter_context(jax.default_matmul_precision("highest"))
        if is_eager(()) and not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        yield


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    convert_arrays_by_setting()
    token = _WIDENED.set(True)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _WIDENED.reset(token)


def _is_clash_of_widths(error: BaseException | None) -> bool:
    """Libraries raise errors of many types for it, but they name both widths, or the dtype."""
    if error is None:
        return False
    widths = set(re.findall(r"(?:float|int|complex|\bf|\bi)(32|64)", str(error)))
    return len(widths) == 2 or "dtype" in str(error) or _is_clash_of_widths(error.__cause__)
