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


ANOVA = {"null": 1.0, "a": 6.0, "b": 2.0, "a + b": 5.0, "y ~ b*a": 7.0}


def anova(evidences=ANOVA, prior=None):
    return jc.compare({name: result(np.log(x)) for name, x in evidences.items()}, prior)


def test_a_term_stands_for_the_models_that_have_it():
    assert anova().inclusion(term="a") == anova().inclusion(["a", "a + b", "y ~ b*a"])


def test_matched_models_differ_in_the_term_alone():
    main = anova(prior=[4, 2, 1, 1, 1]).inclusion(term="a", matched=True)
    assert (set(main.names), set(main.against)) == ({"a", "a + b"}, {"null", "b"})
    assert main.bayes_factor == pytest.approx((17 / 6) / (3 / 5))
    assert (main.prior, main.probability) == pytest.approx((3 / 9, 17 / 30))
    assert main.std_error == pytest.approx(0.01 * np.linalg.norm([12 / 17, 5 / 17, 4 / 6, 2 / 6]))
    assert anova().inclusion(term="a : b", matched=True).bayes_factor == pytest.approx(7 / 5)
    unpaired = anova({"1": 1.0, "a": 6.0, "a + b": 5.0, "c": 2.0})
    assert unpaired.inclusion(term="a", matched=True).bayes_factor == pytest.approx(6)


def test_terms_may_be_listed_and_brackets_are_kept_whole():
    terms = {"m0": [], "m1": ["a"], "m2": "a * b"}
    listed = anova({"m0": 1.0, "m1": 3.0, "m2": 9.0}).inclusion(term="a", matched=True, terms=terms)
    assert listed.bayes_factor == pytest.approx(3)
    mixed = anova({"(1 + a | g)": 1.0, "a + (1+a|g)": 4.0, "I(b - a)": 9.0})
    assert mixed.inclusion(term="a", matched=True).bayes_factor == pytest.approx(4)


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (["a", "b"], {"group": "a", "matched": True}, "need a term"),
        (["a", "b"], {}, "either a group"),
        (["a", "b"], {"term": "c"}, "No model has the term 'c'"),
        (["a", "b"], {"term": "a", "matched": True}, "No two models differ"),
        (["a", "b"], {"term": "a", "terms": {"a": ["a"]}}, "lacks 'b'"),
        (["a", "(a + b)*c"], {"term": "a"}, "cannot be read"),
        (["a", "a*b - b"], {"term": "b"}, "cannot be read"),
    ],
)
def test_a_term_that_cannot_be_weighed_is_refused(names, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        anova(dict(zip(names, [1.0, 2.0], strict=True))).inclusion(**options)
