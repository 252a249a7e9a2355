"""Normals from the moments of (row, dimension) draws, and copulas from their ranks.

The copulas are those of the paper's section 3.2.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._proposals.normal import Normal
from jaxcopula._proposals.paper.copulas import GaussianCopula, TCopula, t_log_pdf
from jaxcopula._proposals.paper.kernels import fit_kernel_margins
from jaxcopula._proposals.paper.margins import Margins
from jaxcopula._runtime.batching import map_in_batches
from jaxcopula._runtime.checks import Findings
from jaxcopula._runtime.numerics import order, scatter
from jaxcopula._runtime.numerics.ellipsoid import robust_moments

_SCALE_TOLERANCE = 2e-3
_MAX_REWEIGHTINGS = 50


def fit_normal(rows: Array) -> Normal:
    """The plain mean and covariance."""
    # Scaling first keeps the squares of extreme draws within float32.
    scale = jnp.max(rows, axis=0) - jnp.min(rows, axis=0)
    mean, covariance = scatter.weighted_moments((rows - rows[0]) / scale, jnp.ones(len(rows)))
    return Normal(rows[0] + scale * mean, scale[:, None] * scatter.cholesky(covariance))


def fit_robust_normal(key: Array, rows: Array) -> Normal:
    """The componentwise median, and the covariance of the minimum volume ellipsoid estimator."""
    return Normal(order.quantile(order.sort(rows.T), 0.5), robust_moments(key, rows)[1])


def fit_gaussian_copula(key: Array, rows: Array) -> tuple[GaussianCopula, Findings]:
    """Kernel margins, and the robust correlation of the normal scores."""
    margins, ranks = _margins_and_ranks(rows)
    _, factor = robust_moments(key, _normal_scores(ranks, rows.dtype))
    # What the correlation leaves out of the scores' robust covariance, on the scale of log Z.
    log_scale = jnp.sum(jnp.log(jnp.linalg.norm(factor, axis=1)))
    copula = GaussianCopula(margins, scatter.to_correlation(factor))
    return copula, Findings({"log_score_scale": log_scale})


def fit_t_copula(rows: Array, grid: tuple[float, ...]) -> tuple[TCopula, Findings]:
    """Kernel margins, and the t copula of greatest likelihood over a grid of degrees of freedom."""
    margins, ranks = _margins_and_ranks(rows)
    normal_scores = _normal_scores(ranks, rows.dtype)
    start = normal_scores.T @ normal_scores / len(rows)
    dofs = jnp.asarray(grid, rows.dtype)
    scores, log_densities = (jnp.asarray(part, rows.dtype) for part in _t_table(len(rows), grid))
    rank_counts = jnp.zeros(len(rows), rows.dtype).at[ranks].add(1)

    def profile(index: Array) -> tuple[Array, Array]:
        latent = scores[index][ranks]
        factor = scatter.to_correlation(scatter.cholesky(_t_scale(latent, dofs[index], start)))
        return factor, jnp.mean(t_log_pdf(latent, factor, dofs[index]))

    # On a CPU, one grid value at a time stays in the cache and stops as soon as it has converged.
    factors, joint = jax.lax.platform_dependent(
        jnp.arange(len(grid), dtype=jnp.int32),
        cpu=functools.partial(jax.lax.map, profile),
        default=functools.partial(map_in_batches, profile),
    )
    best = jnp.argmax(joint - log_densities @ rank_counts / len(rows))
    return TCopula(margins, factors[best], dofs[best]), Findings({"degrees_of_freedom": dofs[best]})


def _margins_and_ranks(rows: Array) -> tuple[Margins, Array]:
    ordered = order.sort(rows.T)
    return fit_kernel_margins(ordered), order.ranks(rows.T, ordered).T


def _normal_scores(ranks: Array, dtype: np.dtype) -> Array:
    return jnp.asarray(special.ndtri((np.arange(len(ranks)) + 0.5) / len(ranks)), dtype)[ranks]


@functools.lru_cache(maxsize=4)
def _t_table(count: int, grid: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The t score of each rank, and its log density, which serve every margin and replicate."""
    dofs = np.array(grid)[:, None]
    lower = special.stdtrit(dofs, (np.arange((count + 1) // 2) + 0.5) / count)
    scores = np.concatenate([lower, -lower[:, : count // 2][:, ::-1]], axis=1)
    constant = -special.betaln(dofs / 2, 0.5) - np.log(dofs) / 2
    return scores, constant - (dofs + 1) / 2 * np.log1p(scores**2 / dofs)


def _t_scale(rows: Array, dof: Array, start: Array) -> Array:
    """The maximum likelihood scale matrix of a t about zero, by reweighting.

    Dividing by the sum of the weights, and not the count, has the same fixed point and converges
    much faster (Kent, Tyler and Vardi, 1994).
    """

    def reweight(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        scale, _, iteration = state
        weights = 1 / (dof + jnp.sum(scatter.whiten(rows, scatter.cholesky(scale)) ** 2, axis=1))
        better = (rows.T * weights) @ rows / jnp.sum(weights)
        return better, jnp.max(jnp.abs(better - scale)) / jnp.max(better), iteration + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > _SCALE_TOLERANCE) & (state[2] < _MAX_REWEIGHTINGS)

    state = (start, jnp.asarray(math.inf, rows.dtype), jnp.int32(0))
    return jax.lax.while_loop(unfinished, reweight, state)[0]
