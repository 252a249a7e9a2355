"""What a flow is trained to lower, and a quick way to its gradient.

The loss is the log of the misfit in values and gradients, plus the negative log likelihood. The
misfit has no sampling noise at an exact fit, but it does not see mass that the flow puts where
there are no draws. The likelihood does. Under the log, the misfit takes over as it shrinks, so
the likelihood's noise cannot spoil a fit that could be exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._structure.probe import Sample

LogProb = Callable[[Array, Array], Array]  # (weights, points) -> log q at each point

_LIKELIHOOD_WEIGHT = 0.4


class _Misfit(NamedTuple):
    value: Array
    gaps: Array  # between the two densities' gradients, in whitened coordinates
    squares: Array  # of each draw's gap
    typical: Array  # the square beyond which a gap counts only logarithmically


class _Pass(NamedTuple):
    """The input of one backward sweep, and the results of this sweep and the one before."""

    points: Array
    emphasis: Array
    factor: Array
    gradient: Array
    last_factor: Array
    last_gradient: Array


def loss(log_prob: LogProb, weights: Array, batch: Sample, colouring: Array) -> Array:
    """The definition. Training uses `loss_gradient`."""
    log_q, pull_back = jax.vjp(lambda points: log_prob(weights, points), batch.points)
    (slopes,) = pull_back(jnp.ones_like(log_q))
    misfit = _misfit(spread(batch.log_densities - log_q), batch.gradients - slopes, colouring)
    return jnp.log(misfit.value) - _LIKELIHOOD_WEIGHT * jnp.mean(log_q)


def loss_gradient(log_prob: LogProb, weights: Array, batch: Sample, colouring: Array) -> Array:
    """The gradient of `loss` in the weights, from two passes of one backward sweep.

    The gradients' misfit has a mixed second derivative. A finite difference along each draw's
    own gap gives it, in a third of the code that differentiating twice would compile.
    """
    count = len(batch.points)
    nudge = jnp.finfo(weights.dtype).eps ** (1 / 3)

    def sweep(_: int, this: _Pass) -> _Pass:
        log_q, pull_back = jax.vjp(log_prob, weights, this.points)
        in_weights, in_points = pull_back(this.emphasis)
        in_values, value_slopes = jax.value_and_grad(spread)(batch.log_densities - log_q)
        misfit, gaps, squares, typical = _misfit(in_values, batch.gradients - in_points, colouring)
        moves = (gaps * (nudge * jnp.sqrt(typical) / (typical + squares))[:, None]) @ colouring
        factor = 2 * jnp.sqrt(typical) / (nudge * count * misfit)
        emphasis = 1 + (value_slopes / misfit + _LIKELIHOOD_WEIGHT / count) / factor
        return _Pass(this.points + moves, emphasis, factor, in_weights, this.factor, this.gradient)

    ones, zeros = jnp.ones(count, weights.dtype), jnp.zeros_like(weights)
    done = jax.lax.fori_loop(0, 2, sweep, _Pass(batch.points, ones, ones[0], zeros, ones[0], zeros))
    return done.last_factor * (done.last_gradient - done.gradient)


def spread(ratios: Array) -> Array:
    """The variance, except that large deviations count linearly."""
    squares = (ratios - jnp.mean(ratios)) ** 2
    return 2 * jnp.mean(squares / (1 + jnp.sqrt(1 + squares)))


def held_out_score(ratios: Array) -> Array:
    """From log f - log q at draws that q was not fitted to. Lower is better."""
    # A far outlier has no weight in the bridge, so it should not decide between two fits.
    ceiling = jnp.mean(ratios, where=jnp.isfinite(ratios)) + 20
    ratios = jnp.where(ratios < ceiling, ratios, ceiling)
    return jnp.mean(ratios) + 2 * spread(ratios)


def _misfit(in_values: Array, gaps: Array, colouring: Array) -> _Misfit:
    gaps = gaps @ colouring.T
    gaps = jnp.where(jnp.isfinite(gaps), gaps, 0)
    squares = jnp.sum(gaps**2, axis=1)
    # Gradients are heavy tailed in a funnel, so large gaps count only logarithmically.
    typical = jax.lax.stop_gradient(3 * jnp.mean(jnp.sqrt(jnp.sqrt(squares))) ** 4 + 1e-8)
    value = in_values + typical * jnp.mean(jnp.log1p(squares / typical)) + 1e-8
    return _Misfit(value, gaps, squares, typical)
