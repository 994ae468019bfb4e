"""`fishpower hermite`: fishing power as a function of catch."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

import fishpower as fp
from fishpower._result import Files, model_of
from fishpower.cli import _options
from fishpower.cli._catches import add_catches, opened_logbook, paths_of
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._reading import add_reading
from fishpower.cli._terminal import show_table, show_text

if TYPE_CHECKING:
    from fishpower._arrays import Table
    from fishpower._random import Seed

EXAMPLE = """\
fishpower hermite demo-output/hermite_tows.csv --reference V1 --seed 1 --out hermite-results
fishpower hermite demo-output/hermite_tows.csv --stratum stratum --trip trip --at 2000 --at 10000"""

_MOST_ROWS_SHOWN = 50


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "logbook", nargs="+", metavar="LOGBOOK", help="a table with one row a haul, or several"
    )
    model = parser.add_argument_group("model")
    _options.add_column(model, "vessel", "the vessel")
    _options.add_column(model, "catch", "the catch")
    _options.add_column(model, "effort", "the fishing effort")
    model.add_argument(
        "--reference",
        "--reference-vessel",
        metavar="VESSEL",
        help="the vessel whose power is 1 (default: the one with the most hauls)",
    )
    model.add_argument(
        "--stratum",
        action="extend",
        type=_options.column_names,
        metavar="COLUMNS",
        help="also give local powers within this column, or columns to cross, such as area,season",
    )
    _add_count(model, "degree", 1, 30, "the highest degree of the series")
    _add_count(model, "min-hauls", 3, 30, "leave out a vessel with fewer hauls")
    model.add_argument(
        "--rho",
        choices=["series", "slope", "correlation"],
        default="series",
        help="series corrects for ties; slope is the paper's (default: series)",
    )
    add_catches(parser)
    tables = parser.add_argument_group("tables")
    tables.add_argument(
        "--at",
        action="append",
        type=float,
        metavar="CATCH",
        help="print and write the curves at this catch; repeat for more (default: up to 50 observed ones)",
    )
    tables.add_argument(
        "--se", choices=["bootstrap", "none"], default="bootstrap", help="intervals (default: bootstrap)"
    )
    _add_count(tables, "replicates", 20, 200, "of the bootstrap")
    _options.add_column(tables, "trip", "resample whole trips, not hauls", required_by_model=False)
    _options.add_confidence(tables)
    _options.add_seed(tables)
    add_reading(parser)
    _options.add_out(parser, "powers.csv, power_functions.csv, further tables, summary.json and report.html")
    _options.add_threads(parser)


def _add_count(flags: _options.Flags, name: str, least: int, default: int, meaning: str) -> None:
    flags.add_argument(
        f"--{name}",
        type=_options.whole_number(least),
        default=default,
        metavar="N",
        help=f"{meaning} (default: {default})",
    )


def run(args: argparse.Namespace) -> None:
    from fishpower.hermite.model import SHOWN_POWERS

    hauls, catches = opened_logbook(args)
    result = fp.hermite.power_functions(
        hauls,
        vessel=args.vessel,
        catch=args.catch,
        catches=catches,
        tow=args.tow,
        effort=args.effort,
        reference=args.reference,
        stratum=args.stratum,
        trip=args.trip,
        degree=args.degree,
        rho=args.rho,
        min_hauls=args.min_hauls,
        se=None if args.se == "none" else args.se,
        replicates=args.replicates,
        confidence=args.confidence,
        rng=args.seed,
        threads=args.threads,
    )
    files = model_of(result).files(args.at) if args.out else {}
    curves: Table | None = None
    if args.at:
        curves = files["power_functions.csv"] if files else result.curves(at=args.at)
    written = deliver(args, files, result, inputs=[args.logbook, paths_of(hauls, catches)])

    show_text(result.summary())
    title = "Powers, weighted by the frequency of each catch"
    show_table(result.powers(), title=title, columns=SHOWN_POWERS, most_rows=_MOST_ROWS_SHOWN)
    if curves is not None:
        show_table(curves, title="Power functions", most_rows=_MOST_ROWS_SHOWN)
    if args.stratum:
        columns = ["stratum", "vessel", "n", "estimate", "lower", "upper", "catch_rate_power", "note"]
        show_table(result.local_powers(), title="Local powers", columns=columns, most_rows=_MOST_ROWS_SHOWN)
    show_delivered(args, written)


def demo_files(rng: Seed) -> Files:
    """Return the simulated input that EXAMPLE reads."""
    return {"hermite_tows.csv": fp.hermite.simulate_tows(rng=rng)}
