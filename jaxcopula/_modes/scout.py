"""One search for peaks, from the draws and from far beyond them, on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcopula._modes import starts
from jaxcopula._modes.climb import Climbs, climb
from jaxcopula._modes.peaks import Peaks, find_peaks, most_peaks
from jaxcopula._structure.probe import Probe

BATCH = 64
MAX_STEPS = 120
MAX_SHAPED_DIMENSION = 256  # beyond this a peak's Hessian, or a mixture, costs too much
_CHAINS_FOLLOWED = 8
_POOL, _ON_LINES = 512, 2048


class Effort(NamedTuple):
    num_starts: int
    allowance: int  # evaluations in all


class Scouting(NamedTuple):
    climbs: Climbs  # the first are from the chains
    num_from_chains: int
    scales: np.ndarray
    peaks: Peaks | None  # None if there are too many parameters to shape them


@np.errstate(all="ignore")
def scout(
    rng: np.random.Generator,
    probe: Probe,
    chains: np.ndarray,
    from_prior: np.ndarray,
    given: np.ndarray,
    gather: Callable[[np.ndarray], np.ndarray] | None,
    effort: Effort,
) -> Scouting | None:
    """None if the density has no gradient.

    Args:
        rng: A generator.
        probe: Evaluates the density, with none of its copies folded away.
        chains: (chain, draw, dimension).
        from_prior: Rows, of which there may be none.
        given: Rows that are to be climbed from, besides the others.
        gather: Sends points to the copy of their mode that is kept.
        effort: How hard to look.
    """
    end = probe.num_gradients + effort.allowance
    dimension, share = chains.shape[-1], effort.num_starts // 8
    followed = np.unique(np.linspace(0, len(chains) - 1, _CHAINS_FOLLOWED).astype(int))
    times = np.linspace(0, chains.shape[1] - 1, max(2, share // len(followed)) + 1).astype(int)[1:]
    near = probe.sample(chains[followed[:, None], times].reshape(-1, dimension))
    if np.mean(np.isfinite(near.gradients).all(axis=1)) < 0.5:
        return None
    rows = chains.reshape(-1, dimension)[:: max(1, chains[..., 0].size // 256)]
    centre, spread = np.median(rows, axis=0), np.std(rows, axis=0, dtype=float).astype(rows.dtype)
    scales = _scales(spread, near.gradients)

    is_small = dimension <= MAX_SHAPED_DIMENSION
    size = min(_POOL * effort.num_starts // BATCH, effort.allowance // 8) if is_small else BATCH
    distant = starts.around(rng, centre, spread, size)
    pool = np.where(np.isfinite(from_prior), from_prior, distant[0]) if len(from_prior) else distant
    chosen = [near.points]
    if is_small:
        anchor = near.points[np.argmax(near.log_densities)]
        budget = min(_ON_LINES, effort.allowance // 4)
        chosen.append(starts.along_lines(probe, anchor, spread, pool, budget, 2 * share))
        chosen.append(starts.highest(probe, pool[-size:], share))
    chosen += [distant[-share:], pool[: effort.num_starts], distant]
    points = np.concatenate([np.concatenate(chosen)[: effort.num_starts], given])

    left = (end - probe.num_gradients) * 3 // 4
    climbs = climb(probe, points, scales, min(MAX_STEPS, left // len(points)))
    if gather is not None:
        climbs = climbs._replace(ends=probe.sample(gather(climbs.ends.points)))
    affordable = min(most_peaks(dimension), (end - probe.num_gradients) // (4 * dimension))
    if not is_small or affordable < 1:
        return Scouting(climbs, len(near.points), scales, None)
    widths = 10 * np.maximum(spread, np.median(np.abs(pool - centre), axis=0))
    peaks = find_peaks(probe, climbs, scales, widths, affordable)
    return Scouting(climbs, len(near.points), scales, peaks)


def _scales(spread: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Between the marginal deviation and the conditional one, which other modes do not inflate."""
    conditional = 0.8 / np.nanmean(np.abs(gradients), axis=0)
    return np.fmin(spread, np.fmin(np.sqrt(spread * conditional), 4 * conditional))
