"""Running a study on `replicate`, and summarising it beside the paper's figures."""

import csv
import functools
import time
import warnings
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcopula._estimators.replicate import replicate
from jaxcopula._runtime.checks import EvidenceWarning
from jaxcopula._runtime.progress import show_progress
from jaxcopula.studies._tables.study import Cell, Method, Row, Study

Figures = dict[str, tuple[Any, Any]]  # each label's estimates, and whether they are reliable


def run_study(
    study: Study,
    *,
    num_replicates: int,
    seed: int,
    labels: Sequence[str] | None = None,
    checkpoints: Path | None = None,
) -> list[Row]:
    """Run the methods with these labels, or all. A row does not depend on which others are run."""
    groups = _group(study, num_replicates, labels)
    cells = study.cells()
    total = len(cells) * sum(groups.values())
    rows = []
    with show_progress("runs", total, in_logs=True) as advance, warnings.catch_warnings():
        warnings.simplefilter("ignore", EvidenceWarning)  # the rows count the flags instead
        for number, cell in enumerate(cells):
            key = jax.random.fold_in(jax.random.key(seed), number)
            for methods, count in groups.items():
                figures = _run_group(key, cell, methods, count, checkpoints, advance)
                for method in methods:
                    seconds = _warm_seconds(key, cell, method) if study.timed else None
                    rows.append(_summarise(cell, method, *figures[method.label], seconds))
    blocks = [(cell.table, cell.setting) for cell in cells]
    order = [method.label for method in study.methods]
    return sorted(rows, key=lambda row: (blocks.index(row[:2]), order.index(row.method)))


def one_replicate(methods: tuple[Method, ...]) -> Callable[..., Figures]:
    """A function of a key and a cell's arguments."""

    def run(key: Array, *args: Any) -> Figures:
        prepare_key, estimate_key = jax.random.split(key)
        prepared = methods[0].prepare(prepare_key, *args)
        result_of = functools.cache(lambda estimate: estimate(estimate_key, prepared))
        results = {method: result_of(method.estimate) for method in methods}
        return {m.label: (m.read(result), result.reliable) for m, result in results.items()}

    return run


def _group(
    study: Study, num_replicates: int, labels: Sequence[str] | None
) -> dict[tuple[Method, ...], int]:
    """The chosen methods, gathered by the input they share, with each group's replicates."""
    known = [method.label for method in study.methods]
    for label in labels or ():
        if label not in known:
            raise ValueError(f"This study has no method {label!r}. Choose from {', '.join(known)}.")
    groups: dict[tuple[Any, ...], list[Method]] = {}
    for method in study.methods:
        if labels is None or method.label in labels:
            limit = method.default_limit if labels is None else None
            count = min(num_replicates, limit or num_replicates) if method.replicated else 1
            # A costly method keeps to itself, so its checkpoint serves any number of replicates.
            kind = (method.prepare, method.replicated, method.default_limit)
            groups.setdefault((count, *kind), []).append(method)
    return {tuple(methods): count for (count, *_), methods in groups.items()}


def _run_group(
    key: Array,
    cell: Cell,
    methods: tuple[Method, ...],
    count: int,
    checkpoints: Path | None,
    advance: Callable[[int], None],
) -> Figures:
    fn = one_replicate(methods)
    if not methods[0].replicated:
        # Called directly, the methods share their compiled stages, such as the mode search.
        figures = fn(key, *cell.args)
        advance(1)
        return figures
    name = "+".join(method.label for method in methods)
    folder = checkpoints and checkpoints / "-".join(cell[:3]) / name
    return replicate(key, fn, count, args=cell.args, checkpoint=folder, progress=advance)


def _warm_seconds(key: Array, cell: Cell, method: Method) -> float:
    """Wall-clock time of one replicate, once compilation is over.

    It is called directly, as a user would call it, so methods share their compiled stages.
    """
    for _ in range(2 if method.replicated else 1):  # a method that runs once is warm already
        started = time.perf_counter()
        jax.block_until_ready(one_replicate((method,))(key, *cell.args))
    return time.perf_counter() - started


def _summarise(
    cell: Cell, method: Method, estimates: Any, reliable: Any, seconds: float | None
) -> Row:
    values = np.atleast_1d(np.asarray(estimates, np.float64))
    finite = values[np.isfinite(values)]
    labels = (cell.table, cell.setting, method.label, cell.column)
    printed_mean, printed_sd = _published().get(labels, (None, None))
    return Row(
        *labels,
        mean=float(finite.mean()) if len(finite) else None,
        sd=float(finite.std(ddof=1)) if len(finite) > 1 else None,
        printed_mean=printed_mean,
        printed_sd=printed_sd,
        replicates=len(values),
        flagged=int(np.sum(~np.asarray(reliable))),
        failed=len(values) - len(finite),
        seconds=seconds,
    )


@functools.cache
def _published() -> dict[tuple[str, ...], tuple[float, float | None]]:
    path = resources.files("jaxcopula.studies").joinpath("data", "published_tables.csv")
    _, *rows = csv.reader(path.read_text("utf-8").splitlines())
    return {tuple(labels): (float(mean), float(sd) if sd else None) for *labels, mean, sd in rows}
