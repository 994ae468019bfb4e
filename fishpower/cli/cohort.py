"""`fishpower cohort`: a length cohort analysis of numbers at length."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fishpower as fp
from fishpower._result import Files, model_of
from fishpower.cli import _options
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._reading import add_reading, opened, refuse_where
from fishpower.cli._terminal import show_table, show_text
from fishpower.cli.landings import add_growth, number_list, with_short_lengths

if TYPE_CHECKING:
    from fishpower._random import Seed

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
        "--length-weight",
        type=number_list,
        metavar="A,B",
        help="weight = A length^B, for biomass and a check",
    )
    stock.add_argument("--year", metavar="YEAR", help="the one to analyse (default: the yearly mean)")
    stock.add_argument("--n-years", help="how many years the catches cover, if they do not say", **number)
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
    from fishpower.landings.cohort.reading import read_catches
    from fishpower.landings.numbers_at_length import FILE_NAME

    path = Path(args.numbers).expanduser()
    given: dict[str, Any]
    notes: list[str] = []
    if path.is_dir() or path.suffix.lower() == ".json":
        refuse_where(args, "stored numbers at length are none")
        given = {"lower_lengths": fp.landings.load_numbers(path), "year": args.year, "n_years": args.n_years}
    else:
        source = opened(args.numbers, args)
        table = read_catches(
            source, args.length, args.catch, args.catch_se, args.gear, args.year, args.n_years
        )
        given, notes = table._asdict(), source.notes
    result = fp.landings.cohort_analysis(
        **given,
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
    model_of(result).about.extend(("Read as", note) for note in notes)
    files = model_of(result).files() if args.out else {}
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


def demo_files(rng: Seed) -> Files:
    """Return {file name: table} for EXAMPLE."""
    population = fp.landings.simulate_landings(rng=rng)
    raised = fp.landings.raise_samples(*population.sample(rng=rng), classes=population.lower_lengths)
    table = raised.by("gear").rename({"estimate": "catch"})
    return {"catch_at_length.csv": table.select("gear", "length", table["catch"].round())}
