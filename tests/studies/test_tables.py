"""The real studies, on a few cells. docs/paper-tables.csv has all of them."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxcopula.studies._tables import birthweight, skewt
from jaxcopula.studies._tables.run import _published, run_study

PAPER = ["L1", "L2", "CL1", "CL2", "TC", "LB", "CLB"]


def run(study, wanted, labels, num_replicates):
    part = replace(study, cells=lambda: wanted)
    return run_study(part, num_replicates=num_replicates, seed=0, labels=labels)


def table_1():
    return [cell for cell in skewt.STUDY.cells() if cell.table == "skewt_k2"]


@pytest.fixture(scope="module")
def rows():
    return run(skewt.STUDY, table_1(), PAPER, 5)


@pytest.mark.slow
def test_table_1_is_reproduced(rows):
    assert len(rows) == 42
    for row in rows:
        assert row.failed == 0
        tolerance = 0.00501 if row.sd is None else max(0.05, 3 * row.printed_sd)
        assert row.mean == pytest.approx(row.printed_mean, abs=tolerance), row


@pytest.mark.slow
def test_float32_agrees_with_float64_within_monte_carlo_error(rows):
    with jax.enable_x64(False):
        single = run(skewt.STUDY, table_1(), ["CL2", "TC"], 5)
    double = [row for row in rows if row.method in ("CL2", "TC")]
    for a, b in zip(single, double, strict=True):
        # The precisions draw different numbers, so the means are independent. The paper's
        # standard deviation for these rows is at most 0.03.
        assert abs(a.mean - b.mean) < 4 * 0.03 * np.sqrt(2 / 5), (a, b)


@pytest.mark.slow
def test_table_5_is_reproduced_for_the_largest_model():
    cells = [birthweight.cell("birthweight", link, "M2") for link in ("logistic", "robit")]
    # Computed with SciPy; GS by importance sampling.
    expected = {"L1": (-122.419, -131.376), "CL1": (-122.141, -129.553), "GS": (-121.967, -130.327)}
    for row in run(birthweight.STUDY, cells, list(expected), 1):
        value = expected[row.method][row.setting == "robit"]
        assert row.mean == pytest.approx(value, abs=0.05 if row.method == "GS" else 0.002)
        assert row.printed_mean == pytest.approx(value, abs=0.05)


def test_every_printed_skew_t_figure_has_a_row():
    ours = {
        (cell.table, cell.setting, label, cell.column)
        for cell in skewt.STUDY.cells()
        for label in PAPER
    }
    assert ours == {labels for labels in _published() if labels[0].startswith("skewt")}
