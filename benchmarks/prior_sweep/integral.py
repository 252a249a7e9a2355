"""Adaptive importance sampling on Sobol points, in NumPy. It uses none of our estimators."""

from collections.abc import Callable

import jax
import numpy as np
from scipy import special, stats

from jaxcopula._model.target import HostTarget

_NUM_POINTS = 2**14
_ADAPTING_ROUNDS, _FINAL_ROUNDS = 4, 8
_DEGREES_OF_FREEDOM = 2


def log_integral(posterior) -> tuple[float, float]:
    """The log integral of a posterior's unconstrained density, and its standard error."""
    target = posterior.target
    on_host = isinstance(target, HostTarget)
    log_density = target.log_densities if on_host else jax.jit(jax.vmap(target))
    return _log_integral(log_density, np.array(posterior.start))


def _log_integral(log_density: Callable, centre: np.ndarray) -> tuple[float, float]:
    factor, random, estimates = np.eye(len(centre)), np.random.default_rng(0), []
    for index in range(_ADAPTING_ROUNDS + _FINAL_ROUNDS):
        uniform = stats.qmc.Sobol(len(centre), rng=random).random(_NUM_POINTS) + 2.0**-31
        standard = (2 * uniform - 1) / np.sqrt(2 * uniform * (1 - uniform))  # Student's quantile
        points = centre + standard @ factor.T
        log_proposal = stats.t.logpdf(standard, _DEGREES_OF_FREEDOM).sum(axis=1)
        log_weights = np.asarray(log_density(points)) - log_proposal + np.log(np.diag(factor)).sum()
        # Far out, a value is rounded onto its bound, where the density may be NaN or infinite.
        log_weights[~(log_weights < np.inf)] = -np.inf
        if not np.isfinite(log_weights).any():
            return -np.inf, 0.0
        estimates.append(special.logsumexp(log_weights) - np.log(_NUM_POINTS))
        if index < _ADAPTING_ROUNDS:
            weights = special.softmax(log_weights)
            near = centre + np.clip(standard, -5, 5) @ factor.T  # the variance may be infinite
            centre = weights @ near
            covariance = (near - centre).T * weights @ (near - centre)
            factor = np.linalg.cholesky(0.8 * covariance + 0.02 * factor @ factor.T)
    final = np.array(estimates[_ADAPTING_ROUNDS:])
    mean = special.logsumexp(final) - np.log(len(final))
    return float(mean), float(np.exp(final - mean).std(ddof=1) / np.sqrt(len(final)))
