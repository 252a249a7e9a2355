"""`from_stan`, which is here because measuring a program's prior may take the estimator itself."""

import math
import os
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcopula._estimators.evidence import evidence
from jaxcopula._model.adapters.stan.adapter import bare_posterior, stan_posterior
from jaxcopula._model.adapters.stan.models import Model
from jaxcopula._model.posterior import Posterior
from jaxcopula._runtime.checks import EvidenceWarning
from jaxcopula._runtime.settings import usual_settings


@usual_settings()
def from_stan(
    model: Any, fit: Any = None, *, code: str | os.PathLike[str] | None = None
) -> Posterior:
    """Describe the posterior of a Stan program, with its constants and Jacobians.

    The program without its likelihood is integrated, and the density is divided by that mass. So
    a prior need not be normalised. If it is improper, or cannot be told from the likelihood, no
    result is reliable, and the message shows the statement.

    Stan evaluates the density and its gradient on the host, with the limits of `from_callable`.
    Positions are dicts of the parameters on Stan's unconstrained scale, each a scalar or a vector.

    Args:
        model: A `bridgestan.StanModel` with the data that were sampled, a `stanli.Model`, or
            another object with BridgeStan's methods.
        fit: The draws, from CmdStanPy, stanli or ArviZ, or a dict with or without a chain axis.
            Transformed parameters and generated quantities are ignored. Without it, the
            posterior can be an alternative for `sensitivity`.
        code: The program's text, or the path of its file, if the model does not lead to it.

    Raises:
        ValueError: The program drops constants that cannot be put back, or the draws do not fit
            it. The message shows the line, or names the parameter.
    """
    return stan_posterior(model, fit, code, _integrate)


def _integrate(model: Model, draws: Mapping[str, np.ndarray]) -> tuple[float, float]:
    with warnings.catch_warnings(action="ignore", category=EvidenceWarning):
        try:
            result = evidence(jax.random.key(0), bare_posterior(model, draws))
        except ValueError:  # draws of an improper density may be of no use at all
            return math.nan, math.nan
    return float(result.log_evidence) if result.reliable else math.nan, float(result.std_error)
