"""A progress bar that appears only on a terminal, and only once the work has proved long.

FISHPOWER_PROGRESS=0 turns it off.
"""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

SECONDS_BEFORE_SHOWING = 1.0
# The terminal has room for one bar: work inside other work, or on another thread, goes without.
_terminal = threading.Lock()


def is_terminal(stream: object) -> bool:
    """A host may have put anything with a `write` in the place of a standard stream, or None."""
    isatty = getattr(stream, "isatty", None)
    return isatty is not None and bool(isatty())


@contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with each amount of work done. description is ours, never a user's text."""
    is_wanted = is_terminal(sys.stderr) and os.environ.get("FISHPOWER_PROGRESS") != "0"
    if not is_wanted or not _terminal.acquire(blocking=False):
        yield lambda amount: None
        return
    start = time.monotonic()
    done = 0.0
    bar: Any = None
    with ExitStack() as stack:
        stack.callback(_terminal.release)

        def advance(amount: float) -> None:
            nonlocal bar, done
            done += amount
            if bar is None and time.monotonic() - start >= SECONDS_BEFORE_SHOWING:
                bar = stack.enter_context(_new_bar())
                bar.add_task(description, total=total, completed=done)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done)

        yield advance


def _new_bar() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeRemainingColumn

    columns = ("{task.description}", BarColumn(), "{task.completed:,.0f}", TimeRemainingColumn())
    # By default rich would put streams of its own in the place of the host's.
    console = Console(stderr=True)
    return Progress(*columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
