"""Which candidates leave the density unchanged, to within rounding, at the draws."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jaxcopula._structure.probe import Probe, Sample
from jaxcopula._structure.symmetry import candidates
from jaxcopula._structure.symmetry.moves import Mirror, Relabelling, Space

_CONFIRMING_DRAWS = 16
# A symmetry of one mode need not hold in another. Far from the draws rounding is larger, though,
# and a transform may saturate, so only a plain and repeated failure counts there.
_FAR_POINTS, _FARTHEST, _FAR_TOLERANCE, _MOST_FAR_FAILURES = 48, 30.0, 0.02, 3
_MOST_ELEMENTS = 2**22  # in the candidates of one kind, all told
_SWAPS_AT_AN_END = 2  # most long axes hold no labels, and a few swaps show that


class Tester:
    """Screens each candidate at one draw, and confirms the few that pass at many."""

    def __init__(self, probe: Probe, space: Space, rows: np.ndarray, allowance: int) -> None:
        self._probe, self._space, self._end = probe, space, probe.num_gradients + allowance
        self._flat = rows[np.linspace(0, len(rows) - 1, _CONFIRMING_DRAWS).astype(int)]
        self._rows = rows

    def relabellings(self, matters: Callable[[Relabelling], bool]) -> list[Relabelling]:
        shapes = self._space.shapes
        passed = self._screen(candidates.relabellings(shapes), _SWAPS_AT_AN_END)
        found: list[Relabelling] = []
        moved: set[int] = set()
        for whole in passed or self._screen(candidates.packed_relabellings(shapes), 1):
            for part in self._classes(whole):
                entries = set(np.concatenate(part.axes, axis=None).tolist())
                is_new = not entries <= moved and not any(_within(x, part) for x in found)
                if is_new and matters(part) and self._confirms(part):
                    found.append(part)
                    moved |= entries
        return found

    def mirrors(self, tried: Iterable[Mirror]) -> list[Mirror]:
        """Each moves a coordinate that none before it does, so none is a product of others."""
        found, moved = [], np.zeros(self._flat.shape[1], bool)
        for mirror in self.screened(tried):
            is_new = (mirror.moved & ~moved).any() and self._affords(2 * _FAR_POINTS)
            is_new = is_new and self._holds(mirror(self._flat), self._values).all()
            if is_new and self._holds_far(mirror(self._far.points), self._far.log_densities):
                found.append(mirror)
                moved |= mirror.moved
        return found

    def screened(self, tried: Iterable[Mirror]) -> list[Mirror]:
        """Return those that hold at one draw."""
        if not (chosen := list(itertools.islice(tried, self._room(self._flat.shape[1])))):
            return []
        images = np.stack([mirror(self._flat[0]) for mirror in chosen])
        return list(itertools.compress(chosen, self._holds(images, self._values[0])))

    def _screen(self, tried: Iterable[Relabelling], at_an_end: int) -> list[Relabelling]:
        swaps = (
            (whole, label)
            for whole in tried
            for label in range(whole.num_labels - 1)
            if min(label, whole.num_labels - 2 - label) < at_an_end
        )
        size = self._space.num_entries
        screened = list(itertools.islice(swaps, self._room(size)))
        if not screened:
            return []
        sources = np.concatenate([x.sources(_swaps(x, [label]), size) for x, label in screened])
        passed = itertools.compress(screened, self._holds_for_entries(sources, [0] * len(sources)))
        return list({id(whole): whole for whole, _ in passed}.values())

    def _classes(self, whole: Relabelling) -> Iterator[Relabelling]:
        """Runs of labels whose neighbours can be swapped, so that any order of them will do."""
        labels = np.arange(whole.num_labels)
        if not self._affords(len(labels)):
            return
        sources = whole.sources(_swaps(whole, labels[:-1]), self._space.num_entries)
        linked = self._holds_for_entries(sources, [-1] * len(sources))
        for members in np.split(labels, np.flatnonzero(~linked) + 1):
            if len(members) > 1:
                yield Relabelling(tuple(axis[members] for axis in whole.axes))

    def _confirms(self, part: Relabelling) -> bool:
        if not self._affords(3 * _FAR_POINTS):
            return False
        labels = np.tile(np.arange(part.num_labels), (_FAR_POINTS, 1))
        orders = np.random.default_rng(0).permuted(labels, axis=1)
        orders = np.where((orders == labels).all(1, keepdims=True), np.roll(labels, 1, 1), orders)
        sources, near = part.sources(orders, self._space.num_entries), np.arange(len(self._flat))
        if not self._holds_for_entries(sources[near], near).all():
            return False
        entries, old_log_jacobians = self._space.entries(self._far.points)
        flat = self._space.flat(np.take_along_axis(entries, sources, axis=1), self._flat)
        inside = np.isfinite(flat).all(axis=1)
        flat = np.where(inside[:, None], flat, self._flat[0])
        expected = self._far.log_densities - old_log_jacobians + self._space.entries(flat)[1]
        return self._holds_far(flat, np.where(inside, expected, np.nan))

    def _holds_far(self, flat: np.ndarray, expected: np.ndarray) -> bool:
        gaps = np.abs(self._probe.sample(flat).log_densities - expected)
        depths = np.abs(expected - np.max(self._values))
        failures = np.isfinite(gaps) & (gaps > 1 + _FAR_TOLERANCE * depths)
        return bool(np.sum(failures) <= _MOST_FAR_FAILURES)

    def _holds_for_entries(self, sources: np.ndarray, rows: Any) -> np.ndarray:
        entries, old_log_jacobians = (values[rows] for values in self._entries)
        moved = np.take_along_axis(entries, sources, axis=1)
        flat = self._space.flat(moved, self._flat)
        inside = np.isfinite(flat).all(axis=1)
        flat = np.where(inside[:, None], flat, self._flat[rows])
        # Entries that break a constraint, such as a sum of 1, do not come back as they were.
        back, log_jacobians = self._space.entries(flat)
        inside &= np.isclose(back, moved, rtol=1e-3, atol=self._tolerance).all(axis=1)
        if inside.any():
            expected = self._values[rows] - old_log_jacobians + log_jacobians
            inside[inside] = self._holds(flat[inside], expected[inside])
        return inside

    def _holds(self, flat: np.ndarray, expected: np.ndarray) -> np.ndarray:
        return np.abs(self._probe.sample(flat).log_densities - expected) <= self._tolerance

    @functools.cached_property
    def _values(self) -> np.ndarray:
        return self._probe.sample(self._flat).log_densities

    @functools.cached_property
    def _far(self) -> Sample:
        rng, rows = np.random.default_rng(0), self._rows
        radii = np.geomspace(2, _FARTHEST, _FAR_POINTS)[:, None] * np.std(rows, axis=0)
        points = rows[rng.integers(len(rows), size=_FAR_POINTS)] + rng.normal(0, radii)
        return self._probe.sample(points.astype(rows.dtype))

    @functools.cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        return self._space.entries(self._flat)

    @functools.cached_property
    def _tolerance(self) -> float:
        size = np.max(np.abs(self._values)) + self._flat.shape[1]
        return max(1e-6, 16 * float(np.finfo(self._flat.dtype).eps * size))

    def _room(self, size: int) -> int:
        left = self._end - self._probe.num_gradients - len(self._flat)
        return max(0, min(left // 2, _MOST_ELEMENTS // size))

    def _affords(self, count: int) -> bool:
        return self._probe.num_gradients + count <= self._end


def _swaps(relabelling: Relabelling, labels: Any) -> np.ndarray:
    """The permutations that swap each of these labels with the next."""
    orders = np.tile(np.arange(relabelling.num_labels), (len(labels), 1))
    rows, labels = np.arange(len(labels)), np.asarray(labels)
    orders[rows, labels], orders[rows, labels + 1] = labels + 1, labels
    return orders


def _within(smaller: Relabelling, larger: Relabelling) -> bool:
    """Whether `larger` does all that `smaller` does, so that the two cannot be counted apart."""
    return all(any(np.array_equal(x, y) for y in larger.axes) for x in smaller.axes)
