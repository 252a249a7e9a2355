import csv
import io

import jax
import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxcopula as jc
from benchmarks.group_sums import exact_group, exact_subjects
from jaxcopula._results import frequencies
from tests.results.results import result

LOGS = np.array([[0.0, -1.0, -3.0], [-2.0, 0.5, 0.0], [4.0, 0.0, 1.0], [0.3, 0.0, -0.2]])
NAMES = ["a", "b", "c"]


@pytest.fixture
def rough(monkeypatch):
    """Few particles, for tests that are not about the numbers."""
    monkeypatch.setattr(frequencies, "_MOST", 16)
    monkeypatch.setattr(frequencies, "_SWEEPS_KEPT", 16)


def batch(results):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def by_subject(logs=LOGS, **options):
    return [{x: result(y, **options) for x, y in zip(NAMES, row, strict=True)} for row in logs]


def assert_agrees(group, expected, most_error):
    order = np.array(group.names, int)
    for field, truth in expected.items():
        value, error = getattr(group, field), getattr(group, f"{field}_error")
        truth = truth[..., order] if np.ndim(truth) else truth
        assert np.all(np.abs(value - truth) < 4.5 * error + 1e-4), field
        assert np.all(error < most_error), field
    assert group.reliable


def test_the_exact_sum_agrees_with_quadrature():
    likelihood, prior = np.exp(LOGS[:, :2]), stats.beta(2.0, 1.5)

    def mass(weight, lower=0.0):
        def density(r):
            return weight(r) * prior.pdf(r) * np.prod(likelihood @ [r, 1 - r])

        return integrate.quad(density, lower, 1)[0]

    total, null = mass(lambda r: 1), np.prod(likelihood.mean(axis=1))
    exact = exact_group(LOGS[:, :2], prior.args)
    assert exact["frequency"][0] == pytest.approx(mass(lambda r: r) / total)
    assert exact["exceedance_probability"][0] == pytest.approx(mass(lambda r: 1, 0.5) / total)
    assert exact["omnibus_risk"] == pytest.approx(null / (null + total))
    first = mass(lambda r: r * likelihood[1, 0] / (likelihood[1] @ [r, 1 - r])) / total
    assert exact_subjects(LOGS[:, :2], prior.args)[1, 0] == pytest.approx(first)


@pytest.mark.parametrize(
    ("shape", "spread", "prior"), [((9, 3), 1, 1), ((6, 4), 3, [0.2, 0.2, 1, 3])]
)
def test_agrees_with_the_exact_sum(shape, spread, prior):
    logs = spread * np.random.default_rng(0).normal(size=shape)
    expected = exact_group(logs, prior) | {"subject_probability": exact_subjects(logs, prior)}
    assert_agrees(jc.compare_group(logs, prior_counts=prior), expected, 0.005)


def test_hundreds_of_subjects_of_whom_half_tell_nothing():
    # The others are decisive, so the posterior is a Dirichlet of their counts alone.
    counts = np.array([25, 22, 15, 10, 10, 8, 5, 3, 2, 0])
    decisive = np.where(np.repeat(np.eye(10), counts, axis=0), 0.0, -2000.0)
    group = jc.compare_group(np.vstack([decisive, np.zeros((100, 10))]))
    draws = np.random.default_rng(0).dirichlet(counts + 1, 400_000)
    expected = {"frequency": (counts + 1) / 110, "exceedance_probability": np.zeros(10)}
    np.add.at(expected["exceedance_probability"], draws.argmax(axis=1), 1 / len(draws))
    assert_agrees(group, expected, 0.01)
    ends = [group["0"]["frequency_lower"], group["0"]["frequency_upper"]]
    assert ends == pytest.approx(stats.beta(26, 84).ppf([0.025, 0.975]), abs=0.005)


def test_the_evidences_errors_are_carried_as_the_exact_sum_would():
    logs = np.vstack([LOGS, LOGS[2:]])
    errors = np.linspace(0.1, 0.5, logs.size).reshape(logs.shape)
    group = jc.compare_group([list(map(result, *row)) for row in zip(logs, errors, strict=True)])
    steps, centre = 1e-4 * errors * np.eye(logs.size).reshape(-1, *logs.shape), exact_group(logs)
    moved = [exact_group(logs + step) for step in steps]
    for field, value in centre.items():
        truth = np.linalg.norm([(x[field] - value) / 1e-4 for x in moved], axis=0)
        truth = truth[np.array(group.names, int)] if truth.ndim else truth
        assert getattr(group, f"{field}_error") == pytest.approx(truth, rel=0.1), field


def test_every_form_of_input_gives_the_same_table(rough):
    rows, expected = by_subject(std_error=0), jc.compare_group(LOGS, names=NAMES).to_csv()
    columns = {name: [row[name] for row in rows] for name in NAMES}
    for form in (
        rows,
        dict(enumerate(rows)),
        [rows[0], *(dict(reversed(row.items())) for row in rows[1:])],
        columns,
        {name: batch(column) for name, column in columns.items()},
        dict(zip(NAMES, LOGS.T, strict=True)),
        pandas.DataFrame(LOGS, columns=NAMES),
        dict(pandas.DataFrame(LOGS, columns=NAMES).items()),
    ):
        assert jc.compare_group(form).to_csv() == expected
    batches = [batch(row.values()) for row in rows]
    for form in batches, batch(batches), LOGS.tolist(), jax.numpy.asarray(LOGS):
        assert jc.compare_group(form, names=NAMES).to_csv() == expected


@settings(max_examples=6)
@given(st.lists(st.lists(st.floats(-50, 50), min_size=2, max_size=2), min_size=1, max_size=4))
def test_invariants(logs):
    group = jc.compare_group(np.add(logs, 1e4 * np.arange(len(logs))[:, None]))
    for field in "frequency", "exceedance_probability", "protected_exceedance_probability":
        assert getattr(group, field).sum() == pytest.approx(1)
    assert group.subject_probability.sum(axis=1) == pytest.approx(1)
    counted = (1 + group.subject_probability.sum(axis=0)) / (2 + len(logs))
    assert group.frequency == pytest.approx(counted, abs=0.005)
    assert_agrees(group, exact_group(np.array(logs)), 0.005)  # whatever each subject's constant


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"reliable": False}, "overlap is only"),
        ({"data": 2}, "different obs"),
        ({"improper": True}, "improper"),
    ],
)
def test_a_doubtful_subject_is_counted_and_named(rough, options, cause):
    rows = dict(zip("wxyz", by_subject(data=1), strict=True))
    sound = jc.compare_group(rows)
    rows["y"]["b"] = result(LOGS[2, 1], **{"data": 1} | options)
    with pytest.warns(jc.EvidenceWarning, match=f"1 of the 4 subjects.*'y'.*{cause}"):
        group = jc.compare_group(rows)
    assert not group.reliable and group.subject_reliable.tolist() == [True, True, False, True]
    assert not group["b"]["reliable"] and "NOT RELIABLE" in str(group)
    assert np.array_equal(group.frequency, sound.frequency)


def test_subjects_may_differ_in_their_data_and_errors_may_be_unknown(rough):
    rows = [by_subject(data=1 + n, std_error=np.nan)[n] for n in range(4)]
    group = jc.compare_group(rows)
    assert group.reliable and np.isnan(group.frequency_error).all()
    assert "approximate" in repr(group) and "is unknown" in repr(group)


def test_a_lead_that_the_errors_could_reverse_is_a_caution(rough):
    with pytest.warns(jc.EvidenceWarning, match="could change the ranking"):
        assert jc.compare_group({"a": [result(0.1, 0.5)] * 3, "b": [0, 0, 0]}).reliable


def test_names_stay_text(rough):
    names = ["<b>x</b>", "=1+1", "\x1b[2J"]
    group = jc.compare_group(LOGS, names=names, subjects=["@a", "b", "c", "d"])
    assert "<b>" not in group._repr_html_() and "\x1b" not in repr(group) + group.to_csv(
        subjects=True
    )
    assert "'=1+1" in [row[0] for row in csv.reader(io.StringIO(group.to_csv()))]
    assert group.to_csv(subjects=True).splitlines()[1].startswith("'@a,")
    assert group.to_dataframe().loc["=1+1"].to_dict() == group["=1+1"]
    column = group.to_dataframe(subjects=True)["probability[=1+1]"]
    assert np.array_equal(column, group.subject_probability[:, group.names.index("=1+1")])


@pytest.mark.parametrize(
    ("results", "options", "message"),
    [
        ({"a": [0, np.nan], "b": [0, 0]}, {}, "not finite for the subjects '1'.*'a'"),
        ({"a": [0, 0], "b": [0]}, {}, "'a' has 2 results and 'b' has 1"),
        ([{"a": 0, "b": 0}, {"a": 0}], {}, "no result of 'b' for the subjects '1'"),
        ({"a": pandas.Series([0, 1]), "b": pandas.Series([0, 1], [1, 2])}, {}, "labelled alike"),
        ({"a": result(0), "b": result(1)}, {}, "use jc.compare"),
        ({"a": [0, 0]}, {}, "at least two models"),
        ([], {}, "no subjects"),
        (LOGS.T, {"names": NAMES}, "must be 4 names.*a row for each subject"),
        (by_subject(), {"names": NAMES}, "leave names out"),
        (np.zeros((2, 2, 2)), {}, "is a batch"),
        ([["x", 0]], {}, "not an Evidence"),
        (LOGS, {"prior_counts": 0}, "at least 0.001"),
        (LOGS, {"prior_counts": {"0": 1}}, "prior_counts must name exactly"),
    ],
)
def test_bad_input_is_explained(results, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.compare_group(results, **options)
