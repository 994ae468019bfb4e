"""`fishpower survey`: abundance indices from a stratified trawl survey."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

import fishpower as fp
from fishpower._errors import InputError
from fishpower._result import Files
from fishpower.cli import _flags
from fishpower.cli._exports import EXPORTS, check_exports, export_files
from fishpower.cli._flags import Either, Flag, Group, choice, column, column_list, number, switch
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._reading import READING, catch_flags, opened, opened_catches, paths_of
from fishpower.cli._terminal import show_table, show_text

if TYPE_CHECKING:
    from fishpower._random import Seed

EXAMPLE = """\
fishpower survey demo-output/survey_tows.csv demo-output/survey_areas.csv --interval cautious
fishpower survey demo-output/survey_tows.csv demo-output/survey_areas.csv --method delta-gamma \\
    --compare demo-output/survey_truth.csv --out survey-results"""

_COMPARE_VALUES = "--compare-value needs --compare FILE, and one column for each catch or class."
_SHOWN = ["year", "estimate", "se", "cv", "lower", "upper", "n_tows", "n_zero"]


def demo_files(rng: Seed) -> Files:
    survey = fp.survey.simulate_survey(zeros=0.25, rng=rng)
    return {
        "survey_tows.csv": survey.tows,
        "survey_areas.csv": survey.areas,
        "survey_truth.csv": survey.truth,
    }


def _width_or_bounds(text: str) -> float | list[float]:
    try:
        return [float(bound) for bound in text.split(",") if bound] if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a width nor bounds such as 0,20,40") from None


def _number_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


_COLUMNS = Group(
    "columns",
    column("year", "the year"),
    column("stratum", "the stratum, in both tables"),
    column_list(
        "--catch", "the catch, or several such as age1,age2 (default: catch)", action="extend", keyword=None
    ),
    column("area", "the stratum's area"),
)
_CLASSES = [
    Flag("--subsampling", "the factor that raises a row to the whole catch", "COLUMN"),
    Flag("--by", "give an index for each of its species, ages or lengths", "COLUMN"),
    Flag(
        "--classes",
        "group those of --by: a width, or lower bounds such as 0,20,40; the last is a plus group",
        "WIDTH|BOUNDS",
        type=_width_or_bounds,
    ),
]
_UNITS = Group(
    "units",
    column("distance", "the distance or time towed", optional=True),
    number("--standard-distance", "that of a standard tow (default: 1)"),
    Flag(
        "--swept-area",
        "the area swept by each tow, or by a standard tow, in the units of the strata's areas",
        "COLUMN|X",
        type=_number_or_column,
    ),
    switch("--total", "multiply the mean by the survey's area"),
)
_METHOD = Group(
    "method",
    choice(
        "--method",
        "the stratified mean; stratum + year on presence and means, which is the model to choose; "
        "Pennington's delta-lognormal; or stratum + year on logarithms",
        ["stratified", "delta-gamma", "delta", "model"],
    ),
    Flag(
        "--interval",
        "from the larger of a year's CV and the series', which covers better; or from its own "
        "(default: own; cautious for delta-gamma)",
        choices=["cautious", "own"],
    ),
    Flag(
        "--one-tow",
        "the variance of a stratum with one tow: zero, pooled, average, square or unavailable "
        "(default: zero; square for delta)",
        "RULE",
    ),
    number("--constant", "model ln(catch + C) (default: a presence part for zeros)", "C"),
    choice("--residual-variance", "the model's own, or that within cells", ["additive", "within"]),
    _flags.CONFIDENCE,
    switch("--anova", "print the analysis of variance", keyword=None),
)
FLAGS = [
    Flag("tows", "one row a tow, empty tows included", "TOWS"),
    Either(
        Flag("areas", "one row a stratum (default: the area is a column of TOWS)", "AREAS", nargs="?"),
        Flag("--areas", "the same as AREAS", "FILE", dest="areas_flag"),
    ),
    _COLUMNS,
    catch_flags("tow", *_CLASSES),
    _UNITS,
    _METHOD,
    Group(
        "comparison",
        Flag("--compare", "an outside series, such as a VPA; one row a year", "FILE"),
        column_list(
            "--compare-value",
            "its column for each catch (default: abundance; with several catches, their own names)",
            action="extend",
        ),
    ),
    _flags.out("index.csv, covariance.csv, cells.csv, the checks, summary.json and report.html"),
    EXPORTS,
    READING,
    Flag("--areas-sheet", "the areas' sheet, if it is not that of --sheet", "NAME"),
]


def run(args: argparse.Namespace) -> None:
    from fishpower.survey.comparison import OutsideSeries

    check_exports(args)
    args.table_arguments = ["tows", "areas", "areas_flag", "catches", "compare"]
    catches = args.catch or ["catch"]
    areas = args.areas or args.areas_flag
    if args.compare_value and not args.compare:
        raise InputError(_COMPARE_VALUES)
    if args.areas_sheet and areas is None:
        areas = args.tows
    tows = opened(args.tows, args)
    rows = opened_catches(args.tows, args)
    result = fp.survey.indices(
        tows,
        None if areas is None else opened(areas, args, sheet=args.areas_sheet),
        catches=rows,
        tow=args.tow,
        catch=catches if len(catches) > 1 else catches[0],
        **_flags.keywords(args, _COLUMNS, *_CLASSES, _UNITS, _METHOD),
    )
    if args.compare:
        outside = opened(args.compare, args)
        keys = [str(index._key) for index in result._indices]
        values = args.compare_value or (keys if args.by or len(catches) > 1 else ["abundance"])
        if len(values) != len(result._indices):
            raise InputError(_COMPARE_VALUES)
        for index, value in zip(result._indices, values, strict=True):
            index._outside = OutsideSeries(outside, args.year, value)
    comparison = result._comparison  # here, so that a series that will not do is refused before any output
    files = result._files(lambda index: export_files(args, index)) if args.out else {}
    written = deliver(args, files, result, inputs=[args.tows, areas, paths_of(tows, rows), args.compare])

    show_text(result.summary())
    if args.by:
        show_table(result.table, title=f"Index by {args.by}", columns=[result.table.columns[0], *_SHOWN])
    else:
        for index in result._indices:
            show_table(index.table, title=index.units, columns=_SHOWN)
    if args.anova and (anova := result._anova()) is not None:
        show_table(anova, title="Analysis of variance of the logarithms (type II)")
    if args.compare:
        show_table(comparison, title="Comparison with the outside series")
    show_delivered(args, written)
