"""Text and tables on the terminal. Users' text is shown and never obeyed; no number is cut short."""

from __future__ import annotations

import errno
import os
import shlex
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, TextIO

from fishpower._errors import Forecast, gravest_first, handling_warnings, is_remark, printable
from fishpower._progress import is_terminal
from fishpower._result import column_names_of, format_cell
from fishpower._text import Summary

if TYPE_CHECKING:
    from fishpower._arrays import Table

_GAP = "   "
# What this run gives on standard error, which its summary does not repeat.
_warned: ContextVar[Sequence[str]] = ContextVar("fishpower_warned", default=())


@contextmanager
def showing_warnings(*, at_end: bool) -> Iterator[list[str]]:
    """Print each warning of a run once, and yield the list that gathers them.

    With at_end they follow the run's tables, the gravest first and the remarks last.
    """
    warned: list[str] = []

    def gather(message: str) -> None:
        if isinstance(message, Forecast):
            tell("note", message)
            return
        if message in warned:
            return
        warned.append(message)
        if not at_end:
            _tell_warning(message)

    token = _warned.set(warned)
    try:
        with handling_warnings(gather):
            yield warned
    finally:
        _warned.reset(token)
        if at_end and warned:
            with suppress(OSError):  # a closed pipe is dealt with by the next flush
                flush_output()
            for message in gravest_first(warned):
                _tell_warning(message)


def _tell_warning(message: str) -> None:
    tell("remark" if is_remark(message) else "warning", message)


def show_text(text: str = "") -> None:
    """Print lines of text, with any control character spelled out."""
    text = text._without(_warned.get()) if isinstance(text, Summary) else text
    with closing_pipe():
        print(_encodable(_spelled_out(text), sys.stdout))


def show_table(
    table: Table, *, title: str, columns: Sequence[str] | None = None, max_rows: int | None = None
) -> None:
    """Print a blank line, the title and the table, or its first max_rows rows and a count of the rest."""
    names = columns or column_names_of(table)
    header, *rows = zip(*(_aligned(name, table[name][:max_rows]) for name in names), strict=True)
    heading = _GAP.join(header)
    rule = "─" if _encoding_of(sys.stdout).lower().startswith("utf") else "-"
    lines = ["", _bold(printable(title)), _bold(heading), rule * _width(heading), *map(_GAP.join, rows)]
    with closing_pipe():
        print(_encodable("\n".join(lines), sys.stdout))
    if rest := len(table[names[0]]) - len(rows):
        show_text(f"... and {rest:,} more rows; --out DIR writes them all.")


def show_written(folder: object, names: Iterable[str]) -> None:
    """Say which files a command wrote, and where."""
    show_text(f"\nWrote {', '.join(names)} to {folder}")


def tell(kind: str, message: object) -> None:
    """Print a note, warning or error on standard error. If nobody reads that any more, the run goes on."""
    with suppress(OSError):
        print(f"{kind}:", _encodable(_spelled_out(str(message)), sys.stderr), file=sys.stderr, flush=True)


def flush_output() -> None:
    if sys.stdout is not None:  # as under pythonw
        with closing_pipe():
            sys.stdout.flush()


def _encoding_of(stream: TextIO | None) -> str:
    """A host's own stream may have none, and then takes any text."""
    return getattr(stream, "encoding", None) or "utf-8"


def _encodable(text: str, stream: TextIO | None) -> str:
    """A label that the terminal's encoding lacks must not cost the user the result."""
    encoding = _encoding_of(stream)
    return text.encode(encoding, "backslashreplace").decode(encoding)


@contextmanager
def closing_pipe() -> Iterator[None]:
    """Around a write to standard output: Windows calls a closed pipe an invalid argument."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.EINVAL:
            raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from error
        raise


def discard_if_closed(stream: TextIO | None) -> None:
    """Keep the interpreter's last flush from complaining about a closed pipe. Only for our own process."""
    if stream is None:
        return
    try:
        stream.flush()
    except OSError:
        with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def as_typed(words: Sequence[str]) -> str:
    """Return a command as this system's shell takes it. That of Windows knows no single quotes."""
    if sys.platform != "win32":
        return shlex.join(words)
    from subprocess import list2cmdline

    quoted = (list2cmdline([word]) for word in words)
    # The shell itself would act on these signs, as in --where depth>50.
    return " ".join(
        f'"{word}"' if set(word) & set("<>|&^(),;'") and word[0] != '"' else word for word in quoted
    )


def _spelled_out(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def _aligned(name: str, column: Table) -> list[str]:
    """Return a column's name and cells at one width. A wrapped line is ugly; a shortened number is wrong."""
    is_array = hasattr(column, "tolist")
    values = column.tolist() if is_array else column.to_list()
    cells = [printable(name), *(format_cell(value, name) for value in values)]
    widths = list(map(_width, cells))
    widest = max(widths)
    is_number = column.dtype.kind in "iuf" if is_array else column.dtype.is_numeric()
    pads = (" " * (widest - width) for width in widths)
    return [pad + cell if is_number else cell + pad for cell, pad in zip(cells, pads, strict=True)]


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def _bold(text: str) -> str:
    if not is_terminal(sys.stdout):
        return text
    from rich.console import Console

    console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
    # Captured, so that a closed pipe reaches main as an error and rich does not exit on its own.
    with console.capture() as captured:
        console.print(text, style="bold", end="")
    return captured.get()
