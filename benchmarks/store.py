"""Results that are kept between runs, outside the repository, so that a long benchmark resumes."""

import functools
import hashlib
import io
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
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
        if compute is not None:
            self.contents(problem, f"{label}.json", lambda: json.dumps(compute()).encode())
        return json.loads(path.read_text()) if path.exists() else None

    def arrays(self, problem: str, label: str, compute: Callable[[], Any]) -> dict[str, np.ndarray]:
        """Return named arrays, such as draws, after computing them if they are missing."""

        def packed() -> bytes:
            np.savez(buffer := io.BytesIO(), **compute())
            return buffer.getvalue()

        return dict(np.load(io.BytesIO(self.contents(problem, f"{label}.npz", packed))))

    def contents(self, problem: str, label: str, compute: Callable[[], bytes]) -> bytes:
        """Return a file's bytes. It is written in one step, so that a kill leaves no half of it."""
        path = self.path(problem, label)
        if not path.exists():
            partial = path.with_suffix(f".{os.getpid()}")
            partial.write_bytes(compute())
            partial.replace(path)
        return path.read_bytes()

    def forget(self, problem: str, label: str) -> None:
        self.path(problem, f"{label}.json").unlink(missing_ok=True)


@functools.cache
def code_version() -> str:
    """Return a digest of the package's code, so that no result outlives it."""
    paths = sorted(Path(jc.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


def is_wrong(miss: float, error: float) -> bool:
    """Say whether an estimate is off by more than four standard errors and 0.01."""
    return not abs(miss) <= max(4 * error, 0.01)
