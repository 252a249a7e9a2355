"""The candidate's formula, at the mode (the paper's L1, CL1) or the draws' median (L2, CL2, TC).

log Z = log f(x) - log posterior(x) at any x. With a fitted density in the posterior's place,
one evaluation of f gives an estimate.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopula._model.posterior import (
    Posterior,
    key_first,
    require_draws,
    require_posterior,
    takes_posteriors,
)
from jaxcopula._model.screening import require_dense_size
from jaxcopula._model.target import HostTarget, evaluate, evaluate_with_gradients, has_gradient
from jaxcopula._proposals.base import Density, DensityWithCentre
from jaxcopula._proposals.halves import rows_by_half
from jaxcopula._proposals.paper.at_mode import ModeFit, fit_at_mode, fit_slices
from jaxcopula._proposals.paper.from_draws import (
    fit_gaussian_copula,
    fit_robust_normal,
    fit_t_copula,
)
from jaxcopula._results.evidence import Evidence, conclude
from jaxcopula._runtime.checks import Check, Findings
from jaxcopula._runtime.numerics import scatter
from jaxcopula._runtime.numerics.ellipsoid import MAX_DIMENSION
from jaxcopula._runtime.staging import compiled
from jaxcopula._sampling.bridge.agreement import check_mixing

PAPER_GRID = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 15, 20, 50)
_MAX_FITTING_BIAS = 0.1

NOISY_FIT = Check(
    "noisy_fit",
    "There are too few draws for so many parameters: noise in their covariance alone biases the "
    "estimate by {fitting_bias:.2g} or more. Use jc.evidence, which corrects for the fit.",
)
EMPTY_CENTRE = Check(
    "empty_centre",
    "The log density is not finite at the componentwise median of the draws, where this method "
    "evaluates it. Check that the draws are on the density's scale, or use jc.evidence.",
)
STEEP_CENTRE = Check(
    "steep_centre",
    "The log density is steep at the median of the draws: its slope, most of all in "
    "{steep_parameter}, points to a peak {centre_slope:.3g} standard deviations away. Either the "
    "draws are not from this density, or it is too curved for one point to describe. Use "
    "jc.evidence, which tells the two apart.",
)


@takes_posteriors
def laplace(posterior: Posterior) -> Evidence:
    """The Laplace approximation (the paper's L1): a normal from the mode and the Hessian H there.

        log Z = log f(mode) + (d / 2) log(2 pi) - (1 / 2) log det H

    It needs no draws, and it is exact for a normal. With `bounds`, the mode is that of the
    unconstrained density. `diagnostics` has `converged` and `positive_definite`. If the density has
    reverse-mode derivatives only, as an ODE solver may, H comes from differences of the gradient.

    Examples:
        >>> import jaxcopula as jc
        >>> posterior = jc.from_logdensity(lambda x: -(x**2) / 2, 3.0)
        >>> round(float(jc.laplace(posterior).log_evidence), 4)  # log sqrt(2 pi)
        0.9189
    """
    fit = _fit_at_mode(posterior, "laplace")
    log_evidence = _at_mode(fit, fit.normal)
    return conclude(
        "laplace",
        posterior,
        log_evidence,
        density=fit.normal,
        findings=fit.findings,
        points=fit.normal.mean,
    )


@takes_posteriors
def copula_laplace(posterior: Posterior) -> Evidence:
    """The copula Laplace approximation (the paper's CL1), which also needs no draws.

    Each margin is the slice of the density through the mode, raised to the power
    1 / (H_jj (H^-1)_jj) and normalised by quadrature. A Gaussian copula with the correlation of
    H^-1 joins them. It is exact for a normal and for independent parameters, and costs 513
    density evaluations a parameter.
    """
    fit = _fit_at_mode(posterior, "copula_laplace")
    copula, findings = fit_slices(posterior.target, fit)
    return conclude(
        "copula_laplace",
        posterior,
        _at_mode(fit, copula),
        density=copula,
        findings=fit.findings | findings,
        points=fit.normal.mean,
    )


def _fit_at_mode(posterior: Posterior, method: str) -> ModeFit:
    require_posterior(posterior, method)
    require_dense_size(len(posterior.start))
    try:
        fit = fit_at_mode(posterior.target, posterior.start)
    except Exception:  # asking first would add a tenth to every repeated call
        if has_gradient(posterior.target, posterior.start):
            raise
        raise TypeError(
            f"{method} needs the Hessian of the log density, and JAX cannot differentiate this "
            "one. Use jc.evidence, or another estimator that works from draws."
        ) from None
    if posterior.draws is None:
        return fit
    # Chains that disagree are a sign of other modes, which no search from one start would see.
    return fit._replace(findings=fit.findings | _check_mixing(posterior.draws))


_check_mixing = compiled(check_mixing)


@compiled
def _at_mode(fit: ModeFit, density: Density) -> Array:
    return fit.log_density - density.log_prob(fit.normal.mean[None])[0]


class PointFit(NamedTuple):
    density: DensityWithCentre
    point: Array
    log_density: Array  # of the fit, at the point
    findings: Findings


@key_first
def laplace_metropolis(key: Array, posterior: Posterior) -> Evidence:
    """The Laplace-Metropolis estimator (the paper's L2).

    The normal has the draws' componentwise median and their minimum volume ellipsoid covariance,
    as R's `MASS::cov.rob` computes it. The density is evaluated once.
    """
    draws = require_rank_draws(key, posterior, "laplace_metropolis")
    return _conclude("laplace_metropolis", posterior, _fit_normal(key, draws))


@key_first
def gaussian_copula(key: Array, posterior: Posterior) -> Evidence:
    """The Gaussian copula estimator (the paper's CL2).

        log Z = log f(median) + (1 / 2) log det R - sum_j log f_j(median_j)

    The margins f_j are kernel estimates, and R is the minimum volume ellipsoid correlation of the
    draws' normal scores. The density is evaluated once.
    """
    draws = require_rank_draws(key, posterior, "gaussian_copula")
    return _conclude("gaussian_copula", posterior, _fit_gaussian_copula(key, draws))


@key_first
def t_copula(
    key: Array, posterior: Posterior, *, degrees_of_freedom: float | Sequence[float] = PAPER_GRID
) -> Evidence:
    """The t copula estimator (the paper's TC): `gaussian_copula` with dependent tails.

    Args:
        key: A JAX key. The fit is not random; the key keeps the estimators interchangeable.
        posterior: A posterior with draws.
        degrees_of_freedom: The grid to search by maximum likelihood, each value at least 1. The
            choice is reported as `diagnostics["degrees_of_freedom"]`.
    """
    draws = require_rank_draws(key, posterior, "t_copula")
    return _conclude("t_copula", posterior, _fit_t_copula(draws, _as_grid(degrees_of_freedom)))


def require_rank_draws(key: Array, posterior: Posterior, method: str) -> Array:
    """The draws, for a method whose robust fit limits the number of parameters further."""
    draws = require_draws(key, posterior, method)
    if draws.shape[-1] > MAX_DIMENSION:
        raise ValueError(
            f"The model has {draws.shape[-1]:,} parameters, past the limit of {MAX_DIMENSION:,} "
            f"for {method}. Use jc.evidence, or integrate latent variables out."
        )
    return draws


@compiled
def _fit_gaussian_copula(key: Array, draws: Array) -> PointFit:
    return _at_centre(draws, *fit_gaussian_copula(key, rows_by_half(draws, 1)[0]))


@compiled
def _fit_normal(key: Array, draws: Array) -> PointFit:
    return _at_centre(draws, fit_robust_normal(key, rows_by_half(draws, 1)[0]), Findings())


@compiled(static_argnames="grid")
def _fit_t_copula(draws: Array, grid: tuple[float, ...]) -> PointFit:
    return _at_centre(draws, *fit_t_copula(rows_by_half(draws, 1)[0], grid))


def _at_centre(draws: Array, density: DensityWithCentre, findings: Findings) -> PointFit:
    num_chains, length, dimension = draws.shape
    # The expected shortfall in half the log determinant of a sample covariance.
    bias = jnp.asarray(dimension * (dimension + 1) / (4 * num_chains * length), draws.dtype)
    findings |= check_mixing(draws) | NOISY_FIT.fires(bias > _MAX_FITTING_BIAS, fitting_bias=bias)
    counts = {"num_draws": jnp.asarray(num_chains * length), "num_evaluations": jnp.asarray(1)}
    return PointFit(density, *density.centre(), findings | Findings(counts))


def _conclude(method: str, posterior: Posterior, fit: PointFit) -> Evidence:
    findings = fit.findings
    # A density that runs on the host, or integrates something out, is too costly to differentiate.
    known = posterior.findings.values
    integrates = "num_nodes" in known or "num_effect_draws" in known
    if isinstance(posterior.target, HostTarget) or integrates:
        log_f = evaluate(posterior.target, fit.point)
    else:
        log_f, gradient = evaluate_with_gradients(posterior.target, fit.point)
        findings |= _check_slope(fit.density, gradient)
    log_evidence, found = _formula(log_f, fit.log_density)
    findings |= found
    return conclude(method, posterior, log_evidence, density=fit.density, findings=findings)


@compiled
def _formula(log_f: Array, log_q: Array) -> tuple[Array, Findings]:
    return log_f - log_q, EMPTY_CENTRE.fires(~jnp.isfinite(log_f))


@compiled
def _check_slope(density: Any, gradient: Array) -> Findings:
    """All that one evaluation can say of whether the draws are from the density."""
    scores = jnp.outer(jnp.array([-0.5, 0.5], gradient.dtype), jnp.ones_like(gradient))
    slopes = gradient * jnp.diff(density.marginal_quantile(scores), axis=0)[0]
    slope = jnp.linalg.norm(slopes @ scatter.to_correlation(density.cholesky))
    # Skewness or a kink gives each parameter a slope of up to about 1.
    return STEEP_CENTRE.fires(
        slope**2 > 6 + 2 * len(gradient),
        centre_slope=slope,
        steep_parameter=jnp.argmax(jnp.abs(slopes)),
        num_gradients=jnp.all(jnp.isfinite(gradient)).astype(int),
    )


def _as_grid(values: float | Sequence[float]) -> tuple[float, ...]:
    try:
        grid = tuple(map(float, values if hasattr(values, "__len__") else [values]))  # type: ignore
    except (TypeError, ValueError):
        grid = ()
    if not grid or not all(1 <= value < math.inf for value in grid):
        raise ValueError(
            f"degrees_of_freedom must be one or more finite numbers of at least 1, not {values!r}."
        )
    return grid
