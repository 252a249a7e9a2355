"""A `Posterior` whose log density JAX cannot trace, and which therefore runs on the host."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcopula._model.arrays import as_chains
from jaxcopula._model.build import build_posterior, chain_coordinates, unconstrain_draws
from jaxcopula._model.coordinates import Coordinates
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.prior import users_prior
from jaxcopula._model.target import HostTarget
from jaxcopula._model.weights import resample
from jaxcopula._runtime.arguments import require_count
from jaxcopula._runtime.precision import working_dtype
from jaxcopula._runtime.progress import show_progress
from jaxcopula._runtime.settings import usual_settings
from jaxcopula._runtime.staging import lightly_compiled, pytree_dataclass, static_field

_QUIET_SECONDS = 0.5  # a quicker pass would only flicker


@usual_settings()
def from_callable(
    numpy_fn: Callable[..., Any],
    draws: Any,
    batch_ndims: int = 1,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    *,
    vectorized: bool = False,
    batch_size: int = 1000,
    gradient_fn: Callable[..., Any] | None = None,
    progress: bool | None = None,
    starts: Any = None,
    log_weights: Any = None,
) -> Posterior:
    """Describe a posterior by draws and any Python function, such as NumPy code.

    The function runs on the host, so the estimators that work from draws take this posterior, but
    not inside `jit` or `vmap`. Their fitting and solving are still compiled.

    Args:
        numpy_fn: Log prior plus log likelihood, with every normalising constant, called as
            `numpy_fn(position, *args)` on float64 NumPy arrays. Outside the support it should
            return -inf, not raise.
        draws: As in `from_draws`.
        batch_ndims: As in `from_draws`.
        args: Any further arguments. NumPy arrays among them, or in plain tuples, lists and dicts
            of them, are copied now. Anything else is passed on untouched.
        bounds: As in `from_draws`.
        vectorized: Whether the functions take a batch of positions along a first axis.
        batch_size: The most positions in such a batch.
        gradient_fn: The gradient of `numpy_fn`, laid out like the position and called in the same
            way. With it `evidence` fits a closer density, so its error is smaller, and its
            search for modes takes fewer evaluations.
        progress: Whether to show a progress bar on standard error. By default it appears in a
            terminal or notebook, for any pass over the points that is slow enough to notice.
        starts: As in `from_draws`.
        log_weights: As in `from_draws`.
    """
    for name, function in ("numpy_fn", numpy_fn), ("gradient_fn", gradient_fn or numpy_fn):
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, not {type(args).__name__}: write args=(data,).")
    require_count("batch_size", batch_size)
    args = tuple(map(_with_arrays_copied, args))
    chains = as_chains(draws, batch_ndims)
    coordinates = chain_coordinates(chains, bounds)
    chains, findings = resample(chains, log_weights, batch_ndims, len(coordinates.names))

    def on_host(function: Callable[..., Any]) -> Callable[[Any, str], Any]:
        size = batch_size if vectorized else None
        return functools.partial(map_on_host, lambda x: function(x, *args), size, progress)

    target = CallableTarget(coordinates, on_host(numpy_fn), gradient_fn and on_host(gradient_fn))
    flat = unconstrain_draws(coordinates, chains)
    prior = users_prior(None, starts, coordinates, working_dtype())
    posterior = build_posterior(target, coordinates, draws=flat, findings=findings, prior=prior)
    return dataclasses.replace(posterior, target=target.noted_at(posterior.start))


def _with_arrays_copied(argument: Any) -> Any:
    """So that a buffer which the caller refills cannot change the posterior."""
    if isinstance(argument, np.ndarray):
        # A file that is mapped into memory may be too large to copy.
        return argument if isinstance(argument, np.memmap) else argument.copy(order="K")
    if type(argument) not in (tuple, list, dict):
        return argument
    parts = list(argument.values() if isinstance(argument, dict) else argument)
    copies = list(map(_with_arrays_copied, parts))
    if all(copy is part for copy, part in zip(copies, parts, strict=True)):
        return argument  # the function may rely on its identity, as for a cache
    if isinstance(argument, dict):
        return dict(zip(argument, copies, strict=True))
    return type(argument)(copies)


@pytree_dataclass
class CallableTarget(HostTarget):
    """Both functions map a batch of positions, and a label for the progress bar, to a batch."""

    coordinates: Coordinates
    logdensity_fn: Callable[[Any, str], Any] = static_field()
    gradient_fn: Callable[[Any, str], Any] | None = static_field()
    noted: tuple[Any, Any] | None = None  # a point, and the log density that it had at first

    def noted_at(self, point: Array) -> "CallableTarget":
        """Note nothing of a density that is estimated by simulation, and so differs each time."""
        first, second = np.asarray(self.log_densities(jax.device_put(np.stack([point, point]))))
        return dataclasses.replace(self, noted=(point, first)) if first == second else self

    def require_unchanged(self) -> None:
        if self.noted is None:
            return
        point, before = self.noted
        now = float(self.log_densities(point[None])[0])
        if not np.isclose(now, before, rtol=1e-6, atol=1e-4):
            raise ValueError(
                f"numpy_fn gave {before:.6g} at a draw when this Posterior was built, and now "
                f"gives {now:.6g}, so a variable that it reads has changed. Pass such values in "
                "args, or build the Posterior again."
            )

    def log_densities(self, points: Array) -> Array:
        positions, log_jacobians = jax.device_get(_constrain(self.coordinates, points))
        values = self.logdensity_fn(positions, "Evaluating the density")
        if getattr(values, "shape", None) != log_jacobians.shape:
            raise ValueError(
                "numpy_fn must return one number for each position, but for each it returned "
                f"{jax.tree.map(lambda x: x.shape[1:], values)}. Sum its terms and leave out any "
                "blobs; if the draws have the shape (chain, draw, ...), pass batch_ndims=2."
            )
        return jax.device_put((values + log_jacobians).astype(points.dtype))

    def log_densities_and_gradients(self, points: Array) -> tuple[Array, Array]:
        values = self.log_densities(points)
        if self.gradient_fn is None:
            return values, jax.device_put(np.full(points.shape, np.nan, points.dtype))
        positions = jax.device_get(_constrain(self.coordinates, points)[0])
        gradients = self.gradient_fn(positions, "Evaluating its gradient")
        expected, found = (jax.tree.map(lambda x: x.shape[1:], y) for y in (positions, gradients))
        if found != expected:
            raise ValueError(f"gradient_fn must return the shape {expected}, but gave {found}.")
        return values, _pull_back(self.coordinates, points, gradients)


@lightly_compiled
def _constrain(coordinates: Coordinates, points: Array) -> tuple[Any, Array]:
    return jax.vmap(coordinates.constrain)(points)


@lightly_compiled
def _pull_back(coordinates: Coordinates, points: Array, gradients: Any) -> Array:
    """The chain rule, from gradients in the user's coordinates to flat ones with the Jacobian."""

    def linearised(point: Array, gradient: Any) -> Array:
        position, log_jacobian = coordinates.constrain(point)
        products = jax.tree.map(lambda x, slope: (x * slope).sum(), position, gradient)
        return sum(jax.tree.leaves(products), log_jacobian)

    return jax.vmap(jax.grad(linearised))(points, gradients)


def map_on_host(
    function: Callable[[Any], Any],
    batch_size: int | None,
    progress: bool | None,
    positions: Any,
    label: str,
) -> Any:
    """Apply a function to each position, or to batches of them, and stack what it returns."""
    structure: Any = jax.tree.structure(positions)
    # Copies, because the function may write to them.
    leaves = [np.array(leaf, dtype=np.float64) for leaf in jax.tree.leaves(positions)]
    count, step, results = len(leaves[0]), batch_size or 1, []
    # An estimator makes several passes, so each bar clears itself unless it was asked for.
    bar = show_progress(label, count, delay=0 if progress else _QUIET_SECONDS, keep=bool(progress))
    with contextlib.nullcontext(lambda count: None) if progress is False else bar as advance:
        for start in range(0, count, step):
            stop = min(start + step, count)
            index = start if batch_size is None else slice(start, stop)
            result = function(structure.unflatten([leaf[index] for leaf in leaves]))
            if result is None:
                raise ValueError("The function returned None. Outside the support, return -inf.")
            if batch_size and any(np.shape(x)[:1] != (stop - start,) for x in _parts(result)):
                raise ValueError(
                    f"With vectorized=True the function must return one result for each of the "
                    f"{stop - start} positions along the first axis, but it returned the shape "
                    f"{[np.shape(x) for x in _parts(result)]}. Sum over the other axes only."
                )
            results.append(result)
            advance(stop - start)
    join: Any = np.stack if batch_size is None else np.concatenate
    return jax.tree.map(lambda *parts: join(parts).astype(float), *results, is_leaf=_is_vector)


def _is_vector(node: Any) -> bool:
    return isinstance(node, list) and all(map(np.isscalar, node))


def _parts(result: Any) -> list[Any]:
    return jax.tree.leaves(result, is_leaf=_is_vector)
