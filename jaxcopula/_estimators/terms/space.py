"""Which sets of terms are models, and their prior probabilities."""

import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcopula._results.terms import find_term, needs_of


class Space(NamedTuple):
    """A model is a row of Booleans, one for each term."""

    needs: np.ndarray  # (term, term): whether the first is in no model without the second
    is_tested: np.ndarray  # the others are in every model
    beta: tuple[float, float] | None  # of a beta-binomial prior on the number of tested terms

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        tested: Sequence[str],
        always: Sequence[str],
        model_prior: str | tuple[float, float],
    ) -> "Space":
        needs, (is_asked, is_kept) = needs_of(names), np.zeros((2, len(names)), bool)
        is_asked[[find_term(x, names) for x in tested]] = True
        is_kept[[find_term(x, names) for x in always]] = True
        is_tested = is_asked & ~is_kept & ~(is_kept @ needs)
        for outer, inner in np.argwhere(needs & ~is_tested[:, None] & is_tested):
            raise ValueError(
                f"{names[inner]!r} cannot be left out while {names[outer]!r} stays. Name both in "
                "terms, or take the second out of the model."
            )
        return cls(needs, is_tested, _read_prior(model_prior))

    @property
    def order(self) -> list[int]:
        """The tested terms, each after all that it needs."""
        return [x for x in np.argsort(self.needs.sum(axis=1), kind="stable") if self.is_tested[x]]

    def all_models(self, most: int) -> np.ndarray | None:
        """Return every model, or None if there are more than so many."""
        models = ~self.is_tested[None]
        for term in self.order:
            larger = models[models[:, self.needs[term]].all(axis=1)]
            if len(models) + len(larger) > most:
                return None
            larger[:, term] = True
            models = np.vstack([models, larger])
        return models

    def is_open(self, models: np.ndarray) -> np.ndarray:
        """Mark the terms that each model is free to have or to lack, given the lower ones."""
        return self.is_tested & (~models @ self.needs.T.astype(float) == 0)

    def log_prior(self, models: np.ndarray) -> np.ndarray:
        """It sums to 1 only if no tested term needs another."""
        count, sizes = self.is_tested.sum(), models[:, self.is_tested].sum(axis=1)
        if self.beta is None:
            return np.full(len(models), -count * math.log(2))
        a, b = self.beta
        return special.betaln(a + sizes, b + count - sizes) - special.betaln(a, b)


def _read_prior(prior: str | tuple[float, float]) -> tuple[float, float] | None:
    named = {"uniform": None, "beta-binomial": (1.0, 1.0)}
    if isinstance(prior, str) and prior in named:
        return named[prior]
    is_pair = isinstance(prior, tuple | list) and len(prior) == 2
    if is_pair and all(isinstance(x, numbers.Real) and 0 < float(x) < math.inf for x in prior):
        return float(prior[0]), float(prior[1])
    raise ValueError(
        'model_prior must be "uniform", "beta-binomial", or the two positive parameters (a, b) of '
        f"a beta-binomial, not {prior!r}."
    )
