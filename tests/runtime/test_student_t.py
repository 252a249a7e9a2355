import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxcopula._runtime.numerics import student_t

POINTS = np.concatenate([-np.logspace(-6, 6, 60), [0], np.logspace(-6, 6, 60)])
FREEDOMS = [0.5, 1.0, 2.0, 3.0, 7.5, 50.0, 1e3, 1e6]

log_cdf = jax.jit(student_t.log_cdf)
log_pdf = jax.jit(student_t.log_pdf)
from_scores = jax.jit(student_t.from_normal_scores)
to_scores = jax.jit(student_t.to_normal_scores)
slopes = jax.jit(jax.vmap(jax.grad(student_t.log_cdf, (0, 1)), (0, None)))


@pytest.mark.parametrize("dof", FREEDOMS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_density_and_distribution_function_match_scipy(dof, dtype, tolerance):
    points = POINTS.astype(dtype)
    expected = np.log(np.maximum(special.stdtr(dof, points.astype(float)), 1e-300))
    known = expected > -600
    found = np.asarray(log_cdf(points, dof))
    assert found.dtype == dtype
    assert np.all(np.isfinite(found))
    np.testing.assert_allclose(found[known], expected[known], rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(log_pdf(points, dof), stats.t.logpdf(POINTS, dof), rtol=tolerance)


@pytest.mark.parametrize("dof", FREEDOMS[1:])
def test_quantiles_match_scipy_and_invert(dof):
    scores = np.linspace(-7, 7, 121)
    expected = np.sign(scores) * stats.t.isf(stats.norm.sf(np.abs(scores)), dof)
    found = from_scores(scores, dof)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(to_scores(found, dof), scores, atol=1e-7)


@pytest.mark.parametrize("dof", [1.0, 3.0, 30.0])
def test_derivatives_match_differences_of_scipy(dof):
    points, step = np.linspace(-8, 8, 17), 1e-5
    by_point, by_dof = slopes(points, dof)
    expected = (stats.t.logcdf(points, dof + step) - stats.t.logcdf(points, dof - step)) / (
        2 * step
    )
    np.testing.assert_allclose(by_dof, expected, atol=1e-5)
    np.testing.assert_allclose(by_point, stats.t.pdf(points, dof) / stats.t.cdf(points, dof), 1e-5)


def test_log_gamma_ratio_matches_scipy():
    a = np.logspace(-2, 4, 30)
    expected = special.gammaln(a + 2.5) - special.gammaln(a) - 2.5 * np.log(a)
    found = jax.jit(lambda a: student_t.log_gamma_ratio(a, 2.5))(a)
    np.testing.assert_allclose(found, expected, atol=1e-9)
