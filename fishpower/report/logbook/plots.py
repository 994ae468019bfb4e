"""The charts of fits to logbooks and trips, as matplotlib figures."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypedDict, Unpack

import numpy as np
from matplotlib.figure import Figure

from fishpower._result import model_of
from fishpower.logbook.spec import Columns
from fishpower.model.contrasts import Reference
from fishpower.power.area.sizes import Areas
from fishpower.power.comparison import Comparison
from fishpower.power.diagnostics import Diagnostics, diagnose
from fishpower.power.diagnostics.traits import TraitOptions, regress_on_traits
from fishpower.power.keywords import (
    AreaKeywords,
    CurveKeywords,
    DistanceKeywords,
    EffectKeywords,
    EffortKeywords,
    LagKeywords,
    MapKind,
    TraitKeywords,
)
from fishpower.power.result import Fit
from fishpower.report.draw.mpl import BLUE, figure_of, label, new_figure
from fishpower.report.logbook import comparison, diagnostics, effects, fields, trips
from fishpower.tables.open import Data
from fishpower.trips.result import TripFit, TripSeKind

__all__ = [
    "plot_area_index",
    "plot_cdi",
    "plot_centre_of_gravity",
    "plot_comparison",
    "plot_curve",
    "plot_density",
    "plot_density_uncertainty",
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


class TripEffectKeywords(TypedDict, total=False):
    """The keywords of `TripFit.powers`, `TripFit.index` and `TripFit.effects`."""

    reference: Reference
    se: TripSeKind | None
    confidence: float


def plot_index(fit: Fit, **options: Unpack[EffectKeywords]) -> Figure:
    """Draw the index with its band, beside the nominal series.

    Parameters
    ----------
    fit : Fit
        A result of `fp.fit`.
    **options
        The keywords of `Fit.index`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(effects.index_chart(fit.index(**options)))


def plot_powers(fit: Fit, **options: Unpack[EffectKeywords]) -> Figure:
    """Draw the powers from least to greatest, with their intervals.

    Parameters
    ----------
    fit : Fit
        A result of `fp.fit`.
    **options
        The keywords of `Fit.powers`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(effects.ranked_chart(fit.powers(**options), "Fishing power"))


def plot_strata(fit: Fit, **options: Unpack[EffectKeywords]) -> Figure:
    """Draw the strata's densities from least to greatest.

    Parameters
    ----------
    fit : Fit
        A result of `fp.fit`.
    **options
        The keywords of `Fit.effects`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(effects.ranked_chart(fit.effects("stratum", **options), "Relative density"))


def plot_curve(fit: Fit, column: str, **options: Unpack[CurveKeywords]) -> Figure:
    """Draw a spline or polynomial with its band; for a delta fit, that of each part.

    Parameters
    ----------
    fit : Fit
        A result of `fp.fit`.
    column : str
        The covariate.
    **options
        The keywords of `Fit.curve`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(effects.curve_chart(fit.curve(column, **options), column))


def plot_area_index(fit: Fit, areas: Areas, **options: Unpack[AreaKeywords]) -> Figure:
    """Draw the area-weighted index with its band, beside the index of year effects.

    Parameters
    ----------
    fit : Fit
        A result of `fp.fit`.
    areas : mapping, table or path
        A mapping of stratum to area, or a table with the stratum's columns and one of areas.
    **options
        The keywords of `Fit.area_index`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    weighted = fit.area_index(areas, **options)
    plain = fit.index(options.get("reference"), se=None)
    return figure_of(effects.area_index_chart(weighted, plain))


def plot_density(fit: Fit, *, years: int | str | Iterable[int | str] | None = None) -> Figure:
    """Draw a map of `Fit.density` for each year, all on one logarithmic scale of colours.

    The lowest 5% and the highest 0.5% of the densities take the end colours, which are at most a factor of
    1,000 apart.

    Parameters
    ----------
    fit : Fit
        A result of `fp.fit` with spatial fields.
    years : label or list of labels, optional
        The years to draw, on the scale of them all. By default it is all, or an even selection of up to 48.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    table = fit.density()
    return figure_of(fields.density_chart(model_of(fit).with_rows, table, years))


def plot_density_uncertainty(fit: Fit, *, years: int | str | Iterable[int | str] | None = None) -> Figure:
    """Draw a map of the standard error of ln density for each year, with a dot in each unfished cell.

    Parameters
    ----------
    fit : Fit
        A result of `fp.fit` with spatial fields.
    years : label or list of labels, optional
        The years to draw, on the scale of them all. By default it is all, or an even selection of up to 48.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    table = fit.density()
    return figure_of(fields.uncertainty_chart(model_of(fit).with_rows, table, years))


def plot_centre_of_gravity(fit: Fit, *, by_year: bool = False, confidence: float = 0.95) -> Figure:
    """Draw the path of the centre of gravity, with a cross for each year's intervals.

    The first year is green, and the last is orange.

    Parameters
    ----------
    fit : Fit
        A result of `fp.fit` with spatial fields.
    by_year : bool, default False
        Whether to draw each coordinate against the year, in place of the path.
    confidence : float, default 0.95
        The level of the intervals.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    table = fit.centre_of_gravity(confidence=confidence)
    chart = fields.centre_chart if by_year else fields.path_chart
    return figure_of(chart(model_of(fit).with_rows, table))


def plot_standardised_effort(fit: Fit, **options: Unpack[EffortKeywords]) -> Figure:
    """Draw recorded and standardised effort by year, over the vessels that have a power.

    Parameters
    ----------
    fit : Fit
        A result of `fp.fit`.
    **options
        The keywords of `Fit.standardised_effort`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    options.setdefault("se", None)
    return figure_of(effects.effort_chart(fit.standardised_effort(**options)))


def plot_terms(fit: Fit | Diagnostics) -> Figure:
    """Draw the share of the deviance that each term explains as it is added.

    Parameters
    ----------
    fit : Fit or Diagnostics
        A result of `fp.fit` or `fp.diagnose`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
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
    """Draw the index as each term is added, from the year alone to the whole model.

    Parameters
    ----------
    fit : Fit or Diagnostics
        A result of `fp.fit` or `fp.diagnose`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(diagnostics.steps_chart(diagnose(fit)))


def plot_influence(fit: Fit | Diagnostics) -> Figure:
    """Draw each term's influence by year. Above 1, it raised that year's nominal CPUE.

    Parameters
    ----------
    fit : Fit or Diagnostics
        A result of `fp.fit` or `fp.diagnose`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(diagnostics.influence_chart(diagnose(fit)))


def plot_cdi(fit: Fit | Diagnostics, term: Columns = "vessel") -> Figure:
    """Draw a term's coefficients, the share of each year's rows at each of them, and its influence.

    Levels go from the least coefficient to the greatest, and more than 40 are gathered into 25 groups.

    Parameters
    ----------
    fit : Fit or Diagnostics
        A result of `fp.fit` or `fp.diagnose`.
    term : str or list of str, default "vessel"
        Any term but the year.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(diagnostics.cdi_chart(diagnose(fit), term))


def plot_presence(fit: Fit | Diagnostics) -> Figure:
    """Draw a delta fit's share of rows with a catch by year, as observed and standardised.

    Parameters
    ----------
    fit : Fit or Diagnostics
        A result of `fp.fit` or `fp.diagnose`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(diagnostics.presence_chart(diagnose(fit)))


def plot_residuals(fit: Fit | Diagnostics) -> Figure:
    """Draw the residuals against the fit, as a histogram and as a QQ plot.

    Parameters
    ----------
    fit : Fit or Diagnostics
        A result of `fp.fit` or `fp.diagnose`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(diagnostics.residuals_chart(diagnose(fit)))


def plot_variance(fit: Fit | Diagnostics, term: Columns = "vessel") -> Figure:
    """Draw each level's residual variance against its rows, in the funnel that would hold 95% by chance.

    Parameters
    ----------
    fit : Fit or Diagnostics
        A result of `fp.fit` or `fp.diagnose`.
    term : str or list of str, default "vessel"
        The factor.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(diagnostics.variance_chart(diagnose(fit), term))


def plot_time_correlation(
    fit: Fit | Diagnostics, time: Columns | None = None, **options: Unpack[LagKeywords]
) -> Figure:
    """Draw the correlation of residuals by lag.

    Parameters
    ----------
    fit : Fit or Diagnostics
        A result of `fp.fit` or `fp.diagnose`.
    time : str or list of str, optional
        A column of dates or numbers, cut into steps. With several columns, such as ["year", "month"],
        the last is the time and pairs share the others. The default is the index's own steps.
    **options
        The keywords of `Diagnostics.time_correlation`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(diagnostics.time_chart(diagnose(fit).time_correlation(time, **options)))


def plot_space_correlation(
    fit: Fit | Diagnostics, x: str, y: str, *, degrees: bool = True, **options: Unpack[DistanceKeywords]
) -> Figure:
    """Draw the correlation of residuals by distance.

    Parameters
    ----------
    fit : Fit or Diagnostics
        A result of `fp.fit` or `fp.diagnose`.
    x : str
        The column of the longitude.
    y : str
        The column of the latitude.
    degrees : bool, default True
        False takes x and y as plane coordinates.
    **options
        The keywords of `Diagnostics.space_correlation`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    table = diagnose(fit).space_correlation(x, y, degrees=degrees, **options)
    return figure_of(diagnostics.space_chart(table, degrees))


def plot_map(
    fit: Fit | Diagnostics, x: str, y: str, kind: MapKind = "effort", *, degrees: bool = True
) -> Figure:
    """Draw a column of `Diagnostics.grid` as a map.

    Parameters
    ----------
    fit : Fit or Diagnostics
        A result of `fp.fit` or `fp.diagnose`.
    x : str
        The column of the longitude.
    y : str
        The column of the latitude.
    kind : {"effort", "density", "residual", "late_residual"}, default "effort"
        The column to draw.
    degrees : bool, default True
        False takes x and y as plane coordinates.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(diagnostics.map_chart(diagnose(fit)._maps(x, y, degrees), kind))


def plot_precision(fit: Fit | Diagnostics, **options: Unpack[EffectKeywords]) -> Figure:
    """Draw the standard error of each vessel's power against its rows.

    Parameters
    ----------
    fit : Fit or Diagnostics
        A result of `fp.fit` or `fp.diagnose`.
    **options
        The keywords of `Fit.powers`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(diagnostics.precision_chart(diagnose(fit).precision(**options)))


def plot_traits(
    fit: Fit | Diagnostics, table: Data, columns: Columns | None = None, **options: Unpack[TraitKeywords]
) -> Figure:
    """Draw log power against each trait, the others at their means.

    Parameters
    ----------
    fit : Fit or Diagnostics
        A result of `fp.fit` or `fp.diagnose`.
    table : path, table or mapping of columns
        The traits, one row a vessel.
    columns : str or list of str, optional
        The columns of traits. By default they are all but the vessel's.
    **options
        The keywords of `Diagnostics.traits`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    regression = regress_on_traits(diagnose(fit)._fit, table, TraitOptions(columns, **options))
    return figure_of(diagnostics.traits_chart(regression))


def plot_comparison(compared: Comparison) -> Figure:
    """Draw the indices of fp.compare on their common scale.

    Parameters
    ----------
    compared : Comparison
        A result of `fp.compare`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(comparison.overlay_chart(compared))


def plot_trip_index(fit: TripFit, **options: Unpack[TripEffectKeywords]) -> Figure:
    """Draw the index with its band, beside the nominal catch rate.

    Parameters
    ----------
    fit : TripFit
        A result of `fp.fit_trips`.
    **options
        The keywords of `TripFit.index`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(effects.index_chart(fit.index(**options)))


def plot_trip_powers(fit: TripFit, **options: Unpack[TripEffectKeywords]) -> Figure:
    """Draw the vessels' powers from least to greatest, with their intervals.

    Parameters
    ----------
    fit : TripFit
        A result of `fp.fit_trips`.
    **options
        The keywords of `TripFit.powers`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(effects.ranked_chart(fit.powers(**options), "Fishing power"))


def plot_trip_strata(fit: TripFit, **options: Unpack[TripEffectKeywords]) -> Figure:
    """Draw the strata's densities from least to greatest, with their intervals.

    Parameters
    ----------
    fit : TripFit
        A result of `fp.fit_trips`.
    **options
        The keywords of `TripFit.effects`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    table = fit.effects(trips.role_columns(fit, "stratum"), **options)
    return figure_of(effects.ranked_chart(table, "Relative density"))


def plot_trip_residuals(fit: TripFit) -> Figure:
    """Draw the Pearson residuals: against the fit, as a histogram and a QQ plot.

    Parameters
    ----------
    fit : TripFit
        A result of `fp.fit_trips`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(trips.residuals_chart(fit))


def plot_trip_time(fit: TripFit) -> Figure:
    """Draw the Pearson residuals against the trip's time, and each vessel's power against its mean time.

    Parameters
    ----------
    fit : TripFit
        A result of `fp.fit_trips`.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, to show or to save.
    """
    return figure_of(trips.time_chart(fit))
