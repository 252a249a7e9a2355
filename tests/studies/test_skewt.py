import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jaxcopula.studies import skewt

SKEWNESS = np.array([0.9, -0.4])
LOCATION = np.array([1.0, -2.0])
SCALE = np.array([[2.0, 0.3], [0.3, 0.7]])


def log_densities(points, dof):
    return jax.vmap(lambda x: skewt.log_density(x, SKEWNESS, dof, LOCATION, SCALE))(points)


@pytest.mark.parametrize("dof", [0.7, 3.0, 40.0])
def test_the_density_is_the_papers_formula(dof):
    offsets = np.random.default_rng(0).standard_cauchy((200, 2))
    solved = np.linalg.solve(SCALE, offsets.T).T
    slant = solved @ SKEWNESS / np.sqrt(1 - SKEWNESS @ np.linalg.solve(SCALE, SKEWNESS))
    slant *= np.sqrt((dof + 2) / (dof + np.sum(offsets * solved, axis=1)))
    symmetric = stats.multivariate_t(shape=SCALE, df=dof).logpdf(offsets)
    expected = np.log(2) + symmetric + stats.t.logcdf(slant, dof + 2)
    np.testing.assert_allclose(log_densities(LOCATION + offsets, dof), expected, atol=1e-6)


def test_the_density_integrates_to_one():
    grid = np.linspace(-7, 7, 281)
    points = np.stack(np.meshgrid(np.sinh(grid), np.sinh(grid)), axis=-1).reshape(-1, 2)
    masses = np.exp(log_densities(LOCATION + points, 3.0)).reshape(281, 281)
    masses *= np.outer(np.cosh(grid), np.cosh(grid))
    assert integrate.trapezoid(integrate.trapezoid(masses, grid), grid) == pytest.approx(1, 1e-5)


@pytest.mark.parametrize("dof", [0.7, 3.0, 40.0])
def test_the_draws_match_the_papers_construction_by_rejection(dof):
    draws = np.asarray(skewt.sample(jax.random.key(0), 20_000, SKEWNESS, dof, LOCATION, SCALE))
    joint = np.block([[np.ones((1, 1)), SKEWNESS[None]], [SKEWNESS[:, None], SCALE]])
    both = stats.multivariate_t(shape=joint, df=dof, seed=0).rvs(40_000)
    kept = LOCATION + both[both[:, 0] > 0, 1:]
    for direction in ([1, 0], [0, 1], [1, 1], [1, -1]):
        assert stats.ks_2samp(draws @ direction, kept @ direction).pvalue > 0.001


@pytest.mark.parametrize(
    ("skewness", "dof", "message"),
    [([0.8, 0.8], 3, "Shrink the skewness"), ([0.0], 0, "positive"), (0.5, 3, "must be a vector")],
)
def test_impossible_parameters_are_refused(skewness, dof, message):
    with pytest.raises(ValueError, match=message):
        skewt.sample(jax.random.key(0), 10, skewness, dof)
