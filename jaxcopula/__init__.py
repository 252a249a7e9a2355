"""Marginal likelihoods and Bayes factors from posterior draws, in JAX."""

from jaxcopula import plot as plot
from jaxcopula._approximation import Approximation
from jaxcopula._cache import keep_compilations
from jaxcopula._checks import EvidenceWarning
from jaxcopula._chib.blocks import CopulaBlock, GibbsBlock, LatentBlock, MetropolisBlock
from jaxcopula._chib.estimator import chib_jeliazkov
from jaxcopula._effects.monte_carlo import average_out
from jaxcopula._effects.quadrature import integrate_out
from jaxcopula._estimators.bridges import copula_bridge, laplace_bridge
from jaxcopula._estimators.candidate import gaussian_copula, laplace_metropolis, t_copula
from jaxcopula._estimators.evidence import evidence
from jaxcopula._estimators.laplace import copula_laplace, laplace
from jaxcopula._estimators.plan import plan
from jaxcopula._estimators.sensitivity import sensitivity
from jaxcopula._estimators.warp import warp_bridge
from jaxcopula._interop.bambi import from_bambi
from jaxcopula._interop.callable import from_callable
from jaxcopula._interop.export import to_blackjax, to_numpyro, to_tfp
from jaxcopula._interop.numpyro.adapter import from_numpyro
from jaxcopula._interop.pymc.adapter import from_pymc
from jaxcopula._interop.stan.adapter import from_stan
from jaxcopula._interop.tfp.adapter import from_tfp
from jaxcopula._pipeline.plan import Plan
from jaxcopula._posterior.build import from_draws, from_logdensity
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._replicate import load_replicates, replicate
from jaxcopula._report.bayes_factor import BayesFactor, bayes_factor
from jaxcopula._report.comparison import Comparison, compare
from jaxcopula._report.inclusion import Inclusion
from jaxcopula._report.storage import load, save
from jaxcopula._result import Evidence

__all__ = [
    "Approximation",
    "BayesFactor",
    "Comparison",
    "CopulaBlock",
    "Evidence",
    "EvidenceWarning",
    "GibbsBlock",
    "Inclusion",
    "LatentBlock",
    "MetropolisBlock",
    "Plan",
    "Posterior",
    "average_out",
    "bayes_factor",
    "chib_jeliazkov",
    "compare",
    "copula_bridge",
    "copula_laplace",
    "evidence",
    "from_bambi",
    "from_callable",
    "from_draws",
    "from_logdensity",
    "from_numpyro",
    "from_pymc",
    "from_stan",
    "from_tfp",
    "gaussian_copula",
    "integrate_out",
    "keep_compilations",
    "laplace",
    "laplace_bridge",
    "laplace_metropolis",
    "load",
    "load_replicates",
    "plan",
    "replicate",
    "save",
    "sensitivity",
    "t_copula",
    "to_blackjax",
    "to_numpyro",
    "to_tfp",
    "warp_bridge",
]
