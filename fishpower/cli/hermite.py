"""`fishpower hermite`: fishing power as a function of catch."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

import fishpower as fp
from fishpower._result import Files
from fishpower.cli import _flags
from fishpower.cli._flags import Flag, Group, choice, column, column_list, integer, number
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._reading import READING, catch_flags, opened_logbook, paths_of
from fishpower.cli._terminal import show_table, show_text

if TYPE_CHECKING:
    from fishpower._arrays import Table
    from fishpower._random import Seed

EXAMPLE = """\
fishpower hermite demo-output/hermite_tows.csv --reference V1 --seed 1 --out hermite-results
fishpower hermite demo-output/hermite_tows.csv --stratum stratum --trip trip --at 2000 --at 10000"""

_MAX_ROWS_SHOWN = 50


_MODEL = Group(
    "model",
    column("vessel", "the vessel"),
    column("catch", "the catch"),
    column("effort", "the fishing effort"),
    Flag(
        "--reference --reference-vessel",
        "the vessel whose power is 1 (default: the one with the most hauls)",
        "VESSEL",
    ),
    column_list(
        "--stratum",
        "also give local powers within this column, or columns to cross, such as area,season",
        action="extend",
    ),
    integer("--degree", "the highest degree of the series (default: 30)", 1, default=30),
    integer("--min-hauls", "leave out a vessel with fewer hauls (default: 30)", 3, default=30),
    choice("--rho", "series corrects for ties; slope is the paper's", ["series", "slope", "correlation"]),
)
_TABLES = Group(
    "tables",
    number(
        "--at",
        "print and write the curves at this catch; repeat for more (default: up to 50 observed ones)",
        "CATCH",
        action="append",
        keyword=None,
    ),
    choice("--se", "intervals", ["bootstrap", "none"], keyword=None),
    integer("--replicates", "of the bootstrap (default: 200)", 20, default=200),
    column("trip", "resample whole trips, not hauls", optional=True),
    _flags.CONFIDENCE,
    _flags.seed(),
)
FLAGS = [
    Flag("logbook", "a table with one row a haul, or several", "LOGBOOK", nargs="+"),
    _MODEL,
    catch_flags(),
    _TABLES,
    READING,
    _flags.out("powers.csv, power_functions.csv, further tables, summary.json and report.html"),
    _flags.THREADS,
]


def run(args: argparse.Namespace) -> None:
    from fishpower.hermite.columns import SHOWN_POWERS

    hauls, catches = opened_logbook(args)
    result = fp.hermite.power_functions(
        hauls,
        catches=catches,
        tow=args.tow,
        se=None if args.se == "none" else args.se,
        **_flags.keywords(args, _MODEL, _TABLES, _flags.THREADS),
    )
    files = result._files(args.at) if args.out else {}
    curves: Table | None = None
    if args.at:
        curves = files["power_functions.csv"] if files else result.curves(at=args.at)
    written = deliver(args, files, result, inputs=[args.logbook, paths_of(hauls, catches)])

    show_text(result.summary())
    title = "Powers, weighted by the frequency of each catch"
    show_table(result.powers(), title=title, columns=SHOWN_POWERS, max_rows=_MAX_ROWS_SHOWN)
    if curves is not None:
        show_table(curves, title="Power functions", max_rows=_MAX_ROWS_SHOWN)
    if args.stratum:
        columns = ["stratum", "vessel", "n", "estimate", "lower", "upper", "catch_rate_power", "note"]
        show_table(result.local_powers(), title="Local powers", columns=columns, max_rows=_MAX_ROWS_SHOWN)
    show_delivered(args, written)


def demo_files(rng: Seed) -> Files:
    """Return the simulated input that EXAMPLE reads."""
    return {"hermite_tows.csv": fp.hermite.simulate_tows(rng=rng)}
