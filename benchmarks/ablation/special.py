"""Posteriors of kinds that the other benchmarks lack, each made for the purpose of one route."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxcopula as jc
from benchmarks.stress.case import Case

_SHAPE, _PRIOR_SCALE = (4, 500), 10.0
_NEEDLE_MASSES, _NEEDLE_SCALES = np.array([0.5, 0.5, 1e-4]), np.array([0.05, 0.05, _PRIOR_SCALE])


def _needle_density(x, place):
    first = norm.logpdf(x[0], jnp.array([0, place, 0]), _NEEDLE_SCALES) + np.log(_NEEDLE_MASSES)
    return jax.nn.logsumexp(first) + jnp.sum(norm.logpdf(x[1:]))


def _wide_prior(key):
    return _PRIOR_SCALE * jax.random.normal(key, (6,))


def needle(seed: int) -> Case:
    """One parameter has a second narrow peak on a plateau, as a change point may."""
    rng = np.random.default_rng(seed)
    draws = rng.normal(size=(*_SHAPE, 6)) * [_NEEDLE_SCALES[0], *[1] * 5]
    options = {"args": (rng.uniform(3, 15),), "prior_sampler": _wide_prior}
    build = functools.partial(jc.from_draws, _needle_density, draws, 2, **options)
    return Case("needle", "missed modes", False, build, math.log(_NEEDLE_MASSES.sum()))


def _packed_density(x, groups):
    means, log_scales = jnp.split(x, 2)
    terms = norm.logpdf(groups[..., None], means, jnp.exp(log_scales))
    return jnp.sum(jax.nn.logsumexp(terms, axis=-1)) + jnp.sum(norm.logpdf(x, 0, 1e3))


def _far_apart(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Return groups of data, exact draws of their means and log scales, and one copy's evidence.

    The prior is so wide that it is constant over the posterior, to within 0.001.
    """
    groups = rng.normal(50 * np.arange(count)[:, None], 1, (count, size := 40))
    centres, squares = groups.mean(axis=1), size * groups.var(axis=1)
    variances = squares / rng.chisquare(size - 1, (*_SHAPE, count))
    draws = np.concatenate(
        [rng.normal(centres, (variances / size) ** 0.5), np.log(variances) / 2], -1
    )
    each = (
        math.lgamma((size - 1) / 2)
        - (size - 1) / 2 * np.log(np.pi * squares)
        - np.log(4 * size) / 2
    )
    return groups, draws, each.sum() + float(norm.logpdf(draws.mean(axis=(0, 1)), 0, 1e3).sum())


def packed_mixture(count: int) -> Case:
    """A mixture whose means and log scales lie end to end in one vector."""
    groups, draws, one_copy = _far_apart(np.random.default_rng(count), count)
    build = functools.partial(jc.from_draws, _packed_density, draws, 2, (groups,))
    return Case("packed mixture", "one copy", True, build, one_copy + math.lgamma(count + 1))


def _weighted_density(position, groups):
    logs = jax.nn.log_sigmoid(position["odds"] * np.array([1, -1]))
    means, log_scales = position["means"], position["log_scales"]
    terms = logs + norm.logpdf(groups[..., None], means, jnp.exp(log_scales))
    prior = jnp.sum(logs + norm.logpdf(means, 0, 1e3) + norm.logpdf(log_scales, 0, 1e3))
    return jnp.sum(jax.nn.logsumexp(terms, axis=-1)) + prior


def weighted_pair(seed: int) -> Case:
    """Two components whose one weight is uniform, so that a swap negates its log odds."""
    groups, rows, one_copy = _far_apart(rng := np.random.default_rng(seed), 2)
    shape = groups.shape[1] + 1
    odds = np.log(rng.gamma(shape, size=_SHAPE) / rng.gamma(shape, size=_SHAPE))
    draws = {"means": rows[..., :2], "log_scales": rows[..., 2:], "odds": odds}
    build = functools.partial(jc.from_draws, _weighted_density, draws, 2, (groups,))
    truth = one_copy + 2 * math.lgamma(shape) - math.lgamma(2 * shape) + math.log(2)
    return Case("weighted pair", "one copy", True, build, truth)


def _low_mode_density(x):
    return jnp.logaddexp(norm.logpdf(x).sum(), norm.logpdf(x, 20).sum() - 40)


def lost_chain(seed: int) -> Case:
    """One chain sits in a mode of no mass."""
    draws = np.random.default_rng(seed).normal(size=(*_SHAPE, 5))
    draws[0] += 20
    build = functools.partial(jc.from_draws, _low_mode_density, draws, 2)
    return Case("low mode", "a lost chain", True, build, 0.0)


SPECIAL = {
    "needle": (needle, range(16)),
    "packed mixture": (packed_mixture, (3, 6)),
    "weighted pair": (weighted_pair, range(2)),
    "lost chain": (lost_chain, range(2)),
}
