"""Running each stage once, however many plans ask for it, and adding up what they spend."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

Result = TypeVar("Result")


class Cost(NamedTuple):
    num_evaluations: Any = 0
    num_gradients: Any = 0  # how many of the evaluations included a gradient

    def plus(self, evaluations: Any, gradients: Any) -> "Cost":
        return Cost(self[0] + evaluations, self[1] + gradients)


class Stages:
    """Call it with a function and its arguments. The same objects give the same result, unspent.

    A revised plan changes only the later stages, so it does not repeat the earlier ones. Arguments
    are compared by identity, so whatever feeds a stage must come from a stage too, however cheap.
    """

    def __init__(self) -> None:
        self._done: dict[Any, tuple[Any, Any]] = {}
        self.cost = Cost()

    def __call__(self, stage: Callable[..., Result], *arguments: Any) -> Result:
        parts = getattr(stage, "__func__", stage), getattr(stage, "__self__", None), *arguments
        label = tuple(part if isinstance(part, int) else id(part) for part in parts)
        if label not in self._done:
            result = stage(*arguments)
            self._done[label] = result, parts  # while they live, their ids are not used again
            gradients = getattr(result, "num_gradients", 0)
            self.cost = self.cost.plus(getattr(result, "num_evaluations", gradients), gradients)
        return self._done[label][0]
