"""Each model in NumPyro, as a textbook writes it, and with its latent variables integrated out.

Every function that ends in `marginal` takes (point, parameter) values of the shared parameters,
unconstrained, and returns their log prior density plus the log likelihood.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers, sample
from scipy import special, stats

from benchmarks import quadrature

_SCORES, _SPACING = np.linspace(-8, 8, 321, retstep=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Hierarchy:
    model: Callable[..., None]  # of the observations `y`, or None to simulate them
    marginal: Callable[[np.ndarray, np.ndarray], np.ndarray]
    num_shared: int
    no_spread: dict[str, Any]  # values of sites under which the groups are all alike

    def simulate(self, seed: int, *, spread: bool = True) -> np.ndarray:
        model = handlers.substitute(self.model, {} if spread else self.no_spread)
        trace = handlers.trace(handlers.seed(model, jax.random.key(seed))).get_trace(None)
        return np.asarray(trace["y"]["value"])

    def truths(self, y: np.ndarray) -> list[float]:
        rules = quadrature.by_grid, quadrature.by_sampling
        return [rule(lambda shared: self.marginal(shared, y), self.num_shared) for rule in rules]


def _half_normal(log_scale: np.ndarray, width: float = 1.0) -> np.ndarray:
    return stats.halfnorm.logpdf(np.exp(log_scale), scale=width) + log_scale


def _half_cauchy(log_scale: np.ndarray, width: float = 1.0) -> np.ndarray:
    return stats.halfcauchy.logpdf(np.exp(log_scale), scale=width) + log_scale


def meta_analysis(count: int) -> Hierarchy:
    errors = np.random.default_rng(count).uniform(5, 15, count)

    def model(y: Any) -> None:
        mean, spread = sample("mean", dist.Normal(0, 5)), sample("spread", dist.HalfCauchy(5))
        effects = sample("effects", dist.Normal(mean, spread).expand([count]))
        sample("y", dist.Normal(effects, errors), obs=y)

    def marginal(shared: np.ndarray, y: np.ndarray) -> np.ndarray:
        precisions = 1 / (errors**2 + np.exp(2 * shared))
        total = precisions.sum(axis=1) + 1 / 25
        squares = precisions @ y**2 - (precisions @ y) ** 2 / total
        volume = np.log(precisions / (2 * np.pi)).sum(axis=1) - np.log(25 * total)
        return (volume - squares) / 2 + _half_cauchy(shared[:, 0], 5)

    return Hierarchy(model, marginal, 1, {"spread": 1e-9})


def counts(count: int, family: str, size: int) -> Hierarchy:
    """Binomial counts of `size` trials, or Poisson counts with the exposure `size`."""

    def model(y: Any) -> None:
        mean, spread = sample("mean", dist.Normal()), sample("spread", dist.HalfNormal())
        effects = sample("effects", dist.Normal(mean, spread).expand([count]))
        if family == "binomial":
            sample("y", dist.Binomial(size, logits=effects), obs=y)
        else:
            sample("y", dist.Poisson(size * jnp.exp(effects)), obs=y)

    def log_pmf(k: np.ndarray, effects: np.ndarray) -> np.ndarray:
        if family == "binomial":
            ways = np.log(special.comb(size, k))
            return ways + k * effects - size * np.logaddexp(0, effects)
        return k * (effects + np.log(size)) - size * np.exp(effects) - special.gammaln(k + 1)

    def marginal(shared: np.ndarray, y: np.ndarray) -> np.ndarray:
        values, repeats = np.unique(y, return_counts=True)
        mean, spread = shared[:, :1], np.exp(shared[:, 1:])
        # The nodes follow each group's own conditional, which a large count makes narrow.
        if family == "binomial":
            rough = special.logit((values + 0.5) / (size + 1))
            information = (values + 0.5) * (size - values + 0.5) / (size + 1)
        else:
            rough, information = np.log((values + 0.5) / size), values + 0.5
        information = np.where(information > 12, information / 4, 0)
        narrowing = 1 / np.sqrt(1 + information * spread**2)
        centre = (rough - mean) * information * spread * narrowing**2
        scores = centre[..., None] + narrowing[..., None] * _SCORES[::2]
        terms = log_pmf(values[:, None], mean[..., None] + spread[..., None] * scores)
        sums = special.logsumexp(terms - scores**2 / 2, axis=2)
        groups = sums + np.log(narrowing * 2 * _SPACING / np.sqrt(2 * np.pi))
        return groups @ repeats + stats.norm.logpdf(shared[:, 0]) + _half_normal(shared[:, 1])

    return Hierarchy(model, marginal, 2, {"spread": 1e-9})


def varying_slopes(count: int) -> Hierarchy:
    """An intercept and a slope for each group of five rows, with an unknown correlation."""
    x = np.linspace(-1, 1, 5)

    def model(y: Any) -> None:
        means = sample("means", dist.Normal().expand([2]))
        spreads = sample("spreads", dist.HalfNormal().expand([2]))
        factor = spreads[:, None] * sample("correlation", dist.LKJCholesky(2, 2.0))
        effects = sample(
            "effects", dist.MultivariateNormal(means, scale_tril=factor).expand([count])
        )
        sample("y", dist.Normal(effects[:, :1] + effects[:, 1:] * x, 0.7), obs=y)

    def marginal(shared: np.ndarray, y: np.ndarray) -> np.ndarray:
        design = np.stack([np.ones(5), x], axis=1)
        fitted, residuals = np.linalg.lstsq(design, y.T)[:2]
        noise = 0.49 * np.linalg.inv(design.T @ design)
        spreads, rho = np.exp(shared[:, :2]), np.tanh(shared[:, 2])
        correlation = np.eye(2) + rho[:, None, None] * (1 - np.eye(2))
        covariance = spreads[:, :, None] * correlation * spreads[:, None] + noise

        def normal(covariance: np.ndarray, scatter: np.ndarray, repeats: int) -> np.ndarray:
            (a, b), (_, c) = covariance.transpose(1, 2, 0)
            determinant = a * c - b * b
            squares = (c * scatter[0, 0] - 2 * b * scatter[0, 1] + a * scatter[1, 1]) / determinant
            return -(squares + repeats * np.log(4 * np.pi**2 * determinant)) / 2

        average = fitted.mean(axis=1)
        between = normal(covariance, count * np.cov(fitted, bias=True), count - 1)
        between += normal(covariance + count * np.eye(2), count * np.outer(average, average), 1)
        within = -residuals.sum() / 0.98 - 1.5 * count * np.log(2 * np.pi * 0.49)
        within -= count * np.linalg.slogdet(design.T @ design)[1] / 2
        prior = _half_normal(shared[:, :2]).sum(axis=1) + np.log(0.75) + 2 * np.log1p(-(rho**2))
        return between + within + prior

    return Hierarchy(model, marginal, 3, {"spreads": jnp.full(2, 1e-9)})


def random_walk(length: int) -> Hierarchy:
    def model(y: Any) -> None:
        step, noise = sample("step", dist.HalfNormal(0.5)), sample("noise", dist.LogNormal(0, 0.5))
        sample(
            "y", dist.Normal(sample("walk", dist.GaussianRandomWalk(step, length)), noise), obs=y
        )

    times = np.arange(1, length + 1)
    eigenvalues, vectors = np.linalg.eigh(np.minimum.outer(times, times))

    def marginal(shared: np.ndarray, y: np.ndarray) -> np.ndarray:
        variances = np.exp(2 * shared[:, :1]) * eigenvalues + np.exp(2 * shared[:, 1:])
        terms = stats.norm.logpdf(y @ vectors, 0, np.sqrt(variances)).sum(axis=1)
        return terms + _half_normal(shared[:, 0], 0.5) + stats.norm.logpdf(shared[:, 1], 0, 0.5)

    return Hierarchy(model, marginal, 2, {"step": 1e-9})


def horseshoe(count: int) -> Hierarchy:
    def model(y: Any) -> None:
        overall = sample("overall", dist.HalfCauchy(0.5))
        local = sample("local", dist.HalfCauchy().expand([count]))
        sample("y", dist.Normal(sample("effects", dist.Normal(0, overall * local)), 1), obs=y)

    def marginal(shared: np.ndarray, y: np.ndarray) -> np.ndarray:
        logs, spacing = np.linspace(-30, 45, 376, retstep=True)
        scales = np.hypot(1, np.exp(shared + logs))[:, None]
        terms = stats.norm.logpdf(y[:, None], 0, scales) + _half_cauchy(logs) + np.log(spacing)
        return special.logsumexp(terms, axis=2).sum(axis=1) + _half_cauchy(shared[:, 0], 0.5)

    return Hierarchy(model, marginal, 1, {"overall": 1e-9})


def beta_binomial(count: int) -> Hierarchy:
    """Its neck is where the concentration is large."""

    def model(y: Any) -> None:
        mean = sample("mean", dist.Beta(4, 4))
        concentration = sample("concentration", dist.Pareto(4, 0.75))
        shapes = mean * concentration, (1 - mean) * concentration
        sample("y", dist.Binomial(30, sample("rates", dist.Beta(*shapes).expand([count]))), obs=y)

    def marginal(shared: np.ndarray, y: np.ndarray) -> np.ndarray:
        mean, concentration = special.expit(shared[:, 0]), 4 + np.exp(shared[:, 1])
        # Rising factorials, since differences of log gamma functions cancel in the neck.
        a, b, total = (
            np.cumsum(np.pad(np.log(x[:, None] + np.arange(30)), ((0, 0), (1, 0))), axis=1)
            for x in (mean * concentration, (1 - mean) * concentration, concentration)
        )
        groups = a[:, y] + b[:, 30 - y] - total[:, 30:] + np.log(special.comb(30, y))
        prior = stats.beta.logpdf(mean, 5, 5) + special.betaln(5, 5) - special.betaln(4, 4)
        prior += stats.pareto.logpdf(concentration, 0.75, scale=4) + shared[:, 1]
        return groups.sum(axis=1) + prior

    return Hierarchy(model, marginal, 2, {"concentration": 1e9})


def student_effects(count: int) -> Hierarchy:
    def model(y: Any) -> None:
        mean, spread = sample("mean", dist.Normal()), sample("spread", dist.HalfNormal())
        effects = sample("effects", dist.StudentT(4, mean, spread).expand([count]))
        sample("y", dist.Normal(effects, 1), obs=y)

    def marginal(shared: np.ndarray, y: np.ndarray) -> np.ndarray:
        # A t is a normal whose precision has a gamma distribution.
        logs, spacing = np.linspace(-12, 3.5, 48, retstep=True)
        log_weights = stats.gamma.logpdf(np.exp(logs), 2, scale=0.5) + logs + np.log(spacing)
        scales = np.sqrt(1 + np.exp(2 * shared[:, 1:] - logs))[:, None]
        terms = stats.norm.logpdf((y - shared[:, :1])[..., None], 0, scales) + log_weights
        prior = stats.norm.logpdf(shared[:, 0]) + _half_normal(shared[:, 1])
        return special.logsumexp(terms, axis=2).sum(axis=1) + prior

    return Hierarchy(model, marginal, 2, {"spread": 1e-9})


HIERARCHIES: dict[str, Callable[[], Hierarchy]] = {
    "meta-analysis, 8": lambda: meta_analysis(8),
    "meta-analysis, 300": lambda: meta_analysis(300),
    "binomial, 30": lambda: counts(30, "binomial", 10),
    "binomial, 1,000": lambda: counts(1000, "binomial", 10),
    "Poisson, 12": lambda: counts(12, "Poisson", 2),
    "Poisson, 200": lambda: counts(200, "Poisson", 2),
    "varying slopes, 20": lambda: varying_slopes(20),
    "random walk, 100": lambda: random_walk(100),
    "horseshoe, 10": lambda: horseshoe(10),
    "beta-binomial, 20": lambda: beta_binomial(20),
    "Student effects, 10": lambda: student_effects(10),
}
