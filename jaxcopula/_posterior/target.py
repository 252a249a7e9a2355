"""The unnormalised log density of a flat vector, and the one place where it is evaluated."""

import abc
import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._numerics.batching import map_in_batches
from jaxcopula._numerics.staging import compiled, is_concrete, pytree_dataclass, static_field
from jaxcopula._posterior.captured import captured_values
from jaxcopula._posterior.coordinates import Coordinates

_NO_DERIVATIVE_RULE = (NotImplementedError, TypeError, ValueError)


class Target(Protocol):
    """A log density of one flat, unconstrained vector, Jacobian included, as a pytree."""

    @property
    def batch_size(self) -> int | None:
        """Points to evaluate at once, or None to size the batches to memory."""

    def __call__(self, flat: Array) -> Array: ...


class HostTarget(abc.ABC):
    """A log density that JAX cannot trace, evaluated on the host between compiled stages."""

    batch_size: int | None = None

    @abc.abstractmethod
    def log_densities(self, points: Array) -> Array:
        """(n, dimension) -> (n,), in flat coordinates, Jacobian included."""

    @abc.abstractmethod
    def log_densities_and_gradients(self, points: Array) -> tuple[Array, Array]:
        """The same with its gradients, which are NaN if there are none."""

    def __call__(self, flat: Array) -> Array:
        raise TypeError(
            "This method differentiates the log density, and JAX cannot trace this one. "
            "Use jc.evidence, or another estimator that works from draws."
        )


@pytree_dataclass
class StaticFunction:
    """A plain function as a pytree without leaves. The same function never compiles twice."""

    function: Callable[..., Any] = static_field()
    captured: tuple[Any, ...] = static_field(default=())

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


@pytree_dataclass
class FunctionTarget:
    """The user's `logdensity_fn(position, *args)`, seen from flat coordinates."""

    logdensity_fn: Callable[..., Any]
    args: tuple[Any, ...]
    coordinates: Coordinates
    batch_size: int | None = static_field(default=None)

    def __call__(self, flat: Array) -> Array:
        position, log_jacobian = self.coordinates.constrain(flat)
        value = self.logdensity_fn(position, *self.args)
        if not isinstance(value, float | int) and getattr(value, "shape", None) != ():
            found = jax.tree.map(jnp.shape, value)
            raise ValueError(
                f"logdensity_fn must return one scalar, but for a position of shape "
                f"{jax.tree.map(jnp.shape, position)} it returned {found}. Sum its terms; and if "
                "that position is too large, pass batch_ndims=2 for (chain, draw, ...) draws."
            )
        return jnp.asarray(value + log_jacobian, flat.dtype)


def as_pytree_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Leave a callable that is a pytree of arrays as it is, so that its arrays are traced."""
    leaves = jax.tree.leaves(function)
    if all(isinstance(leaf, int | float) or hasattr(leaf, "dtype") for leaf in leaves):
        return function
    try:
        hash(function)
    except TypeError:  # such as a dataclass with __call__: fall back on its identity
        function = functools.partial(function)
    return StaticFunction(function, captured_values(function))


@compiled
def log_density(target: Target, flat: Array) -> Array:
    """`target(flat)`. Callers share this stage's trace, so the user's code runs once a shape."""
    return target(flat)


def evaluate(target: Target, points: Array) -> Array:
    """The log density at each point: (..., dimension) -> (...)."""
    if isinstance(target, HostTarget):
        return target.log_densities(_host_rows(points)).reshape(points.shape[:-1])
    return _finished(_evaluate(target, points))


def evaluate_with_gradients(target: Target, points: Array) -> tuple[Array, Array]:
    """The log density and its gradient at each point. Gradients that JAX cannot take are NaN."""
    if isinstance(target, HostTarget):
        values, gradients = target.log_densities_and_gradients(_host_rows(points))
        return values.reshape(points.shape[:-1]), gradients.reshape(points.shape)
    return _finished(_evaluate_with_gradients(target, points))


def has_hessian(target: Target, point: Array) -> bool:
    """Whether JAX can differentiate the density twice."""
    if isinstance(target, HostTarget):
        return False
    try:
        _hessian_product.eval_shape(target, point)
    except _NO_DERIVATIVE_RULE:
        return False
    return True


@jax.jit
def _hessian_product(target: Target, point: Array) -> Array:
    return jax.jvp(jax.grad(functools.partial(log_density, target)), (point,), (point,))[1]


def _finished(results: Any) -> Any:
    """Wait for the density. If it has a callback that uses JAX, a full queue would deadlock it."""
    return jax.block_until_ready(results) if is_concrete(results) else results


def _host_rows(points: Array) -> Array:
    if not is_concrete(points):
        raise TypeError(
            "A density that runs on the host cannot be evaluated inside jit or vmap. "
            "Call the estimator directly: its fitting and solving are compiled anyway."
        )
    return points.reshape(-1, points.shape[-1])


@compiled
def _evaluate(target: Target, points: Array) -> Array:
    rows = points.reshape(-1, points.shape[-1])
    values = map_in_batches(functools.partial(log_density, target), rows, target.batch_size)
    return values.reshape(points.shape[:-1])


@compiled
def _evaluate_with_gradients(target: Target, points: Array) -> tuple[Array, Array]:
    rows = points.reshape(-1, points.shape[-1])
    function = jax.value_and_grad(functools.partial(log_density, target))
    try:
        values, gradients = map_in_batches(function, rows, target.batch_size)
    except _NO_DERIVATIVE_RULE:
        # A fault in the density itself raises again here.
        values, gradients = _evaluate(target, rows), jnp.full_like(rows, jnp.nan)
    return values.reshape(points.shape[:-1]), gradients.reshape(points.shape)
