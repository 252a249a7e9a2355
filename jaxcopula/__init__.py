"""Marginal likelihoods and Bayes factors from posterior draws, in JAX."""

from jaxcopula import plot as plot
from jaxcopula._estimators.chib.blocks import CopulaBlock, GibbsBlock, LatentBlock, MetropolisBlock
from jaxcopula._estimators.chib.estimator import chib_jeliazkov
from jaxcopula._estimators.evidence import evidence
from jaxcopula._estimators.many.run import evidence_many
from jaxcopula._estimators.paper.bridges import copula_bridge, laplace_bridge, warp_bridge
from jaxcopula._estimators.paper.candidate import (
    copula_laplace,
    gaussian_copula,
    laplace,
    laplace_metropolis,
    t_copula,
)
from jaxcopula._estimators.plan import plan
from jaxcopula._estimators.replicate import load_replicates, replicate
from jaxcopula._estimators.sensitivity import sensitivity
from jaxcopula._estimators.simulate import simulate
from jaxcopula._estimators.stan import from_stan
from jaxcopula._estimators.terms.compare import compare_terms
from jaxcopula._model.adapters.bambi import from_bambi
from jaxcopula._model.adapters.callable import from_callable
from jaxcopula._model.adapters.formula import from_formula
from jaxcopula._model.adapters.numpyro.adapter import from_numpyro
from jaxcopula._model.adapters.pymc.adapter import from_pymc
from jaxcopula._model.adapters.tfp.adapter import from_tfp
from jaxcopula._model.build import from_draws, from_logdensity
from jaxcopula._model.effects.monte_carlo import average_out
from jaxcopula._model.effects.quadrature import integrate_out
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.restriction.restrict import restrict
from jaxcopula._pipeline.plan import Plan
from jaxcopula._results.approximation import Approximation
from jaxcopula._results.bayes_factor import BayesFactor, bayes_factor
from jaxcopula._results.comparison import Comparison, compare
from jaxcopula._results.evidence import Evidence
from jaxcopula._results.export.functions import to_blackjax, to_numpyro, to_tfp
from jaxcopula._results.group import GroupComparison, compare_group
from jaxcopula._results.inclusion import Inclusion
from jaxcopula._results.storage import load, save
from jaxcopula._results.study.power import sample_size
from jaxcopula._results.study.study import SimulationStudy
from jaxcopula._results.term_comparison import TermComparison
from jaxcopula._runtime.cache import keep_compilations
from jaxcopula._runtime.checks import EvidenceWarning

__all__ = [
    "Approximation",
    "BayesFactor",
    "Comparison",
    "CopulaBlock",
    "Evidence",
    "EvidenceWarning",
    "GibbsBlock",
    "GroupComparison",
    "Inclusion",
    "LatentBlock",
    "MetropolisBlock",
    "Plan",
    "Posterior",
    "SimulationStudy",
    "TermComparison",
    "average_out",
    "bayes_factor",
    "chib_jeliazkov",
    "compare",
    "compare_group",
    "compare_terms",
    "copula_bridge",
    "copula_laplace",
    "evidence",
    "evidence_many",
    "from_bambi",
    "from_callable",
    "from_draws",
    "from_formula",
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
    "restrict",
    "sample_size",
    "save",
    "sensitivity",
    "simulate",
    "t_copula",
    "to_blackjax",
    "to_numpyro",
    "to_tfp",
    "warp_bridge",
]
