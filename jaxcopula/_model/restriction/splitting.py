"""The probability of a rare region of standard normal noise, by multilevel splitting.

Each level is a smaller region than the last, and keeps a good share of its particles. Those are
spread out again by Markov chains, all of whose states count (Dau and Chopin's waste-free SMC). The
requirements are met one at a time. Relaxing all at once would be quicker to write, but an ordering
would then draw the particles to where a hierarchy's scale is zero, and lose the region.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

NUM_RUNS = 32
SMALLEST_SHARE = 1e-40
_KEPT, _STEPS = 0.15, 16  # the share of the particles that a level keeps, and moves in each
_ACCEPTANCE_SOUGHT, _RESEEDED = 0.4, 0.1
_MOST_ROTATED = 128  # dimensions
_MOST_STALLS = 3

Shortfalls = Callable[[np.ndarray, np.ndarray], np.ndarray]  # seeds, noise -> (row, requirement)


class Particles(NamedTuple):
    seeds: np.ndarray  # (run, particle)
    noise: np.ndarray  # (run, particle, dimension)
    shortfalls: np.ndarray  # (run, particle, requirement)


class Arrival(NamedTuple):
    shares: np.ndarray  # (run,): independent estimates; or bounds, if the region was not reached
    particles: Particles | None  # inside the region


def fresh(random: np.random.Generator, *shape: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw seeds, and noise of this shape."""
    return random.integers(2**32, size=shape[:-1], dtype=np.uint32), random.standard_normal(shape)


def split(random: np.random.Generator, function: Shortfalls, count: int, dimension: int) -> Arrival:
    """Make independent runs on one schedule. `function` is given `count` rows at a time."""

    def evaluated(seeds: np.ndarray, noise: np.ndarray) -> Particles:
        values = function(seeds.ravel(), noise.reshape(count, dimension))
        return Particles(seeds, noise, values.reshape(*seeds.shape, -1))

    size = count // NUM_RUNS
    found = _joined([evaluated(*fresh(random, NUM_RUNS, size, dimension)) for _ in range(_STEPS)])
    slack = np.full(found.shortfalls.shape[-1], np.inf)
    shares, scale, stalls = np.ones(NUM_RUNS), 1.0, 0
    while shares.mean() > SMALLEST_SHARE and stalls < _MOST_STALLS:
        old, slack = slack, _tightened(slack, found.shortfalls)
        stalls = stalls + 1 if np.array_equal(old, slack) else 0
        inside = np.all(found.shortfalls <= slack, axis=-1)
        shares = shares * inside.mean(axis=1)
        state = _resampled(random, found, inside, size)
        if not slack.any():
            return Arrival(shares, state)
        axes, spreads = _principal_axes(state.noise.reshape(count, dimension))
        states = []
        for _ in range(_STEPS):
            steps = np.minimum(scale * spreads, 1)
            new = evaluated(*_proposed(random, state, axes, steps))
            accepted = np.all(new.shortfalls <= slack, axis=-1)
            for ours, theirs in zip(new, state, strict=True):
                ours[~accepted] = theirs[~accepted]
            states.append(state := new)
            scale = min(scale * math.exp(accepted.mean() - _ACCEPTANCE_SOUGHT), 10)
        found = _joined(states)
    return Arrival(shares / size, None)


def _joined(states: list[Particles]) -> Particles:
    return Particles(*(np.concatenate(parts, axis=1) for parts in zip(*states, strict=True)))


def _tightened(slack: np.ndarray, shortfalls: np.ndarray) -> np.ndarray:
    """Impose as many more requirements as enough particles meet, or else part of the next one."""
    rows, slack = shortfalls.reshape(-1, len(slack)), slack.copy()
    wanted, pending = int(_KEPT * len(rows)), np.flatnonzero(slack)
    meeting = np.logical_and.accumulate(rows[:, pending] == 0, axis=1).sum(axis=0)
    slack[pending[meeting >= wanted]] = 0
    if meeting[0] < wanted:
        values = rows[:, pending[0]]
        # Whole numbers tie, so the level must be strictly below the worst of the particles.
        if len(better := values[values < values.max()]):
            slack[pending[0]] = np.sort(better)[:wanted][-1]
    return slack


def _resampled(
    random: np.random.Generator, found: Particles, inside: np.ndarray, size: int
) -> Particles:
    """A run that has none left has a share of zero, and goes on with copies of the best one's."""
    counts = inside.sum(axis=1)
    runs = np.where(counts > 0, np.arange(NUM_RUNS), counts.argmax())
    picks = [np.resize(random.permutation(np.flatnonzero(inside[run])), size) for run in runs]
    return Particles(*(part[runs[:, None], np.array(picks)] for part in found))


def _principal_axes(noise: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    if not 1 < noise.shape[1] <= _MOST_ROTATED:
        return None, noise.std(axis=0)
    # The covariance matrix would lose a direction as thin as 1e-8.
    _, lengths, axes = np.linalg.svd(noise - noise.mean(axis=0), full_matrices=False)
    return axes, lengths / math.sqrt(len(noise))


def _proposed(
    random: np.random.Generator, state: Particles, axes: np.ndarray | None, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take a Crank-Nicolson step along each axis, which leaves the normal density as it is."""
    seeds, noise = fresh(random, *state.noise.shape)
    old = state.noise if axes is None else state.noise @ axes.T
    noise = np.sqrt(1 - steps**2) * old + steps * noise
    seeds = np.where(random.random(seeds.shape) < _RESEEDED, seeds, state.seeds)
    return seeds, noise if axes is None else noise @ axes
