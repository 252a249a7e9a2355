"""`jaxcopula study`: run it, print its tables, and write its rows as JSON and as CSV."""

import argparse
import csv
import importlib
import io
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from jaxcopula._runtime.files import write_atomically
from jaxcopula.studies._tables.run import run_study
from jaxcopula.studies._tables.study import Row, Study

# Each is a module of jaxcopula.studies._tables that defines STUDY.
STUDIES = ("skewt", "birthweight", "probit")


def run_study_command(options: argparse.Namespace) -> None:
    study = importlib.import_module(f"jaxcopula.studies._tables.{options.name}").STUDY
    files, checkpoints = _destinations(options.out, options.name)
    rows = run_study(
        study,
        num_replicates=options.replicates,
        seed=options.seed,
        labels=options.methods,
        checkpoints=checkpoints,
    )
    try:
        if options.json:
            sys.stdout.write(_as_json(rows))
        else:
            _print_tables(study, rows)
    finally:  # a closed pipe must not cost the files
        for path in files:
            _write(path, _FORMATS[path.suffix.lower()](rows))


def _destinations(out: Path | None, name: str) -> tuple[list[Path], Path | None]:
    """The files for the rows and the folder for checkpoints, checked before any work is done."""
    if out is None:
        return [], None
    is_file = out.suffix.lower() in _FORMATS and not out.is_dir()
    folder = out.parent if is_file else out
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out needs {folder} to be a folder, but it is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise ValueError(f"--out cannot write in {folder}. Choose another folder.")
    if is_file:
        return [out], None
    return [out / f"{name}{suffix}" for suffix in _FORMATS], out / "checkpoints"


def _write(path: Path, text: str) -> None:
    write_atomically(path, lambda file: file.write(text.encode()))


def _as_json(rows: Sequence[Row]) -> str:
    return json.dumps([row._asdict() for row in rows], indent=1, allow_nan=False) + "\n"


def _as_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([Row._fields, *rows])
    return text.getvalue()


_FORMATS = {".json": _as_json, ".csv": _as_csv}


def _print_tables(study: Study, rows: Sequence[Row]) -> None:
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
