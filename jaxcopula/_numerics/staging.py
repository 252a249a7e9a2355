"""How code is compiled: stages, pytree classes, and telling traced values from concrete ones."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform, overload

import jax

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)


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

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return jax.jit(precise, static_argnames=static_argnames)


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
