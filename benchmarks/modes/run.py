"""`evidence` on multimodal posteriors: from chains that sit in one mode, and from no draws.

    python -m benchmarks.modes

Draws, truths and results are kept in the user's cache folder, or in JAXCOPULA_BENCHMARK_FOLDER, so
a run resumes. `--again` repeats our estimates. `--steps` also takes the names of other tools;
dynesty must be installed for its step.
"""

import argparse
import functools
import time
import warnings
from typing import Any

import jax
import numpy as np

import jaxcopula as jc
from benchmarks.accuracy_report import markdown
from benchmarks.modes import catalogue
from benchmarks.modes.catalogue import NUM_SEEDS, PROBLEMS, path_of, problem, remembered
from benchmarks.modes.peers import FIXED_SIZES, GRADIENT_COST, PEERS, size_for


def estimate(name: str, seed: int, from_chains: bool) -> dict[str, Any]:
    samples = catalogue.draws(name, seed) if from_chains else None
    started = time.process_time()
    result = jc.evidence(jax.random.key(seed), jc.from_numpyro(problem(name).model, samples))
    found = result.diagnostics
    return {
        "estimate": float(result.log_evidence),
        "seconds": time.process_time() - started,
        "error": float(result.std_error),
        "reliable": bool(result.reliable),
        "evaluations": int(found["num_evaluations"] + (GRADIENT_COST - 1) * found["num_gradients"]),
        "dimension": len(result.parameter_names),
        "flags": [check.name for check in result.checks if found[check.name]],
    }


def ours(name: str, step: str, num_seeds: int) -> None:
    for seed in range(num_seeds):
        remembered(
            name, f"{step}.{seed}", functools.partial(estimate, name, seed, step == "chains")
        )


def peer(name: str, label: str, num_seeds: int) -> None:
    budget = max(run["evaluations"] for run in stored(name, "prior"))
    size = FIXED_SIZES.get(label) or remembered(
        name, f"{label}.size", lambda: size_for(PEERS[label], problem(name), budget)
    )
    for seed in range(num_seeds):
        remembered(
            name, f"{label}.{seed}", lambda x=seed: PEERS[label](x, problem(name), size)._asdict()
        )


def stored(name: str, step: str) -> list[dict[str, Any]]:
    return [run for seed in range(NUM_SEEDS) if (run := remembered(name, f"{step}.{seed}"))]


def column(runs: list[dict[str, Any]], key: str) -> np.ndarray:
    return np.array([run[key] for run in runs])


def rmse(name: str, runs: list[dict[str, Any]]) -> str:
    misses = column(runs, "estimate") - catalogue.truths(name)[0]
    return f"{np.sqrt(np.mean(misses**2)):.2g}" if runs else ""


def report(names: list[str]) -> str:
    from_chains, from_prior, covered = [], [], []
    for name in names:
        truth = catalogue.truths(name)[0]
        if runs := stored(name, "chains"):
            misses, reliable = np.abs(column(runs, "estimate") - truth), column(runs, "reliable")
            counts = np.sum(reliable & (misses <= 0.05)), np.sum(reliable & (misses > 0.1))
            tempered = sum("tempered" in run["flags"] for run in runs)
            row = [f"{counts[0]} of {len(runs)}", counts[1], rmse(name, runs), tempered]
            from_chains.append([name, runs[0]["dimension"], *row])
        if others := stored(name, "prior"):
            cost = f"{np.max(column(others, 'evaluations')) / 1e6:.1f}"
            row = [cost, f"{column(others, 'reliable').sum()} of {len(others)}", rmse(name, others)]
            from_prior.append([name, *row, *(_peer_cell(name, label, others) for label in PEERS)])
        if "factor" not in name:  # their published values are rougher than our errors
            covered += [abs(x["estimate"] - truth) <= 1.96 * x["error"] for x in runs + others]
    first = ["problem", "d", "reliable, within 0.05", "reliable, off by 0.1", "RMSE", "tempered"]
    second = ["problem", "million evaluations", "reliable", "evidence", *PEERS]
    gap = max(abs(np.subtract(*catalogue.truths(name))) for name in names)
    return (
        f"{markdown(first, from_chains)}\n\n{markdown(second, from_prior)}\n\nThe 95% intervals "
        f"cover {sum(covered)} of {len(covered)}. Two computations of a truth differ by {gap:.1g}."
    )


def _peer_cell(name: str, label: str, ours: list[dict[str, Any]]) -> str:
    if not (runs := stored(name, label)):
        return ""
    share = np.mean(column(runs, "evaluations")) / np.mean(column(ours, "evaluations"))
    if label in FIXED_SIZES and share < 1:  # as if independent runs were pooled, with no bias
        return f"{float(rmse(name, runs)) * share**0.5:.2g} (scaled from {rmse(name, runs)})"
    notes = [f"{len(runs)} runs"] * (len(runs) < NUM_SEEDS)
    notes += [f"{share:.1f} of the budget"] * int(share < 1)
    return rmse(name, runs) + f" ({', '.join(notes)})" * bool(notes)


def main() -> None:
    steps = ["chains", "prior", *PEERS]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--steps", nargs="*", choices=steps, default=steps[:2])
    parser.add_argument("--seeds", type=int, choices=range(1, NUM_SEEDS + 1), default=NUM_SEEDS)
    parser.add_argument("--again", action="store_true", help="forget the results of these steps")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jc.EvidenceWarning)  # flags are counted instead
    for name in options.problems:
        for step in options.steps:
            for seed in range(NUM_SEEDS * options.again):
                path_of(name, f"{step}.{seed}.json").unlink(missing_ok=True)
            (peer if step in PEERS else ours)(name, step, options.seeds)
        jax.clear_caches()
    print(report(options.problems))
