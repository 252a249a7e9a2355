"""The evidence of a model with no parameters, which is its likelihood."""

import jax.numpy as jnp

from jaxcopula._model.batched_evaluation import log_density
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.rounding import rounding_error
from jaxcopula._model.target import HostTarget
from jaxcopula._results.evidence import Evidence, announce


def exact_evidence(posterior: Posterior) -> Evidence:
    """There is nothing to integrate, so the only error is rounding."""
    target, point = posterior.target, posterior.start
    if isinstance(target, HostTarget):
        value = target.log_densities(point[None])[0]
    else:
        value = log_density(target, point)
    found, data = posterior.findings, posterior.data_fingerprint
    error, rounding = jnp.zeros_like(value), rounding_error(target, point)
    return announce("evidence", value, error, found, data_fingerprint=data, rounding=rounding)
