"""Plots of a fit's curves, area-weighted index and standardised effort. Options are those of the tables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fishpower._arrays import Table
from fishpower.power.area.sizes import Areas
from fishpower.power.result import Fit
from fishpower.report import style
from fishpower.report.page import Page
from fishpower.tables.build import make_table

__all__ = ["plot_area_index", "plot_curve", "plot_standardised_effort"]

_CURVE_AXES = {"": "Effect on the catch rate", "presence": "Odds of a catch", "positive": "Size of a catch"}


def plot_curve(fit: Fit, column: str, **options: Any) -> Figure:
    """Draw a spline or polynomial with its band; for a delta fit, that of each part."""
    return _curve(fit.curve(column, **options), column)


def plot_area_index(fit: Fit, areas: Areas, **options: Any) -> Figure:
    """Draw the area-weighted index with its band, beside the index of year effects."""
    return _area_index(fit.area_index(areas, **options), fit.index(options.get("reference"), se=None))


def plot_standardised_effort(fit: Fit, **options: Any) -> Figure:
    """Draw recorded and standardised effort by year, over the vessels that have a power."""
    options.setdefault("se", None)
    return _effort(fit.standardised_effort(**options))


def add_sections(page: Page, tables: Mapping[str, Any]) -> None:
    """Add a section for each of curves.csv, area_index.csv and effort.csv that is among the tables."""
    if (curves := tables.get("curves.csv")) is not None:
        page.section("Curves", "The effect of each curved covariate, with a band that holds point by point.")
        terms = np.asarray(curves["term"])
        for term in dict.fromkeys(terms):
            own = make_table(
                {name: np.asarray(curves[name])[terms == term] for name in curves.columns}, False
            )
            page.figure(_curve(own, term), f"The effect of {term}. Its geometric mean over the rows is 1.")
    if (index := tables.get("area_index.csv")) is not None:
        page.section("Area-weighted index", "The sum over strata of area x that year's own density there.")
        if facts := tables.get("summary.json", {}).get("area_index"):
            page.facts({"Empty cells": facts["empty_cells"], "Rule": f"{facts['empty']}: {facts['rule']}"})
        caption = "The two part where the strata have different trends."
        page.figure(_area_index(index, tables.get("index.csv")), caption)
        page.table(
            index, columns=["level", "n", "estimate", "lower", "upper", "se", "area_fished", "imputed"]
        )
    if (effort := tables.get("effort.csv")) is not None:
        page.section("Standardised effort", "Effort x power x creep, in the effort of the reference vessel.")
        unrated = np.average(np.isnan(np.asarray(effort["power"])), weights=np.asarray(effort["effort"]))
        note = (
            f" Vessels with no fitted power, {unrated:.1%} of the effort, are in neither." if unrated else ""
        )
        page.figure(_effort(effort), f"Recorded and standardised effort.{note}")


def _curve(table: Table, column: str) -> Figure:
    x = np.asarray(table["value"])
    parts = np.asarray(table["part"]) if "part" in table.columns else np.full(len(x), "")
    names = list(dict.fromkeys(parts))
    figure, panels = style.new_figure(columns=len(names), squeeze=False)
    for axes, part in zip(panels[0], names, strict=True):
        rows = np.flatnonzero(parts == part)
        rows = rows[x[rows].argsort()]
        values = [np.asarray(table[name])[rows] for name in ("estimate", "lower", "upper")]
        style.series(axes, x[rows], *values, marker="")
        axes.axhline(1, color=style.GREY, linewidth=0.8)
        axes.set(xlabel=style.label(column), ylabel=_CURVE_AXES[part])
        style.log_axis(axes)
    return figure


def _area_index(table: Table, plain: Table | None) -> Figure:
    figure, axes = style.new_figure()
    style.series(
        axes,
        style.when(table, "level"),
        table["estimate"],
        table["lower"],
        table["upper"],
        name="Area-weighted",
    )
    if plain is not None:
        style.series(
            axes,
            style.when(plain, "level"),
            plain["estimate"],
            name="Year effects",
            colour=style.GREY,
            ls="--",
        )
    style.year_axis(axes)
    axes.set(ylabel="Relative abundance", ylim=(0, None))
    axes.legend(frameon=False)
    return figure


def _effort(table: Table) -> Figure:
    figure, axes = style.new_figure()
    rated = ~np.isnan(np.asarray(table["estimate"]))
    recorded, standardised = (np.asarray(table[name])[rated] for name in ("effort", "estimate"))
    if "year" not in table.columns:
        style.scatter(axes, recorded, standardised)
        axes.axline((0, 0), slope=1, color=style.GREY, linestyle="--")
        axes.set(xlabel="Recorded effort of a vessel", ylabel="Standardised effort")
        return figure
    years, place = np.unique(style.when(table, "year")[rated], return_inverse=True)
    style.series(axes, years, np.bincount(place, standardised), name="Standardised")
    style.series(axes, years, np.bincount(place, recorded), name="Recorded", colour=style.GREY, ls="--")
    style.year_axis(axes)
    axes.set(ylabel="Effort", ylim=(0, None))
    axes.legend(frameon=False)
    return figure
