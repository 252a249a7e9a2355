"""Summing over more models than can be listed.

Rounds of adaptive importance sampling find the models that matter, which count exactly. A last
round then estimates the mass of all the others without bias, and with a known error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcopula._estimators.terms.space import Space

_NUM_ROUNDS, _NUM_CENTRES, _FEWEST_PARENTS = 12, 480, 32
_NUM_WIDE = 32  # components that ignore what has been found, with models of every size
_REDRAWN = (0.1, 0.3, 0.6, 1.0)  # the share of a centre's terms that a component draws afresh
_MOST_DRAWS_A_MODEL = 8


class Sample(NamedTuple):
    """Distinct models, which stand for all the models when they are weighted."""

    models: np.ndarray
    log_weight: np.ndarray  # of the number of models that each stands for
    error: np.ndarray  # that weight's relative error

    @classmethod
    def exactly(cls, models: np.ndarray) -> "Sample":
        return cls(models, np.zeros(len(models)), np.zeros(len(models)))


def search(
    random: np.random.Generator,
    space: Space,
    score: Callable[[np.ndarray], np.ndarray],
    budget: int,
) -> Sample:
    """Score at most `budget` models, each once, and return them in that order.

    `score` gives the logarithms of their unnormalised probabilities.
    """
    wide = np.repeat((np.arange(_NUM_WIDE)[:, None] + 0.5) / _NUM_WIDE, len(space.needs), axis=1)
    # With the smallest and the largest model, every term has models on both sides.
    known, scores = np.stack([~space.is_tested, np.ones_like(space.is_tested)]), np.zeros(0)
    chances = wide
    for number in range(_NUM_ROUNDS + 1):
        size = budget // (2 * _NUM_ROUNDS) if number < _NUM_ROUNDS else budget - len(known)
        fresh = _draw_unknown(random, space, chances, known, size)
        sample = Sample(*map(np.concatenate, zip(Sample.exactly(known), fresh, strict=True)))
        known = sample.models
        if len(known) > len(scores):
            scores = np.append(scores, score(known[len(scores) :]))
        chances = np.vstack([wide, _near(random, space, known, scores + sample.log_weight)])
    return sample


def _draw_unknown(
    random: np.random.Generator, space: Space, chances: np.ndarray, known: np.ndarray, size: int
) -> Sample:
    """Draw from a mixture, with a row of chances for each component, until `size` are new."""
    components = random.integers(len(chances), size=_MOST_DRAWS_A_MODEL * size)
    models = np.ones((len(components), chances.shape[1]), bool)
    for term in space.order:
        is_drawn = random.random(len(models)) < chances[components, term]
        models[:, term] = is_drawn & models[:, space.needs[term]].all(axis=1)
    packed = np.packbits(np.vstack([known, models]), axis=1)
    _, firsts, kinds = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), True, True)
    new = np.sort(firsts[firsts >= len(known)]) - len(known)
    new, count = new[:size], new[size] if len(new) > size else len(models)
    kinds = kinds[len(known) :][:count]
    models, repeats = models[new], np.bincount(kinds)[kinds[new]]

    def log_chance(some: np.ndarray) -> np.ndarray:
        is_open = space.is_open(some)
        terms = (is_open & some) @ np.log(chances.T) + (is_open & ~some) @ np.log1p(-chances.T)
        return special.logsumexp(terms, axis=1) - np.log(len(chances))

    log_chances = np.concatenate([*map(log_chance, np.array_split(models, 1 + size // 4096))])
    return Sample(models, np.log(repeats / count) - log_chances, repeats**-0.5)


def _near(
    random: np.random.Generator, space: Space, models: np.ndarray, log_mass: np.ndarray
) -> np.ndarray:
    """Centre components on probable models, after flattening weights that rest on a few."""
    for power in 0.8 ** np.arange(100):
        weights = special.softmax(power * log_mass)
        if weights @ weights * min(_FEWEST_PARENTS, len(models) / 4) < 1:
            break
    is_open = space.is_open(models)
    # No term is taken for certain: each model is expected to hold about one surprise.
    least = 1 / (2 + space.is_tested.sum())
    usual = (weights @ (models & is_open) + 1e-9) / (weights @ is_open + 2e-9)
    centres = random.choice(len(models), _NUM_CENTRES, p=weights)
    own = np.where(is_open[centres], models[centres], usual)
    redrawn = np.resize(_REDRAWN, (_NUM_CENTRES, 1))
    return (1 - redrawn) * own + redrawn * np.clip(usual, least, 1 - least)
