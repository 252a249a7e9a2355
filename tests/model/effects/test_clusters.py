"""Integrating effects out, by quadrature and by Monte Carlo."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm, poisson
from scipy import integrate, stats

import jaxcopula as jc

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
CLUSTERS = RANDOM.permutation(np.repeat(np.arange(5), [1, 2, 4, 8, 15]))
COUNTS = RANDOM.poisson(np.exp(0.5 + RANDOM.normal(size=5)[CLUSTERS]))
POSITION = np.array([0.4, -0.2])  # the intercept, and the log of the effects' scale


def log_prior(position):
    return jnp.sum(norm.logpdf(position))


def log_effect_prior(position, effect):
    return jnp.sum(norm.logpdf(effect, 0, jnp.exp(position[1])))


def log_count(position, effect, count):
    return poisson.logpmf(count.astype(effect.dtype), jnp.exp(position[0] + effect))


def sample_effect(key, position):
    return jnp.exp(position[1]) * jax.random.normal(key)


MODEL = (log_prior, log_effect_prior, log_count)


def by_scipy(position):
    grid = np.linspace(-8, 8, 401)
    rows = stats.poisson.pmf(COUNTS[:, None], np.exp(position[0] + grid))
    prior = stats.norm.pdf(grid, 0, np.exp(position[1]))
    values = [prior * rows[c == CLUSTERS].prod(axis=0) for c in range(5)]
    log_integrals = np.log(integrate.trapezoid(values, grid))
    return np.sum(log_integrals) + np.sum(stats.norm.logpdf(position))


TRUTH = by_scipy(POSITION)


def test_quadrature_and_its_gradient_match_scipy():
    value, gradient = jax.value_and_grad(jc.integrate_out(*MODEL, COUNTS, CLUSTERS))(POSITION)
    step = np.array([1e-4, 2e-4])
    assert value == pytest.approx(TRUTH, abs=1e-6)
    difference = by_scipy(POSITION + step) - by_scipy(POSITION - step)
    assert 2 * gradient @ step == pytest.approx(difference, rel=1e-4)


@pytest.mark.parametrize("size", [2, 3])
def test_vector_effects_match_the_linear_mixed_model(size):
    random = np.random.default_rng(size)
    data = {"z": random.normal(1, 1, (30, size)), "y": random.normal(50, 3, 30)}

    def log_likelihood(position, effect, row):
        return norm.logpdf(row["y"], position[0] + row["z"] @ effect, 0.5)

    density = jc.integrate_out(*MODEL[:2], log_likelihood, data, CLUSTERS, effect_shape=size)
    shared = (CLUSTERS[:, None] == CLUSTERS) * (data["z"] @ data["z"].T)
    covariance = np.exp(2 * POSITION[1]) * shared + 0.25 * np.eye(30)
    truth = stats.multivariate_normal(np.full(30, POSITION[0]), covariance).logpdf(data["y"])
    assert density(POSITION) == pytest.approx(truth + float(log_prior(POSITION)), abs=1e-7)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.permutations(range(30)), st.permutations(["a", "b", "c", "d", "e"]))
def test_the_order_of_rows_and_the_labels_of_clusters_do_not_matter(order, labels):
    density = jc.integrate_out(*MODEL, COUNTS[order], np.array(labels)[CLUSTERS][order])
    assert density(POSITION) == pytest.approx(TRUTH, abs=1e-6)


def test_a_data_frame_in_float32():
    frame = pd.DataFrame({"count": COUNTS, "site": 10 * CLUSTERS + 1})
    density = jc.integrate_out(
        *MODEL[:2], lambda p, effect, row: log_count(p, effect, row["count"]), frame, frame["site"]
    )
    value = density(POSITION.astype(np.float32))
    assert value.dtype == np.float32
    assert value == pytest.approx(TRUTH, abs=1e-3)


@pytest.mark.parametrize("sampler", [None, sample_effect], ids=["importance", "prior"])
def test_monte_carlo_errors_have_the_reported_size(sampler):
    scores = []
    for key in jax.random.split(KEY, 40):
        density = jc.average_out(key, *MODEL, COUNTS, CLUSTERS, sample_effect=sampler)
        error = density.audit(POSITION).values["logdensity_error"]
        scores.append((density(POSITION) - TRUTH) / error)
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.35


def test_too_few_draws_of_the_effects_are_flagged():
    density = jc.average_out(KEY, *MODEL, COUNTS, CLUSTERS, sample_effect=sample_effect)
    assert not density.audit(np.array([4.0, 0.0])).is_reliable()


def test_quadrature_that_has_not_converged_flags_the_result():
    def two_modes(position, effect, row):
        return jnp.logaddexp(norm.logpdf(effect, 0.2, 0.3), norm.logpdf(effect, 3.5, 0.3))

    density = jc.integrate_out(log_prior, lambda position, effect: 0.0, two_modes, np.zeros(3))
    with pytest.warns(jc.EvidenceWarning, match="quadrature has not converged"):
        result = jc.laplace(jc.from_logdensity(density, POSITION))
    assert not result.reliable


@pytest.mark.parametrize("stray", [-1, 5])
def test_a_cluster_out_of_range_is_refused(stray):
    clusters = np.where(np.arange(30) == 7, stray, CLUSTERS)
    with pytest.raises(ValueError, match=f"Row 7 .* index {stray}, which is outside 0 to 4"):
        jc.integrate_out(*MODEL, COUNTS, clusters, num_clusters=5)


def test_a_traced_cluster_out_of_range_is_flagged():
    @jax.jit
    def check(clusters):
        density = jc.integrate_out(*MODEL, COUNTS, clusters, num_clusters=5)
        return density(POSITION), jc.from_logdensity(density, POSITION).findings.is_reliable()

    assert check(CLUSTERS) == (pytest.approx(TRUTH), True)
    value, reliable = check(CLUSTERS + 1)
    assert np.isnan(value) and not reliable


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"clusters": CLUSTERS[1:]}, "one label for each of the 30 rows"),
        ({"clusters": np.where(CLUSTERS == 2, np.nan, CLUSTERS)}, "the cluster nan"),
        ({"data": (COUNTS, COUNTS[1:])}, "the same rows"),
        ({"data": COUNTS.astype(str)}, "only numbers"),
        ({"effect_shape": 4}, "average_out"),
        ({"effect_shape": 2}, "log_likelihood must return one scalar"),
        ({"num_nodes": 1}, "num_nodes"),
        ({"num_nodes": 500}, "past the limit"),
    ],
)
def test_faulty_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        jc.integrate_out(*MODEL, **{"data": COUNTS, "clusters": CLUSTERS} | changes)(POSITION)
