"""Plots of a fit to trips. Their options are those of its tables: reference, se and confidence."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fishpower.power.trip_result import TripFit
from fishpower.report import effects
from fishpower.report.page import Page

__all__ = ["plot_trip_index", "plot_trip_powers", "plot_trip_residuals", "plot_trip_strata"]


def plot_trip_index(fit: TripFit, **options: Any) -> Figure:
    """Draw the index with its band, beside the nominal catch rate."""
    return effects.index_figure(fit.index(**options))


def plot_trip_powers(fit: TripFit, **options: Any) -> Figure:
    """Draw the vessels' powers from least to greatest, with their intervals."""
    return effects.ranked_figure(fit.powers(**options), "Fishing power")


def plot_trip_strata(fit: TripFit, **options: Any) -> Figure:
    """Draw the strata's densities from least to greatest, with their intervals."""
    return effects.ranked_figure(fit._effect_columns("stratum", **_defaults(options)), "Relative density")


def plot_trip_residuals(fit: TripFit) -> Figure:
    """Draw the residuals, times the root of their weight: against the fit, as a histogram and a QQ plot."""
    fitted = fit._point.fitted
    residuals = (fit._problem.y - fitted) * np.sqrt(fit._trips.weights)
    return effects.residual_figure(
        fitted, residuals, "Fitted ln catch" if fit.scale == "log" else "Fitted catch"
    )


def _defaults(options: Mapping[str, Any], se: str = "classical") -> dict[str, Any]:
    return {"reference": None, "se": se, "confidence": 0.95} | dict(options)


def fill_page(page: Page, fit: TripFit, **by_role: Mapping[str, Any]) -> None:
    """Add the index, the powers, the strata and the residuals. by_role holds each table's options."""
    for role in effects.ROLES[0 if "year" in fit._trips.levels else 1 :]:
        options = _defaults(by_role.get(role, {}), fit._fitting_se)
        table = fit.index(**options) if role == "year" else fit._effect_columns(role, **options)
        note = effects.caption(options["reference"], options["se"], options["confidence"], "trips")
        effects.add_effects(page, role, table, note)
    page.section("Residuals", "Classical standard errors need an even spread along the fitted values.")
    page.figure(plot_trip_residuals(fit), f"One residual a trip, on the {fit.scale} scale.")
