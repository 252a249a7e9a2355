"""Reading the columns that a formula names from a table, as people save it."""

import difflib
import unicodedata
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from formulae.environment import Environment
from formulae.terms.call import Call
from formulae.terms.variable import Variable
from formulae.transforms import TRANSFORMS

Component: TypeAlias = Variable | Call
Column: TypeAlias = np.ndarray | pd.Categorical  # numbers of shape (row, width), or a factor

BRACKETS = ""  # they are a call of a function with no name
_FUNCTIONS = {
    **{name: TRANSFORMS[name] for name in ("I", "bs", "center", "poly", "scale", "standardize")},
    **{name: getattr(np, name) for name in ("abs", "exp", "log", "log2", "log10", "log1p", "sqrt")},
    **dict.fromkeys(("p", "prop", "proportion"), lambda *x: np.stack(np.broadcast_arrays(*x), 1)),
    **{"np": np, "offset": lambda x: x, "C": lambda x: pd.Categorical(x)},
}
_LIKE_A_NUMBER = r"[-+−(<>$€£ ]*[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[%)$€£ -]*"  # noqa: RUF001


def complete_rows(data: pd.DataFrame | Mapping[str, object], names: Iterable[str]) -> pd.DataFrame:
    """Return the named columns, with plain types, in the rows where none is missing."""
    if not isinstance(data, pd.DataFrame | Mapping):
        raise TypeError(
            f"data must be a pandas DataFrame or a dict of columns, not a {type(data).__name__}: "
            'jc.from_formula("y ~ x", table).'
        )
    table = pd.DataFrame(data).reset_index(drop=True)
    headers, columns = [_tidy(header) for header in table.columns], {}
    for name in sorted(names):
        if headers.count(_tidy(name)) != 1:
            raise ValueError(_why_not_found(name, headers))
        column = columns[name] = _plain(table.iloc[:, headers.index(_tidy(name))])
        if column.isna().all():
            raise ValueError(f"The column {name!r} has no values. Take it out of the formula.")
    complete = pd.DataFrame(columns).dropna()
    if len(complete) < 2:
        raise ValueError(f"Fewer than two rows have values for all of {list(columns)}.")
    return complete


def name_of(component: Component) -> str:
    """Spell a variable or a call as a formula must, with backticks around an awkward name."""
    text = component.name
    for name in component.var_names - {""}:
        if not name.replace(".", "_").isidentifier():
            text = text.replace(name, f"`{name}`")
    return text


def read_factor(
    component: Component, table: pd.DataFrame, may_be_numbers: bool = True
) -> pd.Categorical:
    """It has only the levels that occur."""
    values = _evaluate(component, table)
    if np.ndim(values) > 1:
        raise ValueError(f"{name_of(component)!r} must be one column of labels, but is several.")
    factor = pd.Categorical(values).remove_unused_categories()
    if not isinstance(values.dtype, pd.CategoricalDtype):
        _require_labels(name_of(component), factor.categories.astype(str), may_be_numbers)
    return factor


def read_column(component: Component, table: pd.DataFrame) -> Column:
    """Text, Booleans and categories are factors."""
    name, values = name_of(component), _evaluate(component, table)
    if (kind := values.dtype).kind in "bOSU":
        return read_factor(component, table, may_be_numbers=False)
    if kind.kind not in "iuf":
        raise ValueError(
            f"{name!r} holds values of type {kind}. Turn it into numbers, such as days from a "
            f"start, or write C({name}) for a factor."
        )
    numbers = np.asarray(values, float).reshape(len(table), -1)
    if len(rows := table.index[~np.isfinite(numbers).all(axis=1)]):
        raise ValueError(
            f"{name!r} is not finite in {len(rows):,} rows, the first at position {rows[0]}. "
            "Mend those rows, or leave them out."
        )
    return numbers


def _evaluate(call: Component, table: pd.DataFrame) -> Column | pd.Series:
    if not isinstance(call, Call):
        return table[call.name]
    try:
        with np.errstate(all="ignore"):
            values = call.call.eval(table, Environment([_FUNCTIONS | {BRACKETS: _FUNCTIONS["I"]}]))
        return values if np.ndim(values) else np.full(len(table), values)
    except (KeyError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{name_of(call)!r} cannot be computed ({error!r}). A formula may call "
            f"{', '.join(sorted(_FUNCTIONS))}. Put anything else in a column of its own. For R's "
            "factor(x), cbind(k, n - k) and Error(ID), write C(x), p(k, n) and (1|ID)."
        ) from error


def _tidy(label: object) -> str:
    """Spare or unusual spaces cannot be seen, and nor can the encoding of an accent."""
    return " ".join(unicodedata.normalize("NFC", str(label)).split())


def _plain(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if column.dtype == object:
        column = column.convert_dtypes()
    if column.dtype.kind in "OSU":
        text = column.map(_tidy, na_action="ignore")
        labels = text.replace("", None)
        numbers = pd.to_numeric(labels, errors="coerce")
        # A cell with only a space makes text of a column of numbers.
        return numbers if (text == "").any() and numbers.count() == labels.count() else labels
    return column.astype(float) if column.dtype.kind == "f" else column


def _why_not_found(name: str, headers: list[str]) -> str:
    if _tidy(name) in headers:
        return f"The table has several columns named {name!r}. Rename all but one."
    spellings = {header.casefold(): header for header in headers}
    close = difflib.get_close_matches(name.casefold(), spellings, 1, 0.5)
    advice = f"Did you mean {spellings[close[0]]!r}? " if close else ""
    advice += "Put a name with spaces in backticks: `reaction time`."
    if len(headers) == 1 or any(header.startswith("Unnamed: ") for header in headers[1:]):
        advice = "If the file was misread, give pd.read_csv its `sep` or `skiprows`."
    return f"The table has no column {name!r}; its first are {headers[:12]}. {advice}"


def _require_labels(name: str, levels: pd.Index, may_be_numbers: bool) -> None:
    """Refuse text that would silently make a factor of numbers, or two levels of one."""
    is_number = levels.str.fullmatch(_LIKE_A_NUMBER)
    if not may_be_numbers and 2 * is_number.sum() >= len(levels):
        odd = levels[pd.isna(pd.to_numeric(levels, errors="coerce"))]
        raise ValueError(
            f"{name!r} is text that looks like numbers, such as {[*odd, *levels][0]!r}. For "
            "numbers, give pd.read_csv its `decimal`, `thousands` or `na_values`, or use "
            f"pd.to_numeric. For a factor, write C({name})."
        )
    if len(twins := levels[levels.str.casefold().duplicated(keep=False)]):
        pair = sorted(twins, key=str.casefold)[:2]
        raise ValueError(
            f"{name!r} has the labels {pair}, which differ only in case. Spell them alike, or "
            f"write C({name}) if they are different levels."
        )
