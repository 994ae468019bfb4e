"""Plots and the report of survey indices."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from fishpower._errors import InputError
from fishpower.report.draw import mpl
from fishpower.report.html import findings
from fishpower.survey.comparison import OutsideSeries, align
from fishpower.survey.diagnostics import varied_cells
from fishpower.survey.fit import Compared, compare, tables_of
from fishpower.survey.options import METHODS, TITLES
from fishpower.survey.result import SurveyIndex, SurveyIndices
from fishpower.survey.trend import describe_trend
from fishpower.tables.open import Data

if TYPE_CHECKING:
    from fishpower.report.html.page import Page

__all__ = [
    "plot_survey_classes",
    "plot_survey_comparison",
    "plot_survey_index",
    "plot_survey_methods",
    "plot_survey_probit",
    "plot_survey_residuals",
    "plot_survey_taylor",
    "plot_survey_trend",
]

_PANELS_ACROSS = 2
_MAX_YEARS_AS_LINES = 4
_MAX_CLASSES_IN_PANELS = 12
_PERCENTS = np.array([0.1, 1, 5, 20, 50, 80, 95, 99, 99.9])
# Beyond this, the report keeps each column's tables and leaves its plots to the plot functions.
_MAX_FINDINGS = 6
_MAX_COLUMNS_PLOTTED = 4


def _require_index(result: object) -> SurveyIndex:
    if not isinstance(result, SurveyIndex):
        raise InputError(
            "Give the survey index of one catch column. Of several, pick it with result[column]."
        )
    return result


def plot_survey_index(result: SurveyIndex | SurveyIndices) -> Figure:
    """Draw the index with its interval, one panel for each catch column.

    Parameters
    ----------
    result : SurveyIndex or SurveyIndices
        From `fp.survey.indices`.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.
    """
    indices = result._indices if isinstance(result, SurveyIndices) else [_require_index(result)]
    across = min(len(indices), _PANELS_ACROSS)
    figure, grid = mpl.new_figure(math.ceil(len(indices) / across), across, squeeze=False)
    for axes, index in zip(grid.flat, indices, strict=False):
        mpl.series(axes, *(index.table[name] for name in ("year", "estimate", "lower", "upper")))
        axes.set(xlabel="Year", ylim=(0, None))
        axes.set_title(mpl.label(index.units, 90 // across), loc="left", fontsize="medium")
    for axes in grid.flat[len(indices) :]:
        axes.remove()
    return figure


def plot_survey_classes(result: SurveyIndices) -> Figure:
    """Draw the index along the classes: a line and its band a year, or for many years a bubble a class.

    Parameters
    ----------
    result : SurveyIndices
        From `fp.survey.indices`, with `by` or with several catch columns.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.
    """
    if not isinstance(result, SurveyIndices):
        raise InputError("Give the survey indices of several classes or columns: ask for them with by.")
    indices = result._indices
    classes = np.array(list(result))
    years = np.unique(np.concatenate([index._tows.years for index in indices]))
    grids = np.full((3, len(indices), len(years)), np.nan)
    for row, index in enumerate(indices):
        present = np.searchsorted(years, index._tows.years)
        grids[:, row, present] = [index._columns[name] for name in ("estimate", "lower", "upper")]
    by = mpl.label(indices[0]._settings.by or "Catch")
    unit = mpl.label(indices[0]._settings.units("Index"), 60)
    if len(years) <= _MAX_YEARS_AS_LINES:
        figure, axes = mpl.new_figure()
        for k, year in enumerate(years):
            mpl.series(axes, classes, *grids[:, :, k], name=str(year), colour=mpl.COLOURS[k])
        axes.set(xlabel=by, ylabel=unit, ylim=(0, None))
        axes.legend(frameon=False)
        return figure
    figure, axes = mpl.new_figure(height=5)
    numeric = classes.dtype.kind in "iuf"
    up = classes if numeric else np.arange(len(classes))
    if not numeric:
        axes.set_yticks(up, [mpl.label(name, 18) for name in classes])
    values = np.nan_to_num(grids[0])
    widest = min(30, 800 / len(years), 500 / len(classes))  # in points: about two steps of the grid
    areas = widest**2 * values / (values.max() or 1)
    axes.scatter(*np.meshgrid(mpl.positions(axes, years), up), s=areas, alpha=0.6, linewidths=0)
    axes.set(xlabel="Year", ylabel=by)
    axes.set_title(f"{unit}, as area: the largest is {values.max():,.4g}", loc="left", fontsize="medium")
    return figure


def plot_survey_trend(result: SurveyIndex) -> Figure:
    """Draw the index beside the stratified mean: as they are, and each divided by its own mean.

    Parameters
    ----------
    result : SurveyIndex
        The index of one catch column or class, from `fp.survey.indices`.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.
    """
    compared = _require_index(result)._compared()
    figure, (left, right) = mpl.new_figure(columns=2, height=3.8)
    for method, table in compared.items():
        year = table["year"]
        estimate = np.asarray(table["estimate"], float)
        colour = mpl.BLUE if method == result.method else mpl.ORANGE
        mpl.series(left, year, estimate, name=TITLES[method], colour=colour, marker="")
        mean = np.nanmean(estimate) if (estimate > 0).any() else np.nan
        mpl.series(right, year, estimate / mean, colour=colour, marker="")
    left.set(xlabel="Year", ylabel=mpl.label(result.units), ylim=(0, None))
    right.set(xlabel="Year", ylabel="Relative to its mean", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def plot_survey_methods(result: SurveyIndex) -> Figure:
    """Draw the index and its CV by every method, the others with their defaults.

    Parameters
    ----------
    result : SurveyIndex
        The index of one catch column or class, from `fp.survey.indices`.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.
    """
    index = _require_index(result)
    figure, (upper, lower) = mpl.new_figure(2, sharex=True)
    for method, colour in zip(METHODS, mpl.COLOURS, strict=False):
        # The model refuses a disconnected survey, which the design methods take.
        with suppress(InputError):
            table = index._by_method(method).table
            mpl.series(upper, table["year"], table["estimate"], name=TITLES[method], colour=colour)
            mpl.series(lower, table["year"], table["cv"], colour=colour)
    upper.set(ylabel="Index", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=4, frameon=False, columnspacing=1)
    lower.set(xlabel="Year", ylabel="CV", ylim=(0, None))
    return figure


def plot_survey_taylor(result: SurveyIndex) -> Figure:
    """Draw each cell's variance against its mean, with Taylor's power law.

    Parameters
    ----------
    result : SurveyIndex
        The index of one catch column or class, from `fp.survey.indices`.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.
    """
    cells = _require_index(result)._tows.moments
    taylor = result.taylor()
    varied = varied_cells(cells)
    means = np.log(cells.mean[varied])
    figure, axes = mpl.new_figure()
    mpl.scatter(axes, means, np.log(cells.variance[varied]))
    if np.isfinite(taylor.b):
        ends = np.array([means.min(), means.max()])
        name = f"b = {taylor.b:.2f} ± {taylor.b_se:.2f}, R² = {taylor.r_squared:.2f}"
        axes.plot(ends, taylor.log_a + taylor.b * ends, color=mpl.ORANGE, label=name)
        axes.legend(frameon=False, loc="upper left")
    axes.set(xlabel="ln(mean of a cell)", ylabel="ln(variance of a cell)")
    return figure


def plot_survey_residuals(result: SurveyIndex) -> Figure:
    """Draw the log model's standardised residuals against its fitted values.

    Parameters
    ----------
    result : SurveyIndex
        The index of one catch column or class, from `fp.survey.indices`.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.
    """
    table = _require_index(result).residuals()
    figure, axes = mpl.new_figure()
    mpl.scatter(axes, table["fitted"], table["standardised"])
    axes.axhline(0, color=mpl.ORANGE, linewidth=1)
    axes.set(xlabel="Fitted logarithm", ylabel="Standardised residual")
    return figure


def plot_survey_probit(result: SurveyIndex) -> Figure:
    """Draw the cumulative distribution of the standardised residuals on a probit scale.

    Parameters
    ----------
    result : SurveyIndex
        The index of one catch column or class, from `fp.survey.indices`.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.
    """
    table = _require_index(result).residuals()
    figure, axes = mpl.new_figure()
    axes.plot(table["standardised"], table["probit"], "o", markersize=2.5, markeredgewidth=0)
    axes.axline((0, 0), slope=1, color=mpl.ORANGE, linewidth=1)
    axes.set_yticks(ndtri(_PERCENTS / 100), [f"{percent:g}" for percent in _PERCENTS])
    axes.set(xlabel="Standardised residual", ylabel="Cumulative % (probit scale)")
    return figure


def plot_survey_comparison(
    indices: Compared, outside: Data, *, year: str = "year", value: str = "abundance"
) -> Figure:
    """Draw indices and an outside series, each divided by its mean.

    Parameters
    ----------
    indices : SurveyIndex, list of SurveyIndex, or mapping
        As in `fp.survey.compare`.
    outside : table, path or mapping
        A table with the columns `year` and `value`, or a mapping of year to value.
    year : str, default "year"
        The outside table's column of years.
    value : str, default "abundance"
        Its column of values.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.
    """
    aligned = align(tables_of(indices), outside, year, value)
    figure, axes = mpl.new_figure()
    for k, (name, values) in enumerate(aligned.indices.items()):
        mpl.series(axes, aligned.years, values / values.mean(), name=name, colour=mpl.COLOURS[k % 6])
    relative = aligned.outside / aligned.outside.mean()
    mpl.series(axes, aligned.years, relative, name=value, colour="black", linestyle="--")
    axes.set(xlabel="Year", ylabel="Relative to the mean", ylim=(0, None))
    axes.legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def fill_page(page: Page, result: SurveyIndex | SurveyIndices) -> None:
    indices = result._indices
    if isinstance(result, SurveyIndices) and result._settings.by is not None:
        _fill_classes(page, result)
        return
    for index in indices[:_MAX_FINDINGS]:
        page.finding(_about(index, "the index" if len(indices) == 1 else f"the index of {index.catch}"))
    page.finding(_about_tows(indices[0]))
    if len(indices) <= _MAX_COLUMNS_PLOTTED:
        for index in indices:
            _fill_trend(page, index)
    page.section("Index", "Each stratum's mean catch, weighted by its area.")
    page.figure(
        plot_survey_index(result),
        f"The band is the {100 * indices[0]._settings.confidence:g}% interval.",
    )
    for index in indices:
        page.table(index.table, index.units, max_rows=200, is_main=len(indices) == 1)
    for index in indices:
        if (outside := index._outside) is not None:
            _fill_comparison(page, index, outside)
        if index._has_logs:
            _fill_checks(page, index, plots=len(indices) <= _MAX_COLUMNS_PLOTTED)


def _about(index: SurveyIndex, name: str) -> str:
    told = findings.DescribedIndex.of(index.table, index._settings.confidence, "year")
    with np.errstate(divide="ignore", invalid="ignore"):
        of_logs = index.covariance / np.outer(told.estimate, told.estimate)
        # Where a year's interval is wider than its variance alone would make it, so is the trend's.
        widening = np.fmax(
            np.log(told.upper / told.estimate) / told.quantile / np.sqrt(of_logs.diagonal()), 1
        )
        of_logs = of_logs * np.outer(widening, widening)
    return findings.about_index(told, of_logs, f" {index.units}", name)


def _about_tows(index: SurveyIndex) -> str:
    cv = np.asarray(index.table["cv"], float)
    usual = f", and a year's CV is typically {np.nanmedian(cv):.0%}" if np.isfinite(cv).any() else ""
    return f"The index rests on {index.n_obs:,} tows{usual}."


def _about_classes(result: SurveyIndices) -> str:
    """Tell which classes made up the last year."""
    by = result._settings.by
    years = result._indices[0]._tows.years
    last = np.array([np.asarray(index.table["estimate"], float)[-1] for index in result.values()])
    told = f"The index is given for {len(last):,} classes of {by}."
    if not np.nansum(last) > 0:
        return told
    largest = list(result)[np.nanargmax(last)]
    share = np.nanmax(last) / np.nansum(last)
    return f"{told} In {years[-1]} the most abundant was {largest}, with {share:.0%} of their sum."


def _fill_classes(page: Page, result: SurveyIndices) -> None:
    page.finding(_about_classes(result))
    if len(result) <= _MAX_CLASSES_IN_PANELS:
        for index in result.values():
            _fill_trend(page, index)
    page.section(
        f"Index by {result._settings.by}", "Each stratum's mean catch in a class, weighted by its area."
    )
    page.figure(plot_survey_classes(result))
    if len(result) <= _MAX_CLASSES_IN_PANELS and len(result._indices[0]._tows.years) > _MAX_YEARS_AS_LINES:
        page.figure(
            plot_survey_index(result), f"The band is the {100 * result._settings.confidence:g}% interval."
        )
    page.table(result.table, max_rows=500)
    for index in result.values():
        if (outside := index._outside) is not None:
            _fill_comparison(page, index, outside)


def _fill_trend(page: Page, index: SurveyIndex) -> None:
    if index._trend is None:
        return
    text = (
        "The stratified mean is noisy, but assumes nothing about the catches. Where the trends differ, "
        "distrust this method."
    )
    if not index._trend.departs:
        text += f" Here {describe_trend(index._trend)}."
    page.section(f"Beside the stratified mean: {index.catch}", text)
    page.figure(plot_survey_trend(index))
    page.table(index._beside_stratified(), max_rows=200)


def _fill_comparison(page: Page, index: SurveyIndex, outside: OutsideSeries) -> None:
    compared = index._compared()
    (series, year, value) = outside
    page.section(
        f"Outside series: {index.catch}",
        "ssd is the sum of squared differences between the series, each divided by its mean. A relative "
        "efficiency above 1 means that the index predicts the outside series better than the first row does.",
    )
    page.figure(plot_survey_comparison(compared, series, year=year, value=value))
    page.table(compare(compared, series, year=year, value=value))


def _fill_checks(page: Page, index: SurveyIndex, *, plots: bool) -> None:
    page.section(
        f"Checks: {index.catch}",
        "Both models assume that the strata rise and fall together. The stratum + year model also assumes "
        "that logarithms of catches are normal with one variance, and the delta method that they are "
        "normal in each cell. The stratified mean assumes none of this.",
    )
    page.table(
        index.anova(),
        "Analysis of variance. A small p for stratum:year is evidence against the model.",
        name="anova",
    )
    if plots:
        page.figure(plot_survey_methods(index), "The four methods. Where they part, the assumptions matter.")
        page.figure(plot_survey_taylor(index), "Taylor's power law. A slope near 2 supports the log scale.")
        page.figure(plot_survey_residuals(index), "The residuals should form an even band.")
        page.figure(plot_survey_probit(index), "Normal residuals follow the line.")
    page.table(
        index.durbin_watson(),
        "Durbin-Watson. Well below 2, a stratum has a trend of its own.",
        name="durbin_watson",
    )
