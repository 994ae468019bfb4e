"""Each mark of a chart as SVG. None grows with the number of points beyond what can be told apart."""

from __future__ import annotations

from html import escape
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Floats, Ints
from fishpower.report.chart import (
    BLUE,
    MOST_POINTS,
    Axis,
    Band,
    Bars,
    Bubbles,
    Cells,
    Labels,
    Line,
    Mark,
    Rule,
    Spikes,
    between,
)
from fishpower.report.scales import Scale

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
