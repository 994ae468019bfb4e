"""The flags of `fishpower fit` for a core fleet, curves, creep, area weights and standardised effort."""

from __future__ import annotations

import argparse
import re
from typing import TYPE_CHECKING, Any

from fishpower._errors import InputError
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
    from fishpower.model.error_options import CLUSTERED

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
