"""Plots of a fit to trips. Their options are those of its tables: reference, se and confidence."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fishpower._arrays import Table
from fishpower.power.trip_result import TripFit
from fishpower.report import style
from fishpower.report.page import Page

__all__ = ["plot_trip_index", "plot_trip_powers", "plot_trip_residuals", "plot_trip_strata"]

_COLUMNS = ["level", "n", "estimate", "lower", "upper", "se"]
_MOST_ROWS = 30


def plot_trip_index(fit: TripFit, **options: Any) -> Figure:
    """Draw the index with its band, beside the nominal catch rate."""
    table = fit.index(**options)
    figure, axes = style.new_figure()
    style.series(axes, table["level"], table["estimate"], table["lower"], table["upper"], name="Standardised")
    style.series(axes, table["level"], table["nominal"], name="Nominal", colour=style.GREY, linestyle="--")
    axes.set(xlabel="Year", ylabel="Relative abundance", ylim=(0, None))
    axes.legend(frameon=False)
    return figure


def plot_trip_powers(fit: TripFit, **options: Any) -> Figure:
    """Draw the vessels' powers from least to greatest, with their intervals."""
    return _ranked(fit.powers(**options), "Fishing power")


def plot_trip_strata(fit: TripFit, **options: Any) -> Figure:
    """Draw the strata's densities from least to greatest, with their intervals."""
    return _ranked(fit._effect_columns("stratum", **_defaults(options)), "Relative density")


def plot_trip_residuals(fit: TripFit) -> Figure:
    """Draw the residuals, times the root of their weight: against the fit, as a histogram and a QQ plot."""
    fitted = fit._point.fitted
    residuals = (fit._problem.y - fitted) * np.sqrt(fit._trips.weights)
    figure, (against, histogram, qq) = style.new_figure(columns=3, height=3.1)
    style.scatter(against, fitted, residuals)
    against.axhline(0, color=style.ORANGE, linewidth=1)
    against.set(xlabel="Fitted ln catch" if fit.scale == "log" else "Fitted catch", ylabel="Residual")
    against.locator_params(axis="x", nbins=4)
    style.histogram(histogram, residuals)
    histogram.locator_params(axis="x", nbins=4)
    style.qq(qq, residuals)
    return figure


def _defaults(options: Mapping[str, Any], se: str = "classical") -> dict[str, Any]:
    return {"reference": None, "se": se, "confidence": 0.95} | dict(options)


def _ranked(table: Table, name: str) -> Figure:
    figure, axes = style.new_figure()
    estimates = np.asarray(table["estimate"])
    style.ranked(axes, table["level"], estimates, table["lower"], table["upper"])
    axes.set_ylabel(name)
    if (known := estimates[estimates >= 0]).size:
        # One level that is barely known must not flatten all the others.
        top = min(1.1 * np.nanmax(np.fmax(np.asarray(table["upper"]), estimates)), 3 * known.max())
        bottom = max(0.9 * np.nanmin(np.fmin(np.asarray(table["lower"]), estimates)), known.min() / 3)
        axes.set_ylim(bottom or -0.03 * top, top)
        if bottom:
            style.log_axis(axes)
    return figure


def fill_page(page: Page, fit: TripFit, **by_role: Mapping[str, Any]) -> None:
    """Add the index, the powers, the strata and the residuals. by_role holds each table's options."""
    parts: list[tuple[str, str, Any]] = [
        ("year", "Abundance index", plot_trip_index),
        ("vessel", "Fishing powers", plot_trip_powers),
        ("stratum", "Density by stratum", plot_trip_strata),
    ]
    for role, title, plot in parts[0 if "year" in fit._trips.levels else 1 :]:
        options = _defaults(by_role.get(role, {}), fit._fitting_se)
        table = fit.index(**options) if role == "year" else fit._effect_columns(role, **options)
        page.section(title)
        page.figure(plot(fit, **options), _caption(options))
        columns = [*_COLUMNS, *(["nominal"] if role == "year" else [])]
        columns += [] if np.all(np.asarray(table["estimable"])) else ["estimable", "component"]
        page.table(table, columns=columns, most_rows=200 if role == "year" else _MOST_ROWS)
    page.section("Residuals", "Classical standard errors need an even spread along the fitted values.")
    page.figure(plot_trip_residuals(fit), f"One residual a trip, on the {fit.scale} scale.")


def _caption(options: Mapping[str, Any]) -> str:
    reference = options["reference"]
    if isinstance(reference, Mapping):
        reference = f"the geometric mean of {', '.join(map(str, reference))}"
    text = f"Relative to {'the geometric mean' if reference is None else reference}."
    if options["se"] is None:
        return text
    return (
        f"{text} {100 * options['confidence']:g}% intervals from {options['se']} standard errors; "
        "n counts trips, and se is on the log scale."
    )
