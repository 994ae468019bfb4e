"""The flags that override what the reader detects, for every command that reads a table."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from fishpower._errors import InputError, suggestion, warn
from fishpower.cli._options import rejoin_columns, whole_number

if TYPE_CHECKING:
    from fishpower.tables.source import Source

Location = str | os.PathLike[str]

# Keeps these values apart from a command's own in the parsed arguments.
_PREFIX = "reading_"
_CODE_IN_COLUMN = re.compile(r"(.*\w.*?)=([^=]*)", re.DOTALL)


def add_reading(parser: argparse.ArgumentParser, tables: Sequence[str] = ()) -> None:
    """Add one flag for each option of open_table. tables are the arguments that name one, if several do."""
    parser.set_defaults(table_arguments=tables)
    flags = parser.add_argument_group("reading (each is detected unless given)")

    def add(flag: str, metavar: str, meaning: str, option: str = "", **details: Any) -> None:
        dest = _PREFIX + (option or flag.replace("-", "_"))
        flags.add_argument(f"--{flag}", dest=dest, metavar=metavar, help=meaning, **details)

    add("where", "CONDITION", "keep only these rows: \"species = 'COD' and depth < 400\"", action="append")
    add("blank-as-zero", "COLUMN", "a blank in these columns means zero; repeat for more", action="append")
    add("encoding", "NAME", "such as utf-8, utf-16 or windows-1252")
    add("separator", "MARK", "between columns: comma, semicolon, tab, pipe, space or one character")
    add("decimal", "MARK", "the decimal mark: point or comma")
    add("thousands", "MARK", "between thousands: space, point, comma, apostrophe or none")
    add("header-line", "N", "the line that names the columns, counting from 1", type=whole_number(1))
    add(
        "missing-value",
        "TEXT",
        "a cell that means missing, in place of NA, NULL and the like, or COLUMN=TEXT for one column; "
        "repeat for more; '' for none",
        option="missing",
        action="append",
    )
    add("sheet", "NAME", "a sheet, or a table of an R or zip file, by name or number; '*' or A,B for several")
    add("date-order", "ORDER", "dmy, mdy or ymd; excel or excel-1904 for a spreadsheet's day numbers")
    add("totals-row", "ACTION", "drop or keep a last row that may hold totals", choices=["drop", "keep"])


def refuse_where(args: argparse.Namespace, reason: str) -> None:
    """For a run that reads no table: a condition that is passed over would look as if it had been applied."""
    if getattr(args, f"{_PREFIX}where", None):
        raise InputError(f"--where chooses rows of a table, and {reason}. Leave it out.")


def opened(
    paths: Location | Sequence[Location],
    args: argparse.Namespace,
    *,
    sheet: str | None = None,
    where: Sequence[str] = (),
) -> Source:
    """Return one or more files as one table, read as the flags say. Its `paths` lists the files.

    sheet takes the place of --sheet, and where adds conditions, for this table alone.
    """
    from fishpower.tables.open import open_table

    options = {
        name.removeprefix(_PREFIX): value
        for name, value in vars(args).items()
        if name.startswith(_PREFIX) and value is not None
    }
    if sheet:
        options["sheet"] = sheet
    if isinstance(paths, Sequence) and not isinstance(paths, str) and len(paths) == 1:
        paths = paths[0]
    codes = options.get("missing", [])
    by_column = {name: options.pop(name, []) for name in ("where", "blank_as_zero")}
    if any(map(_CODE_IN_COLUMN.fullmatch, codes)) or any(by_column.values()):
        options |= _by_column(paths, args, options, codes, **by_column)
    if where:
        options["where"] = [*options.get("where", ()), *where]
    source = open_table(paths, **options)
    rejoin_columns(args, source)
    return source


def _by_column(
    paths: Location | Sequence[Location],
    args: argparse.Namespace,
    options: dict[str, Any],
    codes: list[str],
    where: list[str],
    blank_as_zero: list[str],
) -> dict[str, Any]:
    """Return the options that name columns. Among several tables, each takes those that name its own."""
    from fishpower.tables.open import open_table
    from fishpower.tables.shared_options import own_columns, own_conditions

    arguments: Sequence[str] = getattr(args, "table_arguments", [])
    if not (arguments or "=" in "".join(codes) or "," in "".join(blank_as_zero)):
        return {"where": where, "blank_as_zero": blank_as_zero}  # no need to open a large sheet twice
    table = open_table(paths, **options)
    if not hasattr(args, "every_table"):
        args.every_table = []
        for name in arguments:
            path, sheet = getattr(args, name, None), getattr(args, f"{name}_sheet", None)
            if path or sheet:
                own = options | ({"sheet": sheet} if sheet else {})
                files = path or getattr(args, arguments[0])
                args.every_table += [
                    open_table(file, **own) for file in (files if isinstance(files, list) else [files])
                ]
    tables = [table, *args.every_table]

    def is_column(name: str) -> bool:
        return any(own.matches(name) for own in tables)

    missing: list[str | dict[str, str]] = []
    for code in codes:
        if (pair := _CODE_IN_COLUMN.fullmatch(code)) and is_column(pair[1]):
            missing += [{pair[1]: pair[2]}] if table.matches(pair[1]) else []
            continue
        if pair:
            near = suggestion(pair[1], [name for own in tables for name in own.columns])
            warn(f"There is no column {pair[1]!r}, so --missing-value takes {code!r} as a whole cell.{near}")
        missing.append(code)
    names = [own for text in blank_as_zero for own in ([text] if is_column(text) else text.split(","))]
    return {
        "where": own_conditions(where, table, tables) if len(tables) > 2 else where,
        "blank_as_zero": own_columns(names, table, tables),
        "missing": missing or None,
    }
