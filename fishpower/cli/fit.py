"""`fishpower fit`: fishing powers and an abundance index from a logbook."""

from __future__ import annotations

import argparse
import secrets
from typing import TYPE_CHECKING, Any, NamedTuple

import fishpower as fp
from fishpower._errors import InputError
from fishpower._result import model_of
from fishpower.cli import _fit_flags, _options
from fishpower.cli._catches import add_catches, opened_logbook
from fishpower.cli._exports import add_exports, check_exports, export_files
from fishpower.cli._fit_flags import add_choices, choice_options, show_choices
from fishpower.cli._logbook import add_model, model_options, references, show_effects
from fishpower.cli._output import Delivery, refuse_to_overwrite, show_delivered
from fishpower.cli._process import load_meanwhile
from fishpower.cli._reading import add_reading
from fishpower.cli._terminal import show_table, show_text

if TYPE_CHECKING:
    from fishpower.power.outputs import FitRequest
    from fishpower.tables.source import Source

EXAMPLE = """\
fishpower fit demo-output/logbook.csv --year year --out results
fishpower fit demo-output/bycatch.csv --year year --family delta-lognormal --se cluster
fishpower fit demo-output/logbook.csv --catch catch --effort effort --vessel vessel \\
    --stratum area,season --year year --covariate depth
fishpower fit demo-output/logbook.csv --year year --stratum area --min-years 5 --min-rows 100 \\
    --spline depth --creep 0.02 --areas demo-output/area_sizes.csv --standardised-effort
fishpower fit demo-output/logbook.csv --year year --stratum area --random year,area
fishpower fit demo-output/species.csv --year year --catch cod,ling
fishpower fit demo-output/hauls.csv --catches demo-output/catches.csv --tow haul \\
    --catches-where "species = 'ling'" --catch kg --year year --family delta-gamma"""

_MOST_VESSELS_SHOWN = 50
_TITLES = {"index.csv": "Abundance index", "powers.csv": "Fishing powers", "strata.csv": "Density by stratum"}
_FAMILIES = "lognormal, delta-lognormal, delta-gamma, poisson, negative-binomial, gamma or tweedie"


def demo_files(rng: int) -> dict[str, Any]:
    """Return a logbook with many zeros, one of two species, one in two tables, and areas.

    The demo itself writes logbook.csv.
    """
    import numpy as np

    bycatch = fp.simulate_fleet(zero_share=0.6, rng=rng).logbook
    areas = bycatch.select("area").unique().sort("area")
    cod = fp.simulate_fleet(hauls=5000, rng=rng).logbook.rename({"catch": "cod"})
    # A second stock, which gains on the first by a tenth each year.
    ratio = np.random.default_rng(rng).lognormal(0.1 * (cod["year"] - cod["year"].max()).to_numpy() - 1, 0.4)
    hauls = fp.simulate_fleet(hauls=5000, zero_share=0.4, rng=rng).logbook.with_row_index("haul", 1)
    hauls = hauls.with_columns(ling=hauls["catch"], cod=cod["cod"])
    catches = hauls.unpivot(["cod", "ling"], index="haul", variable_name="species", value_name="kg")
    return {
        "hauls.csv": hauls.drop("catch", "cod", "ling"),
        "catches.csv": catches.filter(catches["kg"] > 0).sort("haul", "species"),
        "bycatch.csv": bycatch,
        "species.csv": cod.with_columns(ling=cod["cod"] * ratio),
        "area_sizes.csv": areas.with_columns(km2=500 * np.arange(2, areas.height + 2)),
    }


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _add_family(add_model(parser, several_species=True))
    add_catches(parser)
    _add_random(parser.add_argument_group("random terms"))
    add_choices(parser)
    _add_tables(parser.add_argument_group("tables"))
    _add_errors(parser.add_argument_group("standard errors"))
    _options.add_out(parser, "powers.csv, strata.csv, index.csv, effects.csv, summary.json and report.html")
    _options.add_threads(parser)
    parser.add_argument(
        "--spill",
        metavar="DIR",
        help="where to keep rows that are too many for memory (default: the temporary folder)",
    )
    _fit_flags.add_diagnostics(parser)
    add_exports(parser)
    add_reading(parser)


def _add_family(flags: _options.Flags) -> None:
    flags.add_argument("--family", default="lognormal", help=f"{_FAMILIES} (default: lognormal)")
    flags.add_argument(
        "--tweedie-power", type=float, metavar="POWER", help="between 1 and 2 (default: estimated)"
    )
    flags.add_argument("--theta", type=float, help="of the negative binomial (default: estimated)")
    flags.add_argument(
        "--omit-from-presence",
        action="append",
        default=[],
        type=_options.column_names,
        metavar="TERM",
        help="a term of a delta model that is in the positive part alone; may be repeated",
    )


def _add_random(flags: _options.Flags) -> None:
    flags.add_argument(
        "--random",
        action="append",
        default=[],
        type=_options.column_names,
        metavar="COLUMNS",
        help="a term whose effects are drawn from a normal law; commas cross columns; may be repeated",
    )
    flags.add_argument("--ml", action="store_true", help="estimate the variances by ML, not REML")
    flags.add_argument(
        "--mundlak",
        action="store_true",
        help="add each vessel's mean year, so that a random vessel does not pull the index to nominal CPUE",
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
        "--anova", action="store_true", help="add the type II analysis of variance or deviance, or Wald tests"
    )


class _Outcome(NamedTuple):
    args: argparse.Namespace  # with one catch, and the folder of its files
    fit: fp.Fit
    files: dict[str, Any]
    page_options: dict[str, Any]


def run(args: argparse.Namespace) -> None:
    from fishpower.power.fit import open_species
    from fishpower.power.outputs import species_files

    if args.reference_year and args.year is None:
        raise InputError("--reference-year needs a year in the model. Add --year COLUMN.")
    if args.reference_stratum and args.no_stratum:
        raise InputError("--reference-stratum needs strata in the model. Leave out --no-stratum.")
    check_exports(args, has_index=args.year is not None)
    hauls, catches = opened_logbook(args)
    if args.out and not args.no_report:
        load_meanwhile("jinja2")
    _fit_flags.check_diagnostics(args)
    choices, request = choice_options(args, hauls), _request(args)
    if args.areas:
        fp.open_table(args.areas).columns  # noqa: B018 - a wrong path is refused before a long fit
    source, species = open_species(
        hauls, catches, args.tow, _fit_flags.catch_columns(args.catch, catches or hauls)
    )
    inputs = [args.logbook, source.paths, args.areas, args.traits]
    several = len(species) > 1

    # Every species is fitted before any is written, so that a refusal leaves no part of a run behind.
    outcomes = []
    for own in _fit_flags.arguments_of_each(args, species):
        with _fit_flags.named(own, several):
            outcomes.append(_outcome(own, source, choices, request))
    together = species_files({own.args.catch: own.files for own in outcomes}) if several else {}
    if args.out:
        refuse_to_overwrite(inputs, [args.out / name for name in together])
        refuse_to_overwrite(inputs, [own.args.out / name for own in outcomes for name in own.files])
    written = []
    with Delivery() as delivery:
        for own, fit, files, page_options in outcomes:
            with _fit_flags.named(own, several):
                options = {"tables": files, "errors": request.errors, **page_options}
                reported = None if args.no_report else fit
                written.append(delivery.add(own, files, reported, inputs, options=options))
        written_together = delivery.add(args, together, None, inputs) if several else []

    for k, outcome in enumerate(outcomes):
        if several:
            show_text("\n" * (k > 0) + f"== {outcome.args.catch} ==")
        _show(outcome)
        show_delivered(outcome.args, written[k])
    show_delivered(args, written_together)


def _outcome(
    args: argparse.Namespace, source: Source, choices: dict[str, Any], request: FitRequest
) -> _Outcome:
    from fishpower.power.outputs import fit_files

    fit = fp.fit(
        source,
        **model_options(args),
        **choices,
        family=args.family,
        tweedie_power=args.tweedie_power,
        theta=args.theta,
        random=args.random,
        reml=not args.ml,
        mundlak=args.mundlak,
        omit_from_presence=args.omit_from_presence,
        spill=args.spill,
    )
    asked = _fit_flags.asked_for(args)
    is_diagnosed = bool(args.diagnostics or asked or (args.out and not args.no_report))
    needs_rows = is_diagnosed or request.errors.se not in (None, "classical")
    model_of(fit).with_rows.check_rows(keep=needs_rows)
    files = fit_files(fit, request)
    if args.export and args.export_index != "area" and "index.csv" not in files:
        fit.index()  # says why there is none
    files |= export_files(args, files.get("area_index.csv" if args.export_index == "area" else "index.csv"))
    if not is_diagnosed:
        return _Outcome(args, fit, files, {})
    from fishpower.power.diagnostics.outputs import diagnostic_files

    checks = fp.diagnose(fit)
    files |= diagnostic_files(checks, asked, standard=args.diagnostics)
    return _Outcome(args, fit, files, {"diagnostics": checks, "asked": asked})


def _show(outcome: _Outcome) -> None:
    from fishpower.power.outputs import main_file

    args, files, shown = outcome.args, outcome.files, main_file(outcome.fit)
    show_text(outcome.fit.summary())
    errors = files["summary.json"]["tables"]["errors"]
    kind = "; ".join(dict.fromkeys(own for name, own in errors.items() if own and name.startswith(shown)))
    most_rows = None if shown == "index.csv" else _MOST_VESSELS_SHOWN
    show_effects(files[shown], _TITLES.get(shown, "Effects"), kind, args, most_rows=most_rows)
    show_choices(files)
    if args.random:
        show_table(files["variances.csv"], title="Variances")
    if args.anova:
        quantity = "variance" if args.family == "lognormal" else "deviance"
        title = "Wald tests of the fixed terms" if args.random else f"Analysis of {quantity}"
        show_table(files["anova.csv"], title=f"{title} (type II)")


def _request(args: argparse.Namespace) -> FitRequest:
    """The errors are checked before a long fit rather than after it."""
    from fishpower.model.covariance.options import ErrorOptions, refuse_beside_random
    from fishpower.power.outputs import FitRequest

    errors = ErrorOptions(None if args.se.lower() == "none" else args.se, args.cluster)
    if args.se == "bootstrap":
        # One seed, so that the tables share their replicates and the run can be repeated.
        seed = secrets.randbelow(1 << 31) if args.seed is None else args.seed
        errors = errors._replace(replicates=args.replicates or errors.replicates, rng=seed)
    elif args.replicates:
        raise InputError("--replicates needs --se bootstrap.")
    refuse_beside_random(errors.checked(), args.random)
    return FitRequest(
        references(args),
        errors,
        args.confidence,
        None if args.bias_correction == "none" else args.bias_correction,
        written=bool(args.out),
        with_aic=not args.no_report,
        anova=args.anova,
        standardised_effort=args.standardised_effort,
        areas=args.areas,
        area_size=args.area_size,
        empty_cells=args.empty_cells or FitRequest.empty_cells,
    )
