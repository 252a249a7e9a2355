"""The mass of a prior that a cut leaves, by counting its draws."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

GOAL, MAX_BATCHES = 0.002, 128  # the goal is for the error of the log mass
_BATCH_DRAWS, _BATCH_NUMBERS = 2**15, 2**19
_NEGLIGIBLE = 1e-9  # a weight, as from a penalty of -1e10 that stands in for minus infinity


class Mass(NamedTuple):
    """The mean of a weight over prior draws."""

    draws: int = 0
    total: float = 0.0
    squares: float = 0.0
    largest: float = 0.0
    is_pure: bool = True  # whether every weight was 0 or 1

    def add(self, log_weights: np.ndarray) -> "Mass":
        weights = np.exp(np.minimum(np.where(np.isnan(log_weights), -np.inf, log_weights), 100))
        return Mass(
            self.draws + len(weights),
            self.total + weights.sum(),
            self.squares + np.square(weights).sum(),
            max(self.largest, weights.max()),
            self.is_pure and bool(np.all((weights < _NEGLIGIBLE) | (log_weights == 0))),
        )

    @property
    def log(self) -> float:
        return math.log(self.total / self.draws) if self.largest >= _NEGLIGIBLE else -math.inf

    @property
    def error(self) -> float:
        if self.log == -math.inf:
            return math.inf
        return math.sqrt(max(self.squares / self.total**2 - 1 / self.draws, 0))


def batch_size(numbers_in_a_draw: int) -> int:
    return int(np.clip(_BATCH_NUMBERS // max(numbers_in_a_draw, 1), 1, _BATCH_DRAWS))


def count_draws(
    batches: Callable[[int], Sequence[np.ndarray]], goal: float = GOAL, most: int = MAX_BATCHES
) -> list[Mass]:
    """Average each of a batch's arrays of log weights, until the first has a small enough error."""
    masses: list[Mass] = []
    for number in range(most):
        columns = batches(number)
        pairs = zip(masses or [Mass()] * len(columns), columns, strict=True)
        masses = [mass.add(column) for mass, column in pairs]
        if masses[0].error < goal and masses[0].draws >= 1 / goal:
            break
    return masses
