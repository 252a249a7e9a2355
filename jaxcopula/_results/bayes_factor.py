"""The Bayes factor of two models."""

import math
import numbers
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.observations import differ
from jaxcopula._results.evidence import NOT_FINITE, Evidence
from jaxcopula._results.frames import estimate_frame
from jaxcopula._results.labels import Labels, matching_order
from jaxcopula._results.tables import bullets, exponential, html_table, with_error
from jaxcopula._runtime.checks import Check, Findings, Severity, warn
from jaxcopula._runtime.staging import is_concrete, pytree_dataclass

if TYPE_CHECKING:
    from pandas import DataFrame

# A gap of fewer standard errors than this could have the other sign in another run.
DECISIVE_ERRORS = 2.0

DIFFERENT_DATA_ADVICE = (
    "were fitted to different observations, so their evidences are not comparable. Fit them to the "
    "same data, and drop the same rows with missing values from both. If one observes a transform "
    "z of the data y, in the same order, add the sum of log |dz/dy| to it, as a factor or "
    "Potential of its own: for z = log(y), that is -sum(log(y))."
)
IMPROPER_ADVICE = (
    "The comparison is arbitrary unless every model has that same improper prior, as all formulas "
    "for one normal response do. If not, give each a proper one."
)
_UNRELIABLE = "is not reliable, so neither is the Bayes factor. Print that result to see why."

NUMERATOR = Check("unreliable_numerator", f"The first model's evidence {_UNRELIABLE}")
DENOMINATOR = Check("unreliable_denominator", f"The second model's evidence {_UNRELIABLE}")
DIFFERENT_DATA = Check("different_data", f"The two models {DIFFERENT_DATA_ADVICE}")
UNDECIDED = Check(
    "undecided",
    "Monte Carlo error could change the ranking: the log Bayes factor is within two standard "
    "errors of zero. The models are about equally supported; to order them, take more draws.",
    Severity.CAUTION,
)
ONE_IMPROPER = Check("one_improper", f"Only one model has an improper prior. {IMPROPER_ADVICE}")
BOTH_IMPROPER = Check(
    "both_improper", f"Both models have an improper prior. {IMPROPER_ADVICE}", Severity.NOTE
)


@pytree_dataclass
class BayesFactor:
    """How much more probable the data are under one model than under another.

    Attributes:
        log_bayes_factor: Its natural logarithm, positive if the data favour the first model.
        std_error: The Monte Carlo standard error of the logarithm, or NaN if either is unknown.
        reliable: False if either evidence is doubtful, or the two are not comparable.
        labels: For batches with labels, those of the data sets, in the first model's order.
    """

    log_bayes_factor: Array
    std_error: Array
    reliable: Array
    findings: Findings
    labels: Labels | None = None

    @property
    def bayes_factor(self) -> Array:
        """The ratio itself, which overflows to infinity where the evidence is overwhelming."""
        with np.errstate(over="ignore"):
            return _arrays(self).exp(self.log_bayes_factor)

    @property
    def messages(self) -> list[str]:
        """What is doubtful and what to do about it. For a batch, what holds for any member."""
        return _anywhere(self.findings).messages(())

    def to_dataframe(self) -> "DataFrame":
        """Return a row for each data set, with its log Bayes factor, error and verdict."""
        return estimate_frame(self, "log_bayes_factor")

    def __repr__(self) -> str:
        if not self._is_one_number():
            text = f"BayesFactor(log_bayes_factor={self.log_bayes_factor!r})"
            if isinstance(self.reliable, np.ndarray | Array) and is_concrete(self):
                text += f"\n{self.reliable.sum()} of {self.reliable.size} reliable"
            return text
        lines = [f"{label:18}{text}" for label, text in zip(*self._rows(), strict=True)]
        return "\n".join(lines + bullets(self.messages))

    def _repr_html_(self) -> str | None:
        return html_table(self._rows(), self.messages) if self._is_one_number() else None

    def _is_one_number(self) -> bool:
        return is_concrete(self) and getattr(self.log_bayes_factor, "shape", None) == ()

    def _rows(self) -> list[list[str]]:
        value, error = float(self.log_bayes_factor), float(self.std_error)
        ratio = exponential(value)
        if self.reliable and not math.isnan(error):
            low, high = (exponential(value + z * error) for z in (-1.96, 1.96))
            ratio += f" (95% Monte Carlo interval {low} to {high})"
        return [
            ["Bayes factor", "log Bayes factor", "verdict"],
            [ratio, with_error(value, error), verdict(bool(self.reliable), error)],
        ]


def bayes_factor(numerator: Evidence | float, denominator: Evidence | float) -> BayesFactor:
    """The Bayes factor in favour of the first model, with its Monte Carlo error.

    The two errors are taken to be independent, so estimate each evidence with its own key. It
    works under `jit` and `vmap`, and on batches of results, which are matched by their labels if
    both have them. Either model may be a known log evidence, as a plain number.

    Warns:
        EvidenceWarning: A result is unreliable, the models saw different data, or the error
            could change which model is favoured.
    """
    first = as_evidence(numerator, "The numerator")
    second = _in_order_of(first, as_evidence(denominator, "The denominator"))
    value, error, findings = pair_findings(first, second)
    if is_concrete(findings) and (
        messages := _anywhere(findings).messages((), Severity.DOUBTFUL, Severity.CAUTION)
    ):
        warn("bayes_factor: " + "\n".join(messages))
    labels = (x.labels for x in (first, second) if np.shape(x.reliable) == value.shape)
    return BayesFactor(
        value, error, findings.is_reliable(), findings, next(filter(None, labels), None)
    )


def _in_order_of(first: Evidence, second: Evidence) -> Evidence:
    """Inside `jit` the order of the labels cannot be read, so they must be the same ones."""
    one, other = first.labels, second.labels
    if one is None or other is None or not np.ndim(one.codes) == np.ndim(other.codes) == 1:
        return second
    if is_concrete((one, other)):
        order = matching_order(one.texts(), other.texts(), "The two batches")
        return jax.tree.map(lambda leaf: leaf[order], second)
    if one.values != other.values:
        raise ValueError("The two batches have different labels. Compare them outside jit.")
    return second


def pair_findings(numerator: Evidence, denominator: Evidence) -> tuple[Any, Any, Findings]:
    """The log Bayes factor, its error, and what casts doubt on it."""
    arrays = _arrays((numerator, denominator))

    def both(field: str) -> list[Any]:
        return [arrays.asarray(getattr(result, field)) for result in (numerator, denominator)]

    value, error = arrays.subtract(*both("log_evidence")), arrays.hypot(*both("std_error"))
    reliable = both("reliable")
    improper = sum("improper_prior" in result.diagnostics for result in (numerator, denominator))
    flags = {
        NUMERATOR: ~reliable[0],
        DENOMINATOR: ~reliable[1],
        DIFFERENT_DATA: differ(numerator, denominator, arrays),
        UNDECIDED: arrays.abs(value) < DECISIVE_ERRORS * error,
        ONE_IMPROPER: improper == 1,
        BOTH_IMPROPER: improper == 2,
    }
    findings = Findings(
        {check.name: arrays.broadcast_to(flag, value.shape) for check, flag in flags.items()},
        tuple(flags),
    )
    return value, error, findings


def verdict(reliable: bool, std_error: float) -> str:
    if not reliable:
        return "NOT RELIABLE"
    return "approximate" if math.isnan(std_error) else "reliable"


def as_evidence(result: Any, what: str) -> Evidence:
    """A result as it is, and a known log evidence as one that has no error."""
    is_number = isinstance(result, numbers.Real | np.ndarray | Array)
    if not is_number or (value := _arrays(result).asarray(result)).dtype.kind not in "iuf":
        require_evidence(result, what)
        return result
    arrays = _arrays(value)
    value = value.astype(arrays.result_type(value, 0.0))
    findings = NOT_FINITE.fires(~arrays.isfinite(value))
    return Evidence(
        log_evidence=value,
        std_error=arrays.zeros_like(value),
        reliable=arrays.isfinite(value),
        diagnostics=findings.values,
        approximation=None,
        data_fingerprint=arrays.zeros(value.shape, np.uint32),
        method="evidence",
        checks=findings.checks,
        parameter_names=(),
    )


def require_evidence(result: Any, what: str) -> None:
    if not isinstance(result, Evidence):
        raise TypeError(
            f"{what} is a {type(result).__name__}, not an Evidence. "
            "Pass the result of an estimator, such as jc.evidence(key, posterior)."
        )


def _arrays(tree: Any) -> Any:
    """NumPy on the host: it compiles nothing, and keeps a loaded result's float64."""
    return np if is_concrete(tree) else jnp


def _anywhere(findings: Findings) -> Findings:
    return Findings({name: np.any(x) for name, x in findings.values.items()}, findings.checks)
