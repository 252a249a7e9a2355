"""A frozen model survives a trip to another process, and the loss of float64."""

import pickle

import cloudpickle
import jax
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxcopula as jc
from tests.problems import assert_right

SCALE, OFFSETS = 2.0, np.zeros(3)
Y = np.array([0.5, 1.0, 2.0])
TRUTH = stats.multivariate_normal(cov=np.eye(3) + 4).logpdf(Y)


def log_density(mean, y):
    return norm.logpdf(mean, 0, SCALE) + norm.logpdf(y, mean + OFFSETS).sum()


@pytest.mark.parametrize("module", [pickle, cloudpickle])
def test_a_pickled_posterior_keeps_its_arrays(module, monkeypatch):
    stored = module.dumps(jc.from_logdensity(log_density, 0.0, (Y,)))
    monkeypatch.setitem(globals(), "OFFSETS", np.ones(3))
    result = module.loads(module.dumps(jc.laplace(module.loads(stored))))
    assert float(result.log_evidence) == pytest.approx(TRUTH)


def test_it_is_refused_if_the_code_now_reads_another_number(monkeypatch):
    stored = pickle.dumps(jc.from_logdensity(log_density, 0.0, (Y,)))
    monkeypatch.setitem(globals(), "SCALE", 3.0)
    with pytest.raises(RuntimeError, match="Build the Posterior again"):
        pickle.loads(stored)


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype", "ignore:scatter inputs")
def test_a_posterior_built_in_float64_can_be_bridged_in_float32():
    draws = np.random.default_rng(0).normal(Y.sum() / 3.25, 3.25**-0.5, 1000)
    posterior = jc.from_draws(log_density, draws, args=(Y,))
    with jax.enable_x64(False):
        assert_right(jc.warp_bridge(jax.random.key(0), posterior), TRUTH)
