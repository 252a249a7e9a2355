"""How often is `evidence` wrong while it says that it is reliable?

    python -m benchmarks.stress          # a thousand runs, in about an hour
    python -m benchmarks.stress --quick  # the short form: under ten minutes, and less a second time

Each seed draws a family, a size and a fault. Results are kept for each version of the package's
code, so a run resumes, and several processes may share the seeds with `--part`.
"""

import argparse
import collections
import functools
import time
import warnings
from typing import Any

import jax
import numpy as np

import jaxcopula as jc
from benchmarks.accuracy_report import markdown
from benchmarks.store import FOLDER, Store, code_version, is_wrong, summary
from benchmarks.stress import draws, shapes
from benchmarks.stress.case import Case

_OTHERS = (shapes.centred_funnel, shapes.many_aliases, shapes.partial_symmetry, draws.without_draws)
_QUICK_RUNS = 80
_RUNS_BETWEEN_CLEARINGS = 250  # of compiled programs, which would fill the memory


def case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    if seed % 5 == 4:
        return _OTHERS[seed // 5 % len(_OTHERS)](rng)
    return draws.with_draws(rng, is_healthy=seed % 2 == 0)


def run(seed: int) -> dict[str, Any]:
    chosen, started = case(seed), time.process_time()
    outcome = {"family": chosen.family, "kind": chosen.kind, "healthy": bool(chosen.is_healthy)}
    try:
        outcome |= summary(jc.evidence(jax.random.key(seed), chosen.build()))
    except ValueError as error:
        return outcome | {"reliable": False, "wrong": False, "hidden": False, "flags": [str(error)]}
    miss = outcome.pop("estimate") - chosen.truth
    wrong = outcome["reliable"] and is_wrong(miss, outcome["error"])
    hidden = wrong and chosen.lacks_hidden_modes(miss)
    seconds = round(time.process_time() - started, 1)
    return outcome | {
        "miss": miss,
        "wrong": wrong and not hidden,
        "hidden": hidden,
        "seconds": seconds,
    }


def report(outcomes: list[dict[str, Any]]) -> str:
    groups = collections.defaultdict(list)
    for outcome in sorted(outcomes, key=lambda outcome: (not outcome["healthy"], outcome["kind"])):
        groups[outcome["kind"]].append(outcome)
    groups["healthy"] = [outcome for outcome in outcomes if outcome["healthy"]]
    groups["damaged"] = [outcome for outcome in outcomes if not outcome["healthy"]]
    rows = [
        [
            name,
            len(runs),
            sum(not run["reliable"] for run in runs),
            *(sum(run[key] for run in runs) for key in ("wrong", "hidden")),
        ]
        for name, runs in (groups | {"all": outcomes}).items()
    ]
    header = ["draws", "runs", "flagged or refused", "silently wrong", "lacking a hidden mode"]
    return markdown(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--quick", dest="runs", action="store_const", const=_QUICK_RUNS)
    parser.add_argument("--seeds", type=int, nargs="+", help="run just these")
    parser.add_argument("--part", type=int, nargs=2, default=(1, 1), metavar=("NUMBER", "OF"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jc.EvidenceWarning)
    jc.keep_compilations(FOLDER / "compilations")  # which would take most of the time

    store, outcomes = Store(f"stress/{code_version()}"), []
    seeds = options.seeds or range(options.first_seed, options.first_seed + options.runs)
    for seed in np.array_split(seeds, options.part[1])[options.part[0] - 1].tolist():
        outcomes.append(outcome := store.get(str(seed), "run", functools.partial(run, seed)))
        is_notable = (
            outcome["wrong"] or outcome["hidden"] or outcome["healthy"] > outcome["reliable"]
        )
        if is_notable or options.seeds:
            print(f"seed {seed}: {outcome}", flush=True)
        if len(outcomes) % _RUNS_BETWEEN_CLEARINGS == 0:
            jax.clear_caches()
    print(report(outcomes))
