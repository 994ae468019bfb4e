"""The flags that ask for a fit's diagnostics, and the tables that they write."""

from __future__ import annotations

import argparse
from contextlib import suppress
from typing import Any

import fishpower as fp
from fishpower._errors import InputError
from fishpower.cli import _options

_NEEDS = {
    "diagnostics": "out",
    "time": "out",
    "coordinates": "out",
    "traits": "out",
    "projected": "coordinates",
    "trait": "traits",
    "log_trait": "traits",
}


def add_diagnostics(parser: argparse.ArgumentParser) -> None:
    """Add --diagnostics, the flags of those that need more data, and --no-report."""
    flags = parser.add_argument_group("diagnostics (written to --out)")
    columns: dict[str, Any] = {"type": _options.column_names, "metavar": "COLUMNS"}
    flags.add_argument("--diagnostics", action="store_true", help="write the diagnostics as tables too")
    flags.add_argument(
        "--time",
        help="dates or numbers, or year,month, for correlation in time (default: the year)",
        **columns,
    )
    flags.add_argument(
        "--coordinates",
        type=_options.column_names,
        metavar="LON,LAT",
        help="for maps, and correlation in space",
    )
    flags.add_argument("--projected", action="store_true", help="the coordinates are on a plane, not degrees")
    flags.add_argument(
        "--traits", metavar="FILE", help="a table with one row a vessel, to explain the powers"
    )
    flags.add_argument("--trait", action="extend", help="its columns to use (default: all)", **columns)
    flags.add_argument("--log-trait", action="extend", help="its columns to use as logarithms", **columns)
    flags.add_argument("--no-report", action="store_true", help="skip report.html, which saves time")


def check_diagnostics(args: argparse.Namespace) -> None:
    """Refuse flags that would do nothing. The logbook is open, so its columns' names are whole."""
    if args.coordinates and len(args.coordinates) != 2:
        raise InputError("--coordinates must name two columns, such as longitude,latitude.")
    for flag, needed in _NEEDS.items():
        if getattr(args, flag) and not getattr(args, needed):
            raise InputError(f"--{flag.replace('_', '-')} needs --{needed}.")


def asked_for(args: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """Return the arguments of the diagnostics that need more data."""
    asked: dict[str, dict[str, Any]] = {}
    if args.time:
        asked["time_correlation"] = {"time": args.time}
    if args.coordinates:
        x, y = args.coordinates
        asked["space_correlation"] = asked["grid"] = {"x": x, "y": y, "degrees": not args.projected}
    if args.traits:
        # A file that cannot be read is reported with the diagnostic that needs it.
        with suppress(InputError, OSError):
            _options.rejoin_columns(args, fp.open_table(args.traits))
        asked["traits"] = {"table": args.traits, "columns": args.trait, "log": args.log_trait or ()}
        asked["traits"]["confidence"] = args.confidence
    return asked
