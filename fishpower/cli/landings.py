"""`fishpower landings`: numbers at length from market samples."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

import fishpower as fp
from fishpower._errors import InputError
from fishpower._result import Files
from fishpower.cli import _flags
from fishpower.cli._flags import Either, Flag, Group, choice, column, column_list, number, switch
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._reading import READING, opened
from fishpower.cli._terminal import show_table, show_text

if TYPE_CHECKING:
    from fishpower._arrays import Table
    from fishpower._random import Seed
    from fishpower.landings.lengths import Growth, Relations
    from fishpower.landings.simulate import MarketSamples

EXAMPLE = """\
fishpower landings demo-output/trip_lengths.csv --boats demo-output/trip_samples.csv \\
    --landings demo-output/trip_landings.csv --boat trip --no-day --no-box --ordering 2 \\
    --classes 20:80:5 --length-weight 2e-5,2.9 --borrow gear=line:net --lone adjust --out raised-trips
fishpower landings demo-output/market_fish.csv --boxes demo-output/market_boxes.csv \\
    --boats demo-output/market_boats.csv --days demo-output/market_days.csv \\
    --landings demo-output/market_landings.csv --classes 20:80:5 --out raised"""

_TABLES = {
    "boxes": "box",
    "boats": "vessel (or trip) and category",
    "days": "day",
    "landings": "stratum, or finer",
}
# The columns that the data may do without.
_REMOVABLE = {
    "day": "the day",
    "boat": "the vessel, or the trip",
    "box": "the box",
    "boat_weight": "the weight that the vessel landed of the category",
    "day_weight": "the weight landed on the day",
}
_RULES: dict[str, Any] = {"action": "append", "default": [], "keyword": None}
_RELATION_HELP = "y = A x^B with log standard deviation S; add N,MEAN_LOG_X,SXX if known"
_RELATIONS = ("dorsal_to_total", "ventral_to_dorsal", "ventral_to_total")
_MAX_CLASSES = 2000
MAX_CLASSES_SHOWN = 60


def _classes(text: str) -> float | list[float]:
    if ":" not in text:
        values = _flags.number_list(text)
        return values[0] if len(values) == 1 else values
    values = _flags.number_list(text, ":")
    steps = (values[1] - values[0]) / values[2] if len(values) == 3 and values[2] > 0 else -1
    if not 0 <= steps <= _MAX_CLASSES or abs(steps - round(steps)) > 1e-6:
        raise argparse.ArgumentTypeError(
            f"{text!r} must be FIRST:LAST:WIDTH, such as 20:80:5, with LAST a whole number of widths "
            f"(at most {_MAX_CLASSES:,}) above FIRST"
        )
    return [round(values[0] + k * values[2], 10) for k in range(round(steps) + 1)]


def _merge(text: str) -> tuple[str, list[str]]:
    name, _, labels = text.partition("=")
    if not (name and labels):
        raise argparse.ArgumentTypeError(f"{text!r} must be a column and its labels, such as quarter=1,2")
    return name, _flags.column_names(labels)


def _borrow(text: str) -> tuple[str, list[str], list[str]]:
    name, _, labels = text.partition("=")
    sides = labels.split(":")
    if not (name and len(sides) == 2 and all(sides)):
        raise argparse.ArgumentTypeError(
            f"{text!r} must be a column, its unsampled labels and those that lend, such as "
            "gear=net,line:trawl"
        )
    return name, _flags.column_names(sides[0]), _flags.column_names(sides[1])


def growth_flags(*, required: bool) -> list[Flag]:
    """Return the von Bertalanffy parameters and their errors, under the keywords of a cohort analysis."""
    return [
        number("--linf --Linf", "the asymptotic length", required=required, keyword="Linf"),
        number("--k --K", "the growth rate, a year", required=required, keyword="K"),
        number("--linf-se", "the standard error of Linf", keyword="Linf_se"),
        number("--k-se", "the standard error of K", keyword="K_se"),
        number("--growth-correlation", "between the errors of Linf and K"),
    ]


_COLUMNS = Group(
    "columns",
    column_list(
        "--count",
        "the number of fish, if any; or one column for each class (default: count)",
        default=["count"],
        keyword=None,
    ),
    column_list("--strata", "(default: those of year, quarter, port and gear that the samples have)"),
    *(
        Either(
            column(role, meaning), switch(_flags.flag_of(f"no_{role}"), "the data have none", keyword=None)
        )
        for role, meaning in _REMOVABLE.items()
    ),
    column("length", "the length measured"),
    column("category", "the commercial category, if any"),
    column("box_weight", "the weight of the box, or of the sample if there are no boxes"),
    column("measured_weight", "the weight of the fish measured, if only part of a box was"),
    column("landed_weight", "the weight landed in the stratum"),
    column("boxes_total", "the boxes that the vessel landed of the category, if counted"),
    column("boats_total", "the vessels that landed on the day, if counted"),
    column("days_total", "the days with landings in the stratum, if counted"),
    column("gear", "the stratum column that divides F in a cohort analysis, if any"),
    column("year", "the year, by which a cohort analysis chooses or averages, if any"),
    column("measure", "which length was taken, if not always the total: total, dorsal or ventral"),
    column("month", "the month, from 1 to 12, for the shift to mid-year"),
)
_METHOD = Group(
    "method",
    Flag(
        "--classes",
        "lower bounds, as FIRST:LAST:WIDTH or 20,30,45; or one width (default: 1)",
        "BOUNDS",
        type=_classes,
    ),
    Flag(
        "--ordering",
        "category 1: above the day (default); 2: within the vessel",
        type=int,
        choices=[1, 2],
        default=1,
    ),
    choice("--estimator", "", ["stagewise", "single-ratio"]),
    choice("--se", "", ["between-day", "between-trip", "three-stage", "jackknife"]),
    Flag("--fractions", "sampled, for three-stage (default: counts if known)", choices=["counts", "weights"]),
    Flag(
        "--merge",
        "pool strata or categories, as in quarter=1,2; repeat for more",
        "COLUMN=A,B",
        type=_merge,
        **_RULES,
    ),
    Flag(
        "--borrow",
        "raise unsampled A and B (* for any) from C and D, as in gear=net:trawl; repeat for more",
        "COLUMN=A,B:C,D",
        type=_borrow,
        **_RULES,
    ),
    Flag(
        "--lone",
        "give a stratum with one sampled day or trip a variance, about the others",
        choices=["adjust"],
    ),
    Flag(
        "--length-weight",
        "weight = A length^B: fills in sample weights, and checks the sum of products",
        "A,B",
        type=_flags.number_list,
    ),
    _flags.CONFIDENCE,
)
FLAGS = [
    Flag("fish", "one row a fish, or a length with its count", "FISH"),
    Group(
        "tables of weights (leave one out if a lower table repeats its columns)",
        *(Flag(f"--{name}", f"one row a {unit}", "FILE") for name, unit in _TABLES.items()),
    ),
    _COLUMNS,
    _METHOD,
    Group(
        "headless fish, and the shift to mid-year (given --linf and --k)",
        Flag("--calibration", "fit the relations to its columns total, dorsal and ventral", "FILE"),
        *(
            Flag(_flags.flag_of(name), _RELATION_HELP, "A,B,S", type=_flags.number_list)
            for name in _RELATIONS
        ),
        number("--step", "lengths were rounded down to a multiple of this", "LENGTH", default=0.0),
        *growth_flags(required=False),
    ),
    READING,
    _flags.out("numbers.json (for fishpower cohort), numbers.csv, strata.csv and the report"),
    _flags.THREADS,
]


def run(args: argparse.Namespace) -> None:
    paths = [args.fish, *(getattr(args, name) for name in _TABLES)]
    args.table_arguments = ["fish", *_TABLES, "calibration"]
    options = _flags.keywords(args, _COLUMNS, _METHOD, _flags.THREADS)
    options |= {role: None for role in _REMOVABLE if getattr(args, f"no_{role}")}
    merge: dict[str, list[list[str]]] = {}
    for name, labels in args.merge:
        merge.setdefault(name, []).append(labels)
    borrow: dict[str, dict[object, list[str]]] = {}
    for name, borrowers, lenders in args.borrow:
        for label in borrowers:
            borrow.setdefault(name, {}).setdefault(label, []).extend(lenders)
    conversions = _conversions(args)
    result = fp.landings.raise_samples(
        opened(args.fish, args),
        *(None if path is None else opened(path, args) for path in paths[1:]),
        count=args.count[0] if len(args.count) == 1 else args.count,
        merge=merge,
        borrow=borrow,
        conversions=conversions,
        growth=_growth(args),
        step=args.step,
        **options,
    )
    written = deliver(args, result._files(), result, [*paths, args.calibration])
    show_text(result.summary())
    title = f"Numbers at length ({100 * args.confidence:g}% intervals)"
    shown = ["length", "estimate", "se", "cv", "lower", "upper"]
    show_table(with_short_lengths(result.table), title=title, columns=shown, max_rows=MAX_CLASSES_SHOWN)
    if args.se == "three-stage":
        show_table(
            with_short_lengths(result._shown_stages()),
            title="Shares of the variance",
            max_rows=MAX_CLASSES_SHOWN,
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
                raise InputError(f"{_flags.flag_of(name)} takes A,B,S or A,B,S,N,MEAN_LOG_X,SXX.")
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

    trip = pl.format("{}-{}-{}", "gear", "day", "boat").alias("trip")
    lot = ["trip", "category"]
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
