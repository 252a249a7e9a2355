"""`evidence`, with no draws, on a faint period among thousands of aliases.

    python -m benchmarks.periods

Each data set has 40 points at random times. Results are kept, so a run resumes.
"""

import argparse
import functools
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from scipy import special, stats

import jaxcopula as jc
from benchmarks.store import Store, is_wrong, summary

Series = tuple[np.ndarray, np.ndarray]  # times and observations
_NUM_POINTS, _SHORTEST, _LONGEST, _PRIOR_SCALE = 40, 1.0, 100.0, 2.0
_SPANS = (365.0, 1000.0, 3000.0)


def model(times: Any, y: Any) -> None:
    angles = 2 * np.pi * times / sample("period", dist.LogUniform(_SHORTEST, _LONGEST))
    sine, cosine = sample("amplitudes", dist.Normal(0, _PRIOR_SCALE).expand([2]))
    sample("y", dist.Normal(sine * jnp.sin(angles) + cosine * jnp.cos(angles)), obs=y)


def simulate(rng: np.random.Generator, span: float, amplitude: float) -> Series:
    times, period = np.sort(rng.uniform(0, span, _NUM_POINTS)), np.exp(rng.uniform(0.2, 3.5))
    return times, rng.normal(amplitude * np.sin(2 * np.pi * (times / period + rng.random())))


def _given_frequencies(series: Series, frequencies: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the log density of each frequency, and the amplitudes' means and covariances."""
    angles, y = 2 * np.pi * frequencies[:, None] * series[0], series[1]
    design = np.stack([np.sin(angles), np.cos(angles)], axis=1)
    covariances = np.linalg.inv(design @ design.swapaxes(1, 2) + np.eye(2) / _PRIOR_SCALE**2)
    means = np.einsum("fij,fj->fi", covariances, design @ y)
    gains = np.linalg.slogdet(covariances / _PRIOR_SCALE**2)[1] + np.sum(means * (design @ y), 1)
    log_prior = -np.log(frequencies * np.log(_LONGEST / _SHORTEST))
    return stats.norm.logpdf(y).sum() + gains / 2 + log_prior, means, covariances


def _midpoints(series: Series, low: float, high: float) -> tuple[np.ndarray, float]:
    edges, step = np.linspace(low, high, int(60 * series[0][-1] * (high - low)), retstep=True)
    return edges[1:] - step / 2, step


def truths(series: Series) -> list[float]:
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


def draws_at_an_alias(rng: np.random.Generator, series: Series, shape: tuple[int, int]) -> Any:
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


def estimate(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    series = simulate(rng, _SPANS[seed % len(_SPANS)], rng.uniform(1.0, 1.6))
    started = time.process_time()
    run = summary(jc.evidence(jax.random.key(seed), jc.from_numpyro(model, None, series)))
    seconds, (truth, second) = time.process_time() - started, truths(series)
    return run | {"miss": run["estimate"] - truth, "gap": abs(truth - second), "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--again", action="store_true", help="forget our earlier estimates")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jc.EvidenceWarning)  # flags are counted instead
    store, runs = Store("periods"), []
    for seed in range(options.first_seed, options.first_seed + options.runs):
        if options.again:
            store.forget(str(seed), "run")
        runs.append(store.get(str(seed), "run", functools.partial(estimate, seed)))
        print(f"seed {seed}: {runs[-1]}", flush=True)
    kept = [run for run in runs if run["reliable"]]
    print(
        f"{len(kept)} of {len(runs)} are reliable, with an RMSE of "
        f"{np.sqrt(np.mean([run['miss'] ** 2 for run in kept])):.4f}, and "
        f"{sum(is_wrong(run['miss'], run['error']) for run in kept)} of those are wrong. The "
        f"median run took {np.median([run['seconds'] for run in runs]):.0f} s of processor time. "
        f"Two computations of a truth differ by at most {max(run['gap'] for run in runs):.1g}."
    )


if __name__ == "__main__":
    main()
