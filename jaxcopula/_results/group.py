"""Random-effects model selection: which models the subjects of a group follow, and how often."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from jaxcopula._results.bayes_factor import DECISIVE_ERRORS, verdict
from jaxcopula._results.comparison import find_faults, find_notes, for_each_model, softmax_error
from jaxcopula._results.frequencies import infer_frequencies, variance_of_runs
from jaxcopula._results.subjects import Table, read_table
from jaxcopula._results.tables import (
    csv_table,
    data_frame,
    html_table,
    listed,
    probability_text,
    text_table,
    with_error,
)
from jaxcopula._runtime.checks import warn

_SHOWN_ROWS = 20
_LEAST_PRIOR_COUNT = 1e-3
_TIED = 0.01  # two frequencies that an error this small cannot order are as good as equal


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GroupComparison:
    """Models in order of their frequency in the population, the most frequent first.

    Arrays follow the order of `names`, and of `subjects`. `group[name]` gives one model's entries
    as a dict. Errors are Monte Carlo standard errors, from the evidences and from this
    computation, and are NaN if that of any evidence is unknown.

    Attributes:
        names: The models' names.
        subjects: The subjects' labels.
        frequency: The posterior mean of the share of the population that follows each model.
        frequency_error: Its error.
        frequency_lower: The lower end of that share's central 95% credible interval.
        frequency_upper: The upper end.
        exceedance_probability: The probability that a model is the most frequent.
        exceedance_probability_error: Its error.
        protected_exceedance_probability: The same, allowing that all may be equally frequent.
        protected_exceedance_probability_error: Its error.
        omnibus_risk: The Bayes omnibus risk: the probability that all are equally frequent.
        omnibus_risk_error: Its error.
        subject_probability: The probability that a subject follows a model, given the whole group,
            in the shape (subjects, models).
        subject_probability_error: Its error, which leaves out the other subjects' evidences.
        result_reliable: Each result's own `reliable`, in the same shape.
        subject_reliable: Whether a subject's results are all reliable and comparable.
        reliable: Whether every subject's are.
        messages: What is doubtful and what to do about it.
    """

    names: tuple[str, ...]
    subjects: tuple[str, ...]
    frequency: np.ndarray
    frequency_error: np.ndarray
    frequency_lower: np.ndarray
    frequency_upper: np.ndarray
    exceedance_probability: np.ndarray
    exceedance_probability_error: np.ndarray
    protected_exceedance_probability: np.ndarray
    protected_exceedance_probability_error: np.ndarray
    omnibus_risk: float
    omnibus_risk_error: float
    subject_probability: np.ndarray
    subject_probability_error: np.ndarray
    result_reliable: np.ndarray
    subject_reliable: np.ndarray
    reliable: bool
    messages: tuple[str, ...]

    def __getitem__(self, name: str) -> dict[str, Any]:
        if (name := str(name)) not in self.names:
            raise KeyError(f"There is no model {name!r}; the models are {listed(self.names)}.")
        return {x: y[self.names.index(name)].item() for x, y in self._table(False)[2].items()}

    def to_dataframe(self, *, subjects: bool = False) -> Any:
        """Return a pandas DataFrame with one row for each model, or else for each subject."""
        return data_frame(*self._table(subjects))

    def to_csv(self, *, subjects: bool = False) -> str:
        """Return the same as CSV text, in which no name can act as a spreadsheet formula."""
        return csv_table(*self._table(subjects))

    def __repr__(self) -> str:
        return text_table(*self._display())

    def _repr_html_(self) -> str:
        return html_table(*self._display())

    def _table(self, of_subjects: bool) -> tuple[str, tuple[str, ...], dict[str, Any]]:
        if of_subjects:
            parts = {"probability": self.subject_probability}
            parts |= {"probability_error": self.subject_probability_error}
            columns = {
                f"{label}[{name}]": column
                for label, values in parts.items()
                for name, column in zip(self.names, values.T, strict=True)
            }
            return "subject", self.subjects, columns | {"reliable": self.subject_reliable}
        kinds = "frequency", "exceedance", "protected"
        columns = {label: x for label, x in vars(self).items() if label.startswith(kinds)}
        # A subject is in doubt for a flagged result, or else since its results are not comparable.
        are_comparable = np.all(self.subject_reliable | ~self.result_reliable.all(axis=1))
        reliable = self.result_reliable.all(axis=0) & are_comparable
        return "model", self.names, columns | {"reliable": reliable}

    def _display(self) -> tuple[list[list[str]], list[str]]:
        rows = [["model", "frequency", "95% interval", "exceedance", "protected", "verdict"]]
        for name in self.names[:_SHOWN_ROWS]:
            row = self[name]
            mean, *chances = (
                probability_text(row[x], row[f"{x}_error"])
                for x in ("frequency", "exceedance_probability", "protected_exceedance_probability")
            )
            interval = f"{row['frequency_lower']:.2f} to {row['frequency_upper']:.2f}"
            judged = verdict(row["reliable"], row["frequency_error"])
            rows.append([name, mean, interval, *chances, judged])
        count, risk = len(self.subjects), (self.omnibus_risk, self.omnibus_risk_error)
        notes = [
            f"From {count:,} subject{'s' * (count != 1)}, the probability that all models are "
            f"equally frequent (the Bayes omnibus risk) is {probability_text(*risk)}."
        ]
        if len(rest := self.frequency[_SHOWN_ROWS:]):
            more = f"{len(rest):,} more models share a frequency of {rest.sum():.2g}"
            notes.append(f"{more}; to_dataframe() and to_csv() have them all.")
        return rows, [*notes, *self.messages]


def compare_group(
    results: Any,
    *,
    names: Sequence[str] | None = None,
    subjects: Sequence[str] | None = None,
    prior_counts: float | Mapping[str, float] | Sequence[float] = 1.0,
) -> GroupComparison:
    """Infer how often each model holds in a population, whose subjects may follow different ones.

    This is random-effects model selection, with no variational approximation. Every subject counts,
    flagged or not. The evidences' errors are taken to be independent.

    Args:
        results: An `Evidence`, or a log evidence as a plain number, for each subject and model.
            They may be a dict by model of batches, lists or arrays over the subjects; a list, or a
            dict by subject, of dicts by model; or a batch, array or DataFrame of shape
            (subjects, models). Subjects that have labels are matched by them.
        names: The models' names, if `results` has none. By default, their indices.
        subjects: The subjects' labels, in the same way.
        prior_counts: The parameters of the Dirichlet prior of the frequencies: one number for all
            models, or one for each, by name or in order. The default is uniform.

    Raises:
        ValueError: A result is missing or not finite. The message names the subjects.

    Warns:
        EvidenceWarning: A result is unreliable, one subject's models saw different data, or the
            errors could change which model is the most frequent.

    Examples:
        >>> import jaxcopula as jc
        >>> group = jc.compare_group({"a": [-10, -12, -50], "b": [-30, -40, -20]})
        >>> round(group["a"]["frequency"], 2)  # two subjects of three, and one count for each model
        0.6
    """
    table = read_table(results, names, subjects)
    models = list(next(iter(table.values())))
    value, error, reliable = (
        np.array([[getattr(x, field) for x in row.values()] for row in table.values()], float)
        for field in ("log_evidence", "std_error", "reliable")
    )
    with threadpool_limits(1, "blas"):  # on such thin matrices, threads only wait for each other
        found = infer_frequencies(value, _prior_counts(prior_counts, models))
    order = np.argsort(-found.mean.runs.mean(axis=0), kind="stable")
    frequency, exceedance, protected = (
        np.array(x.with_error(error))[:, order]
        for x in (found.mean, found.exceedance, found.protected)
    )
    risk, risk_error = found.omnibus_risk.with_error(error)
    chances = found.subjects.mean(axis=0)
    inherited = np.array([softmax_error(*row) for row in zip(chances, error, strict=True)])
    chance_error = np.sqrt(inherited**2 + variance_of_runs(found.subjects))

    ranked = tuple(models[index] for index in order)
    is_sound, faults = _faults(table)
    warnings = faults + _close_lead(ranked, *frequency)
    if warnings:
        warn("compare_group: " + "\n".join(warnings))
    notes = dict.fromkeys(note for row in table.values() for note in find_notes(row))
    return GroupComparison(
        names=ranked,
        subjects=tuple(table),
        frequency=frequency[0],
        frequency_error=frequency[1],
        frequency_lower=found.interval[0, order],
        frequency_upper=found.interval[1, order],
        exceedance_probability=exceedance[0],
        exceedance_probability_error=exceedance[1],
        protected_exceedance_probability=protected[0],
        protected_exceedance_probability_error=protected[1],
        omnibus_risk=float(risk),
        omnibus_risk_error=float(risk_error),
        subject_probability=chances[:, order],
        subject_probability_error=chance_error[:, order],
        result_reliable=reliable[:, order].astype(bool),
        subject_reliable=is_sound,
        reliable=not faults,
        messages=(*warnings, *notes),
    )


def _prior_counts(given: Any, models: list[str]) -> np.ndarray:
    is_shared = not isinstance(given, Mapping) and np.ndim(given) == 0
    counts = for_each_model([given] * len(models) if is_shared else given, models, "prior_counts")
    if not np.all(np.isfinite(counts) & (counts >= _LEAST_PRIOR_COUNT)):
        raise ValueError(
            f"prior_counts must be finite and at least {_LEAST_PRIOR_COUNT}, not {given}. To rule "
            "a model out, leave it out of the results."
        )
    return counts


def _faults(table: Table) -> tuple[np.ndarray, list[str]]:
    """Return which subjects are sound, and a message about the others."""
    found = {subject: find_faults(row) for subject, row in table.items()}
    is_sound = np.array([not faults for faults in found.values()])
    if not (doubtful := [subject for subject, faults in found.items() if faults]):
        return is_sound, []
    return is_sound, [
        f"The results of {len(doubtful):,} of the {len(table):,} subjects are in doubt: "
        f"{listed(doubtful)}. They are counted like the others, and subject_reliable marks them. "
        f"For {doubtful[0]!r}: {' '.join(found[doubtful[0]])}"
    ]


def _close_lead(names: Sequence[str], frequency: np.ndarray, error: np.ndarray) -> list[str]:
    # What one frequency gains the other may lose, so their errors add.
    gap, noise = frequency[0] - frequency[1], error[0] + error[1]
    if not (gap < DECISIVE_ERRORS * noise and noise > _TIED):
        return []
    return [
        f"Monte Carlo error could change the ranking: {names[0]!r} leads {names[1]!r} by "
        f"{with_error(gap, noise)} in frequency. To order them, estimate the evidences with a "
        "smaller target_error."
    ]
