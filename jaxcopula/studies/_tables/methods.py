"""The rows that the skew-t and birthweight studies share."""

from collections.abc import Callable
from functools import partial

from jax import Array

import jaxcopula as jc
from jaxcopula.studies._tables.study import Method

NUM_DRAWS = 10_000


def paper_methods(
    without_draws: Callable[..., jc.Posterior], with_draws: Callable[..., jc.Posterior]
) -> list[Method]:
    """The paper's seven methods exactly as it ran them, and our three variants."""
    return [
        Method(
            "L1",
            "Laplace, at the mode",
            without_draws,
            lambda key, posterior: jc.laplace(posterior),
            replicated=False,
        ),
        Method("L2", "Laplace, from the draws", with_draws, jc.laplace_metropolis),
        Method(
            "CL1",
            "Gaussian copula, at the mode",
            without_draws,
            lambda key, posterior: jc.copula_laplace(posterior),
            replicated=False,
        ),
        Method("CL2", "Gaussian copula, from the draws", with_draws, jc.gaussian_copula),
        Method(
            "CL2-cov",
            "CL2 with the scores' covariance in place of their correlation",
            with_draws,
            jc.gaussian_copula,
            read=_covariance_reading,
        ),
        Method("TC", "t copula, from the draws", with_draws, jc.t_copula),
        Method(
            "LB", "Laplace bridge, one step", with_draws, partial(jc.laplace_bridge, iterate=False)
        ),
        Method(
            "CLB",
            "copula bridge, one step, fitted to the draws it bridges (biased, so always flagged)",
            with_draws,
            partial(jc.copula_bridge, iterate=False, cross_fit=False),
            always_flagged=True,
        ),
        Method("CLB-cross", "copula bridge, cross-fitted and solved", with_draws, jc.copula_bridge),
        Method("evidence", "jaxcopula's default", with_draws, jc.evidence, default_limit=4),
    ]


def _covariance_reading(result: jc.Evidence) -> Array:
    return result.log_evidence + result.diagnostics["log_score_scale"]
