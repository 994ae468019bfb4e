"""The report of a fit to trips."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fishpower._arrays import Floats
from fishpower._result import model_of
from fishpower.model.covariance.options import ErrorOptions
from fishpower.report.draw.chart import ORANGE, Axis, Chart, Line, Panel, Rule
from fishpower.report.html.page import Page
from fishpower.report.logbook import effects
from fishpower.trips.result import TripFit

_TIME_CLASSES = 10


def residuals_chart(fit: TripFit) -> Chart:
    point = model_of(fit).point
    name = "Fitted ln catch" if fit.scale == "log" else "Fitted catch"
    return effects.residual_chart(point.fitted, point.pearson, name)


def time_chart(fit: TripFit) -> Chart:
    model = model_of(fit)
    time = model.trips.times.sum(axis=1)
    residuals = model.point.pearson
    by_trip = Panel(Axis("Time of the trip"), Axis("Residual"))
    by_trip.scatter(time, residuals)
    shares = np.linspace(0, 1, np.clip(len(time) // 30, 1, _TIME_CLASSES), endpoint=False)
    time_class = np.unique(
        np.searchsorted(np.quantile(time, shares), time, side="right"), return_inverse=True
    )[1]
    mean_time, mean_residual = (
        np.bincount(time_class, values) / np.bincount(time_class) for values in (time, residuals)
    )
    by_trip.add(Rule(0), Line(mean_time, mean_residual, ORANGE, dot=4, name="Mean"))
    vessel = model.trips.vessel
    powers = np.asarray(fit.powers(se=None)["estimate"])
    by_vessel = Panel(Axis("Mean time of a vessel's trips", low=0), Axis("Fishing power", low=0))
    by_vessel.dots(np.bincount(vessel, time) / np.bincount(vessel), powers)
    return Chart([[by_trip, by_vessel]], 3.1)


def role_columns(fit: TripFit, role: str) -> tuple[str, ...]:
    return next(term.columns for term in model_of(fit).spec.terms if term.role == role)


def _influences(fit: TripFit, tables: Mapping[str, effects.Tabled]) -> dict[str, Floats]:
    """Return each year's mean logarithm of its trips' powers, and of the densities where they fished."""
    trips = model_of(fit).trips
    powers, densities = (np.asarray(tables[role].table["estimate"], float) for role in ("vessel", "stratum"))
    by_trip = {"vessel": powers[trips.vessel], "stratum": trips.times @ densities / trips.times.sum(axis=1)}
    return {
        ":".join(role_columns(fit, role)): (
            np.bincount(trips.year, np.log(effect)) / np.bincount(trips.year) - np.log(effect).mean()
        )
        for role, effect in by_trip.items()
        if (effect > 0).all()
    }


def fill_page(page: Page, fit: TripFit, **by_role: Mapping[str, Any]) -> None:
    """Add the index, the powers, the strata and the residuals. by_role holds each table's options."""
    model = model_of(fit)
    tables = {}
    defaults: dict[str, Any] = {"reference": None, "se": model.default_errors.se, "confidence": 0.95}
    for role in effects.ROLES:
        if role not in model.trips.levels:
            continue
        options = {**defaults, **by_role.get(role, {})}
        table = fit.index(**options) if role == "year" else fit.effects(role_columns(fit, role), **options)
        tables[role] = effects.Tabled(table, options["reference"], options["se"], options["confidence"])
    if index := tables.get("year"):
        effects.tell_index(page, model, index, ErrorOptions(index.errors), _influences(fit, tables))
    effects.tell_spread(page, model, tables)
    effects.add_effects(page, model, tables)
    page.section("Residuals", "Classical standard errors need an even spread along the fitted values.")
    page.figure(residuals_chart(fit), f"One residual a trip, on the {fit.scale} scale.")
    page.figure(
        time_chart(fit), "The model takes catch to be in proportion to time: the mean should lie flat."
    )
