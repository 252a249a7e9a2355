"""Every step is a bijection whose log determinant is that of its Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from jaxcopula._proposals.curved.density import KNOT_SCORES, NUM_CURVES, Ridges, SplineMargins
from jaxcopula._proposals.curved.margins import fit_margins
from jaxcopula._proposals.latent.density import Conditional, features
from jaxcopula._proposals.latent.sparse import Entries, SparseTriangle
from jaxcopula._proposals.linear import Affine, Dense, Reflections, Reorder
from jaxcopula._proposals.transport import Chain, Transport

SIZE = 7


def linear(rng):
    order = rng.permutation(SIZE)
    packed, triangle, _ = linalg.lapack.dgeqrt(2, rng.normal(size=(SIZE, 2)))
    rounds = np.array([[1, 2], [3, 3], [6, 0]]), np.array([[0, 0], [1, 2], [3, 0]])
    coefficients = rng.normal(size=(3, 2, 2))
    coefficients[-1, -1] = 0  # padding
    return Chain(
        (
            Affine(rng.normal(size=SIZE), rng.uniform(0.5, 2, SIZE)),
            Reorder(order, np.argsort(order)),
            Dense.of(4 * np.eye(3) + rng.normal(size=(3, 3)), 2),
            Reflections(np.tril(packed, -1) + np.eye(SIZE, 2), np.triu(triangle)),
            SparseTriangle(Entries(*rounds, coefficients)),
        )
    )


def conditional(rng):
    num_features = jax.eval_shape(features, np.zeros((1, 2)))[0].shape[1]
    blank = Conditional.with_mean(np.zeros((num_features, 5)), 2, (2, 2, 1))
    return jax.tree.map(lambda leaf: 0.03 * rng.normal(size=leaf.shape), blank)


def ridges(rng):
    levels = np.array([0, 1, 0, 2, 1, 3, 3])
    allowed = np.repeat(levels[:, None] < levels, NUM_CURVES, axis=0)
    return Ridges(0.1 * rng.normal(size=allowed.shape) * allowed, levels, 3)


def margins(rng):
    shape = len(KNOT_SCORES), SIZE
    return SplineMargins(np.cumsum(rng.uniform(0.02, 0.3, shape), 0), rng.uniform(0.2, 5, shape))


@jax.jit
def both_ways(step, white):
    points, log_determinant = step.colour(white[None])
    jacobian = jax.jacrev(lambda row: step.colour(row[None])[0][0])(white)
    return log_determinant[0], jacobian, step.whiten(points)


@pytest.mark.parametrize("build", [linear, conditional, ridges, margins])
@given(seed=st.integers(0, 2**32 - 1))
def test_a_step_inverts_and_knows_its_determinant(build, seed):
    rng = np.random.default_rng(seed)
    white = rng.normal(size=SIZE) * (4 if build is margins else 1)  # past the last knot, too
    log_determinant, jacobian, (back, again) = jax.device_get(both_ways(build(rng), white))
    np.testing.assert_allclose(back[0], white, atol=1e-8)
    assert log_determinant == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-8)
    assert again[0] == pytest.approx(log_determinant, abs=1e-8)


def test_the_sparse_steps_own_derivative_is_right():
    rng = np.random.default_rng(0)
    step, white = linear(rng).steps[-1], rng.normal(size=SIZE)
    ahead, behind = (step.colour(white + x * np.eye(SIZE))[0] for x in (1e-5, -1e-5))
    np.testing.assert_allclose(both_ways(step, white)[1], (ahead - behind).T / 2e-5, atol=1e-7)


def test_margins_follow_two_narrow_peaks_and_leave_a_normal_alone():
    rng = np.random.default_rng(0)
    peaks = rng.choice([-3, 4], 2500, p=[0.3, 0.7]) + 0.1 * rng.normal(size=2500)
    rows = np.stack([peaks, rng.normal(size=2500)], axis=1)
    step = fit_margins(rows[:2000])
    log_q = jax.jit(Transport.log_prob)(Transport(Chain((step,)), jnp.zeros(2)), rows[2000:])
    mixture = stats.norm.pdf(rows[2000:, :1], [-3, 4], 0.1) @ [0.3, 0.7]
    divergence = np.mean(np.log(mixture) + stats.norm.logpdf(rows[2000:, 1]) - log_q)
    assert abs(divergence) < 0.05  # a normal's is 2.9
    assert np.ptp(step.slopes[:, 1]) == 0
