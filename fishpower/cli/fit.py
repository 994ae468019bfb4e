"""`fishpower fit`: fishing powers and an abundance index from a logbook."""

from __future__ import annotations

import argparse
import secrets
from typing import TYPE_CHECKING, Any

import fishpower as fp
from fishpower._errors import InputError, warn
from fishpower.cli import _options
from fishpower.cli._exports import add_exports, check_exports, export_files
from fishpower.cli._output import deliver, show_delivered
from fishpower.cli._reading import add_reading, opened
from fishpower.cli._terminal import show_table, show_text

if TYPE_CHECKING:
    import polars as pl

EXAMPLE = """\
fishpower fit demo-output/logbook.csv --year year --out results
fishpower fit demo-output/bycatch.csv --year year --family delta-lognormal --se cluster
fishpower fit demo-output/logbook.csv --catch catch --effort effort --vessel vessel \\
    --stratum area,season --year year --covariate depth"""

_MOST_VESSELS_SHOWN = 50
_FAMILIES = "lognormal, delta-lognormal, delta-gamma, poisson, gamma or tweedie"


def demo_files(rng: Any) -> dict[str, Any]:
    """Return a logbook with many zero catches. The demo itself writes logbook.csv."""
    return {"bycatch.csv": fp.simulate_fleet(zero_share=0.6, rng=rng).logbook}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "logbook", nargs="+", metavar="LOGBOOK", help="a table with one row a haul; several are read as one"
    )
    _add_model(parser.add_argument_group("model"))
    _add_tables(parser.add_argument_group("tables"))
    _add_errors(parser.add_argument_group("standard errors"))
    _options.add_out(parser, "powers.csv, strata.csv, index.csv, effects.csv, summary.json and report.html")
    _options.add_threads(parser)
    add_exports(parser)
    add_reading(parser)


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
    flags.add_argument("--family", default="lognormal", help=f"{_FAMILIES} (default: lognormal)")
    flags.add_argument(
        "--tweedie-power", type=float, metavar="POWER", help="between 1 and 2, for --family tweedie"
    )


def _add_errors(flags: _options.Flags) -> None:
    flags.add_argument(
        "--se",
        default="classical",
        metavar="KIND",
        help="classical, robust, cluster, jackknife, bootstrap or none (default: classical)",
    )
    flags.add_argument(
        "--cluster",
        type=_options.column_names,
        metavar="COLUMNS",
        help="what is independent, for cluster, jackknife and bootstrap (default: the vessel)",
    )
    flags.add_argument(
        "--replicates", type=_options.whole_number(2), metavar="N", help="of the bootstrap (default: 200)"
    )
    _options.add_seed(flags)
    _options.add_confidence(flags)


def _add_tables(flags: _options.Flags) -> None:
    for role in ("vessel", "year", "stratum"):
        flags.add_argument(
            f"--reference-{role}",
            action="append",
            metavar="LEVEL",
            help=f"the {role} set to 1; repeat for the geometric mean of several (default: of all)",
        )
    flags.add_argument(
        "--bias-correction",
        choices=["none", "laurent"],
        default="none",
        help="laurent makes each estimate unbiased on the scale of the catch (default: none)",
    )
    flags.add_argument(
        "--anova", action="store_true", help="add the type II analysis of variance or deviance"
    )


def run(args: argparse.Namespace) -> None:
    if args.reference_year and args.year is None:
        raise InputError("--reference-year needs a year in the model. Add --year COLUMN.")
    if args.reference_stratum and args.no_stratum:
        raise InputError("--reference-stratum needs strata in the model. Leave out --no-stratum.")
    check_exports(args, has_index=args.year is not None)
    errors, source = _error_options(args), opened(args.logbook, args)
    fit = fp.fit(
        source,
        catch=args.catch,
        effort=None if args.no_effort else args.effort,
        vessel=args.vessel,
        stratum=None if args.no_stratum else _term(args.stratum or ["stratum"]),
        year=args.year,
        factors=[_term(columns) for columns in args.factor],
        covariates=args.covariate,
        weights=args.weights,
        family=args.family,
        tweedie_power=args.tweedie_power,
        threads=args.threads,
    )
    shown = "powers.csv" if args.year is None else "index.csv"
    files = _results(fit, args, errors, shown)
    files |= export_files(args, files.get("index.csv"))
    written = deliver(args, files, fit, inputs=[args.logbook, getattr(source, "paths", None)])

    show_text(fit.summary())
    kind = files["summary.json"]["tables"]["errors"][shown]
    if args.year is None:
        _show_effects(files[shown], "Fishing powers", kind, args, most_rows=_MOST_VESSELS_SHOWN)
    else:
        _show_effects(files[shown], "Abundance index", kind, args)
    if args.anova:
        quantity = "variance" if args.family == "lognormal" else "deviance"
        show_table(files["anova.csv"], title=f"Analysis of {quantity} (type II)")
    show_delivered(args, written)


def _term(columns: list[str]) -> str | list[str]:
    return columns[0] if len(columns) == 1 else columns


def _error_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the library's options for the errors, checked before a long fit rather than after it."""
    from fishpower.power.uncertainty import Options

    options = {"se": None if args.se.lower() == "none" else args.se, "cluster": args.cluster}
    if args.se == "bootstrap":
        # One seed, so that the tables share their replicates and the run can be repeated.
        seed = secrets.randbelow(1 << 31) if args.seed is None else args.seed
        options |= {"replicates": args.replicates or 200, "rng": seed}
    elif args.replicates:
        raise InputError("--replicates needs --se bootstrap.")
    Options(**options).checked()
    return options


def _results(fit: Any, args: argparse.Namespace, errors: dict[str, Any], shown: str) -> dict[str, Any]:
    """Return {file name: content} for all that is to be shown or written."""
    options = {
        "confidence": args.confidence,
        "bias_correction": None if args.bias_correction == "none" else args.bias_correction,
    }
    kinds = {}

    def table(name: str, term: str | list[str], labels: list[str] | None = None) -> pl.DataFrame:
        own, reference = errors, _reference(fit, term, labels)
        if name != shown and not args.out:
            own = {"se": "classical" if options["bias_correction"] else None}
        elif name != shown and fit._refuses(term, **errors):
            own = {"se": "robust"}
            warn(f"The clusters say nothing about {_name(term)} effects, so their errors are robust (HC1).")
        kinds[name] = fit._describe_errors(**own)
        if name == "index.csv":
            return fit.index(reference, **own, **options)
        return fit.effects(term, reference, **own, **options)

    files: dict[str, Any] = {"powers.csv": table("powers.csv", args.vessel, args.reference_vessel)}
    if not args.no_stratum:
        files["strata.csv"] = table("strata.csv", _term(args.stratum or ["stratum"]), args.reference_stratum)
    if args.year is not None:
        files["index.csv"] = table("index.csv", args.year, args.reference_year)
    other_terms = [*map(_term, args.factor), *args.covariate]
    if other_terms and args.out:
        files["effects.csv"] = _stacked({_name(t): table(f"effects.csv: {_name(t)}", t) for t in other_terms})
    if args.anova:
        files["anova.csv"] = fit.anova()
    references = {role: getattr(args, f"reference_{role}") for role in ("vessel", "stratum", "year")}
    files["summary.json"] = fit._facts() | {
        "tables": errors | options | {"errors": kinds, "reference": references}
    }
    return files


def _name(term: str | list[str]) -> str:
    return term if isinstance(term, str) else ":".join(term)


def _reference(fit: Any, term: str | list[str], labels: list[str] | None) -> object:
    """Turn typed labels into levels, which may be numbers. An unknown one is left for the fit to refuse."""
    if not labels:
        return None
    by_label = {str(level): level for level in fit.effects(term, se=None)["level"]}
    levels = list(dict.fromkeys(by_label.get(label, label) for label in labels))
    return levels[0] if len(levels) == 1 else dict.fromkeys(levels, 1 / len(levels))


def _stacked(tables: dict[str, pl.DataFrame]) -> pl.DataFrame:
    import polars as pl

    named = (
        table.cast({"level": pl.String}).select(pl.lit(term).alias("term"), pl.all())
        for term, table in tables.items()
    )
    return pl.concat(named, how="diagonal_relaxed")


def _show_effects(
    table: pl.DataFrame, title: str, kind: str | None, args: argparse.Namespace, most_rows: int | None = None
) -> None:
    columns = ["level", "n", "estimate"]
    if kind:
        columns += ["lower", "upper", "se"]
        title += f" ({100 * args.confidence:g}% intervals; se: {kind}, on the log scale)"
    columns += [name for name in ("presence", "nominal") if name in table.columns]
    if "separated" in table.columns and table["separated"].any():
        columns.append("separated")
    if not table["estimable"].all():
        columns += ["estimable", "component"]
    show_table(table, title=title, columns=columns, most_rows=most_rows)
