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
        settings = {
            "key": digest_arrays(self.key),
            "args": digest_arrays(self.stack.numbers),
            "fn": function.computation.digest + digest_arrays(function.captured),
        }
        return run_task(
            task, settings, count, batch_size, self.folder and self.folder / "batches", advance
        )

    def in_a_loop(self, causes: dict[int, str]) -> Iterator[Evidence]:
        """Yield a batch of one for each data set, and note in `causes` why any has no estimate."""
        store = Checkpoint(self.folder / "loop") if self.folder and hosts.is_leader() else None
        # Every host needs every result, and these differ in their layouts, so each makes its own.
        stored = self._resumed(store) if store and jax.process_count() == 1 else {}
        for row, number in enumerate(self.stack.numbers.tolist()):
            result = stored.get(number) or self._estimate_row(row, causes)
            if store is not None and number not in stored:
                types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), result)
                origin = Origin(
                    {"key": digest_arrays(self.key), "args": "", "fn": ""}, describe(types)
                )
                store.claim(origin)
                store.write(Part(range(number, number + 1), jax.tree.leaves(result), origin))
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

    def _resumed(self, store: Checkpoint) -> dict[int, Evidence]:
        """Return the stored results by data set, once one of them has come out the same again."""
        stored = {}
        for number, part in store.singles().items():
            assert part.origin.layout is not None
            places = [slot.place for slot in slots_of(part.origin.layout)]
            stored[number] = rebuild(
                part.origin.layout, dict(zip(places, part.arrays, strict=True))
            )
        for row, number in enumerate(self.stack.numbers.tolist()):
            if number in stored and (old := stored[number]).reliable[0]:
                new = self._estimate_row(row, {})
                limit = _MOST_STANDARD_ERRORS * np.hypot(old.std_error, new.std_error)
                if not abs(new.log_evidence - old.log_evidence) <= limit:
                    raise store.refusal(
                        f"was written with another `build`: data set {number} gave "
                        f"{old.log_evidence[0]:.3f}, and now gives {new.log_evidence[0]:.3f}"
                    )
                break
        return stored
