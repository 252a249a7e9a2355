"""Posteriors with known evidence, and the estimators to run on them.

Compiling costs far more than running. So all of these problems are one function of three
parameters, whose family, location, scale and evidence are traced arguments.
"""

import contextlib
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jaxcopula as jc

KEY = jax.random.key(0)
SHAPE = (4, 1000, 3)  # chain, draw, dimension

AT_MODE = ["laplace", "copula_laplace"]
AT_MEDIAN = ["laplace_metropolis", "gaussian_copula", "t_copula"]
BRIDGES = ["laplace_bridge", "copula_bridge", "warp_bridge", "evidence"]
FROM_DRAWS = AT_MEDIAN + BRIDGES
ESTIMATORS = AT_MODE + FROM_DRAWS

CORRELATED = np.array([[1.0, 0.0, 0.0], [1.2, 1.6, 0.0], [-0.2, 0.1, 0.4]])


class Family(NamedTuple):
    """A log density, normalised if it has a sampler."""

    log_density: Callable
    sample: Callable | None = None


def _normal(z):
    return jnp.sum(stats.norm.logpdf(z))


def _normal_draws(rng, shape):
    return rng.normal(size=shape)


def _two_modes(z):
    return jnp.logaddexp(np.log(0.8) + _normal(z - 6), np.log(0.2) + _normal(z + 6))


def _two_modes_draws(rng, shape):
    return rng.normal(size=shape) + rng.choice([6, -6], (*shape[:-1], 1), p=[0.8, 0.2])


_T3_CONSTANT = np.log(2 / (np.sqrt(np.pi) / 2) / (3 * np.pi) ** 1.5)

FAMILIES = {
    "normal": Family(_normal, _normal_draws),
    "log_gamma": Family(  # independent and skewed
        lambda z: jnp.sum(2 * z - jnp.exp(z)), lambda rng, shape: np.log(rng.gamma(2, size=shape))
    ),
    "student": Family(  # multivariate, with 3 degrees of freedom
        lambda z: _T3_CONSTANT - 3 * jnp.log1p(z @ z / 3),
        lambda rng, shape: rng.normal(size=shape) / np.sqrt(rng.chisquare(3, (*shape[:-1], 1)) / 3),
    ),
    "cauchy": Family(
        lambda z: -jnp.sum(jnp.log(np.pi * (1 + z**2))),
        lambda rng, shape: rng.standard_cauchy(shape),
    ),
    "exponential": Family(
        lambda z: jnp.sum(jnp.where(z < 0, -jnp.inf, -z)),
        lambda rng, shape: rng.exponential(size=shape),
    ),
    "exponential_nan": Family(
        lambda z: jnp.sum(jnp.where(z < 0, jnp.nan, -z)),
        lambda rng, shape: rng.exponential(size=shape),
    ),
    "uniform": Family(
        lambda z: jnp.where(jnp.all((z >= 0) & (z <= 1)), 0 * z[0], -jnp.inf),
        lambda rng, shape: rng.uniform(size=shape),
    ),
    "kinked": Family(
        lambda z: -jnp.sum(jnp.abs(z) + np.log(2).item()),
        lambda rng, shape: rng.laplace(size=shape),
    ),
    "nan_gradient": Family(lambda z: _normal(z) + jnp.sqrt(jnp.abs(z[1] - z[1])), _normal_draws),
    "two_modes": Family(_two_modes, _two_modes_draws),
    "saddle": Family(lambda z: -(z[0] ** 2) - (z[1] ** 2 - 1) ** 2 - z[2] ** 2),
    "ridge": Family(lambda z: -(z[0] ** 2) - (z[1] - z[2]) ** 2),
    "flat_top": Family(lambda z: -(z[0] ** 2) - z[1] ** 4 - z[2] ** 2),
    "unbounded": Family(lambda z: -(z[0] ** 2) - jax.nn.softplus(z[1]) - z[2] ** 2),
    "rosenbrock": Family(lambda z: -((1 - z[0]) ** 2) - 100 * (z[1] - z[0] ** 2) ** 2 - z[2] ** 2),
}


def log_density(position, family, location, inverse, constant):
    z = inverse @ (position - location)
    branches = [lambda z, f=f: f.log_density(z).astype(z.dtype) for f in FAMILIES.values()]
    return jax.lax.switch(family, branches, z) + constant


class Problem:
    """The density of `location + scale @ z`, for z from a family, times exp(log_evidence)."""

    def __init__(self, family="normal", location=0.0, scale=1.0, log_evidence=0.0, dtype=float):
        self.family, self.log_evidence, self.dtype = family, log_evidence, dtype
        self.location = np.zeros(3) + location
        self.scale = np.asarray(scale) if np.ndim(scale) == 2 else np.eye(3) * scale

    @property
    def args(self):
        constant = self.log_evidence - np.linalg.slogdet(self.scale)[1]
        numbers = self.location, np.linalg.inv(self.scale), constant
        index = np.int32(list(FAMILIES).index(self.family))
        return index, *(np.asarray(part, self.dtype) for part in numbers)

    def place(self, z):
        return (self.location + np.asarray(z) @ self.scale.T).astype(self.dtype)

    def draws(self, seed=0, shape=SHAPE):
        return self.place(FAMILIES[self.family].sample(np.random.default_rng(seed), shape))

    def posterior(self, draws=None, **options):
        draws = self.draws() if draws is None else draws
        return jc.from_draws(log_density, draws, 2, self.args, **options)

    def without_draws(self, start=(0.3, 0.5, 0.7), **options):
        """`start` is on the family's own scale."""
        return jc.from_logdensity(log_density, self.place(start), self.args, **options)


def estimate(method, posterior, key=KEY, **options):
    keys = () if method in AT_MODE else (key,)
    return getattr(jc, method)(*keys, posterior, **options)


def estimate_quietly(method, posterior, key=KEY, **options):
    """For a case that may be flagged. A flagged result must have come with one warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jc.EvidenceWarning)
        result = estimate(method, posterior, key, **options)
    if not result.reliable:
        assert [warning.category for warning in caught].count(jc.EvidenceWarning) == 1
    return result


@contextlib.contextmanager
def compilations():
    """The names of the programs that are compiled, or read from a cache, within the block."""
    compiled = []

    def record(event, duration, **details):
        if "backend_compile" in event:
            compiled.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(record)


@contextlib.contextmanager
def assert_nothing_compiles():
    with compilations() as compiled:
        yield
    assert not compiled, compiled


def fired(result):
    return {check.name for check in result.checks if result.diagnostics[check.name]}


def assert_right(result, truth, bias=0.25):
    """Reliable, and within four standard errors, or within `bias` if there is no error bar."""
    error = float(result.std_error)
    assert result.reliable, result
    assert abs(float(result.log_evidence) - truth) <= (bias if np.isnan(error) else 4 * error), (
        result
    )


def assert_flagged(result, *causes):
    """Not reliable, for one of these causes."""
    assert not result.reliable, result
    assert fired(result) & set(causes), result
