"""A chart as an SVG image: sharp at any size, and set in the reader's own fonts, whatever the script.

Lengths are in hundredths of an inch, which a page shows as pixels. Text is never measured, only estimated,
so the margins are a little generous.

Each mark of a chart as SVG. None grows with the number of points beyond what can be told apart.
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
    MOST_POINTS,
    Axis,
    Band,
    Bars,
    Bubbles,
    Cells,
    Chart,
    Labels,
    Line,
    Mark,
    Panel,
    Rule,
    Spikes,
    between,
)
from fishpower.report.draw.scales import Scale, Ticks

_POINT = 100 / 72
_SHADES = 41


class Frame(NamedTuple):
    """Where a panel's values lie in the image."""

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


def drawn(mark: Mark, frame: Frame) -> str:
    match mark:
        case Line():
            x, y = frame.across(mark.x), frame.up(np.where(np.isinf(mark.y), np.nan, mark.y))
            path = "".join(f"M{_points(x[run], y[run])}" for run in _runs(x + y)) if mark.width else ""
            return (path and f'<path d="{path}" {stroke(mark)}/>') + (_dots(x, y, mark) if mark.dot else "")
        case Band():
            x, low, high = frame.across(mark.x), frame.up(mark.low), frame.up(mark.high)
            path = "".join(
                f"M{_points(x[run], low[run])} {_points(x[run][::-1], high[run][::-1])}Z"
                for run in _runs(x + low + high)
            )
            return f'<path d="{path}" fill="{mark.colour}" opacity="{mark.alpha}"/>'
        case Spikes():
            ends = _known(frame.across(mark.x), frame.up(mark.low), frame.up(mark.high))
            path = "".join(f"M{x:.1f} {low:.1f}V{high:.1f}" for x, low, high in ends)
            return f'<path d="{path}" {stroke(Line((), (), mark.colour, mark.width, alpha=mark.alpha))}/>'
        case Rule():
            if mark.upright:
                path = f"M{frame.across(mark.at):.1f} {frame.top:.1f}v{frame.height:.1f}"
            else:
                path = f"M{frame.left:.1f} {frame.up(mark.at):.1f}h{frame.width:.1f}"
            return f'<path d="{path}" {stroke(Line((), (), mark.colour, 1))}/>'
        case Bubbles():
            bubbles = _known(frame.across(mark.x), frame.up(mark.y), mark.diameters * (_POINT / 2))
            circles = "".join(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{r:.2f}"/>' for x, y, r in bubbles)
            return f'<g fill="{BLUE}" fill-opacity="0.6">{circles}</g>'
        case Bars():
            x, y = frame.across(np.repeat(mark.edges, 2)), frame.up(np.pad(np.repeat(mark.heights, 2), 1))
            return f'<path d="M{_points(x, y)}Z" fill="{BLUE}" opacity="0.55"/>'
        case Cells():
            return _cells(mark, frame)
        case Labels():
            places = zip(frame.across(mark.x), frame.up(mark.y), mark.texts, strict=True)
            texts = "".join(
                f'<text x="{x:.1f}" y="{y + 4.5:.1f}">{escape(text)}</text>' for x, y, text in places
            )
            return f'<g text-anchor="middle" font-size="13">{texts}</g>'


def stroke(line: Line) -> str:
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
    if len(x) > MOST_POINTS or line.alpha == 1:
        # One dot stands for all that would nearly cover it.
        grain = 2 * radius if line.alpha < 1 else radius / 3
        kept = np.unique(np.round(x / grain) + 1j * np.round(y / grain), return_index=True)[1]
        x, y = x[kept], y[kept]
    circles = "".join(f'<circle cx="{a:.1f}" cy="{b:.1f}" r="{radius:.1f}"/>' for a, b in _known(x, y))
    return f'<g fill="{line.colour}" fill-opacity="{line.alpha}">{circles}</g>'


def _cells(cells: Cells, frame: Frame) -> str:
    """Each shade is one path, in which each run of cells along a row is a thick line."""
    shares = Scale(Axis(log=cells.log), cells.low, cells.high).shares(cells.values)
    shades: Ints = np.nan_to_num(np.round(np.clip(shares, 0, 1) * (_SHADES - 1)), nan=-1).astype(np.int64)
    paths: dict[int, list[str]] = {}
    for up, row in enumerate(shades):
        for start, stop in pairwise(np.flatnonzero(np.diff(row, prepend=-2, append=-2)).tolist()):
            paths.setdefault(int(row[start]), []).append(f"M{start} {up}.5H{stop}")
    (left, right), (bottom, top) = frame.across(cells.x_edges[[0, -1]]), frame.up(cells.y_edges[[0, -1]])
    height, width = shades.shape
    matrix = f"{(right - left) / width:.5f} 0 0 {(top - bottom) / height:.5f} {left:.2f} {bottom:.2f}"
    colours = between(cells.colours, np.linspace(0, 1, _SHADES))
    body = "".join(f'<path d="{"".join(own)}" stroke="{colours[k]}"/>' for k, own in paths.items() if k >= 0)
    return f'<g transform="matrix({matrix})" stroke-width="1.02" shape-rendering="crispEdges">{body}</g>'


_TITLE, _TICK = 14, 12.5  # sizes of type
_ROW = 20  # the height of a line of titles or of the legend
_EDGE, _TICK_LENGTH = 10, 4
_KEY_WIDTH, _KEY_ROOM = 12, 100
_ROOM_FOR_A_TICK = 75, 34  # across and up


class _Margins(NamedTuple):
    left: float
    right: float
    top: float
    bottom: float


def svg_of(chart: Chart) -> tuple[str, int, int]:
    """Return the image, its width and its height."""
    width, placed = 100 * chart.width, chart.placed()
    names = [name for *_, own in placed if own.x.has_upright_names for name in own.x.names]
    height = 100 * chart.height + max(map(_text_width, names), default=0)
    across = _shared(width, chart.widths or [1] * len(chart.panels[0]))
    up = _shared(100 * chart.height, chart.heights or [1] * len(chart.panels))
    layouts = {(r, c): _Layout(chart, r, c, own, across[c], up[r]) for r, c, own in placed}

    def margin(side: str, along: int, k: int) -> float:
        return max((getattr(own.margins, side) for at, own in layouts.items() if at[along] == k), default=0)

    columns = _spans(
        width, across, [(margin("left", 1, c), margin("right", 1, c)) for c in range(len(across))]
    )
    rows = _spans(height, up, [(margin("top", 0, r), margin("bottom", 0, r)) for r in range(len(up))])
    body = "".join(part for (r, c), own in layouts.items() for part in own.drawn(*columns[c], *rows[r]))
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
    return [length * own / sum(proportions) for own in proportions]


def _spans(
    length: float, proportions: list[float], margins: list[tuple[float, float]]
) -> list[tuple[float, float]]:
    """Return the start and size of each panel along one direction."""
    sizes = _shared(max(length - sum(map(sum, margins)), 20 * len(margins)), proportions)
    starts = accumulate((size + sum(own) for size, own in zip(sizes, margins, strict=True)), initial=0)
    return [(start + own[0], size) for start, own, size in zip(starts, margins, sizes, strict=False)]


class _Layout:
    """One panel's scales and words. They fix its margins, and then the chart gives it a place."""

    def __init__(
        self, chart: Chart, row: int, column: int, panel: Panel, width: float, height: float
    ) -> None:
        self._panel, self._name = panel, f"p{row}-{column}"
        self._has_x, self._has_y = chart.labelled(row, column, panel)
        others = [own for *_, own in chart.placed()]
        self._x = Scale.of(panel.x, [m for own in others if own.x is panel.x for m in own.marks], False)
        self._y = Scale.of(panel.y, [m for own in others if own.y is panel.y for m in own.marks], True)
        self._y_ticks = self._y.ticks(int(min(8, (height - 50) / _ROOM_FOR_A_TICK[1])))
        self._key = next((mark for mark in panel.marks if isinstance(mark, Cells) and mark.title), None)
        self._beside = _TICK_LENGTH + 4 + max(map(_text_width, self._y_ticks.names), default=0)
        upright = panel.x.has_upright_names
        self._below = _TICK_LENGTH + 4 + (max(map(_text_width, panel.x.names)) if upright else _TICK)
        left = _EDGE + self._has_y * (self._beside + _ROW * bool(panel.y.title))
        self._legend = _flowed(
            [m for m in panel.marks if isinstance(m, Line) and m.name], width - left - _EDGE
        )
        self.margins = _Margins(
            left,
            _KEY_ROOM if self._key else 1.6 * _EDGE,
            _EDGE + _ROW * (len(self._legend) + bool(panel.title)),
            _EDGE / 2 + self._has_x * (self._below + (_ROW + 2) * bool(panel.x.title)),
        )

    def drawn(self, left: float, width: float, top: float, height: float) -> Iterator[str]:
        if aspect := self._panel.aspect:
            shape = aspect * (self._y.high - self._y.low) / (self._x.high - self._x.low)
            width, height = min(width, height / shape), min(height, width * shape)
        frame = Frame(self._x, self._y, left, top, width, height)
        x_ticks = _uncrowded(self._x, width)
        xs, ys, bottom = frame.across(x_ticks.places), frame.up(self._y_ticks.places), top + height
        grid = [f"M{x:.1f} {top:.1f}V{bottom:.1f}" for x in xs] + [
            f"M{left:.1f} {y:.1f}h{width:.1f}" for y in ys
        ]
        yield f'<path d="{"".join(grid)}" stroke="{GRID}"/>'
        box = f'x="{left:.1f}" y="{top:.1f}" width="{width:.1f}" height="{height:.1f}"'
        yield f'<clipPath id="{self._name}"><rect {box}/></clipPath><g clip-path="url(#{self._name})">'
        yield from (drawn(mark, frame) for mark in self._panel.marks)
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
        for k, entries in enumerate(reversed(self._legend), bool(self._panel.title)):
            yield from (_entry(line, left + offset, top - 12 - _ROW * k) for offset, line in entries)
        if self._key:
            yield from _key(self._key, left + width + 14, top, max(height, 100))


def _uncrowded(scale: Scale, width: float) -> Ticks:
    for most in range(max(3, min(10, round(width / _ROOM_FOR_A_TICK[0]) + 2)), 1, -1):
        ticks = scale.ticks(most)
        gaps = np.diff(scale.shares(ticks.places)) * width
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
    sample = f'<path d="M{x:.1f} {y:.1f}h26" {stroke(line)}/>{dot}'
    return sample + _text(str(line.name), x + 32, y + 4.5, "start", size=13)


def _key(cells: Cells, left: float, top: float, height: float) -> Iterator[str]:
    shades = between(cells.colours, np.linspace(1, 0, 48))
    for k, shade in enumerate(shades):
        y = top + height * k / len(shades)
        size = f'width="{_KEY_WIDTH}" height="{top + height - y:.1f}"'
        yield f'<rect x="{left:.1f}" y="{y:.1f}" {size} fill="{shade}"/>'
    scale = Scale(Axis(log=cells.log), cells.low, cells.high)
    ticks, left = scale.ticks(int(min(7, height / 25))), left + _KEY_WIDTH + 4
    for share, name in zip(scale.shares(ticks.places), ticks.names, strict=True):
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
