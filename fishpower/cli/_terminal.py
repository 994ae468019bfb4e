"""Text and tables on standard output. Users' text is shown and never obeyed; no number is cut short."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from fishpower._errors import printable
from fishpower._result import format_cell
from fishpower._text import Summary

if TYPE_CHECKING:
    import polars as pl

# Given the real width, rich would shorten cells to fit. A wrapped line is ugly; a shortened number is wrong.
_UNLIMITED_WIDTH = 1_000_000
# What this run has shown on standard error, which its summary does not repeat.
warned: list[str] = []


def show_text(text: str = "") -> None:
    """Print lines of text, with any control character spelled out."""
    text = text.without(warned) if isinstance(text, Summary) else text
    print("\n".join(map(printable, text.split("\n"))))


def show_table(
    table: pl.DataFrame, *, title: str, columns: Sequence[str] | None = None, most_rows: int | None = None
) -> None:
    """Print a blank line, the title and the table, or its first most_rows rows and a count of the rest."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    shown = table.select(table[name] for name in columns) if columns else table
    shown = shown.head(most_rows) if most_rows else shown
    layout = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name, dtype in shown.schema.items():
        layout.add_column(Text(printable(name)), justify="right" if dtype.is_numeric() else "left")
    for row in shown.iter_rows():
        layout.add_row(*(Text(format_cell(*cell)) for cell in zip(row, shown.columns, strict=True)))

    # Captured, so that a closed pipe reaches main as an error and rich does not exit on its own.
    console = Console(width=_UNLIMITED_WIDTH, height=25, highlight=False)
    with console.capture() as captured:
        console.print()
        console.print(Text(printable(title), style="bold"))
        console.print(layout)
    sys.stdout.write(captured.get())
    if shown.height < table.height:
        show_text(f"... and {table.height - shown.height:,} more rows; --out DIR writes them all.")


def show_written(folder: object, names: Iterable[str]) -> None:
    """Say which files a command wrote, and where."""
    show_text(f"\nWrote {', '.join(names)} to {folder}")
