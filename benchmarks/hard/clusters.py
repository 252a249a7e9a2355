"""Models whose latent variables fall into independent clusters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from scipy import special, stats

from benchmarks.hard.truth import LogMarginal, log_prior, normal_rule


@dataclasses.dataclass(frozen=True)
class Model:
    """A model with its data bound, and what it takes to compute its evidence another way."""

    model: Any  # a NumPyro function, or a PyMC model
    log_marginal: LogMarginal
    start: list[float]
    r_density: str  # of the unconstrained sites, flattened in the order of their names
    data: dict[str, Any]


def location(name: str, *shape: int) -> Any:
    return sample(name, dist.Normal().expand(shape))


def scale(name: str, *shape: int) -> Any:
    return sample(name, dist.HalfNormal().expand(shape))


def r_prior(locations: str, log_scales: str) -> str:
    return (
        f"sum(dnorm({locations}, log = TRUE)) + "
        f"sum(log(2) + dnorm(exp({log_scales}), log = TRUE) + {log_scales})"
    )


def logistic(num_groups: int, *, in_pymc: bool = False) -> Model:
    """An intercept for each group of 2 to 8 rows, not centred."""
    rng = np.random.default_rng(1)
    group = np.repeat(np.arange(num_groups), rng.integers(2, 9, num_groups))
    x = rng.normal(size=len(group))
    logits = -0.5 + 0.7 * x + 1.2 * rng.normal(size=num_groups)[group]
    y = (rng.random(len(x)) < special.expit(logits)).astype(int)
    first_rows = np.searchsorted(group, np.arange(num_groups))

    def model() -> None:
        beta, effects = location("beta", 2), scale("sigma") * location("z", num_groups)
        sample("y", dist.Bernoulli(logits=beta[0] + beta[1] * x + effects[group]), obs=y)

    def pymc_model() -> Any:
        import pymc as pm

        with pm.Model() as built:
            beta = pm.Normal("beta", shape=2)
            effects = pm.HalfNormal("sigma") * pm.Normal("z", shape=num_groups)
            pm.Bernoulli("y", logit_p=beta[0] + beta[1] * x + effects[group], observed=y)
        return built

    def log_marginal(shared: np.ndarray, second: bool) -> float:
        nodes, log_weights = normal_rule(second, 24)
        logits = (shared[0] + shared[1] * x)[:, None] + np.exp(shared[2]) * nodes
        rows = -np.log1p(np.exp((1 - 2 * y)[:, None] * logits))
        groups = np.log(np.exp(np.add.reduceat(rows, first_rows)) @ np.exp(log_weights))
        return groups.sum() + log_prior(shared[:2], shared[2:])

    r_density = f"""z <- x[-(1:3)]; logits <- x[1] + x[2] * u + exp(x[3]) * z[g + 1]
        {r_prior("c(x[1:2], z)", "x[3]")} + sum(plogis((2 * y - 1) * logits, log.p = TRUE))"""
    data = {"u": x, "y": y, "g": group}
    return Model(
        pymc_model() if in_pymc else model, log_marginal, [-0.5, 0.7, 0.2], r_density, data
    )


def _patterns(y: np.ndarray) -> Callable[[np.ndarray, np.ndarray], float]:
    """The log likelihood of rows of binary answers, from (node, answer) logits and a rule."""
    patterns, counts = np.unique(y, axis=0, return_counts=True)

    def log_likelihood(logits: np.ndarray, log_weights: np.ndarray) -> float:
        terms = patterns @ logits.T - np.logaddexp(0, logits).sum(axis=1) + log_weights
        return counts @ np.log(np.exp(terms).sum(axis=1))

    return log_likelihood


def slopes(*, centred: bool, num_groups: int = 1000) -> Model:
    """Correlated intercepts and slopes, from eight binary answers each."""
    rng = np.random.default_rng(2)
    design = np.stack([np.ones(8), np.linspace(-1.5, 1.5, 8)])
    effects = rng.multivariate_normal([0.3, 0.5], [[1.5, 0.5], [0.5, 1.0]], num_groups)
    y = (rng.random((num_groups, 8)) < special.expit(effects @ design)).astype(int)
    log_likelihood = _patterns(y)

    def root(xp: Any, correlation: Any, scales: Any) -> Any:
        return scales[:, None] * xp.array([[1, 0], [correlation, xp.sqrt(1 - correlation**2)]])

    def model() -> None:
        mean = location("mean", 2)
        factor = root(jnp, sample("rho", dist.Uniform(-1, 1)), scale("sigma", 2))
        if centred:
            prior = dist.MultivariateNormal(mean, scale_tril=factor).expand([num_groups])
            effects = sample("u", prior)
        else:
            effects = mean + location("u", num_groups, 2) @ factor.T
        sample("y", dist.Bernoulli(logits=effects @ design), obs=y)

    def log_marginal(shared: np.ndarray, second: bool) -> float:
        nodes, log_weights = normal_rule(second, 28)
        grid = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
        effects = shared[:2] + grid @ root(np, np.tanh(shared[2] / 2), np.exp(shared[3:])).T
        prior = log_prior(shared[:2], shared[3:]) + stats.logistic.logpdf(shared[2])
        return prior + log_likelihood(effects @ design, np.add.outer(*2 * [log_weights]).ravel())

    effects_in_r = (
        "e <- u; z <- solve(L, u - x[1:2]); j <- -ncol(u) * log(det(L))"
        if centred
        else "e <- x[1:2] + L %*% u; z <- u; j <- 0"
    )
    r_density = f"""r <- tanh(x[3] / 2); L <- exp(x[4:5]) * matrix(c(1, r, 0, sqrt(1 - r^2)), 2)
        u <- matrix(x[-(1:5)], 2); {effects_in_r}
        {r_prior("c(x[1:2], z)", "x[4:5]")} + j + dlogis(x[3], log = TRUE) +
        sum(plogis((2 * y - 1) * (t(e) %*% X), log.p = TRUE))"""
    return Model(model, log_marginal, [0.3, 0.5, 0.8, 0.2, 0], r_density, {"y": y, "X": design})


def rasch(num_people: int = 1000) -> Model:
    """Five items, with centred abilities."""
    rng = np.random.default_rng(3)
    difficulties = np.linspace(-1.5, 1.5, 5)
    logits = 1.2 * rng.normal(size=(num_people, 1)) - difficulties
    y = (rng.random(logits.shape) < special.expit(logits)).astype(int)
    log_likelihood = _patterns(y)

    def model() -> None:
        abilities = sample("theta", dist.Normal(0, scale("sigma")).expand([num_people]))
        sample("y", dist.Bernoulli(logits=abilities[:, None] - location("b", 5)), obs=y)

    def log_marginal(shared: np.ndarray, second: bool) -> float:
        nodes, log_weights = normal_rule(second)
        logits = np.exp(shared[5]) * nodes[:, None] - shared[:5]
        return log_prior(shared[:5], shared[5:]) + log_likelihood(logits, log_weights)

    r_density = f"""a <- x[-(1:6)]; {r_prior("x[1:5]", "x[6]")} +
        sum(dnorm(a, 0, exp(x[6]), log = TRUE)) +
        sum(plogis((2 * y - 1) * outer(a, x[1:5], "-"), log.p = TRUE))"""
    return Model(model, log_marginal, [*difficulties, 0.2], r_density, {"y": y})
