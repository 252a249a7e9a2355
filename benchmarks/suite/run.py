"""The loop over cases, and the store that lets it resume."""

import functools
import itertools
import math
import time
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures.process import BrokenProcessPool
from typing import NamedTuple

import jax

import jaxcopula as jc
from benchmarks.case import Case, Outcome, summary
from benchmarks.memory import peak_gigabytes
from benchmarks.processes import in_a_new_process
from benchmarks.store import FOLDER, Store, code_version, is_wrong
from benchmarks.suite.groups import GROUPS

OURS = "evidence"


class Job(NamedTuple):
    group: str
    problem: str
    draws: str
    seed: int

    def case(self) -> Case:
        (series,) = (x for x in GROUPS[self.group] if x[:2] == (self.problem, self.draws))
        return series.case(self.seed)


def judge(case: Case, method: Callable[[], Outcome]) -> Outcome:
    """Time a method, and compare its answer with the truth. A refusal counts as a flag."""
    started = time.process_time()
    try:
        found = method()
    except ValueError as refusal:
        found = {"estimate": math.nan, "reliable": False, "flags": [str(refusal)]}
    found = {"seconds": time.process_time() - started, "gigabytes": peak_gigabytes()} | found
    miss = float(found["estimate"] - case.truth)
    error = math.hypot(found.get("error", math.nan), case.truth_error)
    # A tool that gives no verdict is never silently wrong.
    wrong = found.get("reliable", False) and is_wrong(miss, error)
    hidden = wrong and bool(case.lacks_hidden_modes(miss))
    return found | {
        "family": str(case.family),
        "kind": str(case.kind),
        "healthy": bool(case.is_healthy),
        "miss": miss,
        "covered": None if math.isnan(error) else abs(miss) <= 1.96 * error,
        "wrong": wrong and not hidden,
        "hidden": hidden,
        "gap": None if case.second_truth is None else float(abs(case.truth - case.second_truth)),
    }


class Runner(NamedTuple):
    peers: tuple[str, ...] = ()
    is_cold: bool = False

    def run(self, jobs: list[Job]) -> bool:
        """Give each problem a process, do what is not yet stored, and say if nothing crashed."""
        methods, succeeded = (OURS, *self.peers), True
        missing = [job for job in jobs if any(self._kept(job, x) is None for x in methods)]
        for (group, problem), same in itertools.groupby(missing, lambda job: job[:2]):
            try:
                succeeded &= in_a_new_process(self._run_here, list(same))
            except BrokenProcessPool:
                print(f"{group}, {problem}: the process died.", flush=True)
                succeeded = False
        return succeeded

    def stored(self, jobs: list[Job]) -> list[Outcome]:
        return [
            outcome | job._asdict() | {"method": method}
            for job in jobs
            for method in (OURS, *self.peers)
            if (outcome := self._kept(job, method))
        ]

    def _kept(self, job: Job, method: str, compute: Callable[[], Outcome] | None = None) -> Outcome:
        store = Store(f"suite/{code_version()}{'-cold' * self.is_cold}/{job.group}")
        return store.get(job.problem, f"{job.draws}.{job.seed}.{method}", compute)

    def _run_here(self, jobs: list[Job]) -> bool:
        jax.config.update("jax_enable_x64", True)
        warnings.simplefilter("ignore", jc.EvidenceWarning)  # flags are counted instead
        if self.is_cold:
            jax.config.update("jax_enable_compilation_cache", False)
        else:
            jc.keep_compilations(FOLDER / "compilations")  # which would take most of the time
        succeeded = True
        for job in jobs:
            try:
                self._run_one(job)
            except Exception:  # nothing is stored, so the next run tries this case again
                print(f"{job} crashed.\n{traceback.format_exc()}", flush=True)
                succeeded = False
        return succeeded

    def _run_one(self, job: Job) -> None:
        case = job.case()

        def estimate() -> Outcome:
            return summary(case.estimator(jax.random.key(job.seed), case.build()))

        ours = self._kept(job, OURS, functools.partial(judge, case, estimate))
        verdict = "WRONG" if ours["wrong"] else "reliable" if ours["reliable"] else "flagged"
        figures = f"off by {ours['miss']:+.4f}, {verdict}, {ours['seconds']:.1f} s"
        print(f"{job.group}, {case.family}, {case.kind}, seed {job.seed}: {figures}", flush=True)
        for name in self.peers:
            # An empty outcome records that this peer does not take this case.
            compute: Callable[[], Outcome] = dict
            if name in case.peers:
                method = functools.partial(case.peers[name], ours.get("evaluations", 0))
                compute = functools.partial(judge, case, method)
            self._kept(job, name, compute)
