"""Evaluating a density at any number of points, in chunks of one shape, and keeping count."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcopula._numerics import loops
from jaxcopula._posterior.target import HostTarget, Target, evaluate, evaluate_with_gradients


class Sample(NamedTuple):
    """Draws with what is known at them. A gradient that is not usable is NaN."""

    points: Any  # (row, dimension)
    log_densities: Any
    gradients: Any


class Probe:
    def __init__(self, target: Target, chunk_size: int | None = None) -> None:
        self._target, self._chunk_size = target, chunk_size
        self.num_gradients = 0

    def log_densities(self, points: Any) -> Any:
        return self._evaluate(evaluate, points)

    def sample(self, points: Any) -> Sample:
        self.num_gradients += len(points)
        return Sample(points, *self._evaluate(evaluate_with_gradients, points))

    def _evaluate(self, function: Callable[[Target, Any], Any], points: Any) -> Any:
        if isinstance(self._target, HostTarget):  # it has nothing to compile, and padding costs
            return jax.device_get(function(self._target, points))
        return loops.in_chunks(function, self._target, points, self._chunk_size)

    def changes(self, point: np.ndarray, gradient: np.ndarray, moves: Any) -> np.ndarray:
        """How far the gradient falls along each of a matrix's rows; 0 where that is not known.

        For short moves this is their product with the negative Hessian. It needs no second
        derivative, and it is exactly zero between parameters that share no term of the density.
        """
        changes = gradient - self.sample((point + moves).astype(point.dtype)).gradients
        return np.nan_to_num(changes, copy=False, posinf=0, neginf=0)

    def mean_changes(self, draws: Sample, moves: np.ndarray, count: int) -> np.ndarray:
        """`changes`, averaged over some of the draws. Alternate signs cancel their skewness."""
        rows = np.linspace(0, len(draws.points) - 1, count).astype(int)
        total = np.zeros(moves.shape)
        for number, row in enumerate(rows):
            sign = (-1) ** number
            total += sign * self.changes(draws.points[row], draws.gradients[row], sign * moves)
        return total / count


def short_steps(draws: Sample) -> np.ndarray:
    """A fraction of each conditional deviation, as a power of two, which rounding leaves whole."""
    with np.errstate(divide="ignore"):
        sizes = np.fmin(1 / np.std(draws.gradients, axis=0), np.std(draws.points, axis=0))
    return np.exp2(np.round(np.log2(sizes / 4)))
