"""Logistic data that leave a Cauchy prior open on one side, so that the posterior has its tail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcopula as jc
from tests.estimators.many.test_many import assert_all_right
from tests.problems import KEY, assert_right

DOSE, SCALES = np.linspace(-1, 2, 12), np.array([5.0, 2.0])
MIXED = np.array([0, 1, 0, 0, 1, 0, 1, 1, 0, 1, 0, 1])
DATA = np.array([DOSE > 0, DOSE > 0.8, DOSE < 0.2, DOSE > 9, MIXED, 1 - MIXED], int)


def log_joint(line, y):
    logits = (2 * y - 1) * (line[0] + line[1] * DOSE)
    return jax.scipy.stats.cauchy.logpdf(line, 0, SCALES).sum() + jax.nn.log_sigmoid(logits).sum()


def build(y):
    def from_prior(key):
        return SCALES * jax.random.cauchy(key, (2,))

    return jc.from_logdensity(log_joint, jnp.zeros(2), (y,), prior_sampler=from_prior)


def truth(y):
    """The mean likelihood over Sobol points of the prior."""
    lines = stats.cauchy.ppf(stats.qmc.Sobol(2, rng=0).random_base2(19), 0, SCALES)
    return np.log(special.expit((2 * y - 1) * (lines[:, :1] + lines[:, 1:] * DOSE)).prod(1).mean())


@pytest.mark.parametrize("batch_size", [None, pytest.param(6, marks=pytest.mark.slow)])
def test_they_are_right_without_a_plain_call(batch_size):
    found = jc.evidence_many(KEY, build, DATA, batch_size=batch_size, max_plain_calls=0)
    assert_all_right(found, list(map(truth, DATA)))


@pytest.mark.slow
def test_a_plain_call_follows_them_too():
    result = jc.evidence(KEY, build(DATA[0]))
    assert_right(result, truth(DATA[0]))
    assert result.std_error < 0.002
