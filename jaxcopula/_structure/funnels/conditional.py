"""The normal that best fits the latent variables, for each value of the shared parameters.

Newton's method finds it, with secants of the gradient one deviation either side of the mean in
place of the Hessian. That needs no second derivative, it smooths over a kink, and it finds the mean
of a skewed density, which is a better centre than its mode. However narrow the neck of a funnel
becomes, this normal narrows with it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._model.target import Target, evaluate_with_gradients
from jaxcopula._runtime import loops
from jaxcopula._runtime.numerics.sparse_cholesky import (
    Elimination,
    Factor,
    factorise,
    solve_lower,
    solve_upper,
)
from jaxcopula._runtime.staging import lightly_compiled

_MAX_STEPS = 48
_TOLERANCE = 0.02  # about the divergence between the normals of two successive steps
_FEWEST_ULPS = 16  # in a deviation, below which rounding hides the density's shape


class Hierarchy(NamedTuple):
    """Which parameters are shared and which are latent, and which latent ones are neighbours."""

    shared: Any  # indices of parameters
    latent: Any
    undo: Any  # puts the shared and then the latent ones back in their own order
    colours: Any  # (latent,): two of one colour have no neighbour in common, other than a hub
    moves: Any  # (colour, latent): whether the variable has the colour
    signs: Any  # (pair, latent): balanced patterns of 1 and -1
    elimination: Elimination

    @property
    def sparsity(self) -> float:
        """The number of latent variables for each gradient that their Hessian takes."""
        return len(self.latent) / len(self.moves)

    def join(self, shared: Array, latent: Array) -> Array:
        """Make (..., point, dimension) points of (point, shared) and (..., latent, point) parts."""
        latent = latent.swapaxes(-1, -2)
        shared = jnp.broadcast_to(shared, (*latent.shape[:-1], shared.shape[-1]))
        both = jnp.concatenate([shared, latent], axis=-1)
        return both.at[..., self.undo].get(mode="promise_in_bounds")

    def latent_part(self, points: Array) -> Array:
        """Return the (..., latent, point) part of (..., point, dimension) points or gradients."""
        return points.at[..., self.latent].get(mode="promise_in_bounds").swapaxes(-1, -2)


class Conditionals(NamedTuple):
    """A normal for each of a batch of points. The last axis of every array runs over them."""

    means: Array  # (latent, point)
    factor: Factor  # of the precision
    converged: Array
    num_steps: Array

    def colour(self, hierarchy: Hierarchy, scores: Array) -> Array:
        """Turn standard normal (latent, point) scores into latent variables."""
        offsets = scores * jax.lax.rsqrt(self.factor.pivots)
        return self.means + solve_upper(hierarchy.elimination, self.factor, offsets)

    @property
    def log_volumes(self) -> Array:
        """The log determinant of `colour`, or -inf where rounding hides the normal's shape."""
        return jnp.where(
            self.ulps > _FEWEST_ULPS, -jnp.log(self.factor.pivots).sum(0) / 2, -jnp.inf
        )

    @property
    def ulps(self) -> Array:
        """The number of floating-point steps that span the narrowest deviation."""
        sizes = jnp.max(jnp.abs(self.means) * jnp.sqrt(self.factor.pivots), axis=0)
        return 1 / (jnp.finfo(sizes.dtype).eps * sizes)


class _Newton(NamedTuple):
    best: Conditionals
    base: Array  # the last accepted means, and the mean log density about them
    height: Array
    widths: Array  # of the secants
    last_step: Array
    gains: Array  # the share of each Newton step that is taken
    wary: Array
    finished: Array
    probes: Array  # (side, colour, point, dimension): where the gradient is needed next


def fit_conditionals(
    target: Target,
    hierarchy: Hierarchy,
    shared: Array,
    means: Array,
    widths: Array,
    is_normal: bool = False,
    num_steps: int | None = None,
) -> Conditionals:
    """Fit at (point, shared) values, from (latent, point or 1) guesses at the means and widths.

    If the conditional density is known to be normal, one step is exact. With `num_steps` the fit is
    rough: it takes just that many.
    """

    def step(state: _Newton) -> _Newton:
        return _stepped(hierarchy, shared, state, *evaluate_with_gradients(target, state.probes))

    def unfinished(state: _Newton) -> Array:
        return ~state.finished.all()

    first = _begin(hierarchy, shared, means, widths)
    if num_steps is not None:
        return loops.repeat(num_steps, step, first).best
    if not is_normal:
        return loops.repeat_while(unfinished, step, first).best
    fitted = step(first).best
    return fitted._replace(converged=fitted.factor.is_definite)


@lightly_compiled
def _begin(hierarchy: Hierarchy, shared: Array, means: Array, widths: Array) -> _Newton:
    zeros = jnp.zeros((len(means), len(shared)), shared.dtype)
    means, widths, no = means + zeros, widths + zeros, zeros[0] > 0
    lower = jnp.zeros((len(hierarchy.elimination.rows), len(shared)), shared.dtype)
    best = Conditionals(means, Factor(widths**-2, lower, no), no, jnp.zeros(len(shared), jnp.int32))
    probes = _probes(hierarchy, shared, means, widths)
    return _Newton(best, means, zeros[0] - jnp.inf, widths, zeros, zeros + 1, no, no, probes)


def _probes(hierarchy: Hierarchy, shared: Array, means: Array, widths: Array) -> Array:
    moves = jnp.where(hierarchy.moves[..., None], widths, 0)
    return hierarchy.join(shared, jnp.stack([means - moves, means + moves]))


@lightly_compiled
def _stepped(
    hierarchy: Hierarchy, shared: Array, state: _Newton, values: Array, gradients: Array
) -> _Newton:
    old, order, size = state.best, hierarchy.elimination, len(hierarchy.latent)
    behind, ahead = hierarchy.latent_part(gradients)
    spans = (old.means + state.widths) - (old.means - state.widths)  # as they were rounded

    def hessian(rows: Any, columns: Any) -> Array:
        return (behind - ahead)[hierarchy.colours[columns], rows] / spans[columns]

    every = jnp.arange(size)
    diagonal = hessian(every, every)
    # A hub's gradient answers to a whole colour at once, so its entries come from moving it alone.
    is_alone = (jnp.sum(hierarchy.moves, axis=1) == 1)[hierarchy.colours, None].astype(spans.dtype)
    share = (1 + is_alone[order.columns] - is_alone[order.rows]) / 2
    entries = share * hessian(order.rows, order.columns)
    entries += (1 - share) * hessian(order.columns, order.rows)
    height = jnp.mean(values, axis=(0, 1))
    fell = ~(height > state.height - size - 10)
    # Near an inflection a step would be endless, so once one is suspected the normal widens slowly.
    wary = state.wary | fell | jnp.any(diagonal < 0, axis=0)
    diagonal = jnp.maximum(jnp.abs(diagonal), jnp.where(wary, 2, 1e-4) / spans**2)
    factor = factorise(order, diagonal, entries)
    slopes = (behind + ahead)[hierarchy.colours, every] / 2
    step = solve_upper(order, factor, solve_lower(order, factor, slopes) / factor.pivots)

    change = jnp.sum(slopes * step + jnp.log(factor.pivots / old.factor.pivots) ** 2 / 4, axis=0)
    accepted = ~fell & jnp.isfinite(change)
    rounding = 4 * size / old.ulps**2
    converged = accepted & (change < _TOLERANCE * size**0.5 + rounding) & (old.num_steps > 0)

    # Secants overshoot where the curvature changes fast, so a step that turns back is damped.
    turned = step * state.last_step < -0.5 * state.last_step**2
    gains = jnp.where(turned, state.gains / 2, jnp.minimum(2 * state.gains, 1))
    ratios = jax.lax.rsqrt(diagonal) / state.widths
    # Secants that are far from the normal's own width can agree by chance, unless it is concave.
    converged &= ~wary | jnp.all(jnp.abs(jnp.log(ratios)) < 0.5, axis=0)
    widths = state.widths * jnp.where(ratios > 1, ratios ** (0.6 * gains), ratios**gains)
    means = jnp.where(accepted, old.means + gains * step, (old.means + state.base) / 2)
    widths = jnp.where(accepted, widths, state.widths / 2)
    widths = jnp.maximum(widths, _FEWEST_ULPS * jnp.finfo(means.dtype).eps * jnp.abs(means))

    def either(condition: Array, new: Any, kept: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, kept)

    best = Conditionals(means, either(accepted, factor, old.factor), converged, old.num_steps + 1)
    base, height = either(accepted, (old.means, height), (state.base, state.height))
    hopeless = (best.num_steps >= _MAX_STEPS) | ((best.num_steps > 3) & jnp.isinf(height))
    hopeless |= accepted & (best.ulps < _FEWEST_ULPS) & (old.ulps < _FEWEST_ULPS)
    # A point that has finished stays as it is, so its normal does not depend on the others.
    best, widths = either(state.finished, (old, state.widths), (best, widths))
    finished = state.finished | converged | hopeless
    probes = _probes(hierarchy, shared, best.means, widths)
    step = either(accepted, step, 0)
    return _Newton(best, base, height, widths, step, gains, wary, finished, probes)
