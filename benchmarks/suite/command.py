"""`evidence` against known truths: its error, its intervals, its flags and its time.

    python -m benchmarks.suite --short  # a few cases of every group
    python -m benchmarks.suite --groups easy --draws NUTS --runs 8
    python -m benchmarks.suite --groups easy --peers "R normal" "R warp3"
    python -m benchmarks.suite --list

Results are kept for each version of the package's code, so a run resumes. Draws and truths are kept
for all versions. Both are in the user's cache folder, or in JAXCOPULA_BENCHMARK_FOLDER. The exit
status is 1 if a case crashed.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jaxcopula as jc
from benchmarks import easy
from benchmarks.case import Series
from benchmarks.modes.peers import PEERS
from benchmarks.store import code_version
from benchmarks.suite import beside, report
from benchmarks.suite.groups import GROUPS
from benchmarks.suite.run import Job, Runner


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    everything = [series for catalogue in GROUPS.values() for series in catalogue]
    add = parser.add_argument
    add("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    add("--problems", nargs="+", choices=sorted({x.problem for x in everything}), metavar="NAME")
    add("--draws", nargs="+", choices=sorted({x.draws for x in everything}))
    seeds = parser.add_mutually_exclusive_group().add_argument
    seeds("--short", action="store_true", help="the short form")
    seeds("--runs", type=int, help="how many seeds each problem gets, if not its usual number")
    seeds("--seeds", type=int, nargs="+", help="run just these, and print each result")
    add("--first-seed", type=int, default=0)
    add("--part", type=int, nargs=2, default=(1, 1), metavar=("NUMBER", "OF"))
    add("--peers", nargs="+", choices=[*easy.PEERS, *PEERS], default=[], help="other methods too")
    add("--cold", action="store_true", help="keep no compilations on disk, for true first calls")
    add("--plot", type=Path, help="where to save a plot of each method's errors")
    only = parser.add_mutually_exclusive_group().add_argument
    only("--list", action="store_true", help="list the chosen problems, and run nothing")
    only("--report", action="store_true", help="report what is stored, and run nothing")
    return parser


def _seeds(series: Series, options: argparse.Namespace) -> Sequence[int]:
    if options.short:
        return series.short_seeds
    first = options.first_seed
    return options.seeds or range(first, first + (options.runs or series.num_seeds))


def _chosen(group: str, options: argparse.Namespace) -> list[Job]:
    jobs = [
        Job(group, series.problem, series.draws, seed)
        for series in GROUPS[group]
        if series.problem in (options.problems or [series.problem])
        if series.draws in (options.draws or [series.draws])
        for seed in _seeds(series, options)
    ]
    # Neighbours share their compilations, so a part is a stretch of each group.
    number, count = options.part
    return jobs[len(jobs) * (number - 1) // count : len(jobs) * number // count]


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if not 1 <= options.part[0] <= options.part[1]:
        parser.error("--part takes a number from 1 up, and then how many parts there are")
    jobs = [job for group in options.groups for job in _chosen(group, options)]
    if not jobs:
        parser.error("no case fits these options; see --list")
    if options.list:
        print(report.listing(jobs))
        return 0
    print(f"Measuring {Path(jc.__file__).parent}, whose digest is {code_version()}.", flush=True)
    runner = Runner(tuple(options.peers), options.cold)
    succeeded = options.report or runner.run(jobs)
    runs = runner.stored(jobs)
    print(report.tables(runs, every_run=bool(options.seeds)))
    if options.peers:
        print(beside.gains(runs))
    if options.plot:
        beside.plot(runs, options.plot)
    return 0 if succeeded else 1
