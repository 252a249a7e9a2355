"""What draws from a prior show once they have been to the unconstrained scale and back."""

from typing import NamedTuple

import numpy as np

_MIN_REPEATS = 3
_UNDERFLOW = 1e-30


class RoundTrip(NamedTuple):
    """Each field has the shape (draw, entry)."""

    values: np.ndarray
    free: np.ndarray
    back: np.ndarray

    @classmethod
    def of(cls, *fields: np.ndarray) -> "RoundTrip":
        return cls(*(np.reshape(field, (len(field), -1)) for field in fields))


def share_cut(trip: RoundTrip) -> float:
    """The share of the draws that the transform cannot reach."""
    values, free, back = (field[np.isfinite(trip.values).all(axis=1)] for field in trip)
    precision = np.finfo(values.dtype).eps
    sizes = np.abs(values).max(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        returned = np.abs(back - values) <= 10 * np.sqrt(precision) * sizes + _UNDERFLOW
    # A draw that has been rounded onto a bound, or onto the face of a simplex, is not cut off.
    on_bound = np.isinf(free)
    if free.shape == values.shape:
        cut = ~(returned | on_bound).all(axis=1)
    else:
        on_face = (np.abs(values) < 100 * precision * sizes) & values.any(axis=0)
        cut = ~(returned.all(axis=1) | on_bound.any(axis=1) | on_face.any(axis=1))
    return float(cut.sum() / max(len(cut), 1))


def point_mass(trip: RoundTrip) -> float | None:
    """A value that an entry takes again and again, unless rounding explains that."""
    num_draws, size = trip.values.shape
    # A large site is drawn only a few times, so its entries are pooled.
    pooled = size > num_draws and trip.free.shape == trip.values.shape
    ordered = np.sort(trip.values.reshape(-1, 1) if pooled else trip.values, axis=0)
    repeats = ordered[_MIN_REPEATS - 1 :] == ordered[: 1 - _MIN_REPEATS]
    suspects = repeats.any(axis=0)
    if trip.free.shape != trip.values.shape:  # such as the zeros of a triangular matrix
        suspects &= ~repeats.all(axis=0)
    for entry in np.flatnonzero(suspects):
        values, counts = np.unique(ordered[:, entry], return_counts=True)
        with np.errstate(invalid="ignore"):
            gaps = np.diff(values, prepend=-np.inf, append=np.inf)
            resolution = 4 * np.abs(np.spacing(values)) + _UNDERFLOW
            isolated = np.minimum(gaps[:-1], gaps[1:]) > resolution
        # Where a sampler's own numbers are coarse, the neighbouring values repeat as well.
        around = np.pad(counts, 1, constant_values=1)
        outstanding = counts >= _MIN_REPEATS * np.maximum(around[:-2], around[2:])
        outstanding &= counts >= len(ordered) / 2000
        if (found := values[isolated & outstanding]).size:
            return float(found[0])
    return None
