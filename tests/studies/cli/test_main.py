"""The command line, on a study of uniform draws that compiles in a moment."""

import csv
import json
import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

from jaxcopula.studies._cli import main, process
from jaxcopula.studies._tables import skewt
from jaxcopula.studies._tables.study import Cell, Method

# A job in the background inherits a SIGINT that is ignored.
DEMO_AS_IN_A_TERMINAL = """
import signal, sys
from jaxcopula.studies._cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(main(["demo"]))
"""


def draw(key, shift):
    return shift + jax.random.uniform(key)


def keep(key, value):
    return SimpleNamespace(log_evidence=value, reliable=jnp.asarray(True))


def fail_half(key, value):
    return SimpleNamespace(log_evidence=jnp.log(value - 0.5), reliable=value > 0.5)


def bits(key, value):
    return keep(key, jnp.finfo(value.dtype).bits)


METHODS = [
    Method("L1", "once", draw, bits, replicated=False),
    Method("L2", "uniform", draw, keep),
    Method("fragile", "fails half the time", draw, fail_half),
    Method("costly", "limited", draw, keep, default_limit=2),
]


@pytest.fixture
def study(monkeypatch, capsys):
    """Run `jaxcopula study skewt`, leaving this process's settings as they are."""
    small = replace(
        skewt.STUDY,
        titles={"skewt_k2": "Uniform draws"},
        cells=lambda: [Cell("skewt_k2", "3", "0", (0.0,))],
        methods=METHODS,
    )
    monkeypatch.setattr(skewt, "STUDY", small)
    monkeypatch.setattr(process, "keep_compilations", lambda: None)
    monkeypatch.setattr(process, "use_every_core", lambda: None)

    def run(*arguments):
        try:
            status = main(["study", "skewt", *map(str, arguments)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def rows_of(study, *arguments):
    status, output, _ = study("--json", *arguments)
    assert status == 0
    return {row["method"]: row for row in json.loads(output)}


def test_json_has_the_papers_labels_and_figures(study):
    rows = rows_of(study)
    row = rows["L2"]
    assert (row["table"], row["setting"], row["column"]) == ("skewt_k2", "3", "0")
    assert (row["printed_mean"], row["printed_sd"], row["replicates"]) == (0.09, 0.02, 50)
    assert row["mean"] == pytest.approx(1 / 2, abs=4 * (12 * 50) ** -0.5)
    assert row["sd"] == pytest.approx(12**-0.5, rel=0.25)
    assert rows["L1"]["sd"] is None
    assert 10 < rows["fragile"]["failed"] == rows["fragile"]["flagged"] < 40


def test_the_table_owns_up_to_failures_and_to_fewer_replicates(study):
    _, output, _ = study()
    assert "0.09 (0.02)" in output
    assert "with no finite estimate" in output
    assert "only 2 replicates" in output


def test_a_row_depends_on_the_seed_and_not_on_the_other_rows(study):
    assert rows_of(study, "--methods", "L2") == {"L2": rows_of(study)["L2"]}
    assert rows_of(study, "--seed", 1)["L2"]["mean"] != rows_of(study)["L2"]["mean"]
    assert rows_of(study, "--methods", "costly")["costly"]["replicates"] == 50


def test_float32_sets_the_precision(study):
    assert rows_of(study, "--methods", "L1")["L1"]["mean"] == 64
    assert rows_of(study, "--methods", "L1", "--float32")["L1"]["mean"] == 32


def test_out_keeps_the_rows_resumes_and_refuses_another_seed(study, tmp_path):
    rows_of(study, "--out", tmp_path, "--replicates", 20)
    rows = rows_of(study, "--out", tmp_path)
    assert rows == rows_of(study)
    status, output, errors = study("--out", tmp_path, "--seed", 1)
    assert (status, output) == (1, "") and "other settings" in errors
    assert json.loads((tmp_path / "skewt.json").read_text()) == list(rows.values())
    table = csv.DictReader((tmp_path / "skewt.csv").read_text().splitlines())
    assert [float(row["mean"]) for row in table] == [row["mean"] for row in rows.values()]


def test_out_may_name_one_file(study, tmp_path):
    rows = rows_of(study, "--out", tmp_path / "new" / "rows.json")
    assert json.loads((tmp_path / "new" / "rows.json").read_text()) == list(rows.values())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--replicates", "0"], "whole number"),
        (["--replicates", "many"], "whole number"),
        (["--seed", "9" * 30], "whole number"),
        (["--methods", "L3"], "Choose from L1, L2"),
        (["--out", __file__], "it is a file"),
        (["--out", Path(__file__) / "below"], "Not a directory"),
    ],
)
def test_a_mistake_gets_a_message_and_a_failing_status(study, arguments, message):
    status, output, errors = study(*arguments)
    assert status in (1, 2) and not output and message in errors


def test_ctrl_c_gives_no_traceback_and_compilations_are_cached(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    with subprocess.Popen(
        [sys.executable, "-c", DEMO_AS_IN_A_TERMINAL],
        cwd=Path(__file__).parents[3],
        env=environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as command:
        next(line for line in command.stderr if "Sampling" in line)
        command.send_signal(signal.SIGINT)
        errors = command.stderr.read()
    assert command.returncode == 130
    assert "interrupted" in errors and "Traceback" not in errors
    assert list(tmp_path.glob("**/jaxcopula/compilations"))
