"""Resampled draws hold each point several times, in no order."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcopula as jc
from jaxcopula._model.duplicates import group_duplicates
from tests.problems import CORRELATED, KEY, SHAPE, Problem, assert_right, estimate_quietly


def resampled(points, rng, shape):
    return rng.permutation(np.resize(points, (shape[0] * shape[1], shape[2]))).reshape(shape)


@pytest.mark.slow
def test_forty_parameters_are_right_and_reliable():
    rng = np.random.default_rng(0)
    draws = resampled(np.log(rng.gamma(2, size=(1150, 40))), rng, (4, 1000, 40))
    posterior = jc.from_draws(lambda x: (2 * x - jax.numpy.exp(x)).sum(), draws, 2)
    result = jc.evidence(KEY, posterior)
    assert_right(result, 0)
    assert result.diagnostics["effective_draws"] < 2 * 1150


@pytest.mark.slow
@pytest.mark.parametrize("method", ["warp_bridge", "evidence"])
def test_the_error_bar_counts_points_and_not_copies(method):
    problem, rng = Problem("log_gamma", scale=CORRELATED), np.random.default_rng(0)
    scores = []
    for seed in range(12):
        points = problem.draws(seed, (200, 3))
        draws = points[rng.integers(200, size=SHAPE[:2])]
        result = estimate_quietly(method, problem.posterior(draws), jax.random.key(seed))
        assert result.diagnostics["effective_draws"] < 1000
        scores.append(result.log_evidence / result.std_error)
    assert np.mean(np.square(scores)) < 2.75  # the chi-square's 99.9th percentile


traced = jax.jit(group_duplicates)


@given(st.integers(2, 60), st.integers(0, 2**32 - 1), st.sampled_from([np.float32, np.float64]))
def test_copies_end_up_adjacent_and_none_is_lost(num_points, seed, dtype):
    rng = np.random.default_rng(seed)
    draws = resampled(rng.normal(size=(num_points, 3)).astype(dtype), rng, (2, 100, 3))
    gathered = np.asarray(group_duplicates(draws))
    rows = gathered.reshape(-1, 3)
    assert np.sum(np.any(rows[1:] != rows[:-1], axis=1)) == num_points - 1
    np.testing.assert_array_equal(np.sort(rows, axis=0), np.sort(draws.reshape(-1, 3), axis=0))
    np.testing.assert_array_equal(traced(draws), gathered)


def test_a_metropolis_chain_is_left_as_it_is():
    draws = np.repeat(np.random.default_rng(0).normal(size=(2, 25, 3)), 4, axis=1)
    np.testing.assert_array_equal(group_duplicates(draws), draws)
    np.testing.assert_array_equal(traced(draws), draws)
