"""The examples, run with the real libraries and samplers, against values found by quadrature."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


@pytest.mark.parametrize("library", ["blackjax", "pymc", "tfp", "emcee"])
def test_eight_schools(library):
    result = run(f"{library}_schools")["result"]
    assert result.reliable
    assert abs(result.log_evidence + 31.311347) < 4 * result.std_error < 0.05


def test_turtles_bayes_factor_through_numpyro(capsys):
    results = run("numpyro_turtles")["results"]
    null, full = results["weight_only"], results["with_clutch"]
    assert null.reliable and full.reliable
    assert np.exp(null.log_evidence - full.log_evidence) == pytest.approx(1.273, rel=0.02)
    assert "with_clutch" in capsys.readouterr().out


def test_masking_gives_the_evidence_of_the_smaller_model():
    example = run("all_subsets")
    comparison, signs = example["comparison"], example["signs"]
    assert len(comparison.names) == 256 and comparison.reliable

    grid, step = np.linspace(-2.5, 2.5, 151, retstep=True)
    intercept, slope = np.meshgrid(grid, grid)
    logits = intercept[..., None] + slope[..., None] * example["design"][:, 3]
    log_joint = special.log_expit(signs * logits).sum(axis=-1)
    log_joint += stats.norm.logpdf(intercept, 0, 2.5) + stats.norm.logpdf(slope)
    expected = special.logsumexp(log_joint) + 2 * np.log(step)
    assert comparison["smoking"]["log_evidence"] == pytest.approx(expected, abs=0.01)
