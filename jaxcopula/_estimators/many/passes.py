"""One pass over some data sets: in compiled batches if that pays, and otherwise in a plain loop."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcopula._estimators.evidence import evidence
from jaxcopula._estimators.many.collection import bare, failure
from jaxcopula._estimators.many.data_sets import DATA_ERRORS, Stack
from jaxcopula._estimators.many.shelves import (
    LoopShelves,
    folder_for_batches,
    label_of_one,
    label_of_stack,
)
from jaxcopula._estimators.replicate import hosts
from jaxcopula._estimators.replicate.batches import choose_batch_size
from jaxcopula._estimators.replicate.run import run_task
from jaxcopula._estimators.replicate.task import Task
from jaxcopula._model.posterior import Posterior
from jaxcopula._pipeline.plan import Plan, strategy_for
from jaxcopula._pipeline.strategy import Options
from jaxcopula._results.evidence import Evidence
from jaxcopula._runtime.batching import factorisation_cost, threads_for
from jaxcopula._runtime.checks import EvidenceWarning
from jaxcopula._runtime.devices import platform
from jaxcopula._runtime.memory import make_room
from jaxcopula._runtime.progress import Advance, show_progress
from jaxcopula._runtime.random import folded_in
from jaxcopula._runtime.staging import briefly
from jaxcopula._runtime.tracing.computation import digest_arrays
from jaxcopula._runtime.tracing.frozen import freeze

_CPU_BATCH = 64  # whatever the count, so that another study reuses the compiled program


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
    num_draws: int
    folder: Path | None

    def in_batches(self, batch_size: int | None, advance: Advance) -> Evidence:
        def run(_: Array, one: Stack, key: Array) -> Evidence:
            return self._estimate(key, one.numbers, one.posterior(self.build))

        make_room()
        count, on_cpu = len(self.stack.numbers), platform() == "cpu"
        with quietly():
            function = freeze(run, self.key, self.stack.select(0), args=(self.key,))
            is_compared = self.folder is not None or jax.process_count() > 1
            label = label_of_stack(self.build, self.stack, self.num_draws) if is_compared else ""
        task = Task(function, self.key, (self.stack,), is_large=on_cpu)
        if batch_size is None:
            checkpointed = self.folder is not None
            batch_size = (
                _CPU_BATCH if on_cpu else choose_batch_size(task, count, checkpointed=checkpointed)
            )
        settings = {"key": digest_arrays(self.key), "args": "", "fn": label}
        if (folder := self.folder) is not None:
            choose = functools.partial(folder_for_batches, folder, settings)
            folder = hosts.on_leader(choose, elsewhere=folder)
        with threads_for(factorisation_cost(task.jaxpr, function.input_mask)):
            return run_task(task, settings, count, batch_size, folder, advance)

    def in_a_loop(self, causes: dict[int, str]) -> Iterator[Evidence]:
        """Yield a batch of one for each data set, and note in `causes` why any has no estimate."""
        shelves = LoopShelves(self.folder, self.key) if self.folder and hosts.is_leader() else None
        for row, number in enumerate(self.stack.numbers.tolist()):
            try:
                with quietly():
                    result = self._found_or_made(self.stack.select(row), shelves)
            except DATA_ERRORS as error:
                result, causes[number] = _as_batch(failure()), str(error)
            yield result

    def _found_or_made(self, one: Stack, shelves: LoopShelves | None) -> Evidence:
        posterior = one.posterior(self.build)
        if shelves is None:
            return _as_batch(self._estimate(self.key, one.numbers, posterior))
        number, label = int(one.numbers), label_of_one(posterior, self.num_draws)
        # The other hosts cannot read the folder, and each needs every result.
        if (stored := shelves.find(number, label)) is not None and jax.process_count() == 1:
            return stored
        result = _as_batch(self._estimate(self.key, one.numbers, posterior))
        if stored is None:
            shelves.add(number, label, result)
        return result

    def _estimate(self, key: Array, number: np.ndarray, posterior: Posterior) -> Evidence:
        """A data set's key follows from its own number, so no other data set affects it."""
        key = folded_in(key, number)
        # Tables are stacked whatever they hold, so one may have other parameters than the pilots.
        if self.plan is not None and _suits(self.plan, posterior):
            with briefly(posterior.target):
                result = evidence(key, posterior, plan=self.plan)
        else:
            result = evidence(key, posterior, target_error=self.target_error)
        return bare(result, posterior, self.num_draws)


def _suits(plan: Plan, posterior: Posterior) -> bool:
    try:
        strategy_for(plan, posterior, Options())
    except ValueError:
        return False
    return True


def _as_batch(result: Evidence) -> Evidence:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], result)
