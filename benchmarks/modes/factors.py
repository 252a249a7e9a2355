"""Lopes and West's factor models of exchange rates."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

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
    return Problem(priors, log_likelihood, [start], lambda: (PUBLISHED[count],) * 2)
