"""The density of the shared parameters alone, with the latent variables integrated out.

It has no neck, so it is easy to sample and to fit. It is exact if the latent variables are normal
given the shared parameters. Otherwise `correction.py` makes up the difference.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcopula._model.target import DerivedTarget, Target, evaluate_with_gradients, is_on_host
from jaxcopula._runtime import loops
from jaxcopula._runtime.numerics import order
from jaxcopula._runtime.numerics.chains import evenly_spread
from jaxcopula._runtime.staging import (
    briefly,
    compiled,
    lightly_compiled,
    pytree_dataclass,
    quickly_compiled,
    static_field,
)
from jaxcopula._structure.funnels.conditional import Conditionals, Hierarchy, fit_conditionals

# Each point of a chunk waits for the slowest, so chunks are small.
_MOST_POINTS, _MOST_ELEMENTS, _ROWS_A_LAUNCH = 32, 2**16, 256
_ROUGH_STEPS, _ROUGH_ROWS, _SORTED_ELEMENTS = 3, 15, 2**16


@pytree_dataclass
class Collapsed(DerivedTarget):
    """The log density is the mean of log f over the conditional normal, plus its entropy."""

    whole: Target
    hierarchy: Hierarchy
    means: Array  # (latent, 1): where Newton's method starts
    widths: Array
    limits: Any = None  # (2, shared): below and above these, rounding swamps the density
    is_normal: bool = static_field(default=False)
    num_steps: int | None = static_field(default=None)  # of Newton's method, if it is cut short

    @property
    def chunk_size(self) -> int:
        return chunk_size(self.hierarchy)

    def conditionals(self, shared: Any) -> Conditionals:
        start = self.means, self.widths, self.is_normal, self.num_steps
        return fit_conditionals(self.whole, self.hierarchy, shared, *start)

    def evaluate(self, rows: Any, with_gradients: bool) -> tuple[Any, Any]:
        # Gradients add little to the cost of Newton's method, and one program then serves all.
        found = self.in_chunks(_evaluated, self, rows)
        return found[0], found[1] if with_gradients else None

    def in_chunks(self, function: Callable[[Any, Any], Any], shared: Any, rows: Any) -> Any:
        """Map a function that evaluates the density many times over a pytree of rows.

        Unless the density is on the host it is compiled in, since the steps are many and small.
        """
        if is_on_host(self.whole):
            return loops.in_chunks(function, shared, rows, _ROWS_A_LAUNCH)
        stage = functools.partial(_in_small_chunks, function, self.chunk_size)
        with briefly(self.whole) if self.is_normal else contextlib.nullcontext():
            return loops.in_chunks(stage, shared, rows, max(_ROWS_A_LAUNCH // 4, self.chunk_size))

    def at(self, shared: Array, normals: Conditionals) -> tuple[Array, Array]:
        """The gradient is the mean of the whole density's (Fisher's identity), on a few points."""
        points = _sigma_points(self.hierarchy, shared, normals)
        found = evaluate_with_gradients(self.whole, points)
        return _averaged(self.hierarchy, normals, self.margins(shared), *found)

    def margins(self, shared: Array) -> Array:
        return margins_within(self.limits, shared)


def margins_within(limits: Any, shared: Array) -> Array:
    """Return how far each point is inside the limits."""
    low, high = (-np.inf, np.inf) if limits is None else limits
    return jnp.min(jnp.minimum(shared - low, high - shared), axis=-1)


def chunk_size(hierarchy: Hierarchy) -> int:
    elements = 2 * len(hierarchy.signs) * len(hierarchy.undo)
    return min(_MOST_POINTS, 1 << max((_MOST_ELEMENTS // elements).bit_length() - 1, 2))


def _evaluated(collapsed: Collapsed, shared: Array) -> tuple[Array, Array]:
    return collapsed.at(shared, collapsed.conditionals(shared))


@functools.partial(quickly_compiled, static_argnames=("function", "size"))
def _in_small_chunks(function: Callable[[Any, Any], Any], size: int, shared: Any, rows: Any) -> Any:
    return loops.in_chunks(function, shared, rows, size)


@compiled
def _sigma_points(hierarchy: Hierarchy, shared: Array, normals: Conditionals) -> Array:
    signs = hierarchy.signs
    ahead = jax.vmap(lambda x: normals.colour(hierarchy, x[:, None]))(signs.astype(shared.dtype))
    return hierarchy.join(shared, jnp.stack([ahead, 2 * normals.means - ahead]))


@compiled
def _averaged(
    hierarchy: Hierarchy, normals: Conditionals, margins: Array, values: Array, gradients: Any
) -> tuple[Array, Any]:
    entropy = normals.log_volumes + len(normals.means) * math.log(2 * math.pi * math.e) / 2
    values = jnp.mean(values[:, 0], axis=0) + entropy
    gradients = jnp.mean(gradients[..., hierarchy.shared], axis=(0, 1))
    return jnp.where((values < jnp.inf) & (margins > 0), values, -jnp.inf), gradients


def collapse_roughly(target: Target, hierarchy: Hierarchy, rows: ArrayLike) -> Collapsed:
    """Take a few of Newton's steps from the middle of the rows."""
    start = _starts(hierarchy, rows, 1)[1:]
    return Collapsed(target, jax.device_put(hierarchy), *start, num_steps=_ROUGH_STEPS)


def collapse(
    target: Target,
    hierarchy: Hierarchy,
    rows: ArrayLike,
    limits: Any = None,
    is_normal: bool = False,
) -> tuple[Collapsed, ArrayLike]:
    """Collapse the density, and say whether the latent variables have a single mode.

    They do if Newton's method ends in the same place from each of `rows`, which are draws from the
    posterior or the prior, and from points beyond them. If they are normal, any start will do.
    """
    hierarchy = jax.device_put(hierarchy)
    if is_normal:
        return Collapsed(
            target, hierarchy, *_starts(hierarchy, rows, 1)[1:], limits, True
        ), np.True_
    starts = _starts(hierarchy, rows, max(chunk_size(hierarchy), 16))
    means, widths, is_single = _agreed(fit_conditionals(target, hierarchy, *starts))
    return Collapsed(target, hierarchy, means, widths, limits), is_single


@lightly_compiled(static_argnames="size")
def _starts(hierarchy: Hierarchy, rows: Array, size: int) -> tuple[Array, Array, Array]:
    """Return the middle of the shared parameters, and latent means and widths to start from."""
    few = evenly_spread(rows, _ROUGH_ROWS)
    centre = order.rough_median(few)
    if size > 1:  # Newton's method stops near its start, which a deep neck then magnifies
        some = evenly_spread(rows, max(_SORTED_ELEMENTS // rows.shape[1], _ROUGH_ROWS))
        centre = jnp.nanmedian(jnp.where(jnp.isfinite(some), some, jnp.nan), axis=0)
    spread = order.rough_median(jnp.abs(few - centre)) + 1e-30
    widths = jnp.maximum(jnp.minimum(spread, 1), 1e-3 * jnp.abs(centre))[hierarchy.latent, None]
    offsets = rows[np.arange(size) * len(rows) // size] - centre
    reaches = np.resize([0, 0.3, -0.3, 1, -1, 3, -3, 1], size).astype(rows.dtype)[:, None]
    means = (centre + reaches * jnp.where(jnp.isfinite(offsets), offsets, 0))[:, hierarchy.latent].T
    shared = jnp.broadcast_to(centre[hierarchy.shared], (size, len(hierarchy.shared)))
    return shared, means, jnp.broadcast_to(widths, means.shape)


@lightly_compiled
def _agreed(fitted: Conditionals) -> tuple[Array, Array, Array]:
    best = jnp.argmax(fitted.converged)
    means, pivots = fitted.means[:, best, None], fitted.factor.pivots[:, best, None]
    is_apart = jnp.max((fitted.means - means) ** 2 * pivots, axis=0) > 4
    return means, pivots**-0.5, fitted.converged[best] & ~jnp.any(is_apart & fitted.converged)
