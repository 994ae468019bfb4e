"""`fishpower fit`: fishing powers and an abundance index from a logbook."""

from __future__ import annotations

import argparse
import secrets
from typing import TYPE_CHECKING, Any, NamedTuple

import fishpower as fp
from fishpower._errors import InputError, warn
from fishpower.cli import _diagnostics, _options, _species
from fishpower.cli._choices import add_choices, choice_files, choice_options, show_choices
from fishpower.cli._exports import add_exports, check_exports, export_files
from fishpower.cli._logbook import add_model, as_term, model_options, show_effects, stacked
from fishpower.cli._output import deliver, refuse_to_overwrite, show_delivered
from fishpower.cli._reading import add_reading, opened
from fishpower.cli._terminal import show_table, show_text

if TYPE_CHECKING:
    import polars as pl

EXAMPLE = """\
fishpower fit demo-output/logbook.csv --year year --out results
fishpower fit demo-output/bycatch.csv --year year --family delta-lognormal --se cluster
fishpower fit demo-output/logbook.csv --catch catch --effort effort --vessel vessel \\
    --stratum area,season --year year --covariate depth
fishpower fit demo-output/logbook.csv --year year --stratum area --min-years 5 --min-rows 100 \\
    --spline depth --creep 0.02 --areas demo-output/area_sizes.csv --standardised-effort
fishpower fit demo-output/species.csv --year year --catch cod,ling"""

_MOST_VESSELS_SHOWN = 50
_FAMILIES = "lognormal, delta-lognormal, delta-gamma, poisson, gamma or tweedie"


def demo_files(rng: Any) -> dict[str, Any]:
    """Return a logbook with many zeros, one of two species, and areas. The demo itself writes logbook.csv."""
    import numpy as np

    bycatch = fp.simulate_fleet(zero_share=0.6, rng=rng).logbook
    areas = bycatch.select("area").unique().sort("area")
    cod = fp.simulate_fleet(hauls=5000, rng=rng).logbook.rename({"catch": "cod"})
    # A second stock, which gains on the first by a tenth each year.
    ratio = np.random.default_rng(rng).lognormal(0.1 * (cod["year"] - cod["year"].max()).to_numpy() - 1, 0.4)
    return {
        "bycatch.csv": bycatch,
        "species.csv": cod.with_columns(ling=cod["cod"] * ratio),
        "area_sizes.csv": areas.with_columns(km2=500 * np.arange(2, areas.height + 2)),
    }


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _add_family(add_model(parser, several_species=True))
    add_choices(parser)
    _add_tables(parser.add_argument_group("tables"))
    _add_errors(parser.add_argument_group("standard errors"))
    _options.add_out(parser, "powers.csv, strata.csv, index.csv, effects.csv, summary.json and report.html")
    _options.add_threads(parser)
    _diagnostics.add_diagnostics(parser)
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


class _Outcome(NamedTuple):
    args: argparse.Namespace  # with one catch, and the folder of its files
    fit: Any
    files: dict[str, Any]
    page_options: dict[str, Any]


def run(args: argparse.Namespace) -> None:
    from fishpower.power.species import checked_species

    if args.reference_year and args.year is None:
        raise InputError("--reference-year needs a year in the model. Add --year COLUMN.")
    if args.reference_stratum and args.no_stratum:
        raise InputError("--reference-stratum needs strata in the model. Leave out --no-stratum.")
    check_exports(args, has_index=args.year is not None)
    _diagnostics.check_diagnostics(args)
    choices, errors, source = choice_options(args), _error_options(args), opened(args.logbook, args)
    if args.areas:
        fp.open_table(args.areas).columns  # noqa: B018 - a wrong path is refused before a long fit
    species = checked_species(source, _species.catch_columns(args.catch, source))
    inputs = [args.logbook, getattr(source, "paths", None), args.areas, args.traits]
    several = len(species) > 1

    # Every species is fitted before any is written, so that a refusal leaves no part of a run behind.
    outcomes = []
    for own in _species.arguments_of_each(args, species):
        with _species.named(own, several):
            outcomes.append(_outcome(own, source, choices, errors))
    together = _species.stacked_files({own.args.catch: own.files for own in outcomes}) if several else {}
    if args.out:
        refuse_to_overwrite(inputs, [args.out / name for name in together])
        refuse_to_overwrite(inputs, [own.args.out / name for own in outcomes for name in own.files])
    written = []
    for own, fit, files, page_options in outcomes:
        with _species.named(own, several):
            options = {"tables": files, **page_options}
            written.append(deliver(own, files, None if args.no_report else fit, inputs, options=options))
    written_together = deliver(args, together, None, inputs) if several else []

    for k, outcome in enumerate(outcomes):
        if several:
            show_text("\n" * (k > 0) + f"== {outcome.args.catch} ==")
        _show(outcome)
        show_delivered(outcome.args, written[k])
    show_delivered(args, written_together)


def _outcome(
    args: argparse.Namespace, source: Any, choices: dict[str, Any], errors: dict[str, Any]
) -> _Outcome:
    fit = fp.fit(
        source, **model_options(args), **choices, family=args.family, tweedie_power=args.tweedie_power
    )
    files = _results(fit, args, errors, _shown(args))
    files |= export_files(args, files.get("area_index.csv" if args.export_index == "area" else "index.csv"))
    extra_files, page_options = _diagnostics.diagnostic_files(args, fit)
    return _Outcome(args, fit, files | extra_files, page_options)


def _shown(args: argparse.Namespace) -> str:
    return "powers.csv" if args.year is None else "index.csv"


def _show(outcome: _Outcome) -> None:
    args, files, shown = outcome.args, outcome.files, _shown(outcome.args)
    show_text(outcome.fit.summary())
    kind = files["summary.json"]["tables"]["errors"][shown]
    if args.year is None:
        show_effects(files[shown], "Fishing powers", kind, args, most_rows=_MOST_VESSELS_SHOWN)
    else:
        show_effects(files[shown], "Abundance index", kind, args)
    show_choices(files)
    if args.anova:
        quantity = "variance" if args.family == "lognormal" else "deviance"
        show_table(files["anova.csv"], title=f"Analysis of {quantity} (type II)")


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
    kinds, chosen = {}, {}

    def errors_for(name: str, term: str | list[str] | None) -> dict[str, Any]:
        own = errors
        if name not in (shown, "area_index.csv", "effort.csv") and not args.out:
            own = {"se": "classical" if options["bias_correction"] else None}
        elif name != shown and term is not None and fit._refuses(term, **errors):
            own = {"se": "robust"}
            warn(f"The clusters say nothing about {_name(term)} effects, so their errors are robust (HC1).")
        kinds[name] = fit._describe_errors(**own)
        return own

    def table(name: str, term: str | list[str], labels: list[str] | None = None) -> pl.DataFrame:
        reference = _options.reference_from(labels, fit.effects(term, se=None)["level"]) if labels else None
        own, chosen[name] = errors_for(name, term), reference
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
    further, facts = choice_files(fit, args, errors_for, chosen)
    files |= further
    if args.anova:
        files["anova.csv"] = fit.anova()
    references = {role: getattr(args, f"reference_{role}") for role in ("vessel", "stratum", "year")}
    files["summary.json"] = (
        fit._facts() | facts | {"tables": errors | options | {"errors": kinds, "reference": references}}
    )
    return files


def _name(term: str | list[str]) -> str:
    return term if isinstance(term, str) else ":".join(term)
