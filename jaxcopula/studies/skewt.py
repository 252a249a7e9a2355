"""Branco and Dey's multivariate skew t, the paper's test density. Its log evidence is 0."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._proposals.normal import Normal
from jaxcopula._runtime.arguments import require_count
from jaxcopula._runtime.numerics import scatter, student_t
from jaxcopula._runtime.staging import compiled, is_concrete, lightly_compiled

__all__ = ["log_density", "sample"]


def log_density(
    position: Any, skewness: Any, degrees_of_freedom: Any, location: Any = 0.0, scale: Any = None
) -> Array:
    """The normalised log density at one point.

    Args:
        position: A vector.
        skewness: The vector delta, with delta' scale^-1 delta below 1.
        degrees_of_freedom: Any positive number.
        location: The vector mu.
        scale: The positive definite matrix Lambda. By default, the identity.
    """
    skewness, scale = _checked(skewness, degrees_of_freedom, scale)
    position = jnp.asarray(position)
    if position.shape != skewness.shape:
        raise ValueError(f"position has the shape {position.shape}, but skewness {skewness.shape}.")
    return _log_density(position - jnp.asarray(location), skewness, degrees_of_freedom, scale)


def sample(
    key: Array,
    num_draws: int,
    skewness: Any,
    degrees_of_freedom: Any,
    location: Any = 0.0,
    scale: Any = None,
) -> Array:
    """Exact, independent draws of shape (num_draws, dimension). See `log_density`."""
    require_count("num_draws", num_draws)
    skewness, scale = _checked(skewness, degrees_of_freedom, scale)
    return jnp.asarray(location) + _sample(key, num_draws, skewness, degrees_of_freedom, scale)


def _checked(skewness: Any, dof: Any, scale: Any) -> tuple[Array, Array | None]:
    concrete = is_concrete((skewness, dof, scale))
    arrays: Any = np if concrete else jnp
    skewness = 1.0 * arrays.asarray(skewness)
    size = skewness.size
    matrix = arrays.eye(size) if scale is None else 1.0 * arrays.asarray(scale)
    if skewness.ndim != 1 or matrix.shape != (size, size):
        raise ValueError(
            "skewness must be a vector, and scale a square matrix of the same size, but their "
            f"shapes are {skewness.shape} and {matrix.shape}."
        )
    if concrete and not 0 < float(dof) < np.inf:
        raise ValueError(f"degrees_of_freedom must be positive and finite, not {dof}.")
    if concrete and not np.linalg.eigvalsh(matrix - np.outer(skewness, skewness))[0] > 0:
        raise ValueError(
            "scale must be positive definite, and skewness' scale^-1 skewness below 1. "
            "Shrink the skewness."
        )
    return jnp.asarray(skewness), None if scale is None else jnp.asarray(matrix)


@compiled
def _log_density(offset: Array, skewness: Array, dof: Array, scale: Array | None) -> Array:
    dimension, log_volume = len(offset), jnp.zeros((), skewness.dtype)
    if scale is not None:
        factor = jnp.linalg.cholesky(scale)
        offset, skewness = scatter.whiten(offset, factor), scatter.whiten(skewness, factor)
        log_volume = scatter.half_log_determinant(factor)
    squared_radius = 1.0 * jnp.sum(offset**2)
    slant = jnp.sum(skewness * offset) * jax.lax.rsqrt(1 - jnp.sum(skewness**2))
    slant *= jnp.sqrt((dof + dimension) / (dof + squared_radius))
    symmetric = student_t.spherical_log_pdf(squared_radius, dimension, dof) - log_volume
    return jnp.log(2.0) + symmetric + student_t.log_cdf(slant, dof + dimension)


@lightly_compiled(static_argnames="count")
def _sample(key: Array, count: int, skewness: Array, dof: Array, scale: Array | None) -> Array:
    """X given X_0 > 0, where (X_0, X) is multivariate t: by symmetry, X_0 is taken as |X_0|."""
    hidden_key, normal_key, scale_key = jax.random.split(key, 3)
    dtype = skewness.dtype
    scale = jnp.eye(len(skewness), dtype=dtype) if scale is None else scale
    rest = Normal(0 * skewness, jnp.linalg.cholesky(scale - jnp.outer(skewness, skewness)))
    hidden = jnp.abs(jax.random.normal(hidden_key, (count, 1), dtype))
    normal = hidden * skewness + rest.sample(normal_key, count)
    return normal * student_t.sample_scales(scale_key, jnp.asarray(dof, dtype), count, dtype)
