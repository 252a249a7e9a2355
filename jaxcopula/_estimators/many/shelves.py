"""Where a pass keeps its results, each under a label that says which posterior it is of.

A pass's folder holds checkpoints named `loop`, `loop-2`, ... and `batches`, `batches-2`, ...
Results of an edited model go in the next of them, so nothing is overwritten.
"""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

from jaxcopula._estimators.many.data_sets import Stack
from jaxcopula._estimators.many.probes import probe, probe_traced
from jaxcopula._estimators.replicate.checkpoint import Checkpoint, Origin, Part
from jaxcopula._estimators.replicate.layout import describe, rebuild, slots_of
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.target import is_on_host
from jaxcopula._results.evidence import Evidence
from jaxcopula._runtime.jaxprs import uses
from jaxcopula._runtime.tracing.computation import digest_arrays
from jaxcopula._runtime.tracing.frozen import Frozen, freeze

LABEL_KIND = "posterior-"
_LABEL_FORMAT = (
    LABEL_KIND + "2:"
)  # since 2, a result has margins, and the draws that were asked for
_NUM_POINTS = 128  # of each kind, where the density's code cannot be read


def label_of_one(posterior: Posterior, num_draws: int) -> str:
    """Return a digest of the density's operations and of every array, or else of its values."""
    code = None if is_on_host(posterior.target) else freeze(posterior.target, posterior.start)
    values = probe(posterior, _NUM_POINTS) if code is None or _calls_python(code) else None
    return _label(code, (posterior, values), num_draws)


def label_of_stack(build: Callable[..., Posterior], stack: Stack, num_draws: int) -> str:
    code = freeze(lambda one: probe(one.posterior(build)), stack.select(0))
    values = probe_traced(build, stack, _NUM_POINTS) if _calls_python(code) else None
    return _label(code, (stack, values), num_draws)


def _label(code: Frozen | None, arrays: object, num_draws: int) -> str:
    digests = (code.computation.digest if code else "") + digest_arrays((code, arrays))
    return f"{_LABEL_FORMAT}{num_draws}:{digests}"


def _calls_python(code: Frozen) -> bool:
    return any(uses(code.computation.jaxpr, name) for name in ("pure_callback", "io_callback"))


def _shelves(folder: Path, name: str) -> Iterator[Checkpoint]:
    for number in itertools.count(1):
        yield Checkpoint(folder / (name if number == 1 else f"{name}-{number}"))


def folder_for_batches(folder: Path, settings: dict[str, str]) -> Path:
    shelves = _shelves(folder, "batches")
    return next(x.folder for x in shelves if x.origin is None or x.origin.settings == settings)


def as_evidence(part: Part) -> Evidence:
    assert part.origin.layout is not None
    places = [slot.place for slot in slots_of(part.origin.layout)]
    return rebuild(part.origin.layout, dict(zip(places, part.arrays, strict=True)))


class LoopShelves:
    """The results of a loop, a file for each, by the data set's number and its label."""

    def __init__(self, folder: Path, key: jax.Array) -> None:
        self._folder, self._key = folder, digest_arrays(key)
        used = itertools.takewhile(lambda x: x.origin is not None, _shelves(folder, "loop"))
        self._shelves = [(shelf, shelf.singles()) for shelf in used]

    def find(self, number: int, label: str) -> Evidence | None:
        parts = (stored[number] for _, stored in self._shelves if number in stored)
        return next((as_evidence(x) for x in parts if x.origin.settings["fn"] == label), None)

    def add(self, number: int, label: str, result: Evidence) -> None:
        types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), result)
        origin = Origin({"key": self._key, "args": "", "fn": label}, describe(types))
        shelf = next((x for x, stored in self._shelves if number not in stored), None)
        if shelf is None:
            shelf = next(x for x in _shelves(self._folder, "loop") if x.origin is None)
            self._shelves.append((shelf, {}))
        shelf.claim(origin)
        shelf.write(Part(range(number, number + 1), jax.tree.leaves(result), origin))
