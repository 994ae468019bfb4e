"""What the commands on logbooks share: the flags of the model, and the display of effects."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from fishpower._result import column_names_of
from fishpower.cli import _options
from fishpower.cli._terminal import show_table

if TYPE_CHECKING:
    from fishpower._arrays import Table


def add_model(parser: argparse.ArgumentParser, *, several_species: bool = False) -> _options.Flags:
    """Add the logbook and the flags that name its columns; return their group."""
    parser.add_argument(
        "logbook", nargs="+", metavar="LOGBOOK", help="a table with one row a haul; several are read as one"
    )
    flags = parser.add_argument_group("model")
    if several_species:
        meaning = "the catch, or one column a species, such as cod,ling (default: catch)"
        flags.add_argument("--catch", action="append", metavar="COLUMNS", help=meaning)
    else:
        _options.add_column(flags, "catch", "the catch")
    effort = flags.add_mutually_exclusive_group()
    _options.add_column(effort, "effort", "the fishing effort")
    effort.add_argument("--no-effort", action="store_true", help="the catch column is a CPUE already")
    vessel = flags.add_mutually_exclusive_group()
    _options.add_column(vessel, "vessel", "the vessel")
    if several_species:
        vessel.add_argument("--no-vessel", action="store_true", help="the table has none, as when aggregated")
    several: dict[str, Any] = {"type": _options.column_names, "default": [], "metavar": "COLUMNS"}
    stratum = flags.add_mutually_exclusive_group()
    stratum.add_argument(
        "--stratum",
        action="extend",
        help="the stratum, or columns to cross, such as area,month (default: stratum)",
        **several,
    )
    stratum.add_argument("--no-stratum", action="store_true", help="leave strata out of the model")
    add_year(flags)
    flags.add_argument(
        "--factor", action="append", help="a further factor, or columns to cross; repeat for more", **several
    )
    flags.add_argument("--covariate", action="extend", help="numeric columns, each with a slope", **several)
    _options.add_column(flags, "weights", "row weights, inverse to the variance", required_by_model=False)
    flags.add_argument(
        "--grouped", action="store_true", help="each vessel's rows are together, which saves memory"
    )
    return flags


def add_year(flags: _options.Flags) -> None:
    flags.add_argument(
        "--year",
        type=_options.column_names,
        metavar="COLUMNS",
        help="the year, which gives the index, or year,quarter or year,month (default: none)",
    )


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords that fp.fit and fp.reduce share."""
    return {
        "catch": args.catch,
        "effort": None if args.no_effort else args.effort,
        "vessel": None if getattr(args, "no_vessel", False) else args.vessel,
        "stratum": None if args.no_stratum else as_term(args.stratum or ["stratum"]),
        "year": args.year and as_term(args.year),
        "factors": [as_term(columns) for columns in args.factor],
        "covariates": args.covariate,
        "weights": args.weights,
        "grouped": args.grouped,
        "threads": args.threads,
    }


def references(args: argparse.Namespace) -> dict[str, list[str] | None]:
    return {role: getattr(args, f"reference_{role}") for role in ("vessel", "stratum", "year")}


def as_term(columns: list[str]) -> str | list[str]:
    return columns[0] if len(columns) == 1 else columns


def show_effects(
    table: Table, title: str, kind: str | None, args: argparse.Namespace, most_rows: int | None = None
) -> None:
    names = column_names_of(table)
    columns = ["term"] * ("term" in names) + ["level", "n", "estimate"]
    if kind:
        columns += ["lower", "upper", "se"]
        title += f" ({100 * args.confidence:g}% intervals; se: {kind}, on the log scale)"
    columns += [name for name in ("presence", "nominal") if name in names]
    if "separated" in names and table["separated"].any():
        columns.append("separated")
    if not table["estimable"].all():
        columns += ["estimable", "component"]
    show_table(table, title=title, columns=columns, most_rows=most_rows)
