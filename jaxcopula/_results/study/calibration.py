"""Whether models' probabilities are calibrated, after Modrak, Stroppel and Buerkner (2025)."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

_FALSE_ALARMS = 0.05  # over all the tests together
_LEAST_REDRAWS, _REDRAWS_IN_THE_TAIL = 999, 10
_BAND_REDRAWS = 400


class Calibration(NamedTuple):
    """Each array has an entry for each model."""

    mean: np.ndarray
    mean_error: np.ndarray
    mean_p_value: np.ndarray
    miscalibration: np.ndarray
    miscalibration_p_value: np.ndarray
    level: float  # a test fails if its p-value is below this

    @property
    def passed(self) -> np.ndarray:
        return np.minimum(self.mean_p_value, self.miscalibration_p_value) >= self.level


class Forecasts:
    """Probabilities of an event. Those that are equal must be recalibrated alike."""

    def __init__(self, probability: np.ndarray) -> None:
        self._probability = probability
        self.levels, self._places, self._counts = np.unique(
            probability, return_inverse=True, return_counts=True
        )
        self._random = np.random.default_rng(0)  # so that a study has one verdict

    def hits(self, happened: np.ndarray) -> np.ndarray:
        """Count the events at each level."""
        return np.bincount(self._places, happened)

    def redrawn(self) -> np.ndarray:
        """Draw the counts that calibrated probabilities might have met."""
        return self.hits(self._random.random(len(self._probability)) < self._probability)

    def recalibrated(self, hits: np.ndarray) -> np.ndarray:
        return optimize.isotonic_regression(hits / self._counts, weights=self._counts).x

    def miscalibration(self, hits: np.ndarray) -> float:
        """Return the Brier score, less that of the recalibrated probabilities."""
        old, new = self.levels, self.recalibrated(hits)
        gains = (old - new) * (self._counts * (old + new) - 2 * hits)
        return float(gains.sum()) / len(self._probability)

    def band(self) -> np.ndarray:
        """Return where 95% of calibrated curves lie, at each level."""
        curves = [self.recalibrated(self.redrawn()) for _ in range(_BAND_REDRAWS)]
        return np.quantile(curves, [0.025, 0.975], axis=0)


def check_calibration(
    probability: np.ndarray, true_model: np.ndarray, prior: np.ndarray
) -> Calibration:
    """Test each model against the rest. A data set without probabilities has a row of NaN."""
    count, num_models = probability.shape
    is_true, is_known = true_model[:, None] == np.arange(num_models), ~np.isnan(probability[:, 0])
    num_tested = 1 if num_models == 2 else num_models  # the second of two mirrors the first
    level = _FALSE_ALARMS / (2 * num_tested)

    # Leaving out the failures would shift the mean. The truth has the same expectation.
    filled = np.where(is_known[:, None], probability, is_true)
    # A 0 and a 1 stand for the rare, decisive data sets that a small study may not have met.
    spread = np.vstack([filled, np.zeros(num_models), np.ones(num_models)]).std(axis=0, ddof=1)
    mean, error = filled.mean(axis=0), spread / math.sqrt(count)
    mean_p_value = 2 * stats.t.sf(abs(mean - prior) / error, count + 1)

    redraws = max(_LEAST_REDRAWS, round(_REDRAWS_IN_THE_TAIL / level))
    pairs = zip(probability[is_known].T[:num_tested], is_true[is_known].T, strict=False)
    found = np.resize([_binary_test(*pair, redraws) for pair in pairs], (num_models, 2))
    return Calibration(mean, error, mean_p_value, found[:, 0], found[:, 1], level)


def _binary_test(probability: np.ndarray, happened: np.ndarray, redraws: int) -> list[float]:
    forecasts = Forecasts(probability)
    seen = forecasts.miscalibration(forecasts.hits(happened))
    as_bad = sum(forecasts.miscalibration(forecasts.redrawn()) >= seen for _ in range(redraws))
    return [seen, (1 + as_bad) / (1 + redraws)]
