"""The skew-t study beside the same seven methods in plain R, on the same cores.

    python -m benchmarks.speed

It runs on whatever devices JAX finds. Without Rscript it reports our own times alone.
"""

import argparse
import json
import math
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import jaxcopula as jc
from benchmarks.memory import peak_gigabytes
from jaxcopula.studies._cli import process
from jaxcopula.studies._tables import skewt
from jaxcopula.studies._tables.run import one_replicate
from jaxcopula.studies._tables.study import Cell, Method

LABELS = ("L1", "L2", "CL1", "CL2", "TC", "LB", "CLB")
# CL2-cov is a second reading of CL2's own result, so it costs nothing.
METHODS = {m.label: m for m in skewt.STUDY.methods if m.label in (*LABELS, "CL2-cov")}
RANDOM = tuple(method for method in METHODS.values() if method.replicated)

RTimes = dict[tuple[str, int], float]  # wall-clock seconds a run, by method and dimension


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=50, help="a cell, in the study")
    parser.add_argument("--warm-replicates", type=int, default=4, help="a cell, in warm timings")
    parser.add_argument("--r-replicates", type=int, default=1, help="a cell, in R; 0 skips R")
    parser.add_argument("--rows", type=Path, help="keep the study's rows in this JSON file")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as cache:
        # The command goes first: once this process uses an accelerator, it holds its memory.
        cold = time_cold_command(options, cache)
        print(f"Cold: {cold:.0f} s, peak {peak_gigabytes(resource.RUSAGE_CHILDREN):.2f} GB")
        theirs = time_r(options.r_replicates)
        process.compile_quickly()
        process.use_every_core()
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_enable_x64", not options.float32)
        print(f"JAX {jax.__version__}, {jax.device_count()} x {jax.devices()[0].device_kind}")
        count = max(options.warm_replicates, jax.device_count())
        print_study(options, count, cold, theirs)
        for dimension in (2, 5, 10):
            print_methods(dimension, count, theirs)
        print_growth(count)


def print_study(options: argparse.Namespace, count: int, cold: float, theirs: RTimes) -> None:
    cells = skewt.STUDY.cells()
    runs = len(cells) * options.replicates
    random = [seconds for (label, _), seconds in theirs.items() if METHODS[label].replicated]
    r_seconds = runs * sum(random) / len(skewt.STUDY.titles) or math.nan
    print(f"\nSeconds for {options.replicates} replicates a cell. R's are scaled up from ", end="")
    print(f"{options.r_replicates}, and our warm ones from {count}.\n")
    print("| | jaxcopula | R | ratio |\n|---|---|---|---|")
    print_row("replicates, warm", runs * time_random(cells, RANDOM, count), r_seconds)
    print_row("whole command, cold", cold, r_seconds)


def print_methods(dimension: int, count: int, theirs: RTimes) -> None:
    cells = [cell for cell in skewt.STUDY.cells() if cell.table == f"skewt_k{dimension}"]
    print(f"\nWarm wall-clock ms a run, over the six cells in {dimension} dimensions\n")
    print("| method | jaxcopula | R | ratio |\n|---|---|---|---|")
    for label in LABELS:
        method = METHODS[label]
        ours = (
            time_random(cells, (method,), count) if method.replicated else time_fixed(cells, method)
        )
        print_row(label, 1000 * ours, 1000 * theirs.get((label, dimension), math.nan))


def time_cold_command(options: argparse.Namespace, empty_cache: str) -> float:
    """The seconds that a new process takes over the whole study."""
    command = [sys.executable, "-m", "jaxcopula", "study", "skewt", "--json"]
    command += ["--replicates", str(options.replicates), "--methods", ",".join(METHODS)]
    command += ["--float32"] * options.float32
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": empty_cache}
    started = time.perf_counter()
    rows = subprocess.check_output(command, env=environment)
    seconds = time.perf_counter() - started
    if options.rows:
        options.rows.write_bytes(rows)
    return seconds


def time_r(num_replicates: int) -> RTimes:
    if not num_replicates or not shutil.which("Rscript"):
        print("R was not run. It needs Rscript, with MASS, bridgesampling and jsonlite.")
        return {}
    script, cores = Path(__file__).with_suffix(".R"), process.count_cores()
    output = subprocess.check_output(["Rscript", script, str(num_replicates), str(cores)])
    return {(row["method"], row["dimension"]): row["seconds"] for row in json.loads(output)}


def time_random(cells: Sequence[Cell], methods: tuple[Method, ...], count: int) -> float:
    """Warm seconds a replicate, its draws included, as R's are."""
    fn = one_replicate(methods)
    return sum(timed(fn, count, cell.args) for cell in cells) / (len(cells) * count)


def time_fixed(cells: Sequence[Cell], method: Method) -> float:
    """Warm seconds a cell for a method without draws, on all the cells at once."""
    fn, repeats = jax.vmap(one_replicate((method,)), (None, 0, 0)), 200
    args = tuple(jnp.stack(column) for column in zip(*(cell.args for cell in cells), strict=True))
    # In a larger batch, the compiler would see that the repeats are all the same.
    return timed(fn, repeats, args, batch_size=1) / (len(cells) * repeats)


def timed(
    fn: Callable[..., Any], count: int, args: tuple[Any, ...], batch_size: int | None = None
) -> float:
    """The median of three runs, which leaves out a first one that compiles."""
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        results = jc.replicate(jax.random.key(0), fn, count, batch_size, args=args, progress=False)
        jax.block_until_ready(results)
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds)


def print_growth(count: int) -> None:
    more_draws = partial(skewt.with_draws, count=100_000)
    fns = {
        10_000: one_replicate(RANDOM),
        100_000: one_replicate(tuple(replace(method, prepare=more_draws) for method in RANDOM)),
    }
    seconds: dict[tuple[int, int, int], list[float]] = {
        (2, 10_000, count): [],
        (10, 10_000, count): [],
        (5, 10_000, count): [],
        (5, 10_000, 10 * count): [],
        (5, 100_000, count): [],
    }
    peaks: dict[tuple[int, int, int], float] = {}
    # Taking turns keeps a slow spell of the machine from falling on one size alone.
    for _ in range(5):
        for size, times in seconds.items():
            dimension, draws, replicates = size
            times.append(timed(fns[draws], replicates, skewt.cell(dimension, 3, 0.5).args))
            peaks.setdefault(size, peak_gigabytes())
    print("\nGrowth of the five random methods together, warm\n")
    print("| dimension | draws | replicates | seconds | peak GB so far |\n|---|---|---|---|---|")
    for size, times in seconds.items():
        print(
            "| {} | {:,} | {} | {:.2f} | {:.2f} |".format(
                *size, statistics.median(times), peaks[size]
            )
        )


def print_row(label: str, ours: float, theirs: float) -> None:
    print(f"| {label} | {ours:.4g} | {theirs:.4g} | {theirs / ours:.1f} |", flush=True)


if __name__ == "__main__":
    main()
