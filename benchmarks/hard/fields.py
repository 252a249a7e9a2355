"""Models whose latent variables form chains, a field or crossed effects."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, sample
from scipy import fft, linalg, sparse, stats
from scipy.sparse.linalg import splu

from benchmarks.hard.clusters import Model, location, r_prior, scale
from benchmarks.hard.truth import log_prior


def autoregression(kind: str, *, centred: bool, length: int = 1000) -> Model:
    """Poisson counts, or returns, whose log rate or log variance is a stationary AR(1) path."""
    rng = np.random.default_rng(4)
    mean, persistence, spread = (1.0, 0.9, 0.3) if kind == "counts" else (-1.0, 0.95, 0.25)
    path = spread * rng.normal(size=length)
    path[0] /= np.sqrt(1 - persistence**2)
    for step in range(1, length):
        path[step] += persistence * path[step - 1]
    path += mean
    y = rng.poisson(np.exp(path)) if kind == "counts" else rng.normal(0, np.exp(path / 2))

    def model() -> None:
        mean, phi, sigma = location("mean"), sample("phi", dist.Uniform(-1, 1)), scale("sigma")
        scales = jnp.full(length, sigma).at[0].divide(jnp.sqrt(1 - phi**2))
        if centred:
            path = sample("z", dist.ImproperUniform(dist.constraints.real, (), (length,)))
            expected = mean + phi * jnp.pad(path[:-1] - mean, (1, 0))
            factor("prior", dist.Normal(expected, scales).log_prob(path).sum())
        else:
            shocks = scales * location("z", length)
            path = mean + jax.lax.scan(lambda h, e: (phi * h + e,) * 2, 0.0, shocks)[1]
        counts, returns = dist.Poisson(jnp.exp(path)), dist.Normal(0, jnp.exp(path / 2))
        sample("y", counts if kind == "counts" else returns, obs=y)

    def log_marginal(shared: np.ndarray, second: bool) -> float:
        """A filter on an even grid, or else on Gauss-Legendre nodes."""
        nodes, weights = np.linspace(-1, 1, 90), np.full(90, 2 / 89)
        if second:
            nodes, weights = np.polynomial.legendre.leggauss(140)
        grid, weights = mean + 5 * nodes, 5 * weights
        phi, sigma = np.tanh(shared[1] / 2), np.exp(shared[2])
        moves = stats.norm.pdf(grid, shared[0] + phi * (grid[:, None] - shared[0]), sigma)
        if kind == "counts":
            likelihoods = stats.poisson.pmf(y[:, None], np.exp(grid))
        else:
            likelihoods = stats.norm.pdf(y[:, None], 0, np.exp(grid / 2))
        belief = stats.norm.pdf(grid, shared[0], sigma / np.sqrt(1 - phi**2))
        total = log_prior(shared[:1], shared[2:]) + stats.logistic.logpdf(shared[1])
        for row in likelihoods * weights:
            mass = belief @ row
            belief, total = (belief * row / mass) @ moves, total + np.log(mass)
        return total

    path_in_r = (
        "h <- z; p <- dnorm(h, x[1] + phi * c(0, head(h, -1) - x[1]), s, log = TRUE)"
        if centred
        else 'h <- x[1] + as.numeric(filter(s * z, phi, "recursive")); p <- dnorm(z, log = TRUE)'
    )
    seen = "dpois(y, exp(h), TRUE)" if kind == "counts" else "dnorm(y, 0, exp(h / 2), TRUE)"
    r_density = f"""phi <- tanh(x[2] / 2); z <- x[-(1:3)]
        s <- exp(x[3]) / c(sqrt(1 - phi^2), rep(1, length(z) - 1)); {path_in_r}
        {r_prior("x[1]", "x[3]")} + dlogis(x[2], log = TRUE) + sum(p) + sum({seen})"""
    start = [mean, 2 * np.arctanh(persistence), np.log(spread)]
    return Model(model, log_marginal, start, r_density, {"y": y})


def _linear_normal(whitening: Any, design: Any, y: np.ndarray, noise: float) -> float:
    """log p(y), where `whitening @ u` is a standard normal and y is `design @ u` plus noise.

    `whitening` is sparse, and triangular in some order with its diagonal in place.
    """
    precision = (whitening.T @ whitening + design.T @ design / noise**2).tocsc()
    factors = splu(precision, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    mode = factors.solve(design.T @ y / noise**2)
    volume = np.log(whitening.diagonal()).sum() - np.log(factors.U.diagonal()).sum() / 2
    fit = stats.norm.logpdf(y, design @ mode, noise).sum()
    return fit - np.sum((whitening @ mode) ** 2) / 2 + volume


def trend(length: int = 2500) -> Model:
    """A local linear trend, centred: a level and a slope at each step."""
    rng = np.random.default_rng(5)
    spreads = np.array([1.0, 0.4, 0.8])  # of the level's steps, the slope's, and the noise
    slope = np.cumsum(spreads[1] * rng.normal(size=length))
    level = np.cumsum(np.append(0, slope[:-1]) + spreads[0] * rng.normal(size=length))
    y = level + spreads[2] * rng.normal(size=length)

    def model() -> None:
        sigma = scale("sigma", 3)
        slope = sample("slope", dist.GaussianRandomWalk(sigma[1], length))
        # As a departure from the data, so that the sampler starts within reach.
        level = y + sample("u", dist.ImproperUniform(dist.constraints.real, (), (length,)))
        expected = jnp.pad((level + slope)[:-1], (1, 0))
        factor("prior", dist.Normal(expected, sigma[0]).log_prob(level).sum())
        sample("y", dist.Normal(level, sigma[2]), obs=y)

    def kalman(variances: np.ndarray) -> float:
        level = slope = between = total = 0.0
        of_level, of_slope = variances[:2]
        for seen in y.tolist():
            surprise, spread = seen - level, of_level + variances[2]
            total -= (np.log(2 * np.pi * spread) + surprise**2 / spread) / 2
            level, slope = level + of_level / spread * surprise, slope + between / spread * surprise
            of_slope -= between**2 / spread
            of_level, between = of_level * variances[2] / spread, between * variances[2] / spread
            level, of_level = level + slope, of_level + 2 * between + of_slope + variances[0]
            between, of_slope = between + of_slope, of_slope + variances[1]
        return total

    def log_marginal(shared: np.ndarray, second: bool) -> float:
        sigma, prior = np.exp(shared), log_prior(np.zeros(0), shared)
        if second:
            return prior + kalman(sigma**2)
        lag, one = sparse.eye_array(length, k=-1), sparse.eye_array(length)
        rows = [[(one - lag) / sigma[0], -lag / sigma[0]], [None, (one - lag) / sigma[1]]]
        design = sparse.eye_array(length, 2 * length)
        return prior + _linear_normal(sparse.block_array(rows), design, y, sigma[2])

    r_density = f"""n <- length(y); s <- exp(x[1:3]); b <- x[3 + 1:n]; l <- y + tail(x, n)
        {r_prior("numeric(0)", "x[1:3]")} + sum(dnorm(diff(c(0, b)), 0, s[2], TRUE)) +
        sum(dnorm(l, c(0, head(l + b, -1)), s[1], TRUE)) + sum(dnorm(y, l, s[3], TRUE))"""
    return Model(model, log_marginal, list(np.log(spreads)), r_density, {"y": y})


def field(side: int = 40, nugget: float = 0.1) -> Model:
    """A centred Markov field with precision (nugget + the grid's Laplacian) / sigma^2, in noise."""
    rng = np.random.default_rng(6)
    waves = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    spectrum = nugget + np.add.outer(waves, waves)
    y = 0.5 + fft.idctn(rng.normal(size=spectrum.shape) / np.sqrt(spectrum), norm="ortho")
    y += 0.5 * rng.normal(size=y.shape)
    constant = np.sum(np.log(spectrum / (2 * np.pi))) / 2

    def model() -> None:
        mean, sigma = location("mean"), scale("sigma", 2)
        u = sample("u", dist.ImproperUniform(dist.constraints.real, (), y.shape))
        squares = nugget * jnp.sum(u**2) + sum(jnp.sum(jnp.diff(u, axis=a) ** 2) for a in (0, 1))
        factor("prior", constant - u.size * jnp.log(sigma[0]) - squares / (2 * sigma[0] ** 2))
        sample("y", dist.Normal(mean + u, sigma[1]), obs=y)

    def log_marginal(shared: np.ndarray, second: bool) -> float:
        sigma, prior = np.exp(shared[1:]), log_prior(shared[:1], shared[1:])
        if not second:
            scales = np.sqrt(sigma[0] ** 2 / spectrum + sigma[1] ** 2)
            return prior + stats.norm.logpdf(fft.dctn(y - shared[0], norm="ortho"), 0, scales).sum()
        steps = sparse.eye_array(side - 1, side, k=1) - sparse.eye_array(side - 1, side)
        one = sparse.eye_array(y.size)
        precision = sparse.kronsum(steps.T @ steps, steps.T @ steps) + nugget * one
        bands = [np.pad(precision.diagonal(-k), (0, k)) for k in range(side + 1)]
        lower = linalg.cholesky_banded(np.array(bands) / sigma[0] ** 2, lower=True)
        whitening = sparse.dia_array((lower, -np.arange(side + 1)), shape=one.shape).T.tocsr()
        return prior + _linear_normal(whitening, one, y.ravel() - shared[0], sigma[1])

    r_density = f"""u <- matrix(x[-(1:3)], nrow(y), byrow = TRUE)
        q <- {nugget} * sum(u^2) + sum(diff(u)^2) + sum(diff(t(u))^2)
        {r_prior("x[1]", "x[2:3]")} + {float(constant)!r} - length(u) * x[2] -
        q / (2 * exp(2 * x[2])) + sum(dnorm(y, x[1] + u, exp(x[3]), TRUE))"""
    return Model(model, log_marginal, [0.5, 0, -0.7], r_density, {"y": y})


def crossed(num_people: int = 900, num_items: int = 300, answers: int = 6) -> Model:
    """Normal effects of people and of items, not centred. Each person meets a few random items."""
    rng = np.random.default_rng(7)
    person = np.repeat(np.arange(num_people), answers)
    item = rng.integers(num_items, size=len(person))
    y = 0.8 * rng.normal(size=num_people)[person] + 0.5 * rng.normal(size=num_items)[item]
    y += 0.3 + rng.normal(size=len(y))
    indicators = [sparse.eye_array(x.max() + 1).tocsr()[x] for x in (person, item)]
    design = sparse.hstack([*indicators, np.ones((len(y), 1))]).tocsr()

    def model() -> None:
        sigma = scale("sigma", 3)
        effects = sigma[0] * location("u", num_people)[person]
        effects += sigma[1] * location("v", num_items)[item]
        sample("y", dist.Normal(location("mean") + effects, sigma[2]), obs=y)

    def log_marginal(shared: np.ndarray, second: bool) -> float:
        sigma, prior = np.exp(shared), log_prior(np.zeros(0), shared)
        scales = np.repeat([*sigma[:2], 1], [num_people, num_items, 1])
        if not second:
            return prior + _linear_normal(sparse.diags_array(1 / scales), design, y, sigma[2])
        # Densely, by the matrix determinant lemma.
        scaled = design * (scales / sigma[2])
        lower = linalg.cholesky(np.eye(len(scales)) + (scaled.T @ scaled).toarray(), lower=True)
        explained = linalg.solve_triangular(lower, scaled.T @ y / sigma[2], lower=True)
        unexplained = stats.norm.logpdf(y, 0, sigma[2]).sum() - np.log(np.diag(lower)).sum()
        return prior + unexplained + explained @ explained / 2

    r_density = f"""z <- x[-(1:4)]; s <- exp(x[2:4]); {r_prior("c(x[1], z)", "x[2:4]")} +
        sum(dnorm(y, x[1] + s[1] * z[p + 1] + s[2] * z[{num_people} + i + 1], s[3], TRUE))"""
    return Model(model, log_marginal, [-0.2, -0.7, 0], r_density, {"y": y, "p": person, "i": item})
