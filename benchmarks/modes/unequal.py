"""Posteriors with a few modes of different masses, and with very many."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.stats import cauchy, norm
from scipy import integrate, signal, special, stats

from benchmarks.modes.problem import Problem


def _integrals(log_f: Callable[[Any], Any], low: float, high: float) -> tuple[float, float]:
    """By Simpson's rule, and by Gauss and Legendre's on many pieces."""
    grid = np.linspace(low, high, 40_001)
    values = log_f(grid)
    simpson = np.log(integrate.simpson(np.exp(values - values.max()), x=grid)) + values.max()
    (nodes, weights), width = special.roots_legendre(10), (high - low) / 3000
    points = low + width * (np.arange(3000)[:, None] + (nodes + 1) / 2)
    return simpson, special.logsumexp(log_f(points.ravel()), b=np.tile(weights, 3000) * width / 2)


def _tops(log_f: Callable[[Any], Any], low: float, high: float) -> np.ndarray:
    """The places of the two highest peaks, the lesser first."""
    grid = np.linspace(low, high, 40_001)
    values = log_f(grid)
    peaks = signal.find_peaks(values, prominence=3)[0]
    return grid[peaks[np.argsort(values[peaks])[-2:]]]


def cauchy_clumps() -> Problem:
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.normal(-12, 0.5, 6), rng.normal(12, 0.8, 6)])

    def log_f(x: np.ndarray) -> np.ndarray:
        return stats.norm.logpdf(x, 0, 20) + stats.cauchy.logpdf(y, x[:, None]).sum(axis=1)

    return Problem(
        {"location": dist.Normal(0, 20)},
        lambda location: jnp.sum(cauchy.logpdf(y, location)),
        [{"location": top} for top in _tops(log_f, -100, 100)],
        lambda: _integrals(log_f, -100, 100),
    )


def _linear_given_one(
    name: str, ends: tuple[float, float], design: Callable[..., Any], y: np.ndarray, noise: float
) -> Problem:
    """A regression on `design(arrays, value)`, whose weights have N(0, 2) priors."""

    def solved(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrices = design(np, values[:, None]) / noise
        precisions = matrices.swapaxes(1, 2) @ matrices + np.eye(matrices.shape[-1]) / 4
        pulls = y / noise @ matrices
        means = np.linalg.solve(precisions, pulls[..., None])[..., 0]
        logs = (np.sum(pulls * means, axis=1) - np.linalg.slogdet(4 * precisions)[1]) / 2
        return logs + stats.norm.logpdf(y, 0, noise).sum() - np.log(ends[1] - ends[0]), means

    def log_f(values: np.ndarray) -> np.ndarray:
        return solved(values)[0]

    def log_likelihood(weights, **other):
        return jnp.sum(norm.logpdf(y, design(jnp, other[name]) @ weights, noise))

    tops = _tops(log_f, *ends)
    modes = [{name: top, "weights": x} for top, x in zip(tops, solved(tops)[1], strict=True)]
    priors = {
        name: dist.Uniform(*ends),
        "weights": dist.Normal(0, 2).expand([len(modes[0]["weights"])]),
    }
    return Problem(priors, log_likelihood, modes, lambda: _integrals(log_f, *ends))


def orbit() -> Problem:
    """Velocities taken at nearly the same hour of the night, so that the period has aliases."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.choice(40, 16, replace=False)) + rng.normal(0, 0.02, 16)
    y = 2 * np.sin(2 * np.pi * times / 4.2 + 1) + rng.normal(0, 0.6, 16)

    def design(arrays: Any, log_period: Any) -> Any:
        angles = 2 * np.pi * times * arrays.exp(-log_period)
        return arrays.stack([arrays.sin(angles), arrays.cos(angles), 1 + 0 * angles], axis=-1)

    return _linear_given_one("log_period", (np.log(0.5), np.log(100)), design, y, 0.6)


def change_point() -> Problem:
    """One step is fitted to a series that has two."""
    times = np.arange(60.0)
    y = 1.5 * ((times > 14) & (times < 44)) + np.random.default_rng(0).normal(0, 0.3, 60)

    def design(arrays: Any, time: Any) -> Any:
        after = (1 + arrays.tanh((times - time) / 2)) / 2
        return arrays.stack([1 - after, after], axis=-1)

    return _linear_given_one("time", (0.0, 59.0), design, y, 0.5)


def _product(margins: list[Callable[..., Any]], ends: tuple[float, float], modes: Any) -> Problem:
    def truths() -> tuple[float, float]:
        each = [_integrals(lambda x, f=f: np.asarray(f(x)), *ends) for f in margins]
        return tuple(np.sum(each, axis=0) - len(margins) * np.log(ends[1] - ends[0]))

    def log_likelihood(x):
        kinds = {f: np.array([i for i, g in enumerate(margins) if g is f]) for f in margins}
        return sum(jnp.sum(f(x[indices])) for f, indices in kinds.items())

    priors = {"x": dist.Uniform(*ends).expand([len(margins)])}
    return Problem(priors, log_likelihood, [{"x": np.array(x, float)} for x in modes], truths)


def rastrigin() -> Problem:
    def margin(x):
        return 10 * jnp.cos(2 * np.pi * x) - 10 - x**2

    return _product([margin] * 10, (-5.12, 5.12), [[1, 0, -1, 0, 0, 2, 0, 1, 0, 0], [0] * 10])


def log_gamma_mixture() -> Problem:
    """Beaujean and Caldwell's: four modes in the first two of ten coordinates."""

    def skewed(x, centre=2 / 3):
        return 30 * (x - centre) - jnp.exp(30 * (x - centre)) + np.log(30)

    def normal(x, centre=2 / 3):
        return norm.logpdf(x, centre, 1 / 30)

    def twice(f):
        return lambda x: jnp.logaddexp(f(x), f(x, 1 / 3)) - np.log(2)

    margins = [twice(skewed), twice(normal), *[skewed] * 4, *[normal] * 4]
    return _product(margins, (0.0, 1.0), [[1 / 3, 1 / 3, *[2 / 3] * 8], [2 / 3] * 10])


def forty_normals() -> Problem:
    rng = np.random.default_rng(0)
    centres, scales = rng.uniform(-40, 40, (40, 2)), rng.uniform(0.4, 1.3, (40, 1))
    weights = rng.dirichlet(np.full(40, 3.0))

    def log_likelihood(x):
        return jax.nn.logsumexp(np.log(weights) + norm.logpdf(x, centres, scales).sum(axis=1))

    def truths() -> tuple[float, float]:
        inside = stats.norm.cdf(50, centres, scales) - stats.norm.cdf(-50, centres, scales)
        line = np.arange(-49.9, 50, 0.2)
        grid = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
        summed = special.logsumexp(jax.jit(jax.vmap(log_likelihood))(grid)) - np.log(len(grid))
        return np.log(weights @ inside.prod(axis=1) / 100**2), summed

    modes = [{"x": centres[np.argmin(weights)]}, {"x": centres[np.argmax(weights)]}]
    return Problem({"x": dist.Uniform(-50, 50).expand([2])}, log_likelihood, modes, truths)
