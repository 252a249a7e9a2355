"""How code is compiled: stages, pytree classes, and telling traced values from concrete ones."""

import collections
import contextlib
import contextvars
import dataclasses
import functools
import inspect
import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast, dataclass_transform, overload

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxcopula._runtime.devices import platform
from jaxcopula._runtime.interpreter.program import Program, to_jax, to_numpy

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

# An interpretable stage runs in NumPy if that takes under a quarter of the time of compiling.
_SECONDS_FOR_A_STAGE, _SECONDS_FOR_AN_OPERATION = 0.015, 3e-4
_CALLS_INTERPRETED = 2
QUICK_TO_COMPILE = {"xla_backend_optimization_level": 1}
# These are several times quicker again, but the code runs slowly. Later versions lack the older
# emitters. Never optimise their code: with AVX-512 it reads past the end of an array that it pads.
_BARE = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_use_fusion_emitters": False,
}
UNOPTIMISED = _BARE if jax.__version_info__[:2] == (0, 10) else QUICK_TO_COMPILE
_MAY_INTERPRET = contextvars.ContextVar(
    "may_interpret", default=os.environ.get("JAXCOPULA_INTERPRETER") != "0"
)
with jax.core.eval_context():
    _OUTERMOST = get_opaque_trace_state()
_PROGRAMS: weakref.WeakKeyDictionary[Any, Program | None] = weakref.WeakKeyDictionary()


@overload
def compiled(function: Function) -> Function: ...
@overload
def compiled(*, static_argnames: str | Sequence[str]) -> Callable[[Function], Function]: ...
def compiled(function: Any = None, *, static_argnames: str | Sequence[str] = ()) -> Any:
    """Make a function a compilation unit of its own, with full-precision matrix products.

    Accelerators multiply float32 matrices at reduced precision by default, which would move a
    log density by more than the errors that we report.
    """
    if function is None:
        return functools.partial(compiled, static_argnames=static_argnames)
    return jax.jit(_precise(function), static_argnames=static_argnames)


def quickly_compiled(function: Function, options: dict[str, Any] = QUICK_TO_COMPILE) -> Function:
    """As `compiled`, for a large stage that every first call waits for.

    On a CPU it skips LLVM's costliest passes, which add a quarter to the wait and nothing to the
    speed. JAX allows such options only for the outermost call.
    """
    plain = compiled(function)
    quick = jax.jit(_precise(function), compiler_options=options)

    def chosen(arguments: Any) -> Any:
        return quick if is_eager(arguments) and platform() == "cpu" else plain

    stage: Any = functools.wraps(function)(lambda *arguments: chosen(arguments)(*arguments))
    stage.lower = lambda *arguments: chosen(arguments).lower(*arguments)
    return stage


def _precise(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise


@overload
def interpretable(function: Function) -> Function: ...
@overload
def interpretable(*, static_argnames: str | Sequence[str]) -> Callable[[Function], Function]: ...
def interpretable(function: Any = None, *, static_argnames: str | Sequence[str] = ()) -> Any:
    """As `compiled`, for a stage that runs only a few times: on small arrays it is interpreted.

    The choice depends on shapes, never on values, and `compiling` overrides it. A stage that holds
    a user's function is never interpreted, and JAXCOPULA_INTERPRETER=0 turns it off for all.
    """
    if function is None:
        return functools.partial(interpretable, static_argnames=static_argnames)
    static = {static_argnames} if isinstance(static_argnames, str) else set(static_argnames)
    jitted, signature = (
        compiled(static_argnames=tuple(static))(function),
        inspect.signature(function),
    )

    quick = jax.jit(
        _precise(function), static_argnames=tuple(static), compiler_options=QUICK_TO_COMPILE
    )

    @functools.wraps(function)
    def stage(*args: Any, **kwargs: Any) -> Any:
        arguments = signature.bind(*args, **kwargs).arguments
        if not _MAY_INTERPRET.get():
            return jitted(**arguments)
        dynamic = {name: x for name, x in arguments.items() if name not in static}
        leaves = jax.tree.leaves(dynamic, is_leaf=_is_users_function)
        if not is_eager(leaves):
            return jitted(**arguments)
        if any(map(_is_users_function, leaves)):
            return (quick if platform() == "cpu" else jitted)(**arguments)
        traced = jitted.trace(**arguments)
        if (program := _program(traced)) is None:
            return jitted(**arguments)
        jaxpr = traced.jaxpr.jaxpr
        try:
            inputs = list(map(to_numpy, leaves, jaxpr.invars))
            with np.errstate(all="ignore"):
                return traced.out_tree.unflatten(to_jax(program(*inputs), jaxpr.outvars))
        except Exception:  # a rule no longer suits its operation, in this version of JAX
            _PROGRAMS[jaxpr] = None
            return jitted(**arguments)

    return stage


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Compile interpretable stages too, since they are about to be called again and again."""
    token = _MAY_INTERPRET.set(False)
    try:
        yield
    finally:
        _MAY_INTERPRET.reset(token)


def compiled_when_repeated(estimator: Function) -> Function:
    """Compile an estimator's interpretable stages from its third call on the same shapes."""
    counts: collections.Counter[int] = collections.Counter()

    @functools.wraps(estimator)
    def counted(*args: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, options))
        label = hash((structure, *(getattr(leaf, "shape", None) for leaf in leaves)))
        counts[label] += 1
        with compiling() if counts[label] > _CALLS_INTERPRETED else contextlib.nullcontext():
            return estimator(*args, **options)

    return cast(Function, counted)


def _is_users_function(node: Any) -> bool:
    """The interpreter's rules are tested on our own stages alone, so it runs nothing else."""
    return hasattr(node, "computation")


def _program(traced: Any) -> Program | None:
    jaxpr = traced.jaxpr.jaxpr
    if jaxpr not in _PROGRAMS:
        try:
            program = Program(traced.lojax.jaxpr)  # with no operation that stands for others
            limit = _SECONDS_FOR_A_STAGE + _SECONDS_FOR_AN_OPERATION * program.num_operations
            # Only a scalar can leave NumPy with a weak type.
            is_typed = not any(x.aval.weak_type and x.aval.shape for x in jaxpr.outvars)
            _PROGRAMS[jaxpr] = program if is_typed and program.seconds < limit else None
        except Exception:  # it has no rule for something, or JAX's internals have changed
            _PROGRAMS[jaxpr] = None
    return _PROGRAMS[jaxpr]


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
