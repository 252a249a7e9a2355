import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special

import jaxcopula as jc
from jaxcopula.studies import turtles
from jaxcopula.studies._augmentation import log_probit

TRUTH = -156.71973


@pytest.mark.slow
def test_chib_jeliazkov_through_the_turtles_own_sampler():
    data = turtles.load()
    density, start = turtles.log_density(data), turtles.start(data)
    key = jax.random.key(0)
    result = jc.chib_jeliazkov(key, density, turtles.BLOCKS, start, (data,), turtles.BOUNDS)
    assert result.reliable
    assert abs(result.log_evidence - TRUTH) < 4 * result.std_error < 0.15


@pytest.mark.slow
def test_the_example_integrates_the_clutch_effects_out():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "turtles.py"))
    assert example["result"].reliable
    assert example["result"].log_evidence == pytest.approx(TRUTH, abs=0.005)
    assert example["simpler"].log_evidence == pytest.approx(-156.47859, abs=0.01)


def test_the_probit_likelihood_matches_scipy_far_into_its_tail():
    scores = np.linspace(-60, 8, 200)
    expected = special.log_ndtr(scores)
    assert jax.jit(log_probit)(False, -scores) == pytest.approx(expected, abs=1e-8)
