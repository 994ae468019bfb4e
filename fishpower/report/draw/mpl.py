"""The look of every matplotlib figure, and charts drawn as such. Nothing here touches pyplot.

figure, (left, right) = new_figure(columns=2)
series(left, table["year"], table["estimate"], table["lower"], table["upper"], name="Index")
left.set(xlabel=label(users_column), ylabel="Index")  # all of users' text goes through label()
return figure
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, MultipleLocator, NullFormatter
from numpy.typing import ArrayLike

from fishpower._arrays import Floats
from fishpower.report.draw import chart
from fishpower.report.draw.chart import BLUE as BLUE
from fishpower.report.draw.chart import COLOURS as COLOURS
from fishpower.report.draw.chart import GREEN as GREEN
from fishpower.report.draw.chart import GREY as GREY
from fishpower.report.draw.chart import ORANGE as ORANGE
from fishpower.report.draw.chart import Axis, Chart, Panel
from fishpower.report.draw.scales import Scale, month_name

_PLAIN_TEXT: dict[Any, bool] = {"text.usetex": False, "text.parse_math": True}
_NO_GLYPH = "\ufffd"
# matplotlib's settings belong to the whole process, so reports are drawn one at a time.
_drawing = threading.RLock()
# While a report is drawn, the code points that its fonts have.
_glyphs: ContextVar[frozenset[int] | None] = ContextVar("fishpower_report_glyphs", default=None)

_HEADING_ROW = 0.22  # inches
_MAX_PANELS_BY_KEY = 4  # beside more, a key of full length would dwarf them


class _Figure(Figure):
    """A figure that shows itself in a notebook without pyplot."""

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
        one.grid(color=chart.GRID, linewidth=0.7)
        one.set_axisbelow(True)
    return figure, axes


def label(text: object, max_length: int = 40) -> str:
    """Return users' text cut to a length, in a form that is never read as mathtext or hidden by a legend."""
    return _inert(chart.shortened(text, max_length))


def _inert(text: str) -> str:
    glyphs = _glyphs.get()
    if glyphs is not None:
        # matplotlib would draw a box, and warn of each such character.
        text = "".join(char if char.isascii() or ord(char) in glyphs else _NO_GLYPH for char in text)
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


@contextmanager
def report_settings() -> Iterator[None]:
    """Keep TeX away from users' labels, and draw a stand-in for each character that the fonts lack."""
    with _drawing:
        is_plain = all(matplotlib.rcParams[name] == value for name, value in _PLAIN_TEXT.items())
        token = _glyphs.set(_available_glyphs())
        try:
            with nullcontext() if is_plain else matplotlib.rc_context(_PLAIN_TEXT):
                yield
        finally:
            _glyphs.reset(token)


def _available_glyphs() -> frozenset[int]:
    paths = []
    for family in matplotlib.rcParams["font.family"]:
        with suppress(ValueError):  # the family is not installed
            properties = font_manager.FontProperties(family=[family])
            paths.append(font_manager.findfont(properties, fallback_to_default=False))
    if not paths:
        paths.append(font_manager.findfont(font_manager.FontProperties()))
    return frozenset(code for path in paths for code in font_manager.get_font(path).get_charmap())


def figure_of(picture: Chart) -> Figure:
    """Return a chart as a figure, with its panels' axes in reading order."""
    placed = picture.placed()
    longest_name = max(map(len, picture.upright_names()), default=0)
    figure, grid = new_figure(
        len(picture.panels),
        len(picture.panels[0]),
        width=picture.width,
        height=picture.height + 0.07 * longest_name + _HEADING_ROW * len(picture.heading),
        squeeze=False,
        width_ratios=picture.widths,
        height_ratios=picture.heights,
    )
    for spare in set(grid.flat) - {grid[row, column] for row, column, _ in placed}:
        spare.remove()
    for row, column, panel in placed:
        axes = grid[row, column]
        for which, axis in [("x", panel.x), ("y", panel.y)]:
            first = next(grid[r, c] for r, c, other in placed if getattr(other, which) is axis)
            if first is not axes:
                getattr(axes, f"share{which}")(first)
            scale = Scale.of(axis, picture.marks_on(axis, which), which == "y")
            axes.set(**{f"{which}lim": (scale.low, scale.high)})
        _draw(axes, panel)
        has_x, has_y = picture.labelled(row, column, panel)
        axes.tick_params(labelbottom=has_x, labelleft=has_y)
        axes.set(xlabel=_inert(panel.x.title) if has_x else "", ylabel=_inert(panel.y.title) if has_y else "")
        if panel.aspect:
            axes.set_aspect(panel.aspect)
            figure.set_layout_engine("compressed")
        axes.set_title(_inert(panel.title), fontsize="medium", loc="left")
        _add_legend(figure, axes, panel, has_heading=bool(picture.heading))
    if picture.heading:
        figure.suptitle(_inert("\n".join(picture.heading)), x=0.01, ha="left", size="medium", linespacing=1.5)
    return figure


def _add_legend(figure: Figure, axes: Axes, panel: Panel, *, has_heading: bool) -> None:
    handles, names = axes.get_legend_handles_labels()
    if handles and panel.legend == "above":
        columns = min(len(names), 2 if max(map(len, names)) > 30 else 6)
        location: Any = "outside lower center" if has_heading else "outside upper center"
        figure.legend(handles, names, loc=location, ncols=columns, frameon=False)
    elif handles and panel.legend == "beside":
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    elif handles:
        axes.legend(frameon=False)


def _draw(axes: Axes, panel: Panel) -> None:
    for mark in panel.marks:
        _draw_mark(axes, mark)
    _set_ticks(axes, "x", panel.x)
    _set_ticks(axes, "y", panel.y)
    if panel.x.title:
        axes.set_xlabel(_inert(panel.x.title))


def _draw_mark(axes: Axes, mark: chart.Mark) -> None:
    match mark:
        case chart.Line(x, y, colour, width, dot, alpha, dashed, name):
            look: dict[str, Any] = {"ls": "" if not width else "--" if dashed else "-", "lw": width or 1.5}
            look |= {"marker": "o" if dot else "", "ms": dot or 4.5, "mew": 0}
            look |= {"alpha": alpha, "rasterized": np.size(x) > chart.MAX_POINTS}
            axes.plot(x, y, color=colour, label=name and _inert(name), **look)
        case chart.Band(x, low, high, colour, alpha):
            axes.fill_between(x, low, high, color=colour, alpha=alpha, linewidth=0)
        case chart.Spikes(x, low, high, colour, alpha, width):
            axes.vlines(x, low, high, color=colour, alpha=alpha, linewidth=width)
        case chart.Rule(at, colour, upright):
            (axes.axvline if upright else axes.axhline)(at, color=colour, linewidth=1)
        case chart.Bubbles(x, y, diameters):
            axes.scatter(x, y, diameters**2, color=BLUE, alpha=0.6, linewidths=0)
        case chart.Bars(edges, heights):
            axes.stairs(heights, edges, fill=True, color=BLUE, alpha=0.55)
        case chart.PointLabels(x, y, texts):
            for across, up, text in zip(np.ravel(x), np.ravel(y), texts, strict=True):
                axes.text(across, up, _inert(text), ha="center", va="center")
        case chart.ColourGrid(x_edges, y_edges, values, colours, low, high, log, title):
            shades = LinearSegmentedColormap.from_list("cells", colours)
            norm = (LogNorm if log else Normalize)(low, high)
            mesh = axes.pcolormesh(x_edges, y_edges, values, norm=norm, cmap=shades, rasterized=True)
            if title:
                ticks = Scale(Axis(log=log), low, high).ticks(7)
                # A chart has one key, which serves all its panels.
                panels = axes.figure.axes
                length = 1 if len(panels) <= _MAX_PANELS_BY_KEY else 0.6
                key = axes.figure.colorbar(mesh, ax=panels, aspect=30, shrink=length, label=_inert(title))
                key.set_ticks(list(ticks.positions), labels=ticks.names)
                key.minorticks_off()


def _set_ticks(axes: Axes, which: str, axis: Axis) -> None:
    ruler = axes.xaxis if which == "x" else axes.yaxis
    if axis.names or axis.is_bare:
        rotation = 90 if which == "x" and axis.has_upright_names else 0
        ruler.set_ticks(axis.positions, list(map(_inert, axis.names)), rotation=rotation, fontsize="small")
    elif axis.log:
        log_axis(axes, which)
        if axis.max_ticks:
            ticks = Scale(axis, *ruler.get_view_interval()).ticks(axis.max_ticks)
            ruler.set_ticks(ticks.positions, ticks.names, fontsize="small")
    elif axis.whole:
        ruler.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
        ruler.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0f}"))
    elif axis.is_time:
        _time_ticks(axes)


def positions(axes: Axes, levels: ArrayLike) -> Floats:
    """Return where levels lie along x, and set its ticks: numbers by value, and other labels in order."""
    axis = Axis()
    along_x = axis.place(levels)
    _set_ticks(axes, "x", axis)
    return along_x


def _time_ticks(axes: Axes) -> None:
    first, last = axes.dataLim.intervalx
    if last - first > 3:
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    else:
        axes.xaxis.set_major_locator(MultipleLocator(0.25 if last - first < 2 else 0.5))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda time, _: month_name(time)))


def log_axis(axes: Axes, which: str = "y") -> None:
    """Make the x or y axis logarithmic, with ticks as plain numbers. Call it after drawing."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.yaxis if which == "y" else axes.xaxis
    low, high = sorted(axis.get_view_interval())
    if high < 2.5 * low:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if high < 15 * low else (1, 2, 5)))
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
    panel = Panel()
    panel.series(x, estimate, lower, upper, name=name, colour=colour)
    _draw(axes, panel)
    axes.lines[-1].set(**line)


def ranked(axes: Axes, levels: ArrayLike, estimate: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
    """Draw estimates from least to greatest with their intervals: by name if few, else by rank."""
    panel = Panel()
    panel.ranked(levels, estimate, lower, upper)
    _draw(axes, panel)


def scatter(axes: Axes, x: ArrayLike, y: ArrayLike, *, colour: str = BLUE) -> None:
    """Draw points, or their density where they are too many to tell apart."""
    panel = Panel()
    panel.scatter(x, y, colour)
    _draw(axes, panel)
