"""The unnormalised log density of a flat vector, and the one place where it is evaluated."""

import abc
import functools
import operator
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.batched_evaluation import (
    batching_for,
    evaluate_in_batches,
    log_density,
    log_density_and_gradient,
)
from jaxcopula._model.coordinates import Coordinates
from jaxcopula._runtime.batching import map_in_batches
from jaxcopula._runtime.numerics.curvature import NO_DERIVATIVE_RULE, product_with_hessian
from jaxcopula._runtime.staging import (
    compiled,
    is_concrete,
    is_eager,
    pytree_dataclass,
    static_field,
)
from jaxcopula._runtime.tracing.density import FrozenDensity, freeze_density
from jaxcopula._runtime.tracing.frozen import as_pytree

_PRICE_ON_HOST = 2**16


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

    def require_unchanged(self) -> None:  # noqa: B027  most read nothing from outside
        """Refuse a density that is no longer the one that was given."""

    def __call__(self, flat: Array) -> Array:
        raise TypeError(
            "This method differentiates the log density, and JAX cannot trace this one. "
            "Use jc.evidence, or another estimator that works from draws."
        )


@pytree_dataclass
class FunctionTarget:
    """The user's `logdensity_fn(position, *args)`, frozen as a function of flat coordinates."""

    density: FrozenDensity
    batch_size: int | None = static_field(default=None)

    @classmethod
    def freeze(
        cls,
        logdensity_fn: Callable[..., Any],
        args: tuple[Any, ...],
        coordinates: Coordinates,
        dtype: Any,
        batch_size: int | None,
    ) -> "FunctionTarget":
        flat = jax.ShapeDtypeStruct((len(coordinates.names),), dtype)
        parts = as_pytree(logdensity_fn), args, coordinates
        return cls(freeze_density(_flat_log_density, flat, args=parts), batch_size)

    def __call__(self, flat: Array) -> Array:
        return self.density(flat).astype(flat.dtype)


def _flat_log_density(
    flat: Array, logdensity_fn: Callable[..., Any], args: tuple[Any, ...], coordinates: Coordinates
) -> Array:
    position, log_jacobian = coordinates.constrain(flat)
    value = logdensity_fn(position, *args)
    if not isinstance(value, float | int) and getattr(value, "shape", None) != ():
        found = jax.tree.map(jnp.shape, value)
        raise ValueError(
            f"logdensity_fn must return one scalar, but for a position of shape "
            f"{jax.tree.map(jnp.shape, position)} it returned {found}. Sum its terms; and if "
            "that position is too large, pass batch_ndims=2 for (chain, draw, ...) draws."
        )
    return jnp.asarray(value + log_jacobian, flat.dtype)


class DerivedTarget(abc.ABC):
    """A log density that is computed from evaluations of another, a batch of points at a time.

    Outside `jit` the other keeps its own compiled program, and it may run on the host.
    """

    whole: Target
    batch_size: int | None = None

    @abc.abstractmethod
    def evaluate(self, rows: Any, with_gradients: bool) -> tuple[Any, Any]:
        """Return the log densities, and the gradients or None."""

    def __call__(self, flat: Array) -> Array:
        return self.evaluate(flat[None], False)[0][0]


@pytree_dataclass
class SumOfTargets(DerivedTarget):
    """A density times a weight."""

    whole: Any
    weight: Any

    def evaluate(self, rows: Any, with_gradients: bool) -> tuple[Any, Any]:
        parts = [evaluate_rows(x, rows, with_gradients) for x in (self.whole, self.weight)]
        with np.errstate(all="ignore"):
            return jax.tree.map(operator.add, *parts)


def evaluate(target: Target, points: Array) -> Array:
    """The log density at each point: (..., dimension) -> (...)."""
    return _at_points(target, points, False)[0]


def evaluate_with_gradients(target: Target, points: Array) -> tuple[Array, Array]:
    """The log density and its gradient at each point. Gradients that JAX cannot take are NaN."""
    return _at_points(target, points, True)


def evaluate_rows(
    target: Target, rows: Any, with_gradients: bool, is_wanted: Array | None = None
) -> tuple[Any, Any]:
    """Do either of those for (row, dimension) points. Outside `jit` the results are NumPy's.

    The gradients are None unless they are asked for. A row that is not wanted may be given NaN.
    """
    if is_wanted is not None and is_eager((target, rows, is_wanted)):
        return _of_some_rows(target, np.asarray(rows), with_gradients, np.asarray(is_wanted))
    if isinstance(target, DerivedTarget):
        found = target.evaluate(rows, with_gradients)
        return jax.device_get(found) if is_concrete(found) else found
    if not isinstance(target, HostTarget):
        if is_eager((target, rows)):
            return evaluate_in_batches(target, np.asarray(rows), with_gradients)
        return _compiled_in(target, rows, with_gradients)
    if not is_concrete(rows):
        raise TypeError(
            "A density that runs on the host cannot be evaluated inside jit or vmap. "
            "Call the estimator directly: its fitting and solving are compiled anyway."
        )
    if with_gradients:
        return jax.device_get(target.log_densities_and_gradients(jax.device_put(rows)))
    return np.asarray(target.log_densities(jax.device_put(rows))), None


def _of_some_rows(
    target: Target, rows: np.ndarray, with_gradients: bool, is_wanted: np.ndarray
) -> tuple[np.ndarray, Any]:
    values, gradients = np.full_like(rows[:, 0], np.nan), np.full_like(rows, np.nan)
    if is_wanted.any():
        values[is_wanted], found = evaluate_rows(target, rows[is_wanted], with_gradients)
        gradients[is_wanted] = found
    return values, gradients if with_gradients else None


def is_on_host(target: Target) -> bool:
    if isinstance(target, DerivedTarget):
        return is_on_host(target.whole)
    return isinstance(target, HostTarget)


def price_of(target: Target, point: Array) -> int:
    """Return a rough cost of one evaluation, in the elements of its largest array."""
    if isinstance(target, DerivedTarget):
        return price_of(target.whole, point)
    kind = jax.ShapeDtypeStruct(point.shape, point.dtype)
    return _PRICE_ON_HOST if isinstance(target, HostTarget) else batching_for(target, kind).largest


def needs_own_program(target: Target, point: Any) -> bool:
    """Say whether it runs on the host or on several devices, as it cannot in another stage."""
    if isinstance(target, SumOfTargets):
        return needs_own_program(target.whole, point)
    kind = jax.ShapeDtypeStruct(point.shape, point.dtype)
    return (
        isinstance(target, DerivedTarget | HostTarget)
        or batching_for(target, kind).mesh is not None
    )


def _at_points(target: Target, points: Array, with_gradients: bool) -> tuple[Array, Any]:
    # An estimator that needs one point does so because the density may be very costly.
    if points.ndim == 1 and not is_on_host(target):
        return _finished(_compiled_in(target, points, with_gradients))
    eager = is_eager((target, points))
    rows = (np.asarray(points) if eager else points).reshape(-1, points.shape[-1])
    values, gradients = evaluate_rows(target, rows, with_gradients)
    found = (
        values.reshape(points.shape[:-1]),
        gradients if gradients is None else gradients.reshape(points.shape),
    )
    return jax.device_put(found) if eager else found


def _compiled_in(target: Target, points: Array, with_gradients: bool) -> tuple[Array, Any]:
    if with_gradients:
        return _evaluate_with_gradients(target, points)
    return _evaluate(target, points), None


def has_gradient(target: Target, point: Array) -> bool:
    """Whether JAX can differentiate the density, which is all that `hessian_at` needs."""
    if is_on_host(target):
        return False
    try:
        _gradient.eval_shape(target, point)
    except NO_DERIVATIVE_RULE:
        return False
    return True


def hessian_at(target: Target, point: Array) -> Callable[[Array], Array]:
    """The Hessian of the log density at a point, as a function from a vector to its product.

    It is exact where the gradient has a forward-mode derivative, and by differences of the
    gradient where not. Call it inside a compiled stage; it can be mapped, but not transposed.
    """
    return product_with_hessian(functools.partial(_gradient, target), point)


@jax.jit
def _gradient(target: Target, point: Array) -> Array:
    return jax.grad(functools.partial(log_density, target))(point)


def _finished(results: Any) -> Any:
    """Wait for the density. If it has a callback that uses JAX, a full queue would deadlock it."""
    return jax.block_until_ready(results) if is_concrete(results) else results


@compiled
def _evaluate(target: Target, points: Array) -> Array:
    rows = points.reshape(-1, points.shape[-1])
    values = map_in_batches(functools.partial(log_density, target), rows, target.batch_size)
    return values.reshape(points.shape[:-1])


@compiled
def _evaluate_with_gradients(target: Target, points: Array) -> tuple[Array, Array]:
    rows = points.reshape(-1, points.shape[-1])
    function = functools.partial(log_density_and_gradient, target)
    try:
        values, gradients = map_in_batches(function, rows, target.batch_size)
    except NO_DERIVATIVE_RULE:
        # A fault in the density itself raises again here.
        values, gradients = _evaluate(target, rows), jnp.full_like(rows, jnp.nan)
    return values.reshape(points.shape[:-1]), gradients.reshape(points.shape)
