"""`fishpower cohort`: a length cohort analysis of numbers at length."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fishpower as fp
from fishpower._result import Files
from fishpower.cli import _flags
from fishpower.cli._flags import Flag, Group, choice, column, integer, number
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._reading import READING, opened, refuse_where
from fishpower.cli._terminal import show_table, show_text
from fishpower.cli.landings import MAX_CLASSES_SHOWN, growth_flags, with_short_lengths

if TYPE_CHECKING:
    from fishpower._random import Seed

EXAMPLE = """\
fishpower cohort demo-output/catch_at_length.csv --linf 140 --k 0.1 --m 0.15 \\
    --terminal-exploitation 0.75 --m-se 0.02 --length-weight 2e-5,2.9 --out cohort"""

_STOCK = Group(
    "stock",
    *growth_flags(required=True),
    number("--m --M", "natural mortality, a year", required=True, keyword="M"),
    number("--m-se", "the standard error of M", default=0.0, keyword="M_se"),
    number("--terminal-exploitation", "F/Z in the plus group", required=True),
    number("--terminal-se", "the standard error of that F/Z", default=0.0),
    number("--plus-group", "pool the classes from this one up", "LENGTH"),
    Flag("--length-weight", "weight = A length^B, for biomass and a check", "A,B", type=_flags.number_list),
    Flag("--year", "the one to analyse (default: the yearly mean)", "YEAR", keyword=None),
    number("--n-years", "how many years the catches cover, if they do not say", keyword=None),
)
_ERRORS = Group(
    "errors",
    choice("--se", "", ["delta", "monte-carlo"]),
    integer("--draws", "(default: 10000)", 1, default=10_000),
    _flags.seed(),
    _flags.CONFIDENCE,
)
FLAGS = [
    Flag(
        "numbers",
        "the folder or numbers.json that `fishpower landings` wrote, or a table of catches at length",
        "NUMBERS",
    ),
    _STOCK,
    _ERRORS,
    Group(
        "columns of a table",
        column("length", "the lower bound of the class"),
        column("catch", "the number caught"),
        column("catch_se", "its standard error, independent by row", optional=True),
        column("gear", "the gear, if any"),
    ),
    READING,
    _flags.out("cohort.csv, covariance.csv, sensitivity.csv, gears.csv and the report"),
]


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
            source,
            length=args.length,
            catch=args.catch,
            catch_se=args.catch_se,
            gear_column=args.gear,
            year=args.year,
            n_years=args.n_years,
        )
        given = table._asdict()
        notes = source.notes
    result = fp.landings.cohort_analysis(**given, **_flags.keywords(args, _STOCK, _ERRORS))
    result._about.extend(("Read as", note) for note in notes)
    files = result._files() if args.out else {}
    written = deliver(args, files, result, [path, path / FILE_NAME])
    show_text(result.summary())
    shown = ["length", "catch", "N", "N_se", "F", "F_lower", "F_upper", "Z"]
    show_table(
        with_short_lengths(result.table),
        title=f"Numbers and mortality ({100 * args.confidence:g}% intervals)",
        columns=shown + (["biomass"] if args.length_weight else []),
        max_rows=MAX_CLASSES_SHOWN,
    )
    show_delivered(args, written)


def demo_files(rng: Seed) -> Files:
    """Return {file name: table} for EXAMPLE."""
    population = fp.landings.simulate_landings(rng=rng)
    raised = fp.landings.raise_samples(*population.sample(rng=rng), classes=population.lower_lengths)
    table = raised.by("gear").rename({"estimate": "catch"})
    return {"catch_at_length.csv": table.select("gear", "length", table["catch"].round())}
