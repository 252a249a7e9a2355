import csv
import io

import jax
import numpy as np
import pandas
import pytest
from hypothesis import given, settings, strategies
from scipy.special import softmax

import jaxcopula as jc
from tests.results.results import result


def test_probabilities_and_bayes_factors():
    table = jc.compare({"a": result(np.log(1), 0.03), "b": result(np.log(3), 0.04)})
    assert table.names == ("b", "a") and table.reliable and not table.messages
    np.testing.assert_allclose(table.probability, [0.75, 0.25])
    np.testing.assert_allclose(table.probability_error, 0.75 * 0.25 * 0.05)
    assert table["a"]["log_bayes_factor"] == pytest.approx(-np.log(3))
    assert table["a"]["log_bayes_factor_error"] == pytest.approx(0.05)
    assert "0.7500 +/- 0.0094" in repr(table)
    frame = table.to_dataframe()
    assert frame.loc["a", "probability"] == pytest.approx(0.25) and frame["reliable"].all()


@pytest.mark.parametrize("prior", [{"b": 1, "a": 9}, [0.9, 0.1], pandas.Series({"b": 1, "a": 9})])
def test_prior_weights(prior):
    table = jc.compare({"a": result(0), "b": result(np.log(3))}, prior)
    assert table.names == ("a", "b")
    np.testing.assert_allclose(table.probability, [0.75, 0.25])
    assert table["b"]["log_bayes_factor"] == pytest.approx(np.log(3))


def test_a_prior_weight_of_zero():
    table = jc.compare({"a": result(9), "b": result(0), "c": result(5)}, [0, 1, 0])
    np.testing.assert_array_equal(table.probability, [1, 0, 0])
    np.testing.assert_array_equal(table.probability_error, 0)


def test_the_propagated_error_matches_simulation():
    values, errors = np.array([0, -0.5, -2]), np.array([0.05, 0.02, 0.1])
    table = jc.compare(dict(zip("abc", map(result, values, errors), strict=True)))
    simulated = softmax(np.random.default_rng(0).normal(values, errors, (100_000, 3)), axis=1)
    np.testing.assert_allclose(table.probability_error, simulated.std(axis=0), rtol=0.02)


@settings(deadline=None, derandomize=True, max_examples=50)
@given(
    strategies.lists(strategies.floats(-2000, 2000), min_size=1, max_size=30),
    strategies.floats(-1e6, 1e6),
)
def test_probabilities_sum_to_one_and_ignore_order_and_a_common_constant(values, constant):
    table = jc.compare({i: result(value, 0) for i, value in enumerate(values)})
    moved = jc.compare({i: result(x + constant, 0) for i, x in reversed(list(enumerate(values)))})
    assert table.probability.sum() == pytest.approx(1)
    assert np.all(np.diff(table.probability) <= 0)
    for name in table.names:
        assert moved[name]["probability"] == pytest.approx(table[name]["probability"], abs=1e-8)
    assert "nan" not in repr(table)


def test_a_ranking_within_the_error_warns_but_is_not_unreliable():
    close = result(0, 0.1), result(-0.1, 0.1)
    with pytest.warns(jc.EvidenceWarning, match="change the ranking: 'a' leads 'b'"):
        assert jc.compare(dict(zip("ab", close, strict=True))).reliable
    with pytest.warns(jc.EvidenceWarning, match="change the ranking"):
        assert jc.bayes_factor(*close).reliable
    assert not jc.compare({"a": result(0), "b": result(-30), "c": result(-30)}).messages


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (result(-5, reliable=False), "not reliable"),
        (result(-5, data=2), "different observations"),
        (result(-5, improper=True), "improper prior"),
    ],
)
def test_faults_are_carried_through(second, message):
    first = result(0, data=1)
    with pytest.warns(jc.EvidenceWarning, match=message) as caught:
        table = jc.compare({"a": first, "b": second})
    assert len(caught) == 1 and not table.reliable and message in table.messages[0]
    assert message in table._repr_html_() and "NOT RELIABLE" in repr(table)
    with pytest.warns(jc.EvidenceWarning, match=message):
        factor = jc.bayes_factor(first, second)
    assert not factor.reliable and "NOT RELIABLE" in repr(factor)


def test_an_unknown_error_stays_unknown():
    table = jc.compare({"a": result(0), "b": result(-1, np.nan)})
    assert np.isnan(table.probability_error).all() and "approximate" in repr(table)
    assert np.isnan(jc.bayes_factor(result(0), result(-1, np.nan)).std_error)


def test_names_stay_text():
    names = ["<b>x</b>", "[red]", "=1+1", "\x1b[2J", 'a,"b"\n']
    table = jc.compare({name: result(-i) for i, name in enumerate(names)})
    assert "&lt;b&gt;x&lt;/b&gt;" in table._repr_html_() and "<b>" not in table._repr_html_()
    assert "[red]" in repr(table) and "\x1b" not in repr(table)
    cells = [row[0] for row in csv.reader(io.StringIO(table.to_csv()))]
    assert cells == ["model", "<b>x</b>", "[red]", "'=1+1", r"\x1b[2J", r'a,"b"\n']
    assert list(table.to_dataframe().index) == names


def test_a_batch_of_results():
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *map(result, range(30)))
    table = jc.compare(batch, names=[f"M{i}" for i in range(30)])
    assert table.names[0] == "M29" and "10 more models" in repr(table)
    factors = jax.jit(jc.bayes_factor)(batch, result(-1))
    np.testing.assert_allclose(factors.log_bayes_factor, np.arange(30) + 1)
    assert factors.reliable.all() and not factors.messages
    with pytest.raises(ValueError, match="as many names"):
        jc.compare(batch, names=["M"] * 30)
    with pytest.raises(ValueError, match="'a' is a batch"):
        jc.compare({"a": batch})


def test_bayes_factor():
    factor = jc.bayes_factor(result(np.log(6), 0.03), result(np.log(2), 0.04))
    assert (factor.bayes_factor, factor.std_error) == pytest.approx((3, 0.05))
    assert "3 (95% Monte Carlo interval 2.72 to 3.309)" in repr(factor)
    assert "1.970e+434" in jc.bayes_factor(result(1000), result(0))._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (({},), ValueError, "no results"),
        (([result(0)],), TypeError, "dict of results"),
        (({"a": "-3.0"},), TypeError, "not an Evidence"),
        (({"a": result(np.nan)},), ValueError, "'a' is not finite"),
        (({"a": result(0)}, {"b": 1}), ValueError, "exactly the models"),
        (({"a": result(0)}, [1, 2]), ValueError, "one weight for each"),
        (({"a": result(0)}, [-1]), ValueError, "not negative"),
        (({"a": result(0)}, [0]), ValueError, "not all zero"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        jc.compare(*arguments)
