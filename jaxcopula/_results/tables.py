"""Tables of text for terminals, notebooks and spreadsheets, in which users' names stay text."""

import html
import math
import textwrap
from collections.abc import Sequence

from rich.cells import cell_len

from jaxcopula._results.text import decimals_for
from jaxcopula._runtime.escaping import printable

Rows = Sequence[Sequence[str]]


def with_error(value: float, std_error: float) -> str:
    """A number to the precision of its standard error, followed by that error if it is known."""
    places = min(decimals_for(std_error), 4)
    if not std_error > 0:
        return f"{value:.{places}f}"
    return f"{value:.{places}f} +/- {max(std_error, 10**-places):.{places}f}"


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
        lines.append("  ".join([name + " " * (widths[0] - cell_len(name)), *padded, verdict]))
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
