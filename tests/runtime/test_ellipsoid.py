import jax
import numpy as np
import pytest

from jaxcopula._runtime.numerics.ellipsoid import robust_moments
from tests.problems import CORRELATED, KEY, Problem

fit = jax.jit(robust_moments)


def rows(kind):
    family = "student" if kind == "heavy" else "normal"
    values = Problem(family, scale=CORRELATED).draws().reshape(-1, 3)
    if kind == "dirty":
        values[:1200] = 0.3 * values[:1200] + [6, -6, 3]
    return values


def moments(values):
    mean, factor = map(np.asarray, fit(KEY, values))
    return mean, factor @ factor.T


# Means of five runs of MASS::cov.rob(method = "mve") (R 4.2.2, MASS 7.3-58) on these very rows:
# the covariance's diagonal and log determinant. Between R's runs they vary by up to 5% and 0.024.
FROM_R = {
    "clean": ([0.9464, 3.6191, 0.1925], -1.1297),
    "dirty": ([1.0299, 3.8406, 0.2042], -0.9469),
    "heavy": ([1.1106, 4.4982, 0.2265], -0.5984),
}


@pytest.mark.parametrize("kind", FROM_R)
def test_it_matches_r(kind):
    variances, log_determinant = FROM_R[kind]
    _, covariance = moments(rows(kind))
    np.testing.assert_allclose(np.diag(covariance), variances, rtol=0.15)
    assert np.linalg.slogdet(covariance)[1] == pytest.approx(log_determinant, abs=0.1)


@pytest.mark.parametrize(
    ("share", "distance"), [(0.05, 10), (0.05, 1e12), (0.2, 10), (0.2, 1e12), (0.4, 10), (0.4, 1e4)]
)
def test_outliers_do_not_move_it(share, distance):
    values = rows("clean")
    values[: int(share * len(values))] += distance * CORRELATED @ [1, -1, 1]
    mean, covariance = moments(values)
    white = np.linalg.inv(CORRELATED)
    np.testing.assert_allclose(white @ mean, 0, atol=0.1)
    np.testing.assert_allclose(white @ covariance @ white.T, np.eye(3), atol=0.15)


def test_it_is_affine_equivariant():
    matrix = np.array([[1e-6, 2e-6, 0], [3, -1, 5], [0, 1e7, 1e7]])
    mean, covariance = moments(rows("heavy"))
    moved_mean, moved_covariance = moments(rows("heavy") @ matrix.T + 5)
    np.testing.assert_allclose(moved_mean, matrix @ mean + 5, rtol=1e-5)
    np.testing.assert_allclose(moved_covariance, matrix @ covariance @ matrix.T, rtol=1e-5)


def test_many_repeated_rows_still_give_a_covariance():
    values = np.repeat(rows("clean")[:40], 100, axis=0)
    assert np.linalg.eigvalsh(moments(values)[1])[0] > 1e-3
