"""Each sub-model's density and coefficients, against the model written out with all its rows."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, special, stats

import jaxcopula as jc

RANDOM = np.random.default_rng(0)
N = 40
TABLE = pd.DataFrame(
    {
        "a": RANDOM.choice(["p", "q", "r"], N),
        "b": RANDOM.choice(["s", "t"], N, p=[0.3, 0.7]),
        "g": RANDOM.integers(7, size=N),
        "x": RANDOM.normal(2000, 3, N),
        "z": RANDOM.exponential(size=N),
        "y": RANDOM.normal(50, 2, N),
        "n": RANDOM.integers(1, 6, N),
    }
)
TABLE["y"] += TABLE.z + TABLE.g / 2
TABLE["k"] = RANDOM.binomial(TABLE.n, 0.3)
LEVELS = {name: pd.get_dummies(TABLE[name]).to_numpy(float) for name in "abg"}
CODES = {name: LEVELS[name] @ linalg.helmert(LEVELS[name].shape[1]).T for name in "ab"}
CODES |= {name: TABLE[[name]].to_numpy() - TABLE[name].mean() for name in "xz"}
CODES["g"] = LEVELS["g"]


def columns(term):
    first, *rest = (CODES[x] for x in term.strip("()").replace("|", ":").split(":") if x != "1")
    return linalg.khatri_rao(first.T, rest[0].T).T if rest else first


def covariance(terms, g):
    """That of the terms' sum, over s^2."""
    numeric = [term for term in terms if {"x", "z"} & set(term)]
    total = sum(g[t] * columns(t) @ columns(t).T for t in terms if t not in numeric) + np.zeros(1)
    if numeric:
        x = np.hstack([columns(term) for term in numeric])
        x = x - x.mean(axis=0)
        total = total + g["numeric terms"] * N * x @ np.linalg.solve(x.T @ x, x.T)
    return total


def log_likelihood(terms, g):
    """Flat priors on the mean and on log s."""
    inverse, y = np.linalg.inv(np.eye(N) + covariance(terms, g)), TABLE.y.to_numpy()
    squares, half = y @ inverse @ y - (y @ inverse).sum() ** 2 / inverse.sum(), (N - 1) / 2
    volume = np.linalg.slogdet(inverse)[1] - np.log(4 * inverse.sum())
    return special.gammaln(half) - half * np.log(np.pi * squares) + volume / 2


def log_prior(g, scale):
    return stats.invgamma.logpdf(g, 0.5, scale=scale**2 / 2) + np.log(g)


CASES = {
    "y ~ a * b + x + (1|g)": ({"x": 0.3, "a": 0.6, "b": 0.6, "a:b": 0.6, "(1|g)": 1.2}, "a + x"),
    "y ~ a * x + z": ({"a": 0.6, "x": 0.3}, "a + z"),
    "y ~ b + (a|g)": ({"b": 0.6, "(1|g)": 1.2, "(a|g)": 1.2}, "(1|g)"),
}


@pytest.mark.parametrize("formula", CASES)
def test_a_normal_model_integrates_all_but_its_variances(formula):
    scales, smaller = CASES[formula]
    posterior = jc.from_formula(
        formula, TABLE, fixed_scale=0.6, random_scale=1.2, numeric_scale=0.3
    )
    scales = {"numeric terms" if name == "x" else name: r for name, r in scales.items()}
    g = dict(zip(scales, [0.4, 2.0, 0.1, 0.7, 3.0], strict=False))
    models = posterior.source.terms
    point = np.log([g[name.removeprefix("log g of ")] for name in posterior.coordinates.names])
    expected = log_likelihood(models.names, g) + sum(log_prior(g[x], scales[x]) for x in g)
    assert posterior.target(point) == pytest.approx(expected, abs=1e-7)

    # A g that is not used must integrate to 1, whatever its prior.
    terms, blocks = smaller.split(" + "), models._blocks
    used = {"numeric terms" if x in "xz" else x for x in terms}
    target = jax.jit(jax.vmap(models.build(np.isin(models.names, terms)).target))
    point, grid = np.log([g[x] for x in blocks]), np.linspace(-12, 12, 97)
    found = at_point = target(np.tile(point, (len(grid), 1)))[0]
    for place in np.flatnonzero(~np.isin(blocks, list(used))):
        line = target(np.where(np.arange(len(point)) == place, grid[:, None], point))
        found += special.logsumexp(line - at_point) + np.log(0.25)
    expected = log_likelihood(terms, g) + sum(log_prior(g[x], scales[x]) for x in used)
    assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("formula", ["y ~ a + x + (1|g)", "y ~ a + x"])
def test_coefficients_are_drawn_from_their_conditional_posterior(formula):
    models, count = jc.from_formula(formula, TABLE).source.terms, 40_000
    g = {"a": 0.5, "numeric terms": 0.2, "(1|g)": 1.5}
    log_g = np.tile(np.log([g[x] for x in models._blocks]), (count, 1))
    included = np.ones((count, len(models.names)), bool)
    draws = models.coefficients(np.random.default_rng(1), included, [log_g])

    design = np.hstack([np.ones((N, 1)), *map(columns, models.names)])
    precisions = [0, *[1 / g["a"]] * 2, TABLE.x.var(ddof=0) / 0.2, *[1 / 1.5] * 7]
    inverse = np.linalg.inv(design.T @ design + np.diag(precisions[: design.shape[1]]))
    mean = inverse @ design.T @ TABLE.y
    variance = TABLE.y @ (TABLE.y - design @ mean) / (N - 3)
    picks = np.eye(len(mean))
    wanted = {"Intercept": picks[0], "x": picks[3], "a[r]": linalg.helmert(3)[:, 2] @ picks[1:3]}
    for name, row in wanted.items():
        sd = np.sqrt(variance * row @ inverse @ row)
        assert draws[name].mean() == pytest.approx(row @ mean, abs=4 * sd / count**0.5)
        assert draws[name].std() == pytest.approx(sd, rel=0.02)
    assert np.mean(draws["sigma"] ** 2) == pytest.approx(variance, rel=0.005)


def log_mixture(values, unit_covariance, scale):
    """The density of N(0, g * covariance), with g integrated numerically."""

    def density(log_g):
        normal = stats.multivariate_normal.logpdf(values, cov=np.exp(log_g) * unit_covariance)
        return np.exp(normal + log_prior(np.exp(log_g), scale))

    return np.log(integrate.quad(density, -12, 25)[0])


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_generalised_model_has_g_priors_on_the_null_information(family):
    k, n = TABLE.k.to_numpy(), TABLE.n.to_numpy()
    rate = k.sum() / n.sum()
    if family == "binomial":
        formula, centre, variance = "p(k, n) ~ ", special.logit(rate), 1 / (rate * (1 - rate))
    else:
        formula, centre, variance = "k ~ offset(log(n)) + ", np.log(rate), 1 / k.mean()
    posterior = jc.from_formula(formula + "a + x + z + (1|g)", TABLE, family)
    slopes, effects = np.array([0.05, -0.2]), np.array([0.3, -0.1, -0.2])
    z, g = np.linspace(-1, 1, 7), 0.3
    position = {"Intercept": -0.7, "x": 0.05, "z": -0.2, "a[p]": 0.3, "a[q]": -0.1}
    position |= {"log g of (1|g)": np.log(g), "z(1|g)": z[:, None]}

    x = TABLE[["x", "z"]].to_numpy()
    x = x - np.average(x, 0, n)
    linear = -0.7 + x @ slopes + LEVELS["a"] @ effects + LEVELS["g"] @ z * np.sqrt(g * variance)
    binomial = stats.binom.logpmf(k, n, special.expit(linear))
    expected = np.sum(
        binomial if family == "binomial" else stats.poisson.logpmf(k, n * np.exp(linear))
    )
    expected += stats.norm.logpdf(-0.7, centre, 10) + stats.norm.logpdf(z).sum() + log_prior(g, 1)
    expected += log_mixture(slopes, variance * np.linalg.inv(x.T * n @ x / n.sum()), 2**0.5 / 4)
    expected += log_mixture(effects[:2], variance * (np.eye(2) - 1 / 3), 0.5)
    found = posterior.target(posterior.coordinates.unconstrain(position))
    assert found == pytest.approx(expected, abs=1e-6)
