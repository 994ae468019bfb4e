"""Plots of a fit's residuals and of its vessels. Each takes a fit, or the result of fp.diagnose."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fishpower._arrays import Table
from fishpower._result import model_of
from fishpower._scipy import chdtri
from fishpower.logbook.design import Columns
from fishpower.logbook.fitted_rows import joined
from fishpower.power.diagnostics import Diagnostics, diagnose
from fishpower.power.diagnostics.spread import counts_on_grid
from fishpower.power.diagnostics.traits import Regression, TraitOptions
from fishpower.power.result import Fit
from fishpower.report import effects, style
from fishpower.tables.read import Data

_GRID = 100, 160


def plot_residuals(fit: Fit | Diagnostics) -> Figure:
    """Draw the residuals against the fit, as a histogram and as a QQ plot."""
    checks = model_of(diagnose(fit))
    moments, name = (
        checks.moments,
        "Fitted log odds" if checks.fit.family.name == "binomial" else "Fitted ln CPUE",
    )
    figure, (against, histogram, qq) = effects.residual_panels(name)
    if moments.n <= style.MOST_POINTS:
        rows = joined(list(checks.residuals)).rows
        style.scatter(against, np.asarray(rows.offset), rows.y)
    else:
        up, across = (
            np.linspace(low, high if high > low else low + 1, n + 1)
            for (low, high), n in zip(moments.ranges, _GRID, strict=True)
        )
        style.density(against, across, up, counts_on_grid(checks.residuals, moments, _GRID))
    classes, quantiles = checks.histogram_columns(style.histogram_classes(moments.n)), checks.qq_columns()
    edges = np.append(classes["lower"], classes["upper"][-1])
    style.histogram_of(histogram, classes["density"], edges, moments.mean, moments.deviation)
    style.qq_of(qq, quantiles["normal"], quantiles["residual"])
    return figure


def plot_variance(fit: Fit | Diagnostics, term: Columns = "vessel") -> Figure:
    """Draw each level's residual variance against its rows, in the funnel that would hold 95% by chance."""
    checks = model_of(diagnose(fit))
    table = checks.variance_columns(checks.factor(term), 0.95)
    name = checks.fit.design.term_names[checks.factor(term)]
    known = np.isfinite(np.asarray(table["ratio"]))
    n, df, ratio = (np.asarray(table[column])[known] for column in ("n", "df", "ratio"))
    figure, axes = style.new_figure(height=2.9)
    rows = np.geomspace(max(2, 0.9 * n.min()), 1.1 * n.max(), 100)
    free = (rows - 1) * df[0] / (n[0] - 1)
    axes.fill_between(
        rows, chdtri(free, 0.975) / free, chdtri(free, 0.025) / free, color=style.GREY, alpha=0.2, lw=0
    )
    axes.axhline(1, color=style.GREY, linewidth=1)
    style.dots(axes, n, ratio)
    axes.set(xlabel=f"Rows in each level of {style.label(name)}", ylabel="Variance / that of all rows")
    axes.set_ylim(0, 1.1 * max(ratio.max(), 1.3))
    style.log_axis(axes, "x")
    return figure


def plot_time_correlation(fit: Fit | Diagnostics, time: Columns | None = None, **options: Any) -> Figure:
    """Draw the correlation of residuals by lag. The arguments are those of time_correlation."""
    return time_figure(diagnose(fit).time_correlation(time, **options))


def time_figure(table: Table) -> Figure:
    return _correlogram(table, "lag", f"Lag ({style.label(next(iter(table['unit'])))})")


def plot_space_correlation(
    fit: Fit | Diagnostics, x: str, y: str, *, degrees: bool = True, **options: Any
) -> Figure:
    """Draw the correlation of residuals by distance. The arguments are those of space_correlation."""
    return space_figure(diagnose(fit).space_correlation(x, y, degrees=degrees, **options), degrees)


def space_figure(table: Table, degrees: bool) -> Figure:
    return _correlogram(table, "distance", "Distance (km)" if degrees else "Distance")


def _correlogram(table: Table, across: str, name: str) -> Figure:
    figure, axes = style.new_figure(height=2.9)
    at, correlation = np.asarray(table[across]), np.asarray(table["correlation"])
    axes.axhline(0, color=style.GREY, linewidth=1)
    chance = 1.96 * np.asarray(table["se"])
    axes.fill_between(at, -chance, chance, color=style.GREY, alpha=0.2, linewidth=0)
    axes.vlines(at, 0, correlation, color=style.BLUE)
    style.series(axes, at, correlation, linestyle="")
    # Left to itself, the axis would make a correlation of 0.001 look large.
    low, high = axes.get_ylim()
    axes.set(xlabel=name, ylabel="Correlation of residuals", ylim=(min(low, -0.1), max(high, 0.1)))
    return figure


def plot_precision(fit: Fit | Diagnostics, **options: Any) -> Figure:
    """Draw the standard error of each vessel's power against its rows. options are those of Fit.powers."""
    return precision_figure(diagnose(fit).precision(**options))


def precision_figure(table: Table) -> Figure:
    figure, axes = style.new_figure(height=2.9)
    n, se = np.asarray(table["n"]), np.asarray(table["se"], float)
    axes.set(xlabel="Rows of the vessel", ylabel="Standard error of ln power")
    if (shown := se > 0).any():
        style.dots(axes, n[shown], se[shown])
        style.log_axis(axes, "x")
        style.log_axis(axes)
    return figure


def plot_traits(
    fit: Fit | Diagnostics, table: Data, columns: Columns | None = None, **options: Any
) -> Figure:
    """Draw log power against each trait, the others at their means. The arguments are those of traits."""
    return traits_figure(model_of(diagnose(fit)).regression(table, TraitOptions(columns, **options)))


def traits_figure(regression: Regression) -> Figure:
    across = min(count := len(regression.traits), 3)
    figure, _ = style.new_figure(-(-count // across), across, sharey=True)
    for spare in figure.axes[count:]:
        spare.remove()
    for axes, trait, fitted in zip(figure.axes, regression.traits, regression.partial, strict=True):
        distinct, first, places = np.unique(trait.values, return_index=True, return_inverse=True)
        if trait.is_number:
            style.dots(axes, trait.values, fitted + regression.residuals)
            axes.plot(distinct, fitted[first], color=style.ORANGE)
        else:
            at = style.positions(axes, distinct)
            style.dots(axes, at[places], fitted + regression.residuals)
            axes.hlines(fitted[first], at - 0.3, at + 0.3, color=style.ORANGE)
        axes.set_xlabel(style.label(trait.name, 28))
    figure.axes[0].set_ylabel("ln power")
    return figure
