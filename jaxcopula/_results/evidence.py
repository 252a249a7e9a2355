"""The output of every estimator, and the host layer that announces its faults."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.coordinates import as_positions
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.rounding import rounding_error
from jaxcopula._proposals.base import Density
from jaxcopula._results.approximation import Approximation
from jaxcopula._results.text import describe
from jaxcopula._runtime.checks import Check, Findings, Severity, raise_if_unusable, warn
from jaxcopula._runtime.staging import interpretable, is_concrete, pytree_dataclass, static_field

NOT_FINITE = Check(
    "not_finite",
    "The estimate is not a finite number. Check that the log density is finite near the draws or "
    "the mode, and that the posterior is proper.",
)
COARSE_DTYPE = Check(
    "coarse_dtype",
    "Rounding may move the log density by {rounding_error:.2g} where the posterior lies, and "
    "the estimate with it. Use float64: keep data in NumPy arrays, since JAX's hold only seven "
    'digits, and for jit and vmap call jax.config.update("jax_enable_x64", True) at start-up. If '
    "that is so already, centre the data, or rewrite the terms that cancel.",
)
_MAX_ROUNDING_ERROR = 0.05
EVIDENCE_SCOPE = "jaxcopula_evidence"  # names its operations in a trace, and in a profile


@pytree_dataclass
class Evidence:
    """An estimate of a log marginal likelihood. Print it for the verdict and what to do next.

    It is an immutable pytree: under `vmap`, each array gains a batch axis.

    Attributes:
        log_evidence: The natural logarithm of the marginal likelihood.
        std_error: Its Monte Carlo standard error, or NaN where the method has a bias that it
            cannot measure.
        reliable: False if any check found cause for doubt.
        diagnostics: The flags of all checks, and the numbers behind them.
        approximation: The density that was fitted to the posterior, or None if there is none,
            as in a result that was loaded from a file.
        method: The name of the estimator.
        draws: The posterior draws that `evidence` made, if it was given none, or they lacked a mode
            or a funnel's neck: a position whose leaves have the shape (run, draw, ...).
            Otherwise None. They are not saved to a file.
    """

    log_evidence: Array
    std_error: Array
    reliable: Array
    diagnostics: dict[str, Any]
    approximation: Approximation | None
    data_fingerprint: Array
    method: str = static_field()
    checks: tuple[Check, ...] = static_field()
    parameter_names: tuple[str, ...] = static_field()
    draws: Any = None

    @property
    def messages(self) -> list[str]:
        """What the checks found and what to do about it, the most serious first."""
        if np.ndim(self.log_evidence):
            raise ValueError(
                "This is a batch of results. Pick one with jax.tree.map(lambda x: x[i], results)."
            )
        return Findings(self.diagnostics, self.checks).messages(self.parameter_names)

    def __repr__(self) -> str:
        return describe(self)


def conclude(
    method: str,
    posterior: Posterior,
    log_evidence: Array,
    *,
    density: Density,
    findings: Findings,
    std_error: Array | None = None,
    draws: Array | None = None,
    points: Array | None = None,
    source: str | None = None,
) -> Evidence:
    """The last step of an estimator. Leave `std_error` out if the method cannot measure it.

    Rounding is measured at the `draws` that it made, or else at `points` or the posterior's draws.
    """
    points = next(x for x in (draws, points, posterior.draws) if x is not None)
    result = announce(
        method,
        log_evidence,
        std_error,
        posterior.findings | findings,
        Approximation(density, posterior.coordinates, posterior.start),
        posterior.coordinates.names,
        posterior.data_fingerprint,
        source,
        rounding_error(posterior.target, points, is_suspect=draws is not None),
    )
    if draws is None:
        return result
    return dataclasses.replace(result, draws=as_positions(posterior.coordinates, draws))


def announce(
    method: str,
    log_evidence: Array,
    std_error: Array | None,
    findings: Findings,
    approximation: Approximation | None = None,
    parameter_names: tuple[str, ...] = (),
    data_fingerprint: Any = None,
    source: str | None = None,
    rounding: Array | float = 0.0,
) -> Evidence:
    """Build the result; on concrete values, raise if it is unusable and warn once if doubtful."""
    error, noise = (findings.values.get(x, 0.0) for x in ("logdensity_error", "rounding_error"))
    std_error, numerical = _check_number(log_evidence, std_error, error, noise, rounding)
    findings |= numerical
    raise_if_unusable(findings, parameter_names)
    if is_concrete(findings) and (
        messages := findings.messages(parameter_names, Severity.DOUBTFUL, Severity.CAUTION)
    ):
        warn(f"{source or method}: " + "\n".join(messages))
    fingerprint: Any = np.uint32(0) if data_fingerprint is None else data_fingerprint
    return Evidence(
        log_evidence,
        std_error,
        findings.is_reliable(),
        findings.values,
        approximation,
        fingerprint,
        method,
        findings.checks,
        parameter_names,
    )


@interpretable
def _check_number(
    log_evidence: Array,
    std_error: Array | None,
    density_error: Array,
    noise: Array | float,
    measured: Array | float,
) -> tuple[Array, Findings]:
    rounding = jnp.finfo(log_evidence.dtype).eps * jnp.abs(log_evidence)
    rounding = jnp.fmax(rounding, jnp.maximum(noise, measured)).astype(rounding.dtype)
    finite = jnp.isfinite(log_evidence)
    if std_error is None:
        std_error = jnp.full_like(log_evidence, jnp.nan)
    else:
        std_error = jnp.sqrt(std_error**2 + rounding**2 + density_error**2).astype(rounding.dtype)
        finite &= jnp.isfinite(std_error)
    coarse = COARSE_DTYPE.fires(
        jnp.isfinite(rounding) & (rounding > _MAX_ROUNDING_ERROR), rounding_error=rounding
    )
    return std_error, NOT_FINITE.fires(~finite) | coarse
