"""The range that an axis of a chart shows, and its ticks."""

from __future__ import annotations

import calendar
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Floats
from fishpower.report.draw.chart import Axis, Bars, Bubbles, ColourGrid, Line, Mark, PointLabels, Rule

_MARGIN = 0.05
# Beyond these, differences of coordinates overflow. No such value means anything in a picture.
_LARGEST = 1e150
_SMALLEST = 1e-150


class Ticks(NamedTuple):
    """The ticks of an axis.

    Attributes
    ----------
    positions : ndarray, shape (ticks,)
        In the unit of the data.
    names : list of str
    """

    positions: Floats
    names: list[str]


class Scale(NamedTuple):
    """An axis with the range that it shows.

    Attributes
    ----------
    axis : Axis
    low, high : float
        In the unit of the data, even if the axis is logarithmic.
    """

    axis: Axis
    low: float
    high: float

    @classmethod
    def of(cls, axis: Axis, marks: Sequence[Mark], upright: bool) -> Scale:
        """Span the marks with a margin, unless a grid of cells fills the panel."""
        values = np.concatenate([np.empty(0), *(np.ravel(v) for m in marks for v in _extent(m, upright))])
        values = values[(np.abs(values) < _LARGEST) & (values > (_SMALLEST if axis.log else -np.inf))]
        values = np.log10(values) if axis.log else values
        low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
        if high - low <= 1e-9 * max(abs(low), abs(high)) or high - low < _SMALLEST:
            reach = 0.1 if axis.log else 1 if axis.whole or axis.is_time else 0.05 * abs(low) + 0.05
            low -= reach
            high += reach
        margin = 0 if any(isinstance(mark, ColourGrid) for mark in marks) else _MARGIN * (high - low)
        margin = max(margin, 0.5) if axis.names and not axis.is_time else margin
        low, high = (10**end if axis.log else end for end in (low - margin, high + margin))
        if axis.at_least:
            low = min(low, axis.at_least[0])
            high = max(high, axis.at_least[1])
        first = low if axis.low is None else axis.low
        last = high if axis.high is None else axis.high
        return cls(axis, first, last) if first < last < _LARGEST else cls(axis, low, high)

    def shares(self, values: ArrayLike) -> Floats:
        """Return how far along the axis values lie. Those far outside are drawn in, and NaN stays."""
        at = np.asarray(values, float)
        _, low, high = self
        with np.errstate(all="ignore"):
            if self.axis.log:
                at = np.log(np.maximum(at, _SMALLEST))
                low = math.log(low)
                high = math.log(high)
            return np.clip((at - low) / (high - low), -100, 100)

    def ticks(self, max_count: int) -> Ticks:
        """Return round values, up to about max_count of them, or the ticks that the axis names."""
        axis, low, high = self
        max_count = max(max_count, 2)
        max_count = min(max_count, axis.max_ticks or max_count)
        if axis.names or axis.is_bare:
            return Ticks(np.asarray(axis.positions, float), list(axis.names))
        # Even steps would leave the low end of a wider logarithmic axis bare.
        min_count = 3 if high < 4 * low else 2
        if axis.log and high >= 2.5 * low and len(positions := _decades(low, high, max_count)) >= min_count:
            steps = np.where(
                np.char.startswith(np.char.mod("%e", positions), "1.5"), positions / 10, positions
            )
            return Ticks(positions, list(map(_spelled, positions, steps)))
        if axis.is_time and not axis.whole and high - low <= 3.3:
            positions = _multiples(low, high, 0.25 if high - low < 2.2 else 0.5)
            return Ticks(positions, [month_name(time) for time in positions])
        step = _round_step((high - low) / max_count)
        if len(_multiples(low, high, step)) < 2:  # one tick tells no scale
            step = _round_step(step / 2.5)
        step = max(step, 1) if axis.whole or axis.is_time else step
        positions = _multiples(low, high, step)
        return Ticks(
            positions, [f"{tick:.0f}" if axis.is_time else _spelled(tick, step) for tick in positions]
        )


def month_name(time: float) -> str:
    """Return a time in years as 'Apr 2018'."""
    return f"{calendar.month_abbr[round(12 * time) % 12 + 1]} {time // 1:.0f}"


def _extent(mark: Mark, upright: bool) -> list[ArrayLike]:
    if isinstance(mark, Rule):
        return [] if mark.upright == upright else [mark.at]
    if isinstance(mark, Bars):
        return [mark.heights if upright else mark.edges]
    if isinstance(mark, ColourGrid):
        return [mark.y_edges if upright else mark.x_edges]
    if not upright:
        return [mark.x]
    return [mark.y] if isinstance(mark, Line | Bubbles | PointLabels) else [mark.low, mark.high]


def _round_step(min_step: float) -> float:
    decade = 10.0 ** math.floor(math.log10(min_step))
    return next(k * decade for k in (1, 2, 5, 10) if k * decade >= min_step * (1 - 1e-9))


def _multiples(low: float, high: float, step: float) -> Floats:
    return step * np.arange(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1, dtype=float)


def _decades(low: float, high: float, max_count: int) -> Floats:
    powers = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for within in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3], [1]):
        positions = np.outer(powers, within).ravel()
        positions = positions[(low <= positions) & (positions <= high)]
        if len(positions) <= max(max_count, 4) + 1:
            return positions
    return positions[:: -(-len(positions) // max_count)]


def _spelled(value: float, step: float) -> str:
    """Return a tick with the decimals that its step needs."""
    if 1e-5 <= step < 1e8:
        text = f"{value:,.{max(0, -math.floor(math.log10(step) + 1e-9))}f}"
    else:
        text = f"{value:.12g}" if abs(value) < 1e7 else f"{value:.3g}"
    return text.replace("-", "−")
