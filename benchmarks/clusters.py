"""How `evidence` on an integrated random-intercept model scales with the number of clusters.

    python -m benchmarks.clusters [--clusters 200 2000] [--family normal|logistic]

Clusters have 2 to 8 rows. Each size runs in a process of its own, so that its peak memory is its
own. The normal family has a closed form, which the benchmark integrates on a grid for the truth.
"""

import argparse
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy import special, stats

import jaxcopula as jc
from benchmarks.memory import peak_gigabytes

NUM_DRAWS = 500
PRIOR_SCALE = 2.0
Data = dict[str, np.ndarray]


# A position is the intercept, the slope and the log of the effects' standard deviation.
def log_prior(position: Array) -> Array:
    return jnp.sum(norm.logpdf(position, 0, PRIOR_SCALE))


def log_effect_prior(position: Array, effect: Array) -> Array:
    return norm.logpdf(effect, 0, jnp.exp(position[2]))


def log_likelihood(family: str, position: Array, effect: Array, row: Data) -> Array:
    mean = position[0] + position[1] * row["x"] + effect
    if family == "normal":
        return norm.logpdf(row["y"], mean)
    return jax.nn.log_sigmoid(jnp.where(row["y"] > 0, mean, -mean))


def simulate(family: str, num_clusters: int) -> tuple[Data, np.ndarray]:
    random = np.random.default_rng(0)
    clusters = np.repeat(np.arange(num_clusters), 2 + np.arange(num_clusters) % 7)
    x = random.normal(size=len(clusters))
    noise = getattr(random, family)(size=len(clusters))
    return {"x": x, "y": 0.3 + x + random.normal(size=num_clusters)[clusters] + noise}, clusters


def sample(posterior: jc.Posterior, log_density: Callable) -> tuple[np.ndarray, np.ndarray]:
    """Independence Metropolis from a t around the Laplace fit. Also returns draws of that fit."""
    fit = np.asarray(jc.laplace(posterior).approximation.sample(jax.random.key(0), 10_000))
    proposal = stats.multivariate_t(fit.mean(axis=0), np.cov(fit.T), df=10, seed=1)
    points = proposal.rvs(NUM_DRAWS)
    log_weights = np.asarray(jax.lax.map(log_density, points)) - proposal.logpdf(points)
    kept = [0]
    for index, slack in enumerate(np.random.default_rng(2).exponential(size=NUM_DRAWS - 1), 1):
        kept.append(index if log_weights[index] + slack > log_weights[kept[-1]] else kept[-1])
    return points[kept], fit


def exact_normal(data: Data, clusters: np.ndarray, fit: np.ndarray) -> float:
    """The trapezoidal rule over seven standard deviations, on the closed-form likelihood."""
    factor, sizes = np.linalg.cholesky(np.cov(fit.T)), np.bincount(clusters)
    axis = np.arange(-7, 7.1, 0.875)
    grid = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    values = []
    for point in fit.mean(axis=0) + grid @ factor.T:
        residuals, variance = data["y"] - point[0] - point[1] * data["x"], np.exp(2 * point[2])
        shared = np.bincount(clusters, residuals) ** 2 / (1 / variance + sizes)
        value = np.sum(shared - np.log1p(variance * sizes)) - residuals @ residuals
        value -= len(residuals) * np.log(2 * np.pi) + np.sum((point / PRIOR_SCALE) ** 2)
        values.append((value - 3 * np.log(2 * np.pi * PRIOR_SCALE**2)) / 2)
    return special.logsumexp(values) + np.sum(np.log(0.875 * np.diag(factor)))


def measure(family: str, num_clusters: int) -> str:
    jax.config.update("jax_enable_x64", True)
    data, clusters = simulate(family, num_clusters)
    likelihood = partial(log_likelihood, family)
    density = jc.integrate_out(log_prior, log_effect_prior, likelihood, data, clusters)
    draws, fit = sample(jc.from_logdensity(density, np.zeros(3)), density)
    seconds = []
    for _ in range(2):
        started = time.process_time()
        result = jax.block_until_ready(
            jc.evidence(jax.random.key(3), jc.from_draws(density, draws))
        )
        seconds.append(time.process_time() - started)
    truth = f"{exact_normal(data, clusters, fit):.4f}" if family == "normal" else "unknown"
    return (
        f"| {num_clusters:,} | {len(clusters):,} | {result.log_evidence:.4f} "
        f"({result.std_error:.4f}) | {truth} | {'yes' if result.reliable else 'NO'} "
        f"| {seconds[0]:.1f} | {seconds[1]:.2f} | {peak_gigabytes():.2f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--clusters", type=int, nargs="+", default=[200, 2000])
    parser.add_argument("--family", choices=["normal", "logistic"], default="normal")
    options = parser.parse_args()
    print(
        "| clusters | rows | log evidence | exact | reliable | first CPU s | warm CPU s | peak GB |"
    )
    print("|---" * 8 + "|")
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for line in pool.map(partial(measure, options.family), options.clusters):
            print(line, flush=True)


if __name__ == "__main__":
    main()
