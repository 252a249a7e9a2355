"""A folder of finished replicates, from which a run that was stopped carries on."""

import json
import re
import time
import zipfile
import zlib
from pathlib import Path

import numpy as np

from jaxcopula._files import write_atomically

FORMAT = "jaxcopula.replicate"
FORMAT_VERSION = 1
MANIFEST_NAME = "checkpoint.json"

_PART_NAME = re.compile(r"replicates-(\d+)-(\d+)\.npz")
_SECONDS_BETWEEN_WRITES = 1.0
_UNREADABLE = (
    ValueError,
    KeyError,
    EOFError,
    OSError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)
_MEANING_OF_SETTING = {
    "key": "another random key",
    "args": "other `args`",
    "fn": "another function (its code, the data it closes over, its precision or the JAX version)",
}


class Checkpoint:
    """Keeps the rows of ``results`` in a folder. Existing files are never changed or removed.

    Args:
        folder: Where the manifest and the parts are, or will be.
        settings: Digests of everything that the results depend on.
        results: One array a leaf of the result, with a row for each replicate.
    """

    def __init__(self, folder: Path, settings: dict[str, str], results: list[np.ndarray]) -> None:
        self._folder = folder
        self._settings = settings
        self._results = results
        self._num_saved = 0
        self._last_write = -np.inf

    def resume(self, num_replicates: int) -> int:
        """Fill the first rows of the results from the folder, and return how many."""
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"The checkpoint must be a folder, but {self._folder} is a file.")
        self._folder.mkdir(parents=True, exist_ok=True)
        parts = sorted(
            (int(name[1]), int(name[2]) + 1, path)
            for path in self._folder.iterdir()
            if (name := _PART_NAME.fullmatch(path.name))
        )
        self._check_or_write_manifest(has_parts=bool(parts))
        for start, stop, path in parts:
            # What lies beyond a gap is computed again; parts overlap if batch sizes differed.
            if start <= self._num_saved < min(stop, num_replicates):
                for result, rows in zip(self._results, self._read(path, stop - start), strict=True):
                    result[start:stop] = rows[: num_replicates - start]
                self._num_saved = min(stop, num_replicates)
        return self._num_saved

    def save_if_due(self, num_finished: int) -> None:
        """Save, unless the last write was so recent that writing would slow the run."""
        if time.monotonic() - self._last_write >= _SECONDS_BETWEEN_WRITES:
            self.save(num_finished)

    def save(self, num_finished: int) -> None:
        """Write the rows that have been finished since the last write as one more part."""
        if num_finished <= self._num_saved:
            return
        arrays: dict = {
            f"leaf_{number}": result[self._num_saved : num_finished]
            for number, result in enumerate(self._results)
        }
        arrays |= {"settings": self._settings_text(), "first_index": self._num_saved}
        path = self._folder / f"replicates-{self._num_saved:09d}-{num_finished - 1:09d}.npz"
        write_atomically(path, lambda file: np.savez(file, **arrays))
        self._num_saved = num_finished
        self._last_write = time.monotonic()

    def _settings_text(self) -> str:
        return json.dumps(self._settings, sort_keys=True)

    def _check_or_write_manifest(self, *, has_parts: bool) -> None:
        path = self._folder / MANIFEST_NAME
        if not path.exists():
            if has_parts:
                raise self._refusal(f"has results but no {MANIFEST_NAME} to say what they are")
            manifest = {"format": FORMAT, "version": FORMAT_VERSION, "settings": self._settings}
            write_atomically(path, lambda file: file.write(json.dumps(manifest, indent=2).encode()))
            return
        damaged = self._refusal(f"has a {MANIFEST_NAME} that is damaged or is not jaxcopula's")
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] != FORMAT:
                raise damaged
            is_newer = stored["version"] > FORMAT_VERSION
            differences = [
                meaning
                for name, meaning in _MEANING_OF_SETTING.items()
                if not is_newer and stored["settings"][name] != self._settings[name]
            ]
        except (ValueError, KeyError, TypeError):
            raise damaged from None
        if is_newer:
            raise self._refusal(
                f"has format version {stored['version']}, and this jaxcopula reads only up to "
                f"{FORMAT_VERSION}",
                remedy="Upgrade jaxcopula, or choose another folder.",
            )
        if differences:
            raise self._refusal(
                f"was written with other settings: {' and '.join(differences)}",
                remedy="Repeat the original call to resume it, or choose another folder.",
            )

    def _read(self, path: Path, num_rows: int) -> list[np.ndarray]:
        try:
            # Reading a member of the archive verifies its CRC.
            with path.open("rb") as file, np.load(file, allow_pickle=False) as part:
                if part["settings"].item() != self._settings_text():
                    raise ValueError("it belongs to another run")
                if not path.name.startswith(f"replicates-{part['first_index'].item():09d}-"):
                    raise ValueError("it has been renamed")
                return [
                    # NumPy stores JAX's own dtypes, such as bfloat16, as untyped bytes.
                    part[f"leaf_{number}"].view(result.dtype).reshape(num_rows, *result.shape[1:])
                    for number, result in enumerate(self._results)
                ]
        except (*_UNREADABLE, TypeError) as error:
            raise self._refusal(
                f"has a damaged file, {path.name} ({type(error).__name__}: {error})",
                remedy="Move that file away to compute its replicates again.",
            ) from None

    def _refusal(self, problem: str, remedy: str = "Choose another folder.") -> ValueError:
        return ValueError(f"The checkpoint {self._folder} {problem}. Nothing was changed. {remedy}")
