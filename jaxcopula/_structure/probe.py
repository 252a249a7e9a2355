"""Evaluating a density at rows of points, and keeping count."""

from typing import Any, NamedTuple

import numpy as np

from jaxcopula._numerics import loops
from jaxcopula._numerics.staging import is_eager
from jaxcopula._posterior.target import Target, evaluate, evaluate_rows, evaluate_with_gradients


class Sample(NamedTuple):
    """Draws with what is known at them. A gradient that is not usable is NaN."""

    points: Any  # (row, dimension)
    log_densities: Any
    gradients: Any


class Probe:
    """Outside `jit`, its results are NumPy's."""

    def __init__(self, target: Target, traced_chunk_size: int | None = None) -> None:
        self._target, self._chunk_size = target, traced_chunk_size
        self.num_gradients = 0

    def log_densities(self, points: Any) -> Any:
        if is_eager((self._target, points)):
            return evaluate_rows(self._target, np.asarray(points), False)[0]
        return loops.in_chunks(evaluate, self._target, points, self._chunk_size)

    def sample(self, points: Any) -> Sample:
        self.num_gradients += len(points)
        if is_eager((self._target, points)):
            return Sample(points, *evaluate_rows(self._target, np.asarray(points), True))
        found = loops.in_chunks(evaluate_with_gradients, self._target, points, self._chunk_size)
        return Sample(points, *found)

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
