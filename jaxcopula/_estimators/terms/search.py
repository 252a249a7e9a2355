"""Summing over more models than can be listed.

Rounds of adaptive importance sampling find the models that matter, which count exactly. A last
round then estimates the mass of all the others without bias, and with a known error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcopula._estimators.terms.space import Space

_NUM_ROUNDS, _MOST_DRAWS_A_MODEL = 12, 8
_LEAST_EFFECTIVE_SHARE, _MOST_FITTED, _NEWTON_STEPS = 0.03, 4096, 5
_RIDGE, _INTERCEPT_RIDGE = 3.0, 0.1
# A component's log odds are a gain times the fitted ones, plus a shift. Those with no gain ignore
# what has been found, and give models of every size.
_GAINS = np.array([1.0, 0.6, 0, 0, 0, 0, 0])
_SHIFTS = np.array([0.0, 0, -3.5, -1.5, 0, 1.5, 3.5])
_SHARES = np.array([0.7, 0.25, *[0.01] * 5])
_FIRST_SHARES = np.array([0.1, 0.1, *[0.16] * 5])


class Sample(NamedTuple):
    """Distinct models, which stand for all the models when they are weighted."""

    models: np.ndarray
    log_weight: np.ndarray  # of the number of models that each stands for
    error: np.ndarray  # that weight's relative error

    @classmethod
    def exactly(cls, models: np.ndarray) -> "Sample":
        return cls(models, np.zeros(len(models)), np.zeros(len(models)))


class _Proposal(NamedTuple):
    """Each term is drawn from a logistic regression on those before it.

    That lets a term stand in for a rival, or come with a partner.
    """

    space: Space
    intercepts: np.ndarray
    slopes: np.ndarray  # (term, earlier term)
    shares: np.ndarray

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        components = random.choice(len(_GAINS), count, p=self.shares)
        models = np.ones((count, len(self.intercepts)), bool)
        for term in self.space.order:
            fitted = self.intercepts[term] + models @ self.slopes[term]
            is_drawn = (
                random.logistic(size=count) < _GAINS[components] * fitted + _SHIFTS[components]
            )
            models[:, term] = is_drawn & models[:, self.space.needs[term]].all(axis=1)
        return models

    def log_chance(self, models: np.ndarray) -> np.ndarray:
        fitted, signs = self.intercepts + models @ self.slopes.T, 2 * models - 1
        is_open = self.space.is_open(models)
        parts = [
            np.sum(special.log_expit(signs * (gain * fitted + shift)), axis=1, where=is_open)
            for gain, shift in zip(_GAINS, _SHIFTS, strict=True)
        ]
        return special.logsumexp(parts, axis=0, b=self.shares[:, None])

    def refitted(self, models: np.ndarray, log_mass: np.ndarray) -> "_Proposal":
        """Weights that rest on a few models are flattened first, so it closes in by steps."""
        heaviest = np.argsort(-log_mass)[:_MOST_FITTED]
        models, log_mass = models[heaviest], log_mass[heaviest]
        for power in 0.8 ** np.arange(200):
            weights = special.softmax(power * log_mass)
            if (effective := 1 / (weights @ weights)) > _LEAST_EFFECTIVE_SHARE * len(models):
                break
        intercepts, slopes = np.zeros_like(self.intercepts), np.zeros_like(self.slopes)
        counts, order = effective * weights * self.space.is_open(models).T, self.space.order
        centres = weights @ models
        for place, term in enumerate(order):
            earlier = order[:place]
            design = np.column_stack([np.ones(len(models)), models[:, earlier] - centres[earlier]])
            fit = _logistic_fit(design, models[:, term], counts[term])
            intercepts[term], slopes[term, earlier] = fit[0] - fit[1:] @ centres[earlier], fit[1:]
        return _Proposal(self.space, intercepts, slopes, _SHARES)


def search(
    random: np.random.Generator,
    space: Space,
    score: Callable[[np.ndarray], np.ndarray],
    budget: int,
) -> Sample:
    """Score at most `budget` models, each once, and return them in that order.

    `score` gives the logarithms of their unnormalised probabilities.
    """
    proposal = _Proposal(space, np.zeros(len(space.needs)), 0.0 * space.needs, _FIRST_SHARES)
    # With the smallest and the largest model, every term has models on both sides.
    known = np.stack([~space.is_tested, np.ones_like(space.is_tested)])
    scores, visits = np.zeros(0), np.full(2, np.inf)
    rounds: list[tuple[_Proposal, int]] = []
    while True:
        is_last = len(rounds) == _NUM_ROUNDS
        size = budget - len(known) if is_last else budget // (2 * _NUM_ROUNDS)
        new, repeats, count = _unknown(
            proposal.draw(random, _MOST_DRAWS_A_MODEL * size), known, size
        )
        old, known = Sample.exactly(known), np.vstack([known, new])
        if len(new) or not len(scores):
            scores = np.append(scores, score(known[len(scores) :]))
        if is_last:
            fresh = Sample(new, np.log(repeats / count) - proposal.log_chance(new), repeats**-0.5)
            return Sample(*map(np.concatenate, zip(old, fresh, strict=True)))
        # For the fit, a model's mass is divided by its chance of having been seen in any round.
        earlier = sum((n * np.exp(x.log_chance(new)) for x, n in rounds), np.zeros(len(new)))
        visits = np.append(visits, earlier) + count * np.exp(proposal.log_chance(known))
        rounds.append((proposal, count))
        proposal = proposal.refitted(known, scores - np.log(-np.expm1(-visits)))


def _unknown(drawn: np.ndarray, known: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Take draws until `size` models are new. Return those, their repeats and the draws taken."""
    packed = np.packbits(np.vstack([known, drawn]), axis=1)
    _, firsts, kinds = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), True, True)
    new = np.sort(firsts[firsts >= len(known)]) - len(known)
    new, count = new[:size], new[size] if len(new) > size else len(drawn)
    kinds = kinds[len(known) :][:count]
    return drawn[new], np.bincount(kinds)[kinds[new]], count


def _logistic_fit(design: np.ndarray, y: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A few of Newton's steps from zero, under a ridge, so that no term is taken for certain."""
    fit = np.zeros(design.shape[1])
    for _ in range(_NEWTON_STEPS):
        chances = special.expit(design @ fit)
        # Most pairs of terms are unrelated and a few are close, so small slopes shrink the most.
        ridge = np.append(_INTERCEPT_RIDGE, _RIDGE / (1 + _RIDGE * fit[1:] ** 2))
        curvature = design.T * (counts * chances * (1 - chances)) @ design
        slope = counts * (y - chances) @ design - ridge * fit
        fit += np.linalg.solve(curvature + np.diag(ridge), slope)
    return fit
