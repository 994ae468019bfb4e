"""A chart as an SVG image: sharp at any size, and set in the reader's own fonts, whatever the script.

Lengths are in hundredths of an inch, which a page shows as pixels. Text is never measured, only estimated,
so the margins are a little generous. No mark grows with the number of points beyond what can be told apart.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence
from html import escape
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Floats, Ints
from fishpower.report.draw.chart import (
    BLUE,
    GRID,
    INK,
    MAX_POINTS,
    Axis,
    Band,
    Bars,
    Bubbles,
    Chart,
    ColourGrid,
    Line,
    Mark,
    Panel,
    PointLabels,
    Rule,
    Spikes,
    between,
)
from fishpower.report.draw.scales import Scale, Ticks

_POINT = 100 / 72
_SHADES = 41
_TITLE = 14  # the size of type in titles
_TICK = 12.5  # and at the ticks
_ROW = 20  # the height of a line of titles or of the legend
_EDGE = 10
_TICK_LENGTH = 4
_KEY_WIDTH = 12
_KEY_MARGIN = 100
_X_TICK_SPACING = 75
_Y_TICK_SPACING = 34


class _Viewport(NamedTuple):
    """Where a panel's values lie in the image.

    Attributes
    ----------
    x, y : Scale
    left, top, width, height : float
        The box within the axes.
    """

    x: Scale
    y: Scale
    left: float
    top: float
    width: float
    height: float

    def across(self, values: ArrayLike) -> Floats:
        return self.left + self.width * self.x.shares(values)

    def up(self, values: ArrayLike) -> Floats:
        return self.top + self.height * (1 - self.y.shares(values))


class _Margins(NamedTuple):
    """The space that a panel's words take on each side of its box.

    Attributes
    ----------
    left, right, top, bottom : float
    """

    left: float
    right: float
    top: float
    bottom: float


def svg_of(chart: Chart) -> tuple[str, int, int]:
    """Return the image, its width and its height."""
    width = 100 * chart.width
    height = 100 * chart.height + max(map(_text_width, chart.upright_names()), default=0)
    across = _shared(width, chart.widths or [1] * len(chart.panels[0]))
    up = _shared(100 * chart.height, chart.heights or [1] * len(chart.panels))
    layouts = {
        (r, c): _Layout(chart, r, c, panel, width=across[c], height=up[r]) for r, c, panel in chart.placed()
    }

    def margin(side: str, along: int, k: int) -> float:
        """Return the widest margin on one side of row k (along=0) or of column k (along=1)."""
        return max((getattr(one.margins, side) for at, one in layouts.items() if at[along] == k), default=0)

    columns = _spans(
        width, across, [(margin("left", 1, c), margin("right", 1, c)) for c in range(len(across))]
    )
    rows = _spans(height, up, [(margin("top", 0, r), margin("bottom", 0, r)) for r in range(len(up))])
    body = "".join(part for (r, c), layout in layouts.items() for part in layout.drawn(*columns[c], *rows[r]))
    if chart.heading:
        above = _ROW * len(chart.heading) + _EDGE / 2
        body = f'{"".join(_heading(chart.heading))}<g transform="translate(0 {above})">{body}</g>'
        height += above
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width:.0f} {height:.0f}" width="{width:.0f}" '
        f'height="{height:.0f}" font-family="Helvetica, Arial, sans-serif" font-size="{_TICK}" fill="{INK}">'
        f'<rect width="100%" height="100%" fill="#fff"/>{body}</svg>',
        round(width),
        round(height),
    )


def _heading(lines: Sequence[str]) -> Iterator[str]:
    first, *others = lines
    yield f'<g font-weight="bold">{_text(first, _EDGE, _ROW, "start", size=_TITLE + 1)}</g>'
    for row, line in enumerate(others, 2):
        yield _text(line, _EDGE, _ROW * row, "start", size=_TITLE)


def _shared(length: float, proportions: Sequence[float]) -> list[float]:
    return [length * part / sum(proportions) for part in proportions]


def _spans(
    length: float, proportions: list[float], margins: list[tuple[float, float]]
) -> list[tuple[float, float]]:
    """Return the start and size of each panel along one direction."""
    sizes = _shared(max(length - sum(map(sum, margins)), 20 * len(margins)), proportions)
    starts = accumulate((size + sum(pair) for size, pair in zip(sizes, margins, strict=True)), initial=0)
    return [(start + pair[0], size) for start, pair, size in zip(starts, margins, sizes, strict=False)]


class _Layout:
    """One panel's scales and words. They fix its margins, and then the chart gives it a place.

    Attributes
    ----------
    margins : _Margins
    _beside, _below : float
        The space that the ticks and their names take, to the left of the box and under it.
    _key : ColourGrid or None
        The grid whose colours get a key.
    _legend : list of list of (float, Line)
        Its rows, each entry with its offset.
    """

    def __init__(
        self, chart: Chart, row: int, column: int, panel: Panel, *, width: float, height: float
    ) -> None:
        self._panel = panel
        self._name = f"p{row}-{column}"
        self._has_x, self._has_y = chart.labelled(row, column, panel)
        self._x = Scale.of(panel.x, chart.marks_on(panel.x, "x"), upright=False)
        self._y = Scale.of(panel.y, chart.marks_on(panel.y, "y"), upright=True)
        self._y_ticks = self._y.ticks(int(min(8, (height - 50) / _Y_TICK_SPACING)))
        self._key = next((mark for mark in panel.marks if isinstance(mark, ColourGrid) and mark.title), None)
        self._beside = _TICK_LENGTH + 4 + max(map(_text_width, self._y_ticks.names), default=0)
        upright = panel.x.has_upright_names
        self._below = _TICK_LENGTH + 4 + (max(map(_text_width, panel.x.names)) if upright else _TICK)
        y_words = self._beside + (_ROW if panel.y.title else 0)
        x_words = self._below + (_ROW + 2 if panel.x.title else 0)
        left = _EDGE + (y_words if self._has_y else 0)
        named = [mark for mark in panel.marks if isinstance(mark, Line) and mark.name]
        self._legend = _flowed(named, width - left - _EDGE)
        self.margins = _Margins(
            left=left,
            right=_KEY_MARGIN if self._key else 1.6 * _EDGE,
            top=_EDGE + _ROW * (len(self._legend) + (1 if panel.title else 0)),
            bottom=_EDGE / 2 + (x_words if self._has_x else 0),
        )

    def drawn(self, left: float, width: float, top: float, height: float) -> Iterator[str]:
        if aspect := self._panel.aspect:
            shape = aspect * (self._y.high - self._y.low) / (self._x.high - self._x.low)
            fitted_width = min(width, height / shape)
            height = min(height, width * shape)
            width = fitted_width
        viewport = _Viewport(self._x, self._y, left=left, top=top, width=width, height=height)
        x_ticks = _uncrowded(self._x, width)
        xs = viewport.across(x_ticks.positions)
        ys = viewport.up(self._y_ticks.positions)
        bottom = top + height
        grid = [f"M{x:.1f} {top:.1f}V{bottom:.1f}" for x in xs]
        grid += [f"M{left:.1f} {y:.1f}h{width:.1f}" for y in ys]
        yield f'<path d="{"".join(grid)}" stroke="{GRID}"/>'
        box = f'x="{left:.1f}" y="{top:.1f}" width="{width:.1f}" height="{height:.1f}"'
        yield f'<clipPath id="{self._name}"><rect {box}/></clipPath><g clip-path="url(#{self._name})">'
        yield from (_mark(mark, viewport) for mark in self._panel.marks)
        ticks = [f"M{x:.1f} {bottom:.1f}v{_TICK_LENGTH}" for x in xs]
        ticks += [f"M{left:.1f} {y:.1f}h-{_TICK_LENGTH}" for y in ys]
        spines = f"M{left:.1f} {top:.1f}V{bottom:.1f}h{width:.1f}"
        yield f'</g><path d="{spines}{"".join(ticks)}" stroke="{INK}" fill="none"/>'
        if self._has_x:
            for x, name in zip(xs, x_ticks.names, strict=True):
                if self._panel.x.has_upright_names:
                    yield _text(name, x + 4, bottom + _TICK_LENGTH + 4, "end", upright=True)
                else:
                    yield _text(name, x, bottom + self._below - 1)
            yield _text(self._panel.x.title, left + width / 2, bottom + self._below + _ROW - 2, size=_TITLE)
        if self._has_y:
            for y, name in zip(ys, self._y_ticks.names, strict=True):
                yield _text(name, left - _TICK_LENGTH - 3, y + 4, "end")
            middle = top + height / 2
            yield _text(self._panel.y.title, left - self._beside - 7, middle, size=_TITLE, upright=True)
        yield _text(self._panel.title, left, top - 7, "start", size=_TITLE)
        for k, entries in enumerate(reversed(self._legend), 1 if self._panel.title else 0):
            yield from (_entry(line, left + offset, top - 12 - _ROW * k) for offset, line in entries)
        if self._key:
            yield from _key(self._key, left + width + 14, top, max(height, 100))


def _uncrowded(scale: Scale, width: float) -> Ticks:
    for max_count in range(max(3, min(10, round(width / _X_TICK_SPACING) + 2)), 1, -1):
        ticks = scale.ticks(max_count)
        gaps = np.diff(scale.shares(ticks.positions)) * width
        if scale.axis.names or (gaps > 12 + max(map(_text_width, ticks.names), default=0)).all():
            break
    return ticks


def _flowed(lines: list[Line], width: float) -> list[list[tuple[float, Line]]]:
    """Return the legend's rows, each entry with its offset."""
    rows: list[list[tuple[float, Line]]] = []
    offset = np.inf
    for line in lines:
        needed = 50 + _text_width(str(line.name))
        if offset + needed > width:
            rows.append([])
            offset = 0
        rows[-1].append((offset, line))
        offset += needed
    return rows


def _entry(line: Line, x: float, y: float) -> str:
    dot = f'<circle cx="{x + 13:.1f}" cy="{y:.1f}" r="3" fill="{line.colour}"/>' if line.dot else ""
    sample = f'<path d="M{x:.1f} {y:.1f}h26" {_stroke(line)}/>{dot}'
    return sample + _text(str(line.name), x + 32, y + 4.5, "start", size=13)


def _key(cells: ColourGrid, left: float, top: float, height: float) -> Iterator[str]:
    shades = between(cells.colours, np.linspace(1, 0, 48))
    for k, shade in enumerate(shades):
        y = top + height * k / len(shades)
        size = f'width="{_KEY_WIDTH}" height="{top + height - y:.1f}"'
        yield f'<rect x="{left:.1f}" y="{y:.1f}" {size} fill="{shade}"/>'
    scale = Scale(Axis(log=cells.log), cells.low, cells.high)
    ticks = scale.ticks(int(min(7, height / 25)))
    left += _KEY_WIDTH + 4
    for share, name in zip(scale.shares(ticks.positions), ticks.names, strict=True):
        yield _text(name, left, top + height * (1 - share) + 4, "start")
    left += max(map(_text_width, ticks.names), default=0) + _ROW - 2
    yield _text(cells.title, left, top + height / 2, size=_TITLE, upright=True)


def _text(
    text: str, x: float, y: float, anchor: str = "middle", *, size: float = _TICK, upright: bool = False
) -> str:
    place = f'transform="translate({x:.1f} {y:.1f}) rotate(-90)"' if upright else f'x="{x:.1f}" y="{y:.1f}"'
    return f'<text {place} text-anchor="{anchor}" font-size="{size}">{escape(text)}</text>' if text else ""


def _text_width(text: str) -> float:
    def ems(sign: str) -> float:
        if sign in "MWm%@…" or unicodedata.east_asian_width(sign) in "WF":
            return 1
        return 0.32 if sign in " .,:;'ijl" else 0.75 if sign.isupper() else 0.59

    return _TICK * sum(map(ems, text))


def _mark(mark: Mark, viewport: _Viewport) -> str:
    match mark:
        case Line():
            x = viewport.across(mark.x)
            y = viewport.up(np.where(np.isinf(mark.y), np.nan, mark.y))
            path = "".join(f"M{_points(x[run], y[run])}" for run in _runs(x + y)) if mark.width else ""
            return (path and f'<path d="{path}" {_stroke(mark)}/>') + (_dots(x, y, mark) if mark.dot else "")
        case Band():
            x = viewport.across(mark.x)
            low = viewport.up(mark.low)
            high = viewport.up(mark.high)
            path = "".join(
                f"M{_points(x[run], low[run])} {_points(x[run][::-1], high[run][::-1])}Z"
                for run in _runs(x + low + high)
            )
            return f'<path d="{path}" fill="{mark.colour}" opacity="{mark.alpha}"/>'
        case Spikes():
            ends = _known(viewport.across(mark.x), viewport.up(mark.low), viewport.up(mark.high))
            path = "".join(f"M{x:.1f} {low:.1f}V{high:.1f}" for x, low, high in ends)
            return f'<path d="{path}" {_stroke(Line((), (), mark.colour, mark.width, alpha=mark.alpha))}/>'
        case Rule():
            if mark.upright:
                path = f"M{viewport.across(mark.at):.1f} {viewport.top:.1f}v{viewport.height:.1f}"
            else:
                path = f"M{viewport.left:.1f} {viewport.up(mark.at):.1f}h{viewport.width:.1f}"
            return f'<path d="{path}" {_stroke(Line((), (), mark.colour, 1))}/>'
        case Bubbles():
            bubbles = _known(viewport.across(mark.x), viewport.up(mark.y), mark.diameters * (_POINT / 2))
            circles = "".join(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{r:.2f}"/>' for x, y, r in bubbles)
            return f'<g fill="{BLUE}" fill-opacity="0.6">{circles}</g>'
        case Bars():
            x = viewport.across(np.repeat(mark.edges, 2))
            y = viewport.up(np.pad(np.repeat(mark.heights, 2), 1))
            return f'<path d="M{_points(x, y)}Z" fill="{BLUE}" opacity="0.55"/>'
        case ColourGrid():
            return _cells(mark, viewport)
        case PointLabels():
            points = zip(viewport.across(mark.x), viewport.up(mark.y), mark.texts, strict=True)
            texts = "".join(
                f'<text x="{x:.1f}" y="{y + 4.5:.1f}">{escape(text)}</text>' for x, y, text in points
            )
            return f'<g text-anchor="middle" font-size="13">{texts}</g>'


def _stroke(line: Line) -> str:
    width = line.width * _POINT
    dashes = f' stroke-dasharray="{3.7 * width:.1f} {1.6 * width:.1f}"' if line.dashed else ""
    look = f'stroke="{line.colour}" stroke-width="{width:.2f}" stroke-opacity="{line.alpha}"'
    return f'{look} stroke-linejoin="round" fill="none"{dashes}'


def _points(x: Floats, y: Floats) -> str:
    return " ".join(f"{across:.1f},{up:.1f}" for across, up in _known(x, y))


def _known(*columns: Floats) -> list[list[float]]:
    rows = np.column_stack(columns)
    return list(rows[np.isfinite(rows).all(axis=1)].tolist())


def _runs(values: Floats) -> list[slice]:
    """Return the stretches between the gaps."""
    changes = np.flatnonzero(np.diff(np.isfinite(values), prepend=False, append=False))
    return [slice(*ends) for ends in changes.reshape(-1, 2).tolist()]


def _dots(x: Floats, y: Floats, line: Line) -> str:
    radius = line.dot * _POINT / 2
    if len(x) > MAX_POINTS or line.alpha == 1:
        # One dot stands for all that would nearly cover it.
        grain = 2 * radius if line.alpha < 1 else radius / 3
        kept = np.unique(np.round(x / grain) + 1j * np.round(y / grain), return_index=True)[1]
        x = x[kept]
        y = y[kept]
    circles = "".join(f'<circle cx="{a:.1f}" cy="{b:.1f}" r="{radius:.1f}"/>' for a, b in _known(x, y))
    return f'<g fill="{line.colour}" fill-opacity="{line.alpha}">{circles}</g>'


def _cells(cells: ColourGrid, viewport: _Viewport) -> str:
    """Each shade is one path, in which each run of cells along a row is a thick line."""
    shares = Scale(Axis(log=cells.log), cells.low, cells.high).shares(cells.values)
    shades: Ints = np.nan_to_num(np.round(np.clip(shares, 0, 1) * (_SHADES - 1)), nan=-1).astype(np.int64)
    paths: dict[int, list[str]] = {}
    for up, row in enumerate(shades):
        for start, stop in pairwise(np.flatnonzero(np.diff(row, prepend=-2, append=-2)).tolist()):
            paths.setdefault(int(row[start]), []).append(f"M{start} {up}.5H{stop}")
    left, right = viewport.across(cells.x_edges[[0, -1]])
    bottom, top = viewport.up(cells.y_edges[[0, -1]])
    height, width = shades.shape
    matrix = f"{(right - left) / width:.5f} 0 0 {(top - bottom) / height:.5f} {left:.2f} {bottom:.2f}"
    colours = between(cells.colours, np.linspace(0, 1, _SHADES))
    body = "".join(
        f'<path d="{"".join(runs)}" stroke="{colours[k]}"/>' for k, runs in paths.items() if k >= 0
    )
    return f'<g transform="matrix({matrix})" stroke-width="1.02" shape-rendering="crispEdges">{body}</g>'
