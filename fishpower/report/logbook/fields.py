"""The charts and sections of a fit with spatial fields: density, its uncertainty and its centre."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats, Ints, Table
from fishpower._errors import InputError, listing
from fishpower.logbook.grid import Grid
from fishpower.model.fields.tables import centre_columns, density_columns
from fishpower.model.logbook_fit import LogbookModel
from fishpower.report.draw.chart import (
    GREEN,
    INK,
    ORANGE,
    Axis,
    Chart,
    ColourGrid,
    Line,
    Panel,
    PointLabels,
    shortened,
    when,
    years,
)
from fishpower.report.html.page import Page
from fishpower.report.logbook.diagnostics import DEGREE_TITLES, WARMING, colour_span, map_aspect
from fishpower.report.logbook.effects import left_out

# All are light enough for a dark dot to show.
_UNCERTAIN = ("#f7f7e0", "#b7e0c4", "#7db8de", "#a37fd0")
_MAX_MAPS = 48
_MAX_ACROSS = 8
_MAX_SQUARES = 250_000  # in the rectangle around a domain
# In inches: the maps together, the tallest of them, and the space that words take.
_WIDEST = 6.9
_TALLEST = 8.5
_TALLEST_MAP = 3.0
_GAP = 0.26
_TITLE_ROW = 0.35
_AXIS_ROW = 0.42
_BESIDE = 1.6
_SHORTEST_TITLED = 1.0
_SHORTEST_TICKED = 0.6  # with two ticks
_PATH_WIDTH = 6.0


class _YearlyMaps(NamedTuple):
    """A table of densities, laid on the rectangle around its domain.

    Attributes
    ----------
    table : Table
        As `Fit.density` gives it: each year has the same cells in the same order.
    grid : Grid
    labels : ndarray, shape (years,)
    shown : ndarray of int, shape (maps,)
        The years that get a map.
    x, y : ndarray, shape (cells,)
    """

    table: Table
    grid: Grid
    labels: Array
    shown: Ints
    x: Floats
    y: Floats

    @classmethod
    def of(cls, model: LogbookModel, table: Table, chosen: object = None) -> _YearlyMaps:
        labels = model.labels(model.spec.require("year", "density"))
        x, y = (np.asarray(table[name], float).reshape(len(labels), -1)[0] for name in "xy")
        return cls(table, _grid_of(model), labels, _shown_years(labels, chosen), x, y)

    def column(self, name: str) -> Floats:
        """Return a column as (years, cells)."""
        return np.asarray(self.table[name], float).reshape(len(self.labels), -1)

    def chart(self, values: Floats, look: ColourGrid, *, marks_unfished: bool = False) -> Chart:
        """Return a map of each year's values, with the colours and the key of `look`."""
        columns, x_edges = _squares(self.x, self.grid.sides[0])
        rows, y_edges = _squares(self.y, self.grid.sides[1])
        if len(x_edges) * len(y_edges) > _MAX_SQUARES:
            raise InputError("The cells are too small to be seen on a map of the whole domain.")
        aspect = map_aspect(y_edges) if self.grid.degrees else 1.0
        shape = float(aspect * np.ptp(y_edges) / np.ptp(x_edges))
        n_across, width = _arrangement(len(self.shown), shape)
        n_down = -(-len(self.shown) // n_across)
        x_title, y_title = _titles(self.grid)
        easts = _axes(x_title, x_edges, n_across, width)
        norths = _axes(y_title, y_edges, n_down, width * shape)
        side = 72 * width * min(1 / (len(x_edges) - 1), shape / (len(y_edges) - 1))  # in points
        is_unfished = self.column("n") == 0

        panels: list[Panel | None] = []
        for place, year in enumerate(self.shown):
            squares = np.full((len(y_edges) - 1, len(x_edges) - 1), np.nan)
            squares[rows, columns] = values[year].clip(look.low, look.high)
            title = look.title if place == n_across - 1 else ""
            cells = look._replace(x_edges=x_edges, y_edges=y_edges, values=squares, title=title)
            down, across = divmod(place, n_across)
            label = shortened(self.labels[year], 14)
            panel = Panel(easts[across], norths[down], [cells], aspect=aspect, title=label)
            if marks_unfished:
                marked = is_unfished[year]
                panel.add(Line(self.x[marked], self.y[marked], INK, width=0, dot=min(0.4 * side, 3.5)))
            panels.append(panel)
        n_gaps = -len(panels) % n_across
        panels += [None] * n_gaps
        lines = [panels[start : start + n_across] for start in range(0, len(panels), n_across)]
        height = n_down * (max(width * shape, 0.4) + _TITLE_ROW) + _AXIS_ROW * (2 if n_gaps else 1)
        return Chart(lines, max(height, 1.6), n_across * (max(width, 0.5) + _GAP) + _BESIDE)


def _grid_of(model: LogbookModel) -> Grid:
    assert model.spec.fields is not None
    return model.spec.fields.grid


def _titles(grid: Grid) -> tuple[str, str]:
    if grid.degrees:
        return DEGREE_TITLES
    x, y = (f"{shortened(column, 24)} (km)" for column in grid.columns)
    return x, y


def _axes(title: str, edges: Floats, n_maps: int, length: float) -> list[Axis]:
    """Return the axes of a row or a column of maps. Where titles would collide, the middle one has it."""
    axis = Axis(low=edges[0], high=edges[-1])
    if length < _SHORTEST_TICKED:
        middle = edges[len(edges) // 2]
        axis = replace(axis, positions=[middle], names=[f"{middle:g}".replace("-", "−")])
    has_room = length >= _SHORTEST_TITLED
    return [replace(axis, title=title if has_room or k == n_maps // 2 else "") for k in range(n_maps)]


def _shown_years(labels: Array, chosen: object) -> Ints:
    """Of too many steps, an even selection is drawn, which ends with the last."""
    if chosen is None:
        return np.arange(len(labels))[:: -int(np.ceil(len(labels) / _MAX_MAPS))][::-1]
    several = chosen if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
    wanted = list(map(str, several))
    place_of = {str(label): place for place, label in enumerate(labels)}
    if not wanted or not place_of.keys() >= set(wanted):
        raise InputError(f"years={chosen!r} must name some of the fit's years: {listing(labels, 12)}.")
    return np.array([place_of[label] for label in wanted])


def _squares(centres: Floats, side: float) -> tuple[Ints, Floats]:
    """Return each cell's number along one axis, and the edges of all that lie between."""
    numbers = np.rint((centres - centres.min()) / side).astype(np.int64)
    return numbers, centres.min() + side * (np.arange(numbers.max() + 2) - 0.5)


def _arrangement(n_maps: int, shape: float) -> tuple[int, float]:
    """Return the maps in a row, and the width of each: the fewest and the largest that fit on a page."""
    for n_across in range(1, min(n_maps, _MAX_ACROSS) + 1):
        width = _WIDEST / n_across - _GAP
        height = np.ceil(n_maps / n_across) * (width * shape + _TITLE_ROW)
        if height <= _TALLEST and width * shape <= _TALLEST_MAP:
            break
    if n_maps % n_across and not n_maps % (n_across + 1):  # one more makes a full rectangle
        n_across += 1
    return n_across, min(_WIDEST / n_across - _GAP, _TALLEST_MAP / shape)


def _look(colours: Iterable[str], low: float, high: float, title: str, *, log: bool) -> ColourGrid:
    empty = np.empty(0)
    return ColourGrid(empty, empty, empty, tuple(colours), low, high, log, title)


def density_chart(model: LogbookModel, table: Table, chosen: object = None) -> Chart:
    """The colours are those of all the years, whichever are chosen."""
    maps = _YearlyMaps.of(model, table, chosen)
    values = maps.column("estimate")
    title = "Chance of a catch" if model.family.is_presence else "Density"
    return maps.chart(values, _look(WARMING, *colour_span(_positive(values)), title, log=True))


def uncertainty_chart(model: LogbookModel, table: Table, chosen: object = None) -> Chart:
    maps = _YearlyMaps.of(model, table, chosen)
    values = maps.column("se")
    low, high = np.quantile(_positive(values), [0, 0.995])
    look = _look(_UNCERTAIN, min(low, high / 1.5), high, "SE of ln density", log=False)
    return maps.chart(values, look, marks_unfished=True)


def _positive(values: Floats) -> Floats:
    positive = values[np.isfinite(values) & (values > 0)]
    if not len(positive):
        raise InputError("No cell has a value to map.")
    return positive


def path_chart(model: LogbookModel, table: Table) -> Chart:
    grid = _grid_of(model)
    known = np.isfinite(np.asarray(table["x"], float))
    if not known.any():
        raise InputError("No year has a centre of gravity.")
    labels = np.asarray(table["year"])[known]
    x, west, east, y, south, north = (
        np.asarray(table[f"{axis}{end}"], float)[known] for axis in "xy" for end in ("", "_lower", "_upper")
    )
    aspect = map_aspect(y) if grid.degrees else 1.0
    across = np.array([np.nanmin([x, west]), np.nanmax([x, east])])
    up = np.array([np.nanmin([y, south]), np.nanmax([y, north])])
    # A path that hardly moves in one direction still gets a frame of an ordinary shape.
    height = 1.2 * max(np.ptp(up), 0.5 * np.ptp(across) / aspect, grid.sides[1] / 10)
    width = max(1.2 * np.ptp(across), height * aspect / 0.75)
    x_title, y_title = _titles(grid)
    panel = Panel(
        Axis(x_title, low=across.mean() - width / 2, high=across.mean() + width / 2),
        Axis(y_title, low=up.mean() - height / 2, high=up.mean() + height / 2),
        aspect=aspect,
    )
    gap = np.full(len(x), np.nan)
    x_ends = np.column_stack([west, east, gap, x, x, gap]).ravel()
    y_ends = np.column_stack([y, y, gap, south, north, gap]).ravel()
    panel.add(Line(x_ends, y_ends, alpha=0.3, width=1), Line(x, y, width=1, alpha=0.7, dot=5))
    for end, colour in [(0, GREEN), (-1, ORANGE)]:
        panel.add(Line(x[[end]], y[[end]], colour, width=0, dot=8, name=shortened(labels[end], 14)))
    named = _apart(x / width, y / width * aspect)
    above = y[named] + 0.025 * width / aspect
    panel.add(PointLabels(x[named], above, [shortened(label, 14) for label in labels[named]]))
    return Chart([[panel]], _PATH_WIDTH * height * aspect / width + 0.8, _PATH_WIDTH + 0.9)


def _apart(x: Floats, y: Floats) -> list[int]:
    """Return the points with room above them for a label. The unit is the panel's width."""
    named: list[int] = []
    for point in range(len(x)):
        across = np.abs(x - x[point])
        up = y - y[point]
        covers_point = ((across < 0.04) & (up > 0) & (up < 0.05)).any()
        covers_label = ((across < 0.08) & (np.abs(up) < 0.035))[named].any()
        if not covers_point and not covers_label:
            named.append(point)
    return named


def centre_chart(model: LogbookModel, table: Table) -> Chart:
    panels = []
    for axis, title in zip("xy", _titles(_grid_of(model)), strict=True):
        panel = Panel(years(), Axis(title))
        panel.series(when(table, "year"), table[axis], table[f"{axis}_lower"], table[f"{axis}_upper"])
        panels.append(panel)
    return Chart([panels], 2.9)


def add_fields(page: Page, model: LogbookModel, files: Mapping[str, Any], confidence: float) -> None:
    """Add the maps of density and the centre of gravity, from the tables that were written if any were."""
    page.section(
        "Density",
        "The catch rate of a standard haul in each year and cell. The index is the sum of area x density. "
        "A blank cell is outside the domain. The numbers are in density.csv, or fit.density().",
    )
    with left_out(page, "Density"):
        table = files["density.csv"] if "density.csv" in files else density_columns(model, confidence)
        maps = _YearlyMaps.of(model, table)
        note = "All the years share one logarithmic scale."
        if len(maps.shown) < len(maps.labels):
            note += f" {len(maps.shown)} of the {len(maps.labels):,} steps of time are drawn."
        page.figure(density_chart(model, table), note)
        note = "The standard error of ln density: 0.2 is about 20%. A dot marks a cell with no row that year."
        page.figure(uncertainty_chart(model, table), note)
    page.section(
        "Centre of gravity",
        "The mean position of the stock, in which each cell counts by its share of the index. Where the "
        "fleet leaves gaps, a true shift is understated.",
    )
    with left_out(page, "The centre of gravity"):
        name = "centre_of_gravity.csv"
        table = files[name] if name in files else centre_columns(model, confidence)
        intervals = f"{100 * confidence:g}% intervals"
        note = f"Its path from the first year to the last. The crosses are {intervals}."
        page.figure(path_chart(model, table), note)
        page.figure(centre_chart(model, table), f"Each coordinate by year, with {intervals}.")
        page.table(table, name="centre_of_gravity", cells=_to_a_thousandth_of_a_cell(model, table))


def _to_a_thousandth_of_a_cell(model: LogbookModel, table: Table) -> dict[str, list[str]]:
    """A position's precision does not depend on its size, as that of other numbers is taken to."""
    digits = max(0, 3 - int(np.floor(np.log10(min(_grid_of(model).sides)))))
    names = [f"{axis}{end}" for axis in "xy" for end in ("", "_se", "_lower", "_upper")]
    return {
        name: ["-" if np.isnan(value) else f"{value:.{digits}f}" for value in np.asarray(table[name], float)]
        for name in names
    }
