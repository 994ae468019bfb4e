"""A covariate that enters as a natural cubic spline or a polynomial, and the quantiles that place knots."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fishpower._arrays import Floats
from fishpower._errors import InputError, warn
from fishpower._validation import as_integer

_MAX_DISTINCT = 1 << 20


@dataclass(frozen=True)
class Spread:
    """The distinct values of a column with their counts, whatever the batches and their order.

    Past a million of them, their last bits are dropped until they fit, which moves a quantile by very little.

    Attributes
    ----------
    values, counts : ndarray of float, (distinct,)
        The values in rising order, and the rows that have each.
    low, high : float
        The exact extremes.
    lost_bits : int
        How many last bits of the values were dropped.
    """

    values: Floats
    counts: Floats
    low: float
    high: float
    lost_bits: int = 0

    @classmethod
    def of(cls, x: Floats) -> Spread:
        values, counts = np.unique(x, return_counts=True)
        return cls(values, counts.astype(float), x.min(initial=np.inf), x.max(initial=-np.inf)).thinned()

    def __add__(self, other: Spread) -> Spread:
        values = np.concatenate([self.values, other.values])
        order = values.argsort(kind="stable")
        return Spread(
            values=values[order],
            counts=np.concatenate([self.counts, other.counts])[order],
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            lost_bits=max(self.lost_bits, other.lost_bits),
        ).thinned()

    def thinned(self) -> Spread:
        """Return it with equal values merged, after dropping as many last bits as it takes to fit."""
        values = self.values
        lost_bits = self.lost_bits
        while len(values):
            values = (values.view(np.int64) >> lost_bits << lost_bits).view(np.float64)
            starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
            if len(starts) <= _MAX_DISTINCT:
                counts = np.add.reduceat(self.counts, starts)
                return replace(self, values=values[starts], counts=counts, lost_bits=lost_bits)
            lost_bits += 4
        return self

    def cuts(self, classes: int) -> tuple[Floats, Floats]:
        """Return the quantiles between classes of equal rows: rounded down to a value, and interpolated."""
        ends = np.cumsum(self.counts)
        ranks = (ends[-1] - 1) * np.arange(1, classes) / classes
        below = self.values[ends.searchsorted(np.floor(ranks), "right")]
        above = self.values[ends.searchsorted(np.ceil(ranks), "right")]
        return below, below + (above - below) * (ranks % 1)


DEFAULT_DF = {"spline": 4, "polynomial": 2}
_MAX_DF = {"spline": 100, "polynomial": 12}


class Curve(NamedTuple):
    """A smooth function of one covariate. The constant is left to the factors.

    Attributes
    ----------
    column : str
        The covariate.
    kind : {"spline", "polynomial"}
        The kind of basis.
    df : int
        The number of columns of the basis.
    knots : tuple of float
        With both ends, which are all that a polynomial has. Empty until they are placed.
    """

    column: str
    kind: str
    df: int
    knots: tuple[float, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.kind}({self.column}, {self.df})"

    @property
    def names(self) -> list[str]:
        return [f"{self.name}[{k}]" for k in range(1, self.df + 1)]

    def basis(self, x: Floats) -> Floats:
        """Return the (df, len(x)) columns. Beyond its end knots a spline goes on as a straight line."""
        low = self.knots[0]
        high = self.knots[-1]
        scaled = (x - low) * (2 / (high - low)) - 1
        if self.kind == "polynomial":
            return np.ascontiguousarray(legendre.legvander(scaled, self.df).T[1:])
        from scipy.interpolate import CubicSpline

        # Each column is 1 at one knot and 0 at the others, which keeps them far from dependent.
        knots = (np.array(self.knots) - low) * (2 / (high - low)) - 1
        spline = CubicSpline(knots, np.eye(self.df + 1)[:, 1:], bc_type="natural")
        inside = np.clip(scaled, -1, 1)
        values = spline(inside)
        beyond = np.flatnonzero(np.abs(scaled) > 1)
        values[beyond] += spline(inside[beyond], 1) * (scaled - inside)[beyond, None]
        return np.ascontiguousarray(values.T)

    def warn_beyond(self, x: Floats) -> None:
        low = self.knots[0]
        high = self.knots[-1]
        if count := np.count_nonzero((x < low) | (x > high)):
            warn(
                f"{count:,} values of {self.column!r} lie outside {low:g} to {high:g}, the span of its "
                f"{self.kind}. The curve is extrapolated there."
            )


def curves_of(kind: str, named: object) -> list[Curve]:
    """Read a column, a list of columns, or a mapping of column to df or to a spline's knots."""
    if isinstance(named, str):
        named = [named]
    if not isinstance(named, Iterable) or not all(isinstance(column, str) for column in named):
        raise InputError(f"{kind}s must be a column, a list of columns, or a mapping such as {{'depth': 3}}.")
    sizes = named.items() if isinstance(named, Mapping) else [(column, DEFAULT_DF[kind]) for column in named]
    return [_curve(column, kind, size) for column, size in sizes]


def _curve(column: str, kind: str, size: int | Sequence[float]) -> Curve:
    max_df = _MAX_DF[kind]
    df = as_integer(size)
    if df is not None and 1 <= df <= max_df:
        return Curve(column, kind, df)
    if kind == "polynomial":
        raise InputError(f"The degree of {column!r} is {size!r}. Give a whole number from 1 to {max_df}.")
    try:
        knots = np.array(size, float)
    except (TypeError, ValueError):
        knots = np.empty(0)
    if knots.ndim != 1 or not (2 <= len(knots) <= max_df + 1 and np.isfinite(knots).all()):
        raise InputError(
            f"The spline of {column!r} is given as {size!r}. Give its degrees of freedom, a whole number "
            f"from 1 to {max_df}, or a list of its knots with both ends, such as [20, 60, 120, 400]."
        )
    if (np.diff(knots) <= 0).any():
        raise InputError(f"The knots of {column!r} are {knots.tolist()}. Give each once, in rising order.")
    return Curve(column, kind, len(knots) - 1, tuple(knots.tolist()))


def with_knots(curve: Curve, spread: Spread) -> Curve:
    """Return the curve with its ends at the extremes, and a spline's other knots at even quantiles."""
    if len(spread.values) <= curve.df:
        raise InputError(
            f"{curve.name} needs {curve.df + 1} distinct values, and {curve.column!r} has "
            f"{len(spread.values)} in the fitted rows. Give fewer degrees of freedom, or make it a factor."
        )
    if curve.kind == "polynomial":
        return curve._replace(knots=(float(spread.low), float(spread.high)))
    _, inner = spread.cuts(curve.df)
    inner = np.unique(inner[(inner > spread.low) & (inner < spread.high)])
    placed = curve._replace(df=len(inner) + 1, knots=(float(spread.low), *inner.tolist(), float(spread.high)))
    if placed.df < curve.df:
        warn(
            f"So many values of {curve.column!r} are equal that knots coincide: {curve.name} becomes "
            f"{placed.name}. To place the knots yourself, give them as a list."
        )
    return placed
