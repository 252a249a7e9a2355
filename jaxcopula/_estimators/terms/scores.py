"""The evidences of the sub-models that have been scored, and draws from their mixture."""

import warnings

import jax
import numpy as np
from jax import Array

from jaxcopula._estimators.many.run import evidence_many
from jaxcopula._model.posterior import SubModels
from jaxcopula._results.evidence import Evidence
from jaxcopula._results.terms import formulas_of
from jaxcopula._runtime.checks import EvidenceWarning

NUM_AVERAGED = 4000
_MOST_NUMBERS, _FEWEST_KEPT, _MOST_KEPT = 2**22, 4, 512  # draws, in all and for each model
_MOST_USES = 4  # of one draw in the average


class Scores:
    """Results in the order in which their models were scored.

    Attributes:
        doubt: What is wrong with the first result that is not reliable.
    """

    def __init__(
        self, key: Array, family: SubModels, size: int, target_error: float, progress: bool
    ) -> None:
        """`size` is the number of models that there may be, times that of their parameters."""
        self._key, self._family = key, family
        self._target_error, self._progress, self._num_calls = target_error, progress, 0
        self._num_kept = int(np.clip(_MOST_NUMBERS // max(size, 1), _FEWEST_KEPT, _MOST_KEPT))
        self._draws: list[list[np.ndarray]] = []
        self.log_evidence, self.std_error = np.zeros((2, 0))
        self.reliable, self.doubt = np.zeros(0, bool), ""

    def add(self, models: np.ndarray) -> np.ndarray:
        """Score these models, and return their log evidences."""
        results = self._estimate(models)
        for row in np.flatnonzero(~np.isfinite(results.log_evidence))[:1]:
            raise ValueError(f"No probability can be computed. {self._fault(models, results, row)}")
        for row in np.flatnonzero(~results.reliable)[:1]:
            self.doubt = self.doubt or self._fault(models, results, row)
        self.log_evidence = np.append(self.log_evidence, results.log_evidence)
        self.std_error = np.append(self.std_error, results.std_error)
        self.reliable = np.append(self.reliable, results.reliable)
        self._draws.append(jax.tree.leaves(results.draws))
        return np.asarray(results.log_evidence)

    def average(
        self, random: np.random.Generator, models: np.ndarray, weights: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Draw the coefficients, giving each of the scored models its share of the draws."""
        places = (np.arange(NUM_AVERAGED) + random.random()) / NUM_AVERAGED
        owners = np.searchsorted(np.cumsum(weights[:-1]), places)
        turns = np.arange(NUM_AVERAGED) - np.searchsorted(owners, owners)
        # A model that needs far more draws than were kept is run again, as often as it takes.
        runs, slots = np.divmod(turns, _MOST_USES * self._num_kept)
        begins = (runs > 0) & (slots == 0)
        rows = np.where(runs > 0, len(models) + np.cumsum(begins) - 1, owners)
        batches = list(self._draws)
        if begins.any() and batches[0]:
            again = self._estimate(models[owners[begins]])
            is_sound = np.append(np.ones(len(models), bool), again.reliable)
            rows = np.where(is_sound[rows], rows, owners)
            batches.append(jax.tree.leaves(again.draws))
        order = random.permutation(NUM_AVERAGED)
        slots = random.permutation(self._num_kept)[slots % self._num_kept]
        draws = [np.concatenate(x)[rows, slots][order] for x in zip(*batches, strict=True)]
        return self._family.coefficients(random, models[owners[order]], draws)

    def _estimate(self, models: np.ndarray) -> Evidence:
        self._num_calls += 1
        key = jax.random.fold_in(self._key, self._num_calls)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EvidenceWarning)  # it would speak of data sets
            return evidence_many(
                key,
                self._family.build,
                models,
                self._target_error,
                num_draws=self._num_kept,
                progress=self._progress,
            )

    def _fault(self, models: np.ndarray, results: Evidence, row: int) -> str:
        name = formulas_of(self._family.names, models[row : row + 1])[0]
        return " ".join([f"For {name!r}:", *jax.tree.map(lambda x: x[row], results).messages[:1]])
