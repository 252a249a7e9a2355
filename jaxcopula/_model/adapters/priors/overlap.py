"""The integral of a density of several entries, from draws that should have come from it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

_NUM_POINTS = 2048
_DEGREES_OF_FREEDOM = 5
_MAX_SHARE_LOST = 0.01


class LogMass(NamedTuple):
    value: float
    error: float


def log_mass(
    log_density: Callable[[np.ndarray], np.ndarray | None], draws: np.ndarray
) -> LogMass | None:
    """A geometric bridge to a Student's t, or None if too much is lost to rounding.

    It is crude, but whatever the density's shape, both of its averages have a bounded variance.
    """
    finite = np.isfinite(draws).all(axis=1)
    if finite.mean() < 1 - _MAX_SHARE_LOST or len(draws) < 4 * _NUM_POINTS:
        return None
    used, rest = np.split(draws[finite].astype(float), [_NUM_POINTS])
    rest = np.clip(rest, *np.quantile(rest, [0.02, 0.98], axis=0))
    centre, scale = rest.mean(axis=0), rest.std(axis=0)
    if not np.all(scale > 0):
        return None
    correlation = np.atleast_2d(np.corrcoef(rest.T)) + 1e-6 * np.eye(len(centre))
    proposal = stats.multivariate_t(shape=correlation, df=_DEGREES_OF_FREEDOM, seed=0)
    proposals = centre + scale * proposal.rvs(_NUM_POINTS).reshape(used.shape)
    points = np.concatenate([used, proposals])
    if (logs := log_density(points)) is None:
        return None
    halves = (logs - proposal.logpdf((points - centre) / scale) + np.log(scale).sum()) / 2
    at_draws, at_proposals = np.split(halves, 2)
    at_proposals = np.where(at_proposals < np.inf, at_proposals, -np.inf)
    if not np.isfinite(at_draws).any() and not np.isfinite(at_proposals).any():
        return None if np.isnan(at_draws).all() else LogMass(-np.inf, 0.0)
    if np.isfinite(at_draws).mean() < 1 - _MAX_SHARE_LOST:
        return None
    top = _log_mean(at_proposals)
    bottom = _log_mean(-at_draws[np.isfinite(at_draws)])
    # If the density integrates to 1, each average is that of terms whose mean square is 1.
    with np.errstate(over="ignore"):
        error = math.sqrt(2 / _NUM_POINTS) * np.exp(-max(top, bottom))
    return LogMass(top - bottom, float(error))


def _log_mean(logs: np.ndarray) -> float:
    return float(special.logsumexp(logs) - math.log(len(logs)))
