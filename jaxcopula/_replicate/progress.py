"""Progress on standard error: a bar in a terminal, and an occasional line anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 10.0


@contextmanager
def show_progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the number of replicates finished since its last call."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield _line_printer(description, total)
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=2,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(description, total=total)
        yield lambda count: bar.advance(task, count)


def _line_printer(description: str, total: int) -> Callable[[int], None]:
    started = last_line = time.monotonic()
    finished = 0

    def advance(count: int) -> None:
        nonlocal finished, last_line
        finished += count
        now = time.monotonic()
        if now - last_line >= _SECONDS_BETWEEN_LINES:
            last_line = now
            line = f"{description}: {finished}/{total} after {now - started:.0f} s"
            print(line, file=sys.stderr, flush=True)

    return advance
