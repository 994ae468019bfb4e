"""The look of every plot, and the drawings that all methods share. Nothing here touches pyplot.

figure, (left, right) = new_figure(columns=2)
series(left, table["year"], table["estimate"], table["lower"], table["upper"], name="Index")
left.set(xlabel=label(users_column), ylabel="Index")  # all of users' text goes through label()
qq(right, residuals)
return figure
"""

from __future__ import annotations

import calendar
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, MultipleLocator, NullFormatter
from numpy.typing import ArrayLike

from fishpower._arrays import Array, Floats, Ints, Table
from fishpower._errors import printable
from fishpower._scipy import ndtri
from fishpower.tables.years import known_timing

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
BLUE, ORANGE, GREEN = COLOURS[:3]
GREY = "#6b7785"

MOST_POINTS = 5000
_MOST_MARKERS = 80
_MOST_NAMES = 40


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Show in a notebook, which draws a plain Figure only once pyplot has been used."""
        import io

        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(
    rows: int = 1, columns: int = 1, *, width: float = 8.5, height: float | None = None, **sharing: Any
) -> tuple[Figure, Any]:
    """Return a figure and its axes, as pyplot.subplots would. Sizes are in inches."""
    figure = _Figure(figsize=(width, height or 1 + 2.6 * rows), layout="constrained")
    FigureCanvasAgg(figure)
    axes = figure.subplots(rows, columns, **sharing)
    for one in figure.axes:
        one.set_prop_cycle(color=COLOURS)
        one.spines[["top", "right"]].set_visible(False)
        one.grid(color="#e4e9ee", linewidth=0.7)
        one.set_axisbelow(True)
    return figure, axes


def label(text: object, most: int = 40) -> str:
    """Return users' text cut to a length, in a form that is never read as mathtext or hidden by a legend."""
    shown = printable(text)
    shown = shown if len(shown) <= most else f"{shown[: most // 2]}…{shown[1 - most // 2 :]}"
    return ("\u200b" if shown.startswith("_") else "") + shown.replace("$", r"\$")


@contextmanager
def report_settings() -> Iterator[None]:
    """Keep TeX away from users' labels, and be quiet about a script that the font lacks."""
    with matplotlib.rc_context({"text.usetex": False, "text.parse_math": True}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not support")
        yield


def positions(axes: Axes, levels: ArrayLike) -> Floats:
    """Return where levels lie along x, and set its ticks: numbers by value, and other labels in order."""
    values = np.asarray(levels)
    if values.dtype.kind in "iuf":
        if (values == np.round(values)).all():
            axes.xaxis.set_major_locator(
                MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
            )
        axes.ticklabel_format(axis="x", useOffset=False)
        return values.astype(float)
    name_ticks(axes, values, np.arange(len(values)))
    return np.arange(len(values), dtype=float)


def year_axis(axes: Axes) -> None:
    """Name x as the year. Steps within a year get ticks at years or months. Call it after drawing."""
    axes.set_xlabel("Year")
    first, last = axes.dataLim.intervalx
    if not np.isfinite(first) or first % 1 == last % 1 == 0:
        return
    if last - first > 3:
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        return
    axes.xaxis.set_major_locator(MultipleLocator(0.25 if last - first < 2 else 0.5))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda time, _: f"{calendar.month_abbr[round(12 * time) % 12 + 1]} {time // 1:.0f}")
    )


def when(table: Table, column: str) -> Array:
    """Return where a table's steps of time lie: its column `time`, or else its labels."""
    names = table if isinstance(table, Mapping) else table.columns
    return np.asarray(table["time" if "time" in names else column])


def _time_positions(axes: Axes, levels: ArrayLike) -> Floats:
    """Labels such as 2018Q1 lie at their time, so that a gap shows as one."""
    values = np.asarray(levels)
    if values.dtype.kind in "iuf" or not len(values) or (timing := known_timing([values])) is None:
        return positions(axes, values)
    if timing.is_split:
        name_ticks(axes, values, timing.times)
        return timing.times
    return positions(axes, timing.times)


def name_ticks(axes: Axes, names: Any, places: Any) -> None:
    """Name the places along x, or an even selection of them."""
    step = max(1, -(-len(names) // _MOST_NAMES))
    shown = [label(name, 18) for name in names[::step]]
    axes.set_xticks(places[::step], shown, rotation=90 if sum(map(len, shown)) > 50 else 0, fontsize="small")


def make_room_for_names(figure: Figure, axes: Axes) -> None:
    """Make the figure taller by the length of upright names along x, which would squeeze the drawing."""
    upright = [len(text.get_text()) for text in axes.get_xticklabels() if text.get_rotation() == 90]
    figure.set_figheight(figure.get_figheight() + 0.07 * max(upright, default=0))


def log_axis(axes: Axes, which: str = "y") -> None:
    """Make the x or y axis logarithmic, with ticks as plain numbers. Call it after drawing."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.yaxis if which == "y" else axes.xaxis
    low, high = sorted(axis.get_view_interval())
    if high < 5 * low:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def series(
    axes: Axes,
    x: ArrayLike,
    estimate: ArrayLike,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    *,
    name: str | None = None,
    colour: str = BLUE,
    **line: Any,
) -> None:
    """Draw a series with its band. NaN leaves a gap; name is for axes.legend(); line goes to axes.plot."""
    at = _time_positions(axes, x)
    few, order = len(at) <= _MOST_MARKERS, at.argsort(kind="stable")
    at = at[order]
    if lower is not None and upper is not None:
        low, high = np.asarray(lower, float)[order], np.asarray(upper, float)[order]
        axes.fill_between(at, low, high, color=colour, alpha=0.18, linewidth=0)
        # A band has no width at a point with no neighbour.
        known = np.pad(np.isfinite(low + high), 1)
        alone = known[1:-1] & ~known[:-2] & ~known[2:]
        axes.vlines(at[alone], low[alone], high[alone], color=colour, alpha=0.35, linewidth=4)
    line = {"marker": "o" if few else "", "markersize": 3.5} | line
    axes.plot(at, np.asarray(estimate, float)[order], color=colour, label=name and label(name, 60), **line)


def ranked(axes: Axes, levels: ArrayLike, estimate: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
    """Draw estimates from least to greatest with their intervals: by name if few, else by rank."""
    values = np.asarray(estimate, float)
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    at, few = np.arange(1, len(order) + 1), len(order) <= _MOST_NAMES
    # Thousands of intervals would merge into a block, so an even selection stands for them.
    step = max(1, len(order) // 300)
    low, high = (np.asarray(bound, float)[order[::step]] for bound in (lower, upper))
    axes.vlines(at[::step], low, high, color=BLUE, alpha=0.5 if few else 0.3, linewidth=1.5 if few else 0.8)
    axes.plot(at, values[order], "o", color=BLUE, markersize=4 if few else 1.5)
    if few:
        name_ticks(axes, np.asarray(levels)[order], at)
    else:
        axes.set_xlabel("Rank" if step == 1 else f"Rank (one interval in {step:,} is drawn)")


def dots(axes: Axes, x: ArrayLike, y: ArrayLike) -> None:
    """Draw points, smaller and fainter as there are more. Unlike scatter, it suits log axes."""
    size, alpha = (5, 0.8) if np.size(x) <= 200 else (3, 0.5) if np.size(x) <= MOST_POINTS else (1.8, 0.3)
    axes.plot(x, y, "o", color=BLUE, markersize=size, markeredgewidth=0, alpha=alpha, rasterized=True)


def scatter(axes: Axes, x: ArrayLike, y: ArrayLike, *, colour: str = BLUE) -> None:
    """Draw points, or their density where they are too many to tell apart."""
    across, up = np.asarray(x, float), np.asarray(y, float)
    finite = np.isfinite(across) & np.isfinite(up)
    if not finite.all():
        across, up = across[finite], up[finite]
    if len(across) <= MOST_POINTS:
        axes.plot(across, up, "o", color=colour, markersize=3, markeredgewidth=0, alpha=0.5)
        return
    (columns, x_edges), (rows, y_edges) = _binned(across, 160), _binned(up, 100)
    density(
        axes,
        x_edges,
        y_edges,
        np.bincount(rows * 160 + columns, minlength=100 * 160).reshape(100, 160),
        colour,
    )


def density(axes: Axes, x_edges: Floats, y_edges: Floats, counts: Ints, colour: str = BLUE) -> None:
    shades = LinearSegmentedColormap.from_list("density", [(0, "#c5d3de"), (0.7, colour), (1, "#10202c")])
    axes.pcolormesh(x_edges, y_edges, np.ma.masked_equal(counts, 0), norm="log", cmap=shades, rasterized=True)


def _binned(values: Floats, bins: int) -> tuple[Any, Floats]:
    low = values.min()
    span = (values.max() - low) or 1.0
    places = ((values - low) * (bins / span)).astype(np.int32)
    return np.minimum(places, bins - 1, out=places), np.linspace(low, low + span, bins + 1)


def _finite(values: ArrayLike) -> Floats:
    flat = np.asarray(values, float).ravel()
    finite = np.isfinite(flat)
    return flat if finite.all() else flat[finite]


def histogram_classes(n: int) -> int:
    return int(np.clip(np.sqrt(n), 5, 80))


def histogram(axes: Axes, residuals: ArrayLike) -> None:
    """Draw the density of residuals, under the normal curve with their mean and variance."""
    if len(values := _finite(residuals)):
        heights, edges = np.histogram(values, histogram_classes(len(values)), density=True)
        histogram_of(axes, heights, edges, values.mean(), values.std())


def histogram_of(axes: Axes, heights: Floats, edges: Floats, mean: float, spread: float) -> None:
    axes.set(xlabel="Residual", ylabel="Density")
    axes.stairs(heights, edges, fill=True, color=BLUE, alpha=0.55)
    if spread > 0:
        grid = np.linspace(edges[0], edges[-1], 300)
        axes.plot(
            grid, np.exp(-0.5 * ((grid - mean) / spread) ** 2) / (spread * np.sqrt(2 * np.pi)), color=ORANGE
        )


def qq(axes: Axes, residuals: ArrayLike) -> None:
    """Draw sorted residuals against normal quantiles, with the line through their quartiles.

    Of many residuals, an even selection along the axis is drawn, which keeps every one in the far tails.
    """
    values = np.sort(_finite(residuals))
    if not (n := len(values)):
        return
    ranks = np.arange(min(n, MOST_POINTS))
    if n > MOST_POINTS:
        lower_half = np.unique(np.geomspace(1, n // 2, 800).astype(np.int64)) - 1
        ranks = np.concatenate([lower_half, n - 1 - lower_half[::-1]])
    qq_of(axes, ndtri((ranks + 0.5) / n), values[ranks])


def qq_of(axes: Axes, normal: Floats, residuals: Floats) -> None:
    axes.set(xlabel="Normal quantile", ylabel="Residual")
    axes.plot(normal, residuals, "o", color=BLUE, markersize=2.5, markeredgewidth=0)
    quartile, ends = ndtri(0.75), normal[[0, -1]]
    first, third = np.interp([-quartile, quartile], normal, residuals)
    axes.plot(ends, (first + third) / 2 + ends * (third - first) / (2 * quartile), color=ORANGE, lw=1)
