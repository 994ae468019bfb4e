"""`fishpower fit`: fishing powers and an abundance index from a logbook."""

from __future__ import annotations

import argparse
import secrets
from typing import TYPE_CHECKING, Any

import fishpower as fp
from fishpower._errors import InputError, warn
from fishpower.cli import _options
from fishpower.cli._exports import add_exports, check_exports, export_files
from fishpower.cli._logbook import add_model, as_term, model_options, show_effects, stacked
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
    _add_family(add_model(parser))
    _add_tables(parser.add_argument_group("tables"))
    _add_errors(parser.add_argument_group("standard errors"))
    _options.add_out(parser, "powers.csv, strata.csv, index.csv, effects.csv, summary.json and report.html")
    _options.add_threads(parser)
    add_exports(parser)
    add_reading(parser)


def _add_family(flags: _options.Flags) -> None:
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
    _options.add_references(flags, "vessel", "year", "stratum")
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
    fit = fp.fit(source, **model_options(args), family=args.family, tweedie_power=args.tweedie_power)
    shown = "powers.csv" if args.year is None else "index.csv"
    files = _results(fit, args, errors, shown)
    files |= export_files(args, files.get("index.csv"))
    written = deliver(args, files, fit, inputs=[args.logbook, getattr(source, "paths", None)])

    show_text(fit.summary())
    kind = files["summary.json"]["tables"]["errors"][shown]
    if args.year is None:
        show_effects(files[shown], "Fishing powers", kind, args, most_rows=_MOST_VESSELS_SHOWN)
    else:
        show_effects(files[shown], "Abundance index", kind, args)
    if args.anova:
        quantity = "variance" if args.family == "lognormal" else "deviance"
        show_table(files["anova.csv"], title=f"Analysis of {quantity} (type II)")
    show_delivered(args, written)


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
        own = errors
        reference = _options.reference_from(labels, fit.effects(term, se=None)["level"]) if labels else None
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
        files["strata.csv"] = table(
            "strata.csv", as_term(args.stratum or ["stratum"]), args.reference_stratum
        )
    if args.year is not None:
        files["index.csv"] = table("index.csv", args.year, args.reference_year)
    other_terms = [*map(as_term, args.factor), *args.covariate]
    if other_terms and args.out:
        files["effects.csv"] = stacked({_name(t): table(f"effects.csv: {_name(t)}", t) for t in other_terms})
    if args.anova:
        files["anova.csv"] = fit.anova()
    references = {role: getattr(args, f"reference_{role}") for role in ("vessel", "stratum", "year")}
    files["summary.json"] = fit._facts() | {
        "tables": errors | options | {"errors": kinds, "reference": references}
    }
    return files


def _name(term: str | list[str]) -> str:
    return term if isinstance(term, str) else ":".join(term)
