"""Marginal likelihoods and Bayes factors from posterior draws, in JAX."""

# ruff: noqa: F401
import importlib.util

from jaxcopula._approximation import Approximation
from jaxcopula._checks import EvidenceWarning
from jaxcopula._posterior.build import from_draws, from_logdensity
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._result import Evidence

for _area in ("_estimators", "_interop", "_latent", "_replicate", "_report"):
    if importlib.util.find_spec(f"jaxcopula.{_area}"):
        _module = importlib.import_module(f"jaxcopula.{_area}")
        globals().update({name: getattr(_module, name) for name in getattr(_module, "__all__", ())})
