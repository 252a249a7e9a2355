"""Cases too heavy for the tests: many parameters, and big data.

    python -m benchmarks.heavy_cases [--methods evidence laplace ...]

Each run has a process of its own, so that its time includes compiling and its peak memory is its
own. The exit status is 1 if a result is wrong and not flagged, or big data take 2 GB.
"""

import argparse
import math
import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import jaxcopula as jc
from benchmarks.memory import peak_gigabytes

_WITHOUT_KEY = ("laplace", "copula_laplace")
_POINT_TOLERANCE = 0.25  # for methods without a standard error


class Case(NamedTuple):
    dimension: int
    num_observations: int
    num_draws: int
    batch_size: int | None = None


CASES = {
    "d=50": Case(50, 200, 4000),
    "d=200": Case(200, 500, 4000),
    "d=1000": Case(1000, 2000, 4000),
    "big-data": Case(5, 100_000, 20_000),
    "big-data-batch-100": Case(5, 100_000, 20_000, batch_size=100),
}
GROUPS = "groups=50000"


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


def _run(name: str, method: str) -> tuple[str, bool]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jc.EvidenceWarning)
    posterior, truth = (
        normal_means(50_000) if name == GROUPS else conjugate_regression(*CASES[name])
    )
    keys = () if method in _WITHOUT_KEY else (jax.random.key(0),)
    start = time.perf_counter()
    result = getattr(jc, method)(*keys, posterior)
    error, std_error = float(result.log_evidence) - truth, float(result.std_error)
    seconds = time.perf_counter() - start
    gigabytes = peak_gigabytes()

    right = abs(error) <= (_POINT_TOLERANCE if np.isnan(std_error) else 4 * std_error)
    flags = ", ".join(check.name for check in result.checks if result.diagnostics[check.name])
    verdict = ("right" if right else "WRONG") if result.reliable else f"flagged: {flags}"
    cells = name, method, f"{error:+.5f}", f"{std_error:.5f}", verdict
    row = f"| {' | '.join(cells)} | {seconds:.0f} | {gigabytes:.1f} |"
    return row, verdict != "WRONG" and (gigabytes < 2 or not name.startswith("big"))


def main() -> int:
    parser = argparse.ArgumentParser(description="Many parameters, and big data.")
    parser.add_argument("--cases", nargs="+", choices=[*CASES, GROUPS], default=[*CASES, GROUPS])
    parser.add_argument("--methods", nargs="+", default=["evidence"])
    options = parser.parse_args()
    print("| case | method | error | standard error | verdict | seconds | peak GB |")
    print("|---" * 7 + "|")
    passed = True
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for name in options.cases:
            for method in ["evidence"] if name == GROUPS else options.methods:
                row, good = pool.submit(_run, name, method).result()
                print(row, flush=True)
                passed &= good
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
