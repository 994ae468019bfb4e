"""A covariate that enters as a natural cubic spline or a polynomial, and the quantiles that place knots."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from fishpower._arrays import Floats, Ints
from fishpower._core.linear import curves as curve_kernels
from fishpower._core.linear import rows as row_kernels
from fishpower._errors import InputError, warn
from fishpower._validation import as_integer
from fishpower.linear.codes import for_kernel

_MAX_DISTINCT = 1 << 20


@dataclass(frozen=True)
class Spread:
    """The distinct values of a column with their counts, whatever the batches and their order.

    Past a million of them, their last bits are dropped until they fit, which moves a quantile by very little.

    Attributes
    ----------
    values : ndarray of float, (distinct,)
        In rising order.
    ends : ndarray of int, (distinct,)
        The rows that have each value or a lower one.
    low, high : float
        The exact extremes.
    lost_bits : int
        How many last bits of the values were dropped.
    """

    values: Floats
    ends: Ints
    low: float
    high: float
    lost_bits: int = 0

    @classmethod
    def of(cls, x: Floats) -> Spread:
        values = row_kernels.empty(len(x), float)
        values[:] = x
        values.sort()
        low, high = (values[0], values[-1]) if len(x) else (np.inf, -np.inf)
        values, ends, lost_bits = curve_kernels.thin(values, None, 0, _MAX_DISTINCT)
        return cls(values, ends, low, high, lost_bits)

    def __add__(self, other: Spread) -> Spread:
        values, ends = curve_kernels.merge(self.values, self.ends, other.values, other.ends)
        lost_bits = max(self.lost_bits, other.lost_bits)
        values, ends, lost_bits = curve_kernels.thin(values, ends, lost_bits, _MAX_DISTINCT)
        return Spread(values, ends, min(self.low, other.low), max(self.high, other.high), lost_bits)

    def cuts(self, classes: int) -> tuple[Floats, Floats]:
        """Return the quantiles between classes of equal rows: rounded down to a value, and interpolated."""
        ranks = (self.ends[-1] - 1) * np.arange(1, classes) / classes
        below = self.values[self.ends.searchsorted(np.floor(ranks).astype(np.int64), "right")]
        above = self.values[self.ends.searchsorted(np.ceil(ranks).astype(np.int64), "right")]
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

    def basis(self, x: Floats, threads: int = 1) -> Floats:
        """Return the (df, len(x)) columns. Beyond its end knots a spline goes on as a straight line."""
        x = for_kernel(x, np.float64)
        knots = np.array(self.knots)
        scale = 2 / (knots[-1] - knots[0])
        if self.kind == "polynomial":
            return curve_kernels.legendre(x, knots[0], scale, self.df, threads)
        return curve_kernels.cubics(x, knots, scale, _natural_cubics(np.diff(knots) * scale), threads)

    def warn_beyond(self, x: Floats) -> None:
        low = self.knots[0]
        high = self.knots[-1]
        if count := np.count_nonzero((x < low) | (x > high)):
            warn(
                f"{count:,} values of {self.column!r} lie outside {low:g} to {high:g}, the span of its "
                f"{self.kind}. The curve is extrapolated there."
            )


def _natural_cubics(gaps: Floats) -> Floats:
    """Return the coefficients of the basis, (columns, pieces, powers), for knots so far apart.

    Each column is 1 at one knot and 0 at the others, which keeps them far from dependent. The first and the
    last piece are the straight lines beyond the knots.
    """
    values = np.eye(len(gaps) + 1)[1:]
    chords = np.diff(values) / gaps
    # The second derivatives are 0 at the ends, and elsewhere make the slope continuous.
    bends = np.zeros(values.shape)
    if len(gaps) > 1:
        bands = np.array([gaps[:-1], 2 * (gaps[:-1] + gaps[1:]), gaps[1:]])
        bends[:, 1:-1] = solve_banded((1, 1), bands, 6 * np.diff(chords).T).T
    cubics = np.zeros((len(gaps), len(gaps) + 2, 4))
    cubics[:, 1:, 0] = values
    cubics[:, 1:-1, 1] = chords - gaps * (2 * bends[:, :-1] + bends[:, 1:]) / 6
    cubics[:, -1, 1] = chords[:, -1] + gaps[-1] * bends[:, -2] / 6
    cubics[:, 1:, 2] = bends / 2
    cubics[:, 1:-1, 3] = np.diff(bends) / (6 * gaps)
    cubics[:, 0, :2] = cubics[:, 1, :2]
    return cubics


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
