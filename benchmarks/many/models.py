"""Models in NumPyro, each with its exact evidence. Data are drawn from their own priors.

A model takes a dict of data. If its entry `y` is None, the model simulates it.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers, sample
from scipy import special, stats

import jaxcopula as jc
from benchmarks import quadrature
from benchmarks.hierarchies.models import counts

Data = dict[str, Any]
GROUPS = np.repeat(np.arange(15), 4)
_NUM_TRIALS = 200
_TIMES = np.linspace(0, 3, 16)


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    model: Callable[[Data], None]
    truths: Callable[[Data], Iterator[float]]  # by one method, and then by another
    simulate_one: Callable[[Any], Data]

    def simulate(self, count: int) -> Data:
        """The first data sets are the same whatever the count, and in either dtype."""
        with jax.enable_x64(True):
            keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(count))
            return jax.device_get(jax.jit(jax.vmap(self.simulate_one))(keys))

    def build(self, data: Data) -> jc.Posterior:
        return jc.from_numpyro(self.model, None, (data,))


def _from_prior(model: Callable[[Data], None], key: Any, **given: Any) -> Data:
    trace = handlers.trace(handlers.seed(model, key)).get_trace(given | {"y": None})
    return given | {"y": trace["y"]["value"]}


def _by_both_rules(log_density: quadrature.LogDensity, dimension: int) -> Iterator[float]:
    yield quadrature.by_grid(log_density, dimension, 81)
    yield quadrature.by_sampling(log_density, dimension)


def _on_even_grids(
    log_density: Callable[..., np.ndarray], *ranges: tuple[float, float, int]
) -> Iterator[float]:
    """For several modes, use the trapezoid rule, and again with nodes that are unrelated to it."""
    for share in 0.77, 1:
        axes, steps = zip(
            *(np.linspace(a, b, int(share * n), retstep=True) for a, b, n in ranges), strict=True
        )
        yield float(special.logsumexp(log_density(*axes)) + np.log(steps).sum())


def mixed_model(data: Data, predictors: tuple[int, ...] = (0, 1), centred: bool = False) -> None:
    """The model of Modrak, Stroppel and Buerkner (arXiv:2508.11814), not centred by default."""
    mean, spread = sample("intercept", dist.Normal(2, 2)), sample("spread", dist.Gamma(8, 4))
    if centred:
        mean += sample("effects", dist.Normal(0, spread).expand([15]))[GROUPS]
    else:
        mean += spread * sample("effects", dist.Normal().expand([15]))[GROUPS]
    if predictors:
        slopes = sample("slopes", dist.Normal(0, 0.5).expand([len(predictors)]))
        mean += data["x"][:, np.array(predictors)] @ slopes
    sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal(3))), obs=data["y"])


def mixed_truths(data: Data, predictors: tuple[int, ...] = (0, 1)) -> Iterator[float]:
    """Given the two deviations all is normal. Groups' means and the rest are then independent."""
    columns = np.column_stack(
        [np.full(60, 2.0), 0.5 * data["x"][:, list(predictors)], data["y"] - 2]
    )
    means = columns.reshape(15, 4, -1).mean(axis=1)[GROUPS]
    between, within = means.T @ means, (columns - means).T @ (columns - means)

    def log_density(logs: np.ndarray) -> np.ndarray:
        spread, noise = np.exp(logs.T)
        small, large = noise**2, noise**2 + 4 * spread**2
        products = between / large[:, None, None] + within / small[:, None, None]
        products[:, :-1, :-1] += np.eye(len(between) - 1)
        inner, whole = (np.linalg.slogdet(x)[1] for x in (products[:, :-1, :-1], products))
        volume = 45 * np.log(small) + 15 * np.log(large) + inner + 60 * np.log(2 * np.pi)
        prior = stats.gamma.logpdf(spread, 8, scale=0.25) + stats.halfnorm.logpdf(noise, scale=3)
        return prior + logs.sum(axis=1) - (volume + np.exp(whole - inner)) / 2

    return _by_both_rules(log_density, 2)


def mixed(centred: bool = False) -> Model:
    def simulate(key: Any) -> Data:
        x = jax.random.normal(jax.random.fold_in(key, 1), (60, 2))
        return _from_prior(mixed_model, key, x=x)

    return Model(functools.partial(mixed_model, centred=centred), mixed_truths, simulate)


def logistic_hierarchy() -> Model:
    """Ten groups of twelve trials, centred."""
    hierarchy = counts(10, "binomial", 12)

    def model(data: Data) -> None:
        hierarchy.model(data["y"])

    def truths(data: Data) -> Iterator[float]:
        def log_density(shared: np.ndarray) -> np.ndarray:
            return hierarchy.marginal(shared, data["y"])

        return (quadrature.by_grid(log_density, 2, nodes) for nodes in (38, 51))

    return Model(model, truths, functools.partial(_from_prior, model))


def _value_differences(xp: Any, rate: Any, data: Data) -> Any:
    """Return the second arm's learnt value less the first's, before each trial."""

    def learn(values: Any, trial: Any) -> tuple[Any, Any]:
        chosen = xp.stack([1 - trial[0], trial[0]])
        return values + rate[..., None] * chosen * (trial[1] - values), values[..., 1] - values[
            ..., 0
        ]

    values, trials = (
        0.5 + 0 * rate[..., None] * np.ones(2, rate.dtype),
        (data["y"], data["rewards"]),
    )
    if xp is jnp:
        return jax.lax.scan(learn, values, trials)[1]
    differences = []
    for trial in zip(*trials, strict=True):
        values, difference = learn(values, trial)
        differences.append(difference)
    return np.array(differences)


def bandit() -> Model:
    """A Rescorla-Wagner learner of two arms, which pay with the chances 0.3 and 0.7."""

    def parameters() -> tuple[Any, Any]:
        return sample("rate", dist.Beta(2, 2)), sample("sharpness", dist.Gamma(2, 0.5))

    def model(data: Data) -> None:
        rate, sharpness = parameters()
        logits = sharpness * _value_differences(jnp, rate, data)
        sample("y", dist.Bernoulli(logits=logits), obs=data["y"])

    def simulate(key: Any) -> Data:
        rate, sharpness = handlers.seed(parameters, key)()

        def play(values: Any, lots: Any) -> tuple[Any, Data]:
            arm = (lots[0] < jax.nn.sigmoid(sharpness * (values[1] - values[0]))).astype(int)
            reward = (lots[1] < 0.3 + 0.4 * arm).astype(int)
            return values.at[arm].add(rate * (reward - values[arm])), {"y": arm, "rewards": reward}

        lots = jax.random.uniform(jax.random.fold_in(key, 1), (_NUM_TRIALS, 2))
        return jax.lax.scan(play, jnp.full(2, 0.5), lots)[1]

    def truths(data: Data) -> Iterator[float]:
        def log_density(logits: np.ndarray, logs: np.ndarray) -> np.ndarray:
            rate = special.expit(logits)
            leads = (2 * data["y"][:, None] - 1) * _value_differences(np, rate, data)
            terms = -np.logaddexp(0, -leads[..., None] * np.exp(logs)).sum(axis=0)
            prior = stats.gamma.logpdf(np.exp(logs), 2, scale=2) + logs
            return terms + prior + np.log(6 * rate**2 * (1 - rate) ** 2)[:, None]

        return _on_even_grids(log_density, (-9, 9, 150), (-7, 4.5, 150))

    return Model(model, truths, simulate)


def mixture() -> Model:
    """Fifty points from two normals of unit deviation, with unknown means and weights."""

    def model(data: Data) -> None:
        weights, means = (
            sample("weights", dist.Dirichlet(jnp.full(2, 2.0))),
            sample("means", dist.Normal(0, 3).expand([2])),
        )
        both = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means))
        sample("y", both.expand([50]), obs=data["y"])

    def truths(data: Data) -> Iterator[float]:
        def log_density(grid: np.ndarray, _: np.ndarray) -> np.ndarray:
            # The likelihood is a polynomial in the weight, which Gauss's rule integrates exactly.
            nodes, weights = special.roots_sh_jacobi(26, 3, 2)
            heights, prior = stats.norm.pdf(grid[:, None], data["y"]), stats.norm.logpdf(grid, 0, 3)
            total = sum(
                6 * w * np.prod(x * heights[:, None] + (1 - x) * heights, axis=2)
                for x, w in zip(nodes, weights, strict=True)
            )
            return np.log(total + 1e-300) + prior[:, None] + prior

        return _on_even_grids(log_density, (-14, 14, 200), (-14, 14, 200))

    return Model(model, truths, functools.partial(_from_prior, model))


def curve() -> Model:
    """A drug's level after a dose. Its two rates can trade places, which is no symmetry."""

    def level(xp: Any, rise: Any, fall: Any) -> Any:
        gap = xp.abs(rise - fall) * _TIMES + 1e-6
        return rise * _TIMES * xp.exp(-xp.minimum(rise, fall) * _TIMES) * -xp.expm1(-gap) / gap

    def model(data: Data) -> None:
        rise, fall = (
            sample("rise", dist.LogNormal(0.7, 0.7)),
            sample("fall", dist.LogNormal(0, 0.7)),
        )
        dose = sample("dose", dist.Normal(5, 2.5))
        sample("y", dist.Normal(dose * level(jnp, rise, fall), 0.15), obs=data["y"])

    def truths(data: Data) -> Iterator[float]:
        def log_density(rises: np.ndarray, falls: np.ndarray) -> np.ndarray:
            shape = level(np, np.exp(rises)[:, None, None], np.exp(falls)[:, None]) / 0.15
            residuals = data["y"] / 0.15 - 5 * shape
            precision = 1 + 6.25 * np.sum(shape**2, axis=2)
            squares = np.sum(residuals**2, 2) - 6.25 * np.sum(shape * residuals, 2) ** 2 / precision
            prior = stats.norm.logpdf(rises, 0.7, 0.7)[:, None] + stats.norm.logpdf(falls, 0, 0.7)
            return prior - (squares + np.log(precision) + 16 * np.log(2 * np.pi * 0.15**2)) / 2

        return _on_even_grids(log_density, (-3.5, 5, 440), (-4, 4.5, 440))

    return Model(model, truths, functools.partial(_from_prior, model))


def separated() -> Model:
    """Twelve doses under Cauchy priors, so that many data sets are separated or of one class."""
    doses, scales = np.linspace(-1.5, 1.5, 12), np.array([2.5, 2.5])

    def model(data: Data) -> None:
        line = sample("line", dist.Cauchy(0, scales))
        sample("y", dist.Bernoulli(logits=line[0] + line[1] * doses), obs=data["y"])

    @functools.cache
    def by_outcomes(outcomes: tuple[int, ...]) -> list[float]:
        """Average the likelihood over the prior: on a grid, and at Sobol's points."""
        grid = np.stack(np.meshgrid(*[(np.arange(700) + 0.5) / 700] * 2), axis=-1).reshape(-1, 2)
        found = []
        for shares in grid, stats.qmc.Sobol(2, rng=0).random_base2(19):
            lines = scales * np.tan(np.pi * (shares - 0.5))
            logits = (2 * np.array(outcomes) - 1) * (lines[:, :1] + lines[:, 1:] * doses)
            found.append(float(np.log(special.expit(logits).prod(axis=1).mean())))
        return found

    def truths(data: Data) -> Iterator[float]:
        return iter(by_outcomes(tuple(data["y"].tolist())))

    return Model(model, truths, functools.partial(_from_prior, model))


def normal_mean() -> Model:
    """The smallest of models, for runs of very many data sets."""

    def model(data: Data) -> None:
        sample("y", dist.Normal(sample("mean", dist.Normal())).expand([10]), obs=data["y"])

    def truths(data: Data) -> Iterator[float]:
        yield float(stats.multivariate_normal.logpdf(data["y"], cov=np.eye(10) + 1))

    return Model(model, truths, functools.partial(_from_prior, model))


MODELS: dict[str, Callable[[], Model]] = {
    "mixed": mixed,
    "logistic hierarchy": logistic_hierarchy,
    "bandit": bandit,
    "mixture": mixture,
    "curve": curve,
    "separated": separated,
    "mixed, centred": functools.partial(mixed, centred=True),
    "normal mean": normal_mean,
}
