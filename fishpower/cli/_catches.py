"""The flags that join a table of hauls to one of catches, for logbooks and surveys alike."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

from fishpower._errors import InputError
from fishpower.cli import _options
from fishpower.cli._reading import Location, opened

if TYPE_CHECKING:
    from fishpower.tables.source import Source


def add_catches(parser: argparse.ArgumentParser, unit: str = "haul") -> _options.Flags:
    """Add --catches, --tow and their kin; return their group. unit is what the command calls a tow."""
    flags = parser.add_argument_group(f"catches with several rows a {unit}")
    flags.add_argument(
        "--catches",
        action="append",
        metavar="FILE",
        help=f"holds the catch, one row a species, length or age; a {unit} with no row caught 0",
    )
    flags.add_argument(
        "--catches-where",
        action="append",
        metavar="CONDITION",
        help=f"count only these rows as catch, and keep every {unit}: \"species = 'COD'\"; "
        "without --catches, one long table is both",
    )
    flags.add_argument("--catches-sheet", metavar="NAME", help="their sheet, if it is not that of --sheet")
    flags.add_argument(
        "--tow",
        type=_options.column_names,
        action="extend",
        metavar="COLUMNS",
        help=f"those that name a {unit} in both tables, such as year,ship,haul; its rows are added up",
    )
    return flags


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
