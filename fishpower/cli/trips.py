"""`fishpower trips`: fishing powers and an index from trips whose catch spans several strata."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from fishpower._errors import InputError
from fishpower.cli import _options
from fishpower.cli._exports import add_exports, check_exports, export_files
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._reading import add_reading, opened
from fishpower.cli._terminal import show_table, show_text

EXAMPLE = """\
fishpower trips demo-output/trips.csv --year year --out trip-results
fishpower trips demo-output/trips.csv --year year --scale natural --se robust"""

_MOST_VESSELS_SHOWN = 50


def demo_files(rng: Any) -> dict[str, Any]:
    """Return the simulated input that EXAMPLE reads."""
    from fishpower.power.trips import simulate_trips

    return {"trips.csv": simulate_trips(rng=rng).logbook}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("logbook", nargs="+", metavar="LOGBOOK", help="table with one row a trip and stratum")
    model = parser.add_argument_group("model")
    for name, meaning in (
        ("trip", "the trip, or columns that name it together, such as vessel,trip"),
        ("stratum", "the stratum, or columns to cross, such as area,month"),
    ):
        model.add_argument(
            f"--{name}",
            type=_options.column_names,
            action="extend",
            metavar="COLUMNS",
            help=f"{meaning} (default: {name})",
        )
    _options.add_column(model, "vessel", "the vessel")
    _options.add_column(model, "time", "the time fished in the stratum")
    _options.add_column(model, "catch", "the trip's total catch, on each of its rows or on just one")
    model.add_argument(
        "--sum-catch", action="store_true", help="each row holds a part of the catch: add them"
    )
    _options.add_column(model, "year", "the year, which gives the index", required_by_model=False)
    _options.add_column(model, "weights", "trip weights, inverse to the variance", required_by_model=False)
    model.add_argument(
        "--scale", default="log", help="log, or natural to fit the catch itself and keep zeros (default: log)"
    )
    model.add_argument(
        "--max-iterations",
        type=_options.whole_number(1),
        default=200,
        metavar="N",
        help="before giving up (default: 200)",
    )
    tables = parser.add_argument_group("tables")
    _options.add_references(tables, "vessel", "year", "stratum")
    tables.add_argument(
        "--se",
        choices=["classical", "robust", "cluster", "none"],
        default="classical",
        help="standard errors; cluster is by vessel, and gives the powers robust ones (default: classical)",
    )
    _options.add_confidence(tables)
    add_exports(parser)
    add_reading(parser)
    _options.add_out(parser, "powers.csv, strata.csv, index.csv, residuals.csv, summary.json and report.html")
    _options.add_threads(parser)


def run(args: argparse.Namespace) -> None:
    from fishpower.power.trips import fit_trips

    if args.reference_year and args.year is None:
        raise InputError("--reference-year needs a year in the model. Add --year COLUMN.")
    check_exports(args, has_index=args.year is not None)
    source = opened(args.logbook, args)
    fit = fit_trips(
        source,
        trip=args.trip or "trip",
        vessel=args.vessel,
        stratum=args.stratum or "stratum",
        time=args.time,
        catch=args.catch,
        year=args.year,
        scale=args.scale,
        weights=args.weights,
        sum_catch=args.sum_catch,
        max_iterations=args.max_iterations,
        threads=args.threads,
    )
    chosen: dict[str, dict[str, Any]] = {}

    def table(role: str, effects: Callable[..., Any], labels: list[str] | None) -> Any:
        se = "robust" if (role, args.se) == ("vessel", "cluster") else None if args.se == "none" else args.se
        reference = _options.reference_from(labels, effects(se=None)["level"])
        chosen[role] = {"reference": reference, "se": se, "confidence": args.confidence}
        return effects(**chosen[role])

    files = {
        "powers.csv": table("vessel", fit.powers, args.reference_vessel),
        "strata.csv": table(
            "stratum", partial(fit.effects, args.stratum or "stratum"), args.reference_stratum
        ),
    }
    if args.year is not None:
        files["index.csv"] = table("year", fit.index, args.reference_year)
    if args.out:
        files["residuals.csv"] = fit.trips()
        files["summary.json"] = fit._facts() | {"tables": chosen}
        files |= export_files(args, files.get("index.csv"))
    written = deliver(args, files, fit, [args.logbook, source.paths], options=chosen)

    show_text(fit.summary())
    if args.year is None:
        _show(files["powers.csv"], "Fishing powers", chosen["vessel"], _MOST_VESSELS_SHOWN)
    else:
        _show(files["index.csv"], "Abundance index", chosen["year"])
    show_delivered(args, written)


def _show(table: Any, title: str, options: dict[str, Any], most_rows: int | None = None) -> None:
    columns = ["level", "n", "estimate"]
    if options["se"]:
        columns += ["lower", "upper", "se"]
        title += f" ({100 * options['confidence']:g}% intervals; se: {options['se']}, on the log scale)"
    if "nominal" in table.columns:
        columns.append("nominal")
    if not table["estimable"].all():
        columns += ["estimable", "component"]
    show_table(table, title=title, columns=columns, most_rows=most_rows)
