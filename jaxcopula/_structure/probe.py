"""Evaluating a density at rows of points, and keeping count."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._runtime import loops
from jaxcopula._runtime.staging import lightly_compiled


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

    def changes(self, points: np.ndarray, gradients: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return how far the gradient falls along (..., dimension) moves, or 0 where unknown.

        For short moves this is their product with the negative Hessian. It needs no second
        derivative, and it is exactly zero between parameters that share no term of the density.
        It runs on the host.
        """
        moved = (points + moves).astype(points.dtype)
        found = self.sample(moved.reshape(-1, moved.shape[-1])).gradients.reshape(moved.shape)
        return np.nan_to_num(gradients - found, posinf=0, neginf=0)

    def mean_changes(self, draws: Sample, moves: Array, count: int) -> Array:
        """Average such changes over some draws. Alternate signs cancel their skewness."""
        rows = np.linspace(0, len(draws.points) - 1, count).astype(int)
        points, gradients = draws.points[rows], draws.gradients[rows]

        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            found = evaluate_rows(self.target, _moved(state[0], points, moves), True)[1]
            return _added(*state, gradients, found)

        self.num_gradients += count * len(moves)
        return loops.repeat(count, add, (np.int32(0), np.zeros(moves.shape, moves.dtype)))[1]


@lightly_compiled
def _moved(number: Array, points: Array, moves: Array) -> Array:
    return points[number] + jnp.where(number % 2, -moves, moves)


@lightly_compiled
def _added(number: Array, mean: Array, gradients: Array, found: Array) -> tuple[Array, Array]:
    falls = jnp.nan_to_num(gradients[number] - found, posinf=0, neginf=0) / len(gradients)
    return number + 1, mean + jnp.where(number % 2, -falls, falls)


@lightly_compiled
def short_steps(draws: Sample) -> Array:
    """Return a fraction of each conditional deviation, as a power of two, which rounds exactly."""
    sizes = jnp.fmin(1 / jnp.std(draws.gradients, axis=0), jnp.std(draws.points, axis=0))
    return jnp.ldexp(jnp.ones_like(sizes), jnp.frexp(sizes / 4 / 2**0.5)[1])
