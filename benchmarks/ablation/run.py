"""Which routes of `evidence` does some benchmark miss?

    python -m benchmarks.ablation [--switches NAME ...] [--cases PATTERN]

Every case is first run as it is, which shows the routes that it follows. Then each route is
switched off, in a process of its own, and its cases are run again until it is clearly missed.
Results are kept for each version of the package's code, so a run resumes.
"""

import argparse
import contextlib
import functools
import multiprocessing
import pkgutil
import re
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import jax

import jaxcopula as jc
from benchmarks.ablation.cases import CASES
from benchmarks.ablation.switches import SWITCHES
from benchmarks.accuracy_report import markdown
from benchmarks.store import FOLDER, Store, code_version, is_wrong, summary

Outcome = dict[str, Any]
_ALL_ON = "on"
_CLEAR_LEAD = 2  # of the cases that are worse without a route, over those that are better
_LEAST_ERROR = 0.002  # below which no loss of precision counts
_CASES_A_PROCESS = 100  # whose compiled programs would fill the memory


def _store(switch: str) -> Store:
    return Store(f"ablation/{code_version()}/{''.join(filter(str.isalnum, switch))}")


def _replacing(target: str, replacement: Callable[..., Any]) -> Any:
    """Return a context in which the replacement is called, with the original as well."""
    owner, _, name = f"jaxcopula.{target}".rpartition(".")
    holder = pkgutil.resolve_name(owner)
    original = getattr(holder, name)
    return mock.patch.object(holder, name, lambda *x, **y: replacement(original, *x, **y))


def _run(name: str) -> Outcome:
    case, routes = CASES[name](), set()

    def watching(switch: str, original: Any, *arguments: Any, **options: Any) -> Any:
        result = original(*arguments, **options)
        if result is not None and result is not False:
            routes.add(switch)
        return result

    with contextlib.ExitStack() as stack:
        for label, switch in SWITCHES.items():
            watcher = functools.partial(watching, label)
            stack.enter_context(_replacing(switch.watched or switch.target, watcher))
        started = time.process_time()
        try:
            result = jc.evidence(jax.random.key(0), case.build())
            outcome = summary(result) | {"cost": int(result.diagnostics["num_evaluations"])}
            outcome["miss"] = outcome.pop("estimate") - case.truth
        except ValueError as error:
            outcome = {"reliable": False, "flags": [str(error)]}
    seconds = time.process_time() - started
    return outcome | {
        "healthy": bool(case.is_healthy),
        "routes": sorted(routes),
        "seconds": seconds,
    }


def loss(new: Outcome, old: Outcome) -> str:
    """Say how the new outcome is worse than the old, if it is."""
    new_wrong, old_wrong = (x["reliable"] and is_wrong(x["miss"], x["error"]) for x in (new, old))
    if new_wrong or old_wrong:
        return f"silently off by {new['miss']:.2g}" if not old_wrong else ""
    if not old["reliable"]:
        return ""
    if not new["reliable"]:
        return "flagged"
    if new["error"] > 2 * max(old["error"], _LEAST_ERROR):
        return f"{new['error'] / old['error']:.1f} times the error"
    if new["cost"] > 2 * old["cost"] and new["error"] > old["error"] / 1.5:
        return f"{new['cost'] / old['cost']:.1f} times the evaluations"
    return ""


def _cases_of(switch: str, names: list[str]) -> list[tuple[str, Outcome]]:
    """Return the cases that follow a route, the likeliest to miss it and the quickest first."""
    usual, first = _store(_ALL_ON), SWITCHES[switch].first
    found = [(x, old) for x in names if (old := usual.get(x, "run")) and switch in old["routes"]]
    return sorted(found, key=lambda x: (not re.search(first, x[0]), x[1]["seconds"]))


def _prepare_process() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jc.EvidenceWarning)
    jc.keep_compilations(FOLDER / "compilations")


def run_as_it_is(names: list[str]) -> None:
    store = _store(_ALL_ON)
    for name in names:
        store.get(name, "run", functools.partial(_run, name))


def run_without(switch: str, names: list[str]) -> None:
    store, lead = _store(switch), 0
    with _replacing(SWITCHES[switch].target, SWITCHES[switch].off):
        for name, old in _cases_of(switch, names):
            new = store.get(name, "run", functools.partial(_run, name))
            lead += bool(loss(new, old)) - bool(loss(old, new))
            if lead >= _CLEAR_LEAD:
                return


def report(switches: list[str], names: list[str]) -> str:
    rows = []
    for switch in switches:
        cases, store = _cases_of(switch, names), _store(switch)
        pairs = [(name, new, old) for name, old in cases if (new := store.get(name, "run"))]
        worse = [f"{name} ({how})" for name, new, old in pairs if (how := loss(new, old))]
        better = sum(bool(loss(old, new)) for _, new, old in pairs)
        rows.append([switch, len(cases), len(pairs), better, len(worse), "; ".join(worse[:2])])
    return markdown(["route", "cases", "run without it", "better", "worse", "such as"], rows)


def _in_a_new_process(function: Callable[..., None], *arguments: Any) -> None:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare_process) as pool:
        pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--switches", nargs="*", choices=SWITCHES, default=list(SWITCHES))
    parser.add_argument("--cases", default="", help="a regular expression for their names")
    parser.add_argument("--report", action="store_true", help="only print what is stored")
    options = parser.parse_args()
    names = [name for name in CASES if re.search(options.cases, name)]
    if not options.report:
        usual = _store(_ALL_ON)
        missing = [name for name in names if usual.get(name, "run") is None]
        for start in range(0, len(missing), _CASES_A_PROCESS):
            _in_a_new_process(run_as_it_is, missing[start : start + _CASES_A_PROCESS])
        for switch in options.switches:
            _in_a_new_process(run_without, switch, names)
    print(report(options.switches, names))
