"""A chart as an SVG image: sharp at any size, and set in the reader's own fonts, whatever the script.

Lengths are in hundredths of an inch, which a page shows as pixels. Text is never measured, only estimated,
so the margins are a little generous.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence
from html import escape
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from fishpower.report.chart import GRID, INK, Axis, Cells, Chart, Line, Panel, between
from fishpower.report.scales import Scale, Ticks
from fishpower.report.svg_marks import Frame, drawn, stroke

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
