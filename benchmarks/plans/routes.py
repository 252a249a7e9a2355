"""A model for each route. Every data set is drawn afresh, parameters and all."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import stats as jax_stats
from numpyro import handlers, sample
from scipy import special, stats

import jaxcopula as jc
from benchmarks import quadrature
from benchmarks.draws import LENGTH, NUM_CHAINS, nuts
from benchmarks.hierarchies import models


@dataclasses.dataclass(frozen=True)
class Route:
    simulate: Callable[[int], dict[str, Any]]  # from a seed, the data and any draws
    build: Callable[[dict[str, Any]], jc.Posterior]
    truth: Callable[[dict[str, Any]], float]
    unsuited: Callable[[int], dict[str, Any]] | None = None  # data that the plan must not trust


def _of_model(model: Any, truth: Callable[[Any], float], with_draws: bool = True) -> Route:
    def simulate(seed: int) -> dict[str, Any]:
        key = jax.random.key(seed)
        y = handlers.trace(handlers.seed(model, key)).get_trace(None)["y"]["value"]
        return {"y": y, "draws": nuts(model)(key, y) if with_draws else None}

    return Route(
        simulate, lambda x: jc.from_numpyro(model, x["draws"], (x["y"],)), lambda x: truth(x["y"])
    )


def _mixture_density(means: Any, y: Any, log_weights: Any) -> Any:
    terms = jax_stats.norm.logpdf(y[:, None], means) + log_weights
    return jnp.sum(jax.nn.logsumexp(terms, axis=1)) + jnp.sum(jax_stats.norm.logpdf(means, 0, 4))


def _mixture_truth(data: dict[str, Any]) -> float:
    grid, step = np.linspace(-16, 16, 161, retstep=True)
    first, second, third = np.exp(data["log_weights"])[:, None, None] * stats.norm.pdf(
        grid[:, None], data["y"]
    )
    prior = stats.norm.logpdf(grid, 0, 4) + np.log(step)
    with np.errstate(divide="ignore"):
        values = [np.log(row + second[:, None] + third).sum(axis=2) for row in first]
    return float(special.logsumexp(values + prior[:, None, None] + prior[:, None] + prior))


def _mixture_model(data: Any) -> None:
    means = sample("means", dist.Normal(0, 4).expand([3]))
    parts = dist.Categorical(logits=data["log_weights"]), dist.Normal(means)
    sample("y", dist.MixtureSameFamily(*parts), obs=data["y"])


def mixture(with_draws: bool = True) -> Route:
    """Three means. With unequal weights the symmetry is broken, and each order is a new mode."""

    def simulate(seed: int, weights: tuple[float, ...] = (1 / 3,) * 3) -> dict[str, Any]:
        rng = np.random.default_rng(seed)
        y = rng.normal(rng.choice(rng.normal(0, 4, 3), 45, p=weights))
        data = {"y": y, "log_weights": np.log(weights)}
        if with_draws:  # one chain, cut in four, stays with one order of the labels
            chain = nuts(_mixture_model, 1, NUM_CHAINS * LENGTH)(jax.random.key(seed), data)
            data["draws"] = chain["means"].reshape(NUM_CHAINS, LENGTH, 3)
        return data

    def build(data: dict[str, Any]) -> jc.Posterior:
        options: dict[str, Any] = {
            "args": (data["y"], data["log_weights"]),
            "prior_sampler": lambda key: 4 * jax.random.normal(key, (3,)),
        }
        if with_draws:
            return jc.from_draws(_mixture_density, data["draws"], 2, **options)
        return jc.from_logdensity(_mixture_density, jnp.zeros(3), **options)

    return Route(
        simulate, build, _mixture_truth, functools.partial(simulate, weights=(0.3, 0.33, 0.37))
    )


def groups() -> Route:
    """Binomial counts in 1,000 groups, not centred."""

    def model(y: Any) -> None:
        mean, spread = sample("mean", dist.Normal()), sample("spread", dist.HalfNormal())
        effects = mean + spread * sample("scores", dist.Normal().expand([1000]))
        sample("y", dist.Binomial(10, logits=effects), obs=y)

    marginal = models.counts(1000, "binomial", 10).marginal
    return _of_model(model, lambda y: quadrature.by_grid(lambda x: marginal(x, y), 2))


def chain() -> Route:
    """A noisy random walk of 500 steps, whose scale has a prior that closes the neck."""
    times = np.arange(1, 501)
    eigenvalues, vectors = np.linalg.eigh(np.minimum.outer(times, times))

    def model(y: Any) -> None:
        step, noise = (sample(name, dist.LogNormal(0, 0.3)) for name in ("step", "noise"))
        sample("y", dist.Normal(sample("walk", dist.GaussianRandomWalk(step, 500)), noise), obs=y)

    def marginal(shared: np.ndarray, y: np.ndarray) -> np.ndarray:
        variances = np.exp(2 * shared[:, :1]) * eigenvalues + np.exp(2 * shared[:, 1:])
        terms = stats.norm.logpdf(y @ vectors, 0, np.sqrt(variances)).sum(axis=1)
        return terms + stats.norm.logpdf(shared, 0, 0.3).sum(axis=1)

    return _of_model(model, lambda y: quadrature.by_grid(lambda x: marginal(x, y), 2))


def ridges() -> Route:
    """Twelve thin waves, turned at random. The data set their heights, shifts and a far copy."""
    turn = stats.ortho_group.rvs(24, random_state=0)

    def log_density(x: Any, heights: Any, shifts: Any, copy: Any) -> Any:
        roots, leaves = jnp.split(turn.astype(x.dtype) @ x - shifts, 2)
        own = jnp.sum(jax_stats.norm.logpdf(leaves, heights * jnp.sin(2 * roots), 0.1))
        far = jnp.sum(jax_stats.norm.logpdf(x, 6.0)) + copy
        return jnp.logaddexp(own + jnp.sum(jax_stats.norm.logpdf(roots)), far)

    def simulate(seed: int, copy: float = -1e4) -> dict[str, Any]:
        rng = np.random.default_rng(seed)
        heights, shifts = rng.uniform(0.6, 1.2, 12), rng.normal(size=24)
        roots = rng.normal(size=(NUM_CHAINS, LENGTH, 12))
        leaves = rng.normal(heights * np.sin(2 * roots), 0.1)
        draws = (np.concatenate([roots, leaves], axis=-1) + shifts) @ turn
        return {"draws": draws, "args": (heights, shifts, np.asarray(copy))}

    return Route(
        simulate,
        lambda data: jc.from_draws(log_density, data["draws"], 2, data["args"]),
        lambda data: float(np.logaddexp(0, data["args"][2])),
        functools.partial(simulate, copy=0.0),
    )


def centred() -> Route:
    hierarchy = models.counts(30, "binomial", 10)
    return _of_model(hierarchy.model, lambda y: hierarchy.truths(y)[0])


ROUTES: dict[str, Callable[[], Route]] = {
    "mixture": mixture,
    "1,000 groups": groups,
    "latent chain": chain,
    "curved ridges": ridges,
    "centred hierarchy": centred,
    "no draws": functools.partial(mixture, with_draws=False),
}
