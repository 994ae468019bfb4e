"""`fishpower survey`: abundance indices from a stratified trawl survey."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

import fishpower as fp
from fishpower._errors import InputError
from fishpower._result import Files, model_of
from fishpower.cli import _options
from fishpower.cli._catches import add_catches, opened_catches, paths_of
from fishpower.cli._exports import add_exports, check_exports, export_files
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._reading import add_reading, opened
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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("tows", metavar="TOWS", help="one row a tow, empty tows included")
    areas = parser.add_mutually_exclusive_group()
    areas.add_argument(
        "areas", nargs="?", metavar="AREAS", help="one row a stratum (default: the area is a column of TOWS)"
    )
    areas.add_argument("--areas", dest="areas_flag", metavar="FILE", help="the same as AREAS")
    columns = parser.add_argument_group("columns")
    _options.add_column(columns, "year", "the year")
    _options.add_column(columns, "stratum", "the stratum, in both tables")
    columns.add_argument(
        "--catch",
        type=_options.column_names,
        action="extend",
        metavar="COLUMNS",
        help="the catch, or several such as age1,age2 (default: catch)",
    )
    _options.add_column(columns, "area", "the stratum's area")
    _add_classes(add_catches(parser, "tow"))
    _add_units(parser.add_argument_group("units"))
    _add_method(parser.add_argument_group("method"))
    outside = parser.add_argument_group("comparison")
    outside.add_argument("--compare", metavar="FILE", help="an outside series, such as a VPA; one row a year")
    outside.add_argument(
        "--compare-value",
        type=_options.column_names,
        action="extend",
        metavar="COLUMNS",
        help="its column for each catch (default: abundance; with several catches, their own names)",
    )
    _options.add_out(parser, "index.csv, covariance.csv, cells.csv, the checks, summary.json and report.html")
    add_exports(parser)
    add_reading(parser, ["tows", "areas", "areas_flag", "catches", "compare"])
    parser.add_argument(
        "--areas-sheet", metavar="NAME", help="the areas' sheet, if it is not that of --sheet"
    )


def _add_classes(flags: _options.Flags) -> None:
    flags.add_argument(
        "--subsampling", metavar="COLUMN", help="the factor that raises a row to the whole catch"
    )
    flags.add_argument(
        "--by", metavar="COLUMN", help="give an index for each of its species, ages or lengths"
    )
    flags.add_argument(
        "--classes",
        type=_width_or_bounds,
        metavar="WIDTH|BOUNDS",
        help="group those of --by: a width, or lower bounds such as 0,20,40; the last is a plus group",
    )


def _width_or_bounds(text: str) -> float | list[float]:
    try:
        return [float(bound) for bound in text.split(",") if bound] if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a width nor bounds such as 0,20,40") from None


def _add_units(flags: _options.Flags) -> None:
    _options.add_column(flags, "distance", "the distance or time towed", required_by_model=False)
    flags.add_argument(
        "--standard-distance", type=float, metavar="X", help="that of a standard tow (default: 1)"
    )
    flags.add_argument(
        "--swept-area",
        type=_number_or_column,
        metavar="COLUMN|X",
        help="the area swept by each tow, or by a standard tow, in the units of the strata's areas",
    )
    flags.add_argument("--total", action="store_true", help="multiply the mean by the survey's area")


def _add_method(flags: _options.Flags) -> None:
    flags.add_argument(
        "--method",
        choices=["stratified", "delta-gamma", "delta", "model"],
        default="stratified",
        help="the stratified mean; stratum + year on presence and means, which is the model to choose; "
        "Pennington's delta-lognormal; or stratum + year on logarithms (default: stratified)",
    )
    flags.add_argument(
        "--interval",
        choices=["cautious", "own"],
        help="from the larger of a year's CV and the series', which covers better; or from its own "
        "(default: own; cautious for delta-gamma)",
    )
    flags.add_argument(
        "--one-tow",
        metavar="RULE",
        help="the variance of a stratum with one tow: zero, pooled, average, square or unavailable "
        "(default: zero; square for delta)",
    )
    flags.add_argument(
        "--constant", type=float, metavar="C", help="model ln(catch + C) (default: a presence part for zeros)"
    )
    flags.add_argument(
        "--residual-variance",
        choices=["additive", "within"],
        default="additive",
        help="the model's own, or that within cells (default: additive)",
    )
    _options.add_confidence(flags)
    flags.add_argument("--anova", action="store_true", help="print the analysis of variance")


def _number_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def run(args: argparse.Namespace) -> None:
    from fishpower.survey.comparison import Outside

    check_exports(args)
    catches, areas = args.catch or ["catch"], args.areas or args.areas_flag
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
        subsampling=args.subsampling,
        by=args.by,
        classes=args.classes,
        year=args.year,
        stratum=args.stratum,
        catch=catches if len(catches) > 1 else catches[0],
        area=args.area,
        method=args.method,
        distance=args.distance,
        standard_distance=args.standard_distance,
        swept_area=args.swept_area,
        total=args.total,
        one_tow=args.one_tow,
        constant=args.constant,
        residual_variance=args.residual_variance,
        confidence=args.confidence,
        interval=args.interval,
    )
    model = model_of(result)
    if args.compare:
        outside = opened(args.compare, args)
        own_names = [str(index.key) for index in model.each]
        values = args.compare_value or (own_names if args.by or len(catches) > 1 else ["abundance"])
        if len(values) != len(model.each):
            raise InputError(_COMPARE_VALUES)
        for index, value in zip(model.each, values, strict=True):
            index.outside = Outside(outside, args.year, value)
    comparison = model.comparison  # here, so that a series that will not do is refused before any output
    files = model.files(lambda index: export_files(args, index)) if args.out else {}
    written = deliver(args, files, result, inputs=[args.tows, areas, paths_of(tows, rows), args.compare])

    show_text(result.summary())
    if args.by:
        show_table(result.table, title=f"Index by {args.by}", columns=[result.table.columns[0], *_SHOWN])
    else:
        for index in model.each:
            show_table(index.table, title=index.units, columns=_SHOWN)
    if args.anova and (anova := model.anova()) is not None:
        show_table(anova, title="Analysis of variance of the logarithms (type II)")
    if args.compare:
        show_table(comparison, title="Comparison with the outside series")
    show_delivered(args, written)
