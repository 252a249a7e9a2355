"""The best result so far for each data set, whichever pass made it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxcopula._results.evidence import Evidence
from jaxcopula._runtime.checks import Check, Findings, Severity, warn
from jaxcopula._runtime.escaping import printable

UNUSABLE_DATA = Check(
    "unusable_data",
    "This data set has no estimate. Look for NaN or impossible values in it; a plain jc.evidence "
    "call on it names the cause.",
    Severity.UNUSABLE,
)
_COSTS = ("num_evaluations", "num_gradients")
_MOST_LISTED = 10
_FALSE_ALARM_RATE, _SINGLE_ROUNDING = 1e-3, 1e-6


def bare(result: Evidence) -> Evidence:
    """Keep what has the same shape for every strategy, and does not grow with the model."""
    kept = {
        name: value
        for name, value in result.diagnostics.items()
        if not np.ndim(value) or name == "data_outline"
    }
    return dataclasses.replace(result, diagnostics=kept, approximation=None, draws=None)


def failure() -> Evidence:
    """Return the result of a data set that raised an error."""
    nan, found = jnp.float32(np.nan), UNUSABLE_DATA.fires(np.True_)
    return Evidence(
        nan, nan, jnp.bool_(False), found.values, None, jnp.uint32(0), "evidence", found.checks, ()
    )


class Collection:
    """Results by data set. A diagnostic that a data set's pass did not make is NaN, 0 or False."""

    def __init__(self, count: int, target_error: float) -> None:
        self._count, self._target_error = count, target_error
        self._estimates, self._errors = np.full((2, count), np.nan, np.float32)
        self._reliable, self._fingerprints = np.zeros(count, bool), np.zeros(count, np.uint32)
        self._costs = np.zeros((len(_COSTS), count))  # in 32 bits an integer could overflow
        self._passes = np.zeros(count, np.int32)
        self._values: dict[str, np.ndarray] = {}
        self._checks = {UNUSABLE_DATA.name: UNUSABLE_DATA}
        self._names: tuple[str, ...] = ()

    def add(self, numbers: np.ndarray, batch: Evidence) -> None:
        """A dearer pass replaces the one before, even with a flag, unless it has no estimate."""
        batch = jax.tree.map(np.asarray, batch)
        self._passes[numbers] += 1
        for total, name in zip(self._costs, _COSTS, strict=True):
            total[numbers] += batch.diagnostics.get(name, 0)
        is_usable = np.isfinite(batch.log_evidence)
        for check in batch.checks:
            if check.severity is Severity.UNUSABLE:
                is_usable &= ~batch.diagnostics[check.name]
        rows = is_usable | np.isnan(self._estimates[numbers])
        numbers, batch = numbers[rows], jax.tree.map(lambda leaf: leaf[rows], batch)
        dtype = np.result_type(self._estimates, batch.log_evidence)
        self._estimates, self._errors = (
            x.astype(dtype, copy=False) for x in (self._estimates, self._errors)
        )
        self._estimates[numbers] = np.where(is_usable[rows], batch.log_evidence, np.nan)
        self._errors[numbers] = np.where(is_usable[rows], batch.std_error, np.nan)
        self._reliable[numbers], self._fingerprints[numbers] = (
            batch.reliable,
            batch.data_fingerprint,
        )
        self._names = max(self._names, batch.parameter_names, key=len)
        self._add_diagnostics(numbers, batch)

    def _add_diagnostics(self, numbers: np.ndarray, batch: Evidence) -> None:
        values = dict(batch.diagnostics)
        for check in batch.checks:
            known = self._checks.setdefault(check.name, check)
            if check.severity is Severity.NOTE and check != known:  # it would tell of other work
                del values[check.name]
        for name, rows in values.items():
            blank = (self._count, *rows.shape[1:])
            if name not in self._values:
                self._values[name] = np.full(blank, _blank(rows), rows.dtype)
            elif not np.can_cast(rows.dtype, self._values[name].dtype, "same_kind"):
                self._values[name] = self._values[name].astype(rows.dtype)
        for name, whole in self._values.items():
            fits = name in values and values[name].shape[1:] == whole.shape[1:]
            whole[numbers] = values[name] if fits else _blank(whole)

    def adopt(self, stored: "Collection") -> None:
        """Put finished results of an unknown model in place of these, if all of them agree."""
        is_finished = stored._reliable & (stored._errors <= self._target_error)
        numbers = np.flatnonzero(is_finished & self._reliable)
        if not (count := len(numbers)):
            return
        old, new = stored._estimates[numbers], self._estimates[numbers]
        errors = np.hypot(stored._errors[numbers], self._errors[numbers])
        scores = (old - new) / (errors + _SINGLE_ROUNDING * (1 + np.abs(new)))
        each, lean = -special.ndtri(_FALSE_ALARM_RATE / 2 / np.array([count, 1]))
        if np.abs(scores).max() < each and abs(scores.sum()) < lean * count**0.5:
            self._passes[numbers], self._costs[:, numbers] = stored._passes[numbers] - 1, 0
            self.add(numbers, jax.tree.map(lambda leaf: leaf[numbers], stored.result()))

    def unfinished(self, numbers: np.ndarray) -> np.ndarray:
        """Return the places among these that fall short: flagged, then imprecise, then unusable."""
        errors = self._errors[numbers]
        ranks = np.where(np.isnan(errors), 2, self._reliable[numbers])
        places = np.flatnonzero(~(self._reliable[numbers] & (errors <= self._target_error)))
        return places[np.lexsort((-errors[places], ranks[places]))]

    def has_estimate(self, numbers: Any = slice(None)) -> np.ndarray:
        return ~np.isnan(self._estimates[numbers])

    def result(self) -> Evidence:
        values: dict[str, Any] = self._values | dict(zip(_COSTS, self._costs, strict=True))
        values |= {"num_passes": self._passes, UNUSABLE_DATA.name: ~self.has_estimate()}
        checks = tuple(check for name, check in self._checks.items() if name in values)
        arrays: Any = (
            self._estimates,
            self._errors,
            self._reliable,
            values,
            None,
            self._fingerprints,
        )
        batch = Evidence(*arrays, method="evidence", checks=checks, parameter_names=self._names)  # type: ignore[misc]
        return batch  # NumPy's arrays keep float64 whatever JAX's setting

    def warn(self, causes: dict[int, str]) -> None:
        """Name the data sets that fall short, all in one warning. `causes` are their errors."""
        usable, lines = self.has_estimate(), []
        if not usable.all():
            first = int(np.argmin(usable))
            cause = causes.get(first) or next(iter(self._messages(first)), UNUSABLE_DATA.message)
            lines.append(
                f"{self._listed(~usable)} are unusable, and their results are NaN. Number {first}: "
                f"{printable(cause)}"
            )
        if (flagged := usable & ~self._reliable).any():
            first = int(np.argmax(flagged))
            cause = next(iter(self._messages(first)), "")
            lines.append(f"{self._listed(flagged)} are not reliable. Number {first}: {cause}")
        if (imprecise := self._reliable & (self._errors > self._target_error)).any():
            lines.append(f"{self._listed(imprecise)} have an error above {self._target_error:g}.")
        if np.any(flagged | imprecise):
            lines.append("A larger max_plain_calls gives more of them all that jc.evidence can do.")
        if lines:
            warn("evidence_many: " + "\n".join(lines))

    def _messages(self, number: int) -> list[str]:
        values = {name: whole[number] for name, whole in self._values.items()}
        checks = [check for name, check in self._checks.items() if name in values]
        serious = Severity.UNUSABLE, Severity.DOUBTFUL
        return Findings(values, tuple(checks)).messages(self._names, *serious)

    def _listed(self, marked: np.ndarray) -> str:
        numbers = np.flatnonzero(marked)
        shown = ", ".join(map(str, numbers[:_MOST_LISTED])) + ", ..." * (
            len(numbers) > _MOST_LISTED
        )
        return f"{len(numbers):,} of {self._count:,} data sets (index {shown})"


def _blank(rows: np.ndarray) -> float:
    return np.nan if rows.dtype.kind == "f" else 0
