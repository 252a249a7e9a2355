"""Taking up a checkpoint, once it is clear that the function still gives its results."""

import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcopula._estimators.replicate import hosts
from jaxcopula._estimators.replicate.agreement import choose_probes, first_disagreement
from jaxcopula._estimators.replicate.batches import run_batches
from jaxcopula._estimators.replicate.checkpoint import Checkpoint, Origin, Recorder
from jaxcopula._estimators.replicate.layout import Place, Slot, describe, fit_rows, slots_of
from jaxcopula._estimators.replicate.task import Task
from jaxcopula._runtime.jaxprs import uses

_SECONDS_OF_EXTRA_PROBES = 10.0


class Resumed(NamedTuple):
    num_finished: int = 0
    recorder: Recorder | None = None  # only the first host has one
    without_fit: frozenset[Place | None] = frozenset()  # each Evidence whose stored fit is lost


class _Stored(NamedTuple):
    """What the first host found, as arrays that it can send to the others."""

    num_rows: np.ndarray
    in_doubt: np.ndarray  # (replicate,): it may have come from another function
    blank: np.ndarray  # (slot,): some rows lack this array


def resume(
    folder: Path,
    task: Task,
    settings: dict[str, str],
    results: list[np.ndarray],
    count: int,
    batch_size: int,
) -> Resumed:
    """Fill the first of the `count` rows of `results` from a folder, on every host."""
    layout = describe(task.function.result_types)
    origin, slots = Origin(settings, layout), list(slots_of(layout))
    stored = _Stored(np.zeros((), np.int64), np.zeros(count, bool), np.zeros(len(slots), bool))

    def read() -> Checkpoint:
        checkpoint = Checkpoint(folder)
        checkpoint.claim(origin)
        _fill(checkpoint, task, origin, slots, results, stored)
        return checkpoint

    checkpoint = hosts.on_leader(read, elsewhere=None)
    stored = hosts.from_leader(stored)
    num_finished = int(stored.num_rows)
    for result in results:
        result[:num_finished] = hosts.from_leader(result[:num_finished])
    if stored.in_doubt.any():
        difference = _compare(task, slots, results, np.flatnonzero(stored.in_doubt), batch_size)
        hosts.on_leader(lambda: _refuse_if(checkpoint, origin, difference), elsewhere=None)
    lost = [slot for slot, blank in zip(slots, stored.blank, strict=True) if blank]
    return Resumed(
        num_finished,
        None if checkpoint is None else Recorder(checkpoint, origin, results, num_finished),
        frozenset(slot.evidence for slot in lost if slot.field == "approximation"),
    )


def _fill(
    checkpoint: Checkpoint,
    task: Task,
    origin: Origin,
    slots: list[Slot],
    results: list[np.ndarray],
    stored: _Stored,
) -> None:
    # No digest covers the Python code behind a callback.
    has_callback = uses(task.jaxpr, "pure_callback")
    for part in checkpoint.parts(limit=len(stored.in_doubt)):
        if conflict := part.origin.conflict(origin):
            raise checkpoint.other_settings(conflict)
        arrays = fit_rows(part.arrays, part.origin.layout, slots)
        if arrays is None:
            raise checkpoint.other_settings(
                "another function, whose results have another structure, shape or precision"
            )
        rows = slice(part.indices.start, part.indices.stop)
        for slot, result, array in zip(slots, results, arrays, strict=True):
            result[rows] = slot.blank(len(part.indices)) if array is None else array
        stored.num_rows[...] = rows.stop
        stored.in_doubt[rows] = has_callback or part.origin.settings != origin.settings
        stored.blank[...] |= np.array([array is None for array in arrays], bool)
    assert checkpoint.origin is not None
    if (
        checkpoint.has_parts
        and not stored.num_rows
        and checkpoint.origin.settings != origin.settings
    ):
        raise checkpoint.other_settings(
            "another function or another version, and replicate 0 is not there to tell which"
        )


def _compare(
    task: Task, slots: list[Slot], results: list[np.ndarray], among: np.ndarray, batch_size: int
) -> str | None:
    """Compute some stored replicates again, and say how they differ, if they do."""
    probes = choose_probes(slots, results, among)
    batches, count, deadline = [], 0, np.inf
    for indices, batch in run_batches(task, probes.indices.tolist(), batch_size):
        batches.append(batch)
        count += len(indices)
        # The clock starts once the first batch is compiled.
        deadline = min(deadline, time.monotonic() + _SECONDS_OF_EXTRA_PROBES)
        if count >= probes.num_needed and hosts.from_leader(time.monotonic() > deadline):
            break
    old = [result[probes.indices[:count]] for result in results]
    new = [np.concatenate(pieces) for pieces in zip(*batches, strict=True)]
    if (found := first_disagreement(task.jaxpr, slots, old, new)) is None:
        return None
    slot, row = found
    before, after = (np.array2string(x[slots.index(slot)][row], threshold=6) for x in (old, new))
    name = "result" + "".join(f"[{key!r}]" for key in slot.place)
    return f"as {name} of replicate {probes.indices[row]} was {before} and is now {after}"


def _refuse_if(checkpoint: Checkpoint | None, origin: Origin, difference: str | None) -> None:
    if checkpoint is not None and checkpoint.origin is not None and difference is not None:
        same_args = checkpoint.origin.settings["args"] == origin.settings["args"]
        cause = "another function" if same_args else "another function or other `args`"
        raise checkpoint.other_settings(f"{cause}, {difference}")
