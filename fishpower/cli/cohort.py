"""`fishpower cohort`: a length cohort analysis of numbers at length."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import fishpower as fp
from fishpower._errors import InputError, printable, warn
from fishpower.cli import _options
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._reading import add_reading, opened
from fishpower.cli._terminal import show_table, show_text
from fishpower.cli.landings import add_growth, number_list, with_short_lengths

EXAMPLE = """\
fishpower cohort demo-output/catch_at_length.csv --linf 140 --k 0.1 --m 0.15 \\
    --terminal-exploitation 0.75 --m-se 0.02 --length-weight 2e-5,2.9 --out cohort"""

_MOST_CLASSES_SHOWN = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "numbers",
        metavar="NUMBERS",
        help="the folder or numbers.json that `fishpower landings` wrote, or a table of catches at length",
    )
    stock = parser.add_argument_group("stock")
    number: dict[str, Any] = {"type": float, "metavar": "X"}
    add_growth(stock, required=True)
    stock.add_argument("--m", "--M", required=True, help="natural mortality, a year", **number)
    stock.add_argument("--m-se", default=0.0, help="the standard error of M", **number)
    stock.add_argument("--terminal-exploitation", required=True, help="F/Z in the plus group", **number)
    stock.add_argument("--terminal-se", default=0.0, help="the standard error of that F/Z", **number)
    stock.add_argument("--plus-group", type=float, metavar="LENGTH", help="pool the classes from this one up")
    stock.add_argument(
        "--length-weight", type=number_list, metavar="A,B", help="weight = A length^B, for biomass"
    )
    errors = parser.add_argument_group("errors")
    errors.add_argument("--se", choices=["delta", "monte-carlo"], default="delta", help="(default: delta)")
    errors.add_argument(
        "--draws", type=_options.whole_number(1), default=10_000, metavar="N", help="(default: 10000)"
    )
    _options.add_seed(errors)
    _options.add_confidence(errors)
    columns = parser.add_argument_group("columns of a table")
    _options.add_column(columns, "length", "the lower bound of the class")
    _options.add_column(columns, "catch", "the number caught")
    _options.add_column(
        columns, "catch-se", "its standard error, independent by row", required_by_model=False
    )
    _options.add_column(columns, "gear", "the gear, if any")
    add_reading(parser)
    _options.add_out(parser, "cohort.csv, covariance.csv, sensitivity.csv, gears.csv and the report")


def run(args: argparse.Namespace) -> None:
    from fishpower.landings.stored import FILE_NAME
    from fishpower.tables.build import make_table

    path = Path(args.numbers).expanduser()
    is_stored = path.is_dir() or path.suffix.lower() == ".json"
    result = fp.landings.cohort_analysis(
        **({"lower_lengths": fp.landings.load_numbers(path)} if is_stored else _from_table(args)),
        Linf=args.linf,
        K=args.k,
        M=args.m,
        terminal_exploitation=args.terminal_exploitation,
        Linf_se=args.linf_se,
        K_se=args.k_se,
        growth_correlation=args.growth_correlation,
        M_se=args.m_se,
        terminal_se=args.terminal_se,
        plus_group=args.plus_group,
        length_weight=args.length_weight,
        se=args.se,
        draws=args.draws,
        rng=args.seed,
        confidence=args.confidence,
    )
    names = [f"{quantity}_{length:.10g}" for quantity in "NF" for length in result.lower_lengths]
    files = {
        "cohort.csv": result.table,
        "covariance.csv": make_table(
            {"term": names} | dict(zip(names, result.covariance, strict=True)), False
        ),
        "sensitivity.csv": result.terminal_sensitivity(),
        **({"gears.csv": result.F_by_gear} if result.gears else {}),
        "summary.json": result._facts(),
    }
    written = deliver(args, files, result, [path, path / FILE_NAME])
    show_text(result.summary())
    shown = ["length", "catch", "N", "N_se", "F", "F_lower", "F_upper", "Z"]
    show_table(
        with_short_lengths(result.table),
        title=f"Numbers and mortality ({100 * args.confidence:g}% intervals)",
        columns=shown + (["biomass"] if args.length_weight else []),
        most_rows=_MOST_CLASSES_SHOWN,
    )
    show_delivered(args, written)


def _from_table(args: argparse.Namespace) -> dict[str, Any]:
    """Return the classes, catches and covariance. A class that a gear has no row for counts as 0."""
    import numpy as np

    from fishpower.landings._checks import lower_bounds
    from fishpower.landings._tables import optional

    source = opened(args.numbers, args)
    if not source.has(args.catch) and source.has("estimate"):
        raise InputError(
            f"There is no column {args.catch!r} in {source.name}. If `fishpower landings` wrote it, give the "
            "numbers.json beside it, which has the covariance; otherwise add --catch estimate."
        )
    gear = optional([source], "gear", args.gear)
    columns = [args.length, args.catch, *([args.catch_se] if args.catch_se else [])]
    rows = source.read([gear] if gear else [], columns)
    for column in columns:
        values = rows.numbers[column]
        rows.refuse(~(np.isfinite(values) & (values >= 0)), column, "Give a number of 0 or more.")
    if not args.catch_se and source.has("se"):
        warn("The column 'se' is not used. Add --catch-se se if it holds the errors of the catches.")
    lengths, gears, names = rows.numbers[args.length], np.zeros(rows.n_rows, int), [""]
    if gear:
        codes, levels, missing = rows.labels[gear]
        if missing is not None:
            raise InputError(
                f"Column {gear!r} is empty at {rows.where(int(missing.argmax()))}. Name the gear."
            )
        gears, names = codes.levels(), levels.tolist()
    for place, name in enumerate(names):
        lower_bounds(
            f"column {args.length!r}" + (f" for {printable(name)}" if gear else ""), lengths[gears == place]
        )
    bounds, classes = np.unique(lengths, return_inverse=True)
    catches, se = np.zeros((2, len(names), len(bounds)))
    catches[gears, classes] = rows.numbers[args.catch]
    se[gears, classes] = rows.numbers[args.catch_se] if args.catch_se else 0
    return {
        "lower_lengths": bounds,
        "catches": dict(zip(names, catches, strict=True)) if gear else catches[0],
        "covariance": np.diag(se.ravel() ** 2),
    }


def demo_files(rng: Any) -> dict[str, Any]:
    """Return {file name: table} for EXAMPLE."""
    population = fp.landings.simulate_landings(rng=rng)
    raised = fp.landings.raise_samples(*population.sample(rng=rng), classes=population.lower_lengths)
    table = raised.by("gear").rename({"estimate": "catch"})
    return {"catch_at_length.csv": table.select("gear", "length", table["catch"].round())}
