"""`evidence` on centred hierarchies, with no draws and from NumPyro's default NUTS.

    python -m benchmarks.hierarchies

Even seeds simulate data from the model's prior, and odd seeds data with no spread between the
groups. Draws, truths and results are kept, so a run resumes. `--again` repeats the estimates.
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
from benchmarks.draws import nuts
from benchmarks.hierarchies.models import HIERARCHIES, Hierarchy
from benchmarks.store import Store, is_wrong, summary

STORE = Store("hierarchies")
ROUTES = ("no draws", "NUTS")
_MOST_WITHOUT_DRAWS = 256


@functools.cache
def hierarchy(name: str) -> Hierarchy:
    return HIERARCHIES[name]()


def data(name: str, seed: int) -> np.ndarray:
    return hierarchy(name).simulate(seed, spread=seed % 2 == 0)


def truths(name: str, seed: int) -> list[float]:
    return STORE.get(name, f"{seed}.truth", lambda: hierarchy(name).truths(data(name, seed)))


def draws(name: str, seed: int) -> dict[str, np.ndarray]:
    path = STORE.path(name, f"{seed}.npz")
    if not path.exists():
        np.savez(path, **nuts(hierarchy(name).model)(jax.random.key(seed), data(name, seed)))
    with np.load(path) as stored:
        return dict(stored)


def estimate(name: str, seed: int, route: str) -> dict[str, Any] | None:
    samples = draws(name, seed) if route == "NUTS" else None
    started = time.process_time()
    posterior = jc.from_numpyro(hierarchy(name).model, samples, (data(name, seed),))
    if samples is None and len(posterior.start) > _MOST_WITHOUT_DRAWS:
        return None
    result = jc.evidence(jax.random.key(seed), posterior)
    return summary(result) | {"seconds": time.process_time() - started}


def _cells(runs: list[dict[str, Any]]) -> list[Any]:
    if not runs:
        return [""] * 5
    misses, errors = (np.array([run[key] for run in runs]) for key in ("miss", "error"))
    return [
        f"{np.sqrt(np.mean(misses**2)):.4f}",
        f"{sum(run['reliable'] for run in runs)} of {len(runs)}",
        np.sum(np.abs(misses) <= 1.96 * errors),
        sum(run["reliable"] and is_wrong(run["miss"], run["error"]) for run in runs),
        f"{np.median([run['seconds'] for run in runs]):.0f}",
    ]


def report(names: list[str], seeds: range) -> str:
    tables = []
    for route in ROUTES:
        runs = {
            name: [
                run | {"miss": run["estimate"] - truths(name, seed)[0]}
                for seed in seeds
                if (run := STORE.get(name, f"{seed}.{route}"))
            ]
            for name in names
        }
        runs["all"] = [run for some in runs.values() for run in some]
        header = [route, "RMSE", "reliable", "covered", "silently wrong", "seconds"]
        tables.append(markdown(header, [[name, *_cells(x)] for name, x in runs.items() if x]))
    gap = max(np.ptp(truths(name, seed)) for name in names for seed in seeds)
    return "\n\n".join([*tables, f"The two computations of a truth differ by at most {gap:.1g}."])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=HIERARCHIES, default=list(HIERARCHIES))
    parser.add_argument("--routes", nargs="*", choices=ROUTES, default=ROUTES)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--again", action="store_true", help="forget our earlier estimates")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jc.EvidenceWarning)  # flags are counted instead
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    for name in options.problems:
        for seed in seeds:
            for route in options.routes:
                if options.again:
                    STORE.forget(name, f"{seed}.{route}")
                run = STORE.get(
                    name, f"{seed}.{route}", functools.partial(estimate, name, seed, route)
                )
                if run:
                    miss = run["estimate"] - truths(name, seed)[0]
                    print(f"{name}, seed {seed}, {route}: off by {miss:.4f}", run, flush=True)
        jax.clear_caches()
    print(report(options.problems, seeds))
