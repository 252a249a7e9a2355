"""The density of the shared parameters alone, with the latent variables integrated out.

It has no neck, so it is easy to sample and to fit. It is exact if the latent variables are normal
given the shared parameters. Otherwise `correction.py` makes up the difference.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.target import DerivedTarget, Target, evaluate_with_gradients, is_on_host
from jaxcopula._runtime import loops
from jaxcopula._runtime.staging import compiled, compiling, pytree_dataclass, static_field
from jaxcopula._structure.funnels.conditional import Conditionals, Hierarchy, fit_conditionals

# Each point of a chunk waits for the slowest, so chunks are small.
_MOST_POINTS, _MOST_ELEMENTS, _ROWS_A_LAUNCH = 32, 2**16, 256
_ROUGH_STEPS = 3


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
        elements = 2 * len(self.hierarchy.signs) * len(self.hierarchy.undo)
        return min(_MOST_POINTS, 1 << max((_MOST_ELEMENTS // elements).bit_length() - 1, 2))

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
            with compiling():
                return loops.in_chunks(function, shared, rows, _ROWS_A_LAUNCH)
        stage = functools.partial(_in_small_chunks, function, self.chunk_size)
        return loops.in_chunks(stage, shared, rows, max(_ROWS_A_LAUNCH // 4, self.chunk_size))

    def at(self, shared: Array, normals: Conditionals) -> tuple[Array, Array]:
        """The gradient is the mean of the whole density's (Fisher's identity), on a few points."""
        points = _sigma_points(self.hierarchy, shared, normals)
        found = evaluate_with_gradients(self.whole, points)
        return _averaged(self.hierarchy, normals, self.margins(shared), *found)

    def margins(self, shared: Any) -> Any:
        """Return how far each point is inside the limits."""
        xp = loops.arrays_for((self, shared))
        low, high = (-np.inf, np.inf) if self.limits is None else xp.asarray(self.limits)
        return xp.min(xp.minimum(xp.asarray(shared) - low, high - xp.asarray(shared)), axis=1)


def _evaluated(collapsed: Collapsed, shared: Array) -> tuple[Array, Array]:
    return collapsed.at(shared, collapsed.conditionals(shared))


@compiled(static_argnames=("function", "size"))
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


def robust_spread(rows: Any) -> Any:
    xp = loops.arrays_for(rows)
    return xp.nanmedian(xp.abs(rows - xp.nanmedian(rows, axis=0)), axis=0) + 1e-30


def collapse_roughly(target: Target, hierarchy: Hierarchy, rows: Any) -> Collapsed:
    """Take a few of Newton's steps from the middle of the rows, in which NaN is ignored."""
    xp = loops.arrays_for((target, hierarchy, rows))
    centre, latent = xp.nanmedian(rows, axis=0), xp.asarray(hierarchy.latent)
    widths = xp.maximum(xp.minimum(robust_spread(rows), 1), 1e-3 * xp.abs(centre))
    start = centre[latent, None], widths[latent, None]
    return Collapsed(target, jax.device_put(hierarchy), *start, num_steps=_ROUGH_STEPS)


@np.errstate(all="ignore")
def collapse(
    target: Target, hierarchy: Hierarchy, rows: Any, limits: Any = None, is_normal: bool = False
) -> tuple[Collapsed, Any]:
    """Collapse the density, and say whether the latent variables have a single mode.

    They do if Newton's method ends in the same place from each of `rows`, which are draws from the
    posterior or the prior, and from points beyond them.
    """
    xp = loops.arrays_for((target, hierarchy, rows))
    rows = xp.asarray(rows)
    rows = xp.where(xp.isfinite(rows), rows, xp.nan)
    centre, shared, latent = xp.nanmedian(rows, axis=0), *map(xp.asarray, hierarchy[:2])
    first = collapse_roughly(target, hierarchy, rows)
    hierarchy, widths = first.hierarchy, first.widths
    size = max(first.chunk_size, 16)
    offsets = xp.nan_to_num(rows[np.arange(size) * len(rows) // size] - centre)
    reaches = np.resize([0, 0.3, -0.3, 1, -1, 3, -3, 1], size).astype(rows.dtype)
    starts = (centre + reaches[:, None] * offsets)[:, latent].T
    at = xp.broadcast_to(centre[shared], (size, len(shared)))
    fitted = fit_conditionals(target, hierarchy, at, starts, xp.broadcast_to(widths, starts.shape))
    means, pivots, converged = map(
        xp.asarray, (fitted.means, fitted.factor.pivots, fitted.converged)
    )
    best = xp.argmax(converged)
    apart = xp.max((means - means[:, best, None]) ** 2 * pivots[:, best, None], axis=0) > 4
    single = converged[best] & ~xp.any(apart & converged)
    means, widths = jax.device_put((means[:, best, None], pivots[:, best, None] ** -0.5))
    return Collapsed(target, hierarchy, means, widths, limits, is_normal), single
