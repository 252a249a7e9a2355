"""Reading the response of each family, and saying in words what model a formula has become."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcopula._model.formula.columns import (
    Component,
    complete_rows,
    name_of,
    read_column,
    read_factor,
)
from jaxcopula._model.formula.design import Term, is_offset, read_terms
from jaxcopula._model.formula.generalised import INTERCEPT_SCALE, Counts, GeneralisedModels
from jaxcopula._model.formula.normal import NormalModels
from jaxcopula._model.formula.syntax import parse
from jaxcopula._model.observations import summarise
from jaxcopula._runtime.checks import Check, Findings, Severity

DROPPED_ROWS = Check(
    "dropped_rows",
    "{num_dropped_rows:,} of {num_rows:,} rows have a missing value, and were left out.",
    Severity.NOTE,
)
FLAT_PRIORS = Check(
    "improper_prior",
    "The intercept and log sigma have flat priors, so compare this evidence only with those of "
    "other formulas for the same normal response.",
    Severity.NOTE,
)
_SHOWN_TERMS = 8


def read_model(
    formula: str,
    data: pd.DataFrame | Mapping[str, object],
    family: str,
    scales: Mapping[str, float],
) -> tuple[NormalModels | GeneralisedModels, Findings, int]:
    """Return the sub-models, the notes on them all, and the fingerprint of the response."""
    model = parse(formula)
    table = complete_rows(data, model.var_names - {""})
    response = model.response.term.components[0]
    parts = [x for term in model.common_terms for x in getattr(term, "components", [])]
    offsets = (_numbers(x, table, 1)[:, 0] for x in filter(is_offset, parts))
    offset = sum(offsets, np.zeros(len(table)))
    count = len(pd.DataFrame(data))
    findings = DROPPED_ROWS.fires(
        np.bool_(count > len(table)), num_dropped_rows=count - len(table), num_rows=count
    )
    models: NormalModels | GeneralisedModels
    trials: np.ndarray | None
    if family == "gaussian":
        y = _numbers(response, table, 1)[:, 0]
        _require(np.ptp(y - offset) > 0, response, "is the same in every row")
        terms = read_terms(model, table, np.ones(len(y)))
        models, findings = NormalModels(terms, y - offset, scales), findings | FLAT_PRIORS.fires()
        words = f"{name_of(response)} is normal. Effects have the JZS priors of R's BayesFactor"
    else:
        if family == "bernoulli":
            y, success = _successes(response, table)
            trials, words = np.ones(len(y)), f"The model is of the log odds of {success}"
        else:
            y, trials = _counts(response, table, family)
            link = "Poisson, with a log" if trials is None else "binomial, with a logit"
            words = f"{name_of(response)} is {link} link"
        counts = Counts.of(y, trials, offset)
        terms = read_terms(model, table, counts.information)
        models = GeneralisedModels(terms, counts, scales)
        words += (
            f". The intercept's prior has sd {INTERCEPT_SCALE:g} about its value in the null "
            "model. Effects have Zellner-Siow priors on that model's information"
        )
    fingerprint, outline = summarise([y], 0.0)
    note = Check.literal("formula_priors", words + _scales_in_words(terms, scales), Severity.NOTE)
    return models, note.fires() | _note_thin_cells(terms) | findings | outline, fingerprint


def _require(condition: bool | np.bool_, component: Component, fault: str) -> None:
    if not condition:
        raise ValueError(f"{name_of(component)!r} {fault}.")


def _numbers(component: Component, table: pd.DataFrame, width: int) -> np.ndarray:
    column = read_column(component, table)
    if isinstance(column, pd.Categorical):
        raise ValueError(
            f"{name_of(component)!r} must be numbers, but has labels such as "
            f'{column.categories[0]!r}. For a response with two labels, pass family="bernoulli".'
        )
    form = (
        'does not suit this family: p(successes, trials) goes with family="binomial", and a column '
        'of 0 and 1 with family="bernoulli"'
    )
    _require(column.shape[1] == width, component, form)
    return column


def _successes(response: Component, table: pd.DataFrame) -> tuple[np.ndarray, str]:
    """A success is the level in `y['level']`, or else the later of two, as 1, True and yes are."""
    factor = read_factor(response, table)
    labels = [f"{x:g}" if isinstance(x, float) else str(x) for x in factor.categories]
    _require(len(labels) > 1, response, "is the same in every row")
    success = getattr(response, "reference", None)
    remedy = f"Say which is a success: {name_of(response)}['{labels[-1]}'] ~ .."
    is_clear = len(labels) == 2 if success is None else success in labels
    _require(is_clear, response, f"has {len(labels)} values, such as {labels[:4]}. {remedy}")
    code = 1 if success is None else labels.index(success)
    return (factor.codes == code).astype(float), f"{name_of(response)} = {labels[code]}"


def _counts(
    response: Component, table: pd.DataFrame, family: str
) -> tuple[np.ndarray, np.ndarray | None]:
    columns = _numbers(response, table, 2 if family == "binomial" else 1)
    odd = columns[(columns < 0) | (columns % 1 != 0)]
    _require(not len(odd), response, f"must hold counts, but has {odd[:3].tolist()}")
    y, trials = columns[:, 0], columns[:, 1] if family == "binomial" else None
    _require(y.any(), response, "is zero in every row")
    if trials is not None:
        _require(np.all(y <= trials), response, "has more successes than trials in some row")
        _require(np.any(y < trials), response, "has no failures in any row")
    return y, trials


def _note_thin_cells(terms: list[Term]) -> Findings:
    """A level with one row may be a misspelt label. One row in an interaction's cell is usual."""
    lines = []
    for term in (x for x in terms if x.kind == "fixed"):
        counts = np.bincount(term.coding.cells, minlength=len(term.coding.labels))
        is_main = len(term.coding.labels) == term.size + 1
        if len(thin := np.flatnonzero(counts <= is_main)):
            more = f" (and {len(thin) - 1} more)" * (len(thin) > 1)
            lines.append(
                f"{'only one' if is_main else 'no'} row for {term.coding.labels[thin[0]]}{more}"
            )
    if not lines:
        return Findings()
    text = f"There is {'; '.join(lines[:_SHOWN_TERMS])}. Such an effect rests on its prior."
    return Check.literal("thin_cells", f"{text} Check the labels' spelling.", Severity.NOTE).fires()


def _scales_in_words(terms: list[Term], scales: Mapping[str, float]) -> str:
    parts = []
    for kind, what in ("fixed", "factors"), ("numeric", "numbers"), ("random", "groups"):
        if names := [term.name for term in terms if term.kind == kind]:
            shown = ", ".join(names[:_SHOWN_TERMS]) + ", ..." * (len(names) > _SHOWN_TERMS)
            parts.append(f"{kind}_scale={scales[kind]:.3g} for the {what} {shown}")
    return f", with {'; '.join(parts)}." if parts else "."
