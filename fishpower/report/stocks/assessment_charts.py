"""The charts of a stock assessment."""

from __future__ import annotations

import math

import numpy as np

from fishpower._arrays import Floats, Table
from fishpower._errors import check_choice
from fishpower._result import column_names_of
from fishpower.biomass.beverton_holt.result import Assessment
from fishpower.biomass.beverton_holt.settled import NOT_SETTLED
from fishpower.biomass.beverton_holt.status import COLLAPSE, QUADRANTS, RATIOS
from fishpower.biomass.beverton_holt.summary import TOO_FEW_RUNS
from fishpower.biomass.posterior import describe
from fishpower.biomass.wording import as_given, chance, p_value
from fishpower.report.draw.chart import (
    BLUE,
    INK,
    ORANGE,
    Axis,
    Band,
    Chart,
    ColourGrid,
    Line,
    Panel,
    PointLabels,
    Rule,
    shortened,
    swatch,
    years,
)
from fishpower.report.stocks.biomass_charts import add_band, grid_of, rows_where

_SHADES = {"green": "#9fd5ac", "yellow": "#f7ec9a", "orange": "#f8c583", "red": "#eb9a93"}
# Where the status is not settled, the quadrants must not read as a verdict.
_FADED = 0.3
_CHANCES = {
    "green": "neither overfished nor overfishing",
    "yellow": "overfished, without overfishing",
    "orange": "overfishing, not yet overfished",
    "red": "overfished, with overfishing",
    "p_overfished": "B below B_MSY",
    "p_overfishing": "u above u_MSY",
    "p_decline": "a biomass below the last year's",
    "p_collapse": f"B below {COLLAPSE:.0%} of B0",
    "p_shortfall": "a catch that could not be taken",
}
_MAX_DRAWN = 2000
_MAX_YEARS = 15


def _unsettled_heading(result: Assessment) -> list[str]:
    if result.status_is_settled:
        return []
    return [NOT_SETTLED, *map(str, result._obstacles)]


def status_chart(result: Assessment, confidence: float) -> Chart:
    """Chart the three ratios by year and, where the status is settled, the chance of each quadrant."""
    table = result._status_columns(confidence)
    panels = []
    for ratio in ("B_over_BMSY", "u_over_uMSY", "depletion"):
        panel = Panel(years(), Axis(RATIOS[ratio], low=0), [Rule(1)])
        panel.series(
            result.years, table[ratio], table[f"{ratio}_lower"], table[f"{ratio}_upper"], dotted=False
        )
        panels.append(panel)
    if result.status_is_settled:
        panels.append(_quadrants_by_year(result, result._ratios().chances()))
    chart = grid_of(panels, 2, 2.7)
    chart.heading = _unsettled_heading(result)
    return chart


def _quadrants_by_year(result: Assessment, chances: dict[str, Floats]) -> Panel:
    time = Axis("Year", low=result.years[0], high=result.years[-1], whole=True, is_time=True)
    panel = Panel(time, Axis("Chance of each quadrant", low=0, high=1))
    below = np.zeros(len(result.years))
    for name, shade in _SHADES.items():
        panel.add(Band(result.years, below, below + chances[name], shade, alpha=1))
        below = below + chances[name]
    return panel


def kobe_chart(result: Assessment) -> Chart:
    """Chart the median path and the last year's draws. The legend has chances if the status is settled."""
    path = result._median_ratios()
    last = result._last_ratios()
    x = path["B_over_BMSY"]
    y = path["u_over_uMSY"]
    right = 1.12 * max(2.0, x.max(), np.quantile(last.B_over_BMSY, 0.99))
    top = 1.08 * max(2.0, y.max(), np.quantile(last.u_over_uMSY, 0.99))
    across = Axis(RATIOS["B_over_BMSY"], low=0, high=right)
    panel = Panel(across, Axis(RATIOS["u_over_uMSY"], low=0, high=top), legend="above")
    alpha = 1 if result.status_is_settled else _FADED
    for name, (is_low, is_heavy) in QUADRANTS.items():
        floor, ceiling = (1, top) if is_heavy else (0, 1)
        panel.add(Band([0, 1] if is_low else [1, right], [floor] * 2, [ceiling] * 2, _SHADES[name], alpha))

    step = math.ceil(len(last.depletion) / _MAX_DRAWN)
    panel.add(Line(last.B_over_BMSY[::step, 0], last.u_over_uMSY[::step, 0], width=0, dot=2.5, alpha=0.25))
    panel.add(Line(x, y, INK, width=0.9, dot=2.5))
    ends = [0, -1]
    panel.add(Line(x[ends], y[ends], INK, width=0, dot=10), Line(x[ends], y[ends], "#ffffff", width=0, dot=8))
    panel.add(
        PointLabels(x[ends] + 0.04 * right, y[ends] + 0.035 * top, [str(year) for year in result.years[ends]])
    )

    chances = last.chances()
    for name, shade in _SHADES.items():
        lead = f"{chance(chances[name][0])}: " if result.status_is_settled else ""
        panel.add(swatch(lead + _CHANCES[name], shade, alpha))
    heading = _unsettled_heading(result) or [f"The chance of each quadrant in {result.years[-1]}"]
    return Chart([[panel]], height=5.9, heading=heading)


def index_fits_chart(result: Assessment, table: Table, confidence: float) -> Chart:
    """Chart the table of a predictive check: each index beside its residuals, then the process errors."""
    panels = []
    for name in result.indices:
        rows = rows_where(table, "index", name)
        index = Panel(years(""), Axis(low=0), title=shortened(name))
        add_band(index, rows)
        index.add(Line(rows["year"], rows["observed"], INK, width=0, dot=3))
        p = result._runs_tests[name].p
        residuals = Panel(years(""), title=f"Residuals, in SDs. Runs test's p: {p_value(p)}")
        residuals.columns(rows["year"], rows["residual"], ORANGE if p < TOO_FEW_RUNS else BLUE)
        panels += [index, residuals]
    process = Panel(years(""), marks=[Rule(0)], title="Process errors, in SDs")
    add_band(process, {"year": result.years, **describe(result._process_errors(), confidence)})
    return grid_of([*panels, process], 2, 1.85)


def sensitivity_chart(table: Table) -> Chart:
    """Chart the last year's status against steepness or the starting depletion, whichever the table has."""
    is_by_start = "start_depletion" in column_names_of(table)
    values = np.asarray(table["start_depletion" if is_by_start else "steepness"], float)
    panels = []
    for ratio, title in RATIOS.items():
        panel = Panel(
            Axis("Starting depletion" if is_by_start else "Steepness"), Axis(title, low=0), [Rule(1)]
        )
        panel.series(values, table[ratio], table[f"{ratio}_lower"], table[f"{ratio}_upper"])
        panels.append(panel)
    return Chart([panels], height=3.0)


def decisions_chart(decisions: Table, column: str) -> Chart:
    """Chart one chance of a decision table, by catch and year."""
    check_choice("chance", column, list(_CHANCES))
    catches, catch_rows = np.unique(np.asarray(decisions["catch"]), return_inverse=True)
    coming, year_columns = np.unique(np.asarray(decisions["year"]), return_inverse=True)
    grid = np.full((len(catches), len(coming)), np.nan)
    grid[catch_rows, year_columns] = np.asarray(decisions[column])
    # Counted back from the last year, so that it is always shown.
    shown = np.arange(len(coming))[:: -math.ceil(len(coming) / _MAX_YEARS)][::-1]
    grid = grid[:, shown]

    # The least catch is in the top row, as in the table.
    heights = np.arange(len(catches))[::-1]
    panel = Panel(
        Axis(
            "Year",
            low=-0.5,
            high=len(shown) - 0.5,
            positions=np.arange(len(shown)),
            names=[str(year) for year in coming[shown]],
        ),
        Axis(
            "Constant catch",
            low=-0.5,
            high=len(catches) - 0.5,
            positions=heights,
            names=[as_given(catch) for catch in catches],
        ),
        title=f"Chance, in per cent: {_CHANCES[column]}",
    )
    shades = ["#f7fcf5", "#62bb6d"] if column == "green" else ["#fff5f0", "#f6583e"]
    x_edges = np.arange(len(shown) + 1) - 0.5
    panel.add(ColourGrid(x_edges, np.arange(len(catches) + 1) - 0.5, grid[::-1], shades, 0, 1))
    rows, columns = np.nonzero(np.isfinite(grid))
    panel.add(PointLabels(columns, heights[rows], [chance(share, sign="") for share in grid[rows, columns]]))
    return Chart([[panel]], height=1.0 + 0.32 * len(catches))
