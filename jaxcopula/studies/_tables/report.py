"""A study's rows as tables for a terminal, as JSON and as CSV."""

import csv
import io
import json
from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from jaxcopula.studies._tables.study import Row, Study


def as_json(rows: Sequence[Row]) -> str:
    return json.dumps([row._asdict() for row in rows], indent=1, allow_nan=False) + "\n"


def as_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([Row._fields, *rows])
    return text.getvalue()


def print_tables(study: Study, rows: Sequence[Row]) -> None:
    """Print our figures beside the paper's, then a legend and the study's notes."""
    # A narrow terminal wraps long lines, which is better than cutting figures short.
    console = Console(width=200, markup=False, highlight=False, emoji=False)
    for name, title in study.titles.items():
        console.print(title, style="bold")
        console.print(_table(study, [row for row in rows if row.table == name]))
        console.print()
    console.print("Log evidence: mean (standard deviation) over replicates.")
    counts = {row.method: row.replicates for row in rows}
    width = max(map(len, counts))
    for method in study.methods:
        if count := counts.get(method.label):
            runs = "run once" if count == 1 else f"{count} replicates"
            if method.default_limit and count < max(counts.values()):
                runs = f"only {count} replicates, unless named in --methods"
            console.print(f"  {method.label:{width}}  {method.description}; {runs}")
    marked = [row for row in rows if _is_marked(study, row)]
    if marked:
        console.print(
            f"* In these cells {sum(row.flagged for row in marked)} of "
            f"{sum(row.replicates for row in marked)} runs were flagged as not reliable. They stay "
            "in the means."
        )
    if failed := sum(row.failed for row in marked):
        console.print(f"  The means leave out {failed} with no finite estimate.")
    for note in study.notes:
        console.print(note)


def _table(study: Study, rows: Sequence[Row]) -> Table:
    has_printed = any(row.printed_mean is not None for row in rows)
    table = Table(study.setting_name, "method", box=box.SIMPLE_HEAD, show_edge=False, padding=0)
    for column in dict.fromkeys(row.column for row in rows):
        table.add_column(f"  {column}")
        if has_printed:
            table.add_column("paper", style="dim")
        if study.timed:
            table.add_column("seconds", justify="right")
    lines: dict[tuple[str, str], list[str]] = {}
    for row in rows:
        line = lines.setdefault((row.setting, row.method), [])
        ours = "failed" if row.mean is None else _figure(row.mean, row.sd, 3)
        line.append(" " + ours + ("*" if _is_marked(study, row) else " "))
        if has_printed:
            # The paper gives two decimals in the skew-t tables, and one in the others.
            places = 2 if row.table.startswith("skewt") else 1
            line.append(_figure(row.printed_mean, row.printed_sd, places))
        if study.timed:
            line.append(f"{row.seconds:.3g}")
    previous = None
    for (setting, method), line in lines.items():
        if previous not in (None, setting):
            table.add_section()
        table.add_row("" if setting == previous else setting, method, *line)
        previous = setting
    return table


def _figure(mean: float | None, sd: float | None, places: int) -> str:
    if mean is None:
        return ""
    return f"{mean: z.{places}f}" + ("" if sd is None else f" ({sd:.{places}f})")


def _is_marked(study: Study, row: Row) -> bool:
    expected = any(m.always_flagged for m in study.methods if m.label == row.method)
    return bool(row.failed or (row.flagged and not expected))
