"""Evaluating a density at rows of points, and keeping count."""

from typing import Any, NamedTuple

import numpy as np

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._runtime import loops


class Sample(NamedTuple):
    """Draws with what is known at them. A gradient that is not usable is NaN."""

    points: Any  # (row, dimension)
    log_densities: Any
    gradients: Any


class Probe:
    """Outside `jit`, its results are NumPy's. Use it outside loops, or it will miscount."""

    def __init__(self, target: Target) -> None:
        self.target, self.num_gradients = target, 0

    def sample(self, points: Any) -> Sample:
        self.num_gradients += len(points)
        return Sample(points, *evaluate_rows(self.target, points, True))

    def changes(self, points: Any, gradients: Any, moves: Any) -> Any:
        """Return how far the gradient falls along (..., dimension) moves, or 0 where unknown.

        For short moves this is their product with the negative Hessian. It needs no second
        derivative, and it is exactly zero between parameters that share no term of the density.
        """
        moved = (points + moves).astype(points.dtype)
        found = self.sample(moved.reshape(-1, moved.shape[-1])).gradients.reshape(moved.shape)
        return loops.arrays_for(found).nan_to_num(gradients - found, posinf=0, neginf=0)

    def mean_changes(self, draws: Sample, moves: Any, count: int) -> Any:
        """Average `changes` over some of the draws. Alternate signs cancel their skewness."""
        rows, before = np.linspace(0, len(draws.points) - 1, count).astype(int), self.num_gradients
        xp, signs = loops.arrays_for((draws, moves)), np.resize([1, -1], count).astype(moves.dtype)
        points, gradients, signs = draws.points[rows], draws.gradients[rows], xp.asarray(signs)

        def add(state: tuple[Any, Any]) -> tuple[Any, Any]:
            at, total = state
            return at + 1, total + signs[at] * self.changes(
                points[at], gradients[at], signs[at] * moves
            )

        total = loops.repeat(count, add, (xp.int32(0), xp.zeros_like(moves)))[1]
        self.num_gradients = before + count * len(moves)
        return total / count


@np.errstate(divide="ignore")
def short_steps(draws: Sample) -> Any:
    """Return a fraction of each conditional deviation, as a power of two, which rounds exactly."""
    xp = loops.arrays_for(draws)
    sizes = xp.fmin(1 / xp.std(draws.gradients, axis=0), xp.std(draws.points, axis=0))
    return xp.exp2(xp.round(xp.log2(sizes / 4)))
