"""Integrals of a Stan density that need no sampler: it is normal, or its entries are independent.

Each form is only a guess until the density has matched it at draws from that guess.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, linalg, special

from jaxcopula._model.adapters.stan.models import Model, value_and_gradient

NUM_DRAWS = 512
_STEPS = np.geomspace(0.01, 1e15, 97)
_GRID = np.concatenate([-_STEPS[::-1], [0], _STEPS])
_REACH = 300  # on a logarithmic scale, beyond which a square overflows
_MIN_DECAY = 5e-5  # of a tail's logarithm; Gamma(0.001, 0.001) has 0.001
_MIN_STEPS = 7
_NEGLIGIBLE = 40  # nats
_MAX_PEAKS, _MAX_ZOOMS, _NUM_BISECTIONS, _MAX_PROBED = 6, 40, 60, 32


class Mass(NamedTuple):
    log: float  # inf if the density is improper, and NaN if it could not be measured
    error: float
    draws: np.ndarray  # unconstrained; they are only roughly the density's unless `log` is finite
    entry: int | None = None  # along which it is improper


class _Line(NamedTuple):
    """A density of one number, integrated."""

    log_mass: float
    error: float
    nodes: np.ndarray
    logs: np.ndarray
    has_wall: bool


class Integrand:
    """A model's density, with a point of its support.

    `transforms` has the same parameters and no statements. Draws are made from `uniforms`, which
    has a row for each draw and may have fewer columns than there are entries.
    """

    def __init__(
        self, model: Model, transforms: Model, start: np.ndarray, uniforms: np.ndarray
    ) -> None:
        self.model, self.transforms, self.start = model, transforms, start
        self.random = np.random.default_rng(0)
        more = self.random.random((NUM_DRAWS, max(len(start) - uniforms.shape[1], 0)))
        self.uniforms = np.hstack([uniforms[:, : len(start)], more])

    def value(self, point: np.ndarray) -> float:
        value = value_and_gradient(self.model, point, False)[0]
        return value if value < math.inf else -math.inf  # it has overflowed

    def gradient(self, point: np.ndarray) -> np.ndarray:
        return value_and_gradient(self.model, point, True)[1]

    def nearby(self) -> np.ndarray:
        return self.start + self.random.normal(size=(NUM_DRAWS, len(self.start)))

    def exact(self, has_cuts: bool) -> Mass | None:
        with np.errstate(all="ignore"):
            return self._as_normal() or self._by_entry(has_cuts)

    def in_order(self, length: int) -> Mass | None:
        """The mass with each `length` entries in order, if they are exchangeable."""
        if (mass := self.exact(has_cuts=True)) is None or not math.isfinite(mass.log):
            return None
        logs = np.array([self.value(x) for x in mass.draws])
        if not self._matches(self.random.permuted(mass.draws, axis=1), logs):
            return None
        return mass._replace(log=mass.log - len(self.start) // length * math.lgamma(length + 1))

    def _matches(self, draws: np.ndarray, logs: np.ndarray, tolerance: float = 1e-5) -> bool:
        slack = tolerance * (1 + len(self.start) ** 0.5)
        return all(abs(self.value(x) - y) < slack for x, y in zip(draws, logs, strict=True))

    def _is_separable(self) -> bool:
        """Whether moving some entries leaves the gradient of the others as it was."""
        first, size = self.gradient(self.start), len(self.start)
        for bit, side in itertools.product(range((size - 1).bit_length()), (0, 1)):
            moved = (np.arange(size) >> bit) % 2 == side
            other = self.gradient(self.start + moved * self.random.uniform(-0.1, 0.1, size))
            if np.any(np.abs(other - first)[~moved] > 1e-7 * (1 + np.abs(first[~moved]))):
                return False
        return True

    def _as_normal(self) -> Mass | None:
        start, size = self.start, len(self.start)
        slope = self.gradient(start)
        for step in np.ones(size), self.random.normal(size=size):
            change = (self.gradient(start + 1e6 * step) - slope) / 1e6
            for x in _GRID:
                gap = np.abs(self.gradient(start + x * step) - slope - x * change).max()
                if not gap < 1e-7 * np.abs([slope, x * change]).max():
                    return None
        white = special.ndtri(self.uniforms)
        if self._is_separable():
            roots = np.sqrt((slope - self.gradient(start + 1e3)) / 1e3)
            if not np.all(roots > 0):
                return Mass(math.inf, 0, self.nearby(), int(np.argmin(roots > 0)))
            mode = start + slope / roots**2
            draws = mode + white / roots
        else:
            precision = np.array([slope - self.gradient(start + 1e3 * x) for x in np.eye(size)])
            precision = (precision + precision.T) / 2e3
            scales = np.sqrt(np.maximum(np.diag(precision), 1e-300))
            least, direction = linalg.eigh(
                precision / scales / scales[:, None], subset_by_index=(0, 0)
            )
            if least[0] < 1e-14 * size:
                entries = np.flatnonzero(np.abs(direction) > 1e-6)
                return Mass(math.inf, 0, self.nearby(), entries[0] if len(entries) == 1 else None)
            factor = linalg.cholesky(precision)
            roots, mode = np.diag(factor), start + linalg.cho_solve((factor, False), slope)
            draws = mode + linalg.solve_triangular(factor, white.T).T
        top = self.value(mode)
        if not self._matches(draws, top - (white**2).sum(axis=1) / 2):
            return None
        return Mass(top + size * math.log(2 * math.pi) / 2 - np.log(roots).sum(), 0, draws)

    def _by_entry(self, has_cuts: bool) -> Mass | None:
        """Entries whose gradients agree wherever they are tried share one quadrature."""
        size, is_separable = len(self.start), self._is_separable()
        profiles = np.array([self.gradient(np.full(size, x)) for x in (-2.3, -0.4, 0.7, 3.1)]).T
        kinds: dict[str, list[int]] = {}
        for entry, profile in enumerate(profiles):
            key = " ".join(f"{x:.8g}" for x in profile)
            kinds.setdefault(str(entry) if "nan" in key else key, []).append(entry)
        if not is_separable:
            # Only a level that is free, or an entry that is, shows without a sampler.
            for members in [*(x[:1] for x in kinds.values()), list(range(size))][-_MAX_PROBED:]:
                if math.isinf(self._tails(*self._coarse(members, self.start))[0]):
                    return Mass(math.inf, 0, self.nearby(), None if members[1:] else members[0])
            return None
        base, lines, queue = self.start.copy(), [], list(kinds.values())
        while queue:
            members = queue.pop(0)
            if (line := self._along(members[0], base)) is None:
                return None
            if math.isinf(line.log_mass):
                return Mass(math.inf, 0, self.nearby(), members[0])
            if line.has_wall and size > 1:  # which gradients do not show
                if has_cuts:
                    return None
                members, queue = members[:1], queue + [[x] for x in members[1:]]
            base[members] = line.nodes[line.logs.argmax()]
            lines.append((members, line))
        log_mass = top = self.value(base)
        draws, logs = np.empty((NUM_DRAWS, size)), np.full(NUM_DRAWS, top)
        for members, line in lines:
            shares = special.softmax(line.logs + np.log(np.gradient(line.nodes)))
            chosen = np.searchsorted(np.cumsum(shares)[:-1], self.uniforms[:, members])
            draws[:, members] = line.nodes[chosen]
            logs += (line.logs[chosen] - line.logs.max()).sum(axis=1)
            log_mass += len(members) * (line.log_mass - line.logs.max())
        if size > 1 and not self._matches(draws, logs, 1e-4):
            return None
        return Mass(log_mass, sum(len(members) * x.error for members, x in lines), draws)

    def _coarse(self, entries: list[int], base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Steps from the base and the log densities there, as far as Stan's transform resolves."""

        def moved(step: float) -> np.ndarray:
            point = base.copy()
            point[entries] += step
            return point

        def is_resolved(step: float) -> bool:
            try:
                back = self.transforms.param_unconstrain(
                    self.transforms.param_constrain(moved(step))
                )
            except RuntimeError:
                return False
            return bool(np.abs(back - moved(step))[entries].max() < 1e-5 + 1e-9 * abs(step))

        steps = _GRID
        if not (is_resolved(1e6) and is_resolved(-1e6)):
            steps = np.array([x for x in _GRID if not x or (abs(x) < _REACH and is_resolved(x))])
        return steps, np.array([self.value(moved(x)) for x in steps])

    def _tails(self, steps: np.ndarray, logs: np.ndarray) -> tuple[float, float]:
        """The mass beyond the last steps and its error, as multiples of the largest density."""
        total = error = 0.0
        for ends in ([0, 1, 2], [-1, -2, -3]) if len(steps) >= _MIN_STEPS else ():
            height = math.exp(logs[ends[0]] - logs.max())
            outer, inner = np.diff(logs[ends]) / np.abs(np.diff(steps[ends]))
            if abs(steps[ends[0]]) > _REACH:  # a power law, which decays in the step's logarithm
                outer, inner = -np.diff(logs[ends]) / np.diff(np.log(np.abs(steps[ends]))) - 1
                height *= abs(steps[ends[0]])
            if height > math.exp(-_NEGLIGIBLE):
                total += height / outer if min(outer, inner) > _MIN_DECAY else math.inf
                error += height * abs(1 / outer - 1 / inner)
        return total, error

    def _along(self, entry: int, base: np.ndarray) -> _Line | None:
        steps, logs = self._coarse([entry], base)
        if len(steps) < _MIN_STEPS:
            return None
        if math.isinf(self._tails(steps, logs)[0]):
            return _Line(math.inf, 0, steps, logs, False)
        nodes, point = base[entry] + steps, base.copy()
        seen = dict(zip(nodes.tolist(), logs.tolist(), strict=True))

        def log_density(x: float) -> float:
            if x not in seen:
                point[entry] = x
                seen[x] = self.value(point)
            return seen[x]

        # Adaptive quadrature has to be shown where the peaks and the walls are.
        peaks = 1 + np.flatnonzero((logs[1:-1] > logs[:-2]) & (logs[1:-1] >= logs[2:]))
        highest = peaks[np.argsort(-logs[peaks])][:_MAX_PEAKS]
        marks = [y for x in highest for y in _zoom(log_density, *nodes[x - 1 : x + 2])]
        walls = [
            _wall(log_density, *nodes[x : x + 2][:: 1 if logs[x] > -np.inf else -1])
            for x in np.flatnonzero(np.diff(logs > -np.inf))
        ]
        edges = np.unique([*nodes[::4], nodes[-1], *marks, *walls])
        top, known = max(seen.values()), np.array(sorted(seen.items()))
        weights = known[:, 1] + np.log(np.gradient(known[:, 0]))
        useful = known[weights > weights.max() - _NEGLIGIBLE, 0]
        first, last = np.searchsorted(edges, [useful[0], useful[-1]])
        edges = edges[max(first - 1, 0) : last + 2]
        mass, error, *_ = integrate.quad(
            lambda x: math.exp(min(log_density(x) - top, 600)),
            *edges[[0, -1]],
            points=edges[1:-1],
            epsabs=0,
            epsrel=1e-9,
            limit=len(edges) + 100,
            full_output=True,
        )
        beyond, doubt = (x * math.exp(logs.max() - top) for x in self._tails(steps, logs))
        has_wall = any(log_density(x) > top - _NEGLIGIBLE / 2 for x in walls)
        mass += beyond
        nodes, logs = np.array(sorted(seen.items())).T
        return _Line(top + np.log(mass), (error + doubt) / mass, nodes, logs, has_wall)


def _zoom(f: Callable[[float], float], low: float, best: float, high: float) -> list[float]:
    """Brackets that close in on a peak until it is flat between them, and the peak."""
    marks = []
    for _ in range(_MAX_ZOOMS):
        marks += [low, high]
        if f(best) - min(f(low), f(high)) < 0.5:
            break
        nodes = np.unique([*np.linspace(low, best, 5), *np.linspace(best, high, 5)]).tolist()
        at = max(range(1, len(nodes) - 1), key=lambda x: f(nodes[x]))
        low, best, high = nodes[at - 1 : at + 2]
    return [*marks, best]


def _wall(f: Callable[[float], float], inside: float, outside: float) -> float:
    for _ in range(_NUM_BISECTIONS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if f(middle) > -math.inf else (inside, middle)
    return inside
