"""Margins of any shape: a mixture of normals for each coordinate, tabulated as a spline."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._densities.curves import KNOT_SCORES, SplineMargins
from jaxcopula._densities.normal import standard_log_pdf
from jaxcopula._numerics.staging import compiled

_NUM_COMPONENTS = 20
_DRAWS_A_COMPONENT = 40
_NUM_ITERATIONS = 40
_MAX_ROWS = 4000
# Wider and wider components of little weight, for the tails that the draws have not reached.
_GUARD_SCALES = np.array([1.0, 10.0, 100.0])


class _Mixture(NamedTuple):
    """Arrays of shape (coordinate, component)."""

    weights: Array
    means: Array
    scales: Array


def fit_margins(rows: np.ndarray) -> SplineMargins:
    """A margin stays a normal unless a mixture gains more than overfitting would."""
    ordered = np.sort(rows[:: -(-len(rows) // _MAX_ROWS)].T, axis=1)
    count = ordered.shape[1]
    size = int(np.clip(count // _DRAWS_A_COMPONENT, 2, _NUM_COMPONENTS))
    reach = -special.ndtri(min(8 / count, 1 / size))
    edges = (count * special.ndtr(np.linspace(-reach, reach, size - 1))).astype(int)
    bins = np.split(ordered, edges, axis=1)
    moments = [[np.full(len(x), x.shape[1] / count), x.mean(axis=1), x.std(axis=1)] for x in bins]
    start = _Mixture(*np.transpose(moments, (1, 2, 0)).astype(rows.dtype))
    mixture, log_likelihoods = jax.device_get(_maximise(ordered, start))

    mean, scale = ordered.mean(axis=1, dtype=float), ordered.std(axis=1, dtype=float)
    gains = log_likelihoods + count * (np.log(scale) + np.log(2 * np.pi * np.e) / 2)
    mixed = gains > 3 * size
    quantiles = mean + scale * KNOT_SCORES[:, None]
    slopes = np.tile(scale, (len(KNOT_SCORES), 1))
    for index in np.flatnonzero(mixed):
        weights = np.append(mixture.weights[index], 1 / (count * _GUARD_SCALES))
        means = np.append(mixture.means[index], mean[index] + 0 * _GUARD_SCALES)
        scales = np.append(mixture.scales[index], np.ptp(ordered[index]) / 2 * _GUARD_SCALES)
        quantiles[:, index], slopes[:, index] = _tabulate(weights / weights.sum(), means, scales)
    return SplineMargins(quantiles, slopes)  # type: ignore[arg-type]


@compiled
def _maximise(columns: Any, start: _Mixture) -> tuple[_Mixture, Array]:
    """Expectation maximisation, a coordinate at a time so that it stays in the cache."""

    def one_margin(inputs: tuple[Array, _Mixture]) -> tuple[_Mixture, Array]:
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
        return jax.lax.fori_loop(0, _NUM_ITERATIONS, improve, (first, x[0]))

    return jax.lax.map(one_margin, (columns, start))


def _tabulate(
    weights: np.ndarray, means: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A mixture's quantiles at the knots, and their slopes in the normal score."""
    grid = np.sort((means + scales * np.linspace(-8, 8, 129)[:, None]).ravel())
    standard = (grid[:, None] - means) / scales
    lower, upper = special.ndtr(standard) @ weights, special.ndtr(-standard) @ weights
    scores = np.where(lower < upper, special.ndtri(lower), -special.ndtri(upper))
    quantiles = np.interp(KNOT_SCORES, scores, grid)
    densities = np.exp(-(((quantiles[:, None] - means) / scales) ** 2) / 2) @ (weights / scales)
    # A knot in a gap between peaks would otherwise have a slope too steep for float32.
    steepest = 10 * np.gradient(quantiles, KNOT_SCORES)
    return quantiles, np.minimum(np.exp(-(KNOT_SCORES**2) / 2) / (densities + 1e-300), steepest)
