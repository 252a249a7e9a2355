"""Mixtures, a hidden Markov model and a network, whose modes have exact copies."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.stats import norm, poisson
from scipy import special, stats

from benchmarks.modes.problem import Problem

Marginal = Callable[[np.ndarray], float]  # the log evidence of the points in one component
_CONCENTRATION = 2.0


def _by_subsets(y: np.ndarray, count: int, marginal: Marginal) -> tuple[float, float]:
    """The sum over all allocations: one component at a time, and by inclusion and exclusion."""
    size, subsets = len(y), np.arange(2 ** len(y))
    members = (subsets[:, None] >> np.arange(size)) & 1 == 1
    sizes = members.sum(axis=1)
    logs = np.array([marginal(y[chosen]) for chosen in members])
    logs += special.gammaln(_CONCENTRATION + sizes) - special.gammaln(_CONCENTRATION)
    constant = special.gammaln(count * _CONCENTRATION) - special.gammaln(
        count * _CONCENTRATION + size
    )
    totals = logs
    for _ in range(count - 1):
        parts = (subsets[subsets & whole == subsets] for whole in subsets)
        totals = np.array([np.logaddexp.reduce(logs[x] + totals[x[-1] ^ x]) for x in parts])

    # A polynomial for each subset, in exact integers, since the terms cancel to many digits.
    scale = 2**400
    table = np.zeros((len(subsets), size + 1), object)
    table[subsets, sizes] = [int(math.exp(value) * scale) for value in logs]
    for bit in range(size):
        table[members[:, bit]] += table[~members[:, bit]]
    powers = table
    for _ in range(count - 1):
        terms = [(powers[:, : k + 1] * table[:, k::-1]).sum(axis=1) for k in range(size + 1)]
        powers = np.stack(terms, axis=1)
    total = sum((-1) ** int(size - k) * x for k, x in zip(sizes, powers[:, -1], strict=True))
    return constant + totals[-1], constant + math.log(total) - count * math.log(scale)


def normal_mixture(count: int, gap: float) -> Problem:
    centres = gap * (np.arange(count) - (count - 1) / 2)
    y = centres[np.arange(12) % count] + np.random.default_rng(count).normal(size=12)
    shape, reach = 4.0, max(gap * count / 2, 3)

    def marginal(points: np.ndarray) -> float:
        """The mean is integrated exactly, and the log variance by the trapezoid rule."""
        logs, step = np.linspace(-6, 9, 301, retstep=True)
        variances, size = np.exp(logs), len(points)
        spread = variances + size * reach**2
        squares = (np.sum(points**2) - np.sum(points) ** 2 * reach**2 / spread) / variances
        terms = -(squares + (size - 1) * logs + np.log(spread) + size * np.log(2 * np.pi)) / 2
        prior = shape * (np.log(shape) - logs) - shape / variances - special.gammaln(shape)
        return np.logaddexp.reduce(terms + prior) + np.log(step)

    def log_likelihood(means, variances, weights):
        terms = jnp.log(weights) + norm.logpdf(y[:, None], means, jnp.sqrt(variances))
        return jnp.sum(jax.nn.logsumexp(terms, axis=1))

    priors = {
        "means": dist.Normal(0, reach).expand([count]),
        "variances": dist.InverseGamma(shape, shape).expand([count]),
        "weights": dist.Dirichlet(np.full(count, _CONCENTRATION)),
    }
    start = {"means": centres, "variances": np.ones(count), "weights": np.ones(count) / count}
    return Problem(priors, log_likelihood, [start], lambda: _by_subsets(y, count, marginal))


def poisson_mixture(rates: tuple[float, ...]) -> Problem:
    count, shape, rate = len(rates), 1.5, 3 / max(rates)
    y = np.random.default_rng(count).poisson(np.array(rates)[np.arange(12) % count])

    def marginal(points: np.ndarray) -> float:
        total = shape + points.sum()
        prior = shape * np.log(rate) - special.gammaln(shape) - special.gammaln(points + 1).sum()
        return prior + special.gammaln(total) - total * np.log(rate + len(points))

    def log_likelihood(rates, weights):
        return jnp.sum(jax.nn.logsumexp(jnp.log(weights) + poisson.logpmf(y[:, None], rates), 1))

    priors = {
        "rates": dist.Gamma(shape, rate).expand([count]),
        "weights": dist.Dirichlet(np.full(count, _CONCENTRATION)),
    }
    start = {"rates": np.array(rates, float), "weights": np.ones(count) / count}
    return Problem(priors, log_likelihood, [start], lambda: _by_subsets(y, count, marginal))


def ten_components() -> Problem:
    """So far apart, and with so many points each, that only one allocation has any mass."""
    centres = 14.0 * (np.arange(10) - 4.5)
    y = centres[:, None] + np.random.default_rng(10).normal(size=(10, 6))

    def log_likelihood(means, weights):
        terms = jnp.log(weights) + norm.logpdf(y.reshape(-1, 1), means)
        return jnp.sum(jax.nn.logsumexp(terms, axis=1))

    def truths() -> tuple[float, float]:
        closed = stats.multivariate_normal(np.zeros(6), np.eye(6) + 50**2).logpdf(y).sum()
        grid, step = np.linspace(-80, 80, 8001, retstep=True)
        terms = stats.norm.logpdf(y[..., None], grid).sum(axis=1) + stats.norm.logpdf(grid, 0, 50)
        summed = np.sum(special.logsumexp(terms, axis=1) + np.log(step))
        rest = math.lgamma(11) + math.lgamma(20) - math.lgamma(80) + 10 * math.lgamma(8)
        return closed + rest, summed + rest

    priors = {"means": dist.Normal(0, 50).expand([10]), "weights": dist.Dirichlet(np.full(10, 2.0))}
    return Problem(
        priors, log_likelihood, [{"means": centres, "weights": np.full(10, 0.1)}], truths
    )


def hidden_markov() -> Problem:
    states = np.array([0, 0, 0, 1, 1, 1, 1, 0, 0, 1, 1, 1])
    y = 6.0 * states - 3 + np.random.default_rng(0).normal(size=12)

    def log_likelihood(means, transitions):
        def forward(belief, densities):
            joint = belief * densities
            return joint / joint.sum() @ transitions, jnp.log(joint.sum())

        logs = norm.logpdf(y[:, None], means)
        tops = logs.max(axis=1, keepdims=True)
        return jnp.sum(
            jax.lax.scan(forward, jnp.full(2, 0.5), jnp.exp(logs - tops))[1] + tops[:, 0]
        )

    def truths() -> tuple[float, float]:
        terms = []
        for path in map(np.array, itertools.product((0, 1), repeat=12)):
            counts = np.bincount(2 * path[:-1] + path[1:], minlength=4).reshape(2, 2)
            covariance = np.eye(12) + 16 * (path[:, None] == path)
            moves = special.betaln(*(counts.T + 1)).sum() - np.log(2)
            terms.append(moves + stats.multivariate_normal.logpdf(y, cov=covariance))
        cube = stats.qmc.Sobol(4, rng=0).random(2**20)
        rows = np.stack([cube[:, 2:], 1 - cube[:, 2:]], axis=-1)
        values = jax.jit(jax.vmap(log_likelihood))(4 * special.ndtri(cube[:, :2]), rows)
        return special.logsumexp(terms), special.logsumexp(values) - np.log(len(cube))

    priors = {
        "means": dist.Normal(0, 4).expand([2]),
        "transitions": dist.Dirichlet(np.ones((2, 2))),
    }
    start = {"means": np.array([-3.0, 3.0]), "transitions": np.full((2, 2), 0.5)}
    return Problem(priors, log_likelihood, [start], truths)


def tanh_network() -> Problem:
    x, noise = np.linspace(-3, 3, 20), 0.25
    start = {
        "slopes": np.full(2, 1.5),
        "shifts": np.array([2.0, -2]),
        "outputs": np.array([1.5, -1]),
    }
    y = np.tanh(x[:, None] * start["slopes"] + start["shifts"]) @ start["outputs"]
    y += np.random.default_rng(0).normal(0, noise, 20)

    def log_likelihood(slopes, shifts, outputs):
        return jnp.sum(norm.logpdf(y, jnp.tanh(x[:, None] * slopes + shifts) @ outputs, noise))

    def by_grid(count: int, offset: float) -> float:
        """The outputs are integrated exactly, and each unit's two weights on a grid."""
        step = 16 / count
        line = -8 + step * (np.arange(count) + offset)
        slopes, shifts = (grid.ravel() for grid in np.meshgrid(line, line))
        units = np.tanh(np.outer(slopes, x) + shifts[:, None]) / noise
        priors = stats.norm.logpdf([slopes, shifts], 0, 2).sum(axis=0) + 2 * np.log(step)
        a, b, c = np.sum(units**2, axis=1) + 1 / 4, units @ units.T, units @ y / noise
        determinant = np.outer(a, a) - b**2
        fit = (np.outer(c**2, a) + np.outer(a, c**2) - 2 * b * np.outer(c, c)) / determinant
        terms = (fit - np.log(16 * determinant)) / 2 + priors + priors[:, None]
        return special.logsumexp(terms) + stats.norm.logpdf(y, 0, noise).sum()

    priors = {name: dist.Normal(0, 2).expand([2]) for name in start}
    return Problem(priors, log_likelihood, [start], lambda: (by_grid(80, 0.5), by_grid(69, 0.2)))
