"""Which of the peaks that a search found are news, given the draws and their own evidence."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from jaxcopula._modes.peaks import Peaks
from jaxcopula._modes.scout import Scouting

LEAST_LOG_SHARE = math.log(0.002)  # of the evidence, for a mode to be worth measuring
_FEWEST_VISITS = 0.1  # as a share of those that a peak's mass calls for
_MOST_SURPRISE = 2.0  # in log f - log q - log Z, at a peak that the fit already covers
_LEVEL_GROUND = 0.05  # the largest gradient at a true peak, in the draws' deviations

LogRatio = Callable[[np.ndarray], np.ndarray]  # points -> log f - log q - log Z


def unvisited(
    peaks: Peaks, num_from_chains: int, rows: np.ndarray, log_evidence: float, surprise: LogRatio
) -> np.ndarray:
    """The indices of peaks with mass that neither the draws nor their fit account for."""
    shares = peaks.log_masses - log_evidence
    news = shares > LEAST_LOG_SHARE
    owners = peaks.owners[:num_from_chains]
    news[owners[owners >= 0]] = False
    reach = special.chdtri(rows.shape[1], 0.01)
    for index in np.flatnonzero(news):
        white = (rows - peaks.points[index]) @ peaks.whitenings[index]
        visits = np.mean(np.sum(white**2, axis=1) < reach)
        news[index] = visits < _FEWEST_VISITS * math.exp(min(shares[index], 0))
    indices = np.flatnonzero(news)
    return indices[~(surprise(peaks.points[indices]) < _MOST_SURPRISE)] if news.any() else indices


def has_several(peaks: Peaks, num_from_chains: int) -> bool:
    """Whether the chains climb to more than one peak, or more than one has mass."""
    owners = peaks.owners[:num_from_chains]
    with np.errstate(invalid="ignore"):
        heavy = peaks.log_masses - np.max(peaks.log_masses) > LEAST_LOG_SHARE
    return len(set(owners[owners >= 0])) > 1 or heavy.sum() > 1


def rival_heights(scouting: Scouting, rows: np.ndarray, surprise: LogRatio) -> np.ndarray:
    """For peaks whose shapes are unknown: those outside the draws that are as high as theirs."""
    (points, heights, gradients), count = scouting.climbs.ends, scouting.num_from_chains
    centre, spread = np.mean(rows, axis=0), np.std(rows, axis=0)
    level = np.max(np.abs(gradients * spread), axis=1) < _LEVEL_GROUND
    outside = np.max(np.abs(points - centre) / spread, axis=1) > 6
    apart = np.min([np.max(np.abs(points - x) / spread, axis=1) for x in points[:count]], 0) > 6
    high = heights - np.max(heights[:count]) > LEAST_LOG_SHARE
    rivals = points[np.argsort(-heights)][(level & outside & apart & high)[np.argsort(-heights)]]
    return rivals[~(surprise(rivals) < _MOST_SURPRISE)] if len(rivals) else rivals
