"""Reading a checkpoint whose results do not say which model they are of, as up to 6ba569f."""

from pathlib import Path

import numpy as np

from jaxcopula._estimators.many.collection import Collection
from jaxcopula._estimators.many.data_sets import Stack
from jaxcopula._estimators.many.shelves import LABEL_KIND, as_evidence
from jaxcopula._estimators.replicate.checkpoint import Checkpoint
from jaxcopula._runtime.tracing.computation import digest_arrays


def read_unlabelled(folder: Path, stacks: list[Stack], found: Collection) -> None:
    """Go through the passes again. Each took the data sets that the one before left unfinished."""
    for place, stack in enumerate(stacks, start=1):
        numbers = stack.numbers
        for name in "pass-1", "pass-2", "plain-calls":
            loop, batches = (
                Checkpoint(folder / f"shape-{place}-{name}" / x) for x in ("loop", "batches")
            )
            if _is_unlabelled(loop):
                for number, part in loop.singles().items():
                    if not part.origin.settings["fn"]:
                        found.add(np.array([number]), as_evidence(part))
            for part in batches.parts() if _is_unlabelled(batches) else ():
                if part.origin.settings["args"] == digest_arrays(numbers):
                    found.add(numbers[part.indices], as_evidence(part))
            numbers = numbers[np.sort(found.unfinished(numbers))]
            numbers = numbers[found.has_estimate(numbers)]


def _is_unlabelled(shelf: Checkpoint) -> bool:
    return shelf.origin is not None and not shelf.origin.settings["fn"].startswith(LABEL_KIND)
