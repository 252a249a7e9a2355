"""Results that are kept between runs, outside the repository, so that a long benchmark resumes."""

import functools
import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import platformdirs

import jaxcopula as jc

_CACHE = platformdirs.user_cache_path("jaxcopula", appauthor=False) / "benchmarks"
FOLDER = Path(os.environ.get("JAXCOPULA_BENCHMARK_FOLDER", _CACHE))


class Store:
    """The files of one benchmark. Each belongs to a problem and has a label."""

    def __init__(self, benchmark: str) -> None:
        self._folder = FOLDER / benchmark

    def path(self, problem: str, label: str) -> Path:
        self._folder.mkdir(parents=True, exist_ok=True)
        return self._folder / f"{''.join(filter(str.isalnum, problem))}.{label}"

    def get(self, problem: str, label: str, compute: Callable[[], Any] | None = None) -> Any:
        """Return what is stored, after computing it if it is missing and `compute` is given."""
        path = self.path(problem, f"{label}.json")
        if compute is not None and not path.exists():
            partial = path.with_suffix(f".{os.getpid()}")
            partial.write_text(json.dumps(compute()))
            partial.rename(path)
        return json.loads(path.read_text()) if path.exists() else None

    def forget(self, problem: str, label: str) -> None:
        self.path(problem, f"{label}.json").unlink(missing_ok=True)


@functools.cache
def code_version() -> str:
    """Return a digest of the package's code, so that no result outlives it."""
    paths = sorted(Path(jc.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


def summary(result: Any) -> dict[str, Any]:
    """Return what the benchmarks keep of an `Evidence`."""
    return {
        "estimate": float(result.log_evidence),
        "error": float(result.std_error),
        "reliable": bool(result.reliable),
        "dimension": len(result.parameter_names),
        "flags": [check.name for check in result.checks if result.diagnostics[check.name]],
    }


def is_wrong(miss: float, error: float) -> bool:
    """Say whether an estimate is off by more than four standard errors and 0.01."""
    return not abs(miss) <= max(4 * error, 0.01)
