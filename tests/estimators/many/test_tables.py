"""Labelled data go in, and tables of evidences and posteriors come out."""

import csv
import dataclasses
import io
import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxcopula as jc
from tests.estimators.many.test_alone import assert_standard, standard
from tests.estimators.many.test_many import DATA, assert_all_right, build
from tests.problems import KEY, compilations
from tests.results.test_summary import exact, scores

TABLE = pandas.DataFrame(
    {
        "subject": pandas.Categorical(["bo", "al", "bo", "cy", "al", "bo"]),
        "day": pandas.to_datetime(["2020-01-01"] * 5 + ["2020-01-02"]),
        "y": pandas.array(DATA[0], "Float64"),
    },
    index=list("uvwxyz"),
)
BY_SUBJECT = {"al": DATA[0, [1, 4]], "bo": DATA[0, [0, 2, 5]], "cy": DATA[0, [3]]}


def of_table(table):
    return standard(table["y"].to_numpy(float))


def posterior_of(y):
    return stats.norm(y.sum() / (len(y) + 1), (len(y) + 1) ** -0.5)


def pick(results, rows):
    return jax.tree.map(lambda x: x[rows], results)


@pytest.fixture(scope="module")
def results():
    return jc.evidence_many(KEY, of_table, TABLE.groupby("subject", observed=True))


@pytest.mark.parametrize("batch_size", [None, pytest.param(4, marks=pytest.mark.slow)])
def test_summaries_and_draws_are_of_each_exact_posterior(batch_size, tmp_path):
    data, options = DATA.copy(), {"batch_size": batch_size, "checkpoint": tmp_path / "run"}
    data[-1, 0] = np.nan
    with pytest.warns(jc.EvidenceWarning, match=r"\('l'\) are unusable.*For 'l'"):
        found, again, fewer = (
            jc.evidence_many(KEY, build, data, labels=list("abcdefghijkl"), num_draws=k, **options)
            for k in (50, 50, 0)
        )
    assert found.draws.shape == (12, 50) and np.isnan(found.draws[-1]).all() and fewer.draws is None
    np.testing.assert_array_equal(again.draws, found.draws)
    posteriors = [posterior_of(y) for y in data[:-1]]
    shares = [x.cdf(draws) for x, draws in zip(posteriors, found.draws, strict=False)]
    assert stats.kstest(np.ravel(shares), "uniform").pvalue > 1e-3

    jc.save(tmp_path / "results.json", again)
    with pytest.warns(jc.EvidenceWarning, match="For 'l': There is no summary"):
        table, loaded = found.summary(), jc.load(tmp_path / "results.json").summary()
    pandas.testing.assert_frame_equal(loaded, table)
    assert table.index[1] == ("b", "position") and table.loc["l", "mean"].isna().all()
    assert np.all(abs(scores(table[:-1], list(map(exact, posteriors)))) < 4)
    pandas.testing.assert_frame_equal(pick(found, 1).summary(), table.loc["b"])


def test_groups_with_different_parameters():
    def effects(table):
        y = table["y"].to_numpy(float)
        draws = {"effect": np.random.default_rng(0).normal(y / 2, 0.5**0.5, (1000, len(y)))}
        return jc.from_draws(
            lambda x, y: jnp.sum(norm.logpdf(x["effect"]) + norm.logpdf(y, x["effect"])),
            draws,
            args=(y,),
        )

    data = {"two": TABLE[:2], "one": TABLE[2:3]}
    found = jc.evidence_many(KEY, effects, data, num_draws=3, max_plain_calls=0)
    each = stats.norm.logpdf(DATA[0], 0, 2**0.5)
    assert_all_right(found, [each[:2].sum(), each[2]])
    table = found.summary()
    assert list(table.index) == [("two", "effect[0]"), ("two", "effect[1]"), ("one", "effect[0]")]
    assert np.all(abs(scores(table, [exact(posterior_of(y)) for y in DATA[0, :3, None]])) < 4)
    assert np.isnan(found.draws["effect"]).sum(axis=1).tolist() == [[0, 0], [0, 3]]


def test_a_new_length_compiles_neither_the_prior_nor_the_transforms_nor_a_probe():
    def model(times):
        rate = numpyro.sample("rate", dist.Exponential())
        with numpyro.plate("rows", len(times)):
            numpyro.sample("times", dist.Exponential(rate), obs=times)

    def run(y):
        with compilations() as names:
            found = jc.evidence_many(
                KEY, lambda y: jc.from_numpyro(model, None, (y.to_numpy(),)), [pandas.Series(y)]
            )
        count, rate = len(y) + 1, y.sum() + 1
        assert_all_right(found, [special.gammaln(count) - count * np.log(rate)])
        assert np.all(abs(scores(found.summary(), exact(stats.gamma(count, scale=1 / rate)))) < 4)
        return names

    run(abs(DATA[0]))
    assert len(run(abs(DATA[0, :5]))) <= 2  # the density, and the measure of its rounding


def test_build_gets_each_group_as_it_is(results):
    def checked(group):
        pandas.testing.assert_frame_equal(group, TABLE.loc[group.index])
        group["y"] -= 1
        return of_table(group)

    found = jc.evidence_many(KEY, checked, TABLE.groupby("subject", observed=True), batch_size=2)
    assert_standard(found, [y - 1 for y in BY_SUBJECT.values()])
    table = results.to_dataframe()
    assert table.index.name == "subject" and list(table.index) == list(BY_SUBJECT)
    assert list(table) == ["log_evidence", "std_error", "reliable"]
    assert table.loc["cy", "log_evidence"] == pytest.approx(stats.norm.logpdf(DATA[0, 3]))
    assert list(pick(results, np.array([2, 0])).labels) == ["cy", "al"]
    assert "data set        bo" in str(pick(results, 1))


def test_several_keys_survive_a_checkpoint_and_a_file(tmp_path):
    groups = TABLE.groupby(["subject", "day"], observed=True, as_index=False)["y"]
    for _ in range(2):
        found = jc.evidence_many(
            KEY, lambda y: standard(y.to_numpy(float)), groups, checkpoint=tmp_path / "run"
        )
    assert len(list(tmp_path.rglob("*.npz"))) == 4
    table = found.to_dataframe()
    assert table.index.names == ["subject", "day"]
    assert table.loc[("bo", "2020-01-02"), "log_evidence"] == stats.norm.logpdf(DATA[0, 5])
    jc.save(tmp_path / "results.json", pick(found, np.array([3, 1, 2, 0])))
    loaded = jc.load(tmp_path / "results.json")
    assert loaded.to_dataframe().index[0] == ("cy", "2020-01-01 00:00:00")
    with pytest.warns(jc.EvidenceWarning, match="could change the ranking"):
        assert not jc.bayes_factor(found, loaded).log_bayes_factor.any()


def test_rows_and_categories_are_not_lost_in_silence():
    table = TABLE.assign(subject=TABLE["subject"].where(TABLE["subject"] != "al"))
    with pytest.warns(jc.EvidenceWarning) as caught:
        found = jc.evidence_many(KEY, of_table, table.groupby("subject", observed=False))
    assert "2 of the table's rows have a missing key" in str(caught[0].message)
    assert list(found.labels) == ["bo", "cy"]
    found = jc.evidence_many(KEY, of_table, table.groupby("subject", observed=True, dropna=False))
    assert list(found.labels) == ["bo", "cy", None]
    assert_standard(found, [BY_SUBJECT[x] for x in ("bo", "cy", "al")])


@pytest.mark.parametrize(
    ("data", "part", "labels", "seen"),
    [
        (BY_SUBJECT, lambda y: y, list(BY_SUBJECT), BY_SUBJECT.values()),
        ({"b": DATA[0], "a": DATA[1]}, lambda y: y, ["b", "a"], DATA[:2]),
        ({2: {"y": DATA[0]}, 1: {"y": DATA[1]}}, lambda x: x["y"], [2, 1], DATA[:2]),
        ({"x": DATA[:2], "y": DATA[2:4]}, lambda x: x["y"], None, DATA[2:4]),
    ],
    ids=["ragged", "equal lengths", "nested", "rows"],
)
def test_a_dict_is_read_as_build_can_take_it(data, part, labels, seen):
    found = jc.evidence_many(KEY, lambda x: standard(part(x)), data)
    assert (found.labels and list(found.labels)) == labels
    assert_standard(found, seen)


def test_models_are_matched_by_label(results):
    other = jc.evidence_many(KEY, lambda y: standard(y / 2), dict(reversed(BY_SUBJECT.items())))
    gaps = np.array([-3 / 8 * np.sum(y**2) for y in BY_SUBJECT.values()])
    factor = jc.bayes_factor(results, other)
    np.testing.assert_allclose(factor.log_bayes_factor, gaps)
    expected = dict(zip(BY_SUBJECT, gaps, strict=True))
    assert list(factor.labels) == list(BY_SUBJECT) and "3 of 3 reliable" in str(factor)
    assert factor.to_dataframe().log_bayes_factor.to_dict() == pytest.approx(expected)
    group, plain = (
        jc.compare_group({"a": results, "b": other}),
        jc.compare_group({"a": gaps, "b": 0 * gaps}),
    )
    assert group.subjects == tuple(BY_SUBJECT)
    np.testing.assert_allclose(group.subject_probability, plain.subject_probability, atol=1e-3)
    for compare in jc.bayes_factor, lambda a, b: jc.compare_group({"a": a, "b": b}):
        with pytest.raises(ValueError, match="not labelled alike: they differ in 'al'"):
            compare(results, pick(other, slice(2)))
    with pytest.raises(ValueError, match="only one has labels"):
        jc.compare_group({"a": results, "b": dataclasses.replace(other, labels=None)})


@pytest.mark.parametrize("count", [1, 14])
def test_series_that_build_refuses_are_unusable_and_each_cause_is_given_once(count):
    def checked(y):
        if y[0] < 0:
            raise ValueError(f"Fault {-y[0]:.0f}.")
        return standard(y)

    data = [pandas.Series([x]) for x in (1.0, -1.0, -1.0, -2.0, *[1.0] * count)]
    with pytest.warns(jc.EvidenceWarning, match="Number 1: Fault 1.\nNumber 3: Fault 2.$"):
        jc.evidence_many(KEY, lambda y: checked(y.to_numpy()), data)


def test_labels_stay_text():
    labels = ["=1+1", "a\x1b[2J\nb", "<b>"]
    found = jc.evidence_many(KEY, standard, DATA[:3], labels=labels)
    assert list(found.to_dataframe().index) == labels
    rows = list(csv.reader(io.StringIO(found.to_csv())))
    assert [row[0] for row in rows] == ["data_set", "'=1+1", r"a\x1b[2J\nb", "<b>"]
    assert "\x1b" not in str(found) + str(pick(found, 1)) + repr(found.labels)
    assert "<b>" not in found.to_dataframe()._repr_html_()


@pytest.mark.parametrize(
    "damage",
    [
        lambda x: x["labels"]["values"].pop(),
        lambda x: x["labels"]["keys"].append("day"),
        lambda x: x["margins"].update(x={"dtype": "float64", "value": [1.0, 2.0, 3.0]}),
    ],
)
def test_damaged_labels_or_summaries_are_refused(damage, results, tmp_path):
    jc.save(path := tmp_path / "results.json", results)
    damage((document := json.loads(path.read_text()))["result"])
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged"):
        jc.load(path)


@pytest.mark.parametrize(
    ("data", "options", "error", "words"),
    [
        (TABLE, {}, ValueError, r"table\.groupby"),
        (TABLE[:0].groupby("day"), {}, ValueError, "no groups"),
        (DATA, {"labels": ["a"]}, ValueError, "12 data sets and 1 labels"),
        ({1: TABLE, "1": TABLE}, {}, ValueError, "different as text"),
        ({"a": TABLE}, {"labels": ["b"]}, TypeError, "labels of their own"),
        (DATA, {"num_draws": -1}, ValueError, "num_draws"),
        ({"a": DATA[0], "b": DATA[1]}, {}, KeyError, r"labels=list\(data\)"),
        ({"x": DATA[1:], "y": DATA}, {}, IndexError, "share no leading axis"),
    ],
)
def test_bad_input_is_explained(data, options, error, words):
    with pytest.raises(error, match=words):
        jc.evidence_many(KEY, of_table, data, **options)
