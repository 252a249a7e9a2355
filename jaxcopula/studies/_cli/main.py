"""Parsing the command line, and turning a user's mistake into one line and an exit status."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path

import jax
from rich.console import Console

from jaxcopula._runtime.escaping import printable
from jaxcopula.studies._cli import process
from jaxcopula.studies._cli.demo import run_demo
from jaxcopula.studies._cli.study import STUDIES, run_study_command

_INTERRUPTED = 130
_BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(argv)
    previous_hook, sys.unraisablehook = sys.unraisablehook, _exit_on_lost_interrupt
    try:
        process.compile_quickly()
        process.keep_compilations()
        if options.command == "study":
            process.use_every_core()
        with jax.enable_x64(not options.float32):
            options.run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _interrupted()
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (ValueError, OSError, MemoryError) as error:
        print(f"jaxcopula: error: {printable(str(error))}", file=sys.stderr)
        return 1
    finally:
        sys.unraisablehook = previous_hook
    return 0


def _interrupted() -> int:
    print("\njaxcopula: interrupted.", file=sys.stderr, flush=True)
    return _INTERRUPTED


def _exit_on_lost_interrupt(unraisable: "sys.UnraisableHookArgs") -> None:
    """Ctrl-C can land in JAX's garbage-collection callback, where Python would only print it."""
    if issubclass(unraisable.exc_type, KeyboardInterrupt):
        Console(stderr=True).show_cursor()  # the progress bar hides it
        os._exit(_interrupted())
    sys.__unraisablehook__(unraisable)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxcopula", description="Marginal likelihoods and Bayes factors from posterior draws."
    )
    parser.add_argument("--version", action="version", version=f"jaxcopula {_version()}")
    commands = parser.add_subparsers(dest="command", required=True)

    summary = "compare three regressions on the low-birthweight data"
    demo = commands.add_parser("demo", help=summary, description=summary)
    demo.set_defaults(run=run_demo)

    summary = "run one of the paper's studies, and print our figures beside its own"
    study = commands.add_parser("study", help=summary, description=summary)
    study.set_defaults(run=run_study_command)
    study.add_argument("name", choices=STUDIES, help="which study")
    study.add_argument(
        "--replicates",
        type=_whole_number(1, 10**7),
        default=50,
        metavar="N",
        help="runs of each random method in each cell (default: 50)",
    )
    study.add_argument(
        "--methods",
        type=lambda text: [label.strip() for label in text.split(",")],
        metavar="A,B",
        help="the rows to run, such as L1,CL2,evidence (default: all)",
    )
    study.add_argument("--json", action="store_true", help="print only a JSON list of rows")
    study.add_argument(
        "--out",
        type=Path,
        metavar="PATH",
        help="a folder for the rows and for checkpoints, from which the same command resumes; "
        "or a .json or .csv file for the rows alone",
    )
    for command in (demo, study):
        command.add_argument(
            "--seed",
            type=_whole_number(0, 2**31 - 1),
            default=0,
            metavar="N",
            help="the random seed (default: 0)",
        )
        command.add_argument("--float32", action="store_true", help="use single precision")
    return parser


def _whole_number(lowest: int, highest: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if text.isdecimal() and lowest <= int(text) <= highest:
            return int(text)
        raise argparse.ArgumentTypeError(
            f"must be a whole number from {lowest} to {highest:,}, not {text!r}"
        )

    return parse


def _version() -> str:
    try:
        return metadata.version("jaxcopula")
    except metadata.PackageNotFoundError:
        return "(not installed)"
