"""`fishpower fit`: fishing powers and an abundance index from a logbook."""

from __future__ import annotations

import argparse
import secrets
from typing import TYPE_CHECKING, Any, NamedTuple

import fishpower as fp
from fishpower._errors import InputError
from fishpower._result import model_of
from fishpower.cli import _fit_flags, _flags, _logbook
from fishpower.cli._exports import EXPORTS, check_exports, export_files
from fishpower.cli._flags import Either, Flag, Group, choice, column_list, integer, number, switch
from fishpower.cli._output import Delivery, refuse_to_overwrite, show_delivered
from fishpower.cli._process import load_meanwhile
from fishpower.cli._reading import READING, catch_flags, opened_logbook, paths_of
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


_FAMILY = [
    Flag("--family", f"{_FAMILIES} (default: lognormal)", default="lognormal"),
    number("--tweedie-power", "between 1 and 2 (default: estimated)", "POWER"),
    number("--theta", "of the negative binomial (default: estimated)", "THETA"),
    column_list(
        "--omit-from-presence",
        "a term of a delta model that is in the positive part alone; may be repeated",
        "TERM",
        action="append",
        default=[],
    ),
]
_RANDOM = Group(
    "random terms",
    column_list(
        "--random",
        "a term whose effects are normally distributed; commas cross columns; may be repeated",
        action="append",
        default=[],
    ),
    switch("--ml", "estimate the variances by ML, not REML", keyword=None),
    switch(
        "--mundlak",
        "add each vessel's mean year, so that a random vessel does not pull the index to nominal CPUE",
    ),
)
_SPILL = Flag(
    "--spill", "where to keep rows that are too many for memory (default: the temporary folder)", "DIR"
)
FLAGS = [
    _logbook.LOGBOOK,
    Group(
        "model",
        Flag(
            "--catch",
            "the catch, or one column a species, such as cod,ling (default: catch)",
            "COLUMNS",
            action="append",
        ),
        _logbook.EFFORT,
        Either(_logbook.VESSEL, switch("--no-vessel", "the table has none, as when aggregated")),
        *_logbook.TERMS,
        *_FAMILY,
    ),
    catch_flags(),
    _RANDOM,
    _fit_flags.FIELDS,
    _fit_flags.CHOICES,
    Group(
        "tables",
        *_logbook.REFERENCES,
        choice(
            "--bias-correction",
            "laurent makes each estimate unbiased on the scale of the catch",
            ["none", "laurent"],
        ),
        switch("--anova", "add the type II analysis of variance or deviance, or Wald tests"),
    ),
    Group(
        "standard errors",
        Flag(
            "--se",
            "classical, robust, cluster, jackknife, bootstrap or none (default: classical)",
            "KIND",
            default="classical",
        ),
        column_list(
            "--cluster", "what is independent, for cluster, jackknife and bootstrap (default: the vessel)"
        ),
        integer("--replicates", "of the bootstrap (default: 200)", 2),
        _flags.seed(),
        _flags.CONFIDENCE,
    ),
    _flags.out("powers.csv, strata.csv, index.csv, effects.csv, summary.json and report.html"),
    _flags.THREADS,
    _SPILL,
    _fit_flags.DIAGNOSTICS,
    EXPORTS,
    READING,
]


class _SpeciesRun(NamedTuple):
    """The fit of one species, and what is to be written of it.

    Attributes
    ----------
    args : Namespace
        With one catch, and the folder of its files.
    fit : Fit
    files : dict
        The content of each file, by name.
    page_options : dict
        The diagnostics, for the report.
    """

    args: argparse.Namespace
    fit: fp.Fit
    files: dict[str, Any]
    page_options: dict[str, Any]


def run(args: argparse.Namespace) -> None:
    from fishpower.power.fit import open_species

    if args.reference_year and args.year is None:
        raise InputError("--reference-year needs a year in the model. Add --year COLUMN.")
    if args.reference_stratum and args.no_stratum:
        raise InputError("--reference-stratum needs strata in the model. Leave out --no-stratum.")
    check_exports(args, has_index=args.year is not None)
    hauls, catches = opened_logbook(args)
    if args.out and not args.no_report:
        load_meanwhile("scipy.special", "jinja2")
    _fit_flags.check_fields(args)
    _fit_flags.check_diagnostics(args)
    _fit_flags.check_choices(args)
    choices = _fit_flags.choice_options(args, hauls) | _fit_flags.field_options(args)
    request = _request(args)
    if args.areas:
        fp.open_table(args.areas).columns  # noqa: B018 - a wrong path is refused before a long fit
    source, species = open_species(
        hauls, catches, args.tow, _fit_flags.catch_columns(args.catch, catches or hauls)
    )
    several = len(species) > 1

    # Every species is fitted before any is written, so that a refusal leaves no part of a run behind.
    runs = []
    for species_args in _fit_flags.arguments_by_species(args, species):
        with _fit_flags.naming_species(species_args, several):
            runs.append(_fit_one(species_args, source, choices, request))
    inputs = [args.logbook, paths_of(source, choices.get("domain")), args.areas, args.traits]
    written, stacked = _deliver(args, runs, request, inputs)

    for species_run, names in zip(runs, written, strict=True):
        if several:
            gap = "" if species_run is runs[0] else "\n"
            show_text(f"{gap}== {species_run.args.catch} ==")
        _show(species_run)
        show_delivered(species_run.args, names)
    show_delivered(args, stacked)


def _deliver(
    args: argparse.Namespace, runs: list[_SpeciesRun], request: FitRequest, inputs: list[object]
) -> tuple[list[list[str]], list[str]]:
    """Write every folder or none. Return the names of each species' files, and of those that stack them."""
    from fishpower.power.outputs import species_files

    several = len(runs) > 1
    stacked = species_files({one.args.catch: one.files for one in runs}) if several else {}
    if args.out:
        refuse_to_overwrite(inputs, [args.out / name for name in stacked])
        refuse_to_overwrite(inputs, [one.args.out / name for one in runs for name in one.files])
    written = []
    with Delivery() as delivery:
        for species_args, fit, files, page_options in runs:
            with _fit_flags.naming_species(species_args, several):
                options = {"tables": files, "errors": request.errors, **page_options}
                reported = None if args.no_report else fit
                written.append(delivery.add(species_args, files, reported, inputs, options=options))
        return written, delivery.add(args, stacked, None, inputs) if several else []


def _fit_one(
    args: argparse.Namespace, source: Source, choices: dict[str, Any], request: FitRequest
) -> _SpeciesRun:
    from fishpower.logbook.passing_rows import expecting_rows
    from fishpower.power.outputs import fit_files

    asked = _fit_flags.asked_for(args)
    is_diagnosed = bool(args.diagnostics or asked or (args.out and not args.no_report))
    needs_rows = is_diagnosed or request.errors.se not in (None, "classical")
    # The rows of a fit with a year are always checked.
    with expecting_rows(needs_rows or args.year is not None):
        fit = fp.fit(
            source,
            **_logbook.model_options(args) | choices,
            **_flags.keywords(args, *_FAMILY, _RANDOM, _SPILL),
            reml=not args.ml,
        )
    model_of(fit).with_rows.check_rows(keep=needs_rows)
    files = fit_files(fit, request)
    if args.export and args.export_index != "area" and "index.csv" not in files:
        fit.index()  # says why there is none
    files |= export_files(args, files.get("area_index.csv" if args.export_index == "area" else "index.csv"))
    if not is_diagnosed:
        return _SpeciesRun(args, fit, files, {})
    from fishpower.power.diagnostics.outputs import diagnostic_files

    checks = fp.diagnose(fit)
    files |= diagnostic_files(checks, asked, standard=args.diagnostics)
    return _SpeciesRun(args, fit, files, {"diagnostics": checks, "asked": asked})


def _show(species_run: _SpeciesRun) -> None:
    from fishpower.power.outputs import main_file

    args, fit, files, _ = species_run
    shown = main_file(fit)
    show_text(fit.summary())
    errors = files["summary.json"]["tables"]["errors"]
    kind = "; ".join(dict.fromkeys(se for name, se in errors.items() if se and name.startswith(shown)))
    max_rows = None if shown == "index.csv" else _logbook.MAX_VESSELS_SHOWN
    _logbook.show_effects(files[shown], _TITLES.get(shown, "Effects"), kind, args, max_rows=max_rows)
    _fit_flags.show_choices(files)
    if args.cell is not None:
        _fit_flags.show_fields(files, args.confidence)
    elif args.random:
        show_table(files["variances.csv"], title="Variances")
    if args.anova:
        quantity = "variance" if args.family == "lognormal" else "deviance"
        title = "Wald tests of the fixed terms" if "variances.csv" in files else f"Analysis of {quantity}"
        show_table(files["anova.csv"], title=f"{title} (type II)")


def _request(args: argparse.Namespace) -> FitRequest:
    """Return the tables that were asked for. Their errors are checked before a long fit, not after it."""
    from fishpower.model.covariance.options import ErrorOptions, refuse_beside_random
    from fishpower.power.outputs import FitRequest

    errors = ErrorOptions(None if args.se.lower() == "none" else args.se, args.cluster)
    if args.se == "bootstrap":
        # One seed, so that the tables share their replicates and the run can be repeated.
        rng = secrets.randbelow(1 << 31) if args.seed is None else args.seed
        errors = errors._replace(replicates=args.replicates or errors.replicates, rng=rng)
    elif args.replicates:
        raise InputError("--replicates needs --se bootstrap.")
    refuse_beside_random(errors.checked(), args.random)
    return FitRequest(
        _logbook.references(args),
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
