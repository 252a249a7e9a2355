"""The algorithms that hold no density, each against NumPy, SciPy or a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from jaxcopula._algorithms import climb, importance, peaks
from jaxcopula._algorithms.frame import Frame
from jaxcopula._algorithms.roots import roots
from tests.problems import CORRELATED

COVARIANCE = CORRELATED @ CORRELATED.T


@given(st.integers(0, 2**16))
def test_roots_are_choleskys_factor_and_its_inverse(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(9, 4)) * 10 ** rng.uniform(-3, 3, 4)
    factor, inverse = jax.jit(roots)(rows.T @ rows)
    np.testing.assert_allclose(factor, np.linalg.cholesky(rows.T @ rows), rtol=1e-7)
    np.testing.assert_allclose(inverse @ factor, np.eye(4), atol=1e-7)


def test_a_saddle_gets_the_roots_of_a_peak_that_is_as_sharp():
    np.testing.assert_allclose(roots(jnp.diag(jnp.array([4.0, -9.0])))[0], np.diag([2, 3]))


def test_a_frame_keeps_a_heavy_tails_mass_and_makes_it_light():
    frame = Frame.around(stats.cauchy.ppf(np.linspace(0.004, 0.996, 128))[:, None] + 7)
    inner, step = np.linspace(-12, 12, 4001, retstep=True)
    outer = frame.outward(inner[:, None])
    values = frame.values(inner[:, None], stats.cauchy.logpdf(outer[:, 0], 7))
    slopes = frame.gradients(inner[:, None], -2 * (outer - 7) / (1 + (outer - 7) ** 2))
    assert np.sum(np.exp(values)) * step == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(slopes[1:-1, 0], np.gradient(values, step)[1:-1], atol=1e-3)
    np.testing.assert_allclose(frame.inward(outer)[:, 0], inner, atol=1e-9)


def climbed(log_density, starts, memory=climb.FullMemory):
    def step(state):
        return climb.tell(state, *jax.vmap(jax.value_and_grad(log_density))(state.asked))

    first = climb.begin(starts, memory, 0.3)
    return jax.lax.while_loop(lambda x: climb.goes_on(x, 200, 0.25), step, first)


@pytest.mark.parametrize("memory", [climb.FullMemory, climb.LimitedMemory])
def test_climbs_reach_the_top_of_rosenbrocks_ridge(memory):
    starts = np.random.default_rng(0).normal(size=(16, 2))
    ends = climbed(lambda x: -100 * (x[1] - x[0] ** 2) ** 2 - (1 - x[0]) ** 2, starts, memory)
    assert np.mean(ends.arrived) >= 0.75
    assert max(optimize.rosen(x) for x in np.asarray(ends.point[ends.arrived])) < 0.01


def test_each_peak_is_kept_once_with_its_own_shape():
    def log_density(x):
        near, far = (
            jax.scipy.stats.multivariate_normal.logpdf(x, c + 0 * x, COVARIANCE / 400)
            for c in (-1, 1)
        )
        return jnp.logaddexp(near, far - 2)

    ends = climbed(log_density, np.random.default_rng(0).normal(size=(32, 3)))
    found = peaks.distinct(ends, peaks.spots(ends), 4)
    shapes = peaks.covariances(found, jax.vmap(jax.grad(log_density))(peaks.ask(found)))
    assert np.sum(found.hits > 0) == 2 and np.sum(found.hits) == np.sum(ends.arrived)
    np.testing.assert_allclose(found.points[:2], [[-1] * 3, [1] * 3], atol=0.01)
    np.testing.assert_allclose(shapes[:2], [COVARIANCE / 400] * 2, rtol=0.01, atol=1e-5)


def test_the_mixtures_points_have_the_density_that_it_states():
    """Then the weights of any normalised density have the mean 1."""
    means = np.array([[0.0, 0, 0], [3, 0, 1]])
    mixture = importance.Mixture.of(np.array([0.7, 0.3]), means, np.stack([COVARIANCE, np.eye(3)]))
    points = importance.ask(mixture, np.random.default_rng(0).random((2000, 4)), 32)
    log_q = jax.nn.logsumexp(importance.log_terms(mixture, points), axis=0)
    weights = np.exp(stats.multivariate_normal(np.ones(3), 2).logpdf(points) - log_q)
    blocks = weights.reshape(-1, 32).mean(axis=1)
    assert abs(blocks.mean() - 1) < 4 * stats.sem(blocks) < 0.1


@given(st.integers(0, 2**16))
def test_resampling_takes_each_point_as_often_as_its_weight_calls_for(seed):
    logs = 2 * np.random.default_rng(seed).normal(size=64)
    logs[::7] = -np.inf
    counts = np.bincount(jax.jit(importance.resample)(logs)[0], minlength=64)
    assert np.all(np.abs(counts - 64 * special.softmax(logs)) < 1) and not counts[::7].any()
