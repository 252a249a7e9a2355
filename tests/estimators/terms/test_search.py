"""The space of models, and the search among them, on scores whose sums are known."""

import numpy as np
import pytest
from scipy import special

from jaxcopula._estimators.terms.search import search
from jaxcopula._estimators.terms.space import Space
from jaxcopula._results.term_comparison import odds_of_terms
from jaxcopula._results.terms import formulas_of

CROSSED = ["a", "b", "c", "a:b", "a:c", "b:c", "a:b:c"]


def listed(names, tested=None, always=()):
    space = Space.of(names, names if tested is None else tested, always, "uniform")
    return set(formulas_of(names, space.all_models(1000)))


def test_an_interaction_keeps_its_main_effects():
    assert listed(["a:b", "a", "b"]) == {"1", "a", "b", "a + b", "a:b + a + b"}
    assert len(listed(CROSSED)) == 19  # Dedekind's number for three, less one
    assert listed(["a", "b", "c", "a:b"], always=["b : a"]) == {"a + b + a:b", "a + b + c + a:b"}
    assert len(listed(["`a:b`", "log(`a:b`)", "a"])) == 8


def test_random_slopes_need_their_intercepts_and_not_their_fixed_effects():
    names = ["a", "(1|g)", "(a|g)"]
    assert listed(names, ["a"]) == {"(1|g) + (a|g)", "a + (1|g) + (a|g)"}
    assert listed(names, names[1:]) == {"a", "a + (1|g)", "a + (1|g) + (a|g)"}


def test_faulty_choices_are_refused():
    with pytest.raises(ValueError, match="'a' cannot be left out while 'a:b' stays"):
        listed(CROSSED, ["a"])
    with pytest.raises(ValueError, match="no term 'd'"):
        listed(CROSSED, always=["d"])
    with pytest.raises(ValueError, match="model_prior"):
        Space.of(CROSSED, CROSSED, (), (1, 0))


def test_a_beta_binomial_prior_makes_sizes_equally_likely():
    space = Space.of(list("abcde"), list("abcd"), (), "beta-binomial")
    models = space.all_models(16)
    mass = np.bincount(models.sum(axis=1), np.exp(space.log_prior(models)))
    np.testing.assert_allclose(mass, [0, *[0.2] * 5])
    assert space.all_models(15) is None


def misses(space, score, truth, budget):
    """Return the misses of the terms' log odds over their errors, for several seeds."""
    rows = []
    for seed in range(8):
        sample = search(np.random.default_rng(seed), space, score, budget)
        assert len(np.unique(sample.models, axis=0)) == len(sample.models) <= budget
        mass = score(sample.models) + sample.log_weight
        odds, errors = odds_of_terms(sample.models, mass, sample.error).T
        assert np.all(errors * special.expit(odds) * special.expit(-odds) < 0.03)
        rows.append((odds - truth) / errors)
    return np.array(rows)


def test_a_search_among_a_billion_models_has_honest_errors():
    # Ten independent triples: two rivals, and a third term that helps only beside the first.
    triples = np.array(np.unravel_index(np.arange(8), (2, 2, 2))).T
    tables = np.random.default_rng(0).normal([0, -2, 1, -1, 1, 3, -1, 0], 0.7, (10, 8))

    def score(models):
        return tables[np.arange(10), models.reshape(-1, 10, 3) @ [4, 2, 1]].sum(axis=1)

    truth = special.logit(special.softmax(tables, axis=1) @ triples).ravel()
    names = [f"x{number}" for number in range(30)]
    found = misses(Space.of(names, names, (), "uniform"), score, truth, 2**13)
    assert 0.7 < np.sqrt(np.mean(found**2)) < 1.3


def test_a_search_respects_interactions():
    names = [*"abcde", *(f"{x}:{y}" for x in "abcde" for y in "abcde" if x < y), "f", "g", "h"]
    space = Space.of(names, names, (), "beta-binomial")
    slopes = np.random.default_rng(0).normal(size=len(names))

    def score(models):
        return models @ slopes + space.log_prior(models)

    models = space.all_models(2**15)
    truth = special.logit(special.softmax(score(models)) @ models)
    assert np.sqrt(np.mean(misses(space, score, truth, 2**11) ** 2)) < 1.3
