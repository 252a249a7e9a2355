"""What one seed of the stress test draws."""

from collections.abc import Callable
from typing import NamedTuple

import jaxcopula as jc


class Case(NamedTuple):
    family: str
    kind: str  # of the draws
    is_healthy: bool  # whether an answer is owed, and not a flag
    build: Callable[[], jc.Posterior]
    truth: float
    # From an estimate's error, whether it lacks just modes that no start could reach.
    lacks_hidden_modes: Callable[[float], bool] = lambda miss: False
