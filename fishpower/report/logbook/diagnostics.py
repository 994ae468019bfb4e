"""Charts of a fit's diagnostics: each term's influence, the residuals, the vessels and the maps."""

from __future__ import annotations

from itertools import cycle
from typing import get_args

import numpy as np
from scipy.special import chdtri

from fishpower._arrays import Array, Floats, Table
from fishpower._errors import InputError, check_choice
from fishpower.logbook.coded_batches import joined
from fishpower.logbook.spec import Columns
from fishpower.model.effects import TableOptions
from fishpower.power.diagnostics import Diagnostics
from fishpower.power.diagnostics.influence import TermLayout
from fishpower.power.diagnostics.maps import Maps
from fishpower.power.diagnostics.residuals import counts_on_grid, histogram_columns, qq_columns
from fishpower.power.diagnostics.steps import step_columns
from fishpower.power.diagnostics.traits import TraitRegression
from fishpower.power.keywords import MapKind
from fishpower.report.draw.chart import (
    BLUE,
    COLOURS,
    DENSITY_GRID,
    GREY,
    MAX_POINTS,
    ORANGE,
    Axis,
    Band,
    Bubbles,
    Chart,
    ColourGrid,
    Line,
    Panel,
    Rule,
    Spikes,
    histogram_classes,
    shortened,
    years,
)
from fishpower.report.logbook.effects import abundance_panel, residual_row

_MAX_LEVELS = 40
_GROUPS = 25
_HEIGHT = 2.9

MIN_RESIDUALS = 5
_RISING = ("#f6e8a6", "#7fcdbb", "#1d91c0", "#0c2c84")
WARMING = ("#fbf0c0", "#f9b063", "#d9532b", "#6a0d3c")
# Grey and not white in the middle, so that a cell at zero differs from one with no rows.
_DIVERGING = ("#08457e", "#5ba3d0", "#e3e3e0", "#ee9a55", "#9c3500")
_WIDEST = 6.7  # inches of map
_TALLEST = 4.4
DEGREE_TITLES = ("Longitude (°E)", "Latitude (°N)")


def steps_chart(checks: Diagnostics) -> Chart:
    table = step_columns(checks._steps, checks._years)
    at = _when(checks)
    lines = np.asarray(table["estimate"]).reshape(-1, len(at))
    names = list(table["term"])[:: len(at)]
    panel = abundance_panel()
    panel.legend = "beside"
    panel.series(at, lines[0], name=f"{names[0]} alone", colour=GREY, dashed=True)
    for step, colour in zip(range(1, len(lines)), cycle(COLOURS[1:])):
        colour, width = (BLUE, 2) if step == len(lines) - 1 else (colour, 1.5)
        panel.series(at, lines[step], name=f"+ {names[step]}", colour=colour, width=width)
    return Chart([[panel]])


def influence_chart(checks: Diagnostics) -> Chart:
    panel = Panel(years(), Axis("Influence", log=True), [Rule(1)], "beside")
    for (term, influence), colour in zip(checks._influences.items(), cycle(COLOURS)):
        if influence.n:
            panel.series(
                _when(checks),
                np.exp(influence.delta),
                name=checks._model.spec.term_names[term],
                colour=colour,
            )
    return Chart([[panel]])


def _when(checks: Diagnostics) -> Array:
    timing = checks._timing
    return checks._years if timing is None or timing.fractions is None else timing.times


def cdi_chart(checks: Diagnostics, term: Columns) -> Chart:
    position = checks._model.spec.find(term)
    steps = np.arange(len(checks._years))
    layout = checks._layout(position)
    name = shortened(checks._model.spec.term_names[position])
    levels = Axis(name)
    times = Axis("Year", low=-0.7, high=len(steps) - 0.3)
    times.name(checks._years, steps, 20)
    top = Panel(levels, Axis("Coefficient", log=True))
    if checks._model.is_factor(position):
        order = np.argsort(layout.log_effect)
        order = order[(np.isfinite(layout.log_effect) & layout.counts.any(axis=0))[order]]
        shown = TermLayout(layout.levels[order], layout.log_effect[order], layout.counts[:, order])
    else:
        order = None
        shown = layout._replace(levels=np.array([f"{mean:.4g}" for mean in layout.levels]))

    if len(shown.levels) > _MAX_LEVELS:
        starts = np.linspace(0, len(shown.levels), _GROUPS, endpoint=False).astype(int)
        counts = np.add.reduceat(shown.counts, starts, axis=1)
        rows = shown.counts.sum(axis=0)
        effects = np.add.reduceat(rows * shown.log_effect, starts) / counts.sum(axis=0)
        at = np.arange(1, _GROUPS + 1)
        levels.title = f"{name}: {len(rows):,} levels in {_GROUPS} groups, by coefficient"
        levels.whole = True
    else:
        counts = shown.counts
        effects = shown.log_effect
        at = np.arange(len(shown.levels))
        levels.name(shown.levels, at)
        if order is not None:
            table = checks._model.effect_columns(position, TableOptions())
            top.add(Spikes(at, np.asarray(table["lower"])[order], np.asarray(table["upper"])[order]))
    top.add(Rule(1), Line(at, np.exp(effects), width=0, dot=5))

    year, level = counts.nonzero()
    shares = counts[year, level] / layout.counts.sum(axis=1)[year]
    widest = min(24, 430 / len(at), max(240 / len(steps), 5))  # in points; only very many steps overlap
    bubbles = Panel(levels, times, [Bubbles(at[level], year, widest * np.sqrt(shares / shares.max()))])
    influence = Line(np.exp(checks._influences[position].delta), steps, ORANGE, dot=4)
    side = Panel(Axis("Influence", at_least=(0.88, 1.12)), times, [Rule(1, upright=True), influence])
    return Chart([[top, None], [bubbles, side]], 5.6, widths=[4, 1], heights=[1, 2])


def presence_chart(checks: Diagnostics) -> Chart:
    table = checks._presence_columns()
    at = _when(checks)
    panel = Panel(years(), Axis("Share of rows with a catch", low=0))
    panel.series(at, table["standardised"], name="Standardised")
    panel.series(at, table["observed"], name="Observed", colour=GREY, dashed=True)
    return Chart([[panel]], 3)


def residuals_chart(checks: Diagnostics) -> Chart:
    moments = checks._moments
    against = Panel()
    histogram = Panel()
    qq = Panel()
    if moments.n <= MAX_POINTS:
        rows = joined(list(checks._residuals)).rows
        against.scatter(np.asarray(rows.offset), rows.y)
    else:
        up, across = (
            np.linspace(low, high if high > low else low + 1, n + 1)
            for (low, high), n in zip(moments.ranges, DENSITY_GRID, strict=True)
        )
        against.density(across, up, counts_on_grid(checks._residuals, moments, DENSITY_GRID))
    classes = histogram_columns(checks._residuals, moments, histogram_classes(moments.n))
    quantiles = qq_columns(checks._residuals, moments)
    edges = np.append(classes["lower"], classes["upper"][-1])
    histogram.histogram_of(classes["density"], edges, moments.mean, moments.deviation)
    qq.qq_of(quantiles["normal"], quantiles["residual"])
    name = "Fitted log odds" if checks._model.family.is_presence else "Fitted ln CPUE"
    return residual_row(against, histogram, qq, name)


def variance_chart(checks: Diagnostics, term: Columns) -> Chart:
    table = checks._variance_columns(checks._factor(term), 0.95)
    name = shortened(checks._model.spec.term_names[checks._factor(term)])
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
    at = np.asarray(table[across])
    correlation = np.asarray(table["correlation"])
    chance = 1.96 * np.asarray(table["se"])
    # Left to itself, the axis would make a correlation of 0.001 look large.
    panel = Panel(Axis(name), Axis("Correlation of residuals", at_least=(-0.1, 0.1)))
    panel.add(Rule(0), Band(at, -chance, chance, GREY, 0.2), Spikes(at, np.zeros(len(at)), correlation))
    panel.series(at, correlation, width=0)
    return Chart([[panel]], _HEIGHT)


def precision_chart(table: Table) -> Chart:
    n = np.asarray(table["n"])
    se = np.asarray(table["se"], float)
    panel = Panel(Axis("Rows of the vessel", log=True), Axis("Standard error of ln power", log=True))
    panel.dots(n[se > 0], se[se > 0])
    return Chart([[panel]], _HEIGHT)


def traits_chart(regression: TraitRegression) -> Chart:
    powers = Axis("ln power")
    panels: list[Panel | None] = []
    for trait, fitted in zip(regression.traits, regression.partial, strict=True):
        panel = Panel(Axis(shortened(trait.name, 28)), powers)
        panels.append(panel)
        distinct, first, label_of = np.unique(trait.values, return_index=True, return_inverse=True)
        if trait.is_number:
            panel.dots(trait.values, fitted + regression.residuals)
            panel.add(Line(distinct, fitted[first], ORANGE))
        else:
            at = panel.x.place(distinct)
            panel.dots(at[label_of], fitted + regression.residuals)
            panel.add(Line(np.add.outer(at, [-0.3, 0.3, np.nan]).ravel(), fitted[first].repeat(3), ORANGE))
    across = min(len(panels), 3)
    panels += [None] * (-len(panels) % across)
    rows = [panels[start : start + across] for start in range(0, len(panels), across)]
    return Chart(rows, 1 + 2.6 * len(rows))


def map_chart(maps: Maps, kind: str) -> Chart:
    check_choice("kind", kind, get_args(MapKind))
    positions, x_edges, y_edges = maps.grid
    cells = _cells(maps, kind)
    names = (shortened(positions.x), shortened(positions.y))
    aspect = 1.0
    if positions.degrees:
        names = DEGREE_TITLES
        aspect = map_aspect(y_edges)
    shape = float(aspect * np.ptp(y_edges) / np.ptp(x_edges))
    height = min(_TALLEST, _WIDEST * shape)
    panel = Panel(Axis(names[0]), Axis(names[1]), [cells], aspect=aspect)
    return Chart([[panel]], max(height, 1.5) + 0.65, max(height / shape, 1.5) + 1.8)


def map_aspect(latitudes: Floats) -> float:
    """Return the length of a degree of latitude over that of a degree of longitude, in a map's middle."""
    return float(1 / max(np.cos(np.radians((latitudes.min() + latitudes.max()) / 2)), 0.2))


def _cells(maps: Maps, kind: str) -> ColourGrid:
    """The few cells beyond the ends of the colours take the last, and do not wash out the rest."""
    edges = maps.grid[1:]
    if kind == "effort":
        values = np.where(maps.n > 0, maps.n, np.nan) if maps.effort is None else maps.effort
        return ColourGrid(
            *edges, values, _RISING, *colour_span(values), True, "Rows" if maps.effort is None else "Effort"
        )
    if kind == "density":
        if np.isnan(maps.density).all():
            raise InputError("The model has no strata whose effects can be compared.")
        return ColourGrid(*edges, maps.density, WARMING, *colour_span(maps.density), True, "Relative density")
    n, means = (maps.n_residuals, maps.residual) if kind == "residual" else (maps.n_late, maps.late_residual)
    if n is None or means is None:
        raise InputError("Late residuals need a model with two or more years.")
    if not (enough := n >= MIN_RESIDUALS).any():
        raise InputError(f"No cell of the map has {MIN_RESIDUALS} residuals.")
    reach = max(float(np.quantile(np.abs(means[enough]), 0.97)), 0.1)
    return ColourGrid(
        *edges, np.where(enough, means, np.nan), _DIVERGING, -reach, reach, False, "Mean residual"
    )


def colour_span(values: Floats) -> tuple[float, float]:
    """Return the ends of a logarithmic scale of colours."""
    low, high = np.nanquantile(values, [0.05, 0.995])
    return max(min(low, high / 1.5), high / 1000), high
