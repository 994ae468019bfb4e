"""The report of a logbook fit, or of its diagnostics."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fishpower._arrays import Table
from fishpower._result import model_of
from fishpower.model.effects import TableOptions
from fishpower.model.error_options import ErrorOptions
from fishpower.model.logbook import LogbookModel
from fishpower.power.curve import curves_table
from fishpower.power.diagnostics import Diagnostics, diagnose
from fishpower.power.diagnostics.outputs import Asked
from fishpower.power.diagnostics.traits import TraitOptions
from fishpower.power.result import Fit
from fishpower.report import effects, influence, residuals
from fishpower.report.choices import add_sections
from fishpower.report.effects import left_out
from fishpower.report.page import Page

_MOST_CDI_PLOTS = 4
_CHANCE = "The band is 95% of chance alone; fitting itself pulls correlations a little below 0."


def fill_page(
    page: Page,
    result: Fit | Diagnostics,
    tables: Mapping[str, Any] | None = None,
    *,
    diagnostics: Diagnostics | None = None,
    asked: Asked | None = None,
    **ignored: object,
) -> None:
    """Add the effects and the diagnostics.

    tables are the files that a command writes, by name, and asked holds the arguments that it gave to
    time_correlation, space_correlation and traits.
    """
    tables, asked, checks = dict(tables or {}), asked or {}, diagnostics or diagnose(result)
    fit = model_of(checks).fit
    if "powers.csv" not in tables and fit.design.with_role("vessel") is not None:
        with left_out(page, "Fishing powers"):
            affords = fit.affords_errors(fit.design.require("vessel", "powers"), ErrorOptions())
            tables["powers.csv"] = model_of(checks).result.powers(se="classical" if affords else None)
    effects.add_logbook(page, fit, tables)
    if fit.is_delta:
        page.section(
            "Presence", "The index is the standardised presence times the effect among positive rows."
        )
        with left_out(page, "Presence"):
            page.figure(influence.presence_chart(checks), "The share of rows with a catch.")
    if fit.design.curves and "curves.csv" not in tables:
        tables["curves.csv"] = curves_table(fit, TableOptions())
    add_sections(page, tables)
    _add_terms(page, checks)
    _add_influence(page, checks)
    _add_residuals(page, fit, checks, tables, asked)
    _add_vessels(page, checks, tables, asked)


def _add_terms(page: Page, checks: Diagnostics) -> None:
    page.section("Terms", "The model is built up a term at a time, so a term's share depends on the order.")
    with left_out(page, "Terms"):
        page.table(checks.terms(), "explained and cumulative are shares of the constant model's deviance.")
        with left_out(page, "Step plot"):
            page.figure(
                influence.steps_chart(checks), "The index as each term is added, with a geometric mean of 1."
            )


def _add_influence(page: Page, checks: Diagnostics) -> None:
    page.section(
        "Influence", "Above 1, a term raised that year's nominal CPUE, and the index takes that out."
    )
    with left_out(page, "Influence"):
        table = checks.overall_influence()
        page.figure(influence.influence_chart(model_of(checks)), "The influence of each term, by year.")
        page.table(table, "overall is the mean size of the influence, and trend its change in a year.")
        overall = np.asarray(table["overall"])
        for place in np.argsort(-overall)[: min(_MOST_CDI_PLOTS, np.isfinite(overall).sum())]:
            name = list(table["term"])[place]
            with left_out(page, f"The plot of {name}"):
                note = (
                    f"The coefficients of {name}, the share of each year's rows at each, and the influence."
                )
                page.figure(influence.cdi_chart(model_of(checks), name), note)


def _add_residuals(
    page: Page, fit: LogbookModel, checks: Diagnostics, tables: Mapping[str, Any], asked: Asked
) -> None:
    page.section("Residuals", "Classical standard errors need residuals of even spread and no correlation.")
    with left_out(page, "Residuals"):
        part = " of the positive part" if fit.is_delta else ""
        count = model_of(checks).moments.n
        note = f"{count:,} deviance residuals{part}; rows fitted exactly are left out."
        if not fit.parts[-1].is_positive:
            note += " Where many catches are zero, they are not normal even under the right model."
        page.figure(residuals.residuals_chart(model_of(checks)), note)
        for doubt in model_of(checks).doubts:
            page.warning(doubt)
        for term in fit.design.terms:
            if term.role in ("vessel", "stratum"):
                note = f"Residual variance by {term.name}. If it were even, the funnel would hold about 95%."
                page.figure(residuals.variance_chart(model_of(checks), term.name), note)
        with left_out(page, "Correlation in time"):
            figure = residuals.time_chart(_made("time_correlation", checks, tables, asked))
            within = next(term for term in fit.design.terms if term.role != "year").name
            page.figure(figure, f"Between rows of one {within}; lag 0 is the same step of time. {_CHANCE}")
        if space := asked.get("space_correlation"):
            with left_out(page, "Correlation in space"):
                table = _made("space_correlation", checks, tables, asked)
                note = f"Between rows of one year, by their distance. {_CHANCE}"
                page.figure(residuals.space_chart(table, space["degrees"]), note)


def _made(name: str, checks: Diagnostics, tables: Mapping[str, Any], asked: Asked) -> Table:
    written = tables.get(f"diagnostic_{name}.csv")
    return getattr(checks, name)(**asked.get(name, {})) if written is None else written


def _add_vessels(page: Page, checks: Diagnostics, tables: Mapping[str, Any], asked: Asked) -> None:
    if "powers.csv" in tables and (np.asarray(tables["powers.csv"]["se"], float) > 0).any():
        page.section("Precision of the powers")
        note = "A vessel above the others with as many rows is weakly linked to the fleet."
        page.figure(residuals.precision_chart(tables["powers.csv"]), note)
    if "traits" in asked:
        page.section("Vessel traits", "The regression of ln power on the traits, weighted by 1 / se².")
        with left_out(page, "Traits"):
            options = dict(asked["traits"])
            regression = model_of(checks).regression(options.pop("table"), TraitOptions(**options))
            page.figure(residuals.traits_chart(regression), "Each trait, with the others at their means.")
            page.table(regression.columns)
