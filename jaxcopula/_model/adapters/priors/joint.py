"""The integral of a density of several entries, where quadrature cannot reach."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

_NUM_BRIDGED = 2048
_DEGREES_OF_FREEDOM = 5
_MAX_SHARE_LOST = 0.01

MAX_DIMENSION = 300  # a fit takes the square of this many evaluations
_MAX_FITS, _MAX_GROWTH = 16, 30
_NUM_POINTS, _NUM_ROUNDS = 2**13, 3
_ROWS_AT_ONCE = 2**14
_FLAT = 1e8  # a width that stands for none
_TAILS = (3, 3000)  # the degrees of freedom of the proposal's two halves

LogDensity = Callable[[np.ndarray], np.ndarray | None]


class LogMass(NamedTuple):
    value: float
    error: float


def log_mass(log_density: LogDensity, draws: np.ndarray) -> LogMass | None:
    """Bridge the density's own draws to a Student's t. None if too much is lost to rounding.

    A geometric bridge is crude, but both of its averages have a bounded variance for any shape.
    """
    finite = np.isfinite(draws).all(axis=1)
    if finite.mean() < 1 - _MAX_SHARE_LOST or len(draws) < 4 * _NUM_BRIDGED:
        return None
    used, rest = np.split(draws[finite].astype(float), [_NUM_BRIDGED])
    rest = np.clip(rest, *np.quantile(rest, [0.02, 0.98], axis=0))
    centre, scale = rest.mean(axis=0), rest.std(axis=0)
    if not np.all(scale > 0):
        return None
    correlation = np.atleast_2d(np.corrcoef(rest.T)) + 1e-6 * np.eye(len(centre))
    proposal = stats.multivariate_t(shape=correlation, df=_DEGREES_OF_FREEDOM, seed=0)
    proposals = centre + scale * proposal.rvs(_NUM_BRIDGED).reshape(used.shape)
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
        error = math.sqrt(2 / _NUM_BRIDGED) * np.exp(-max(top, bottom))
    return LogMass(top - bottom, float(error))


def _log_mean(logs: np.ndarray) -> float:
    return float(special.logsumexp(logs) - math.log(len(logs)))


def log_integral(
    log_density: LogDensity, dimension: int, draws: np.ndarray | None
) -> LogMass | None:
    """Sample by importance about any `draws`, or else the mode. None if it has no mode."""

    def evaluate(points: np.ndarray) -> np.ndarray:
        blocks = np.array_split(points, -(-len(points) // _ROWS_AT_ONCE))
        found = [np.full(len(x), np.nan) if (y := log_density(x)) is None else y for x in blocks]
        return np.nan_to_num(np.concatenate(found, dtype=float), nan=-np.inf, neginf=-np.inf)

    with np.errstate(all="ignore"):
        fit = _fit_normal(evaluate, dimension) if draws is None else _moments(draws)
        if fit is None:
            return None
        centre, axes = fit
        halves = [stats.multivariate_t(np.zeros(dimension), df=x, seed=x) for x in _TAILS]
        for _ in range(_NUM_ROUNDS):
            white = np.vstack([x.rvs(_NUM_POINTS).reshape(-1, dimension) for x in halves])
            log_proposal = np.logaddexp(*(x.logpdf(white) for x in halves)) - np.log(2)
            logs = evaluate(centre + white @ axes.T) - log_proposal + np.linalg.slogdet(axes)[1]
            weights = special.softmax(logs)
            if not 20 * dimension < 1 / np.sum(weights**2) < len(white) / 4:
                break  # the weights are too uneven to learn from, or even enough already
            centre = centre + axes @ (weights @ white)
            axes = axes @ np.linalg.cholesky(np.atleast_2d(np.cov(white.T, aweights=weights)))
    error = np.sqrt(max(np.sum(weights**2) - 1 / len(white), 0))
    return LogMass(_log_mean(logs), float(error))


def _moments(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = draws[np.isfinite(draws).all(axis=1)].astype(float)
    centre = rows.mean(axis=0)
    return centre, np.transpose(np.linalg.qr(rows - centre, mode="r")) / np.sqrt(len(rows))


def _fit_normal(
    evaluate: Callable[[np.ndarray], np.ndarray], dimension: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Newton's method, with differences over a standard deviation, which a kink does not upset."""
    if dimension > MAX_DIMENSION:
        return None
    centre, axes = np.zeros(dimension), np.eye(dimension)
    first, second = np.tril_indices(dimension, -1)
    for _ in range(_MAX_FITS):
        steps = np.vstack([axes.T, axes.T[first] + axes.T[second]])
        here, ahead, behind = np.split(
            evaluate(centre + np.vstack([0 * centre, steps, -steps])), [1, 1 + len(steps)]
        )
        falls = 2 * here - ahead - behind
        if not np.isfinite(here) or np.abs(axes).max() > _FLAT:
            return None
        if not np.isfinite(falls).all():
            axes = axes / _MAX_GROWTH
            continue
        hessian = np.diag(falls[:dimension])
        hessian[first, second] = (falls[dimension:] - falls[first] - falls[second]) / 2
        curvatures, turn = np.linalg.eigh(hessian)
        change = turn / np.sqrt(np.maximum(np.abs(curvatures), _MAX_GROWTH**-2))
        newton = change.T @ (ahead - behind)[:dimension] / 2
        axes = axes @ change
        trials = centre + np.append(0, 2.0 ** np.arange(-12, 8))[:, None] * (axes @ newton)
        centre, before = trials[np.argmax(values := evaluate(trials))], here
        if values.max() - before < 0.1 and np.all((curvatures > 0.5) & (curvatures < 2)):
            break
    return centre, axes
