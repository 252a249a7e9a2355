"""The examples, run with the real libraries and samplers, against values found by quadrature."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcopula as jc

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


@pytest.mark.slow
@pytest.mark.parametrize("library", ["blackjax", "pymc", "tfp", "emcee", "smc", "stan"])
def test_eight_schools(library):
    result = run(f"{library}_schools")["result"]
    assert result.reliable
    assert abs(result.log_evidence + 31.311347) < 4 * result.std_error < 0.05


@pytest.mark.slow
def test_turtles_bayes_factor_through_numpyro(capsys):
    results = run("numpyro_turtles")["results"]
    null, full = results["weight_only"], results["with_clutch"]
    assert null.reliable and full.reliable
    assert np.exp(null.log_evidence - full.log_evidence) == pytest.approx(1.273, rel=0.02)
    assert "with_clutch" in capsys.readouterr().out


@pytest.mark.slow
def test_a_study_goes_from_simulated_data_to_bayes_factors_in_one_call():
    example = runpy.run_path(str(EXAMPLES / "calibration_study.py"))
    study = jc.replicate(jax.random.key(0), example["experiment"], 2, batch_size=2)
    assert study["reliable"].all()

    grid, step = np.linspace(-10, 10, 401, retstep=True)
    prior = stats.norm.pdf(grid, 0, 2) * step
    for y, found in zip(study["y"].reshape(4, -1), study["log_bayes_factor"].ravel(), strict=True):
        terms = stats.norm.pdf(y, grid[:, None])
        two = prior @ np.prod((terms + terms[:, None]) / 2, axis=-1) @ prior
        assert found == pytest.approx(np.log(two / (prior @ np.prod(terms, axis=-1))), abs=0.01)
