"""`fishpower fit`: fishing powers and an abundance index from a logbook."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fishpower as fp
from fishpower._errors import InputError
from fishpower.cli import _options
from fishpower.cli._terminal import show_table, show_text, show_written

if TYPE_CHECKING:
    import polars as pl

EXAMPLE = """\
fishpower fit logbook.csv --year year --out results
fishpower fit hauls.csv.gz --catch kg --effort hours --vessel boat \\
    --stratum area,month --year year --factor gear --covariate depth"""

_MOST_VESSELS_SHOWN = 50


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("logbook", metavar="LOGBOOK", help="CSV (gzipped too) or Parquet, one row a haul")
    _add_model(parser.add_argument_group("model"))
    _add_tables(parser.add_argument_group("tables"))
    _options.add_out(parser, "powers.csv, strata.csv, index.csv, effects.csv (other terms) and summary.json")
    _options.add_threads(parser)


def _add_model(flags: _options.Flags) -> None:
    _options.add_column(flags, "catch", "the catch")
    effort = flags.add_mutually_exclusive_group()
    _options.add_column(effort, "effort", "the fishing effort")
    effort.add_argument("--no-effort", action="store_true", help="the catch column is a CPUE already")
    _options.add_column(flags, "vessel", "the vessel")
    several: dict[str, Any] = {"type": _options.column_names, "default": [], "metavar": "COLUMNS"}
    stratum = flags.add_mutually_exclusive_group()
    stratum.add_argument(
        "--stratum",
        action="extend",
        help="the stratum, or columns to cross, such as area,month (default: stratum)",
        **several,
    )
    stratum.add_argument("--no-stratum", action="store_true", help="leave strata out of the model")
    _options.add_column(flags, "year", "the year, which gives the index", required_by_model=False)
    flags.add_argument(
        "--factor", action="append", help="a further factor, or columns to cross; repeat for more", **several
    )
    flags.add_argument("--covariate", action="extend", help="numeric columns, each with a slope", **several)
    _options.add_column(flags, "weights", "row weights, inverse to the variance", required_by_model=False)
    flags.add_argument("--family", default="lognormal", help="error distribution (default: lognormal)")


def _add_tables(flags: _options.Flags) -> None:
    for role in ("vessel", "year", "stratum"):
        flags.add_argument(
            f"--reference-{role}",
            action="append",
            metavar="LEVEL",
            help=f"the {role} set to 1; repeat for the geometric mean of several (default: of all)",
        )
    flags.add_argument(
        "--se", default="classical", metavar="KIND", help="standard errors, or none (default: classical)"
    )
    _options.add_confidence(flags)
    flags.add_argument(
        "--bias-correction",
        choices=["none", "laurent"],
        default="none",
        help="laurent makes each estimate unbiased on the scale of the catch (default: none)",
    )
    flags.add_argument("--anova", action="store_true", help="add the type II analysis of variance")


def run(args: argparse.Namespace) -> None:
    if args.reference_year and args.year is None:
        raise InputError("--reference-year needs a year in the model. Add --year COLUMN.")
    if args.reference_stratum and args.no_stratum:
        raise InputError("--reference-stratum needs strata in the model. Leave out --no-stratum.")
    fit = fp.fit(
        args.logbook,
        catch=args.catch,
        effort=None if args.no_effort else args.effort,
        vessel=args.vessel,
        stratum=None if args.no_stratum else _term(args.stratum or ["stratum"]),
        year=args.year,
        factors=[_term(columns) for columns in args.factor],
        covariates=args.covariate,
        weights=args.weights,
        family=args.family,
        threads=args.threads,
    )
    files = _results(fit, args)
    # Files first: a reader that closes the pipe early, such as head, must not cost the user them.
    if args.out:
        from fishpower.tables.write import write_folder

        _refuse_to_overwrite(Path(args.logbook), (args.out / name for name in files))
        write_folder(args.out, files)

    show_text(fit.summary())
    if args.year is None:
        _show_effects(files["powers.csv"], "Fishing powers", args, most_rows=_MOST_VESSELS_SHOWN)
    else:
        _show_effects(files["index.csv"], "Abundance index", args)
    if args.anova:
        show_table(files["anova.csv"], title="Analysis of variance (type II)")
    if args.out:
        show_written(args.out, files)


def _term(columns: list[str]) -> str | list[str]:
    return columns[0] if len(columns) == 1 else columns


def _results(fit: Any, args: argparse.Namespace) -> dict[str, Any]:
    """Return {file name: content} for all that is to be shown or written."""
    options = {
        "se": None if args.se.lower() == "none" else args.se,
        "confidence": args.confidence,
        "bias_correction": None if args.bias_correction == "none" else args.bias_correction,
    }
    references = {}

    def table(role: str, effects: Callable[..., pl.DataFrame], labels: list[str] | None) -> pl.DataFrame:
        references[role] = labels
        return effects(reference=_reference(effects, labels), **options)

    files: dict[str, Any] = {"powers.csv": table("vessel", fit.powers, args.reference_vessel)}
    if not args.no_stratum:
        strata = partial(fit.effects, _term(args.stratum or ["stratum"]))
        files["strata.csv"] = table("stratum", strata, args.reference_stratum)
    if args.year is not None:
        files["index.csv"] = table("year", fit.index, args.reference_year)
    other_terms = [*args.factor, *([name] for name in args.covariate)]
    if other_terms and args.out:
        files["effects.csv"] = _stacked({":".join(t): fit.effects(_term(t), **options) for t in other_terms})
    if args.anova:
        files["anova.csv"] = fit.anova()
    files["summary.json"] = fit._facts() | {"tables": options | {"reference": references}}
    return files


def _reference(effects: Callable[..., pl.DataFrame], labels: list[str] | None) -> object:
    """Turn typed labels into levels, which may be numbers. An unknown one is left for the fit to refuse."""
    if not labels:
        return None
    by_label = {str(level): level for level in effects(se=None)["level"]}
    levels = list(dict.fromkeys(by_label.get(label, label) for label in labels))
    return levels[0] if len(levels) == 1 else dict.fromkeys(levels, 1 / len(levels))


def _stacked(tables: dict[str, pl.DataFrame]) -> pl.DataFrame:
    import polars as pl

    named = (
        table.cast({"level": pl.String}).select(pl.lit(term).alias("term"), pl.all())
        for term, table in tables.items()
    )
    return pl.concat(named, how="diagonal_relaxed")


def _refuse_to_overwrite(logbook: Path, outputs: Iterable[Path]) -> None:
    for output in outputs:
        if output.exists() and logbook.exists() and output.samefile(logbook):
            raise InputError(f"Writing {output} would replace the logbook. Give --out another folder.")


def _show_effects(
    table: pl.DataFrame, title: str, args: argparse.Namespace, most_rows: int | None = None
) -> None:
    columns = ["level", "n", "estimate"]
    if args.se.lower() != "none":
        columns += ["lower", "upper", "se"]
        title += f" ({100 * args.confidence:g}% intervals; se: {args.se}, on the log scale)"
    if "nominal" in table.columns:
        columns.append("nominal")
    if not table["estimable"].all():
        columns += ["estimable", "component"]
    show_table(table, title=title, columns=columns, most_rows=most_rows)
