import dynesty
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import stats

import jaxcopula as jc
from jaxcopula._model.weights import systematic
from tests.problems import KEY, assert_flagged, assert_right, estimate_quietly


def log_density(x):  # skewed, with an evidence of 1
    return (2 * x - jax.numpy.exp(x)).sum()


def weighted(scale, seed=0, shape=(4000,)):
    """Importance sampling from a normal that is too wide."""
    draws = np.random.default_rng(seed).normal(0, scale, (*shape, 3))
    terms = 2 * draws - np.exp(draws) - stats.norm.logpdf(draws, 0, scale)
    return draws, terms.sum(axis=-1) - 1234


@given(st.lists(st.floats(0, 1e6), min_size=1, max_size=30).filter(any), st.integers(1, 200))
def test_each_draw_is_kept_about_as_often_as_its_weight_calls_for(weights, count):
    weights = np.array(weights) / max(weights)
    copies = np.bincount(systematic(weights, count), minlength=len(weights))
    assert np.all(np.abs(copies - count * weights / weights.sum()) <= 1)
    assert not copies[weights == 0].any()


@pytest.mark.parametrize(("shape", "method"), [((4000,), jc.warp_bridge), ((4, 1000), jc.evidence)])
def test_weighted_draws_are_right_and_without_their_weights_are_flagged(shape, method):
    draws, log_weights = weighted(1.5, shape=shape)
    result = method(KEY, jc.from_draws(log_density, draws, len(shape), log_weights=log_weights))
    assert_right(result, 0)
    assert "resampled by their weights" in repr(result)
    unweighted = jc.from_draws(log_density, draws, len(shape))
    assert_flagged(estimate_quietly("warp_bridge", unweighted), "draws_mismatch")


@pytest.mark.slow
def test_the_error_bar_allows_for_the_weights():
    scores = []
    for seed in range(40):
        draws, log_weights = weighted(2.0, seed)
        posterior = jc.from_draws(log_density, draws, log_weights=log_weights)
        result = estimate_quietly(
            "warp_bridge", posterior, jax.random.key(seed), num_proposals=4000
        )
        scores.append(result.log_evidence / result.std_error)
    low, high = stats.chi2.ppf([0.001, 0.999], 40)
    assert low / 2 < np.sum(np.square(scores)) < high  # cross-fitting may overstate a variance


@pytest.mark.slow
def test_too_few_effective_draws_are_flagged():
    draws, log_weights = weighted(12.0)
    posterior = jc.from_draws(log_density, draws, log_weights=log_weights)
    assert_flagged(estimate_quietly("evidence", posterior), "uneven_weights")


def test_a_draw_with_no_weight_may_hold_anything_and_equal_weights_change_nothing():
    draws = np.random.default_rng(0).normal(size=1000)
    plain = jc.from_draws(norm.logpdf, draws)
    np.testing.assert_array_equal(
        jc.from_draws(norm.logpdf, draws, log_weights=0 * draws).draws, plain.draws
    )
    draws[::10] = np.nan
    posterior = jc.from_draws(norm.logpdf, draws, log_weights=np.where(draws < 9, 0, -np.inf))
    assert_right(jc.warp_bridge(KEY, posterior), 0)


def test_weights_can_be_traced():
    @jax.jit
    def estimate(draws, log_weights):
        return jc.warp_bridge(KEY, jc.from_draws(log_density, draws, log_weights=log_weights))

    assert_right(estimate(*weighted(1.5)), 0)


@pytest.mark.slow
def test_the_sorted_points_of_dynesty_through_a_function_on_the_host():
    def log_likelihood(x):
        return np.sum(2 * x - np.exp(x), axis=-1)

    sampler = dynesty.NestedSampler(
        log_likelihood, lambda u: 20 * u - 10, 2, 400, rstate=np.random.default_rng(0)
    )
    sampler.run_nested(print_progress=False)
    posterior = jc.from_callable(
        lambda x: log_likelihood(x) - np.log(400),
        sampler.results.samples,
        bounds=(-10, 10),
        vectorized=True,
        log_weights=sampler.results.logwt,
    )
    assert_right(jc.evidence(KEY, posterior), -np.log(400))


@pytest.mark.parametrize(
    ("log_weights", "cause"),
    [
        (np.zeros(999), r"in the shape \(1000,\), but has the shape \(999,\)"),
        (np.r_[np.nan, np.zeros(999)], "NaN or \\+inf"),
        (np.r_[np.zeros(3), np.full(997, -np.inf)], "Only 3 draws have any weight"),
    ],
)
def test_bad_weights_are_refused(log_weights, cause):
    with pytest.raises(ValueError, match=cause):
        jc.from_draws(norm.logpdf, np.linspace(-2, 2, 1000), log_weights=log_weights)
