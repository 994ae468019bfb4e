"""`fishpower survey`: abundance indices from a stratified trawl survey."""

from __future__ import annotations

import argparse
import re
from typing import Any

import fishpower as fp
from fishpower._errors import InputError
from fishpower.cli import _options
from fishpower.cli._exports import add_exports, check_exports, export_files
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._reading import add_reading, opened
from fishpower.cli._terminal import show_table, show_text

EXAMPLE = """\
fishpower survey demo-output/survey_tows.csv demo-output/survey_areas.csv
fishpower survey demo-output/survey_tows.csv demo-output/survey_areas.csv --method model \\
    --compare demo-output/survey_truth.csv --out survey-results"""

_SHOWN = ["year", "estimate", "se", "cv", "lower", "upper", "n_tows", "n_zero"]


def demo_files(rng: Any) -> dict[str, Any]:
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
    add_reading(parser)
    parser.add_argument(
        "--areas-sheet", metavar="NAME", help="the areas' sheet, if it is not that of --sheet"
    )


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
        choices=["stratified", "delta", "model"],
        default="stratified",
        help="stratified mean, delta-lognormal, or stratum + year on logarithms (default: stratified)",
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
    check_exports(args)
    catches, areas = args.catch or ["catch"], args.areas or args.areas_flag
    values = args.compare_value or (catches if len(catches) > 1 else ["abundance"])
    if args.compare_value and not (args.compare and len(values) == len(catches)):
        raise InputError("--compare-value needs --compare FILE, and one column for each catch.")
    if args.areas_sheet and areas is None:
        areas = args.tows
    of_areas = argparse.Namespace(**vars(args) | {"reading_sheet": args.areas_sheet or args.reading_sheet})
    result = fp.survey.indices(
        opened(args.tows, args),
        None if areas is None else opened(areas, of_areas),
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
    )
    each = list(result.values()) if len(catches) > 1 else [result]
    files = {"index.csv": result.table}
    if args.compare:
        outside = opened(args.compare, args)
        for index, value in zip(each, values, strict=True):
            both = {method: index._by(method) for method in ("stratified", args.method)}
            index._outside = {"indices": both, "outside": outside, "year": args.year, "value": value}
        files |= _stacked("comparison.csv", each, lambda index: fp.survey.compare(**index._outside))
    if args.anova or args.out:
        files |= _stacked("anova.csv", each, lambda index: index.anova(), needs_logs=True)
    if args.out:
        files |= _details(each) | _exports(args, each) | {"summary.json": result._facts()}
    written = deliver(args, files, result, inputs=[args.tows, areas, args.compare])

    show_text(result.summary())
    for index in each:
        show_table(index.table, title=index.units, columns=_SHOWN)
    if args.anova and "anova.csv" in files:
        show_table(files["anova.csv"], title="Analysis of variance of the logarithms (type II)")
    if args.compare:
        show_table(files["comparison.csv"], title="Comparison with the outside series")
    show_delivered(args, written)


def _stacked(name: str, each: list[Any], table_of: Any, *, needs_logs: bool = False) -> dict[str, Any]:
    """Return {name: table}, which with several catches names them in a first column."""
    import polars as pl

    tables = [
        table_of(index).select(*([pl.lit(index.catch).alias("catch")] if len(each) > 1 else []), pl.all())
        for index in each
        if index._has_logs or not needs_logs
    ]
    return {name: pl.concat(tables)} if tables else {}


def _details(each: list[Any]) -> dict[str, Any]:
    import polars as pl

    def covariance(index: Any) -> pl.DataFrame:
        years = index.table.select("year")
        pairs = years.join(years.rename({"year": "other_year"}), how="cross", maintain_order="left_right")
        return pairs.with_columns(covariance=index.covariance.ravel())

    return (
        _stacked("covariance.csv", each, covariance)
        | _stacked("cells.csv", each, lambda index: index.cells())
        | _stacked("residuals.csv", each, lambda index: index.residuals(), needs_logs=True)
        | _stacked("durbin_watson.csv", each, lambda index: index.durbin_watson(), needs_logs=True)
    )


def _exports(args: argparse.Namespace, each: list[Any]) -> dict[str, Any]:
    if len(each) == 1:
        return export_files(args, each[0].table)
    # The number keeps apart columns whose names differ only in what a file name cannot hold.
    return {
        f"{number}_{re.sub(r'[^0-9A-Za-z]+', '_', index.catch)[:40]}_{name}": content
        for number, index in enumerate(each, 1)
        if index.table["estimate"].fill_nan(0).sum() > 0  # an index of zeros has been warned of
        for name, content in export_files(args, index.table).items()
    }
