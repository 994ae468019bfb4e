"""Charts of a fit's residuals and of its vessels."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Table
from fishpower._errors import InputError
from fishpower._scipy import chdtri
from fishpower.logbook.design import Columns
from fishpower.logbook.fitted_rows import joined
from fishpower.power.diagnostics.model import DiagnosticModel
from fishpower.power.diagnostics.spread import counts_on_grid
from fishpower.power.diagnostics.traits import Regression
from fishpower.report.chart import (
    DENSITY_GRID,
    GREY,
    MOST_POINTS,
    ORANGE,
    Axis,
    Band,
    Chart,
    Line,
    Panel,
    Rule,
    Spikes,
    histogram_classes,
    shortened,
)
from fishpower.report.effects import residual_row

_HEIGHT = 2.9


def residuals_chart(checks: DiagnosticModel) -> Chart:
    moments, against, histogram, qq = checks.moments, Panel(), Panel(), Panel()
    if moments.n <= MOST_POINTS:
        rows = joined(list(checks.residuals)).rows
        against.scatter(np.asarray(rows.offset), rows.y)
    else:
        up, across = (
            np.linspace(low, high if high > low else low + 1, n + 1)
            for (low, high), n in zip(moments.ranges, DENSITY_GRID, strict=True)
        )
        against.density(across, up, counts_on_grid(checks.residuals, moments, DENSITY_GRID))
    classes, quantiles = checks.histogram_columns(histogram_classes(moments.n)), checks.qq_columns()
    edges = np.append(classes["lower"], classes["upper"][-1])
    histogram.histogram_of(classes["density"], edges, moments.mean, moments.deviation)
    qq.qq_of(quantiles["normal"], quantiles["residual"])
    name = "Fitted log odds" if checks.fit.family.name == "binomial" else "Fitted ln CPUE"
    return residual_row(against, histogram, qq, name)


def variance_chart(checks: DiagnosticModel, term: Columns) -> Chart:
    table = checks.variance_columns(checks.factor(term), 0.95)
    name = shortened(checks.fit.design.term_names[checks.factor(term)])
    known = np.isfinite(np.asarray(table["ratio"]))
    if not known.any():
        raise InputError(f"No level of {name!r} has two residuals, so none has a variance.")
    n, df, ratio = (np.asarray(table[column])[known] for column in ("n", "df", "ratio"))
    rows = np.geomspace(max(2, 0.9 * n.min()), 1.1 * n.max(), 100)
    free = (rows - 1) * df[0] / (n[0] - 1)
    panel = Panel(
        Axis(f"Rows in each level of {name}", log=True),
        Axis("Variance / that of all rows", low=0, high=1.1 * max(ratio.max(), 1.3)),
        [Band(rows, chdtri(free, 0.975) / free, chdtri(free, 0.025) / free, GREY, 0.2), Rule(1)],
    )
    panel.dots(n, ratio)
    return Chart([[panel]], _HEIGHT)


def time_chart(table: Table) -> Chart:
    return _correlogram(table, "lag", f"Lag ({shortened(next(iter(table['unit'])))})")


def space_chart(table: Table, degrees: bool) -> Chart:
    return _correlogram(table, "distance", "Distance (km)" if degrees else "Distance")


def _correlogram(table: Table, across: str, name: str) -> Chart:
    at, correlation = np.asarray(table[across]), np.asarray(table["correlation"])
    chance = 1.96 * np.asarray(table["se"])
    # Left to itself, the axis would make a correlation of 0.001 look large.
    panel = Panel(Axis(name), Axis("Correlation of residuals", at_least=(-0.1, 0.1)))
    panel.add(Rule(0), Band(at, -chance, chance, GREY, 0.2), Spikes(at, np.zeros(len(at)), correlation))
    panel.series(at, correlation, width=0)
    return Chart([[panel]], _HEIGHT)


def precision_chart(table: Table) -> Chart:
    n, se = np.asarray(table["n"]), np.asarray(table["se"], float)
    panel = Panel(Axis("Rows of the vessel", log=True), Axis("Standard error of ln power", log=True))
    panel.dots(n[se > 0], se[se > 0])
    return Chart([[panel]], _HEIGHT)


def traits_chart(regression: Regression) -> Chart:
    powers, panels = Axis("ln power"), list[Panel | None]()
    for trait, fitted in zip(regression.traits, regression.partial, strict=True):
        panels.append(panel := Panel(Axis(shortened(trait.name, 28)), powers))
        distinct, first, places = np.unique(trait.values, return_index=True, return_inverse=True)
        if trait.is_number:
            panel.dots(trait.values, fitted + regression.residuals)
            panel.add(Line(distinct, fitted[first], ORANGE))
        else:
            at = panel.x.place(distinct)
            panel.dots(at[places], fitted + regression.residuals)
            panel.add(Line(np.add.outer(at, [-0.3, 0.3, np.nan]).ravel(), fitted[first].repeat(3), ORANGE))
    across = min(len(panels), 3)
    panels += [None] * (-len(panels) % across)
    rows = [panels[start : start + across] for start in range(0, len(panels), across)]
    return Chart(rows, 1 + 2.6 * len(rows))
