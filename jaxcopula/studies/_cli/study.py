"""`jaxcopula study`: run it, print it, and write its files."""

import argparse
import importlib
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from jaxcopula._runtime.files import write_atomically
from jaxcopula.studies._tables import report
from jaxcopula.studies._tables.run import run_study
from jaxcopula.studies._tables.study import Row

# Each is a module of jaxcopula.studies._tables that defines STUDY.
STUDIES = ("skewt", "birthweight", "probit")
_FORMATS: dict[str, Callable[[Sequence[Row]], str]] = {
    ".json": report.as_json,
    ".csv": report.as_csv,
}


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
            sys.stdout.write(report.as_json(rows))
        else:
            report.print_tables(study, rows)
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
