import jax
import numpy as np
import pytest
from blackjax import diagnostics
from scipy.signal import lfilter

from jaxcopula._runtime.numerics import chains

variance_of_mean = jax.jit(chains.variance_of_mean)
split_rhat = jax.jit(chains.split_rhat)
blackjax_size = jax.jit(diagnostics.effective_sample_size)


def autoregression(correlation, shape=(4, 1000, 100)):
    noise = np.random.default_rng(0).normal(size=(shape[0], shape[1] + 500, shape[2]))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=1)[:, 500:]


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.5, 0.9, 0.97])
def test_variance_of_mean_matches_theory_and_blackjax(correlation):
    values = autoregression(correlation)
    found = np.asarray(variance_of_mean(values))
    assert found.mean() == pytest.approx((1 + correlation) / (1 - correlation) / 4000, rel=0.2)
    theirs = values.var(axis=(0, 1)) / blackjax_size(values)
    assert np.median(found / theirs) == pytest.approx(1, rel=0.15)


def test_chains_that_disagree_count_as_about_one_draw_each():
    values = 0.01 * autoregression(0.0) + np.array([-1, -1, 1, 1])[:, None, None]
    np.testing.assert_allclose(variance_of_mean(values), 1 / 4, rtol=0.05)


def test_split_rhat_matches_blackjax_on_halved_chains():
    values = autoregression(0.97) + np.linspace(0, 1, 1000)[:, None]
    expected = jax.jit(diagnostics.potential_scale_reduction)(values.reshape(8, 500, -1))
    np.testing.assert_allclose(split_rhat(values), expected, rtol=1e-10)


def test_a_constant_has_no_error_and_has_mixed():
    values = np.ones((4, 1000, 100))
    assert np.all(variance_of_mean(values) < 1e-30)
    assert np.all(split_rhat(values) == 1)
