"""Lopes and West's factor models of exchange rates."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import optimize, special, stats

from benchmarks.modes.problem import Problem

PUBLISHED = {1: -1014.27, 2: -903.45, 3: -905.3}  # by Gronau, Singmann and Wagenmakers


def exchange_rates(count: int) -> Problem:
    y = np.loadtxt(Path(__file__).with_name("exchange_rates.csv"), delimiter=",", skiprows=1)
    below, root = np.tril_indices(6, -1, count), np.linalg.cholesky(y.T @ y)

    def log_likelihood(diagonal, loadings, variances):
        matrix = (jnp.eye(6, count) * diagonal).at[below].set(loadings)
        # Elimination by hand, which for so small a matrix is far quicker than a batch of LAPACK.
        rest, total = jnp.hstack([matrix @ matrix.T + jnp.diag(variances), root]), 0.0
        for _ in range(6):
            pivot, row = rest[0, 0], rest[0, 1:]
            total += len(y) * jnp.log(2 * np.pi * pivot) + jnp.sum(row[-6:] ** 2) / pivot
            rest = rest[1:, 1:] - jnp.outer(rest[1:, 0], row) / pivot
        return -total / 2

    priors = {
        "diagonal": dist.HalfNormal(1).expand([count]),
        "loadings": dist.Normal(0, 1).expand([len(below[0])]),
        "variances": dist.InverseGamma(1.1, 0.05).expand([6]),
    }
    start = {name: np.full(prior.shape(), 0.5) for name, prior in priors.items()}
    problem = Problem(priors, log_likelihood, [start], lambda: (PUBLISHED[count],) * 2)
    if count == 2:  # the published value is that of one mode
        return Problem(
            priors, log_likelihood, [start], lambda: [both_modes(problem, x)[0] for x in (0, 1)]
        )
    return problem


def both_modes(problem: Problem, seed: int) -> tuple[float, float]:
    """The log evidence of two factors, and that of the main mode alone, by importance sampling.

    The second diagonal entry is near zero, so negating the rest of its column leaves a lesser
    mode. That one is the mirror image of the main mode's continuation to a negative diagonal, so
    one Student's t covers both. It is adapted from the maximum, with no draws and no bridge.
    """

    def log_density(x):
        sites = {"diagonal": x[:2], "loadings": x[2:11], "variances": jnp.exp(x[11:])}
        prior = sum(p.log_prob(jnp.abs(sites[name])).sum() for name, p in problem.priors.items())
        return problem.log_likelihood(**sites) + prior + x[11:].sum()

    slope = jax.jit(jax.value_and_grad(lambda x: -log_density(x)))
    start = np.r_[1, 0.1, np.full(9, 0.5), np.full(6, -1.0)]
    mean = optimize.minimize(slope, start, jac=True, method="L-BFGS-B").x
    shape = np.linalg.inv(-jax.jit(jax.hessian(log_density))(mean))
    rng, batched = np.random.default_rng(seed), jax.jit(jax.vmap(log_density))
    for num_batches in (5, 5, 5, 100):
        proposal = stats.multivariate_t(mean, shape, df=5, seed=rng)
        points = proposal.rvs(num_batches * 20_000)
        logs = np.concatenate([batched(x) for x in np.split(points, num_batches)])
        logs = np.nan_to_num(logs, nan=-np.inf) - proposal.logpdf(points) - np.log(len(points))
        logs[(points[:, 0] < 0) | (points[:, 6] < 0)] = -np.inf  # other images
        weights = special.softmax(logs)
        mean, shape = weights @ points, np.cov(points.T, aweights=weights)
    return special.logsumexp(logs), special.logsumexp(logs[points[:, 1] > 0])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for seed in range(4):
        print("both modes {:.3f}, the main one {:.3f}".format(*both_modes(exchange_rates(2), seed)))
