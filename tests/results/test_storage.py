import dataclasses
import json
import os
from pathlib import Path

import jax
import numpy as np
import pandas
import pytest
from hypothesis import given, settings, strategies

import jaxcopula as jc
from tests.results.results import result

# Written in format 1 and never to be regenerated: every later version must still read it.
FORMAT_1 = Path(__file__).with_name("format-1.json")


def test_a_format_1_file_loads():
    results = jc.load(FORMAT_1)
    bridge, laplace = results["bridge"], results["laplace"]
    assert (bridge.log_evidence, bridge.std_error, bridge.reliable) == (-31.25, 0.5, False)
    assert bridge.messages == ["The chains disagree (split R-hat 1.50, worst in 'tau')."]
    assert bridge.diagnostics["proposal_log_ratios"][0] == -np.inf
    assert laplace.reliable and np.isnan(laplace.std_error)
    assert laplace.log_evidence.dtype == np.float32
    with pytest.warns(jc.EvidenceWarning, match="'bridge' is not reliable"):
        assert jc.compare(results).names == ("bridge", "laplace")
    with pytest.raises(ValueError, match=r"from a file .* that kept no summary"):
        bridge.summary()


def assert_same(found, expected):
    if found.margins is not None:
        pandas.testing.assert_frame_equal(found.summary(), expected.summary(), check_exact=True)
    found = dataclasses.replace(found, margins=None)
    expected = dataclasses.replace(expected, approximation=None, given_draws=None)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(one, other, strict=True)
    assert repr(found) == repr(expected)


def test_a_real_result_and_a_batch_survive(tmp_path):
    draws = np.random.default_rng(0).normal(size=(4, 1000, 10))
    real = jc.evidence(jax.random.key(0), jc.from_draws(lambda x: -x @ x / 2, draws, 2))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), result(1), result(2, reliable=False))
    for original in real, batch:
        jc.save(tmp_path / "result.json", original)
        assert_same(jc.load(tmp_path / "result.json"), original)
        assert (jc.load(tmp_path / "result.json").margins is None) == (original is batch)
    assert os.listdir(tmp_path) == ["result.json"]


@settings(deadline=None, derandomize=True, max_examples=30)
@given(strategies.text(), strategies.floats(), strategies.floats(min_value=0))
def test_any_name_and_number_survives_as_strict_json(tmp_path_factory, name, value, error):
    path = tmp_path_factory.getbasetemp() / "any.json"
    jc.save(path, {name: result(value, error)})
    json.loads(path.read_text(), parse_constant=pytest.fail)
    assert_same(jc.load(path)[name], result(value, error))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "\udcff\udcfe\udcfd", "damaged"),
        (lambda text: "[1, 2]", "not a jaxcopula result"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer format 99"),
        (lambda text: text.replace('"version": 1', '"version": "1"'), "damaged"),
        (lambda text: text.replace('"std_error"', '"error"'), "'std_error' is missing"),
        (lambda text: text.replace("-31.25", "null"), "damaged"),
        (lambda text: text.replace("-31.25", "[1, 2]"), "shapes disagree"),
        (lambda text: text.replace("false", '"no"'), "damaged"),
        (lambda text: text.replace("float64", "object"), "wrong type"),
        (lambda text: text.replace("{rhat:", "{rhat.real:"), "message of 'not_mixed'"),
        (lambda text: text.replace(":.2f}", ":.2q}"), "damaged"),
    ],
)
def test_an_unreadable_file_is_named_and_left_untouched(tmp_path, damage, message):
    path = tmp_path / "result.json"
    content = damage(FORMAT_1.read_text()).encode(errors="surrogateescape")
    path.write_bytes(content)
    for action in jc.load, lambda path: jc.save(path, result(0)):
        with pytest.raises(ValueError, match=message) as caught:
            action(path)
        assert str(path) in str(caught.value)
    assert path.read_bytes() == content


def test_an_interrupted_save_keeps_the_old_file(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    jc.save(tmp_path / "result.json", result(1))
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        jc.save(tmp_path / "result.json", result(2))
    assert jc.load(tmp_path / "result.json").log_evidence == 1
    assert os.listdir(tmp_path) == ["result.json"]


def test_bad_arguments(tmp_path):
    with pytest.raises(TypeError, match="path comes first"):
        jc.save(result(0), tmp_path / "result.json")
    with pytest.raises(TypeError, match="not an Evidence"):
        jc.save(tmp_path / "result.json", {"a": "1.0"})
    with pytest.raises(FileNotFoundError, match="does not exist"):
        jc.save(tmp_path / "missing" / "result.json", result(0))
    assert not os.listdir(tmp_path)
