"""The flags of `fishpower fit` for a core fleet, curves, creep, area weights and standardised effort.

The flags that ask for a fit's diagnostics, and the tables that they write.

Several species in one `fishpower fit`: a folder for each, and their main tables stacked beside those.
"""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import fishpower as fp
from fishpower._errors import InputError, handling_warnings
from fishpower.cli import _options
from fishpower.cli._terminal import show_table

if TYPE_CHECKING:
    from fishpower.tables.source import Source


_SIZED = re.compile(r"(.+)[=:]([-+\d.,eE ]+)")
_ROWS_SHOWN = 24


def add_choices(parser: argparse.ArgumentParser) -> None:
    flags = parser.add_argument_group("model choices")
    for flag, meaning in [
        ("years", "the least years that a vessel of the core fleet has fished"),
        ("rows", "the least rows of such a vessel"),
        ("rows-per-year", "the least rows for a year to count in --min-years"),
    ]:
        flags.add_argument(
            f"--min-{flag}",
            type=_options.whole_number(1),
            default=1,
            metavar="N",
            help=f"{meaning} (default: 1)",
        )
    curves: dict[str, Any] = {"type": _sized, "action": "append", "default": []}
    flags.add_argument(
        "--spline",
        metavar="COLUMN[=DF]",
        help="a natural cubic spline (default: 4 df), or depth=20,60,400 for its knots; repeat for more",
        **curves,
    )
    flags.add_argument(
        "--polynomial", metavar="COLUMN[=DEGREE]", help="a polynomial (default: 2); repeat for more", **curves
    )
    flags.add_argument(
        "--creep",
        type=_rate,
        default=0.0,
        metavar="RATE",
        help="the yearly gain in efficiency to take out of the index, as 0.02 or 2%% (default: 0)",
    )
    flags.add_argument("--areas", metavar="FILE", help="the strata's areas, for an area-weighted index")
    flags.add_argument("--area-size", metavar="COLUMN", help="its column of areas (default: the only other)")
    flags.add_argument(
        "--empty-cells",
        choices=["impute", "common", "zero", "refuse"],
        help="the rule for a stratum that was not fished in some year (default: impute)",
    )
    flags.add_argument("--export-index", choices=["year", "area"], help="the index that --export takes")
    flags.add_argument(
        "--standardised-effort",
        "--standardized-effort",
        action="store_true",
        help="add effort x power x creep by vessel and year",
    )


def _sized(text: str) -> tuple[list[str], int | list[float] | None]:
    if not (match := _SIZED.fullmatch(text)):
        return _options.column_names(text), None
    try:
        size = [float(knot) for knot in match[2].split(",")] if "," in match[2] else int(match[2])
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be like depth, depth=3 or depth=20,60,400") from None
    return _options.column_names(match[1]), size


def _rate(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be a yearly rate, such as 0.02 or 2%") from None


def choice_options(args: argparse.Namespace, source: Source) -> dict[str, Any]:
    """Return the keywords of fp.fit, after refusing flags that would do nothing."""
    from fishpower.logbook.curves import DEFAULT_DF
    from fishpower.model.covariance.options import CLUSTERED

    for flag in ("area_size", "empty_cells", "export_index"):
        if getattr(args, flag) and not args.areas:
            raise InputError(f"--{flag.replace('_', '-')} needs --areas FILE.")
    if args.areas and (args.year is None or args.no_stratum):
        raise InputError("--areas needs a year and a stratum in the model. Give --year and --stratum.")
    if args.areas and bool(args.export) != bool(args.export_index):
        raise InputError(
            "With --areas there are two indices. Give --export with --export-index year or area."
        )
    if args.grouped and (args.areas or args.standardised_effort):
        raise InputError("--grouped cannot go with --areas or --standardised-effort. Leave it out.")
    for flag in ("standardised_effort", "reference_vessel", "traits"):
        if args.no_vessel and getattr(args, flag):
            raise InputError(f"--{flag.replace('_', '-')} needs vessels in the model. Leave out --no-vessel.")
    if args.no_vessel and args.se in CLUSTERED and not args.cluster:
        raise InputError(
            f"With no vessel, --se {args.se} needs to know what is independent. Add --cluster COLUMNS."
        )
    if args.no_effort and args.standardised_effort:
        raise InputError("--standardised-effort needs the effort. Leave out --no-effort.")
    options = {name: getattr(args, name) for name in ("min_years", "min_rows", "min_rows_per_year", "creep")}
    for kind, default in DEFAULT_DF.items():
        named = [
            (name, size) for names, size in getattr(args, kind) for name in _options.rejoined(names, source)
        ]
        options[f"{kind}s"] = {column: default if size is None else size for column, size in named}
        if len(options[f"{kind}s"]) < len(named):
            raise InputError(f"--{kind} names a column twice. Name each once.")
    return options


def show_choices(files: dict[str, Any]) -> None:
    if (table := files.get("area_index.csv")) is not None:
        facts = files["summary.json"]["area_index"]
        title = f"Area-weighted index (empty cells: {facts['empty_cells']:,}; {facts['rule']})"
        columns = ["level", "n", "estimate", "lower", "upper", "se", "area_fished", "imputed"]
        show_table(table, title=title, columns=columns)
    if (table := files.get("effort.csv")) is not None:
        columns = [name for name in table.columns if name not in ("se", "time")]
        show_table(table, title="Standardised effort", columns=columns, most_rows=_ROWS_SHOWN)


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


# Windows lets no folder have these names, and CON is a likely code for conger.
_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)[0-9¹²³]", re.IGNORECASE)


def catch_columns(typed: list[str] | None, source: Source) -> list[str]:
    """Split at commas, except in the very name of a column, such as 'Catch, kg'."""
    columns = []
    for text in typed or ["catch"]:
        try:
            is_one = "," not in text or source.matches(text)
            columns += [text] if is_one else _options.rejoined(_options.column_names(text), source)
        except argparse.ArgumentTypeError as error:
            raise InputError(f"--catch {error}.") from None
    return columns


def arguments_of_each(args: argparse.Namespace, species: list[str]) -> list[argparse.Namespace]:
    """Return the arguments with one catch each and, for several, a folder and warnings of their own."""
    each = [argparse.Namespace(**vars(args) | {"catch": column}) for column in species]
    taken: set[str] = set()
    for own in each if len(each) > 1 else ():
        # A column's name is the user's text: it must not lead out of the folder, nor into another's.
        folder = re.sub(r"[^\w-]+", "_", own.catch)[:60].strip("_") or "species"
        while folder.casefold() in taken or _DEVICE.fullmatch(folder):
            folder += "_"
        taken.add(folder.casefold())
        own.out = args.out and args.out / folder
        own.warnings = []
    return each


@contextmanager
def named(own: argparse.Namespace, several: bool) -> Iterator[None]:
    """Name the species in what the terminal shows, and keep its warnings for its own report."""
    if not several:
        yield
        return
    from fishpower.power.fit import about

    def keep(message: str) -> str:
        own.warnings.append(message)
        return message

    with about(own.catch), handling_warnings(keep):
        yield
