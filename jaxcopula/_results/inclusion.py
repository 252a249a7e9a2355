"""A group of models against all the others, such as those that have one predictor."""

import dataclasses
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
    """

    names: tuple[str, ...]
    prior: float
    probability: float
    probability_error: float
    log_bayes_factor: float
    std_error: float
    reliable: bool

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
    prior: np.ndarray,
    log_evidence: np.ndarray,
    std_error: np.ndarray,
    reliable: bool,
) -> Inclusion:
    """It works in logarithms throughout, so a probability that rounds to 1 loses nothing."""
    sides = [side & (prior > 0) for side in (inside, ~inside)]
    if not all(side.any() for side in sides):
        raise ValueError(
            f"The group has {'all' if sides[0].any() else 'none'} of the prior probability, so it "
            "has no odds. It must hold some of the models, and leave some out."
        )
    scores = [log_evidence[side] + np.log(prior[side]) for side in sides]
    log_odds = float(logsumexp(scores[0]) - logsumexp(scores[1]))
    terms = [softmax(score) * std_error[side] for score, side in zip(scores, sides, strict=True)]
    error, probability = float(np.linalg.norm(np.concatenate(terms))), float(expit(log_odds))
    return Inclusion(
        tuple(name for name, chosen in zip(names, inside, strict=True) if chosen),
        float(prior[inside].sum()),
        probability,
        probability * float(expit(-log_odds)) * error,
        log_odds - math.log(prior[inside].sum() / prior[~inside].sum()),
        error,
        reliable,
    )
