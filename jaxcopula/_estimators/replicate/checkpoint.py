"""A folder of finished replicates, from which a run that was stopped carries on."""

import json
import os
import re
import time
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcopula._estimators.replicate.layout import Layout, fit_rows, rebuild, slots_of
from jaxcopula._runtime.files import write_atomically
from jaxcopula._runtime.urls import is_url

FORMAT = "jaxcopula.replicate"
FORMAT_VERSION = 2
MANIFEST_NAME = "checkpoint.json"

_PART_NAME = re.compile(r"replicates-(\d+)-(\d+)\.npz")
_SECONDS_BETWEEN_WRITES = 1.0
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError)
_UNREADABLE = (*_MALFORMED, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error)


class Origin(NamedTuple):
    """What made some results."""

    settings: dict[str, str]  # digests of `key`, `args` and `fn`
    layout: Layout | None  # format 1 has none

    def conflict(self, other: "Origin") -> str | None:
        """What rules out that both are the same run, without a look at their results."""
        differs = {name for name in self.settings if self.settings[name] != other.settings[name]}
        if "key" in differs:
            return "another random key"
        # An upgrade changes the digest of `fn`, and may round computed `args` differently.
        return "other `args`" if differs == {"args"} else None


class Part(NamedTuple):
    """Consecutive replicates, with one array for each leaf of the result."""

    indices: range
    arrays: list[np.ndarray]
    origin: Origin


class Checkpoint:
    """The files of a checkpoint. Those that exist are never changed or removed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        if is_url(folder):
            raise ValueError(
                f"A checkpoint must be a folder on this machine, but {str(folder)!r} is a URL. "
                "Mount the storage and give the path to it, or give a local folder and copy that."
            )
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"The checkpoint must be a folder, but {folder} is a file.")
        self._files = sorted(
            (int(name[1]), int(name[2]) + 1, path)
            for path in (folder.iterdir() if folder.exists() else ())
            if (name := _PART_NAME.fullmatch(path.name))
        )
        self.origin = self._read_manifest()

    @property
    def has_parts(self) -> bool:
        return bool(self._files)

    def claim(self, origin: Origin) -> None:
        """Start a new checkpoint, or refuse this one if it is plainly of another run."""
        if self.origin is None:
            manifest = {"format": FORMAT, "version": FORMAT_VERSION, **origin._asdict()}
            text = json.dumps(manifest, indent=1)
            self.folder.mkdir(parents=True, exist_ok=True)
            write_atomically(self.folder / MANIFEST_NAME, lambda file: file.write(text.encode()))
            self.origin = origin
        elif conflict := self.origin.conflict(origin):
            raise self.other_settings(conflict)

    def parts(self, limit: float = np.inf) -> Iterator[Part]:
        """The replicates from number 0 on, as far as the first gap or the limit."""
        count = 0
        for start, stop, path in self._files:
            if start <= count < min(stop, limit):  # parts overlap if batch sizes differed
                part = self._read(path, range(start, stop))
                kept = slice(count - start, int(min(stop, limit)) - start)
                yield Part(part.indices[kept], [rows[kept] for rows in part.arrays], part.origin)
                count = part.indices[kept].stop

    def singles(self) -> dict[int, Part]:
        """The parts that hold one replicate each, by its index, whatever gaps lie between them."""
        return {
            start: self._read(path, range(start, stop))
            for start, stop, path in self._files
            if stop == start + 1
        }

    def write(self, part: Part) -> None:
        assert self.origin is not None
        members: dict[str, Any] = {f"leaf_{at}": rows for at, rows in enumerate(part.arrays)}
        members["first_index"] = part.indices.start
        members["settings"] = json.dumps(part.origin.settings, sort_keys=True)
        if part.origin.layout != self.origin.layout:
            members["layout"] = json.dumps(part.origin.layout)
        path = self.folder / f"replicates-{part.indices[0]:09d}-{part.indices[-1]:09d}.npz"
        write_atomically(path, lambda file: np.savez(file, **members))

    def other_settings(self, difference: str) -> ValueError:
        return self.refusal(
            f"was written with other settings: {difference}",
            remedy="Repeat the original call to resume it, read it with jc.load_replicates, or "
            "choose another folder.",
        )

    def _read_manifest(self) -> Origin | None:
        path = self.folder / MANIFEST_NAME
        if not path.exists():
            if self.has_parts:
                raise self.refusal(f"has results but no {MANIFEST_NAME} to say what they are")
            return None
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] != FORMAT:
                raise ValueError
            if stored["version"] <= FORMAT_VERSION:
                return _origin(
                    stored["settings"], stored["layout"] if stored["version"] > 1 else None
                )
        except _MALFORMED:
            problem = f"has a {MANIFEST_NAME} that is damaged or is not jaxcopula's"
            raise self.refusal(problem) from None
        raise self.refusal(
            f"has format version {stored['version']}, and this jaxcopula reads only up to "
            f"{FORMAT_VERSION}",
            remedy="Upgrade jaxcopula, or choose another folder.",
        )

    def _read(self, path: Path, indices: range) -> Part:
        assert self.origin is not None
        try:
            # Reading a member of the archive verifies its CRC.
            with path.open("rb") as file, np.load(file, allow_pickle=False) as part:
                layout = (
                    json.loads(part["layout"].item()) if "layout" in part else self.origin.layout
                )
                origin = _origin(json.loads(part["settings"].item()), layout)
                if self.origin.conflict(origin):
                    raise ValueError("it belongs to another run")
                count = sum(name.startswith("leaf_") for name in part)
                arrays = [part[f"leaf_{number}"] for number in range(count)]
                lengths = {len(indices), *map(len, arrays)}
                if part["first_index"].item() != indices.start or len(lengths) > 1:
                    raise ValueError("it has been renamed")
                if layout is not None and count != len(list(slots_of(layout))):
                    raise ValueError("it holds other arrays than its layout says")
                return Part(indices, arrays, origin)
        except _UNREADABLE as error:
            raise self.refusal(
                f"has a damaged file, {path.name} ({type(error).__name__}: {error})",
                remedy="Move that file away to compute its replicates again.",
            ) from None

    def refusal(self, problem: str, remedy: str = "Choose another folder.") -> ValueError:
        return ValueError(f"The checkpoint {self.folder} {problem}. Nothing was changed. {remedy}")


class Recorder:
    """Adds the rows of `results` to a checkpoint as they are finished."""

    def __init__(
        self, checkpoint: Checkpoint, origin: Origin, results: list[np.ndarray], num_saved: int
    ) -> None:
        self._checkpoint, self._origin, self._results = checkpoint, origin, results
        self._num_saved = num_saved
        self._last_write = -np.inf

    def save_if_due(self, num_finished: int) -> None:
        """Save, unless the last write was so recent that writing would slow the run."""
        if time.monotonic() - self._last_write >= _SECONDS_BETWEEN_WRITES:
            self.save(num_finished)

    def save(self, num_finished: int) -> None:
        """Write the rows that have been finished since the last write as one more part."""
        if indices := range(self._num_saved, num_finished):
            arrays = [result[indices.start : indices.stop] for result in self._results]
            self._checkpoint.write(Part(indices, arrays, self._origin))
            self._num_saved, self._last_write = num_finished, time.monotonic()


def load_replicates(checkpoint: str | os.PathLike[str]) -> Any:
    """Read the finished replicates in a checkpoint of `replicate`, without its function.

    Nothing is changed, and no code in the folder can run. The run may still be going on.

    Returns:
        The replicates from number 0 up to the first that is missing, stacked in NumPy arrays.
        Dicts, lists, tuples and `Evidence` keep their form, though without the `approximation`.
        Another class becomes a dict of its fields, and a random key its integers. Format 1 did not
        record the form, so it gives a list of arrays in the order of `jax.tree.leaves`.

    Raises:
        ValueError: The folder holds no finished replicate, is damaged, or is in a newer format.
    """
    opened = Checkpoint(Path(checkpoint))
    parts = list(opened.parts())
    if not parts:
        raise ValueError(
            f"There is no finished replicate number 0 in {checkpoint}. Give the folder that was "
            f"passed to replicate as `checkpoint`, which holds {MANIFEST_NAME}."
        )
    layouts = [part.origin.layout for part in parts if part.origin.layout is not None]
    if not layouts:
        return [np.concatenate(rows) for rows in zip(*(part.arrays for part in parts), strict=True)]
    slots = list(slots_of(layouts[-1]))
    rows = {slot.place: slot.blank(parts[-1].indices.stop) for slot in slots}
    for part in parts:
        if (arrays := fit_rows(part.arrays, part.origin.layout, slots)) is None:
            raise opened.other_settings("its parts hold different kinds of result")
        for slot, array in zip(slots, arrays, strict=True):
            if array is not None:
                rows[slot.place][part.indices.start : part.indices.stop] = array
    return rebuild(layouts[-1], rows)


def _origin(settings: Any, layout: Any) -> Origin:
    """From what a file holds. Anything malformed raises here."""
    if layout is not None:
        rebuild(layout, {slot.place: slot.blank(0) for slot in slots_of(layout)})
    return Origin({name: str(settings[name]) for name in ("key", "args", "fn")}, layout)
