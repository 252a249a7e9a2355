"""Rousseeuw's minimum volume ellipsoid, reweighted as in R's `MASS::cov.rob`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from jaxcopula._runtime.numerics import scatter
from jaxcopula._runtime.numerics.order import kth_smallest

MAX_DIMENSION = 2000
# A subset costs the cube of the dimension. Up to 31 dimensions this allows all of R's 3,000.
_WORK_BUDGET = 10**8
# (points to score on, subsets to keep). Most subsets are plainly bad after a few points, and only
# the last survivors are scored on all of them.
_SCREENS = ((64, 128), (512, 8))


def robust_moments(key: Array, rows: Array) -> tuple[Array, Array]:
    """The mean, and the lower factor of the covariance, of the rows that are not outliers."""
    count, dimension = rows.shape
    covered = min((count + dimension + 1) // 2, count - 1)
    # The estimator is affine equivariant, so whitening changes nothing but the rounding.
    centre, scale = scatter.rough_centre_and_scale(rows)
    standard = (rows - centre) / scale
    _, rough = scatter.weighted_moments(standard, scatter.outlier_weights(standard))
    frame = scatter.cholesky(rough)
    white = scatter.whiten(standard, frame)

    mean, covariance = scatter.weighted_moments(white, _smallest_ellipsoid(key, white, covered))
    distances = jnp.sum(scatter.whiten(white - mean, scatter.cholesky(covariance)) ** 2, axis=1)
    reach = float(chdtri(dimension, 0.025) / chdtri(dimension, 1 - covered / count))
    kept = distances <= max(reach, 1) * kth_smallest(distances, covered, 30)
    mean, covariance = scatter.weighted_moments(white, kept)
    return centre + scale * (frame @ mean), scale[:, None] * (frame @ scatter.cholesky(covariance))


def _smallest_ellipsoid(key: Array, rows: Array, covered: int) -> Array:
    """Which rows lie in the smallest of many ellipsoids that each cover `covered` of them."""
    count, dimension = rows.shape
    size = dimension + 1
    num_subsets = min(500 * size, 3000, max(2, _WORK_BUDGET // size**3))
    # A fixed shuffle takes the place of sampling without replacement, which would need a sort:
    # each member of a subset comes from its own stretch of the shuffled rows.
    shuffle = np.random.default_rng(0).permutation(count).astype(np.int32)
    extended = jnp.concatenate([rows, jnp.ones((count, 1), rows.dtype)], axis=1)
    shuffled = extended[shuffle]
    stretch = max(1, count // size)
    picks = jax.random.uniform(key, (size, num_subsets), jnp.float32) * stretch
    indices = picks.astype(jnp.int32) + stretch * jnp.arange(size, dtype=jnp.int32)[:, None]
    members = shuffled[indices.T % count]
    forms, log_determinants = _invert(jnp.einsum("smi,smj->ijs", members, members))

    def measure(points: Array, num_steps: int) -> tuple[Array, Array]:
        # A point's leverage in a subset is its squared Mahalanobis distance plus a constant.
        distances = _quadratic_forms(forms, points) - 1 / size
        radii = kth_smallest(distances, covered * len(points) // count, num_steps)
        log_volumes = log_determinants + dimension * jnp.log(radii)
        return jnp.where(jnp.isfinite(log_volumes), log_volumes, jnp.inf), distances <= radii

    for num_points, num_kept in _SCREENS:
        if num_points < count and num_kept < len(log_determinants):
            log_volumes, _ = measure(shuffled[:num_points], 10)
            _, best = jax.lax.top_k(-log_volumes.astype(jnp.float32), num_kept)
            forms, log_determinants = forms[..., best], log_determinants[best]
    log_volumes, inside = measure(extended, 24)
    # Draws with very many repeats can make every subset singular.
    return inside[:, jnp.argmin(log_volumes)] | jnp.isinf(jnp.min(log_volumes))


def _quadratic_forms(forms: Array, points: Array) -> Array:
    """x' A x for each (point, form), multiplied in the order whose intermediate is smaller."""
    if forms.shape[-1] < len(points):
        return jnp.sum(jnp.tensordot(points, forms, 1) * points[:, :, None], axis=1)
    return jnp.einsum("ijs,ni,nj->ns", forms, points, points)


def _invert(matrices: Array) -> tuple[Array, Array]:
    """Inverses and log determinants of (size, size, batch) matrices; NaN where singular.

    For thousands of small matrices, sweeping them side by side is several times faster than
    factorising them one by one.
    """
    size = len(matrices)
    smallest_pivots = 100 * jnp.finfo(matrices.dtype).eps * jnp.diagonal(matrices).T

    def sweep(swept: Array, index: Array) -> tuple[Array, Array]:
        row = swept[index]
        pivot = jnp.where(row[index] > smallest_pivots[index], row[index], jnp.nan)
        here = (jnp.arange(size) == index)[:, None]
        row = jnp.where(here, -1, row)
        rest = jnp.where(here[:, None] | here[None], 0, swept)
        return rest - row[:, None] * (row / pivot)[None], pivot

    swept, pivots = jax.lax.scan(sweep, matrices, jnp.arange(size))
    return -swept, jnp.sum(jnp.log(pivots), axis=0)
