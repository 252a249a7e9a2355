"""Other libraries' transforms as `bounds`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy import stats
from numpyro.contrib.tfp.distributions import TFPDistribution
from tensorflow_probability.substrates import jax as tfp

import jaxcopula as jc
from tests.model.adapters.common import CHAINS, assert_integrates_to, assert_right, bridge, estimate

tfb = tfp.bijectors
CONCENTRATION = np.array([2.0, 1, 3, 4])

BOUNDS = {
    "numpyro": lambda: {
        "rates": dist.transforms.ExpTransform(),
        "shares": dist.transforms.StickBreakingTransform(),
        "factor": dist.constraints.corr_cholesky,
    },
    "tfp": lambda: {
        "rates": tfb.Softplus(),
        "shares": tfb.SoftmaxCentered(),
        "factor": tfb.CorrelationCholesky(),
    },
}


def log_prior(position):
    return (
        jnp.sum(stats.gamma.logpdf(position["rates"], 2))
        + stats.dirichlet.logpdf(position["shares"], CONCENTRATION)
        + dist.LKJCholesky(3, 2.0).log_prob(position["factor"])
    )


@pytest.mark.parametrize(("library", "estimator"), [("numpyro", estimate), ("tfp", bridge)])
def test_a_normalised_density_has_log_evidence_zero(library, estimator):
    random = np.random.default_rng(0)
    rows = random.normal(size=(*CHAINS, 3, 6))
    rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
    draws = {
        "rates": random.gamma(2, size=(*CHAINS, 4)),
        "shares": random.dirichlet(CONCENTRATION, CHAINS),
        "factor": np.linalg.cholesky(rows @ rows.swapaxes(-1, -2)),
    }
    posterior = jc.from_draws(log_prior, draws, batch_ndims=2, bounds=BOUNDS[library]())
    assert_right(estimator(posterior), 0)


def scaled_dirichlet(x):
    scales = np.array([2.0, 3, 5])
    return stats.dirichlet.logpdf(x / scales, CONCENTRATION[:3]) - np.log(scales[:2]).sum()


def test_a_bijector_has_the_jacobian_of_the_free_entries_whatever_its_steps():
    bijector = tfb.Chain([tfb.Scale(np.array([2.0, 3, 5])), tfb.SoftmaxCentered()])
    start = np.array([1.0, 0.75, 1.25])
    assert_integrates_to(jc.from_logdensity(scaled_dirichlet, start, bounds=bijector), 0)


def test_a_bijector_inside_a_numpyro_constraint():
    prior = TFPDistribution[tfp.distributions.Dirichlet](CONCENTRATION[:3])
    posterior = jc.from_logdensity(prior.log_prob, np.full(3, 1 / 3), bounds=prior.support)
    assert_integrates_to(posterior, 0)


def test_a_bijector_whose_parameters_are_traced():
    def log_density_at_origin(scale):
        bijector = tfb.Chain([tfb.Scale(scale), tfb.SoftmaxCentered()])
        posterior = jc.from_logdensity(lambda x: 0.0, scale * jnp.ones(3) / 3, bounds=bijector)
        return posterior.target(jnp.zeros(2))

    assert jax.jit(log_density_at_origin)(2.0) == pytest.approx(np.log(2**2 / 3**3))
