"""Posteriors whose evidence is known, each with its density in JAX and in R.

Every density takes one unconstrained vector and includes its constants and Jacobians.
"""

import csv
import dataclasses
import functools
from collections.abc import Callable
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats
from scipy import special
from scipy import stats as scipy_stats

from jaxcopula.studies import skewt

Sampler = Callable[[np.random.Generator, int], np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A posterior. Without `sample`, draws come from NUTS."""

    dimension: int
    log_density: Callable[[Array], Array]
    r_density: str  # an R expression in the vector `x` and the entries of `data`
    truth: float | None  # None where only a long importance sampling run can give it
    sample: Sampler | None = None
    data: dict[str, Any] = dataclasses.field(default_factory=dict)


def autoregressive(dimension: int, correlation: float) -> np.ndarray:
    places = np.arange(dimension)
    return correlation ** np.abs(places[:, None] - places)


def read_data(name: str) -> dict[str, np.ndarray]:
    with (resources.files("jaxcopula.studies") / "data" / f"{name}.csv").open() as file:
        rows = list(csv.DictReader(file))
    return {key: np.array([float(row[key]) for row in rows]) for key in rows[0]}


def skew_t(dimension: int, dof: float, skewness: float) -> Problem:
    delta = skewness * np.eye(dimension)[0]

    def sample(rng: np.random.Generator, count: int) -> np.ndarray:
        return np.asarray(skewt.sample(jax.random.key(rng.integers(2**31)), count, delta, dof))

    r_density = """q <- sum(x^2); k <- length(x)
        log(2) + lgamma((nu + k) / 2) - lgamma(nu / 2) - k / 2 * log(nu * pi) -
        (nu + k) / 2 * log1p(q / nu) +
        pt(delta * x[1] / sqrt(1 - delta^2) * sqrt((nu + k) / (nu + q)), nu + k, log.p = TRUE)"""
    density = functools.partial(skewt.log_density, skewness=delta, degrees_of_freedom=dof)
    return Problem(dimension, density, r_density, 0.0, sample, {"nu": dof, "delta": skewness})


def birthweight() -> Problem:
    """The robit model M2, as printed in the paper."""
    table = read_data("birthwt")
    age, weight = ((v - v.mean()) / v.std(ddof=1) for v in (table["age"], table["lwt"]))
    smoke, ui, one, more = table["smoke"], table["ui"], table["ftv"] == 1, table["ftv"] > 1
    main = [np.ones_like(age), age, weight, smoke, table["ptl"] > 0, table["ht"], ui, one, more]
    products = [age * one, age * more, smoke * ui, age**2 * one, age**2 * more]
    signed = np.sqrt(3) * np.column_stack(main + products) * (2 * table["low"] - 1)[:, None]
    scales = np.array([10] + [2.5] * 13)

    def log_density(x: Array) -> Array:
        index = signed @ x / np.sqrt(3)  # the t with 3 degrees of freedom has a closed form
        likelihood = jnp.sum(jnp.log(0.5 + (jnp.arctan(index) + index / (1 + index**2)) / jnp.pi))
        return likelihood + jnp.sum(stats.cauchy.logpdf(x, 0, scales))

    r_density = "sum(pt(X %*% x, 3, log.p = TRUE)) + sum(dcauchy(x, 0, s, log = TRUE))"
    return Problem(14, log_density, r_density, None, data={"X": signed, "s": scales})


def eight_schools() -> Problem:
    effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def log_density(x: Array) -> Array:
        mean, spread, raw = x[0], jnp.exp(x[1]), x[2:]
        prior = stats.norm.logpdf(mean, 0, 5) + stats.cauchy.logpdf(spread, 0, 5) + np.log(2) + x[1]
        rest = stats.norm.logpdf(raw) + stats.norm.logpdf(effects, mean + spread * raw, errors)
        return prior + jnp.sum(rest)

    r_density = """tau <- exp(x[2]); z <- x[-(1:2)]
        dnorm(x[1], 0, 5, log = TRUE) + dcauchy(tau, 0, 5, log = TRUE) + log(2) + x[2] +
        sum(dnorm(z, log = TRUE)) + sum(dnorm(y, x[1] + tau * z, s, log = TRUE))"""
    return Problem(10, log_density, r_density, -31.311347, data={"y": effects, "s": errors})


def turtles() -> Problem:
    table = read_data("turtles")
    sign, weight, clutch = 2 * table["y"] - 1, table["x"], table["clutch"].astype(int)

    def log_density(x: Array) -> Array:
        index = x[0] + x[1] * weight + jnp.exp(x[2] / 2) * x[3:][clutch - 1]
        prior = jnp.sum(stats.norm.logpdf(x[:2], 0, np.sqrt(10))) + x[2] - 2 * jax.nn.softplus(x[2])
        return prior + jnp.sum(stats.norm.logpdf(x[3:])) + jnp.sum(stats.norm.logcdf(sign * index))

    r_density = """z <- x[-(1:3)]
        sum(dnorm(x[1:2], 0, sqrt(10), log = TRUE)) + x[3] - 2 * log1p(exp(x[3])) +
        sum(dnorm(z, log = TRUE)) +
        sum(pnorm(s * (x[1] + x[2] * w + exp(x[3] / 2) * z[g]), log.p = TRUE))"""
    data = {"s": sign, "w": weight, "g": clutch}
    return Problem(34, log_density, r_density, -156.71973, data=data)


def log_gamma(dimension: int = 30) -> Problem:
    factor = np.linalg.cholesky(autoregressive(dimension, 0.5))
    inverse, constant = np.linalg.inv(factor), -np.sum(np.log(np.diag(factor)))

    def log_density(x: Array) -> Array:
        logs = inverse @ x
        return jnp.sum(2 * logs - jnp.exp(logs)) + constant

    def sample(rng: np.random.Generator, count: int) -> np.ndarray:
        return np.log(rng.gamma(2, size=(count, dimension))) @ factor.T

    r_density = "u <- W %*% x; sum(2 * u - exp(u)) + k"
    return Problem(dimension, log_density, r_density, 0.0, sample, {"W": inverse, "k": constant})


def funnel(dimension: int = 10) -> Problem:
    def log_density(x: Array) -> Array:
        rest = stats.norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2))
        return stats.norm.logpdf(x[0], 0, 1.5) + jnp.sum(rest)

    def sample(rng: np.random.Generator, count: int) -> np.ndarray:
        top = 1.5 * rng.normal(size=(count, 1))
        return np.hstack([top, np.exp(top / 2) * rng.normal(size=(count, dimension - 1))])

    r_density = "dnorm(x[1], 0, 1.5, log = TRUE) + sum(dnorm(x[-1], 0, exp(x[1] / 2), log = TRUE))"
    return Problem(dimension, log_density, r_density, 0.0, sample)


def mixture(dimension: int = 5) -> Problem:
    def log_density(x: Array) -> Array:
        narrow, wide = jnp.sum(stats.norm.logpdf(x, -1.5, 0.5)), jnp.sum(stats.norm.logpdf(x, 1.5))
        return jnp.logaddexp(np.log(0.3) + narrow, np.log(0.7) + wide)

    def sample(rng: np.random.Generator, count: int) -> np.ndarray:
        noise = rng.normal(size=(count, dimension))
        return np.where(rng.random((count, 1)) < 0.3, 0.5 * noise - 1.5, noise + 1.5)

    r_density = """a <- log(0.3) + sum(dnorm(x, -1.5, 0.5, log = TRUE))
        b <- log(0.7) + sum(dnorm(x, 1.5, log = TRUE)); max(a, b) + log1p(exp(-abs(a - b)))"""
    return Problem(dimension, log_density, r_density, 0.0, sample)


def normal(dimension: int = 100) -> Problem:
    scales = np.logspace(-0.5, 0.5, dimension)
    factor = scales[:, None] * np.linalg.cholesky(autoregressive(dimension, 0.9))
    inverse = np.linalg.inv(factor)
    constant = -np.sum(np.log(np.diag(factor))) - dimension / 2 * np.log(2 * np.pi)
    return Problem(
        dimension,
        lambda x: constant - jnp.sum((inverse @ x) ** 2) / 2,
        "k - sum((W %*% x)^2) / 2",
        0.0,
        lambda rng, count: rng.normal(size=(count, dimension)) @ factor.T,
        {"W": inverse, "k": constant},
    )


def bananas(dimension: int = 10) -> Problem:
    """Pairs in which the second follows the square of the first."""
    half = dimension // 2

    def log_density(x: Array) -> Array:
        return jnp.sum(stats.norm.logpdf(x[:half]) + stats.norm.logpdf(x[half:], x[:half] ** 2))

    def sample(rng: np.random.Generator, count: int) -> np.ndarray:
        first, noise = rng.normal(size=(2, count, half))
        return np.hstack([first, first**2 + noise])

    r_density = "a <- x[1:h]; sum(dnorm(a, log = TRUE)) + sum(dnorm(x[-(1:h)], a^2, log = TRUE))"
    return Problem(dimension, log_density, r_density, 0.0, sample, {"h": half})


def regression(dimension: int = 10, num_rows: int = 25) -> Problem:
    """Conjugate, with correlated predictors and the log of an unknown variance last."""
    rng, size = np.random.default_rng(0), dimension - 1
    design = rng.normal(size=(num_rows, size)) @ np.linalg.cholesky(autoregressive(size, 0.8)).T
    response = design @ rng.normal(size=size) + rng.normal(size=num_rows)
    covariance = np.linalg.inv(design.T @ design + np.eye(size))
    mean = covariance @ design.T @ response
    rate = 1 + response @ (response - design @ mean) / 2
    marginal = scipy_stats.multivariate_t(shape=(np.eye(num_rows) + design @ design.T) / 2, df=4)

    def log_density(x: Array) -> Array:
        residuals = jnp.concatenate([x[:-1], response - design @ x[:-1]])
        prior = -2 * x[-1] - jnp.exp(-x[-1])
        return prior + jnp.sum(stats.norm.logpdf(residuals, 0, jnp.exp(x[-1] / 2)))

    def sample(rng: np.random.Generator, count: int) -> np.ndarray:
        variances = rate / rng.gamma(2 + num_rows / 2, size=(count, 1))
        noise = rng.normal(size=(count, size)) @ np.linalg.cholesky(covariance).T
        return np.hstack([mean + np.sqrt(variances) * noise, np.log(variances)])

    r_density = """v <- x[length(x)]; b <- x[-length(x)]
        -2 * v - exp(-v) + sum(dnorm(c(b, y - X %*% b), 0, exp(v / 2), log = TRUE))"""
    truth, data = float(marginal.logpdf(response)), {"X": design, "y": response}
    return Problem(dimension, log_density, r_density, truth, sample, data)


def dirichlet(dimension: int = 5) -> Problem:
    """Sparse counts, as log ratios to the last probability."""
    counts = np.resize([0.5, 3.5, 1.5, 0.5, 12.5, 1.5], dimension + 1)
    constant = special.gammaln(counts.sum()) - special.gammaln(counts).sum()

    def sample(rng: np.random.Generator, count: int) -> np.ndarray:
        logs = np.log(rng.gamma(counts, size=(count, dimension + 1)))
        return logs[:, :-1] - logs[:, -1:]

    return Problem(
        dimension,
        lambda x: constant + counts @ jax.nn.log_softmax(jnp.append(x, 0)),
        "u <- c(x, 0) - max(x, 0); k + sum(a * (u - log(sum(exp(u)))))",
        0.0,
        sample,
        {"a": counts, "k": constant},
    )


def logistic(dimension: int = 30, num_rows: int = 120) -> Problem:
    """Only four rows a coefficient, so the posterior is skewed in many directions."""
    rng = np.random.default_rng(1)
    design = rng.normal(size=(num_rows, dimension))
    index = design @ rng.normal(0, 0.4, dimension) + rng.logistic(size=num_rows)
    signed = design * np.sign(index)[:, None]
    return Problem(
        dimension,
        lambda x: jnp.sum(jax.nn.log_sigmoid(signed @ x)) + jnp.sum(stats.norm.logpdf(x, 0, 2.5)),
        "sum(plogis(X %*% x, log.p = TRUE)) + sum(dnorm(x, 0, 2.5, log = TRUE))",
        None,
        data={"X": signed},
    )


def poisson_groups(dimension: int = 34) -> Problem:
    """Counts with a centred effect for each group, then the effects' mean and log spread."""
    rng = np.random.default_rng(2)
    counts = rng.poisson(np.exp(rng.normal(1.2, 1.0, dimension - 2))).astype(float)

    def log_density(x: Array) -> Array:
        effects = x[:-2]
        groups = stats.norm.logpdf(effects, x[-2], jnp.exp(x[-1]))
        groups += counts * effects - jnp.exp(effects) - special.gammaln(counts + 1)
        return jnp.sum(groups) + jnp.sum(stats.norm.logpdf(x[-2:]))

    r_density = """b <- head(x, -2); h <- tail(x, 2)
        sum(dnorm(b, h[1], exp(h[2]), log = TRUE) + y * b - exp(b) - lgamma(y + 1)) +
        sum(dnorm(h, log = TRUE))"""
    return Problem(dimension, log_density, r_density, None, data={"y": counts})


def growth_curve() -> Problem:
    """A logistic curve seen before its plateau, so its height, rate and midpoint trade off."""
    times = np.linspace(0, 4, 12)
    seen = 5 * special.expit(1.2 * (times - 3.5)) + np.random.default_rng(3).normal(0, 0.25, 12)

    def log_density(x: Array) -> Array:
        curve = x[0] + jnp.exp(x[1]) * jax.nn.sigmoid(jnp.exp(x[2]) * (times - 3 - x[3]))
        likelihood = jnp.sum(stats.norm.logpdf(seen, curve, jnp.exp(x[4])))
        return likelihood + jnp.sum(stats.norm.logpdf(x))

    r_density = """m <- x[1] + exp(x[2]) * plogis(exp(x[3]) * (t - 3 - x[4]))
        sum(dnorm(y, m, exp(x[5]), log = TRUE)) + sum(dnorm(x, log = TRUE))"""
    return Problem(5, log_density, r_density, None, data={"t": times, "y": seen})


def lasso(dimension: int = 14, num_rows: int = 20) -> Problem:
    """A regression whose Laplace prior puts a kink in every coordinate."""
    rng = np.random.default_rng(4)
    design = rng.normal(size=(num_rows, dimension))
    response = design[:, :3] @ np.array([1.5, -1, 0.5]) + rng.normal(size=num_rows)

    def log_density(x: Array) -> Array:
        prior = jnp.sum(np.log(2) - 4 * jnp.abs(x))
        return prior + jnp.sum(stats.norm.logpdf(response, design @ x))

    r_density = "sum(log(2) - 4 * abs(x)) + sum(dnorm(y, X %*% x, log = TRUE))"
    return Problem(dimension, log_density, r_density, None, data={"X": design, "y": response})


def horseshoe(size: int = 7) -> Problem:
    """Normal means with a local scale each, non-centred."""
    seen = np.resize([0.2, -0.6, 3.0, 1.1, -0.1, -2.2, 0.7], size)

    def log_density(x: Array) -> Array:
        raw, log_scales = x[:size], x[size:]
        prior = stats.norm.logpdf(raw) + np.log(2 / np.pi) - jnp.logaddexp(log_scales, -log_scales)
        return jnp.sum(prior + stats.norm.logpdf(seen, raw * jnp.exp(log_scales)))

    grid, step = np.linspace(-30, 30, 6001, retstep=True)
    margins = scipy_stats.norm.pdf(seen[:, None], 0, np.hypot(1, np.exp(grid))) / np.cosh(grid)
    truth = float(np.sum(np.log(margins.sum(axis=1) * step / np.pi)))
    r_density = """z <- head(x, length(y)); l <- tail(x, length(y))
        sum(dnorm(z, log = TRUE) - log(pi * cosh(l)) + dnorm(y, z * exp(l), log = TRUE))"""
    return Problem(2 * size, log_density, r_density, truth, data={"y": seen})


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "skew t, hard": lambda: skew_t(10, 3.0, 0.99),
    "skew t, mild": lambda: skew_t(5, 10.0, 0.5),
    "birthweight": birthweight,
    "eight schools": eight_schools,
    "turtles": turtles,
    "log gamma": log_gamma,
    "funnel": funnel,
    "mixture": mixture,
    "normal": normal,
    "bananas": bananas,
    "regression": regression,
    "logistic": logistic,
    "growth curve": growth_curve,
    "horseshoe": horseshoe,
    "dirichlet": dirichlet,
    "poisson groups": poisson_groups,
    "lasso": lasso,
}
