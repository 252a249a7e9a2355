"""The integral of a smooth density of up to four parameters, by two independent rules."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats

LogDensity = Callable[[np.ndarray], np.ndarray]  # (point, parameter) -> (point,)
_NODES_AN_AXIS = {1: 801, 2: 161, 3: 81, 4: 49}
_REACH = 40.0  # in the units of the parameters, which takes in a funnel's neck


def by_grid(log_density: LogDensity, dimension: int, nodes: int | None = None) -> float:
    """Use the trapezoid rule, on a grid that is fine at the mode and coarse far from it."""
    centre, widths = _peak(log_density, dimension)
    axes, log_weights = [], []
    for middle, width in zip(centre, widths, strict=True):
        end = np.arcsinh(max(_REACH / width, 12))
        steps, spacing = np.linspace(-end, end, nodes or _NODES_AN_AXIS[dimension], retstep=True)
        axes.append(middle + width * np.sinh(steps))
        log_weights.append(np.log(width * np.cosh(steps) * spacing))
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, dimension)
    return _total(log_density, points, sum(np.meshgrid(*log_weights)).ravel())


def by_sampling(log_density: LogDensity, dimension: int) -> float:
    """Use importance sampling, with Sobol points from independent Cauchy margins."""
    centre, widths = _peak(log_density, dimension)
    uniforms = stats.qmc.Sobol(dimension, rng=0).random_base2(11 + 2 * dimension)
    points = stats.cauchy.ppf(uniforms, centre, widths)
    log_weights = -stats.cauchy.logpdf(points, centre, widths).sum(axis=1) - np.log(len(points))
    near = np.all(np.abs(points - centre) < np.maximum(_REACH, 12 * widths), axis=1)
    return _total(log_density, points[near], log_weights[near])


@np.errstate(all="ignore")
def _values(log_density: LogDensity, points: np.ndarray) -> np.ndarray:
    return np.nan_to_num(log_density(points), nan=-1e300, posinf=-1e300, neginf=-1e300)


def _total(log_density: LogDensity, points: np.ndarray, log_weights: np.ndarray) -> float:
    chunks = np.array_split(points, -(-len(points) // 512))
    values = np.concatenate([_values(log_density, chunk) for chunk in chunks])
    return float(special.logsumexp(values + log_weights))


def _peak(log_density: LogDensity, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode, and along each axis the distance at which the log density has lost 1/2."""
    pool = np.random.default_rng(0).normal(0, 2, (512, dimension))
    start = pool[np.argmax(_values(log_density, pool))]
    found = optimize.minimize(
        lambda x: -_values(log_density, x[None])[0], start, method="Nelder-Mead"
    )
    distances = np.geomspace(1e-5, 10, 128)
    widths = []
    for axis in np.eye(dimension):
        sides = [_values(log_density, found.x + x * distances[:, None] * axis) for x in (1, -1)]
        widths.append(distances[np.argmax(-found.fun - np.minimum(*sides) > 0.5) or -1])
    return found.x, np.array(widths)
