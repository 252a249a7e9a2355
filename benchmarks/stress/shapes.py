"""Posteriors whose shape is the trap: centred funnels, many aliases, and partial symmetries."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from scipy import special

import jaxcopula as jc
from benchmarks import periods
from benchmarks.case import Case

Rng = np.random.Generator
_SHAPE = (4, 500)


def _funnel_density(x, y, errors):
    spread = jnp.exp(x[1])
    prior = stats.norm.logpdf(x[0]) + stats.norm.logpdf(spread) + np.log(2) + x[1]
    terms = stats.norm.logpdf(x[2:], x[0], spread) + stats.norm.logpdf(y, x[2:], errors)
    return prior + jnp.sum(terms)


def _funnel_prior(count, key):
    z = jax.random.normal(key, (count + 2,))
    return jnp.concatenate([z[:1], jnp.log(jnp.abs(z[1:2])), z[0] + jnp.abs(z[1]) * z[2:]])


def centred_funnel(rng: Rng) -> Case:
    """A normal hierarchy as one raw vector, with exact draws, draws that lack the neck, or none."""
    count, kind = rng.choice([5, 20]), rng.choice(["exact", "a missed neck", "no draws"])
    errors = 10 ** rng.uniform(-0.7, 0.5) * rng.uniform(0.7, 1.4, count)
    y = rng.normal(rng.normal(), np.hypot(errors, rng.integers(2) * abs(rng.normal())))
    logs, step = np.linspace(-25, 3, 14001, retstep=True)
    precisions = 1 / (errors**2 + np.exp(2 * logs[:, None]))
    totals, sums = 1 + precisions.sum(axis=1), precisions @ y
    values = np.log(precisions / (2 * np.pi)).sum(axis=1) - np.log(totals * np.pi / 2)
    values = (values - precisions @ y**2 + sums**2 / totals - np.exp(2 * logs)) / 2 + logs
    truth, options = special.logsumexp(values) + np.log(step), {"args": (y, errors)}
    if kind == "no draws" or rng.integers(2):
        options["prior_sampler"] = functools.partial(_funnel_prior, count)
    if kind == "no draws":
        build = functools.partial(
            jc.from_logdensity, _funnel_density, np.zeros(count + 2), **options
        )
        return Case("centred funnel", "no draws", True, build, truth)
    shares = special.softmax(values)
    shares *= np.cumsum(shares) > (kind != "exact") * rng.uniform(0.02, 0.4)
    rows = rng.choice(len(logs), _SHAPE, p=shares / shares.sum())
    mean = rng.normal(sums[rows] / totals[rows], totals[rows] ** -0.5)[..., None]
    log_spread = (logs[rows] + step * rng.uniform(-0.5, 0.5, _SHAPE))[..., None]
    variances = 1 / (errors**-2 + np.exp(-2 * log_spread))
    effects = rng.normal(mean + variances * (y - mean) / errors**2, variances**0.5)
    draws = np.concatenate([mean, log_spread, effects], axis=-1)
    build = functools.partial(jc.from_draws, _funnel_density, draws, 2, **options)
    return Case(
        "centred funnel", "independent" if kind == "exact" else kind, kind == "exact", build, truth
    )


def many_aliases(rng: Rng) -> Case:
    """A periodic signal, with no draws or with chains that sit at one of its aliases."""
    series = periods.simulate(rng, span=rng.choice([50.0, 365.0]), amplitude=rng.uniform(0.8, 2))
    draws = periods.draws_at_an_alias(rng, series, _SHAPE) if rng.integers(2) else None
    build = functools.partial(jc.from_numpyro, periods.model, draws, series)
    kind = "no draws" if draws is None else "chains at one alias"
    return Case("many aliases", kind, draws is None, build, periods.truths(series)[0])


def _mirror_density(x, centre, low, high):
    inside = (x[0] > low) & (x[0] < high)
    value = stats.norm.logpdf(jnp.abs(x[0]), centre) + jnp.sum(stats.norm.logpdf(x[1:]))
    return jnp.where(inside, value, -jnp.inf)


def partial_symmetry(rng: Rng) -> Case:
    """A parameter is seen through its size, but the support cuts one of its two copies."""
    dimension, centre = rng.choice([1, 5]), rng.uniform(4, 12)
    low, high = -centre - rng.uniform(-1, 2.5), centre + rng.uniform(0, 10)
    sign = rng.choice([-1, 1])
    ends = special.ndtr(np.array([[0, -low], [0, high]]) - centre)
    draws = rng.normal(size=(*_SHAPE, dimension))
    draws[..., 0] = sign * (centre + special.ndtri(rng.uniform(*ends[int(sign > 0)], _SHAPE)))
    build = functools.partial(jc.from_draws, _mirror_density, draws, 2, (centre, low, high))
    return Case("partial symmetry", "chains in one copy", False, build, np.log(np.diff(ends).sum()))
