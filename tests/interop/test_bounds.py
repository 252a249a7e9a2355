"""Other libraries' transforms as `bounds`."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy import stats
from tensorflow_probability.substrates import jax as tfp

import jaxcopula as jc
from tests.interop.common import CHAINS, assert_right, estimate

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


@pytest.mark.parametrize("library", BOUNDS)
def test_a_normalised_density_has_log_evidence_zero(library):
    random = np.random.default_rng(0)
    rows = random.normal(size=(*CHAINS, 3, 6))
    rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
    draws = {
        "rates": random.gamma(2, size=(*CHAINS, 4)),
        "shares": random.dirichlet(CONCENTRATION, CHAINS),
        "factor": np.linalg.cholesky(rows @ rows.swapaxes(-1, -2)),
    }
    posterior = jc.from_draws(log_prior, draws, batch_ndims=2, bounds=BOUNDS[library]())
    assert_right(estimate(posterior), 0)
