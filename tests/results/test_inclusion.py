import numpy as np
import pytest

import jaxcopula as jc
from tests.results.results import result

EVIDENCES = {"none": 1.0, "a": 6.0, "b": 2.0, "a + b": 3.0}
PRIOR = [4, 2, 1, 1]


def comparison(noise=(0, 0, 0, 0), **options):
    logs = zip(EVIDENCES, np.log(list(EVIDENCES.values())) + noise, strict=True)
    return jc.compare({name: result(value, **options) for name, value in logs}, PRIOR)


def test_a_group_by_its_names_or_by_a_rule():
    group = comparison().inclusion(["a", "a + b"])
    assert group == comparison().inclusion(lambda name: "a" in name.split())
    assert group.prior == pytest.approx(3 / 8)
    assert group.probability == pytest.approx(15 / 21)
    assert group.bayes_factor == pytest.approx((15 / 6) / (3 / 5))
    assert group.reliable and "4.167" in repr(group)


def test_the_errors_are_those_of_a_simulation():
    noises = np.random.default_rng(0).normal(0, 0.01, (2000, 4))
    groups = [comparison(noise).inclusion(["a", "a + b"]) for noise in noises]
    for value, error in ("probability", "probability_error"), ("log_bayes_factor", "std_error"):
        spread = np.std([getattr(group, value) for group in groups])
        assert getattr(groups[0], error) == pytest.approx(spread, rel=0.06)


def test_overwhelming_evidence_keeps_its_size():
    group = jc.compare({"yes": result(0), "no": result(-2000)}).inclusion("yes")
    assert (group.probability, group.log_bayes_factor) == (1, 2000)
    assert group.std_error == pytest.approx(0.01 * np.sqrt(2))


def test_a_doubtful_comparison_makes_a_doubtful_group():
    with pytest.warns(jc.EvidenceWarning):
        assert not comparison(reliable=False).inclusion("a").reliable


def test_a_group_without_odds_or_with_a_stranger_is_refused():
    with pytest.raises(ValueError, match="none of the prior probability"):
        comparison().inclusion([])
    with pytest.raises(ValueError, match="all of the prior probability"):
        comparison().inclusion(EVIDENCES)
    with pytest.raises(KeyError, match="no model 'c'"):
        comparison().inclusion(["a", "c"])
