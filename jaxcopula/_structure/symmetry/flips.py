"""Signs that flip together across arrays, as a factor's loadings do with its correlations.

No list of shapes could name them all. But a climb that ends at a copy of the highest peak shows
one, by the signs in which the two differ.
"""

from collections.abc import Sequence

import jax
import numpy as np

from jaxcopula._structure.modes.search import Search
from jaxcopula._structure.probe import Probe
from jaxcopula._structure.symmetry.moves import Mirror

_SAME_SIZE = 0.5  # in the units of the climbs
_CLEARLY_SIGNED = 0.1
_MOST_COPIES = 32


def flips_between_peaks(probe: Probe, found: Search) -> list[Mirror]:
    """Return candidates, from a search of the density with nothing folded."""
    found = jax.device_get(found)
    ends, heights = found.climbs.ends.points / found.scales, found.climbs.ends.log_densities
    top = ends[np.argmax(np.where(found.climbs.arrived, heights, -np.inf))]
    is_clear = np.abs(top) > _CLEARLY_SIGNED
    copies = ends[np.all(np.abs(np.abs(ends) - np.abs(top)) < _SAME_SIZE, axis=1)]
    differs = (copies * top < 0) & is_clear
    patterns, firsts = np.unique(differs, axis=0, return_index=True)
    if not len(copies := copies[firsts[patterns.any(axis=1)][:_MOST_COPIES]]):
        return []
    # An entry near zero shows no sign, but its slope does, once the others are moved alike.
    peaks = np.concatenate([top[None], copies])
    move = np.random.default_rng(0).normal(size=len(top)) * is_clear
    moved = (peaks + np.sign(peaks) * move) * found.scales
    slopes = np.nan_to_num(probe.sample(moved.astype(ends.dtype)).gradients * found.scales)
    agreement = copies * top + np.where(is_clear, 0, slopes[1:] * slopes[0])
    return [_flip(row) for row in agreement < -(_CLEARLY_SIGNED**3)]


def independent(mirrors: Sequence[Mirror], sizes: np.ndarray) -> list[Mirror]:
    """Return flips that generate the same copies, each with a large entry that it alone moves.

    This is Gauss-Jordan elimination modulo 2, with the columns in order of `sizes`.
    """
    rows, rank = np.array([mirror.moved for mirror in mirrors]).reshape(-1, len(sizes)), 0
    for column in np.argsort(-sizes):
        if rows[rank:, column].any():
            pivot = rank + int(np.argmax(rows[rank:, column]))
            rows[[rank, pivot]] = rows[[pivot, rank]]
            rows[rows[:, column] & (np.arange(len(rows)) != rank)] ^= rows[rank]
            rank += 1
    return list(map(_flip, rows[:rank]))


def _flip(is_negated: np.ndarray) -> Mirror:
    return Mirror(np.where(is_negated, -1, 1).astype(np.int8), np.arange(len(is_negated)))
