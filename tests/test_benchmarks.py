"""How the benchmarks judge an answer and keep it. Nothing here runs an estimator."""

import numpy as np
import pytest

from benchmarks import store
from benchmarks.case import Case
from benchmarks.suite.run import judge

CASE = Case("normal", "exact", True, lambda: None, 1.0)


def judged(miss, error, reliable=True, case=CASE):
    return judge(case, lambda: {"estimate": 1 + miss, "error": error, "reliable": reliable})


@pytest.mark.parametrize(
    ("miss", "error", "reliable", "wrong"),
    [
        (0.05, 0.01, True, True),
        (0.03, 0.01, True, False),
        (0.009, 0.0001, True, False),
        (np.nan, 0.01, True, True),
        (5.0, 0.01, False, False),
    ],
)
def test_silently_wrong_is_reliable_and_beyond_four_errors_and_a_hundredth(
    miss, error, reliable, wrong
):
    assert judged(miss, error, reliable)["wrong"] == wrong


def test_a_hidden_mode_is_counted_apart():
    run = judged(-0.3, 0.01, case=CASE._replace(lacks_hidden_modes=lambda miss: miss < 0))
    assert run["hidden"] and not run["wrong"]


def test_a_truths_own_error_widens_the_interval():
    assert not judged(0.003, 0.001)["covered"]
    assert judged(0.003, 0.001, case=CASE._replace(truth_error=0.002))["covered"]


def test_a_refusal_counts_as_a_flag():
    def refuse():
        raise ValueError("no draws")

    run = judge(CASE, refuse)
    assert not run["reliable"] and not run["wrong"] and run["flags"] == ["no draws"]


def test_what_is_stored_is_not_computed_again(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "FOLDER", tmp_path)
    kept = store.Store("test")
    assert kept.get("problem", "truth") is None
    assert kept.get("problem", "truth", lambda: 1) == kept.get("problem", "truth", lambda: 2) == 1
    kept.arrays("problem", "draws", lambda: {"x": np.arange(3)})
    assert kept.arrays("problem", "draws", dict)["x"].tolist() == [0, 1, 2]
