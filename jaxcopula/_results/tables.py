"""Tables of text for terminals, notebooks and spreadsheets, in which users' names stay text."""

import csv
import html
import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

from rich.cells import cell_len

from jaxcopula._results.text import decimals_for
from jaxcopula._runtime.escaping import printable

Rows = Sequence[Sequence[str]]

_LISTED_NAMES = 3


def listed(names: Sequence[str]) -> str:
    """Quote the first few names, and count the rest."""
    extra = len(names) - _LISTED_NAMES
    return ", ".join(map(repr, names[:_LISTED_NAMES])) + (f" and {extra} more" if extra > 0 else "")


def with_error(value: float, std_error: float) -> str:
    """A number to the precision of its standard error, followed by that error if it is known."""
    places = min(decimals_for(std_error), 4)
    if not std_error > 0:
        return f"{value:.{places}f}"
    return f"{value:.{places}f} +/- {max(std_error, 10**-places):.{places}f}"


def probability_text(probability: float, error: float) -> str:
    return f"{probability:.1e}" if 0 < probability < 1e-4 else with_error(probability, error)


def exponential(log_value: float) -> str:
    """exp(log_value) to four digits, even where it would overflow."""
    if not math.isfinite(log_value) or abs(log_value) < 700:
        return f"{math.exp(log_value):.4g}"
    exponent, fraction = divmod(log_value / math.log(10), 1)
    return f"{10**fraction:.3f}e{int(exponent):+d}"


def bullets(messages: Sequence[str]) -> list[str]:
    return [
        textwrap.fill(printable(message), 100, initial_indent="  - ", subsequent_indent="    ")
        for message in messages
    ]


def text_table(rows: Rows, notes: Sequence[str]) -> str:
    """The first row is the header. The first and last columns are words, the rest numbers."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for name, *numbers, verdict in cells:
        padded = [cell.rjust(width) for cell, width in zip(numbers, widths[1:], strict=False)]
        lines.append(
            "  ".join([name + " " * (widths[0] - cell_len(name)), *padded, verdict]).rstrip()
        )
    return "\n".join(lines + bullets(notes))


def html_table(rows: Rows, notes: Sequence[str]) -> str:
    def tagged(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{html.escape(printable(text))}</{tag}>" for text in texts)

    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows[1:])
    table = f"<table><thead><tr>{tagged('th', rows[0])}</tr></thead><tbody>{body}</tbody></table>"
    # The classes stop a notebook from reading dollar signs in a name as mathematics.
    listed = f"<ul>{tagged('li', notes)}</ul>" if notes else ""
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}{listed}</div>'


def spreadsheet_text(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def csv_table(title: str, names: Sequence[Any], columns: Mapping[str, Any]) -> str:
    """Write a row for each name, under a header that begins with `title`."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([title, *map(spreadsheet_text, columns)])
    for row in zip(names, *columns.values(), strict=True):
        writer.writerow(spreadsheet_text(x) if isinstance(x, str) else x for x in row)
    return text.getvalue()


def data_frame(title: str, names: Sequence[Any], columns: Mapping[str, Any]) -> Any:
    """Give the same table to pandas."""
    pandas = import_pandas()
    return pandas.DataFrame(columns, pandas.Index(names, name=title))


def import_pandas() -> ModuleType:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("A table of results needs pandas: pip install pandas") from error
    return pandas
