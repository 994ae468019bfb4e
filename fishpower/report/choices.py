"""The charts and sections of a fit's curves, area-weighted index and standardised effort."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fishpower._arrays import Table
from fishpower.report.chart import GREY, Axis, Chart, Line, Panel, Rule, shortened, when, years
from fishpower.report.effects import Tabled, abundance_panel
from fishpower.report.findings import Told, about_index
from fishpower.report.page import Page
from fishpower.tables.build import make_table

_WIDEST_CURVE = 1e5
_CURVE_AXES = {"": "Effect on the catch rate", "presence": "Odds of a catch", "positive": "Size of a catch"}


def add_area_index(page: Page, tables: Mapping[str, Any]) -> None:
    if (index := tables.get("area_index.csv")) is None:
        return
    facts = tables.get("summary.json", {})
    options = facts.get("tables", {})
    told = Told.of(index, options.get("confidence", 0.95))
    # Its years' covariance is not at hand. No covariance gives the trend a larger error than this one.
    trend, se = told.trend(told.logs), np.asarray(index["se"], float)
    worst = trend and np.outer(*[np.sign(trend.contrast) * se] * 2)
    unit = f" relative to {Tabled(index, options.get('reference', {}).get('year')).relative_to}"
    page.finding(about_index(told, worst, unit, "the area-weighted index", is_bound=True))
    page.section("Area-weighted index", "The sum over strata of area x that year's own density there.")
    plain = tables.get("index.csv")
    page.figure(
        area_index_chart(index, plain),
        "The two part where the strata have different trends." * (plain is not None),
    )
    if cells := facts.get("area_index"):
        page.facts({"Empty cells": cells["empty_cells"], "Rule": f"{cells['empty']}: {cells['rule']}"})
    shown = ["level", "n", "estimate", "lower", "upper", "se", "area_fished", "imputed"]
    page.table(index, columns=shown, most_rows=400, name="area_index", is_main=True)


def add_sections(page: Page, tables: Mapping[str, Any]) -> None:
    """Add a section for each of curves.csv and effort.csv that is among the tables."""
    if (curves := tables.get("curves.csv")) is not None:
        page.section("Curves", "The effect of each curved covariate, with a band that holds point by point.")
        terms = np.asarray(curves["term"])
        for term in dict.fromkeys(terms):
            own = make_table(
                {name: np.asarray(curves[name])[terms == term] for name in curves.columns}, False
            )
            note = f"The effect of {term}. Its geometric mean over the rows is 1."
            if "part" in curves.columns:
                note += " Where the odds are near 0, the size of a catch rests on few catches or none."
            page.figure(curve_chart(own, term), note)
        page.table(curves)
    if (effort := tables.get("effort.csv")) is not None:
        page.section("Standardised effort", "Effort x power x creep, in the effort of the reference vessel.")
        unrated = np.average(np.isnan(np.asarray(effort["power"])), weights=np.asarray(effort["effort"]))
        note = (
            f" Vessels with no fitted power, {unrated:.1%} of the effort, are in neither." if unrated else ""
        )
        page.figure(effort_chart(effort), f"Recorded and standardised effort.{note}")
        page.table(effort, name="effort")


def curve_chart(table: Table, column: str) -> Chart:
    x, panels = np.asarray(table["value"]), []
    parts = np.asarray(table["part"]) if "part" in table.columns else np.full(len(x), "")
    for part in dict.fromkeys(parts):
        panels.append(panel := Panel(Axis(shortened(column)), Axis(_CURVE_AXES[part], log=True)))
        values = [np.asarray(table[name])[parts == part] for name in ("estimate", "lower", "upper")]
        panel.series(x[parts == part], *values, dotted=False)
        panel.add(Rule(1))
        # Where nothing is caught, a curve falls without end, and would flatten the part that matters.
        known = values[0][np.isfinite(values[0])]
        if len(known) and known.min() < known.max() / _WIDEST_CURVE:
            panel.y.low = known.max() / _WIDEST_CURVE
            panel.y.high = 3 * known.max()
    return Chart([panels])


def area_index_chart(table: Table, plain: Table | None) -> Chart:
    panel = abundance_panel()
    panel.series(
        when(table, "level"), table["estimate"], table["lower"], table["upper"], name="Area-weighted"
    )
    if plain is not None:
        panel.series(when(plain, "level"), plain["estimate"], name="Year effects", colour=GREY, dashed=True)
    return Chart([[panel]])


def effort_chart(table: Table) -> Chart:
    rated = ~np.isnan(np.asarray(table["estimate"]))
    recorded, standardised = (np.asarray(table[name])[rated] for name in ("effort", "estimate"))
    if "year" not in table.columns:
        panel = Panel(Axis("Recorded effort of a vessel"), Axis("Standardised effort"))
        panel.scatter(recorded, standardised)
        ends = [0, recorded.max(initial=0)]
        panel.add(Line(ends, ends, GREY, dashed=True))
        return Chart([[panel]])
    at, place = np.unique(when(table, "year")[rated], return_inverse=True)
    panel = Panel(years(), Axis("Effort", low=0))
    panel.series(at, np.bincount(place, standardised), name="Standardised")
    panel.series(at, np.bincount(place, recorded), name="Recorded", colour=GREY, dashed=True)
    return Chart([[panel]])
