"""How code is compiled: stages, pytree classes, and telling traced values from concrete ones."""

import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar, dataclass_transform, overload

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxcopula._runtime.devices import platform
from jaxcopula._runtime.memory import note_new_program

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)
Value = TypeVar("Value")
Names = str | Sequence[str]

# This skips LLVM's costliest passes, which add a quarter to the wait and nothing to the speed.
QUICK_TO_COMPILE = {"xla_backend_optimization_level": 1}
# These are quicker again, but the code runs slowly. The older emitters, which later versions lack,
# halve that. Never optimise their code: with AVX-512 it reads past the end of a padded array.
UNOPTIMISED: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
}
if jax.__version_info__[:2] == (0, 10):
    UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False
_LIGHT_ELEMENTS = 2**18  # in a stage's arguments, beyond which optimising repays its time
_SMALL_DENSITY = 2**11  # numbers, in its data
_IS_BRIEF = contextvars.ContextVar("is_brief", default=False)
with jax.core.eval_context():
    _OUTERMOST = get_opaque_trace_state()


@overload
def compiled(function: Function) -> Function: ...
@overload
def compiled(*, static_argnames: Names) -> Callable[[Function], Function]: ...
def compiled(function: Any = None, *, static_argnames: Names = ()) -> Any:
    """Make a function a compilation unit of its own, with full-precision matrix products.

    Accelerators multiply float32 matrices at reduced precision by default, which would move a
    log density by more than the errors that we report.
    """
    if function is None:
        return functools.partial(compiled, static_argnames=static_argnames)
    return jax.jit(_precise(function), static_argnames=static_argnames)


@overload
def lightly_compiled(function: Callable[..., Value]) -> Callable[..., Value]: ...
@overload
def lightly_compiled(
    *, static_argnames: Names
) -> Callable[[Callable[..., Value]], Callable[..., Value]]: ...
def lightly_compiled(function: Any = None, *, static_argnames: Names = ()) -> Any:
    """As `compiled`, for a stage that does little work: on small arrays it is not optimised.

    Like any stage, it takes NumPy's arrays wherever it takes JAX's.
    """
    if function is None:
        return functools.partial(lightly_compiled, static_argnames=static_argnames)
    return _with_options(function, static_argnames, is_light=True)


def quickly_compiled(
    function: Callable[..., Value], static_argnames: Names = ()
) -> Callable[..., Value]:
    """As `compiled`, for a stage that does much work, and that a first call waits for."""
    return _with_options(function, static_argnames, is_light=False)


@contextlib.contextmanager
def briefly(density: Any) -> Iterator[None]:
    """Treat every stage as a light one, if this density is small. It is for few evaluations."""
    token = _IS_BRIEF.set(_num_elements(density) < _SMALL_DENSITY)
    try:
        yield
    finally:
        _IS_BRIEF.reset(token)


def _num_elements(tree: Any) -> int:
    return sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(tree))


def _with_options(function: Callable[..., Any], static_argnames: Names, is_light: bool) -> Any:
    """JAX allows options only for the outermost call, and these are the CPU's."""
    jit = functools.partial(jax.jit, _precise(function), static_argnames=static_argnames)
    plain, quick, bare = (jit(compiler_options=x) for x in (None, QUICK_TO_COMPILE, UNOPTIMISED))

    @functools.wraps(function)
    def stage(*args: Any, **options: Any) -> Any:
        leaves = jax.tree.leaves((args, options))
        if not (is_eager(leaves) and platform() == "cpu"):
            return plain(*args, **options)
        is_bare = (is_light or _IS_BRIEF.get()) and _num_elements(leaves) < _LIGHT_ELEMENTS
        return (bare if is_bare else quick)(*args, **options)

    return stage


def _precise(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        note_new_program()  # this runs only while JAX traces
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise


@jax.tree_util.register_static
class Constant(Generic[Value]):
    """A pytree of NumPy arrays that a stage reads while it is traced. Equal ones share its code."""

    def __init__(self, value: Value) -> None:
        leaves, structure = jax.tree.flatten(value)
        arrays = map(np.asarray, leaves)
        self.value = value
        self._identity = str(structure), *((x.dtype.str, x.shape, x.tobytes()) for x in arrays)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


def static_field(**options: Any) -> Any:
    """A field of a `pytree_dataclass` that is hashed, not traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static_field,))
def pytree_dataclass(cls: Class) -> Class:
    """Make a class an immutable dataclass that passes through `jit` and `vmap`."""
    frozen: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(frozen)


def is_concrete(tree: Any) -> bool:
    """Whether the host can read every leaf, which it cannot inside `jit` or `vmap`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_eager(tree: Any) -> bool:
    """Whether work on these gives concrete results. Inside `jit`, not even constants do."""
    # The first test is a hundred times quicker than the second, and settles every plain call.
    return (is_outermost() or is_concrete(jax.device_put(0))) and is_concrete(tree)


def is_outermost() -> bool:
    """Whether no transformation is under way: not `jit`, and not `vmap` or `grad` either."""
    return get_opaque_trace_state() == _OUTERMOST
