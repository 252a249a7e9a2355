"""The evidence of a model whose latent variables can be integrated out exactly."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats

# Of the few shared parameters, unconstrained. Its second argument picks the second method.
LogMarginal = Callable[[np.ndarray, bool], float]


def integrate(log_marginal: LogMarginal, start: list[float]) -> tuple[float, float]:
    """By adaptive Gauss-Hermite quadrature, and again by importance sampling from a t."""
    size = len(start)
    mode = optimize.minimize(lambda x: -log_marginal(x, False), start, method="Powell").x
    steps = 0.005 * np.eye(size)
    corners = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    hessian = [
        [sum(w * log_marginal(mode + s * a + t * b, False) for s, t, w in corners) for a in steps]
        for b in steps
    ]
    factor = np.linalg.cholesky(np.linalg.inv(-np.array(hessian) / 0.01**2))

    def total(points: np.ndarray, log_weights: np.ndarray, second: bool) -> float:
        values = [log_marginal(mode + factor @ point, second) for point in points]
        return float(special.logsumexp(values + log_weights) + np.linalg.slogdet(factor)[1])

    nodes, weights = np.polynomial.hermite_e.hermegauss(7 if size <= 3 else 5)
    grid = np.array(list(itertools.product(range(len(nodes)), repeat=size)))
    rule = total(nodes[grid], np.sum((np.log(weights) + nodes**2 / 2)[grid], axis=1), False)
    count = 512 if size <= 3 else 4096
    points = stats.t.ppf(stats.qmc.Sobol(size, rng=0).random(count), 10)
    return rule, total(points, -stats.t.logpdf(points, 10).sum(axis=1) - np.log(count), True)


def normal_rule(second: bool, count: int = 32) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights for a standard normal: Gauss-Hermite, or else the trapezoid rule."""
    if second:
        nodes, step = np.linspace(-6.5, 6.5, count + 9, retstep=True)
        return nodes, stats.norm.logpdf(nodes) + np.log(step)
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, np.log(weights / weights.sum())


def log_prior(locations: np.ndarray, log_scales: np.ndarray) -> float:
    """Standard normal locations and half-normal scales, as in all of these models."""
    scales = stats.halfnorm.logpdf(np.exp(log_scales)) + log_scales
    return float(np.sum(stats.norm.logpdf(locations)) + np.sum(scales))
