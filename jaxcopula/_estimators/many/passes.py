"""One pass over some data sets: in compiled batches if that pays, and otherwise in a plain loop."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcopula._estimators.evidence import evidence
from jaxcopula._estimators.many.collection import bare, failure
from jaxcopula._estimators.many.data_sets import Stack
from jaxcopula._estimators.replicate import hosts
from jaxcopula._estimators.replicate.batches import choose_batch_size
from jaxcopula._estimators.replicate.checkpoint import Checkpoint, Origin, Part
from jaxcopula._estimators.replicate.layout import describe, rebuild, slots_of
from jaxcopula._estimators.replicate.run import run_task
from jaxcopula._estimators.replicate.task import Task
from jaxcopula._model.posterior import Posterior
from jaxcopula._pipeline.plan import Plan
from jaxcopula._results.evidence import Evidence
from jaxcopula._runtime.checks import EvidenceWarning
from jaxcopula._runtime.progress import Advance, show_progress
from jaxcopula._runtime.random import folded_in
from jaxcopula._runtime.tracing.computation import digest_arrays
from jaxcopula._runtime.tracing.frozen import freeze

# What bad data make a model or an estimator raise. Any other error is a fault in the code.
DATA_ERRORS = (ValueError, RuntimeError, ArithmeticError)
_CPU_BATCH = 64  # whatever the count, so that another study reuses the compiled program
_MOST_STANDARD_ERRORS = 6.0


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Each result keeps its own flags, and one warning at the end tells of them all."""
    with warnings.catch_warnings(), show_progress("", None, hide=True):
        warnings.simplefilter("ignore", EvidenceWarning)
        yield


class Pass(NamedTuple):
    key: Array
    build: Callable[..., Posterior]
    stack: Stack
    plan: Plan | None  # None for plain calls
    target_error: float
    folder: Path | None

    def in_batches(self, batch_size: int | None, advance: Advance) -> Evidence:
        def run(_: Array, one: Stack, key: Array) -> Evidence:
            return self._estimate(key, one)

        count, on_cpu = len(self.stack.numbers), jax.default_backend() == "cpu"
        with quietly():
            function = freeze(run, self.key, self.stack.select(0), args=(self.key,), precise=False)
        task = Task(function, self.key, (self.stack,), is_large=on_cpu)
        if batch_size is None:
            checkpointed = self.folder is not None
            batch_size = (
                _CPU_BATCH if on_cpu else choose_batch_size(task, count, checkpointed=checkpointed)
            )
        settings = self._settings(function.computation.digest + digest_arrays(function.captured))
        return run_task(task, settings, count, batch_size, self.folder, advance)

    def in_a_loop(self, causes: dict[int, str]) -> Iterator[Evidence]:
        """Yield a batch of one for each data set, and note in `causes` why any has no estimate."""
        stored = hosts.on_leader(self._resumed, elsewhere=list[Evidence]())
        # Every host needs every result, and these differ in their layouts, so each makes its own.
        stored = stored if jax.process_count() == 1 else []
        yield from stored
        store = Checkpoint(self.folder) if self.folder and hosts.is_leader() else None
        for row in range(len(stored), len(self.stack.numbers)):
            result = self._estimate_row(row, causes)
            if store is not None:
                types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), result)
                origin = Origin(self._settings("loop"), describe(types))
                store.claim(origin)
                store.write(Part(range(row, row + 1), jax.tree.leaves(result), origin))
            yield result

    def _estimate(self, key: Array, one: Stack) -> Evidence:
        """A data set's key follows from its own number, so no other data set affects it."""
        key, posterior = folded_in(key, one.numbers), one.posterior(self.build)
        if self.plan is not None:
            return bare(evidence(key, posterior, plan=self.plan))
        return bare(evidence(key, posterior, target_error=self.target_error))

    def _estimate_row(self, row: int, causes: dict[int, str]) -> Evidence:
        try:
            with quietly():
                result = self._estimate(self.key, self.stack.select(row))
        except DATA_ERRORS as error:
            result, causes[int(self.stack.numbers[row])] = failure(), str(error)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], result)

    def _resumed(self) -> list[Evidence]:
        if self.folder is None:
            return []
        store, results = Checkpoint(self.folder), []
        for part in store.parts(limit=len(self.stack.numbers)):
            assert part.origin.layout is not None
            if conflict := part.origin.conflict(Origin(self._settings("loop"), None)):
                raise store.other_settings(conflict)
            places = [slot.place for slot in slots_of(part.origin.layout)]
            results.append(rebuild(part.origin.layout, dict(zip(places, part.arrays, strict=True))))
        row = next((row for row, x in enumerate(results) if x.reliable[0]), None)
        if row is not None:  # nothing but its results can show that `build` has changed
            old, new = results[row], self._estimate_row(row, {})
            limit = _MOST_STANDARD_ERRORS * np.hypot(old.std_error, new.std_error)
            if not abs(new.log_evidence - old.log_evidence) <= limit:
                raise store.refusal(
                    f"was written with another `build`: data set {self.stack.numbers[row]} gave "
                    f"{old.log_evidence[0]:.3f}, and now gives {new.log_evidence[0]:.3f}"
                )
        return results

    def _settings(self, function: str) -> dict[str, str]:
        digests = digest_arrays(self.key), digest_arrays(self.stack.numbers), function
        return dict(zip(("key", "args", "fn"), digests, strict=True))
