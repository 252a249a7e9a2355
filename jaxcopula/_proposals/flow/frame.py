"""A first, linear fit from the draws and the gradients of the log density at them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcopula._algorithms.roots import diagonals
from jaxcopula._runtime.numerics import scatter
from jaxcopula._structure.probe import Sample


class Frame(NamedTuple):
    """Coordinates in which the posterior is roughly a standard normal."""

    centre: Array
    scale: Array
    whitening: Array  # white = (x - centre) / scale @ whitening
    colouring: Array  # its inverse
    log_determinant: Array  # of the whitening


def fit_normal(draws: Sample) -> Frame:
    """Whiten by the better of two normals.

    One has the draws' moments. The other's covariance is the geometric mean of the draws'
    covariance and the inverse of the gradients', which for a normal is exact in any sample. It
    fails at a hard boundary, and without gradients.
    """
    centre, scale = scatter.rough_centre_and_scale(draws.points)
    standard = (draws.points - centre) / scale
    usable = jnp.all(jnp.isfinite(draws.gradients), axis=1)
    weights = scatter.outlier_weights(standard) * (usable | (jnp.mean(usable) < 0.9))
    mean, covariance = scatter.weighted_moments(standard, weights)
    factor = scatter.cholesky(covariance)
    identity = jnp.eye(len(mean), dtype=mean.dtype)
    inverse = solve_triangular(factor, identity, lower=True)
    white = (standard - mean) @ inverse.T

    slopes = jnp.where(usable[:, None], draws.gradients * scale, 0) @ factor
    mean_slope, information = scatter.weighted_moments(slopes, weights)
    eigenvalues, vectors = jnp.linalg.eigh(information)
    roots = jnp.maximum(eigenvalues, 1e-12) ** 0.25
    stretch, shrink = vectors / roots, vectors * roots
    shift = stretch @ (mean_slope @ stretch)
    matched = (white - shift) @ shrink

    def misfit(rows: Array) -> Array:
        ratios = draws.log_densities + jnp.sum(rows**2, axis=1) / 2
        return weights**2 @ jnp.abs(ratios - jnp.average(ratios, weights=weights**2))

    # A vanishing gradient gives an endless normal, which fits a flat density but is no proposal.
    better = (misfit(matched) < misfit(white)) & (jnp.mean(jnp.log(eigenvalues)) > -1)
    better &= eigenvalues[0] > 1e-3 * (1 - (len(mean) / len(white)) ** 0.5) ** 8
    mean += jnp.where(better, factor @ shift, 0)
    root = factor @ jnp.where(better, stretch, identity)
    whitening = inverse.T @ jnp.where(better, shrink, identity)
    log_determinant = jnp.sum(jnp.where(better, jnp.log(roots), 0) - jnp.log(diagonals(factor)))
    return Frame(centre + scale * mean, scale, whitening, root.T, log_determinant)


def fit_frame(draws: Sample) -> Frame:
    """Whiten by that normal, taking first the parameters that govern others."""
    centre, scale, whitening, colouring, _ = fit_normal(draws)
    standard, identity = (draws.points - centre) / scale, jnp.eye(len(scale), dtype=scale.dtype)
    order = _governors_first(standard, standard @ whitening @ whitening.T)
    upper = jnp.linalg.qr(colouring[:, order], mode="r")
    upper *= jnp.sign(jnp.diagonal(upper))[:, None]
    undo = jnp.argsort(order)
    whitening = solve_triangular(upper, identity)[undo]
    log_determinant = -scatter.half_log_determinant(upper)
    return Frame(centre, scale, whitening, upper[:, undo], log_determinant)


def _governors_first(standard: Array, residuals: Array) -> Array:
    """Order the parameters by how well they predict the spread of the others' residuals."""

    def normalised(columns: Array) -> Array:
        centred = columns - jnp.mean(columns, axis=0)
        return centred * jax.lax.rsqrt(jnp.sum(centred**2, axis=0) + 1e-20)

    sizes = jnp.sqrt(jnp.abs(residuals))
    sizes /= sizes + jnp.mean(sizes, axis=0)
    correlations = normalised(jnp.clip(standard, -3, 3)).T @ normalised(sizes)
    influence = jnp.sum(correlations**2, axis=1) - jnp.diagonal(correlations) ** 2
    return jnp.argsort(-influence)
