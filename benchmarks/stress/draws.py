"""Families with exact samplers, under an affine map, and the ways in which draws go wrong."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats

import jaxcopula as jc
from benchmarks import problems
from benchmarks.case import Case
from benchmarks.draws import sticky

SIZES = ((4, 250, 2), (4, 500, 5), (4, 500, 12))  # (chain, draw, dimension)
Rng = np.random.Generator
_MODE_GAP = 20.0
_NUM_STARTS = 20_000


def _independent(
    log_pdf: Callable[[Array], Array], sample: Callable[[Rng, tuple[int, int]], np.ndarray]
) -> Callable[[int], problems.Problem]:
    return lambda size: problems.Problem(
        size, lambda x: jnp.sum(log_pdf(x)), "", 0.0, lambda rng, n: sample(rng, (n, size))
    )


def _lumps(count: int, size: int, skewed: bool = False) -> problems.Problem:
    """Far-apart modes of unequal masses and widths, in order along the first coordinate."""
    rng = np.random.default_rng(count)
    centres, scales = rng.normal(0, 6, (count, size)), rng.uniform(0.3, 1.5, (count, 1))
    centres[:, 0], weights = _MODE_GAP * np.arange(count), rng.dirichlet(np.full(count, 2.0))

    def log_density(x: Array) -> Array:
        z = (x - centres) / scales
        terms = 2 * z - jnp.exp(jnp.minimum(z, 50)) if skewed else stats.norm.logpdf(z)
        return jax.nn.logsumexp(np.log(weights) + jnp.sum(terms - np.log(scales), axis=1))

    def sample(rng: Rng, n: int) -> np.ndarray:
        z = np.log(rng.gamma(2, size=(n, size))) if skewed else rng.normal(size=(n, size))
        chosen = rng.choice(count, n, p=weights)
        return centres[chosen] + scales[chosen] * z

    data = {"centres": centres, "scales": scales, "weights": weights, "skewed": skewed}
    return problems.Problem(size, log_density, "", 0.0, sample, data)


MULTIMODAL: dict[str, Callable[[int], problems.Problem]] = {
    "two skewed modes": functools.partial(_lumps, 2, skewed=True),
    "five modes": functools.partial(_lumps, 5),
}
FAMILIES: dict[str, Callable[[int], problems.Problem]] = {
    "normal": problems.normal,
    "skew t": lambda size: problems.skew_t(size, 2.0, 0.9),
    "log gamma": problems.log_gamma,
    "funnel": problems.funnel,
    "mixture": problems.mixture,
    "bananas": lambda size: problems.bananas(size) if size % 2 == 0 else problems.regression(size),
    "dirichlet": problems.dirichlet,
    "cauchy": _independent(stats.cauchy.logpdf, lambda rng, shape: rng.standard_cauchy(shape)),
    "kinks": _independent(stats.laplace.logpdf, lambda rng, shape: rng.laplace(size=shape)),
    "edges": _independent(stats.expon.logpdf, lambda rng, shape: rng.exponential(size=shape)),
    "box": _independent(stats.uniform.logpdf, lambda rng, shape: rng.random(shape)),
    **MULTIMODAL,
}


def _spread(draws: np.ndarray) -> np.ndarray:
    return np.subtract(*np.quantile(draws, [0.84, 0.16], axis=(0, 1))) / 2


def _shifted(draws: np.ndarray, rng: Rng) -> np.ndarray:
    """As from a missing Jacobian or a slightly different model, subtle or gross."""
    return draws + np.eye(draws.shape[-1])[0] * _spread(draws) * 10 ** rng.uniform(-1.5, 0.5)


def _rescaled(draws: np.ndarray, rng: Rng) -> np.ndarray:
    """As from a tempered or a variational fit."""
    centre = np.median(draws, axis=(0, 1))
    return centre + (draws - centre) * np.exp(rng.uniform(-0.7, 0.7))


def _with_warm_up(draws: np.ndarray, rng: Rng) -> np.ndarray:
    decay = np.exp(-np.arange(draws.shape[1]) / rng.uniform(2, 40))[:, None]
    return draws + 8 * decay * _spread(draws) * rng.normal(size=draws[:, :1].shape)


def _stuck_chain(draws: np.ndarray, rng: Rng) -> np.ndarray:
    start = rng.integers(draws.shape[1] // 2)
    draws[0, start:] = draws[0, start]
    return draws


def _missed_tail(draws: np.ndarray, rng: Rng) -> np.ndarray:
    """As when a sampler diverges in a funnel's neck."""
    missed = draws[..., 0] < np.quantile(draws[..., 0], rng.uniform(0.02, 0.3))
    draws[missed] = rng.choice(draws[~missed], missed.sum())
    return draws


def _separate_chains(draws: np.ndarray, rng: Rng) -> np.ndarray:
    """Each chain keeps to a region of its own."""
    rows = draws.reshape(-1, draws.shape[-1])
    places = np.argsort(np.argsort(rows[:, 0])) + rng.normal(0, len(rows) / 8, len(rows))
    return rows[np.argsort(places)].reshape(draws.shape)[:, rng.permutation(draws.shape[1])]


def _kept_to_modes(draws: np.ndarray, rng: Rng, shared: bool) -> np.ndarray:
    """Each chain keeps to the mode of one draw: the same one, or its own."""
    rows = draws.reshape(-1, draws.shape[-1])
    modes = np.maximum(np.round(rows[:, 0] / _MODE_GAP), 0)
    homes = rng.choice(modes, 1).repeat(len(draws)) if shared else rng.choice(modes, len(draws))
    return np.stack([rng.choice(rows[modes == home], draws.shape[1]) for home in homes])


Change = Callable[[np.ndarray, Rng], np.ndarray]
HEALTHY: dict[str, Change] = {
    "independent": lambda draws, rng: draws,
    "autocorrelation up to 0.8": lambda draws, rng: sticky(draws, rng, rng.uniform(0.3, 0.8)),
}
BROKEN: dict[str, Change] = {
    "shifted": _shifted,
    "rescaled": _rescaled,
    "warm-up kept": _with_warm_up,
    "a stuck chain": _stuck_chain,
    "a missed tail": _missed_tail,
    "separate chains": _separate_chains,
    "autocorrelation 0.99": lambda draws, rng: sticky(draws, rng, 0.99),
}
LOST: dict[str, Change] = {
    "missed modes": functools.partial(_kept_to_modes, shared=True),
    "a mode for each chain": functools.partial(_kept_to_modes, shared=False),
}
BROKEN |= LOST


@functools.cache
def _mapped(family: str, dimension: int) -> tuple[problems.Problem, Callable[..., Array]]:
    chosen = FAMILIES[family](dimension)

    def log_density(x: Array, offset: Array, inverse: Array, constant: Array) -> Array:
        return chosen.log_density(inverse @ (x - offset)) + constant

    return chosen, log_density


def with_draws(rng: Rng, is_healthy: bool, fault: str | None = None) -> Case:
    family, shape = rng.choice(list(FAMILIES)), SIZES[rng.integers(len(SIZES))]
    changes = HEALTHY if is_healthy else BROKEN
    fault, dimension = fault or rng.choice(list(changes)), shape[-1]
    family = rng.choice(list(MULTIMODAL)) if fault in LOST else family
    chosen, log_density = _mapped(family, dimension)
    # Keeping to one mode discards most of the draws.
    length = shape[1] * (50 if fault in LOST else 1)
    draws = np.array(chosen.sample(rng, shape[0] * length)).reshape(shape[0], length, dimension)
    draws = changes[fault](draws, rng)[:, : shape[1]]
    matrix, args, truth = _affine_map(rng, chosen)
    build = functools.partial(jc.from_draws, log_density, args[0] + draws @ matrix.T, 2, args)
    hidden = functools.partial(_lacks_hidden_modes, draws=draws, **chosen.data)
    return Case(family, fault, is_healthy, build, truth, *[hidden] * (family in MULTIMODAL))


def without_draws(rng: Rng) -> Case:
    """The prior's sampler is a normal that is a few times as wide as the posterior."""
    family, dimension = rng.choice(list(FAMILIES)), SIZES[rng.integers(len(SIZES))][-1]
    chosen, log_density = _mapped(family, dimension)
    low, high = np.quantile(chosen.sample(rng, 2000), [0.05, 0.95], axis=0)
    matrix, args, truth = _affine_map(rng, chosen)
    # Few points of a wide normal would fall inside a bounded support.
    width = rng.uniform(0.3, 0.4) if family in ("edges", "box") else rng.uniform(0.5, 2)
    centre, root = args[0] + matrix @ (low + high) / 2, width * matrix * (high - low)

    def sample_prior(key: Array) -> Array:
        return centre + root @ jax.random.normal(key, (dimension,))

    options = {"args": args, "prior_sampler": sample_prior}
    build = functools.partial(jc.from_logdensity, log_density, centre, **options)
    return Case(family, "no draws", True, build, truth)


def _affine_map(rng: Rng, chosen: problems.Problem) -> tuple[np.ndarray, tuple[Any, ...], float]:
    """Return the matrix, the arguments of the mapped density, and its log evidence."""
    dimension = chosen.dimension
    mixing = np.eye(dimension) + rng.integers(2) * 0.3 * rng.normal(size=(dimension, dimension))
    matrix = 10 ** rng.uniform(-3, 3, (dimension, 1)) * mixing
    offset, constant = matrix @ rng.normal(0, 30, dimension), rng.normal(0, 1000)
    truth = chosen.truth + constant + np.linalg.slogdet(matrix)[1]
    return matrix, (offset, np.linalg.inv(matrix), constant), truth


def _lacks_hidden_modes(
    miss: float, draws: Any, centres: Any, scales: Any, weights: Any, skewed: bool
) -> bool:
    """Say whether the error is the weight of modes that the draws lack and no start could reach.

    Starts lie 3 to 100 deviations from the other modes. Climbing leaves a start in the mode whose
    term of the density is the largest there, so a mode is hidden if that is true of none of them.
    """
    rng, visited = np.random.default_rng(0), np.round(draws[..., 0] / _MODE_GAP)
    hidden = []
    for index in np.setdiff1d(np.arange(len(weights)), visited).astype(int):
        others = rng.choice(np.delete(np.arange(len(weights)), index), _NUM_STARTS)
        radii = scales[others] * np.exp(rng.uniform(np.log(3), np.log(100), (_NUM_STARTS, 1)))
        starts = centres[others] + radii * rng.normal(size=(_NUM_STARTS, centres.shape[1]))
        z = (starts[:, None] - centres) / scales
        terms = 2 * z - np.exp(np.minimum(z, 50)) if skewed else -(z**2) / 2
        if index not in np.argmax(np.log(weights) + np.sum(terms - np.log(scales), axis=2), axis=1):
            hidden.append(weights[index])
    sets = (x for size in range(len(hidden)) for x in itertools.combinations(hidden, size + 1))
    return any(abs(miss - np.log1p(-sum(lacking))) < 0.02 for lacking in sets)
