import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import integrate, stats
from tensorflow_probability.substrates import jax as tfp

from jaxcopula._proposals.paper.copulas import GaussianCopula, TCopula
from jaxcopula._proposals.paper.kernels import fit_kernel_margins
from jaxcopula._proposals.paper.margins import Margins, knot_offsets
from tests.problems import CORRELATED, KEY

STEP = 0.03
FACTOR = CORRELATED / np.linalg.norm(CORRELATED, axis=1, keepdims=True)
GUMBEL = stats.gumbel_r([0.0, -3.0, 10.0], [1.0, 0.1, 5.0])
POINTS = GUMBEL.ppf(np.random.default_rng(0).uniform(0.001, 0.999, (50, 3)))

from_masses = jax.jit(Margins.from_masses, static_argnums=2)
to_scores, quantile = jax.jit(Margins.to_scores), jax.jit(Margins.quantile)
log_prob = jax.jit(lambda density, points: density.log_prob(points))
kernel_margins = jax.jit(fit_kernel_margins)


def margins_of(log_pdf, centre, scale):
    offsets = knot_offsets(STEP)
    with np.errstate(over="ignore"):
        log_masses = log_pdf(offsets) + np.log(np.hypot(1, offsets))
    log_masses = np.tile(log_masses - log_masses.max(), (3, 1))
    return from_masses(np.array(centre), np.array(scale), STEP, log_masses, np.zeros((3, 2)))


@pytest.fixture(scope="module")
def gumbels():
    return margins_of(stats.gumbel_r.logpdf, *GUMBEL.args)


def test_the_gaussian_copula_matches_tensorflow_probability(gumbels):
    location, scale = map(np.array, GUMBEL.args)
    onto_margins = [tfp.bijectors.Invert(tfp.bijectors.GumbelCDF(location, scale))]
    theirs = tfp.distributions.TransformedDistribution(
        tfp.distributions.MultivariateNormalTriL(scale_tril=FACTOR),
        tfp.bijectors.Chain([*onto_margins, tfp.bijectors.NormalCDF()]),
    )
    found = log_prob(GaussianCopula(gumbels, FACTOR), POINTS)
    np.testing.assert_allclose(found, jax.jit(theirs.log_prob)(POINTS), atol=2e-3)


@pytest.mark.parametrize("dof", [1.0, 3.0, 50.0])
def test_the_t_copula_matches_scipy(gumbels, dof):
    def expected(points):
        latent = stats.t.ppf(GUMBEL.cdf(points), dof)
        joint = stats.multivariate_t(shape=FACTOR @ FACTOR.T, df=dof).logpdf(latent)
        return joint + np.sum(GUMBEL.logpdf(points) - stats.t.logpdf(latent, dof), axis=-1)

    copula = TCopula(gumbels, FACTOR, np.float64(dof))
    np.testing.assert_allclose(log_prob(copula, POINTS), expected(POINTS), atol=2e-3)
    median, at_median = jax.jit(TCopula.centre)(copula)
    np.testing.assert_allclose(median, GUMBEL.median(), atol=1e-4)
    assert float(at_median) == pytest.approx(expected(GUMBEL.median()), abs=2e-3)


def test_the_t_copula_samples_have_the_radii_of_a_multivariate_t(gumbels):
    draws = jax.jit(lambda c: c.sample(KEY, 5000))(TCopula(gumbels, FACTOR, np.float64(2)))
    white = stats.t.ppf(GUMBEL.cdf(draws), 2) @ np.linalg.inv(FACTOR).T
    assert stats.kstest(np.mean(white**2, axis=1), stats.f(3, 2).cdf).pvalue > 1e-3


@given(
    st.floats(-8, 8),
    st.floats(1, 50),
    arrays(float, (50, 3), elements=st.floats(-10, 10)),
)
def test_distribution_and_quantile_functions_invert_each_other(slant, dof, scores):
    def log_pdf(x):
        return stats.t.logpdf(x, dof) - np.logaddexp(0, slant * x)

    margins = margins_of(log_pdf, [0.0, 5.0, -1e3], [1.0, 1e-3, 1e3])
    np.testing.assert_allclose(to_scores(margins, quantile(margins, scores))[0], scores, atol=1e-6)


@given(st.sampled_from([stats.norm, stats.expon, stats.uniform, stats.t(2)]), st.integers(0, 99))
def test_kernel_margins_integrate_to_one(distribution, seed):
    margins = kernel_margins(np.sort(distribution.rvs(size=(3, 1000), random_state=seed)))
    grid = np.sinh(np.linspace(-8, 8, 20_001))
    densities = np.exp(log_prob(margins, np.tile(grid[:, None], 3)))
    np.testing.assert_allclose(integrate.trapezoid(densities, grid, axis=0), 1, atol=1e-3)


def test_kernel_margins_match_the_plain_sum_of_kernels():
    draws = np.sort(GUMBEL.rvs((1000, 3), random_state=0).T)
    bandwidths = 0.9 * np.minimum(draws.std(1, ddof=1), stats.iqr(draws, 1) / 1.34) * 1000**-0.2
    points = GUMBEL.ppf(np.linspace(0.05, 0.95, 50)[:, None])
    expected = stats.norm.pdf(points[..., None], draws, bandwidths[:, None]).mean(axis=-1)
    np.testing.assert_allclose(np.exp(log_prob(kernel_margins(draws), points)), expected, rtol=0.01)
