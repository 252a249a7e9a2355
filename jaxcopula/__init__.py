"""Marginal likelihoods and Bayes factors from posterior draws, in JAX."""

# ruff: noqa: F401, F403
from jaxcopula._approximation import Approximation
from jaxcopula._checks import EvidenceWarning
from jaxcopula._estimators import *
from jaxcopula._interop import *
from jaxcopula._latent import *
from jaxcopula._posterior.build import from_draws, from_logdensity
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._replicate import *
from jaxcopula._report import *
from jaxcopula._result import Evidence
