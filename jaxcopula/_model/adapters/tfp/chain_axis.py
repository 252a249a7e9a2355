"""Which of two leading axes runs over chains. TFP puts the draws first, and most others last."""

import numpy as np

from jaxcopula._model.adapters.sites import Sites
from jaxcopula._runtime.staging import is_concrete

_TOO_SHORT_FOR_A_CHAIN = 32
_MAX_ENTRIES_READ = 64


def find_chain_axis(values: Sites) -> int:
    """The axis along which neighbours are independent; if both are, the shape decides."""
    first, second = next(iter(values.values())).shape[:2]
    if second <= first:
        return 1
    if first == 1:
        return 0
    if is_concrete(values):
        entries = [
            np.reshape(x, (first, second, -1))[..., :_MAX_ENTRIES_READ] for x in values.values()
        ]
        down, across = _dependence(np.concatenate(entries, axis=-1))
        if max(down, across) > max(3 * min(down, across), 25 / (first * second)):
            return int(down > across)
    elif first > _TOO_SHORT_FOR_A_CHAIN:
        raise ValueError(
            f"Draws of the shape ({first}, {second}, ...) could have their chains along either "
            "axis. Pass chain_axis=1 if they are from TFP's samplers, or 0 if chains come first."
        )
    return int(first > _TOO_SHORT_FOR_A_CHAIN)


def _dependence(draws: np.ndarray) -> tuple[float, float]:
    """The mean squared correlation of neighbours along each axis, in side and in distance."""
    offsets = draws - np.median(draws, axis=(0, 1))
    distances = np.abs(offsets) - np.median(np.abs(offsets), axis=(0, 1))
    signs = np.sign(np.concatenate([offsets, distances], axis=-1))
    down, across = signs[1:] * signs[:-1], signs[:, 1:] * signs[:, :-1]
    return np.mean(down.mean(axis=(0, 1)) ** 2), np.mean(across.mean(axis=(0, 1)) ** 2)
