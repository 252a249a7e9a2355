"""Progress on standard error: bars in a terminal or notebook, and occasional lines in a log."""

import contextlib
import contextvars
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

Advance = Callable[[int], None]

_SECONDS_BETWEEN_LINES = 10.0
# A terminal has room for one live display, so a task inside another adds a bar to that one.
_display: contextvars.ContextVar[Any] = contextvars.ContextVar("display", default=None)
_hidden = contextvars.ContextVar("hidden", default=False)


@contextlib.contextmanager
def show_progress(
    label: str,
    total: int | None,
    *,
    delay: float = 0.0,
    in_logs: bool = False,
    keep: bool = False,
    hide: bool = False,
) -> Iterator[Advance]:
    """Yield a function to call with the amount of work finished since its last call.

    Args:
        label: What is being done.
        total: How much work there is, if that is known.
        delay: Seconds before the bar appears, since a quick task's would only flicker.
        in_logs: Where there is no terminal, print a line now and then.
        keep: Leave the finished bar in view, wherever standard error leads.
        hide: Show nothing, and nothing of the tasks inside this one but those to be kept.
    """
    from rich.console import Console

    with contextlib.ExitStack() as stack:
        bars, console = _display.get(), Console(stderr=True)
        if hide or (_hidden.get() and not keep):
            stack.callback(_hidden.reset, _hidden.set(True))
            yield lambda count: None
            return
        if bars is not None:
            task = bars.add_task(label, total=total)
            stack.callback(bars.remove_task, task)
            if keep:
                stack.callback(lambda: console.print(bars.make_tasks_table(bars.tasks[-1:])))
        elif keep or console.is_terminal or console.is_jupyter:
            bars = stack.enter_context(_live_bars(console, delay, keep))
            task = bars.add_task(label, total=total)
        else:
            yield _line_printer(console, label, total) if in_logs else lambda count: None
            return
        yield lambda count: bars.advance(task, count)


@contextlib.contextmanager
def _live_bars(console: Any, delay: float, keep: bool) -> Iterator[Any]:
    from rich import progress

    bars = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn("{task.completed:.0f}/{task.total:.0f}"),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        transient=not keep,
        refresh_per_second=4,
        redirect_stdout=False,
    )
    # A timer, because the caller may spend the whole delay inside one compilation.
    timer = threading.Timer(delay, bars.start)
    token = _display.set(bars)
    try:
        timer.start()
        if keep or not delay:
            timer.join()
        yield bars
    finally:
        _display.reset(token)
        timer.cancel()
        timer.join()
        if bars.live.is_started:
            bars.stop()


def _line_printer(console: Any, label: str, total: int | None) -> Advance:
    started = last_line = time.monotonic()
    finished = 0

    def advance(count: int) -> None:
        nonlocal finished, last_line
        finished += count
        now = time.monotonic()
        if now - last_line >= _SECONDS_BETWEEN_LINES:
            last_line = now
            console.out(f"{label}: {finished}/{total} after {now - started:.0f} s", highlight=False)

    return advance
