"""Copies of a mode are counted exactly, wherever the chains sit."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import special

import jaxcopula as jc
from jaxcopula._structure.symmetry.fold import Labeller
from tests.problems import KEY, SHAPE, Problem, assert_right, fired

ORDERS = np.array(list(itertools.permutations(range(3))))
APART = np.array([-10.0, 2.0, 15.0])


def exchangeable(x, centres, ordered):
    """An equal mixture over the orders of the centres. Its ordered part has a sixth of the mass."""
    value = jax.nn.logsumexp(norm.logpdf(x, centres[ORDERS]).sum(axis=1)) - np.log(6)
    return jnp.where(ordered & jnp.any(jnp.diff(x) < 0), -jnp.inf, value)


def estimate(centres, draws, ordered=False, **options):
    posterior = jc.from_draws(exchangeable, draws, 2, (np.array(centres, float), ordered))
    return jc.evidence(KEY, posterior, **options)


def noise(shape=SHAPE):
    return np.random.default_rng(0).normal(size=shape)


def test_chains_in_one_copy_get_them_all_and_are_told_so():
    result = estimate(APART, noise() + APART)
    assert_right(result, 0)
    assert result.std_error < 0.001 and fired(result) == {"symmetric"}
    assert "do not add log 6 = 1.79" in result.messages[0]


def test_the_search_can_be_turned_off():
    result = estimate(APART, noise() + APART, search=False)
    assert_right(result, -np.log(6))
    assert "not looked for" in repr(result)


def test_chains_in_different_copies():
    draws = noise() + APART[ORDERS[[0, 0, 3, 4]]][:, None]
    assert_right(estimate(APART, draws), 0)


def test_copies_that_overlap_are_not_counted_twice():
    # The chains swap the two near components freely, and never the far one.
    swaps = np.random.default_rng(1).choice([-1, 1], (*SHAPE[:2], 1))
    result = estimate([-0.8, 0.8, 12], noise() + swaps * [-0.8, 0.8, 0] + [0, 0, 12])
    assert_right(result, 0)
    assert result.std_error < 0.005


def test_a_symmetry_of_the_chains_own_mode_is_not_taken_for_the_models():
    # Negating the middle component changes nothing here, and a great deal in the other copies.
    centres = np.array([-10.0, 0.0, 15.0])
    result = estimate(centres, noise() + centres)
    assert_right(result, 0)
    assert result.diagnostics["log_num_copies"] == pytest.approx(np.log(6))


def test_an_ordered_model_is_left_alone():
    result = estimate(APART, noise() + APART, ordered=True)
    assert_right(result, -np.log(6))
    assert not fired(result)


@pytest.mark.slow
def test_a_symmetric_posterior_with_one_mode_is_left_alone():
    posterior = Problem("cauchy").posterior()
    result = jc.evidence(KEY, posterior)
    assert result.log_evidence == jc.evidence(KEY, posterior, search=False).log_evidence
    assert "none found by climbing from 64 starts" in repr(result)


def test_a_small_budget_still_counts_the_labels():
    assert_right(estimate(APART, noise() + APART, num_proposals=500), 0)


def test_a_density_on_the_host_is_folded_and_every_call_is_counted():
    calls = []

    def log_density(x):
        calls.append(len(x))
        squares = np.sum((x[:, None] - APART[ORDERS]) ** 2, axis=2)
        return special.logsumexp(-squares / 2, axis=1) - np.log(6 * (2 * np.pi) ** 1.5)

    posterior = jc.from_callable(log_density, noise() + APART, 2, vectorized=True)
    calls.clear()
    result = jc.evidence(KEY, posterior)
    assert_right(result, 0)
    assert sum(calls) == result.diagnostics["num_evaluations"] + 1  # which checks for a change


@pytest.mark.slow
def test_ten_components_with_weights_on_a_simplex():
    centres, sizes = 30.0 * np.arange(-4.5, 5), np.arange(3, 13)
    y = np.repeat(centres, sizes)

    def log_density(position):
        means, weights = position["means"], position["weights"]
        terms = jnp.log(weights) + norm.logpdf(y[:, None], means)
        return jax.nn.logsumexp(terms, axis=1).sum() + math.lgamma(10)  # flat in the means

    rng = np.random.default_rng(0)
    draws = {
        "means": centres + rng.normal(size=(4, 500, 10)) / np.sqrt(sizes),
        "weights": rng.dirichlet(sizes + 1, (4, 500)),
    }
    one_copy = np.sum((1 - sizes) * np.log(2 * np.pi) / 2 - np.log(sizes) / 2)
    one_copy += math.lgamma(10) + special.gammaln(sizes + 1).sum() - math.lgamma(len(y) + 10)
    result = jc.evidence(KEY, jc.from_draws(log_density, draws, 2, bounds={"weights": "simplex"}))
    assert_right(result, one_copy + math.lgamma(11))
    assert "10 labels of 'means', 'weights'" in result.messages[0]


def units(position):
    """Two units, which may change places, and each of which may negate both its weights."""
    stacked = jnp.stack([position["inward"], position["outward"]])
    images = [
        np.array([[5.0, 10.0], [-6.0, 12.0]])[:, order] * signs
        for order in ([0, 1], [1, 0])
        for signs in itertools.product([1, -1], repeat=2)
    ]
    return jax.nn.logsumexp(norm.logpdf(stacked, np.array(images)).sum(axis=(1, 2)))


def weighted(position):
    """Swapping the means turns the log odds of the first into their negative."""
    x = jnp.append(position["means"], position["odds"])
    images = np.array([[0.0, 20.0, 1.0], [20.0, 0.0, -1.0]])
    return jax.nn.logsumexp(norm.logpdf(x, images).sum(axis=1))


@pytest.mark.parametrize(
    ("log_density", "centre", "count"),
    [
        (units, {"inward": np.array([5.0, 10.0]), "outward": np.array([-6.0, 12.0])}, 8),
        (weighted, {"means": np.array([0.0, 20.0]), "odds": np.array(1.0)}, 2),
    ],
)
def test_labels_with_signs(log_density, centre, count):
    rng = np.random.default_rng(0)
    draws = jax.tree.map(lambda x: x + rng.normal(size=(4, 1000, *x.shape)), centre)
    result = jc.evidence(KEY, jc.from_draws(log_density, draws, 2))
    assert_right(result, np.log(count))
    assert fired(result) == {"symmetric"}


def test_labels_in_arrays_that_are_packed_into_one_vector():
    def log_density(x):
        images = np.array([[5.0, 10.0, -6.0, 12.0], [10.0, 5.0, 12.0, -6.0]])
        return jax.nn.logsumexp(norm.logpdf(x, images).sum(axis=1))

    result = jc.evidence(
        KEY, jc.from_draws(log_density, noise((4, 1000, 4)) + np.array([5, 10, -6, 12]), 2)
    )
    assert_right(result, np.log(2))
    assert fired(result) == {"symmetric"}


@given(st.integers(0, 2**32 - 1), st.floats(0.01, 30))
def test_any_labeller_keeps_the_integral(seed, spread):
    """Its weights average 1 over the orders of any components."""
    rng = np.random.default_rng(seed)
    columns, flags = np.arange(6).reshape(3, 2), rng.random(2) < 0.5
    means, scales = spread * rng.normal(size=(3, 2)), rng.uniform(0.1, 3, (3, 2))
    entries = spread * rng.normal(size=6)[columns[ORDERS]].reshape(6, 6)
    labeller = Labeller(None, columns, flags, np.zeros(2, bool), means, scales)
    assert np.mean(np.exp(_log_weights(labeller, entries))) == pytest.approx(1)


_log_weights = jax.jit(jax.vmap(Labeller.log_weight, (None, 0)))
