"""Normals from the moments of (row, dimension) draws."""

import jax.numpy as jnp
from jax import Array

from jaxcopula._proposals.normal import Normal
from jaxcopula._runtime.numerics import order, scatter
from jaxcopula._runtime.numerics.ellipsoid import robust_moments


def fit_normal(rows: Array) -> Normal:
    """The plain mean and covariance."""
    # Scaling first keeps the squares of extreme draws within float32.
    scale = jnp.max(rows, axis=0) - jnp.min(rows, axis=0)
    mean, covariance = scatter.weighted_moments((rows - rows[0]) / scale, jnp.ones(len(rows)))
    return Normal(rows[0] + scale * mean, scale[:, None] * scatter.cholesky(covariance))


def fit_robust_normal(key: Array, rows: Array) -> Normal:
    """The componentwise median, and the covariance of the minimum volume ellipsoid estimator."""
    return Normal(order.quantile(order.sort(rows.T), 0.5), robust_moments(key, rows)[1])
