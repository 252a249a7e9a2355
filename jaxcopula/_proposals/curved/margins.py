"""Margins of any shape: a mixture of normals for each coordinate, tabulated as a spline."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from scipy import special

from jaxcopula._proposals.curved.density import KNOT_SCORES, SplineMargins
from jaxcopula._proposals.normal import standard_log_pdf
from jaxcopula._runtime.numerics import order

_NUM_COMPONENTS = 20
_DRAWS_A_COMPONENT = 40
_NUM_ITERATIONS = 40
_MAX_ROWS = 4000
# Wider and wider components of little weight, for the tails that the draws have not reached.
_GUARD_SCALES = np.array([1.0, 10.0, 100.0])
_END = 0.08  # the share of the draws that make up each end
_END_SCALES = np.array([1.0, 5.0])  # in widths of an end


class _Mixture(NamedTuple):
    """Arrays of shape (coordinate, component)."""

    weights: Array
    means: Array
    scales: Array


def fit_margins(rows: Array) -> SplineMargins:
    """A margin stays a normal unless a mixture gains more than overfitting would."""
    ordered = order.sort(rows[:: -(-len(rows) // _MAX_ROWS)].T)
    count = ordered.shape[1]
    size = int(np.clip(count // _DRAWS_A_COMPONENT, 2, _NUM_COMPONENTS))
    reach = -special.ndtri(min(8 / count, 1 / size))
    edges = (count * special.ndtr(np.linspace(-reach, reach, size - 1))).astype(int)
    bins = np.digitize(np.arange(count), edges)
    sizes = np.bincount(bins)
    averaging = ((bins[:, None] == np.arange(size)) / sizes).astype(rows.dtype)
    means = ordered @ averaging
    scales = jnp.sqrt((ordered - means[:, bins]) ** 2 @ averaging)
    weights = jnp.broadcast_to(sizes / count, means.shape).astype(rows.dtype)
    return SplineMargins(*_fitted(ordered, _Mixture(weights, means, scales)))


def _fitted(columns: Array, start: _Mixture) -> tuple[Array, Array]:
    """Use expectation maximisation, a coordinate at a time so that it stays in the cache."""

    def one_margin(inputs: tuple[Array, _Mixture]) -> tuple[Array, Array]:
        x, first = inputs
        floor = 0.03 * first.scales + 1e-4 * jnp.median(first.scales) + 1e-12

        def improve(_: int, state: tuple[_Mixture, Array]) -> tuple[_Mixture, Array]:
            weights, means, scales = (part[:, None] for part in state[0])
            logs = standard_log_pdf((x - means) / scales) + jnp.log(weights / scales)
            top = jnp.max(logs, axis=0)
            shares = jnp.exp(logs - top)
            totals = jnp.sum(shares, axis=0)
            shares /= totals
            counts = jnp.sum(shares, axis=1) + 1e-3
            centres = shares @ x / counts
            variances = jnp.sum(shares * (x - centres[:, None]) ** 2, axis=1) / counts
            # A component with few draws is widened, or it would close in on them.
            widths = jnp.sqrt(variances * (1 + 2 / counts) + floor**2)
            return _Mixture(counts / jnp.sum(counts), centres, widths), jnp.sum(
                top + jnp.log(totals)
            )

        first = first._replace(scales=first.scales + floor)
        mixture, log_likelihood = jax.lax.fori_loop(0, _NUM_ITERATIONS, improve, (first, x[0]))
        mean, scale, guards = jnp.mean(x), jnp.std(x), jnp.asarray(_GUARD_SCALES, x.dtype)
        gain = log_likelihood + len(x) * (jnp.log(scale) + math.log(2 * math.pi * math.e) / 2)
        wide = _Mixture(1 / (len(x) * guards), mean + 0 * guards, jnp.ptp(x) / 2 * guards)
        # In heavy tails the range is vast, so one more guard has the width of the bulk.
        bulk = x[9 * len(x) // 10] - x[len(x) // 10]
        wide = jax.tree.map(
            jnp.append, wide, _Mixture(jnp.asarray(2 / len(x), x.dtype), x[len(x) // 2], 2 * bulk)
        )
        wide = jax.tree.map(jnp.append, wide, _past_the_ends(x, bulk))
        knots = jnp.asarray(KNOT_SCORES, x.dtype)
        quantiles, slopes = _tabulate(knots, jax.tree.map(jnp.append, mixture, wide))
        mixed = gain > 3 * len(first.weights)
        return jnp.where(mixed, quantiles, mean + scale * knots), jnp.where(mixed, slopes, scale)

    quantiles, slopes = jax.lax.map(one_margin, (columns, start))
    return quantiles.T, slopes.T


def _past_the_ends(x: Array, bulk: Array) -> _Mixture:
    """Sorted draws that stop abruptly may lack a tail, so the margin goes on past them."""
    ends, inner = (x[np.array([rank, -1 - rank] * 2)] for rank in (0, int(_END * len(x))))
    widths = jnp.abs(ends - inner) + 1e-3 * bulk
    # A tail that fades has next to no draws in the last fifth of its width.
    crowding = jnp.mean(jnp.abs(x - ends[:, None]) <= widths[:, None] / 5, axis=1, dtype=x.dtype)
    return _Mixture(crowding, ends, widths * np.repeat(_END_SCALES, 2).astype(x.dtype))


def _tabulate(knots: Array, mixture: _Mixture) -> tuple[Array, Array]:
    """Return a mixture's quantiles at the knots, and their slopes in the normal score."""
    weights, means, scales = mixture.weights / jnp.sum(mixture.weights), *mixture[1:]
    grid = jnp.sort((means + scales * jnp.linspace(-8, 8, 129, dtype=knots.dtype)[:, None]).ravel())
    standard = (grid[:, None] - means) / scales
    lower, upper = ndtr(jnp.stack([standard, -standard])) @ weights
    scores = jnp.sign(upper - lower) * ndtri(jnp.minimum(lower, upper))
    quantiles = jnp.interp(knots, scores, grid)
    densities = jnp.exp(-(((quantiles[:, None] - means) / scales) ** 2) / 2) @ (weights / scales)
    # A knot in a gap between peaks would otherwise have a slope too steep for float32.
    steepest = 10 * jnp.asarray(jnp.gradient(quantiles)) / (knots[1] - knots[0])
    return quantiles, jnp.minimum(jnp.exp(-(knots**2) / 2) / densities, steepest)
