"""A table as people save it gives the model of a clean one, or a message that names the cause."""

import io
import unicodedata

import numpy as np
import pandas as pd
import pytest

import jaxcopula as jc

RANDOM = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "y": RANDOM.normal(size=24).round(2),
        "x": RANDOM.integers(20, size=24),
        "a": np.tile(["café au lait", "tea", "water"], 8),
        "hit": RANDOM.integers(2, size=24),
    }
)


def density(formula, table, family="gaussian"):
    posterior = jc.from_formula(formula, table, family)
    return float(posterior.target(posterior.start + 0.1)), int(posterior.data_fingerprint)


def notes(posterior):
    return " ".join(posterior.findings.messages(()))


UNTIDY = {
    "nullable": CLEAN.convert_dtypes(),
    "objects": CLEAN.astype(object),
    "unused level": CLEAN.assign(a=pd.Categorical(CLEAN.a, ["beer", *CLEAN.a.unique()])),
    "spaces": CLEAN.assign(a=CLEAN.a + np.tile(["", " "], 12)).rename(columns={"x": " x"}),
    "odd spaces": CLEAN.assign(a=["café\xa0au  lait", *CLEAN.a[1:]]),
    "accents": CLEAN.assign(a=[unicodedata.normalize("NFD", CLEAN.a[0]), *CLEAN.a[1:]]),
    "blank label": pd.concat([CLEAN, CLEAN[:1].assign(a=" ")]),
    "missing": pd.concat([CLEAN[:2].assign(x=None), CLEAN]).convert_dtypes(),
    "gaps elsewhere": CLEAN.assign(hit=np.nan),
    "blank number": pd.read_csv(io.StringIO(CLEAN.to_csv(index=False) + " ,3,tea,1\n")),
    "dict": CLEAN.to_dict("list"),
}


@pytest.mark.parametrize("name", UNTIDY)
def test_an_untidy_table_gives_the_same_model(name):
    assert density("y ~ a + x", UNTIDY[name]) == pytest.approx(density("y ~ a + x", CLEAN), 1e-12)


def test_names_with_spaces_are_in_backticks():
    table = CLEAN.rename(columns={"y": "reaction time", "x": "dose (mg)"})
    formula = "`reaction time` ~ a + sqrt(`dose (mg)`)"
    assert density(formula, table) == density("y ~ a + sqrt(x)", CLEAN)
    assert jc.from_formula(formula, table).source.terms.names == ("a", "sqrt(`dose (mg)`)")


@pytest.mark.parametrize(
    ("response", "values"),
    [
        ("hit", CLEAN.hit.astype(bool)),
        ("hit", CLEAN.hit.astype("boolean")),
        ("hit", CLEAN.hit.map({0: "no", 1: "yes"})),
        ("hit['died']", CLEAN.hit.map({0: "lived", 1: "died"})),
    ],
)
def test_a_binary_response_may_be_spelt_in_many_ways(response, values):
    found = density(f"{response} ~ x", CLEAN.assign(hit=values), "bernoulli")
    assert found == density("hit ~ x", CLEAN, "bernoulli")


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("I(y - x) ~ a", "u ~ a"),
        ("y ~ a * x - a:x", "y ~ a + x"),
        ("y ~ I((x + hit) * x) + I(x + hit * x)", "y ~ v + w"),
        ("y ~ exp(-(hit**2))", "y ~ e"),
        ("y ~ I(a == 'tea')", "y ~ tea"),
    ],
)
def test_arithmetic_in_a_formula_is_that_of_pandas(formula, plain):
    table = CLEAN.eval("u = y - x\nv = (x + hit) * x\nw = x + hit * x")
    table = table.assign(e=np.exp(-(CLEAN.hit**2)), tea=CLEAN.a == "tea")
    assert density(formula, table) == pytest.approx(density(plain, table), 1e-12)


def test_the_notes_count_the_missing_rows_and_state_the_priors():
    text = notes(jc.from_formula("y ~ a + x", UNTIDY["missing"], fixed_scale=0.7))
    assert "2 of 26 rows" in text and "fixed_scale=0.7 for the factors a" in text
    assert " row" not in notes(jc.from_formula("y ~ a + x", CLEAN))


def test_a_note_names_an_empty_cell_or_a_level_with_one_row():
    table = CLEAN[(CLEAN.a != "tea") | (CLEAN.hit == 0)]
    assert "no row for a[tea]:C(hit)[1]." in notes(jc.from_formula("y ~ a * C(hit)", table))
    misspelt = CLEAN.assign(a=["teaa", *CLEAN.a[1:]])
    assert "only one row for a[teaa]." in notes(jc.from_formula("y ~ a", misspelt))


SEMICOLONS = CLEAN.to_csv(sep=";", decimal=",", index=False)
REFUSED = [
    ("y ~ aa", CLEAN, "no column 'aa'.*Did you mean 'a'"),
    ("y ~ x", pd.read_csv(io.StringIO(CLEAN.to_csv(sep=";", index=False))), "`sep`"),
    ("x ~ y", pd.read_csv(io.StringIO(SEMICOLONS), sep=";"), "'y' is text that looks like.*,"),
    ("y ~ x", CLEAN.assign(x=["?", *CLEAN.x[1:].astype(str)]), r"such as '\?'"),
    ("y ~ a", CLEAN.assign(a=["Tea", *CLEAN.a[1:]]), "'Tea', 'tea'.*only in case"),
    ("y ~ x", pd.concat([CLEAN, CLEAN.x], axis=1), "several columns named 'x'"),
    ("y ~ x", CLEAN.assign(x=3), "'x' is 3.0 in every row"),
    ("y ~ a", CLEAN[CLEAN.a == "tea"], "'a' is tea in every row"),
    ("y ~ x", CLEAN.assign(x=np.nan), "'x' has no values"),
    ("y ~ x", CLEAN.assign(x=pd.Timestamp(0)), "'x' holds values of type datetime"),
    ("y ~ log(hit)", CLEAN, r"'log\(hit\)' is not finite"),
    ("y ~ x + hit + w", CLEAN.assign(w=2 * CLEAN.x + 1), "of 'x', 'w' are collinear"),
    ("y ~ a + w", CLEAN.assign(w=CLEAN.y * 3), "fit the response exactly"),
    ("y ~ y + x", CLEAN, "both sides"),
    ("y ~ a + a:x", CLEAN, "'a:x' needs its main effects"),
    ("y ~ a * offset(x)", CLEAN, "offset cannot be in an interaction"),
    ("y ~ 0 + x", CLEAN, "intercept"),
    ("y ~ x + 1|a", CLEAN, r"'\|' cannot follow '1'.*in brackets"),
    ("y ~ x a + hit", CLEAN, "'a' cannot follow 'x'"),
    ("y ~ x) + a", CLEAN, r"'\)' cannot follow"),
    ("y - x ~ a", CLEAN, r"one variable.*I\(post - pre\)"),
    ("(y - x) ~ a", CLEAN, "must be one variable"),
    ("y ~ a + x-hit", CLEAN, "takes out 'hit'"),
    ("y ~ a * x - x:a", CLEAN, "takes out 'x:a'"),
    ("y ~ x + x**2", CLEAN, r"write I\(x\*\*2\)"),
    ("y ~ hit * (x|a)", CLEAN, "random term cannot be part"),
    ("y ~ (a + x) * (x + a)", CLEAN, "crossed with itself"),
    ("y ~ a['tea']", CLEAN, r"write I\(a == 'tea'\)"),
    ("y ~ exp(-hit**2)", CLEAN, "a power needs brackets"),
    ("y ~ factor(hit)", CLEAN, r"write C\(x\)"),
    ("y ~ open(x)", CLEAN, r"'open\(x\)' cannot be computed"),
    ("y ~ .", CLEAN, "cannot be read"),
    ("a ~ x", CLEAN, "bernoulli"),
]


@pytest.mark.parametrize(("formula", "table", "message"), REFUSED, ids=[x[2] for x in REFUSED])
def test_a_fault_is_named(formula, table, message):
    with pytest.raises(ValueError, match=message):
        jc.from_formula(formula, table)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("a ~ x", "bernoulli", "'a' has 3 values"),
        ("y ~ x", "poisson", "must hold counts"),
        ("x ~ a", "binomial", r"p\(successes, trials\).*bernoulli"),
        ("p(x, 5) ~ a", "binomial", "more successes than trials"),
        ("y ~ x", "normal", "family must be"),
    ],
)
def test_a_response_must_suit_its_family(formula, family, message):
    with pytest.raises(ValueError, match=message):
        jc.from_formula(formula, CLEAN, family)
