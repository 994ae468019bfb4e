"""Plots of a fit to trips. Their options are those of its tables: reference, se and confidence."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fishpower._result import model_of
from fishpower.report import effects, style
from fishpower.report.page import Page
from fishpower.trips.result import TripFit

__all__ = ["plot_trip_index", "plot_trip_powers", "plot_trip_residuals", "plot_trip_strata", "plot_trip_time"]

_TIME_CLASSES = 10


def plot_trip_index(fit: TripFit, **options: Any) -> Figure:
    """Draw the index with its band, beside the nominal catch rate."""
    return effects.index_figure(fit.index(**options))


def plot_trip_powers(fit: TripFit, **options: Any) -> Figure:
    """Draw the vessels' powers from least to greatest, with their intervals."""
    return effects.ranked_figure(fit.powers(**options), "Fishing power")


def plot_trip_strata(fit: TripFit, **options: Any) -> Figure:
    """Draw the strata's densities from least to greatest, with their intervals."""
    return effects.ranked_figure(fit.effects(_columns(fit, "stratum"), **options), "Relative density")


def plot_trip_residuals(fit: TripFit) -> Figure:
    """Draw the Pearson residuals: against the fit, as a histogram and a QQ plot."""
    point = model_of(fit).point
    return effects.residual_figure(
        point.fitted, point.pearson, "Fitted ln catch" if fit.scale == "log" else "Fitted catch"
    )


def plot_trip_time(fit: TripFit) -> Figure:
    """Draw the Pearson residuals against the trip's time, and each vessel's power against its mean time."""
    model = model_of(fit)
    time, residuals = model.trips.times.sum(axis=1), model.point.pearson
    figure, (by_trip, by_vessel) = style.new_figure(columns=2, height=3.1)
    style.scatter(by_trip, time, residuals)
    by_trip.axhline(0, color=style.GREY, linewidth=1)
    shares = np.linspace(0, 1, np.clip(len(time) // 30, 1, _TIME_CLASSES), endpoint=False)
    part = np.unique(np.searchsorted(np.quantile(time, shares), time, side="right"), return_inverse=True)[1]
    means = (np.bincount(part, values) / np.bincount(part) for values in (time, residuals))
    by_trip.plot(*means, color=style.ORANGE, marker="o", markersize=3, label="Mean")
    by_trip.legend(frameon=False)
    by_trip.set(xlabel="Time of the trip", ylabel="Residual")
    vessel = model.trips.vessel
    powers = np.asarray(fit.powers(se=None)["estimate"])
    by_vessel.plot(np.bincount(vessel, time) / np.bincount(vessel), powers, "o", color=style.BLUE, ms=4)
    by_vessel.set(xlabel="Mean time of a vessel's trips", ylabel="Fishing power")
    by_vessel.update_datalim([(0, 0)])
    by_vessel.autoscale_view()
    return figure


def _columns(fit: TripFit, role: str) -> tuple[str, ...]:
    return next(term.columns for term in model_of(fit).design.terms if term.role == role)


def fill_page(page: Page, fit: TripFit, **by_role: Mapping[str, Any]) -> None:
    """Add the index, the powers, the strata and the residuals. by_role holds each table's options."""
    for role in effects.ROLES[0 if "year" in model_of(fit).trips.levels else 1 :]:
        options = {
            "reference": None,
            "se": model_of(fit).fitting_errors.se,
            "confidence": 0.95,
            **by_role.get(role, {}),
        }
        table = fit.index(**options) if role == "year" else fit.effects(_columns(fit, role), **options)
        note = effects.caption(options["reference"], options["se"], options["confidence"], "trips")
        effects.add_effects(page, role, table, note)
    page.section("Residuals", "Classical standard errors need an even spread along the fitted values.")
    page.figure(plot_trip_residuals(fit), f"One residual a trip, on the {fit.scale} scale.")
    page.figure(
        plot_trip_time(fit), "The model takes catch to be in proportion to time: the mean should lie flat."
    )
