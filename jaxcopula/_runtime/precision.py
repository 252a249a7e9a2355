"""Moving arrays between our float64 and a caller's float32, with nothing rounded on the way."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxcopula._runtime.staging import is_eager

Tree = TypeVar("Tree")


def working_dtype() -> np.dtype:
    return jnp.result_type(float)


def is_wide() -> bool:
    return working_dtype() == np.float64


def is_real(value: Any) -> bool:
    """Say whether an array, or the type of one, holds floating-point numbers."""
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating)


def in_working_dtype(tree: Tree) -> Tree:
    dtype = working_dtype()
    return jax.tree.map(lambda leaf: leaf if leaf.dtype == dtype else leaf.astype(dtype), tree)


def on_host(tree: Tree) -> Tree:
    """Return a result with its 64-bit arrays as NumPy's, and any dict of them in its own order."""
    if isinstance(tree, dict):
        return cast(Tree, {key: on_host(value) for key, value in tree.items()})

    def fetched(leaf: Any) -> Any:
        return np.asarray(leaf)[()] if _has_64_bits(leaf) else leaf

    return jax.tree.map(fetched, tree)


def on_device(tree: Tree) -> Tree:
    """Undo `on_host`, or round the arrays if the setting leaves no room for 64 bits."""

    def placed(leaf: Any) -> Any:
        if not _has_64_bits(leaf) or (is_wide() and isinstance(leaf, jax.Array)):
            return leaf
        array = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
        return jax.device_put(array) if is_eager(()) else array

    return jax.tree.map(placed, tree)


def _has_64_bits(leaf: Any) -> bool:
    is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
    if not is_array or isinstance(leaf, jax.core.Tracer):
        return False
    return str(leaf.dtype) in ("float64", "int64", "uint64", "complex128")


@functools.cache
def convert_arrays_by_setting() -> None:
    """Make JAX remember its copy of a NumPy array for each precision apart.

    It keeps one copy, made under whichever setting came first, for as long as any program holds it.
    So after NUTS in float32 we would read the user's data rounded, and after our float64 their own
    programs would fail to compile. This replaces that one cache by two, and changes nothing else.
    """
    array = np.zeros(2)
    with jax.enable_x64(False):
        narrow = jax.make_jaxpr(lambda: jnp.sin(array))()
    with jax.enable_x64(True):
        wide = jax.make_jaxpr(lambda: jnp.sin(array))()
    if narrow.consts[0].dtype != wide.consts[0].dtype:
        return

    from jax._src.dtypes import register_canonicalize_value_handler
    from jax._src.literals import TypedNdArray
    from jaxlib.weakref_lru_cache import weak_key_weak_value_cache

    def convert(array: np.ndarray) -> np.ndarray:
        return TypedNdArray(np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype)))

    config: Any = jax.config
    caches: list[Callable[[np.ndarray], np.ndarray]]
    caches = [weak_key_weak_value_cache(convert) for _ in range(2)]
    register_canonicalize_value_handler(np.ndarray, lambda x: caches[config.jax_enable_x64](x))
