"""A picture as numbers and words, with no library behind it.

    panel = Panel(y=Axis("Index", low=0))
    panel.series(table["year"], table["estimate"], table["lower"], table["upper"], name="Standardised")
    page.figure(Chart([[panel]]))

`svg.py` writes a chart into a report in about a hundredth of matplotlib's time, and `mpl.figure_of` makes
it a matplotlib figure. Text is plain, sizes of marks are in points, and NaN leaves a gap.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from fishpower._arrays import Array, Floats, Table
from fishpower._errors import printable
from fishpower._result import column_names_of
from fishpower.tables.values.time_labels import known_timing

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
BLUE, ORANGE, GREEN = COLOURS[:3]
GREY = "#6b7785"
GRID = "#e4e9ee"
INK = "#1c2733"

MAX_POINTS = 5000
DENSITY_GRID = 100, 160
_MAX_MARKERS = 80
_MAX_NAMES = 40


class Line(NamedTuple):
    """Points, joined or dotted or both.

    Attributes
    ----------
    x, y : array_like, shape (points,)
    colour : str
    width : float
        Of the line; 0 leaves the dots alone.
    dot : float
        The diameter of the dots; 0 for none.
    alpha : float
    dashed : bool
    name : str or None
        In the legend.
    """

    x: ArrayLike
    y: ArrayLike
    colour: str = BLUE
    width: float = 1.5
    dot: float = 0
    alpha: float = 1
    dashed: bool = False
    name: str | None = None


class Band(NamedTuple):
    """The area between two curves.

    Attributes
    ----------
    x, low, high : array_like, shape (points,)
    colour : str
    alpha : float
    """

    x: ArrayLike
    low: ArrayLike
    high: ArrayLike
    colour: str = BLUE
    alpha: float = 0.18


class Spikes(NamedTuple):
    """Vertical lines, such as intervals.

    Attributes
    ----------
    x, low, high : array_like, shape (lines,)
    colour : str
    alpha, width : float
    """

    x: ArrayLike
    low: ArrayLike
    high: ArrayLike
    colour: str = BLUE
    alpha: float = 1
    width: float = 1.5


class Rule(NamedTuple):
    """A line across the whole panel.

    Attributes
    ----------
    at : float
        Its y, or its x if it is upright.
    colour : str
    upright : bool
    """

    at: float
    colour: str = GREY
    upright: bool = False


class Bubbles(NamedTuple):
    """Circles of varying size.

    Attributes
    ----------
    x, y, diameters : array_like, shape (circles,)
    """

    x: ArrayLike
    y: ArrayLike
    diameters: Floats


class Bars(NamedTuple):
    """The bars of a histogram.

    Attributes
    ----------
    edges : ndarray, shape (bars + 1,)
    heights : ndarray, shape (bars,)
    """

    edges: Floats
    heights: Floats


class ColourGrid(NamedTuple):
    """A grid of colours.

    Attributes
    ----------
    x_edges : ndarray, shape (columns + 1,)
    y_edges : ndarray, shape (rows + 1,)
    values : ndarray, shape (rows, columns)
        From the bottom row up. NaN leaves a cell empty.
    colours : sequence of str
        They run evenly from low to high.
    low, high : float
    log : bool
        Whether they do so in the logarithm.
    title : str
        Of the key. Without one there is no key.
    """

    x_edges: Floats
    y_edges: Floats
    values: Floats
    colours: Sequence[str]
    low: float
    high: float
    log: bool = False
    title: str = ""


class PointLabels(NamedTuple):
    """Short texts, each centred on its point.

    Attributes
    ----------
    x, y : array_like, shape (texts,)
    texts : sequence of str
    """

    x: ArrayLike
    y: ArrayLike
    texts: Sequence[str]


Mark: TypeAlias = Line | Band | Spikes | Rule | Bubbles | Bars | ColourGrid | PointLabels


def swatch(name: str, colour: str, alpha: float = 1) -> Line:
    """Return a mark that only puts a filled area's colour in the legend."""
    return Line((), (), colour, width=8, alpha=alpha, name=name)


@dataclass
class Axis:
    """One direction of a panel. Panels that are given the same Axis share its range.

    Attributes
    ----------
    title : str
    log : bool
    low, high : float or None
        Its ends. None follows the data.
    at_least : (float, float) or None
        A range that is shown whatever the data.
    whole : bool
        Ticks at whole numbers only.
    is_time : bool
        In years; steps within a year get ticks at months.
    is_bare : bool
        No ticks, where only a shape matters.
    max_ticks : int or None
        For a small panel.
    positions : array_like, shape (names,)
        Where the names lie.
    names : sequence of str
        Named ticks, in place of numbers.
    """

    title: str = ""
    log: bool = False
    low: float | None = None
    high: float | None = None
    at_least: tuple[float, float] | None = None
    whole: bool = False
    is_time: bool = False
    is_bare: bool = False
    max_ticks: int | None = None
    positions: ArrayLike = ()
    names: Sequence[str] = ()

    def place(self, levels: ArrayLike) -> Floats:
        """Return where levels lie, and set the ticks: numbers by value, and other labels in order."""
        values = np.asarray(levels)
        if values.dtype.kind in "iuf":
            self.whole = bool((values == np.round(values)).all())
            return values.astype(float)
        self.name(values, np.arange(len(values)))
        return np.arange(len(values), dtype=float)

    def place_in_time(self, levels: ArrayLike) -> Floats:
        """Labels such as 2018Q1 lie at their time, so that a gap shows as one."""
        values = np.asarray(levels)
        if values.dtype.kind in "iuf" or not len(values) or (timing := known_timing([values])) is None:
            return self.place(values)
        if timing.is_split:
            self.name(values, timing.times)
            return timing.times
        return self.place(timing.times)

    def name(self, names: Array, positions: Array, max_names: int = _MAX_NAMES) -> None:
        """Name the positions, or an even selection of them."""
        step = max(1, -(-len(names) // max_names))
        self.positions = positions[::step]
        self.names = [shortened(name, 18) for name in names[::step]]

    @property
    def has_upright_names(self) -> bool:
        return sum(map(len, self.names)) > 50


def years(title: str = "Year") -> Axis:
    return Axis(title, is_time=True)


@dataclass
class Panel:
    """Marks on one pair of axes.

    Attributes
    ----------
    x, y : Axis
    marks : list
        Drawn in order.
    legend : {"inside", "beside", "above"}
        Where matplotlib puts it. A report has it above.
    aspect : float or None
        The length of a unit of y over that of x, as on a map.
    title : str
    """

    x: Axis = field(default_factory=Axis)
    y: Axis = field(default_factory=Axis)
    marks: list[Mark] = field(default_factory=list)
    legend: Literal["inside", "beside", "above"] = "inside"
    aspect: float | None = None
    title: str = ""

    def add(self, *marks: Mark) -> None:
        self.marks += marks

    def series(
        self,
        x: ArrayLike,
        estimate: ArrayLike,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        name: str | None = None,
        colour: str = BLUE,
        width: float = 1.5,
        dashed: bool = False,
        dotted: bool = True,
    ) -> None:
        """Add a series with its band."""
        at = self.x.place_in_time(x)
        order = at.argsort(kind="stable")
        at = at[order]
        if lower is not None and upper is not None:
            low = np.asarray(lower, float)[order]
            high = np.asarray(upper, float)[order]
            # A band has no width at a point with no neighbour.
            known = np.pad(np.isfinite(low + high), 1)
            alone = known[1:-1] & ~known[:-2] & ~known[2:]
            self.add(
                Band(at, low, high, colour),
                Spikes(at[alone], low[alone], high[alone], colour, alpha=0.35, width=4),
            )
        dot = 4.5 if dotted and len(at) <= _MAX_MARKERS else 0
        values = np.asarray(estimate, float)[order]
        self.add(
            Line(at, values, colour, width=width, dot=dot, dashed=dashed, name=name and shortened(name, 60))
        )

    def columns(
        self,
        x: ArrayLike,
        heights: ArrayLike,
        colour: str = BLUE,
        *,
        width: float = 0.8,
        alpha: float = 1,
        name: str | None = None,
    ) -> None:
        """Add a bar from 0 at each x, whose width is in the unit of x."""
        # One band, in which a gap follows each bar's two edges.
        edges = (self.x.place(x)[:, None] + [-width / 2, width / 2, np.nan]).ravel()
        tops = np.repeat(np.asarray(heights, float), 3)
        self.add(Band(edges, np.zeros(len(tops)), tops, colour, alpha=alpha))
        if name:
            self.add(swatch(name, colour, alpha))

    def ranked(self, levels: ArrayLike, estimate: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        """Add estimates from least to greatest with their intervals: by name if few, else by rank."""
        values = np.asarray(estimate, float)
        order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
        at = np.arange(1, len(order) + 1)
        few = len(order) <= _MAX_NAMES
        # Thousands of intervals would merge into a block, so an even selection stands for them.
        step = max(1, len(order) // 300)
        low, high = (np.asarray(bound, float)[order[::step]] for bound in (lower, upper))
        self.add(Spikes(at[::step], low, high, alpha=0.5 if few else 0.3, width=1.5 if few else 0.8))
        self.add(Line(at, values[order], width=0, dot=5 if few else 2.5))
        if few:
            self.x.name(np.asarray(levels)[order], at)
        else:
            self.x.title = "Rank" if step == 1 else f"Rank (one interval in {step:,} is drawn)"

    def dots(self, x: ArrayLike, y: ArrayLike) -> None:
        """Add points, smaller and fainter as there are more. Unlike scatter, it suits log axes."""
        size, alpha = (5, 0.8) if np.size(x) <= 200 else (3, 0.5) if np.size(x) <= MAX_POINTS else (1.8, 0.3)
        self.add(Line(x, y, width=0, dot=size, alpha=alpha))

    def scatter(self, x: ArrayLike, y: ArrayLike, colour: str = BLUE) -> None:
        """Add points, or their density where they are too many to tell apart."""
        across = np.asarray(x, float)
        up = np.asarray(y, float)
        finite = np.isfinite(across) & np.isfinite(up)
        if not finite.all():
            across = across[finite]
            up = up[finite]
        if len(across) <= MAX_POINTS:
            self.add(Line(across, up, colour, width=0, dot=3, alpha=0.5))
            return
        height, width = DENSITY_GRID
        columns, x_edges = _binned(across, width)
        rows, y_edges = _binned(up, height)
        counts = np.bincount(rows * width + columns, minlength=height * width)
        self.density(x_edges, y_edges, counts.reshape(DENSITY_GRID), colour)

    def density(self, x_edges: Floats, y_edges: Floats, counts: Array, colour: str = BLUE) -> None:
        """Add counts on a grid, shaded by their logarithm."""
        shades = [*between(["#c5d3de", colour], np.linspace(0, 1, 3)), "#10202c"]
        values = np.where(counts > 0, counts, np.nan)
        self.add(ColourGrid(x_edges, y_edges, values, shades, low=1, high=max(2, counts.max()), log=True))

    def histogram(self, residuals: ArrayLike) -> None:
        """Add the density of residuals, under the normal curve with their mean and variance."""
        if len(values := _finite(residuals)):
            heights, edges = np.histogram(values, histogram_classes(len(values)), density=True)
            self.histogram_of(heights, edges, values.mean(), values.std())

    def histogram_of(self, heights: Floats, edges: Floats, mean: float, spread: float) -> None:
        """Add a histogram of residuals that is counted already, under the normal curve."""
        self.x.title = "Residual"
        self.y.title = "Density"
        self.y.low = 0
        self.add(Bars(edges, heights))
        if spread > 0:
            grid = np.linspace(edges[0], edges[-1], 300)
            curve = np.exp(-0.5 * ((grid - mean) / spread) ** 2) / (spread * np.sqrt(2 * np.pi))
            self.add(Line(grid, curve, ORANGE))

    def qq(self, residuals: ArrayLike) -> None:
        """Add sorted residuals against normal quantiles, with the line through their quartiles.

        Of many residuals, an even selection along the axis is drawn, which keeps every one in the far tails.
        """
        values = np.sort(_finite(residuals))
        if not (n := len(values)):
            return
        ranks = np.arange(min(n, MAX_POINTS))
        if n > MAX_POINTS:
            lower_half = np.unique(np.geomspace(1, n // 2, 800).astype(np.int64)) - 1
            ranks = np.concatenate([lower_half, n - 1 - lower_half[::-1]])
        self.qq_of(ndtri((ranks + 0.5) / n), values[ranks])

    def qq_of(self, normal: Floats, residuals: Floats) -> None:
        """Add residuals against their normal quantiles, with the line through their quartiles."""
        self.x.title = "Normal quantile"
        self.y.title = "Residual"
        quartile = ndtri(0.75)
        ends = normal[[0, -1]]
        first, third = np.interp([-quartile, quartile], normal, residuals)
        through = (first + third) / 2 + ends * (third - first) / (2 * quartile)
        self.add(Line(normal, residuals, width=0, dot=2.5), Line(ends, through, ORANGE, 1))


@dataclass
class Chart:
    """Rows of panels.

    Attributes
    ----------
    panels : sequence of sequence of Panel or None
        None leaves a place empty.
    height, width : float
        In inches, before upright names and the heading.
    widths, heights : sequence of float or None
        Of the columns and of the rows, in proportion.
    heading : sequence of str
        Lines above the panels, the first in bold.
    """

    panels: Sequence[Sequence[Panel | None]]
    height: float = 3.6
    width: float = 8.5
    widths: Sequence[float] | None = None
    heights: Sequence[float] | None = None
    heading: Sequence[str] = ()

    def placed(self) -> list[tuple[int, int, Panel]]:
        """Return each panel after its row and column, in reading order."""
        return [(r, c, panel) for r, row in enumerate(self.panels) for c, panel in enumerate(row) if panel]

    def marks_on(self, axis: Axis, which: str) -> list[Mark]:
        """Return the marks of all the panels that have this axis as their "x", or as their "y"."""
        return [mark for *_, panel in self.placed() if getattr(panel, which) is axis for mark in panel.marks]

    def upright_names(self) -> list[str]:
        """Return the names along x that are turned upright, for which the height must allow."""
        return [name for *_, panel in self.placed() if panel.x.has_upright_names for name in panel.x.names]

    def labelled(self, row: int, column: int, panel: Panel) -> tuple[bool, bool]:
        """Tell whether x and y get their words: not if a panel below, or to the left, shares the axis."""
        return (
            not any(other.x is panel.x and c == column and r > row for r, c, other in self.placed()),
            not any(other.y is panel.y and r == row and c < column for r, c, other in self.placed()),
        )


def shortened(text: object, max_length: int = 40) -> str:
    """Return users' text cut to a length, with any control character spelled out."""
    shown = printable(text)
    half = max_length // 2
    return shown if len(shown) <= max_length else f"{shown[:half]}…{shown[1 - half :]}"


def when(table: Table, column: str) -> Array:
    """Return where a table's steps of time lie: its column `time`, or else its labels."""
    return np.asarray(table["time" if "time" in column_names_of(table) else column])


def between(colours: Sequence[str], shares: Floats) -> list[str]:
    """Return the colours that lie these shares of the way along evenly spaced ones."""
    channels = np.array([list(bytes.fromhex(colour[1:])) for colour in colours]).T
    mixed = np.array([np.interp(shares, np.linspace(0, 1, len(colours)), channel) for channel in channels])
    return [f"#{bytes(rgb).hex()}" for rgb in mixed.T.round().astype(int).tolist()]


def histogram_classes(n: int) -> int:
    return int(np.clip(np.sqrt(n), 5, 80))


def _binned(values: Floats, bins: int) -> tuple[Array, Floats]:
    low = values.min()
    span = (values.max() - low) or 1.0
    indices = ((values - low) * (bins / span)).astype(np.int32)
    return np.minimum(indices, bins - 1, out=indices), np.linspace(low, low + span, bins + 1)


def _finite(values: ArrayLike) -> Floats:
    flat = np.asarray(values, float).ravel()
    finite = np.isfinite(flat)
    return flat if finite.all() else flat[finite]
