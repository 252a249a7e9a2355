"""Estimates of the posterior density at the point, from the output of one run."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._proposals.paper.from_draws import fit_gaussian_copula
from jaxcopula._runtime.checks import Check, Findings
from jaxcopula._runtime.numerics import scatter
from jaxcopula._runtime.numerics.chains import variance_of_mean
from jaxcopula._runtime.staging import compiled, lightly_compiled

FEW_TERMS = Check(
    "few_effective_terms",
    "The posterior density of the block of {few_terms_parameter} is an average that rests on "
    "about {effective_terms:.0f} of its terms, too few to trust it or its error. Raise num_draws, "
    "split the block, improve its proposal, or put it in a CopulaBlock.",
)
COPULA_MISFIT = Check(
    "copula_misfit",
    "Near the point, the draws of the copula block of {misfit_parameter} differ from their copula "
    "by about {copula_log_ratio:.2g} in log density, and the estimate is off by as much. Take "
    "blocks out of the CopulaBlock, or reparameterise them.",
)
_MIN_EFFECTIVE_TERMS = 25
_MAX_MISFIT = 0.3
# The share of the draws that in effect measure a copula's fit around the point.
_LOCAL_SHARE = 0.1


class Ordinate(NamedTuple):
    """The log of an estimate, and what is known of its error."""

    log_value: Array
    influences: Array  # (chain, draw): to first order, the error is their mean less its expectation
    bias: Array
    findings: Findings


@compiled
def average(log_terms: Array, first_parameter: int) -> Ordinate:
    """The mean of (chain, draw) terms, for the block that begins at a flat coordinate."""
    log_mean, shares = _log_mean(log_terms)
    effective = log_terms.size / jnp.mean(shares**2)
    findings = FEW_TERMS.fires(
        ~(effective >= _MIN_EFFECTIVE_TERMS),
        effective_terms=jnp.nan_to_num(effective),
        few_terms_parameter=first_parameter,
    )
    return Ordinate(log_mean, shares, jnp.zeros_like(log_mean), findings)


@lightly_compiled
def copula_ordinate(key: Array, draws: Array, point: Array, first_parameter: int) -> Ordinate:
    """The density at a central point of a Gaussian copula of (chain, draw, dimension) draws."""
    rows = draws.reshape(-1, len(point))
    copula, _ = fit_gaussian_copula(key, rows)
    scores, _ = copula.margins.to_scores(jnp.concatenate([point[None], rows]))
    white = scatter.whiten(scores, copula.cholesky)

    # A draw acts through each margin's kernel and through the correlation's determinant.
    bandwidth = 0.9 * len(rows) ** -0.2
    kernels = jnp.exp(-(((scores[1:] - scores[0]) / bandwidth) ** 2) / 2)
    influences = kernels / jnp.mean(kernels, axis=0) - (white[1:] ** 2 - scores[1:] ** 2) / 2

    misfit, noise = _local_misfit(white[1:].reshape(draws.shape), white[0])
    findings = COPULA_MISFIT.fires(
        jnp.abs(misfit) > _MAX_MISFIT + 3 * noise,
        copula_log_ratio=misfit,
        misfit_parameter=first_parameter,
    )
    smoothing = len(point) * bandwidth**2 / 2
    return Ordinate(
        copula.log_prob(point[None])[0],
        jnp.sum(influences, axis=1).reshape(draws.shape[:2]),
        jnp.sqrt(jnp.maximum(misfit**2 - noise**2, smoothing**2)),
        findings,
    )


def _local_misfit(white: Array, centre: Array) -> tuple[Array, Array]:
    """The log ratio of the draws' density to the copula's at the point, and its standard error.

    Under the copula the whitened scores are standard normal, so the mean of a normal kernel
    about the point is known. The fit matches second moments, which leaves a fourth-order term as
    the leading error, and the kernel damps that by the square of `shrinkage`.
    """
    dimension = len(centre)
    shrinkage = min(math.sqrt(1 - _LOCAL_SHARE ** (2 / dimension)), 0.9)
    variance = 1 / shrinkage - 1
    observed, shares = _log_mean(-jnp.sum((white - centre) ** 2, axis=-1) / (2 * variance))
    expected = (dimension * math.log(1 - shrinkage) - shrinkage * jnp.sum(centre**2)) / 2
    return (observed - expected) / shrinkage**2, jnp.sqrt(variance_of_mean(shares)) / shrinkage**2


def _log_mean(log_terms: Array) -> tuple[Array, Array]:
    log_mean = jax.nn.logsumexp(log_terms) - math.log(log_terms.size)
    return log_mean, jnp.exp(log_terms - log_mean)
