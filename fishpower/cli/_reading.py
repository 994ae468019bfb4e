"""Opening a command's tables: the flags that override what the reader detects, and those that join catches.

A command that reads several tables lists their arguments in `args.table_arguments` before it opens any, so
that a flag such as --where goes to the tables that have its columns.
"""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from fishpower._errors import InputError, suggestion, warn
from fishpower.cli import _flags
from fishpower.cli._flags import Flag, Group, column_list

if TYPE_CHECKING:
    from fishpower.tables.source import Source

Location = str | os.PathLike[str]

# Keeps these values apart from a command's own in the parsed arguments.
_PREFIX = "reading_"
_CODE_IN_COLUMN = re.compile(r"(.*\w.*?)=([^=]*)", re.DOTALL)


def _option(option: str, metavar: str, meaning: str, name: str = "", **settings: Any) -> Flag:
    return Flag(
        name or _flags.flag_of(option), meaning, metavar, dest=_PREFIX + option, keyword=option, **settings
    )


# One for each option of open_table.
READING = Group(
    "reading (each is detected unless given)",
    _option(
        "where", "CONDITION", "keep only these rows: \"species = 'COD' and depth < 400\"", action="append"
    ),
    _option(
        "blank_as_zero", "COLUMN", "a blank in these columns means zero; repeat for more", action="append"
    ),
    _option("encoding", "NAME", "such as utf-8, utf-16 or windows-1252"),
    _option("separator", "MARK", "between columns: comma, semicolon, tab, pipe, space or one character"),
    _option("decimal", "MARK", "the decimal mark: point or comma"),
    _option("thousands", "MARK", "between thousands: space, point, comma, apostrophe or none"),
    _option(
        "header_line", "N", "the line that names the columns, counting from 1", type=_flags.whole_number(1)
    ),
    _option(
        "missing",
        "TEXT",
        "a cell that means missing, in place of NA, NULL and the like, or COLUMN=TEXT for one column; "
        "repeat for more; '' for none",
        name="--missing-value",
        action="append",
    ),
    _option(
        "sheet", "NAME", "a sheet, or a table of an R or zip file, by name or number; '*' or A,B for several"
    ),
    _option("date_order", "ORDER", "dmy, mdy or ymd; excel or excel-1904 for a spreadsheet's day numbers"),
    _option("totals_row", "ACTION", "drop or keep a last row that may hold totals", choices=["drop", "keep"]),
)


def catch_flags(unit: str = "haul", *further: Flag) -> Group:
    """Return --catches, --tow and their kin. unit is what the command calls a tow."""
    return Group(
        f"catches with several rows a {unit}",
        Flag(
            "--catches",
            f"holds the catch, one row a species, length or age; a {unit} with no row caught 0",
            "FILE",
            action="append",
        ),
        Flag(
            "--catches-where",
            f"count only these rows as catch, and keep every {unit}: \"species = 'COD'\"; "
            "without --catches, one long table is both",
            "CONDITION",
            action="append",
        ),
        Flag("--catches-sheet", "their sheet, if it is not that of --sheet", "NAME"),
        column_list(
            "--tow",
            f"those that name a {unit} in both tables, such as year,ship,haul; its rows are added up",
            action="extend",
        ),
        *further,
    )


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

    options = {name: given for name, given in _flags.keywords(args, READING).items() if given is not None}
    if sheet:
        options["sheet"] = sheet
    if isinstance(paths, Sequence) and not isinstance(paths, str) and len(paths) == 1:
        paths = paths[0]
    codes = options.get("missing", [])
    by_column = {name: options.pop(name, []) for name in ("where", "blank_as_zero")}
    if any(map(_CODE_IN_COLUMN.fullmatch, codes)) or any(by_column.values()):
        options |= _by_column(paths, args, options, **by_column)
    if where:
        options["where"] = [*options.get("where", ()), *where]
    source = open_table(paths, **options)
    _flags.rejoin_columns(args, source)
    return source


def _by_column(
    paths: Location | Sequence[Location],
    args: argparse.Namespace,
    options: dict[str, Any],
    *,
    where: list[str],
    blank_as_zero: list[str],
) -> dict[str, Any]:
    """Return the options that name columns. Among several tables, each takes those that name its own."""
    from fishpower.tables.open import open_table
    from fishpower.tables.shared_options import columns_for_table, conditions_for_table

    codes = options.get("missing", [])
    if not (hasattr(args, "table_arguments") or "=" in "".join(codes) or "," in "".join(blank_as_zero)):
        return {"where": where, "blank_as_zero": blank_as_zero}  # no need to open a large sheet twice
    table = open_table(paths, **options)
    if not hasattr(args, "every_table"):
        args.every_table = _every_table(args, options)
    tables = [table, *args.every_table]

    def is_column(name: str) -> bool:
        return any(source.matches(name) for source in tables)

    missing: list[str | dict[str, str]] = []
    for code in codes:
        if (pair := _CODE_IN_COLUMN.fullmatch(code)) and is_column(pair[1]):
            missing += [{pair[1]: pair[2]}] if table.matches(pair[1]) else []
            continue
        if pair:
            near = suggestion(pair[1], [name for source in tables for name in source.columns])
            warn(f"There is no column {pair[1]!r}, so --missing-value takes {code!r} as a whole cell.{near}")
        missing.append(code)
    names = [name for text in blank_as_zero for name in ([text] if is_column(text) else text.split(","))]
    return {
        "where": conditions_for_table(where, table, tables) if len(tables) > 2 else where,
        "blank_as_zero": columns_for_table(names, table, tables),
        "missing": missing or None,
    }


def _every_table(args: argparse.Namespace, options: dict[str, Any]) -> list[Source]:
    """Open each file of `args.table_arguments`. A sheet with no file of its own is in the first one."""
    from fishpower.tables.open import open_table

    tables = []
    for name in getattr(args, "table_arguments", []):
        path = getattr(args, name, None)
        sheet = getattr(args, f"{name}_sheet", None)
        if path or sheet:
            with_sheet = options | ({"sheet": sheet} if sheet else {})
            files = path or getattr(args, args.table_arguments[0])
            tables += [
                open_table(file, **with_sheet) for file in (files if isinstance(files, list) else [files])
            ]
    return tables


def opened_catches(hauls: Location | Sequence[Location], args: argparse.Namespace) -> Source | None:
    """Return the table of catches, if the flags name one. It may lie in the file of the hauls."""
    if not (args.catches or args.catches_sheet or args.catches_where):
        return None
    return opened(args.catches or hauls, args, sheet=args.catches_sheet, where=args.catches_where or ())


def opened_logbook(args: argparse.Namespace) -> tuple[Source, Source | None]:
    """Return the logbook and its catches. Each takes the parts of --where that name its own columns."""
    if args.catches or args.catches_sheet:
        args.table_arguments = ["logbook", "catches"]
    return opened(args.logbook, args), opened_catches(args.logbook, args)


def refuse_catches(args: argparse.Namespace, reason: str) -> None:
    """For a run that reads no hauls."""
    if args.catches or args.catches_sheet or args.catches_where or args.tow:
        raise InputError(f"--catches and --tow join a logbook to its catches, and {reason}.")


def paths_of(*sources: Source | None) -> list[Location]:
    """Return the files behind some tables, which no output may replace."""
    return [path for source in sources if source is not None for path in source.paths]
