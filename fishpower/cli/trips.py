"""`fishpower trips`: fishing powers and an index from trips whose catch spans several strata."""

from __future__ import annotations

import argparse
from typing import Any

import fishpower as fp
from fishpower._errors import InputError
from fishpower._result import model_of
from fishpower.cli import _options
from fishpower.cli._catches import add_catches, opened_logbook, paths_of
from fishpower.cli._exports import add_exports, check_exports, export_files
from fishpower.cli._logbook import add_year, references, show_effects
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._reading import add_reading
from fishpower.cli._terminal import show_text

EXAMPLE = """\
fishpower trips demo-output/trips.csv --year year --scale poisson --se robust --out trip-results
fishpower trips demo-output/trips.csv --year year --scale gamma --reference-year 2001"""

_MOST_VESSELS_SHOWN = 50


def demo_files(rng: int) -> dict[str, Any]:
    """Return the simulated input that EXAMPLE reads."""
    return {"trips.csv": fp.simulate_trips(rng=rng).logbook}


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
    add_year(model)
    _options.add_column(model, "weights", "trip weights, inverse to the variance", required_by_model=False)
    model.add_argument(
        "--scale",
        default="log",
        help="poisson (advised; keeps zeros) or gamma, which fit the mean catch; or least squares on the "
        "log or the natural scale (default: log)",
    )
    model.add_argument(
        "--max-iterations",
        type=_options.whole_number(1),
        default=200,
        metavar="N",
        help="before giving up (default: 200)",
    )
    add_catches(parser)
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
    from fishpower.model.covariance.options import ErrorOptions
    from fishpower.model.outputs import Request
    from fishpower.trips.result import trip_files

    if args.reference_year and args.year is None:
        raise InputError("--reference-year needs a year in the model. Add --year COLUMN.")
    check_exports(args, has_index=args.year is not None)
    source, catches = opened_logbook(args)
    fit = fp.fit_trips(
        source,
        trip=args.trip or "trip",
        vessel=args.vessel,
        stratum=args.stratum or "stratum",
        time=args.time,
        catch=args.catch,
        catches=catches,
        tow=args.tow,
        year=args.year,
        scale=args.scale,
        weights=args.weights,
        sum_catch=args.sum_catch,
        max_iterations=args.max_iterations,
        threads=args.threads,
    )
    errors = ErrorOptions(None if args.se == "none" else args.se)
    files = trip_files(
        model_of(fit), Request(references(args), errors, args.confidence, written=bool(args.out))
    )
    files |= export_files(args, files.get("index.csv"))
    chosen = files["summary.json"]["tables"]
    written = deliver(args, files, fit, [args.logbook, paths_of(source, catches)], options=chosen)

    show_text(fit.summary())
    if args.year is None:
        show_effects(files["powers.csv"], "Fishing powers", chosen["vessel"]["se"], args, _MOST_VESSELS_SHOWN)
    else:
        show_effects(files["index.csv"], "Abundance index", chosen["year"]["se"], args)
    show_delivered(args, written)
