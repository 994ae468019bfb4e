"""The report of a logbook fit, or of its diagnostics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fishpower._arrays import Floats, Table
from fishpower._errors import Impact, InputError, RankedWarning
from fishpower.logbook.spec import YEARLY_FIELD, Columns
from fishpower.model.covariance.options import ErrorOptions
from fishpower.model.effects import TableOptions
from fishpower.model.logbook_fit import LogbookModel
from fishpower.power.derived import curves_table
from fishpower.power.diagnostics import Diagnostics, diagnose
from fishpower.power.diagnostics.outputs import Asked
from fishpower.power.diagnostics.steps import term_columns
from fishpower.power.diagnostics.traits import TraitOptions, regress_on_traits
from fishpower.power.outputs import FitRequest, fit_files
from fishpower.power.result import Fit
from fishpower.report.html.page import Page
from fishpower.report.logbook import effects, fields
from fishpower.report.logbook.diagnostics import (
    MIN_RESIDUALS,
    cdi_chart,
    influence_chart,
    map_chart,
    precision_chart,
    presence_chart,
    residuals_chart,
    space_chart,
    steps_chart,
    time_chart,
    traits_chart,
    variance_chart,
)
from fishpower.report.logbook.effects import left_out

_MAX_CDI_PLOTS = 4
# A term other than the first gets its plot only if its overall influence is this large.
_MIN_INFLUENCE = 0.02
_LAGS = 20
_CHANCE = "The band is 95% of chance alone; fitting itself pulls correlations a little below 0."
# A correlation brings a warning when it is this large, and this many standard errors from zero.
_MIN_CORRELATION = 0.05
_MIN_Z_SCORE = 4


def fill_page(
    page: Page,
    result: Fit | Diagnostics,
    tables: Mapping[str, Any] | None = None,
    *,
    diagnostics: Diagnostics | None = None,
    asked: Asked | None = None,
    errors: ErrorOptions | None = None,
    **ignored: object,
) -> None:
    """Add the effects and the diagnostics.

    tables are the files that a command writes, by name, and errors those of its index. asked holds the
    arguments of time_correlation, space_correlation, grid and traits.
    """
    files = dict(tables or {})
    checks = diagnostics or diagnose(result)
    fit = checks._model
    asked = _with_field_coordinates(fit, asked or {})
    errors = errors or ErrorOptions()
    tabled = effects.logbook_tables(page, fit, files, effects.ROLES)
    if "year" in tabled:
        effects.tell_index(page, fit, tabled["year"], errors, _influences(checks))
    effects.add_effects(page, fit, tabled, ["year"])
    effects.add_area_index(page, files)
    if shape := effects.about_shape(fit):
        page.title = page.title.partition(" (")[0]
    effects.tell_spread(page, fit, tabled, shape)
    if fit.is_delta and "year" in tabled:
        _add_presence(page, checks)
    confidence = files.get("summary.json", {}).get("tables", {}).get("confidence", 0.95)
    if fit.spec.fields is not None:
        fields.add_fields(page, fit, files, confidence)
    if fit.spec.random:
        effects.add_variances(page, fit, confidence)
    _add_influence(page, checks)
    _add_terms(page, checks, has_index="year" in tabled)
    effects.add_effects(page, fit, tabled, ["vessel"])
    if "vessel" in tabled and (np.asarray(tabled["vessel"].table["se"], float) > 0).any():
        note = "The precision of the powers. A vessel above the others with as many rows is weakly linked."
        page.figure(precision_chart(tabled["vessel"].table), note)
    effects.add_effects(page, fit, tabled, ["stratum"])
    if "grid" in asked:
        _add_maps(page, checks, asked["grid"])
    if fit.spec.curves and "curves.csv" not in files:
        files["curves.csv"] = curves_table(fit, TableOptions())
    effects.add_sections(page, files)
    _add_residuals(page, checks, files, asked, errors)
    if "traits" in asked:
        _add_traits(page, checks, dict(asked["traits"]))
    effects.add_rows(page, fit)


def page_options(
    result: object, se: str | None, cluster: Columns | None, coordinates: Sequence[str] | None, degrees: bool
) -> dict[str, Any]:
    """Return the keywords of fill_page that give a report these errors and these maps."""
    if not isinstance(result, Fit | Diagnostics):
        raise InputError(
            f"se, cluster and coordinates are for a result of fp.fit, not a {type(result).__name__}."
        )
    checks = diagnose(result)
    options: dict[str, Any] = {}
    if coordinates is not None:
        if isinstance(coordinates, str) or len(coordinates) != 2:
            raise InputError("coordinates must name two columns, such as ('longitude', 'latitude').")
        place = {"x": coordinates[0], "y": coordinates[1], "degrees": degrees}
        options["asked"] = {"grid": place, "space_correlation": place}
    if se or cluster:
        # One seed, so that the tables and the trend share a bootstrap's replicates.
        errors = ErrorOptions(se or "classical", cluster, rng=0 if se == "bootstrap" else None)
        options |= {"errors": errors, "tables": fit_files(checks._fit, FitRequest(errors=errors))}
    return options | {"diagnostics": checks}


def _with_field_coordinates(fit: LogbookModel, asked: Asked) -> Asked:
    """A fit with fields knows its coordinates and their unit, so it needs no asking for maps."""
    if fit.spec.fields is None or (grid := fit.spec.fields.grid).has_codes:
        return asked
    if "grid" in asked and (asked["grid"]["x"], asked["grid"]["y"]) != grid.columns:
        return asked
    place = {"x": grid.columns[0], "y": grid.columns[1], "degrees": grid.degrees}
    return {**asked, "grid": place, "space_correlation": place}


def _influences(checks: Diagnostics) -> dict[str, Floats]:
    fit = checks._model
    found = {}
    # The section on influence says why, if they cannot be had.
    with suppress(InputError, OSError, MemoryError):
        found = {fit.spec.term_names[term]: influence.delta for term, influence in checks._influences.items()}
    if fit.spec.creep:
        creep = fit.log_creep(checks._year) + np.zeros(len(checks._years))
        rows = fit.frame.margins[checks._year].counts
        found["the effort creep that was set"] = creep - np.average(creep, weights=rows)
    return found


def _add_presence(page: Page, checks: Diagnostics) -> None:
    text = "The index is the standardised presence times the effect among positive rows."
    note = "Standardised is the share that each year would have had if all were fished alike."
    if checks._model.spec.fields is not None:
        text = "Each cell's density is its chance of a catch times the size of one."
        note = "Standardised is the standard haul's chance of a catch, as a mean over the domain's area."
    page.section("Presence", text)
    with left_out(page, "Presence"):
        page.figure(presence_chart(checks), note)


def _add_terms(page: Page, checks: Diagnostics, *, has_index: bool) -> None:
    page.section("Terms", "The model is built up a term at a time, so a term's share depends on the order.")
    with left_out(page, "Terms"):
        page.table(
            term_columns(checks._model, checks._steps),
            "explained and cumulative are shares of the constant model's deviance.",
        )
        if has_index:
            page.figure(steps_chart(checks), "The index as each term is added, with a geometric mean of 1.")


def _add_influence(page: Page, checks: Diagnostics) -> None:
    page.section(
        "Influence", "Above 1, a term raised that year's nominal CPUE, and the index takes that out."
    )
    if checks._model.spec.fields is not None:
        page.text(
            "The fields' influence is that of where the fleet fished. The spatial field's is high when it "
            "chose places that are good in all years, and a yearly field's when it found that year's patches."
        )
    with left_out(page, "Influence"):
        table = checks._overall_columns()
        page.figure(influence_chart(checks), "The influence of each term, by year.")
        order = np.argsort(-table["overall"], kind="stable")
        table = {name: column[order] for name, column in table.items()}
        page.table(
            table, "overall is the mean size of the influence (0.10 is 10%), and trend its change in a year."
        )
        has_plot = table["term"] != YEARLY_FIELD
        n_shown = np.clip(np.count_nonzero(table["overall"][has_plot] >= _MIN_INFLUENCE), 1, _MAX_CDI_PLOTS)
        page.section(
            "What shifted",
            "A term has influence where its levels differ and the fishing moved between them. These plots "
            "show both, for the terms with most influence.",
        )
        for name in table["term"][has_plot][:n_shown]:
            note = f"The coefficients of {name}, the share of each year's rows at each, and the influence."
            if checks._model.is_delta and not checks._model.is_factor(checks._model.spec.find(name)):
                note += " The coefficients are for the size of a catch; the influence includes presence."
            with left_out(page, f"The plot of {name}"):
                page.figure(cdi_chart(checks, name), note)


def _add_maps(page: Page, checks: Diagnostics, options: Mapping[str, Any]) -> None:
    page.section("Maps", "The fitted rows of all the years, gathered into cells. A blank cell has none.")
    with left_out(page, "Maps"):
        found = checks._maps(**options)
        part = " of the positive part" if checks._model.is_delta else ""
        mean = f"The mean residual{part}, where a cell has {MIN_RESIDUALS} or more."
        notes = {
            "effort": f"The sum of {checks._model.spec.effort or 'the rows'} in each cell.",
            "density": "The effect of the strata in which each cell's rows lie, as a geometric mean.",
            "residual": f"{mean} Patches of one colour are differences that the model misses.",
        }
        if checks._model.spec.fields is not None:
            notes["density"] = (
                "The spatial field, which holds in all years, as a geometric mean over the rows."
            )
        if found.first_late is not None:
            since = checks._years[found.first_late]
            notes["late_residual"] = (
                f"From {since} on. {mean} Patches are places whose trend parts from the index."
            )
        for kind, note in notes.items():
            if kind == "residual" and found.is_fitted_exactly:
                page.text(
                    "Each cell has its own effect in the model, so its mean residual over all years is 0."
                )
                continue
            with left_out(page, f"The map of {kind.replace('_', ' ')}"):
                page.figure(map_chart(found, kind), note)
        page.table(found.columns(), "x and y are the centre of a cell.", name="grid")


def _add_residuals(
    page: Page, checks: Diagnostics, files: Mapping[str, Any], asked: Asked, errors: ErrorOptions
) -> None:
    fit = checks._model
    page.section("Residuals", "Classical standard errors need residuals of even spread and no correlation.")
    with left_out(page, "Residuals"):
        part = " of the positive part" if fit.is_delta else ""
        note = f"{checks._moments.n:,} deviance residuals{part}; rows fitted exactly are left out."
        if not fit.parts[-1].is_positive:
            note += " Where many catches are zero, they are not normal even under the right model."
        page.figure(residuals_chart(checks), note)
        for message in checks._warnings:
            page.warning(message)
        for term in fit.spec.terms:
            if term.role in ("vessel", "stratum"):
                note = f"Residual variance by {term.name}. If it were even, the funnel would hold about 95%."
                with left_out(page, f"The variance by {term.name}"):
                    page.figure(variance_chart(checks, term.name), note)
        _add_correlations(page, checks, files, asked, errors)


def _add_correlations(
    page: Page, checks: Diagnostics, files: Mapping[str, Any], asked: Asked, errors: ErrorOptions
) -> None:
    spec = checks._model.spec
    with left_out(page, "Correlation in time"):
        if (table := files.get("diagnostic_time_correlation.csv")) is None:
            table = checks._time_columns(asked.get("time_correlation", {}).get("time"), "vessel", _LAGS, 1)
        within = next(term for term in spec.terms if term.role != "year")
        note = f"Between rows of one {within.name}; lag 0 is the same step of time. {_CHANCE}"
        page.figure(time_chart(table), note)
        if errors.se in ("classical", "robust") and within.role == "vessel" and not spec.random:
            _warn_of_correlation(page, table, within.name)
    if space := asked.get("space_correlation"):
        with left_out(page, "Correlation in space"):
            if (table := files.get("diagnostic_space_correlation.csv")) is None:
                table = checks.space_correlation(**space)
            note = f"Between rows of one year, by their distance. {_CHANCE}"
            page.figure(space_chart(table, space["degrees"]), note)


def _warn_of_correlation(page: Page, table: Table, within: str) -> None:
    correlation, se = (np.asarray(table[name], float)[0] for name in ("correlation", "se"))
    if correlation > max(_MIN_CORRELATION, _MIN_Z_SCORE * se):
        page.warning(
            RankedWarning(
                f"The residuals of one {within} in one {next(iter(table['unit']))} are correlated "
                f"({correlation:.2f}), so these intervals are too narrow. Use se='cluster' (--se cluster).",
                Impact.INTERVALS,
            )
        )


def _add_traits(page: Page, checks: Diagnostics, options: dict[str, Any]) -> None:
    page.section("Vessel traits", "The regression of ln power on the traits, weighted by 1 / se².")
    with left_out(page, "Traits"):
        regression = regress_on_traits(checks._fit, options.pop("table"), TraitOptions(**options))
        page.figure(traits_chart(regression), "Each trait, with the others at their means.")
        page.table(regression.columns)
