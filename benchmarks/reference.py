"""The true log evidence of each problem, by long importance sampling where none is known."""

import json

import jax
import numpy as np
from scipy.special import logsumexp

import jaxcopula as jc
from benchmarks.draws import problem, replicates
from benchmarks.store import FOLDER

_NUM_BATCHES, _BATCH = 100, 20_000


def truth(name: str) -> tuple[float, float]:
    """The log evidence and its standard error."""
    known = problem(name).truth
    if known is not None:
        return known, 0.0
    path = FOLDER / f"{name}.truth.json"
    if not path.exists():
        path.write_text(json.dumps(_importance_sample(name)))
    value, error = json.loads(path.read_text())
    return value, error


def _importance_sample(name: str) -> tuple[float, float]:
    """Plain, independent importance sampling, which is unbiased whatever the proposal.

    The proposal is an equal mixture of a fitted density and the same density widened, so that
    its tails cover the posterior's. No bridge, draw weighting or Sobol point is involved.
    """
    chosen = problem(name)
    draws = replicates(name, 1)[0]
    posterior = jc.from_draws(chosen.log_density, draws, batch_ndims=2)
    fitted = jc.evidence(jax.random.key(0), posterior).approximation
    centre, widening = np.median(draws, axis=(0, 1)), 1 + 1 / np.sqrt(chosen.dimension)
    log_density = jax.jit(jax.vmap(chosen.log_density))

    def log_mean_weight(index: int) -> float:
        points = np.array(fitted.sample(jax.random.fold_in(jax.random.key(1), index), _BATCH))
        points[::2] = centre + widening * (points[::2] - centre)
        wide = fitted.log_prob(centre + (points - centre) / widening)
        log_q = np.logaddexp(fitted.log_prob(points), wide - chosen.dimension * np.log(widening))
        log_f = np.concatenate([log_density(part) for part in np.split(points, 10)])
        return logsumexp(np.nan_to_num(log_f - log_q, nan=-np.inf)) - np.log(_BATCH / 2)

    logs = np.array([log_mean_weight(index) for index in range(_NUM_BATCHES)])
    value = logsumexp(logs) - np.log(_NUM_BATCHES)
    return float(value), float(np.std(np.exp(logs - value), ddof=1) / np.sqrt(_NUM_BATCHES))
