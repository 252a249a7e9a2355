"""Thin ridges and many peaks, with exact draws."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy import integrate, stats

from benchmarks.problems import Problem


def rotated(problem: Problem) -> Problem:
    rotation = stats.ortho_group.rvs(problem.dimension, random_state=problem.dimension)
    return Problem(
        problem.dimension,
        lambda x: problem.log_density(x @ rotation),
        f"x <- drop(x %*% rotation); {problem.r_density}",
        problem.truth,
        lambda rng, count: problem.sample(rng, count) @ rotation.T,
        problem.data | {"rotation": rotation},
    )


def tree(parents: list[int], root: tuple[float, float], width: float, bend: str = "") -> Problem:
    """Normal roots, whose parent is -1, and a thin ridge along the square or sine of any other."""
    parent, is_root = np.array(parents), np.array(parents) < 0
    scales = np.where(is_root, root[1], width)

    def means(xp: Any, x: Any) -> Any:
        inputs = x[..., parent]
        return xp.where(is_root, root[0], xp.sin(2 * inputs) if bend == "sine" else inputs**2)

    def sample(rng: np.random.Generator, count: int) -> np.ndarray:
        x = scales * rng.normal(size=(count, len(parent)))
        for index in range(len(parent)):
            x[:, index] += means(np, x)[:, index]
        return x

    curve = "sin(2 * u)" if bend == "sine" else "u^2"
    return Problem(
        len(parent),
        lambda x: jnp.sum(norm.logpdf(x, means(jnp, x), scales)),
        f"u <- x[pmax(p, 0) + 1]; sum(dnorm(x, ifelse(p < 0, {root[0]}, {curve}), s, TRUE))",
        0.0,
        sample,
        {"p": parent, "s": scales},
    )


def rosenbrock(copies: int) -> Problem:
    """Hybrid Rosenbrock functions of ten parameters: three arms of three squarings from a root."""
    arms = [-1, 0, 1, 2, 0, 4, 5, 0, 7, 8]
    parents = [p if p < 0 else p + 10 * copy for copy in range(copies) for p in arms]
    return rotated(tree(parents, (1.0, 0.5), 0.1))


def pairs(count: int, root: tuple[float, float], width: float, bend: str = "") -> Problem:
    return rotated(tree([-1] * count + list(range(count)), root, width, bend))


def product(dimension: int, log_margin: Callable[..., Any], in_r: str, reach: float) -> Problem:
    """Independent parameters alike, whose mass lies within `reach` of zero."""
    grid = np.sinh(np.linspace(-1, 1, 400_001) * np.arcsinh(reach))
    totals = integrate.cumulative_trapezoid(np.exp(log_margin(np, grid)), grid, initial=0)
    pieces = zip(grid[:-1:2000], grid[2000::2000], strict=True)
    mass = sum(integrate.quad(lambda x: np.exp(log_margin(np, x)), *ends)[0] for ends in pieces)
    assert abs(mass / totals[-1] - 1) < 1e-7
    return Problem(
        dimension,
        lambda x: jnp.sum(log_margin(jnp, x)),
        f"sum({in_r})",
        dimension * float(np.log(mass)),
        lambda rng, count: np.interp(rng.random((count, dimension)) * totals[-1], totals, grid),
    )


def double_well(dimension: int = 20) -> Problem:
    return product(dimension, lambda _, x: x / 2 + 6 * x**2 - x**4, "x / 2 + 6 * x^2 - x^4", 5)


def rastrigin(dimension: int = 10) -> Problem:
    def log_margin(xp: Any, x: Any) -> Any:
        return 10 * xp.cos(2 * np.pi * x) - 10 - x**2

    return product(dimension, log_margin, "10 * cos(2 * pi * x) - 10 - x^2", 7)


def two_cauchys(dimension: int = 48) -> Problem:
    def log_margin(xp: Any, x: Any) -> Any:
        return xp.log(1 / (1 + (x - 5) ** 2) + 1 / (1 + (x + 5) ** 2))

    return product(dimension, log_margin, "log(1 / (1 + (x - 5)^2) + 1 / (1 + (x + 5)^2))", 1e8)


def ring(dimension: int = 64) -> Problem:
    """A closed ridge: each parameter and the next lie near a circle."""
    grid, step = np.linspace(-2.5, 2.5, 1001, retstep=True)
    link = np.exp(-((grid[:, None] ** 2 + grid**2 - 2) ** 2))

    def log_density(x: Array) -> Array:
        return -jnp.sum((x**2 + jnp.roll(x, 1) ** 2 - 2) ** 2)

    def sample(rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent Metropolis chains, run far longer than they take to forget their start."""
        x = rng.normal(size=(count, dimension // 2, 2))
        for sweep in range(300):
            side = sweep % 2
            other = x[..., 1 - side] ** 2
            gaps = np.stack([other, np.roll(other, 1 - 2 * side, axis=1)]) - 2
            trial = rng.uniform(-2.5, 2.5, other.shape)
            gain = np.sum((x[..., side] ** 2 + gaps) ** 2 - (trial**2 + gaps) ** 2, axis=0)
            x[..., side] = np.where(-rng.exponential(size=gain.shape) < gain, trial, x[..., side])
        return x.reshape(count, dimension)

    truth = float(np.log(np.sum(np.linalg.eigvalsh(step * link) ** dimension)))
    nodes, weights = (2.5 * part for part in np.polynomial.legendre.leggauss(80))
    transfer = weights * np.exp(-((nodes[:, None] ** 2 + nodes**2 - 2) ** 2))
    assert abs(np.log(np.trace(np.linalg.matrix_power(transfer, dimension))) - truth) < 1e-5
    return Problem(dimension, log_density, "-sum((x^2 + c(x[-1], x[1])^2 - 2)^2)", truth, sample)
