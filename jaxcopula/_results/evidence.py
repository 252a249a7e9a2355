"""The output of every estimator, and the host layer that announces its faults."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.coordinates import Coordinates, as_positions
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.rounding import rounding_error
from jaxcopula._proposals.base import Density
from jaxcopula._results.approximation import Approximation
from jaxcopula._results.frames import as_csv, estimate_frame, summary_frame
from jaxcopula._results.labels import Labels
from jaxcopula._results.margins import ByName, margins_of
from jaxcopula._results.text import describe
from jaxcopula._runtime.checks import Check, Findings, Severity, raise_if_unusable, warn
from jaxcopula._runtime.settings import usual_settings
from jaxcopula._runtime.staging import (
    is_concrete,
    is_eager,
    lightly_compiled,
    pytree_dataclass,
    static_field,
)

if TYPE_CHECKING:
    from pandas import DataFrame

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
_MOST_SUMMARISED = 2**14  # draws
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
            Otherwise None. From `evidence_many`, the `num_draws` that were asked for, in the shape
            (data set, draw, ...). They are not saved to a file.
        given_draws: The posterior's own flat draws, which `evidence` refers to for `summary` if it
            made none, except inside `jit` and `vmap`.
        margins: The numbers of `summary` by parameter, in a result of `evidence_many` or `load`.
        labels: The data sets' labels, if `evidence_many` was given any. Iterate over it.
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
    given_draws: Array | None = None
    margins: ByName | None = None
    labels: Labels | None = None

    @property
    def messages(self) -> list[str]:
        """What the checks found and what to do about it, the most serious first."""
        if np.ndim(self.log_evidence):
            raise ValueError(
                "This is a batch of results. Pick one with jax.tree.map(lambda x: x[i], results)."
            )
        return Findings(self.diagnostics, self.checks).messages(self.parameter_names)

    def to_dataframe(self) -> "DataFrame":
        """Return a row for each data set, by label, with its log evidence, error and verdict."""
        return estimate_frame(self, "log_evidence")

    def summary(self) -> "DataFrame":
        """Return a row for each parameter, or in a batch for each data set and parameter.

        It has the posterior's mean, deviation and three quantiles on the user's scale, and the
        Monte Carlo standard error of each. They are of the draws that `evidence` made, or else of
        those that it was given. An error means little where the moment does not exist.

        Raises:
            ValueError: The result has neither draws nor a stored summary.

        Warns:
            EvidenceWarning: Some data sets have no summary, or their draws do not weigh symmetric
                copies or separate modes as the posterior does.
        """
        if not is_concrete(self):
            raise TypeError("summary builds a table on the host. Call it outside jit and vmap.")
        if (margins := find_margins(self)) is None:
            raise ValueError(
                "This result has no draws to summarise. It is from a file or a checkpoint that "
                "kept no summary, from an estimator other than jc.evidence, or from inside jit or "
                "vmap, where your draws are not kept. Call jc.evidence or jc.evidence_many again."
            )
        return summary_frame(self, margins)

    def to_csv(self, *, summary: bool = False) -> str:
        """Return either table as CSV text, in which no label can act as a spreadsheet formula."""
        return as_csv(self.summary() if summary else self.to_dataframe())

    def __repr__(self) -> str:
        return describe(self)


def draws_of(result: Evidence) -> tuple[object, Coordinates | None] | None:
    """Return the draws that stand for the posterior, with their coordinates if they are flat."""
    if result.draws is not None:
        return result.draws, None
    if result.given_draws is None or result.approximation is None:
        return None
    return result.given_draws, result.approximation.coordinates


@usual_settings()
def find_margins(result: Evidence, most: int = _MOST_SUMMARISED) -> ByName | None:
    """Return the stored margins, or those of at most so many draws, or None if it has neither."""
    if result.margins is not None:
        return result.margins
    if (source := draws_of(result)) is None:
        is_point = not result.parameter_names and "rounding_error" in result.diagnostics
        return {} if is_point else None
    summarise = functools.partial(margins_of, most=most)
    for _ in range(np.ndim(result.log_evidence)):
        summarise = jax.vmap(summarise)
    unknown = np.full(np.shape(result.log_evidence), np.inf)
    return summarise(*source, result.diagnostics.get("effective_draws", unknown))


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
    is_suspect: bool = False,
) -> Evidence:
    """The last step of an estimator. Leave `std_error` out if the method cannot measure it.

    Rounding is measured at the `draws` that it made, or else at `points` or the posterior's draws.
    In float64 that is done only if they are suspect.
    """
    # Inside `jit` they would be one more output, for each member of a batch.
    keeps_given = method == "evidence" and points is None and is_eager(log_evidence)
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
        rounding_error(posterior.target, points, is_suspect),
    )
    if draws is None:
        return dataclasses.replace(result, given_draws=points) if keeps_given else result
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


@lightly_compiled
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
