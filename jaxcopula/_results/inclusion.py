"""A group of models against all the others, such as those that have one predictor."""

import dataclasses
import itertools
import math

import numpy as np
from scipy.special import expit, logsumexp, softmax

from jaxcopula._results.bayes_factor import verdict
from jaxcopula._results.tables import exponential, html_table, with_error


@dataclasses.dataclass(frozen=True, repr=False)
class Inclusion:
    """How far the data favour a group of models. Errors are Monte Carlo standard errors.

    Attributes:
        names: The models in the group.
        prior: Their total prior probability.
        probability: Their total posterior probability.
        probability_error: Its error, to first order.
        log_bayes_factor: The logarithm of their posterior odds over their prior odds.
        std_error: Its error, or NaN if that of any model is unknown.
        reliable: That of the comparison.
        against: The models that the odds are against: all the others, or the matched ones.
    """

    names: tuple[str, ...]
    prior: float
    probability: float
    probability_error: float
    log_bayes_factor: float
    std_error: float
    reliable: bool
    against: tuple[str, ...] = ()

    @property
    def bayes_factor(self) -> float:
        """The inclusion Bayes factor, which overflows where the evidence is overwhelming."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_bayes_factor))

    def __repr__(self) -> str:
        return "\n".join(f"{label:24}{text}" for label, text in zip(*self._rows(), strict=True))

    def _repr_html_(self) -> str:
        return html_table(self._rows(), [])

    def _rows(self) -> list[list[str]]:
        cells = {
            "prior probability": f"{self.prior:.3g}",
            "posterior probability": with_error(self.probability, self.probability_error),
            "inclusion Bayes factor": exponential(self.log_bayes_factor),
            "its logarithm": with_error(self.log_bayes_factor, self.std_error),
            "verdict": verdict(self.reliable, self.std_error),
        }
        return [list(cells), list(cells.values())]


def include(
    names: tuple[str, ...],
    inside: np.ndarray,
    against: np.ndarray,
    prior: np.ndarray,
    log_evidence: np.ndarray,
    std_error: np.ndarray,
    reliable: bool,
) -> Inclusion:
    """It works in logarithms throughout, so a probability that rounds to 1 loses nothing."""
    sides = [side & (prior > 0) for side in (inside, against)]
    if not all(side.any() for side in sides):
        raise ValueError(
            f"The group has {'all' if sides[0].any() else 'none'} of the prior probability, so it "
            "has no odds. It must hold some of the models, and leave some out."
        )
    with np.errstate(divide="ignore"):
        log_mass = log_evidence + np.log(prior)
    odds, error = log_odds(sides, log_mass, std_error)
    # The probability is among all the models, even if the Bayes factor is among matched ones.
    overall = [side & (prior > 0) for side in (inside, ~inside)]
    logit, logit_error = log_odds(overall, log_mass, std_error)
    probability = float(expit(logit))
    return Inclusion(
        tuple(itertools.compress(names, inside)),
        float(prior[inside].sum()),
        probability,
        probability * float(expit(-logit)) * logit_error,
        odds - math.log(prior[inside].sum() / prior[against].sum()),
        error,
        reliable,
        tuple(itertools.compress(names, against)),
    )


def log_odds(
    sides: list[np.ndarray], log_mass: np.ndarray, std_error: np.ndarray
) -> tuple[float, float]:
    """Return the posterior log odds of the first side against the second, and their error."""
    scores = [log_mass[side] for side in sides]
    terms = [softmax(score) * std_error[side] for score, side in zip(scores, sides, strict=True)]
    error = float(np.linalg.norm(np.concatenate(terms)))
    return float(logsumexp(scores[0]) - logsumexp(scores[1])), error
