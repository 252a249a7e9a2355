"""The candidate's formula at the mode, without draws: the paper's L1 and CL1."""

from jax import Array

from jaxcopula._model.posterior import Posterior, require_posterior, takes_posteriors
from jaxcopula._model.screening import require_dense_size
from jaxcopula._model.target import has_gradient
from jaxcopula._proposals.base import Density
from jaxcopula._proposals.paper.hessian import ModeFit, fit_at_mode
from jaxcopula._proposals.paper.slices import fit_slices
from jaxcopula._results.evidence import Evidence, conclude
from jaxcopula._runtime.staging import compiled
from jaxcopula._sampling.bridge.agreement import check_mixing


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
    fit = _fit(posterior, "laplace")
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
    fit = _fit(posterior, "copula_laplace")
    copula, findings = fit_slices(posterior.target, fit)
    return conclude(
        "copula_laplace",
        posterior,
        _at_mode(fit, copula),
        density=copula,
        findings=fit.findings | findings,
        points=fit.normal.mean,
    )


def _fit(posterior: Posterior, method: str) -> ModeFit:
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
