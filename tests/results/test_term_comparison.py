"""The tables, the picture and the file of a comparison of terms, from known evidences."""

import json

import matplotlib
import numpy as np
import pytest
from scipy import special, stats

import jaxcopula as jc
from jaxcopula._results.term_comparison import Tally

matplotlib.use("agg")

MODELS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [1, 1, 1]], bool)
EVIDENCES = np.array([1.0, 4.0, 2.0, 10.0, 3.0])


def comparison_of(terms=("a", "b", "a:b"), log_weight=None, coefficients=None):
    models = np.column_stack([MODELS, np.ones(5, bool)])
    weights = np.zeros(5) if log_weight is None else log_weight
    errors, prior = np.full(5, 0.01), np.full(5, 0.2)
    tally = Tally(models, np.log(EVIDENCES), errors, np.ones(5, bool), prior, weights, weights / 10)
    return jc.TermComparison.of(
        (*terms, "(1|g)"),
        tally,
        np.column_stack([special.logit([0.6, 0.6, 0.2]), np.zeros(3)]),
        coefficients or {terms[0]: np.linspace(0, 1, 4001)},
        is_searched=log_weight is not None,
        reliable=True,
        messages=["A note."],
    )


def test_the_tables_hold_the_odds_of_models_and_terms():
    comparison = comparison_of()
    assert comparison.names[:2] == ("a + b + (1|g)", "a + (1|g)")
    assert comparison["b + (1|g)"]["log_bayes_factor_null"] == pytest.approx(np.log(2))
    terms = comparison.to_dataframe("terms")
    assert terms.probability.to_dict() == pytest.approx({"a": 0.85, "b": 0.75, "a:b": 0.15})
    assert np.exp(terms.log_bayes_factor["a"]) == pytest.approx((17 / 3) / (3 / 2))
    row = comparison.to_dataframe("coefficients").loc["a"]
    assert row[["mean", "2.5%", "97.5%"]].tolist() == pytest.approx([0.5, 0.025, 0.975])


def test_a_mean_that_does_not_exist_is_not_given():
    shares = (np.arange(4000) + 0.5) / 4000
    rare = np.append(np.zeros(3960), np.linspace(1, 3, 40))
    draws = {"cauchy": stats.cauchy.ppf(shares), "t": stats.t.ppf(shares, 4), "rare": rare}
    comparison = comparison_of(coefficients=draws)
    table = comparison.to_dataframe("coefficients")
    assert table["mean"].tolist() == pytest.approx([np.nan, 0, 0.02], abs=1e-9, nan_ok=True)
    assert table["97.5%"]["cauchy"] == pytest.approx(stats.cauchy.ppf(0.975), rel=0.01)
    assert "may not exist" in str(comparison) and "may not exist" not in str(comparison_of())


@pytest.mark.parametrize("matched", [False, True])
@pytest.mark.parametrize("term", ["a", "b:a"])
def test_inclusion_is_that_of_any_comparison(term, matched):
    comparison = comparison_of()
    plain = jc.Comparison.inclusion(comparison, term=term, matched=matched)
    found = comparison.inclusion(term=term, matched=matched)
    assert (found.names, found.against, repr(found)) == (plain.names, plain.against, repr(plain))


def test_a_sampled_model_stands_for_others_with_an_error():
    comparison = comparison_of(log_weight=np.log([1, 1, 11, 1, 1]))
    assert comparison["b + (1|g)"]["probability"] == pytest.approx(2 / 40)
    found = comparison.inclusion(term="a")
    assert found.probability == pytest.approx(17 / 40)
    assert found.std_error == pytest.approx(22 / 23 * np.log(11) / 10, rel=0.01)
    assert "errors include the search's" in " ".join(repr(comparison).split())
    with pytest.raises(ValueError, match="A search has not seen every model"):
        comparison.inclusion(term="a", matched=True)


def test_a_long_formula_is_printed_whole():
    terms = [letter * 30 for letter in "abc"]
    lines = repr(comparison_of(terms)).splitlines()
    assert [line.split()[0] for line in lines[1:3]] == terms[:2]


def test_labels_stay_text():
    comparison = comparison_of(("=<b>\x1b[2J", "$x$", "c"))
    assert "<b>" not in comparison._repr_html_() and "&lt;b&gt;" in comparison._repr_html_()
    assert "\x1b" not in repr(comparison)
    for table in "models", "terms", "coefficients":
        assert comparison.to_csv(table).splitlines()[1].startswith("'=<b>")
    left = jc.plot.terms(comparison).axes[0]
    assert left.get_yticklabels()[1].get_text() == r"\$x\$"
    assert [bar.get_width() for bar in left.patches] == pytest.approx([0.85, 0.75, 0.15])


def test_it_is_saved_whole(tmp_path):
    comparison = comparison_of(log_weight=np.log([1, 1, 11, 1, 1]))
    jc.save(tmp_path / "terms.json", comparison)
    loaded = jc.load(tmp_path / "terms.json")
    assert repr(loaded) == repr(comparison)
    for table in "models", "terms", "coefficients":
        assert loaded.to_csv(table) == comparison.to_csv(table)


@pytest.mark.parametrize(
    "damage", [{"included": "0101"}, {"included": "2" * 20}, {"terms": [1] * 4}, {"reliable": 1}]
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    jc.save(path := tmp_path / "terms.json", comparison_of())
    document = json.loads(path.read_text())
    document["comparison"] |= damage
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged"):
        jc.load(path)
