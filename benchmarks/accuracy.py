"""`evidence` beside R's bridgesampling, on the same draws.

    python -m benchmarks.accuracy

It needs Rscript with the packages bridgesampling and jsonlite. The timing step wants an idle
machine. Each step's results are kept in the cache folder, so `--steps` can repeat just one.
"""

import argparse
import functools
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcopula as jc
from benchmarks import accuracy_report
from benchmarks.draws import FOLDER, LENGTH, NUM_CHAINS, problem, replicates, sticky
from benchmarks.in_r import bridge_in_r
from benchmarks.problems import PROBLEMS
from benchmarks.reference import truth

Runs = list[dict[str, Any]]
# R fits on half of the draws, and warp3 evaluates the other half and as many proposals twice.
WARP3_EVALUATIONS = 2 * NUM_CHAINS * LENGTH
OURS: dict[str, Callable[..., jc.Evidence]] = {
    "evidence": jc.evidence,
    "evidence, held": functools.partial(jc.evidence, num_proposals=WARP3_EVALUATIONS // 2),
    "copula_bridge": jc.copula_bridge,
}
_TIMED_RUNS = 3
_STICKY_RUNS = 20


def run_ours(estimator: Callable[..., jc.Evidence], name: str, draws: np.ndarray) -> Runs:
    runs = []
    for index, chains in enumerate(draws):
        started = time.perf_counter()
        posterior = jc.from_draws(problem(name).log_density, chains, batch_ndims=2)
        result = estimator(jax.random.fold_in(jax.random.key(2), index), posterior)
        run = {
            "estimate": float(result.log_evidence),
            "error": float(result.std_error),
            "reliable": bool(result.reliable),
            "annealed": "annealed" in result.diagnostics,
            "evaluations": int(result.diagnostics["num_evaluations"]),
        }
        runs.append(run | {"seconds": time.perf_counter() - started})
    return runs


def run_r(name: str, draws: np.ndarray) -> dict[str, Runs]:
    chosen = problem(name)
    first = float(chosen.log_density(draws[0, 0, 0]))
    results = bridge_in_r(chosen, draws, first, ["normal", "warp3"])
    evaluations = {"normal": WARP3_EVALUATIONS // 2, "warp3": WARP3_EVALUATIONS}
    return {
        f"R {method}": [run | {"evaluations": evaluations[method]} for run in runs]
        for method, runs in results.items()
    }


def step_r(name: str, count: int) -> dict[str, Runs]:
    return run_r(name, replicates(name, count))


def step_ours(name: str, count: int) -> dict[str, Any]:
    draws = replicates(name, count)
    results = {label: run_ours(estimator, name, draws) for label, estimator in OURS.items()}
    if problem(name).sample is not None:
        chains = sticky(draws[:_STICKY_RUNS], np.random.default_rng(3), 0.9)
        results["autocorrelated"] = run_ours(jc.evidence, name, chains)
    return results | {"truth": truth(name)}


def step_timing(name: str, count: int) -> dict[str, Runs]:
    """The first run of each method is left out: for ours it compiles."""
    draws = replicates(name, count)[: 1 + _TIMED_RUNS]
    return {"evidence": run_ours(jc.evidence, name, draws)} | run_r(name, draws)


STEPS = {"r": step_r, "ours": step_ours, "timing": step_timing}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=32)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--steps", nargs="*", choices=STEPS, default=list(STEPS))
    parser.add_argument("--plot", type=Path, help="where to save the plot")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jc.EvidenceWarning)  # flags are counted instead
    FOLDER.mkdir(parents=True, exist_ok=True)

    results = {}
    for name in options.problems:
        paths = {step: FOLDER / f"{name}.{step}.json" for step in STEPS}
        for step in options.steps:
            paths[step].write_text(json.dumps(STEPS[step](name, options.replicates)))
        if all(path.exists() for path in paths.values()):
            results[name] = {step: json.loads(path.read_text()) for step, path in paths.items()}
    if results:
        print(accuracy_report.tables(results))
        if options.plot:
            accuracy_report.plot(results, options.plot)


if __name__ == "__main__":
    main()
