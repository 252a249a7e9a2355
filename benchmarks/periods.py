"""A faint period among thousands of aliases. Each data set has 40 points at random times."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from scipy import special, stats

import jaxcopula as jc
from benchmarks.case import Case, Series
from benchmarks.store import Store

Observed = tuple[np.ndarray, np.ndarray]  # times and observations
_NUM_POINTS, _SHORTEST, _LONGEST, _PRIOR_SCALE = 40, 1.0, 100.0, 2.0
_SPANS = (365.0, 1000.0, 3000.0)


def model(times: Any, y: Any) -> None:
    angles = 2 * np.pi * times / sample("period", dist.LogUniform(_SHORTEST, _LONGEST))
    sine, cosine = sample("amplitudes", dist.Normal(0, _PRIOR_SCALE).expand([2]))
    sample("y", dist.Normal(sine * jnp.sin(angles) + cosine * jnp.cos(angles)), obs=y)


def simulate(rng: np.random.Generator, span: float, amplitude: float) -> Observed:
    times, period = np.sort(rng.uniform(0, span, _NUM_POINTS)), np.exp(rng.uniform(0.2, 3.5))
    return times, rng.normal(amplitude * np.sin(2 * np.pi * (times / period + rng.random())))


def _given_frequencies(series: Observed, frequencies: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the log density of each frequency, and the amplitudes' means and covariances."""
    angles, y = 2 * np.pi * frequencies[:, None] * series[0], series[1]
    design = np.stack([np.sin(angles), np.cos(angles)], axis=1)
    covariances = np.linalg.inv(design @ design.swapaxes(1, 2) + np.eye(2) / _PRIOR_SCALE**2)
    means = np.einsum("fij,fj->fi", covariances, design @ y)
    gains = np.linalg.slogdet(covariances / _PRIOR_SCALE**2)[1] + np.sum(means * (design @ y), 1)
    log_prior = -np.log(frequencies * np.log(_LONGEST / _SHORTEST))
    return stats.norm.logpdf(y).sum() + gains / 2 + log_prior, means, covariances


def _midpoints(series: Observed, low: float, high: float) -> tuple[np.ndarray, float]:
    edges, step = np.linspace(low, high, int(60 * series[0][-1] * (high - low)), retstep=True)
    return edges[1:] - step / 2, step


def truths(series: Observed) -> list[float]:
    """Use the midpoint rule in the frequency, and again in its logarithm."""
    frequencies, step = _midpoints(series, 1 / _LONGEST, 1 / _SHORTEST)
    logs, log_step = _midpoints(series, -np.log(_LONGEST), -np.log(_SHORTEST))
    first, second = (
        np.concatenate([_given_frequencies(series, x)[0] for x in np.array_split(grid, 50)])
        for grid in (frequencies, np.exp(logs))
    )
    return [
        special.logsumexp(first + np.log(step)),
        special.logsumexp(second + logs + np.log(log_step)),
    ]


def draws_at_an_alias(rng: np.random.Generator, series: Observed, shape: tuple[int, int]) -> Any:
    """Draw exactly from one of the five highest peaks, between the valleys on either side."""
    frequencies, step = _midpoints(series, 1 / _LONGEST, 1 / _SHORTEST)
    values = _given_frequencies(series, frequencies)[0]
    peaks = np.append(0, np.cumsum(np.diff(np.sign(np.diff(values)), prepend=0) > 0))
    highest = list(dict.fromkeys(peaks[np.argsort(-values)].tolist()))[:5]
    shares = special.softmax(np.where(peaks == rng.choice(highest), values, -np.inf))
    chosen = rng.choice(frequencies, shape, p=shares) + step * rng.uniform(-0.5, 0.5, shape)
    _, means, covariances = _given_frequencies(series, chosen.ravel())
    noise = np.einsum("fij,fj->fi", np.linalg.cholesky(covariances), rng.normal(size=means.shape))
    return {"period": 1 / chosen, "amplitudes": (means + noise).reshape(*shape, 2)}


def case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    series = simulate(rng, _SPANS[seed % len(_SPANS)], rng.uniform(1.0, 1.6))
    truth, second = Store("periods").get(str(seed), "truth", lambda: truths(series))
    build = functools.partial(jc.from_numpyro, model, None, series)
    return Case("faint period", "none", True, build, truth, second_truth=second)


CATALOGUE = [Series("faint period", "none", case, 40, range(3))]
