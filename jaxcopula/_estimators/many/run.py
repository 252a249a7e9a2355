"""`evidence_many`: plan on a few pilots, pass over all, and return to those that fall short."""

import dataclasses
import os
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcopula._estimators.many.collection import Collection
from jaxcopula._estimators.many.data_sets import DATA_ERRORS, Stack, stacked
from jaxcopula._estimators.many.labelled import split_labels
from jaxcopula._estimators.many.passes import Pass, quietly
from jaxcopula._estimators.many.probes import changed_by_tracing, faithful
from jaxcopula._estimators.many.unlabelled import read_unlabelled
from jaxcopula._estimators.replicate import hosts
from jaxcopula._estimators.replicate.checkpoint import Checkpoint, Origin
from jaxcopula._estimators.replicate.run import batch_invariant, progress_reporter
from jaxcopula._model.coordinates import leaf_names
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.target import evaluate_rows, is_on_host
from jaxcopula._pipeline.plan import Plan, shapes_of
from jaxcopula._pipeline.planning.pilots import plan_on_pilots
from jaxcopula._pipeline.strategy import Options, Strategy
from jaxcopula._pipeline.survey import rows_from_prior
from jaxcopula._results.evidence import Evidence
from jaxcopula._runtime.arguments import require_count, require_key
from jaxcopula._runtime.progress import show_progress
from jaxcopula._runtime.random import folded_in
from jaxcopula._runtime.settings import usual_settings
from jaxcopula._runtime.staging import briefly
from jaxcopula._runtime.tracing.computation import digest_arrays

_NUM_PILOTS, _MOST_TRIED = 8, 64
_FEWEST_COMPILED = 100  # fewer data sets are done before their program would be
_FEWEST_PLAIN_CALLS, _SHARE_OF_PLAIN_CALLS = 20, 0.01
_PLANNING, _PLAIN = 2**31 - 1, 2**31 - 2  # the other passes count up from 0


class OtherData(ValueError):
    """A checkpoint is of another call."""


@usual_settings()
def evidence_many(
    key: Array,
    build: Callable[..., Posterior],
    data: Any,
    target_error: float = 0.03,
    *,
    num_draws: int = 0,
    labels: Iterable[Hashable] | None = None,
    max_plain_calls: int | None = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[int], None] = True,
) -> Evidence:
    """Compute one model's log evidence for many data sets, each with its error and its verdict.

    It plans on a few of them for the cheapest work that meets `target_error`, and runs that on all,
    in compiled batches on every device and host. Those that are flagged or miss the target get a
    dearer pass, and at last a plain `evidence` call. Fewer than a hundred data sets run in a loop,
    which is quicker than compiling. Each result is that of `build` on its data set alone: padding
    and compiling are checked against that, and given up where they differ.

    Args:
        key: A JAX key.
        build: `build(one_data_set)` returns a `Posterior`, with or without draws. It may use NumPy
            and pandas, though only one that JAX can trace runs in batches. If it has an argument
            `mask`, arrays of unequal lengths are padded to one length by repeating their last
            rows, and `mask` is true for the real ones.
        data: A pandas `groupby`, a list of data sets or a dict of them by label, of any lengths; or
            a pytree of arrays with a row for each data set. A dict is such a pytree if its arrays
            share a leading axis and `build` takes a row of it.
        target_error: The standard error that each result should meet.
        num_draws: How many posterior draws to keep for each data set. Some repeat if fewer were
            made or given.
        labels: A label for each data set, if `data` has none.
        max_plain_calls: How many data sets may get a plain call, the flagged ones first. By default
            one in a hundred, and at least twenty.
        batch_size: How many data sets each device takes at a time. Given, it makes the first pass
            a compiled one, however few they are.
        checkpoint: A folder in which to keep finished results. The same call carries on from there.
            Results of another model are kept, and are not used.
        progress: Whether to show progress on standard error; or a function, which is called with
            the number of data sets that have newly finished the first pass.

    Returns:
        A batch of results in the order of the data, in NumPy arrays, with no `approximation`. Its
        `to_dataframe()` has the evidences, and its `summary()` the posteriors. Its `draws` are a
        position with leaves of shape (data set, num_draws, ...), or None. The numbers of an
        unusable data set are NaN. `diagnostics["num_passes"]` says how many passes each took.

    Warns:
        EvidenceWarning: Naming the data sets that are unusable, flagged, or short of the target.

    Examples:
        >>> import jax, jaxcopula as jc, numpy as np
        >>> def build(y):
        ...     draws = y + jax.random.normal(jax.random.key(0), (1000,))
        ...     return jc.from_draws(lambda x, y: -((x - y) ** 2) / 2, draws, args=(y,))
        >>> results = jc.evidence_many(jax.random.key(1), build, np.arange(3.0))
        >>> bool(np.all(abs(results.log_evidence - 0.919) < 0.1))
        True
    """
    require_key(key, "evidence_many")
    if not callable(build):
        raise TypeError(
            f"`build` must be a function from one data set to a Posterior, not a "
            f"{type(build).__name__}: jc.evidence_many(key, build, data)."
        )
    if target_error is None:
        raise ValueError("target_error must be a positive number, not None.")
    Options(target_error=target_error).checked()
    if batch_size is not None:
        batch_size = require_count("batch_size", batch_size)
    num_draws = require_count("num_draws", num_draws, 0)
    data, named = split_labels(data, build, labels)
    stacks = stacked(data, build)
    count = sum(len(stack.numbers) for stack in stacks)
    if named is not None and len(named) != count:
        raise ValueError(f"There are {count:,} data sets and {len(named):,} labels. Give each one.")
    budget = max(_FEWEST_PLAIN_CALLS, int(_SHARE_OF_PLAIN_CALLS * count))
    if max_plain_calls is not None:
        budget = require_count("max_plain_calls", max_plain_calls, 0)

    key, target_error = batch_invariant(key), float(target_error)
    found = Collection(count, target_error, named)
    run = _Run(key, build, target_error, num_draws, found, batch_size, progress)
    run.claim(checkpoint, stacks)
    stored = Collection(count, target_error)
    if checkpoint is not None and jax.process_count() == 1:
        read_unlabelled(Path(checkpoint), stacks, stored)
    with quietly():
        kept, alone = faithful(stacks, data, build)
    stacks = kept + alone
    for place, stack in enumerate(stacks):
        run.follow_plans(place, stack)
    chosen = run.found.unfinished(np.arange(count))[:budget]
    for place, stack in enumerate(stacks):
        run.make_pass(place, stack.select(np.isin(stack.numbers, chosen)), None, _PLAIN)
    run.found.adopt(stored)
    if run.causes and not run.found.has_estimate().any():
        first, cause = min(run.causes.items())
        raise ValueError(f"No data set is usable. {found.name_of(first)}: {cause}")
    run.found.warn(run.causes)
    return run.result()


class _Run:
    """What the passes of one call share."""

    def __init__(
        self,
        key: Array,
        build: Callable[..., Posterior],
        target_error: float,
        num_draws: int,
        found: Collection,
        batch_size: int | None,
        progress: bool | Callable[[int], None],
    ) -> None:
        self._key, self._build, self._target_error = key, build, target_error
        self._num_draws, self._batch_size, self._progress = num_draws, batch_size, progress
        self._folder: Path | None = None
        self._plans: dict[Any, list[Plan]] = {}  # by the shapes of the posterior
        self._can_compile = True
        self._pilot: Posterior | None = None
        self.found = found
        self.causes: dict[int, str] = {}  # what each data set raised, if it did

    def claim(self, folder: str | os.PathLike[str] | None, stacks: list[Stack]) -> None:
        """Check that the hosts, and any checkpoint, have these data. Passes get subfolders."""
        if folder is None and jax.process_count() == 1:
            return
        arrays = [
            [np.asarray(table).astype(str) for table in leaf.flat] if leaf.dtype == object else leaf
            for leaf in jax.tree.leaves(stacks)
        ]
        digests = digest_arrays(self._key), digest_arrays((self._target_error, arrays))
        if jax.process_count() > 1:
            hosts.require_agreement(dict(zip(("key", "data"), digests, strict=True)))
        origin = Origin(
            {"key": digests[0], "args": digests[1], "fn": "evidence_many"},
            {"kind": "none", "parts": []},
        )

        def claim(store: Checkpoint) -> None:
            if store.origin not in (None, origin):
                problem = "was written with another key, other data or another target_error"
                raise OtherData(*store.refusal(problem).args)
            store.claim(origin)

        if folder is not None:
            self._folder = path = Path(folder)
            hosts.on_leader(lambda: claim(Checkpoint(path)), elsewhere=None)

    def follow_plans(self, place: int, stack: Stack) -> None:
        with show_progress("Planning", None, delay=1, hide=self._progress is not True):
            plans = self._plans_for(stack)
        for number, plan in enumerate(plans):
            self.make_pass(place, stack, plan, number)
            rows = np.sort(self.found.unfinished(stack.numbers))
            stack = stack.select(rows[self.found.has_estimate(stack.numbers[rows])])

    def make_pass(self, place: int, stack: Stack, plan: Plan | None, number: int) -> None:
        if not (count := len(stack.numbers)):
            return
        label = "plain calls" if plan is None else f"pass {number + 1}"
        folder = self._folder and self._folder / f"shape-{place + 1}-{label.replace(' ', '-')}"
        key = folded_in(self._key, number)
        work = Pass(key, self._build, stack, plan, self._target_error, self._num_draws, folder)
        fewest = 1 if self._batch_size is not None and number == 0 else _FEWEST_COMPILED
        is_silent = callable(self._progress) and number > 0
        with progress_reporter(
            not is_silent and self._progress, f"data sets, {label}", count
        ) as advance:
            if plan is not None and count >= fewest and (rows := self._compilable(stack)).any():
                batched = work._replace(stack=stack.select(rows))
                self.found.add(stack.numbers[rows], batched.in_batches(self._batch_size, advance))
                work = work._replace(stack=stack.select(~rows))
            for row, result in enumerate(work.in_a_loop(self.causes)):
                self.found.add(work.stack.numbers[row : row + 1], result)
                advance(1)

    def result(self) -> Evidence:
        """Give the draws the form of a position, unless the data sets' positions differ in form."""
        batch = self.found.result()
        if batch.draws is None or (pilot := self._pilot) is None:
            return batch
        position = jax.eval_shape(lambda: pilot.coordinates.constrain(pilot.start)[0])
        if set(names := leaf_names(position)) != set(batch.draws):
            return batch
        draws = jax.tree.unflatten(jax.tree.structure(position), [batch.draws[x] for x in names])
        return dataclasses.replace(batch, draws=draws)

    def _plans_for(self, stack: Stack) -> list[Plan]:
        """Return the cheapest plan and any dearer one, from pilots spread evenly over the stack."""
        count, pilots = len(stack.numbers), list[Posterior]()
        tried = np.linspace(0, count - 1, _MOST_TRIED).astype(int).reshape(_NUM_PILOTS, -1).T
        for row in dict.fromkeys(tried.flat):
            try:
                with quietly():
                    pilot = stack.select(row).posterior(self._build)
                    with briefly(pilot.target):
                        _require_finite(self._key, pilot)
            except DATA_ERRORS as error:
                self.causes[int(stack.numbers[row])] = str(error)
                continue
            if shapes_of(pilot) in self._plans:
                return self._plans[shapes_of(pilot)]
            if not pilots or shapes_of(pilot) == shapes_of(pilots[0]):
                pilots.append(pilot)
            if len(pilots) == _NUM_PILOTS:
                break
        if not pilots:
            return []
        self._pilot = pilots[0]
        self._can_compile &= not is_on_host(pilots[0].target)
        options, strategies = Options(target_error=self._target_error), [Strategy()]
        if pilots[0].coordinates.names:
            with quietly(), briefly(pilots[0].target):
                key = folded_in(self._key, _PLANNING)
                strategies = plan_on_pilots(key, pilots, options)
        plans = self._plans[shapes_of(pilots[0])] = [
            Plan(x, pilots[0], options) for x in strategies
        ]
        return plans

    def _compilable(self, stack: Stack) -> np.ndarray:
        """Mark the data sets for which `build` can be traced, and is then the same."""
        is_changed = np.ones(len(stack.numbers), bool)
        try:
            with quietly():
                if self._can_compile:
                    jax.eval_shape(lambda one: one.posterior(self._build).start, stack.select(0))
                    is_changed = changed_by_tracing(self._build, stack)
        except Exception:  # each library has its own way to refuse a tracer
            pass
        self._can_compile &= not is_changed.all()
        return ~is_changed


def _require_finite(key: Array, pilot: Posterior) -> None:
    """Refuse a pilot whose density is nowhere finite, from which no plan could be made."""
    if not pilot.coordinates.names:
        return
    others = rows_from_prior(key, pilot, 64) if pilot.draws is None else pilot.draws[0, :8]
    rows = pilot.start[None] if others is None else np.vstack([pilot.start, others])
    if not np.isfinite(evaluate_rows(pilot.target, rows, False)[0]).any():
        raise ValueError("Its log density is not finite. Look for NaN or impossible values in it.")
