"""The result of `simulate`, and its printout."""

import dataclasses
import functools
import html
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from jaxcopula._results.evidence import Evidence
from jaxcopula._results.study.calibration import Calibration, check_calibration
from jaxcopula._results.tables import (
    bullets,
    csv_table,
    data_frame,
    html_table,
    listed,
    text_table,
    with_error,
)

OUTCOMES = ("right", "misleading", "inconclusive")
_ENOUGH_TO_CALIBRATE = 300  # data sets


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SimulationStudy:
    """Data sets that were simulated from some models, and every model's evidence for each.

    Print it for the confusion matrix, the calibration tests and the shares of right and misleading
    evidence. Models keep the order in which they were given. Flagged results count like the others.
    A data set *fails* if any of its evidences is not finite: it then chooses no model.

    Attributes:
        names: The models' names.
        prior: Their prior probabilities, by which the true models were drawn.
        true_model: The index of the model that made each data set.
        data: The data sets, stacked along a first axis. For NumPyro models it is a dict by site.
        results: A batch of evidences, of shape (data sets, models).
        threshold: The Bayes factor at which evidence counts as conclusive.
        from_priors: Whether the data came from the models' own priors, with no `design`.
    """

    names: tuple[str, ...]
    prior: np.ndarray
    true_model: np.ndarray
    data: Any
    results: Evidence
    threshold: float
    from_priors: bool

    @property
    def probability(self) -> np.ndarray:
        """The posterior probabilities, of shape (data sets, models). A failure's are NaN."""
        with np.errstate(divide="ignore"):
            return softmax(self._log_evidence + np.log(self.prior), axis=1)

    @property
    def chosen_model(self) -> np.ndarray:
        """The index of the model with the highest evidence for each data set, or -1 if it fails."""
        return np.where(self._failed, -1, np.argmax(self._log_evidence, axis=1))

    @property
    def calibrated(self) -> bool | None:
        """Whether the probabilities pass the calibration tests, or None if those do not apply."""
        return None if self._calibration is None else bool(self._calibration.passed.all())

    def confusion(self, given: str = "true") -> np.ndarray:
        """Return the confusion matrix, with a row for each true model and a column for each chosen.

        Args:
            given: With `"true"` it is P(chosen | true), and a row sums to 1 less its failures. With
                `"chosen"` it is P(true | chosen), and a column sums to 1. It is NaN for a model
                that was never true, or never chosen.
        """
        if given not in ("true", "chosen"):
            raise ValueError(f'given must be "true" or "chosen", not {given!r}.')
        models = np.arange(len(self.names))[:, None]
        is_true, is_chosen = (1.0 * (x == models) for x in (self.true_model, self.chosen_model))
        totals = is_true.sum(axis=1)[:, None] if given == "true" else is_chosen.sum(axis=1)
        with np.errstate(invalid="ignore"):
            return is_true @ is_chosen.T / totals

    def rates(self, threshold: float | None = None) -> dict[str, dict[str, float]]:
        """Give the shares of right, misleading and inconclusive evidence, by true model.

        Evidence is right if the true model beats every rival by a Bayes factor above the threshold,
        and misleading if some rival beats it by that much. A failure is inconclusive.

        Args:
            threshold: That Bayes factor. By default it is the study's own.

        Returns:
            For each model that made any data, their `count`, and the shares `right` (the power),
            `misleading` and `inconclusive`, each with a standard error such as `right_error`.
        """
        bar = math.log(require_threshold(self.threshold if threshold is None else threshold))
        found = {}
        for index in np.unique(self.true_model):
            logs = self._log_evidence[self.true_model == index]
            lead = logs[:, index] - np.delete(logs, index, axis=1).max(axis=1)
            count, right, wrong = len(lead), int(np.sum(lead > bar)), int(np.sum(lead < -bar))
            row: dict[str, float] = {"count": count}
            for outcome, hits in zip(OUTCOMES, (right, wrong, count - right - wrong), strict=True):
                # Laplace's rule keeps the error above zero for an outcome that was never seen.
                share = (hits + 1) / (count + 2)
                row[outcome] = hits / count
                row[f"{outcome}_error"] = math.sqrt(share * (1 - share) / count)
            found[self.names[index]] = row
        return found

    def to_dataframe(self) -> Any:
        """Return a pandas DataFrame with one row for each data set."""
        return data_frame("data_set", range(len(self.true_model)), self._columns())

    def to_csv(self) -> str:
        """Return the same as CSV text, in which no name can act as a spreadsheet formula."""
        return csv_table("data_set", range(len(self.true_model)), self._columns())

    def __repr__(self) -> str:
        tables = [f"{title}\n{text_table(rows, ())}\n" for title, rows in self._tables().items()]
        return "\n".join(tables + bullets(self._notes()))

    def _repr_html_(self) -> str:
        tables = self._tables()
        notes = [*[[]] * (len(tables) - 1), self._notes()]
        return "".join(
            f"<p><b>{html.escape(title)}</b></p>{html_table(rows, below)}"
            for (title, rows), below in zip(tables.items(), notes, strict=True)
        )

    @functools.cached_property
    def _log_evidence(self) -> np.ndarray:
        logs = np.asarray(self.results.log_evidence, float)
        return np.where(np.isfinite(logs).all(axis=1, keepdims=True), logs, np.nan)

    @property
    def _failed(self) -> np.ndarray:
        return np.isnan(self._log_evidence[:, 0])

    @functools.cached_property
    def _calibration(self) -> Calibration | None:
        if self._why_untested():
            return None
        return check_calibration(self.probability, self.true_model, self.prior)

    def _why_untested(self) -> str:
        if not self.from_priors:
            return "a design replaced the models' own priors"
        if np.count_nonzero(self.prior) < 2:
            return "one model has all the prior probability"
        return "every data set failed" if self._failed.all() else ""

    def _columns(self) -> dict[str, Any]:
        labels = np.array([*self.names, ""], object)
        columns = {"true_model": labels[self.true_model], "chosen_model": labels[self.chosen_model]}
        parts = {x: getattr(self.results, x) for x in ("log_evidence", "std_error", "reliable")}
        return columns | {
            f"{label}[{name}]": column
            for label, values in (parts | {"probability": self.probability}).items()
            for name, column in zip(self.names, np.asarray(values).T, strict=True)
        }

    def _tables(self) -> dict[str, list[list[str]]]:
        tables = {}
        for title, given, matrix, models in (
            ("P(chosen | true)", "true", self.confusion("true"), self.true_model),
            ("P(true | chosen)", "chosen", self.confusion("chosen").T, self.chosen_model),
        ):
            tables[title] = [[f"{given} model", *self.names, "data sets"]] + [
                [name, *(f"{x:.2f}" for x in matrix[index]), f"{count:,}"]
                for index, name in enumerate(self.names)
                if (count := np.sum(models == index))
            ]
        tables[f"Evidence at a Bayes factor of {self.threshold:g}"] = [
            ["true model", *OUTCOMES, "data sets"],
            *(
                [name, *(with_error(row[x], row[f"{x}_error"]) for x in OUTCOMES), f"{count:,}"]
                for name, row in self.rates().items()
                if (count := row["count"])
            ),
        ]
        if (tests := self._calibration) is not None:
            header = "prior", "mean probability", "p-value", "miscalibration", "p-value", "verdict"
            tables["Calibration"] = [["model", *header]] + [
                [
                    name,
                    f"{self.prior[index]:.3g}",
                    with_error(tests.mean[index], tests.mean_error[index]),
                    f"{tests.mean_p_value[index]:.2g}",
                    f"{tests.miscalibration[index]:.4f}",
                    f"{tests.miscalibration_p_value[index]:.2g}",
                    "passes" if tests.passed[index] else "FAILS",
                ]
                for index, name in enumerate(self.names)
            ]
        return tables

    def _notes(self) -> list[str]:
        flagged = ~np.asarray(self.results.reliable)
        notes = [
            calibration_verdict(self),
            f"{flagged.sum():,} of the {flagged.size:,} results were flagged.",
        ]
        if flagged.any():
            models = listed([self.names[x] for x in np.flatnonzero(flagged.any(axis=0))])
            notes[1] += (
                f" They are of {models}, and results.reliable marks them. Those with an estimate "
                "count like the others."
            )
        if failures := self._failed.sum():
            notes.append(
                f"{failures:,} of the {len(flagged):,} data sets failed: an evidence is not "
                "finite. They choose no model, count as inconclusive, and are not in the test of "
                "miscalibration."
            )
        return notes


def calibration_verdict(study: SimulationStudy) -> str:
    """Say in plain words what the tests found."""
    if (tests := study._calibration) is None:
        return f"Calibration was not tested, because {study._why_untested()}."
    if study.calibrated:
        text = "No test finds the probabilities miscalibrated."
        if len(study.true_model) < _ENOUGH_TO_CALIBRATE:
            text += " But the tests need several hundred data sets to find a fault."
        return text
    text = "The probabilities are NOT CALIBRATED, which a sound study shows at most one time in 20."
    excess = np.where(tests.mean_p_value < tests.level, tests.mean - study.prior, 0)
    if excess.any():
        worst = np.argmax(abs(excess) + 1e-9 * excess)  # of two models, name the favoured one
        way = "much" if excess[worst] > 0 else "little"
        text += (
            f" On average {study.names[worst]!r} gets too {way} probability, as when a density "
            "lacks a constant."
        )
    return f"{text} Check that each simulator agrees with its model, and look at flagged results."


def require_threshold(threshold: Any) -> float:
    if not (isinstance(threshold, numbers.Real) and 1 <= float(threshold) < math.inf):
        raise ValueError(f"threshold must be a Bayes factor of at least 1, not {threshold!r}.")
    return float(threshold)


def side_by_side(batches: Sequence[Evidence]) -> Evidence:
    """Join several models' batches of results into one of the shape (data sets, models).

    A diagnostic that a model lacks is NaN, 0 or False.
    """

    def joined(arrays: Sequence[Any]) -> Any:
        return jnp.asarray(np.stack(arrays, axis=1))

    # A message names a parameter by its index, which must follow it into the joined names.
    offsets = np.cumsum([0, *(len(x.parameter_names) for x in batches)]).tolist()
    examples = {name: np.asarray(y) for x in batches for name, y in x.diagnostics.items()}
    diagnostics = {}
    for name, example in examples.items():
        blank = np.full_like(example, np.nan if example.dtype.kind == "f" else 0)
        columns = [np.asarray(x.diagnostics.get(name, blank)) for x in batches]
        if name.endswith("_parameter") and example.dtype.kind in "iu":
            columns = [np.where(x < 0, x, x + y) for x, y in zip(columns, offsets, strict=False)]
        diagnostics[name] = joined([x if x.shape == blank.shape else blank for x in columns])
    fields = "log_evidence", "std_error", "reliable", "data_fingerprint"
    return Evidence(
        **{field: joined([getattr(x, field) for x in batches]) for field in fields},
        diagnostics=diagnostics,
        approximation=None,
        method="evidence",
        checks=tuple({check.name: check for x in batches for check in x.checks}.values()),
        parameter_names=tuple(name for x in batches for name in x.parameter_names),
    )
