"""`fishpower landings`: numbers at length from market samples."""

from __future__ import annotations

import argparse
import math
from typing import TYPE_CHECKING, Any, cast

import fishpower as fp
from fishpower._errors import InputError
from fishpower._result import Files, model_of
from fishpower.cli import _options
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._reading import add_reading, opened
from fishpower.cli._terminal import show_table, show_text

if TYPE_CHECKING:
    from fishpower._arrays import Table
    from fishpower._random import Seed
    from fishpower.landings.lengths import Growth, Relations
    from fishpower.landings.numbers_at_length import RaisedModel
    from fishpower.landings.simulate import MarketSamples

EXAMPLE = """\
fishpower landings demo-output/trip_lengths.csv --boats demo-output/trip_samples.csv \\
    --landings demo-output/trip_landings.csv --boat trip --no-day --no-box --ordering 2 \\
    --classes 20:80:5 --length-weight 2e-5,2.9 --borrow gear=line:net --lone adjust --out raised-trips
fishpower landings demo-output/market_fish.csv --boxes demo-output/market_boxes.csv \\
    --boats demo-output/market_boats.csv --days demo-output/market_days.csv \\
    --landings demo-output/market_landings.csv --classes 20:80:5 --out raised"""

_TABLES = ("boxes", "boats", "days", "landings")
# The columns that the data may do without, and those that are used where they exist.
_REMOVABLE = {
    "day": "the day",
    "boat": "the boat, or the trip",
    "box": "the box",
    "boat_weight": "the weight that the boat landed of the category",
    "day_weight": "the weight landed on the day",
}
_COLUMNS = {
    "length": "the length measured",
    "category": "the commercial category, if any",
    "box_weight": "the weight of the box, or of the sample if there are no boxes",
    "measured_weight": "the weight of the fish measured, if only part of a box was",
    "landed_weight": "the weight landed in the stratum",
    "boxes_total": "the boxes that the boat landed of the category, if counted",
    "boats_total": "the boats that landed on the day, if counted",
    "days_total": "the days with landings in the stratum, if counted",
    "gear": "the stratum column that divides F in a cohort analysis, if any",
    "year": "the year, by which a cohort analysis chooses or averages, if any",
    "measure": "which length was taken, if not always the total: total, dorsal or ventral",
    "month": "the month, from 1 to 12, for the shift to mid-year",
}
_RELATIONS = ("dorsal_to_total", "ventral_to_dorsal", "ventral_to_total")
_MOST_CLASSES = 2000
_MOST_CLASSES_SHOWN = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fish", metavar="FISH", help="one row a fish, or a length with its count")
    tables = parser.add_argument_group(
        "tables of weights (leave one out if a lower table repeats its columns)"
    )
    for name, unit in zip(
        _TABLES, ("box", "boat (or trip) and category", "day", "stratum, or finer"), strict=True
    ):
        tables.add_argument(f"--{name}", metavar="FILE", help=f"one row a {unit}")
    _add_columns(parser.add_argument_group("columns"))
    _add_method(parser.add_argument_group("method"))
    lengths = parser.add_argument_group("headless fish, and the shift to mid-year (given --linf and --k)")
    lengths.add_argument(
        "--calibration", metavar="FILE", help="fit the relations to its columns total, dorsal and ventral"
    )
    for name in _RELATIONS:
        lengths.add_argument(
            f"--{name.replace('_', '-')}",
            type=number_list,
            metavar="A,B,S",
            help="y = A x^B with log standard deviation S; add N,MEAN_LOG_X,SXX if known",
        )
    lengths.add_argument(
        "--step",
        type=float,
        default=0.0,
        metavar="LENGTH",
        help="lengths were rounded down to a multiple of this",
    )
    add_growth(lengths, required=False)
    add_reading(parser, ["fish", *_TABLES, "calibration"])
    _options.add_out(parser, "numbers.json (for fishpower cohort), numbers.csv, strata.csv and the report")
    _options.add_threads(parser)


def _add_columns(flags: _options.Flags) -> None:
    def add(group: _options.Flags, role: str, meaning: str) -> None:
        flag = f"--{role.replace('_', '-')}"
        group.add_argument(flag, default=role, metavar="COLUMN", help=f"{meaning} (default: {role})")

    flags.add_argument(
        "--count",
        type=_options.column_names,
        default=["count"],
        metavar="COLUMNS",
        help="the number of fish, if any; or one column for each class (default: count)",
    )
    flags.add_argument(
        "--strata",
        type=_options.column_names,
        metavar="COLUMNS",
        help="(default: those of year, quarter, port and gear that the samples have)",
    )
    for role, meaning in _REMOVABLE.items():
        either = flags.add_mutually_exclusive_group()
        add(either, role, meaning)
        either.add_argument(f"--no-{role.replace('_', '-')}", action="store_true", help="the data have none")
    for role, meaning in _COLUMNS.items():
        add(flags, role, meaning)


def _add_method(flags: _options.Flags) -> None:
    flags.add_argument(
        "--classes",
        type=_classes,
        metavar="BOUNDS",
        help="lower bounds, as FIRST:LAST:WIDTH or 20,30,45; or one width (default: 1)",
    )
    flags.add_argument(
        "--ordering",
        type=int,
        choices=[1, 2],
        default=1,
        help="category 1: above the day (default); 2: within the boat",
    )
    for flag, choices in (
        ("--estimator", ["stagewise", "single-ratio"]),
        ("--se", ["between-day", "between-trip", "three-stage", "jackknife"]),
    ):
        flags.add_argument(flag, choices=choices, default=choices[0], help=f"(default: {choices[0]})")
    flags.add_argument(
        "--fractions",
        choices=["counts", "weights"],
        help="sampled, for three-stage (default: counts if known)",
    )
    flags.add_argument(
        "--merge",
        type=_merge,
        action="append",
        default=[],
        metavar="COLUMN=A,B",
        help="pool strata or categories, as in quarter=1,2; repeat for more",
    )
    flags.add_argument(
        "--borrow",
        type=_borrow,
        action="append",
        default=[],
        metavar="COLUMN=A,B:C,D",
        help="raise unsampled A and B (* for any) from C and D, as in gear=net:trawl; repeat for more",
    )
    flags.add_argument(
        "--lone",
        choices=["adjust"],
        help="give a stratum with one sampled day or trip a variance, about the others",
    )
    flags.add_argument(
        "--length-weight",
        type=number_list,
        metavar="A,B",
        help="weight = A length^B: fills in sample weights, and checks the sum of products",
    )
    _options.add_confidence(flags)


def add_growth(flags: _options.Flags, *, required: bool) -> None:
    """Add the von Bertalanffy parameters and their errors."""
    number: dict[str, Any] = {"type": float, "metavar": "X"}
    flags.add_argument("--linf", "--Linf", required=required, help="the asymptotic length", **number)
    flags.add_argument("--k", "--K", required=required, help="the growth rate, a year", **number)
    flags.add_argument("--linf-se", help="the standard error of Linf", **number)
    flags.add_argument("--k-se", help="the standard error of K", **number)
    flags.add_argument("--growth-correlation", help="between the errors of Linf and K", **number)


def number_list(text: str, separator: str = ",") -> list[float]:
    """Parse '1.5,2'."""
    problem = argparse.ArgumentTypeError(f"{text!r} must be numbers with {separator!r} between them")
    try:
        values = [float(part) for part in text.split(separator)]
    except ValueError:
        raise problem from None
    if not all(map(math.isfinite, values)):
        raise problem
    return values


def _classes(text: str) -> float | list[float]:
    if ":" not in text:
        values = number_list(text)
        return values[0] if len(values) == 1 else values
    values = number_list(text, ":")
    steps = (values[1] - values[0]) / values[2] if len(values) == 3 and values[2] > 0 else -1
    if not 0 <= steps <= _MOST_CLASSES or abs(steps - round(steps)) > 1e-6:
        raise argparse.ArgumentTypeError(
            f"{text!r} must be FIRST:LAST:WIDTH, such as 20:80:5, with LAST a whole number of widths "
            f"(at most {_MOST_CLASSES:,}) above FIRST"
        )
    return [round(values[0] + k * values[2], 10) for k in range(round(steps) + 1)]


def _merge(text: str) -> tuple[str, list[str]]:
    column, _, labels = text.partition("=")
    if not (column and labels):
        raise argparse.ArgumentTypeError(f"{text!r} must be a column and its labels, such as quarter=1,2")
    return column, _options.column_names(labels)


def _borrow(text: str) -> tuple[str, list[str], list[str]]:
    column, _, labels = text.partition("=")
    sides = labels.split(":")
    if not (column and len(sides) == 2 and all(sides)):
        raise argparse.ArgumentTypeError(
            f"{text!r} must be a column, its unsampled labels and those that lend, such as "
            "gear=net,line:trawl"
        )
    return column, _options.column_names(sides[0]), _options.column_names(sides[1])


def run(args: argparse.Namespace) -> None:
    paths = [args.fish, *(getattr(args, name) for name in _TABLES)]
    columns = {role: getattr(args, role) for role in (*_COLUMNS, *_REMOVABLE)}
    columns |= {role: None for role in _REMOVABLE if getattr(args, f"no_{role}")}
    merge: dict[str, list[list[str]]] = {}
    for column, labels in args.merge:
        merge.setdefault(column, []).append(labels)
    borrow: dict[str, dict[object, list[str]]] = {}
    for column, borrowers, lenders in args.borrow:
        for label in borrowers:
            borrow.setdefault(column, {}).setdefault(label, []).extend(lenders)
    conversions = _conversions(args)
    result = fp.landings.raise_samples(
        opened(args.fish, args),
        *(None if path is None else opened(path, args) for path in paths[1:]),
        **columns,
        classes=args.classes,
        count=args.count[0] if len(args.count) == 1 else args.count,
        strata=args.strata,
        ordering=args.ordering,
        estimator=args.estimator,
        se=args.se,
        fractions=args.fractions,
        merge=merge,
        borrow=borrow,
        lone=args.lone,
        length_weight=args.length_weight,
        conversions=conversions,
        growth=_growth(args),
        step=args.step,
        confidence=args.confidence,
        threads=args.threads,
    )
    model = cast("RaisedModel", model_of(result))
    written = deliver(args, model.files(), result, [*paths, args.calibration])
    show_text(result.summary())
    title = f"Numbers at length ({100 * args.confidence:g}% intervals)"
    shown = ["length", "estimate", "se", "cv", "lower", "upper"]
    show_table(with_short_lengths(result.table), title=title, columns=shown, most_rows=_MOST_CLASSES_SHOWN)
    if args.se == "three-stage":
        show_table(
            with_short_lengths(model.shown_stages()),
            title="Shares of the variance",
            most_rows=_MOST_CLASSES_SHOWN,
        )
    show_delivered(args, written)


def with_short_lengths(table: Table) -> Table:
    """Return a table whose lengths print as 20 and not 20.0000, if all are whole."""
    lengths = table["length"]
    return table.with_columns(lengths.cast(int)) if (lengths % 1 == 0).all() else table


def _growth(args: argparse.Namespace) -> Growth | None:
    errors = {"Linf_se": args.linf_se, "K_se": args.k_se, "correlation": args.growth_correlation}
    given = {name: value for name, value in errors.items() if value is not None}
    if args.linf is None and args.k is None and not given:
        return None
    if args.linf is None or args.k is None:
        raise InputError("The shift to mid-year needs both --linf and --k.")
    return fp.landings.Growth(Linf=args.linf, K=args.k, **given)


def _conversions(args: argparse.Namespace) -> dict[str, Relations] | None:
    from fishpower.landings.raising.reading import conversions_of

    relations = {}
    for name in _RELATIONS:
        if (values := getattr(args, name)) is not None:
            if len(values) not in (3, 6):
                raise InputError(f"--{name.replace('_', '-')} takes A,B,S or A,B,S,N,MEAN_LOG_X,SXX.")
            relations[name] = fp.landings.LengthRelation(*values)
    return conversions_of(relations, opened(args.calibration, args) if args.calibration else None) or None


def demo_files(rng: Seed) -> Files:
    """Return {file name: table} for EXAMPLE."""
    samples = fp.landings.simulate_landings(rng=rng).sample(rng=rng)
    by_trip = {f"trip_{name}.csv": table for name, table in _by_trip(samples).items()}
    return {f"market_{name}.csv": table for name, table in samples._asdict().items()} | by_trip


def _by_trip(samples: MarketSamples) -> Files:
    """Return the samples as institutes hold them: by trip, with landings by area and an unsampled gear."""
    import polars as pl

    trip, lot = pl.format("{}-{}-{}", "gear", "day", "boat").alias("trip"), ["trip", "category"]
    fish, boxes, boats = (table.with_columns(trip) for table in samples[:3])
    weighed = boxes.group_by(lot).agg(pl.sum("measured_weight").round(3))
    trips = boats.join(weighed, on=lot).select(*lot, "quarter", "gear", "boat_weight", "measured_weight")
    landed = samples.landings.group_by("quarter", "gear").agg(pl.sum("landed_weight"))
    weight = pl.col("landed_weight")
    lines = landed.filter(gear="net").with_columns(weight / 20, gear=pl.lit("line"))
    areas = pl.DataFrame({"area": ["north", "south"], "share": [0.7, 0.3]})
    landed = pl.concat([landed, lines]).join(areas, how="cross")
    tables = {
        "lengths": fish.group_by(*lot, "length").len("count"),
        "samples": trips,
        "landings": landed.select("quarter", "area", "gear", (weight * pl.col("share")).round(1)),
    }
    return {name: table.sort(table.columns) for name, table in tables.items()}
