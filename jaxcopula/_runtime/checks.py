"""What can go wrong, as data: compiled code sets flags, and the host turns them into messages."""

import dataclasses
import enum
import inspect
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import FrameType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._runtime.staging import is_concrete, pytree_dataclass, static_field


class EvidenceWarning(UserWarning):
    """A result is doubtful, or there is something to know before using it."""


class Severity(enum.Enum):
    UNUSABLE = "unusable"  # clears `reliable`; a ValueError on concrete values
    DOUBTFUL = "doubtful"  # clears `reliable`; a warning
    CAUTION = "caution"  # a warning alone
    NOTE = "note"  # a line in the printout alone


@dataclasses.dataclass(frozen=True)
class Check:
    """One thing that can go wrong.

    Attributes:
        name: The key of its flag in `diagnostics`, true when the check has fired.
        message: The value, its consequence and the remedy, as a `str.format` template over
            `diagnostics`. An entry whose key ends in `_parameter` holds the index of a flat
            coordinate, and appears as that parameter's name.
        severity: What firing does.
    """

    name: str
    message: str
    severity: Severity = Severity.DOUBTFUL

    @classmethod
    def literal(cls, name: str, text: str, severity: Severity) -> "Check":
        """A check whose message is finished text, such as one that quotes the user."""
        return cls(name, text.replace("{", "{{").replace("}", "}}"), severity)

    def fires(self, condition: Any = True, /, **values: Any) -> "Findings":
        """Record whether the check fired, with the numbers that its message quotes."""
        return Findings({self.name: condition, **values}, (self,))


@pytree_dataclass
class Findings:
    """Diagnostic numbers and the checks whose flags are among them. Merge them with `|`."""

    values: dict[str, Any] = dataclasses.field(default_factory=dict)
    checks: tuple[Check, ...] = static_field(default=())

    def __or__(self, other: "Findings") -> "Findings":
        """Later numbers replace earlier ones, but a flag that has been raised stays raised."""
        checks = {check.name: check for check in self.checks + other.checks}
        flags = {
            name: (np if is_concrete((x, other.values[name])) else jnp).logical_or(
                x, other.values[name]
            )
            for name, x in self.values.items()
            if name in checks and name in other.values
        }
        return Findings(self.values | other.values | flags, tuple(checks.values()))

    def repaired(self, **values: Any) -> "Findings":
        """Overwrite flags too. The stage that repairs a fault must raise a flag that says so."""
        return Findings(self.values | values, self.checks)

    def only(self, *names: str) -> "Findings":
        """Keep these numbers and flags, where they are present."""
        values = {name: self.values[name] for name in names if name in self.values}
        return Findings(values, tuple(check for check in self.checks if check.name in names))

    def is_reliable(self) -> Array:
        serious = (Severity.UNUSABLE, Severity.DOUBTFUL)
        flags = [self.values[check.name] for check in self.checks if check.severity in serious]
        # NumPy on the host saves compiling a program for a dozen booleans.
        arrays: Any = np if is_concrete(flags) else jnp
        return jax.device_put(~arrays.any(arrays.asarray(flags, dtype=bool), axis=0))

    def messages(self, names: Sequence[str], *severities: Severity) -> list[str]:
        """The messages of the checks that fired, the most serious first. Host only."""
        fired = [
            check
            for severity in severities or Severity
            for check in self.checks
            # NumPy reads a flag several times as fast as JAX does.
            if check.severity is severity and np.asarray(self.values[check.name])
        ]
        fields = _message_fields(self.values, names) if fired else {}
        return [check.message.format_map(fields) for check in fired]


def raise_if_unusable(
    findings: Findings, names: Sequence[str], kind: type[ValueError] = ValueError
) -> None:
    """On concrete values, turn the first unusable finding into a `ValueError`."""
    if is_concrete(findings):
        for message in findings.messages(names, Severity.UNUSABLE):
            raise kind(message)


def warn(message: str) -> None:
    """Issue an `EvidenceWarning` that points at the caller's own line."""
    package = Path(__file__).parents[1]
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EvidenceWarning, stacklevel=level)


def _message_fields(values: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    fields = {key: np.asarray(value).tolist() for key, value in values.items()}
    for key, index in fields.items():
        if key.endswith("_parameter") and type(index) is int and 0 <= index < len(names):
            fields[key] = repr(names[index])
    return fields
