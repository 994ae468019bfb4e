"""`fishpower trips`: fishing powers and an index from trips whose catch spans several strata."""

from __future__ import annotations

import argparse
from typing import Any

import fishpower as fp
from fishpower._errors import InputError
from fishpower.cli import _flags
from fishpower.cli._exports import EXPORTS, check_exports, export_files
from fishpower.cli._flags import Flag, Group, choice, column, column_list, integer, switch
from fishpower.cli._logbook import MAX_VESSELS_SHOWN, REFERENCES, YEAR, references, show_effects
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._reading import READING, catch_flags, opened_logbook, paths_of
from fishpower.cli._terminal import show_text

EXAMPLE = """\
fishpower trips demo-output/trips.csv --year year --scale poisson --se robust --out trip-results
fishpower trips demo-output/trips.csv --year year --scale gamma --reference-year 2001"""


def demo_files(rng: int) -> dict[str, Any]:
    """Return the simulated input that EXAMPLE reads."""
    return {"trips.csv": fp.simulate_trips(rng=rng).logbook}


_MODEL = Group(
    "model",
    column_list(
        "--trip",
        "the trip, or columns that name it together, such as vessel,trip (default: trip)",
        action="extend",
    ),
    column_list(
        "--stratum",
        "the stratum, or columns to cross, such as area,month (default: stratum)",
        action="extend",
    ),
    column("vessel", "the vessel"),
    column("time", "the time fished in the stratum"),
    column("catch", "the trip's total catch, on each of its rows or on just one"),
    switch("--sum-catch", "each row holds a part of the catch: add them"),
    YEAR,
    column("weights", "trip weights, inverse to the variance", optional=True),
    Flag(
        "--scale",
        "poisson (advised; keeps zeros) or gamma, which fit the mean catch; or least squares on the "
        "log or the natural scale (default: log)",
        default="log",
    ),
    integer("--max-iterations", "before giving up (default: 200)", 1, default=200),
)
FLAGS = [
    Flag("logbook", "table with one row a trip and stratum", "LOGBOOK", nargs="+"),
    _MODEL,
    catch_flags(),
    Group(
        "tables",
        *REFERENCES,
        choice(
            "--se",
            "standard errors; cluster is by vessel, and gives the powers robust ones",
            ["classical", "robust", "cluster", "none"],
        ),
        _flags.CONFIDENCE,
    ),
    EXPORTS,
    READING,
    _flags.out("powers.csv, strata.csv, index.csv, residuals.csv, summary.json and report.html"),
    _flags.THREADS,
]


def run(args: argparse.Namespace) -> None:
    from fishpower.model.covariance.options import ErrorOptions
    from fishpower.model.outputs import Request

    if args.reference_year and args.year is None:
        raise InputError("--reference-year needs a year in the model. Add --year COLUMN.")
    check_exports(args, has_index=args.year is not None)
    source, catches = opened_logbook(args)
    options: dict[str, Any] = _flags.keywords(args, _MODEL, _flags.THREADS) | {
        "trip": args.trip or "trip",
        "stratum": args.stratum or "stratum",
    }
    fit = fp.fit_trips(source, catches=catches, tow=args.tow, **options)
    errors = ErrorOptions(None if args.se == "none" else args.se)
    files = fit._files(Request(references(args), errors, args.confidence, written=bool(args.out)))
    files |= export_files(args, files.get("index.csv"))
    by_role = files["summary.json"]["tables"]
    written = deliver(args, files, fit, [args.logbook, paths_of(source, catches)], options=by_role)

    show_text(fit.summary())
    if args.year is None:
        show_effects(files["powers.csv"], "Fishing powers", by_role["vessel"]["se"], args, MAX_VESSELS_SHOWN)
    else:
        show_effects(files["index.csv"], "Abundance index", by_role["year"]["se"], args)
    show_delivered(args, written)
