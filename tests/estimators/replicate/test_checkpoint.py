import functools
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcopula as jc
from jaxcopula._estimators.replicate.checkpoint import write_atomically
from jaxcopula._results.evidence import announce
from jaxcopula._runtime.checks import Check

KEY = jax.random.key(7)


def scaled(key, scale):
    return scale * jax.random.uniform(key)


def run(folder, count=6, batch_size=2, key=KEY, fn=scaled, scale=2.0, **options):
    return jc.replicate(key, fn, count, batch_size, args=(scale,), checkpoint=folder, **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_refused_and_untouched(folder, message, **changes):
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        run(folder, **changes)
    assert contents(folder) == before


@pytest.fixture
def folder(tmp_path):
    run(tmp_path)
    return tmp_path


@pytest.mark.parametrize(("count", "batch_size"), [(3, 2), (6, 2), (11, 3)])
def test_a_run_resumes_with_any_length_and_batch_size(folder, count, batch_size):
    steps = []
    resumed = run(folder, count, batch_size, progress=steps.append)
    assert steps[0] == min(count, 6) and sum(steps) == count
    np.testing.assert_array_equal(resumed, run(None, count))


def test_ctrl_c_keeps_what_was_finished(tmp_path):
    steps = []

    def interrupt(count):
        steps.append(count)
        if len(steps) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, 100, progress=interrupt)
    resumed = []
    run(tmp_path, 100, progress=resumed.append)
    assert resumed[0] == sum(steps) > 0


def test_a_missing_part_is_computed_again(folder):
    min(folder.glob("*.npz")).unlink()
    np.testing.assert_array_equal(run(folder), run(None))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": jax.random.key(8)}, "another random key"),
        ({"scale": 3.0}, "other `args`"),
        ({"fn": lambda key, scale: scale + jax.random.uniform(key)}, "another function"),
    ],
)
def test_other_settings_are_refused(folder, changes, message):
    assert_refused_and_untouched(folder, message, **changes)


def test_data_that_the_function_closes_over_are_part_of_the_settings(tmp_path):
    def closing_over(data):
        return lambda key, scale: scale * jnp.asarray(data)

    run(tmp_path, fn=closing_over(np.zeros(50)))
    run(tmp_path, fn=closing_over(np.zeros(50)))
    assert_refused_and_untouched(tmp_path, "another function", fn=closing_over(np.eye(50)[25]))


def test_a_newer_format_is_refused(folder):
    (folder / "checkpoint.json").write_text(
        json.dumps({"format": "jaxcopula.replicate", "version": 3})
    )
    assert_refused_and_untouched(folder, "format version 3.*Upgrade")


@pytest.mark.parametrize("text", [b"", b"[]", b"\xff\xfe{", b'{"format": "other"}'])
def test_a_damaged_manifest_is_refused(folder, text):
    (folder / "checkpoint.json").write_bytes(text)
    assert_refused_and_untouched(folder, "damaged")


def test_results_without_a_manifest_are_refused(folder):
    (folder / "checkpoint.json").unlink()
    assert_refused_and_untouched(folder, "no checkpoint.json")


def flip_a_bit_of_the_first_result(data):
    place = data.index(np.asarray(run(None))[0].tobytes())
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-40], flip_a_bit_of_the_first_result]
)
def test_a_damaged_part_is_refused(folder, damage):
    part = min(folder.glob("*.npz"))
    part.write_bytes(damage(part.read_bytes()))
    assert_refused_and_untouched(folder, f"damaged file, {part.name}")


def test_a_file_is_not_a_checkpoint(folder):
    with pytest.raises(ValueError, match="must be a folder"):
        run(folder / "checkpoint.json")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fail_midway(file):
        file.write(b"half")
        raise OSError("disk full")

    (tmp_path / "rows").write_bytes(b"old")
    with pytest.raises(OSError, match="disk full"):
        write_atomically(tmp_path / "rows", fail_midway)
    assert contents(tmp_path) == {"rows": b"old"}


def test_format_1_stays_readable(tmp_path):
    """The stored folder holds five replicates, of which number i is ([i, -i], i is even)."""
    numbers, is_even = jc.load_replicates(Path(__file__).with_name("checkpoint_format_1"))
    np.testing.assert_array_equal(numbers, np.arange(5)[:, None] * [1, -1])
    np.testing.assert_array_equal(is_even, np.arange(5) % 2 == 0)


class Pair(NamedTuple):
    first: Any
    second: Any


def test_replicates_are_read_in_their_own_form_without_the_function(tmp_path):
    def fn(key, scale):
        x = scaled(key, scale)
        fit = announce("test", x, x / 10, Check("high", "{x:.0f} is high").fires(x > 9, x=x))
        return {"fit": fit, "rest": [Pair(x.astype(jnp.bfloat16), None), {3: key}, ()]}

    expected = run(tmp_path, fn=fn)
    before = contents(tmp_path)
    found = jc.load_replicates(tmp_path)
    assert contents(tmp_path) == before
    assert str(found["fit"]) == str(expected["fit"])
    pair, keys, _ = expected["rest"]
    plain = expected | {"rest": [pair._asdict(), {3: jax.random.key_data(keys[3])}, ()]}
    jax.tree.map(functools.partial(np.testing.assert_array_equal, strict=True), found, plain)


def test_reading_stops_at_a_gap_and_refuses_what_is_no_checkpoint(folder):
    expected = run(folder, 10)
    np.testing.assert_array_equal(jc.load_replicates(folder), expected)
    sorted(folder.glob("*.npz"))[1].unlink()
    np.testing.assert_array_equal(jc.load_replicates(folder), expected[:2])
    with pytest.raises(ValueError, match="no finished replicate"):
        jc.load_replicates(folder / "typo")
    assert not (folder / "typo").exists()
