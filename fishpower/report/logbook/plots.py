"""The charts of fits to logbooks and trips, as matplotlib figures.

Options are those of the tables that are drawn. The plots of diagnostics also take the result of fp.diagnose.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fishpower.logbook.spec import Columns
from fishpower.power.area.sizes import Areas
from fishpower.power.comparison import Comparison
from fishpower.power.diagnostics import Diagnostics, diagnose
from fishpower.power.diagnostics.traits import TraitOptions, regress_on_traits
from fishpower.power.result import Fit
from fishpower.report.draw.mpl import BLUE, figure_of, label, new_figure
from fishpower.report.logbook import comparison, diagnostics, effects, trips
from fishpower.tables.open import Data
from fishpower.trips.result import TripFit

__all__ = [
    "plot_area_index",
    "plot_cdi",
    "plot_comparison",
    "plot_curve",
    "plot_index",
    "plot_influence",
    "plot_map",
    "plot_powers",
    "plot_precision",
    "plot_presence",
    "plot_residuals",
    "plot_space_correlation",
    "plot_standardised_effort",
    "plot_steps",
    "plot_strata",
    "plot_terms",
    "plot_time_correlation",
    "plot_traits",
    "plot_trip_index",
    "plot_trip_powers",
    "plot_trip_residuals",
    "plot_trip_strata",
    "plot_trip_time",
    "plot_variance",
]


def plot_index(fit: Fit, **options: Any) -> Figure:
    """Draw the index with its band, beside the nominal series. options are those of fit.index."""
    return figure_of(effects.index_chart(fit.index(**options)))


def plot_powers(fit: Fit, **options: Any) -> Figure:
    """Draw the powers from least to greatest, with their intervals. options are those of fit.powers."""
    return figure_of(effects.ranked_chart(fit.powers(**options), "Fishing power"))


def plot_strata(fit: Fit, **options: Any) -> Figure:
    """Draw the strata's densities from least to greatest. options are those of fit.effects."""
    return figure_of(effects.ranked_chart(fit.effects("stratum", **options), "Relative density"))


def plot_curve(fit: Fit, column: str, **options: Any) -> Figure:
    """Draw a spline or polynomial with its band; for a delta fit, that of each part."""
    return figure_of(effects.curve_chart(fit.curve(column, **options), column))


def plot_area_index(fit: Fit, areas: Areas, **options: Any) -> Figure:
    """Draw the area-weighted index with its band, beside the index of year effects."""
    weighted = fit.area_index(areas, **options)
    plain = fit.index(options.get("reference"), se=None)
    return figure_of(effects.area_index_chart(weighted, plain))


def plot_standardised_effort(fit: Fit, **options: Any) -> Figure:
    """Draw recorded and standardised effort by year, over the vessels that have a power."""
    options.setdefault("se", None)
    return figure_of(effects.effort_chart(fit.standardised_effort(**options)))


def plot_terms(fit: Fit | Diagnostics) -> Figure:
    """Draw the share of the deviance that each term explains as it is added."""
    table = diagnose(fit).terms()
    names = list(table["term"])[1:]
    shares = 100 * np.asarray(table["explained"])[1:]
    figure, axes = new_figure(height=1 + 0.35 * len(names))
    bars = axes.barh(range(len(names)), shares, left=np.cumsum(shares) - shares, color=BLUE)
    axes.bar_label(bars, [f"{share:.1f}%" for share in shares], padding=3, fontsize="small")
    axes.set_yticks(range(len(names)), [label(name, 24) for name in names])
    axes.set(xlabel="Deviance explained (%)", xlim=(0, 100), ylim=(len(names) - 0.4, -0.6))
    return figure


def plot_steps(fit: Fit | Diagnostics) -> Figure:
    """Draw the index as each term is added, from the year alone to the whole model."""
    return figure_of(diagnostics.steps_chart(diagnose(fit)))


def plot_influence(fit: Fit | Diagnostics) -> Figure:
    """Draw each term's influence by year. Above 1, it raised that year's nominal CPUE."""
    return figure_of(diagnostics.influence_chart(diagnose(fit)))


def plot_cdi(fit: Fit | Diagnostics, term: Columns = "vessel") -> Figure:
    """Draw a term's coefficients, the share of each year's rows at each of them, and its influence.

    Levels go from the least coefficient to the greatest, and more than 40 are gathered into 25 groups.
    """
    return figure_of(diagnostics.cdi_chart(diagnose(fit), term))


def plot_presence(fit: Fit | Diagnostics) -> Figure:
    """Draw a delta fit's share of rows with a catch by year, as observed and standardised."""
    return figure_of(diagnostics.presence_chart(diagnose(fit)))


def plot_residuals(fit: Fit | Diagnostics) -> Figure:
    """Draw the residuals against the fit, as a histogram and as a QQ plot."""
    return figure_of(diagnostics.residuals_chart(diagnose(fit)))


def plot_variance(fit: Fit | Diagnostics, term: Columns = "vessel") -> Figure:
    """Draw each level's residual variance against its rows, in the funnel that would hold 95% by chance."""
    return figure_of(diagnostics.variance_chart(diagnose(fit), term))


def plot_time_correlation(fit: Fit | Diagnostics, time: Columns | None = None, **options: Any) -> Figure:
    """Draw the correlation of residuals by lag. The arguments are those of time_correlation."""
    return figure_of(diagnostics.time_chart(diagnose(fit).time_correlation(time, **options)))


def plot_space_correlation(
    fit: Fit | Diagnostics, x: str, y: str, *, degrees: bool = True, **options: Any
) -> Figure:
    """Draw the correlation of residuals by distance. The arguments are those of space_correlation."""
    return figure_of(
        diagnostics.space_chart(diagnose(fit).space_correlation(x, y, degrees=degrees, **options), degrees)
    )


def plot_map(fit: Fit | Diagnostics, x: str, y: str, kind: str = "effort", *, degrees: bool = True) -> Figure:
    """Draw a column of `grid` as a map: "effort", "density", "residual" or "late_residual"."""
    return figure_of(diagnostics.map_chart(diagnose(fit)._maps(x, y, degrees), kind))


def plot_precision(fit: Fit | Diagnostics, **options: Any) -> Figure:
    """Draw the standard error of each vessel's power against its rows. options are those of Fit.powers."""
    return figure_of(diagnostics.precision_chart(diagnose(fit).precision(**options)))


def plot_traits(
    fit: Fit | Diagnostics, table: Data, columns: Columns | None = None, **options: Any
) -> Figure:
    """Draw log power against each trait, the others at their means. The arguments are those of traits."""
    return figure_of(
        diagnostics.traits_chart(
            regress_on_traits(diagnose(fit)._fit, table, TraitOptions(columns, **options))
        )
    )


def plot_comparison(compared: Comparison) -> Figure:
    """Draw the indices of fp.compare on their common scale."""
    return figure_of(comparison.overlay_chart(compared))


def plot_trip_index(fit: TripFit, **options: Any) -> Figure:
    """Draw the index with its band, beside the nominal catch rate."""
    return figure_of(effects.index_chart(fit.index(**options)))


def plot_trip_powers(fit: TripFit, **options: Any) -> Figure:
    """Draw the vessels' powers from least to greatest, with their intervals."""
    return figure_of(effects.ranked_chart(fit.powers(**options), "Fishing power"))


def plot_trip_strata(fit: TripFit, **options: Any) -> Figure:
    """Draw the strata's densities from least to greatest, with their intervals."""
    return figure_of(
        effects.ranked_chart(fit.effects(trips.role_columns(fit, "stratum"), **options), "Relative density")
    )


def plot_trip_residuals(fit: TripFit) -> Figure:
    """Draw the Pearson residuals: against the fit, as a histogram and a QQ plot."""
    return figure_of(trips.residuals_chart(fit))


def plot_trip_time(fit: TripFit) -> Figure:
    """Draw the Pearson residuals against the trip's time, and each vessel's power against its mean time."""
    return figure_of(trips.time_chart(fit))
