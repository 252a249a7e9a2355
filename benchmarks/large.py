"""Many parameters, and big data, with exact draws. The seed chooses only the key."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import jaxcopula as jc
from benchmarks.case import Case, Series


def _log_density(position: dict, design: jax.Array, response: jax.Array) -> jax.Array:
    beta, variance = position["beta"], position["variance"]
    log_prior = -3 * jnp.log(variance) - 1 / variance  # inverse gamma (2, 1)
    log_prior += jnp.sum(norm.logpdf(beta, 0, jnp.sqrt(variance)))
    return log_prior + jnp.sum(norm.logpdf(response, design @ beta, jnp.sqrt(variance)))


def conjugate_regression(
    dimension: int, num_observations: int, num_draws: int, batch_size: int | None = None
) -> tuple[jc.Posterior, float]:
    """A normal regression with unknown variance: exact draws in four chains, and the truth."""
    rng = np.random.default_rng(0)
    size = dimension - 1
    design = rng.normal(size=(num_observations, size)) + rng.normal(size=(num_observations, 1))
    response = design @ rng.normal(size=size) + rng.normal(size=num_observations)

    precision = np.eye(size) + design.T @ design
    mean = np.linalg.solve(precision, design.T @ response)
    shape = 2 + num_observations / 2
    rate = 1 + (np.sum((response - design @ mean) ** 2) + mean @ mean) / 2
    factor = np.linalg.cholesky(precision)
    truth = math.lgamma(shape) - shape * np.log(rate) - np.log(np.diag(factor)).sum()
    truth -= num_observations / 2 * np.log(2 * np.pi)

    variance = rate / rng.gamma(shape, size=(4, num_draws // 4))
    noise = rng.normal(size=(*variance.shape, size)) @ np.linalg.inv(factor)
    draws = {"beta": mean + np.sqrt(variance)[..., None] * noise, "variance": variance}
    posterior = jc.from_draws(
        _log_density, draws, 2, (design, response), {"variance": (0, None)}, batch_size=batch_size
    )
    return posterior, float(truth)


def normal_means(num_groups: int, num_draws: int = 4000) -> tuple[jc.Posterior, float]:
    """Effects of unknown scale, each seen with unit noise: exact draws, and the truth."""
    rng = np.random.default_rng(0)
    seen = rng.normal(0, 2**0.5, num_groups)

    def log_density(x: jax.Array) -> jax.Array:
        effects = norm.logpdf(x[1:], 0, jnp.exp(x[0])) + norm.logpdf(seen, x[1:])
        return norm.logpdf(x[0]) + jnp.sum(effects)

    grid, step = np.linspace(-0.5, 0.5, 200_001, retstep=True)
    variances = 1 + np.exp(2 * grid)
    logs = -(num_groups * np.log(2 * np.pi * variances) + seen @ seen / variances) / 2
    logs += stats.norm.logpdf(grid)
    log_scales = rng.choice(grid, num_draws, p=special.softmax(logs))
    draws = rng.normal(size=(num_draws, 1 + num_groups))
    for draw, log_scale in zip(draws, log_scales, strict=True):
        share = special.expit(2 * log_scale)
        draw[0], draw[1:] = log_scale, share * seen + share**0.5 * draw[1:]
    posterior = jc.from_draws(log_density, draws.reshape(4, num_draws // 4, -1), 2)
    return posterior, float(special.logsumexp(logs) + np.log(step))


PROBLEMS: dict[str, Callable[[], tuple[jc.Posterior, float]]] = {
    "50 parameters": lambda: conjugate_regression(50, 200, 4000),
    "200 parameters": lambda: conjugate_regression(200, 500, 4000),
    "1,000 parameters": lambda: conjugate_regression(1000, 2000, 4000),
    "100,000 rows": lambda: conjugate_regression(5, 100_000, 20_000),
    "100,000 rows, in batches": lambda: conjugate_regression(5, 100_000, 20_000, batch_size=100),
    "50,000 groups": lambda: normal_means(50_000),  # it takes about 12 GB
}


def case(name: str, seed: int) -> Case:
    posterior, truth = PROBLEMS[name]()
    return Case(name, "exact", True, lambda: posterior, truth)


CATALOGUE = [
    Series(name, "exact", functools.partial(case, name), 1, [0] * (name == "200 parameters"))
    for name in PROBLEMS
]
