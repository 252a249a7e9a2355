"""The best result so far for each data set, whichever pass made it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxcopula._model.posterior import Posterior
from jaxcopula._results.evidence import Evidence, draws_of, find_margins
from jaxcopula._results.labels import Labels, storable
from jaxcopula._results.margins import ByName, spread_draws
from jaxcopula._runtime.checks import Check, Findings, Severity, warn
from jaxcopula._runtime.escaping import printable

UNUSABLE_DATA = Check(
    "unusable_data",
    "This data set has no estimate. A plain jc.evidence(key, build(data)) on it names the cause, "
    "such as NaN, an impossible value or a constant column.",
    Severity.UNUSABLE,
)
_COSTS = ("num_evaluations", "num_gradients")
_MOST_LISTED, _MOST_CAUSES = 10, 3
_MOST_SUMMARISED = 256  # draws, so that the summary stays far cheaper than the evidence
_FALSE_ALARM_RATE, _SINGLE_ROUNDING = 1e-3, 1e-6


def bare(result: Evidence, posterior: Posterior, num_draws: int) -> Evidence:
    """Keep what has the same shape for every strategy. Margins and draws are by name."""
    result = dataclasses.replace(result, given_draws=posterior.draws)
    source = draws_of(result)
    kept = {
        name: value
        for name, value in result.diagnostics.items()
        if not np.ndim(value) or name == "data_outline"
    }
    return dataclasses.replace(
        result,
        diagnostics=kept,
        approximation=None,
        draws=spread_draws(*source, num_draws) if source and num_draws else None,
        given_draws=None,
        margins=find_margins(result, _MOST_SUMMARISED),
    )


def failure() -> Evidence:
    """Return the result of a data set that raised an error."""
    nan, found = jnp.float32(np.nan), UNUSABLE_DATA.fires(np.True_)
    return Evidence(
        nan, nan, jnp.bool_(False), found.values, None, jnp.uint32(0), "evidence", found.checks, ()
    )


class Collection:
    """Results by data set. A diagnostic that a data set's pass did not make is NaN, 0 or False."""

    def __init__(self, count: int, target_error: float, labels: Labels | None = None) -> None:
        self._count, self._target_error, self._labels = count, target_error, labels
        self._margins: dict[str, np.ndarray] = {}
        self._draws: dict[str, np.ndarray] = {}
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
        for wholes, parts in (self._margins, batch.margins), (self._draws, batch.draws):
            self._add_parameters(wholes, numbers, parts or {}, is_usable[rows])

    def _add_parameters(
        self, wholes: dict[str, np.ndarray], numbers: np.ndarray, parts: ByName, kept: np.ndarray
    ) -> None:
        """Each array grows to hold the largest, and what a data set lacks is NaN."""
        for whole in wholes.values():
            whole[numbers] = np.nan
        for name, part in parts.items():
            shape = (self._count, *part.shape[1:])
            if name not in wholes:
                wholes[name] = np.full(shape, np.nan, part.dtype)
            if wholes[name].ndim != part.ndim:
                raise ValueError(
                    f"The parameter {name!r} has more axes for some data sets than for others. "
                    "Give it the same number in all, or another name."
                )
            if np.any(growth := np.maximum(np.subtract(shape, wholes[name].shape), 0)):
                widths = [(0, more) for more in growth]
                wholes[name] = np.pad(wholes[name], widths, constant_values=np.nan)
            wholes[name][numbers[kept], *map(slice, shape[1:])] = part[kept]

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
        arrays: dict[str, Any] = {  # NumPy's keep float64 whatever JAX's setting
            "log_evidence": self._estimates,
            "std_error": self._errors,
            "reliable": self._reliable,
            "data_fingerprint": self._fingerprints,
            "margins": dict(sorted(self._margins.items())) or (None if self._names else {}),
            "draws": self._draws or None,
        }
        return Evidence(
            **arrays,
            diagnostics=values,
            approximation=None,
            method="evidence",
            checks=checks,
            parameter_names=self._names,
            labels=self._labels,
        )

    def warn(self, causes: dict[int, str]) -> None:
        """Name the data sets that fall short, all in one warning. `causes` are their errors."""
        usable, lines = self.has_estimate(), []
        if not usable.all():
            first = int(np.argmin(usable))
            cause = causes.get(first) or next(iter(self._messages(first)), UNUSABLE_DATA.message)
            lines.append(
                f"{self._listed(~usable)} are unusable, and their results are NaN. "
                f"{self.name_of(first)}: {printable(cause)}"
            )
            others = {causes[x]: x for x in sorted(causes, reverse=True) if not usable[x]}
            numbers = sorted(x for text, x in others.items() if text != cause)[: _MOST_CAUSES - 1]
            lines += [f"{self.name_of(x)}: {printable(causes[x])}" for x in numbers]
        if (flagged := usable & ~self._reliable).any():
            first = int(np.argmax(flagged))
            cause = printable(next(iter(self._messages(first)), ""))
            lines.append(
                f"{self._listed(flagged)} are not reliable. {self.name_of(first)}: {cause}"
            )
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

    def name_of(self, number: int) -> str:
        return f"Number {number}" if self._labels is None else f"For {self._label(number)}"

    def _label(self, number: int) -> str:
        return str(number) if self._labels is None else repr(storable(self._labels.values[number]))

    def _listed(self, marked: np.ndarray) -> str:
        numbers = np.flatnonzero(marked)
        shown = [*map(self._label, numbers[:_MOST_LISTED])] + ["..."] * (
            len(numbers) > _MOST_LISTED
        )
        kind = "index " * (self._labels is None)
        return f"{len(numbers):,} of {self._count:,} data sets ({kind}{', '.join(shown)})"


def _blank(rows: np.ndarray) -> float:
    return np.nan if rows.dtype.kind == "f" else 0
