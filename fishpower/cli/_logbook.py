"""What the commands on logbooks share: the flags of the model, and the display of effects."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from fishpower._result import column_names_of
from fishpower.cli._flags import (
    Either,
    Flag,
    column,
    column_list,
    switch,
)
from fishpower.cli._terminal import show_table

if TYPE_CHECKING:
    from fishpower._arrays import Table


YEAR = column_list("--year", "the year, which gives the index, or year,quarter or year,month (default: none)")
LOGBOOK = Flag("logbook", "a table with one row a haul; several are read as one", "LOGBOOK", nargs="+")
VESSEL = column("vessel", "the vessel")
EFFORT = Either(
    column("effort", "the fishing effort"), switch("--no-effort", "the catch column is a CPUE already")
)
# What follows the catch, the effort and the vessel in the model of fp.fit and fp.reduce.
TERMS: list[Flag | Either] = [
    Either(
        column_list(
            "--stratum",
            "the stratum, or columns to cross, such as area,month (default: stratum)",
            action="extend",
            default=[],
        ),
        switch("--no-stratum", "leave strata out of the model"),
    ),
    YEAR,
    column_list(
        "--factor", "a further factor, or columns to cross; repeat for more", action="append", default=[]
    ),
    column_list("--covariate", "numeric columns, each with a slope", action="extend", default=[]),
    column("weights", "row weights, inverse to the variance", optional=True),
    switch("--grouped", "each vessel's rows are together, which saves memory"),
]
REFERENCES = [
    Flag(
        f"--reference-{role}",
        f"the {role} set to 1; repeat for the geometric mean of several (default: of all)",
        "LEVEL",
        action="append",
    )
    for role in ("vessel", "year", "stratum")
]
MAX_VESSELS_SHOWN = 50


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords that fp.fit and fp.reduce share."""
    return {
        "catch": args.catch,
        "effort": None if args.no_effort else args.effort,
        "vessel": None if getattr(args, "no_vessel", False) else args.vessel,
        "stratum": None if args.no_stratum else _as_term(args.stratum or ["stratum"]),
        "year": args.year and _as_term(args.year),
        "factors": [_as_term(columns) for columns in args.factor],
        "covariates": args.covariate,
        "weights": args.weights,
        "grouped": args.grouped,
        "threads": args.threads,
    }


def references(args: argparse.Namespace) -> dict[str, list[str] | None]:
    """Return the levels that the --reference flags name, by role."""
    return {role: getattr(args, f"reference_{role}") for role in ("vessel", "stratum", "year")}


def _as_term(columns: list[str]) -> str | list[str]:
    return columns[0] if len(columns) == 1 else columns


def show_effects(
    table: Table, title: str, kind: str | None, args: argparse.Namespace, max_rows: int | None = None
) -> None:
    """Print a table of effects. kind names its standard errors, or is None if it has none."""
    names = column_names_of(table)
    columns = ["level", "n", "estimate"]
    if "term" in names:
        columns.insert(0, "term")
    if kind:
        columns += ["lower", "upper", "se"]
        title += f" ({100 * args.confidence:g}% intervals; se: {kind}, on the log scale)"
    columns += [name for name in ("presence", "nominal", "imputed") if name in names]
    if "separated" in names and table["separated"].any():
        columns.append("separated")
    if not table["estimable"].all():
        columns += ["estimable", "component"]
    show_table(table, title=title, columns=columns, max_rows=max_rows)
