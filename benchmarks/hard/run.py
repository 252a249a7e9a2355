"""`evidence` on large and curved posteriors, beside R's warp3 on the same draws.

    python -m benchmarks.hard

Draws, truths and results are kept in the user's cache folder, or in JAXCOPULA_BENCHMARK_FOLDER, so
a run resumes. `--again` repeats the estimates. Each step of each problem has a process of its own.
"""

import argparse
import json
import multiprocessing
import subprocess
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxcopula as jc
from benchmarks.accuracy_report import markdown
from benchmarks.draws import LENGTH, NUM_CHAINS
from benchmarks.hard import catalogue
from benchmarks.hard.catalogue import PROBLEMS, num_seeds, path_of, remembered
from benchmarks.in_r import bridge_in_r
from benchmarks.memory import peak_gigabytes
from benchmarks.problems import Problem
from jaxcopula._model.target import evaluate

# R fits a covariance to half of the draws, so beyond this it is singular.
_MAX_DIMENSION_IN_R = NUM_CHAINS * LENGTH // 2
_SECONDS_IN_R = 120


def prepare(name: str, count: int) -> None:
    catalogue.truth(name)
    catalogue.draws(name, count - 1)


def estimate(name: str, seed: int) -> dict[str, Any]:
    samples = catalogue.draws(name, seed)
    started = time.process_time()
    posterior = catalogue.posterior_of(name, samples)
    result = jc.evidence(jax.random.key(seed), posterior)
    return {
        "estimate": float(result.log_evidence),
        "seconds": time.process_time() - started,
        "gigabytes": peak_gigabytes(),
        "error": float(result.std_error),
        "reliable": bool(result.reliable),
        "dimension": len(result.parameter_names),
        "flags": [check.name for check in result.checks if result.diagnostics[check.name]],
    }


def ours(name: str, count: int) -> None:
    """The first seed is cold: its time includes all compilation, as that of NUTS does."""
    for seed in range(count):
        remembered(path_of(name, f"{seed}.ours.json"), lambda seed=seed: estimate(name, seed))


def warp3(name: str, count: int) -> None:
    chosen = catalogue.problem(name)

    def estimates() -> list[float] | str:
        # A large problem takes R a minute or more, so it gets one seed.
        seeds = range(count if isinstance(chosen, Problem) else 1)
        posteriors = [catalogue.posterior_of(name, catalogue.draws(name, seed)) for seed in seeds]
        draws = np.stack([posterior.draws for posterior in posteriors])
        if draws.shape[-1] >= _MAX_DIMENSION_IN_R:
            return "too few draws"
        first = float(evaluate(posteriors[0].target, draws[0, 0, 0]))
        try:
            runs = bridge_in_r(chosen, draws, first, ["warp3"], _SECONDS_IN_R)["warp3"]
        except subprocess.TimeoutExpired:
            return f"over {_SECONDS_IN_R} s"
        estimates = [run["estimate"] for run in runs]
        return "fails" if None in estimates else estimates

    remembered(path_of(name, "r.json"), estimates)


STEPS = {"prepare": prepare, "ours": ours, "r": warp3}


def run_step(step: str, name: str, count: int) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jc.EvidenceWarning)  # flags are counted instead
    STEPS[step](name, count)


def stored(name: str, suffix: str) -> Any:
    path = path_of(name, suffix)
    return json.loads(path.read_text()) if path.exists() else None


def report(names: list[str]) -> str:
    rows, covered, disagreement = [], [], 0.0
    for name in names:
        runs = [
            run for seed in range(num_seeds(name)) if (run := stored(name, f"{seed}.ours.json"))
        ]
        if not runs:
            continue
        truth, second = catalogue.truth(name)
        disagreement = max(disagreement, abs(truth - second))
        misses = np.array([run["estimate"] - truth for run in runs])
        covered += list(np.abs(misses) <= 1.96 * np.array([run["error"] for run in runs]))
        in_r, nuts = stored(name, "r.json") or "", stored(name, "nuts.json")
        if isinstance(in_r, list):
            in_r = f"{np.sqrt(np.mean((np.array(in_r) - truth) ** 2)):.3g}"
        rows.append(
            [
                name,
                f"{runs[0]['dimension']:,}",
                in_r,
                f"{np.sqrt(np.mean(misses**2)):.4f}",
                f"{sum(run['reliable'] for run in runs)} of {len(runs)}",
                sum("annealed" in run["flags"] for run in runs),
                f"{runs[0]['seconds']:.0f}",
                f"{nuts:.0f}" if nuts else "",
                f"{runs[0]['gigabytes']:.1f}",
            ]
        )
    header = [
        "problem",
        "d",
        "R warp3",
        "evidence",
        "reliable",
        "annealed",
        "seconds",
        "NUTS",
        "GB",
    ]
    return (
        f"{markdown(header, rows)}\n\nThe 95% intervals cover {sum(covered)} of {len(covered)}. "
        f"The two computations of a truth differ by at most {disagreement:.4f}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--steps", nargs="*", choices=STEPS, default=list(STEPS))
    parser.add_argument("--seeds", type=int, default=8, help="the most sets of draws a problem")
    parser.add_argument("--again", action="store_true", help="forget our earlier estimates")
    options = parser.parse_args()
    for name in options.problems:
        for seed in range(num_seeds(name) * options.again):
            path_of(name, f"{seed}.ours.json").unlink(missing_ok=True)
        for step in options.steps:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                pool.submit(run_step, step, name, num_seeds(name, options.seeds)).result()
    print(report(options.problems))
