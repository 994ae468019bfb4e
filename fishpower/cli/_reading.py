"""The flags that override what the reader detects, for every command that reads a table."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from fishpower.cli._options import rejoin_columns, whole_number

if TYPE_CHECKING:
    from fishpower.tables.source import Source

Location = str | os.PathLike[str]

# Keeps these values apart from a command's own in the parsed arguments.
_PREFIX = "reading_"


def add_reading(parser: argparse.ArgumentParser) -> None:
    """Add one flag for each option of open_table."""
    flags = parser.add_argument_group("reading (each is detected unless given)")

    def add(flag: str, metavar: str, meaning: str, option: str = "", **details: Any) -> None:
        dest = _PREFIX + (option or flag.replace("-", "_"))
        flags.add_argument(f"--{flag}", dest=dest, metavar=metavar, help=meaning, **details)

    add("encoding", "NAME", "such as utf-8, utf-16 or windows-1252")
    add("separator", "MARK", "between columns: comma, semicolon, tab, pipe, space or one character")
    add("decimal", "MARK", "the decimal mark: point or comma")
    add("thousands", "MARK", "between thousands: space, point, comma, apostrophe or none")
    add("header-line", "N", "the line that names the columns, counting from 1", type=whole_number(1))
    add(
        "missing-value",
        "TEXT",
        "a cell that means missing, in place of NA, NULL and the like; repeat for more; '' for none",
        option="missing",
        action="append",
    )
    add("sheet", "NAME", "the sheet of a workbook, by name or by number from 1")
    add("date-order", "ORDER", "dmy, mdy or ymd; excel or excel-1904 for a spreadsheet's day numbers")
    add("totals-row", "ACTION", "drop or keep a last row that may hold totals", choices=["drop", "keep"])


def opened(paths: Location | Sequence[Location], args: argparse.Namespace) -> Source:
    """Return one or more files as one table, read as the flags say. Its `paths` lists the files."""
    from fishpower.tables.read import open_table

    options = {
        name.removeprefix(_PREFIX): value
        for name, value in vars(args).items()
        if name.startswith(_PREFIX) and value is not None
    }
    if isinstance(paths, Sequence) and not isinstance(paths, str) and len(paths) == 1:
        paths = paths[0]
    source = open_table(paths, **options)
    rejoin_columns(args, source)
    return source
