"""Means, covariances and their factors, from (row, dimension) arrays."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcopula._runtime.numerics import order

_ROWS_FOR_QUANTILES = 512


def weighted_moments(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and covariance. With weights of 0 and 1, those of the chosen rows."""
    weights = weights.astype(rows.dtype)
    total = jnp.sum(weights)
    mean = weights @ rows / total
    scaled = (rows - mean) * jnp.sqrt(weights / (total - 1))[:, None]
    return mean, scaled.T @ scaled


def cholesky(covariance: Array) -> Array:
    """The lower factor, after a ridge at the level of rounding that keeps it finite."""
    ridge = (8 + len(covariance)) * jnp.finfo(covariance.dtype).eps
    return jnp.linalg.cholesky(
        covariance + ridge * jnp.eye(len(covariance), dtype=bool) * covariance
    )


def whiten(rows: Array, factor: Array) -> Array:
    """Undo a lower triangular factor in each row."""
    return rows @ solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True).T


def half_log_determinant(factor: Array) -> Array:
    return jnp.sum(jnp.log(jnp.diagonal(factor)))


def to_correlation(factor: Array) -> Array:
    """The factor of the correlation matrix, from that of a covariance matrix."""
    return factor / jnp.linalg.norm(factor, axis=1, keepdims=True)


def rough_centre_and_scale(rows: Array) -> tuple[Array, Array]:
    """Each column's median and normal-consistent interquartile scale, from a few of the rows."""
    ordered = order.sort(rows[:: -(-len(rows) // _ROWS_FOR_QUANTILES)].T)
    scale = (order.quantile(ordered, 0.75) - order.quantile(ordered, 0.25)) / 1.349
    scale = jnp.where(scale > 0, scale, jnp.max(rows, axis=0) - jnp.min(rows, axis=0))
    return order.quantile(ordered, 0.5), scale


def outlier_weights(standard: Array) -> Array:
    """1 for an ordinary row of standardised values; less for a far one, to bound its influence."""
    return jnp.minimum(1, 6 / jnp.mean(standard**2, axis=1))
