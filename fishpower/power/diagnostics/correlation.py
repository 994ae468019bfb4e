"""Correlation of residuals over all pairs of rows, found from sums by cell and never pair by pair.

Two cells with n rows, sum S and sum of squares Q hold n n' pairs whose products add up to S S'. Within one
cell the ordered pairs number n^2 - n, and their products add up to S^2 - Q. The correlation of a class of
pairs is sum(r r') / sum((r^2 + r'^2) / 2), which lies between -1 and 1. Among independent rows the products
are uncorrelated, so its standard error is 1 / sqrt(pairs).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from fishpower._arrays import Array, Floats, Ints
from fishpower._core.linear import tallies
from fishpower._errors import Impact, InputError, warn
from fishpower._machine import serial_blas
from fishpower._passes import Batches, Greatest
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.logbook.model_frame import Names
from fishpower.tables.values.labels import Labels
from fishpower.tables.values.time_labels import known_timing, month_of

_Sum = TypeVar("_Sum")

_FIRST_DATE = 1800_01_01  # of those that are written as one number
_LAST_DATE = 2199_12_31
_EARTH_RADIUS_KM = 6371.0088
_FINEST_GRID = 2048
_MAX_CELLS = 2500
# The most cells of a factor by the year that are summed in a whole table.
MAX_TABLE_CELLS = 1 << 20
_STRETCH = 1 << 14  # small enough to stay in the processor's cache

# From a batch of residuals to each row's group and coordinates: a time, or x and y. NaN if unknown.
Locate: TypeAlias = Callable[[CodedBatch], tuple[Ints, Sequence[Floats]]]


def occupied(keys: Ints) -> tuple[Ints, Ints]:
    """Return the distinct keys, which are not negative, and each key's index among them."""
    if keys.max() > max(2 * len(keys), 1 << 16):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(keys) > 0
    return present.nonzero()[0], (np.cumsum(present) - 1).take(keys)


@dataclass(frozen=True)
class KeyedSums:
    """Sums by key, where few of the possible keys occur. Those of two batches can be added.

    Attributes
    ----------
    keys : ndarray, shape (keys,)
        Distinct and ascending.
    sums : ndarray, shape (quantities, keys)
        The first quantity is the number of rows.
    """

    keys: Array
    sums: Floats

    @classmethod
    def of(cls, keys: Ints, *values: Floats) -> KeyedSums | None:
        """Count the rows of each key, which is not negative, and add up their values."""
        if not len(keys):
            return None
        distinct, indices = occupied(keys)
        return cls(distinct, np.array([np.bincount(indices, row) for row in (None, *values)], float))

    def __add__(self, other: KeyedSums) -> KeyedSums:
        keys, indices = np.unique(np.concatenate([self.keys, other.keys]), return_inverse=True)
        both = np.hstack([self.sums, other.sums])
        return KeyedSums(keys, np.array([np.bincount(indices, row, len(keys)) for row in both]))


class LocatedResiduals:
    """The residuals of the rows whose time or position is known.

    Attributes
    ----------
    lows, highs : ndarray, shape (coordinates,)
        The range of the time, or of x and y.
    n_groups : int
        Only rows of the same group are paired.
    """

    def __init__(self, residuals: Batches[CodedBatch], locate: Locate, what: str) -> None:
        self._residuals = residuals
        self._locate = locate
        n, extremes = self.map_reduce(_extremes) or (0, None)
        if extremes is None:
            raise InputError(f"No row with a residual has a {what}. Check the columns named.")
        if lost := residuals.map_reduce(len) - n:
            warn(f"The correlation of residuals leaves out {lost:,} rows that have no {what}.", Impact.NONE)
        self.lows = -extremes.value[1:, 0]
        self.highs = extremes.value[1:, 1]
        self.n_groups = int(extremes.value[0, 1]) + 1

    def map_reduce(self, function: Callable[..., _Sum]) -> _Sum:
        """Make a pass with a function of the residuals, their groups and each coordinate."""
        locate = self._locate

        def of_batch(fitted: CodedBatch) -> _Sum | None:
            groups, coordinates = locate(fitted)
            known = np.logical_and.reduce([np.isfinite(column) for column in coordinates])
            columns = [fitted.rows.y, groups, *coordinates]
            if not known.any():
                return None
            return function(*(columns if known.all() else (column[known] for column in columns)))

        return self._residuals.map_reduce(of_batch)


def _extremes(values: Floats, *columns: Array) -> tuple[int, Greatest]:
    return len(values), Greatest(np.array([[-column.min(), column.max()] for column in columns], float))


def _correlations(pairs: Floats, products: Floats, squares: Floats) -> dict[str, Array]:
    known = (pairs > 0) & (squares > 0)
    correlation = np.divide(products, squares, out=np.full(len(pairs), np.nan), where=known)
    se = np.where(known, pairs, np.nan) ** -0.5
    return {"pairs": np.rint(pairs).astype(np.int64), "correlation": correlation, "se": se}


def by_row(labels: Labels, values: Array) -> Floats:
    """Spread one number a level over the rows, with NaN where the label is missing."""
    spread = values.astype(float).take(labels.codes.levels())
    return spread if labels.missing is None else np.where(labels.missing, np.nan, spread)


class ResidualTimes(NamedTuple):
    """Residuals, and the way to tell their times.

    Attributes
    ----------
    residuals : Batches of CodedBatch
        With the columns that `of` reads.
    of : callable
        Gives the time of each row of a batch, or NaN.
    unit : str
        That of the times, such as "day".
    """

    residuals: Batches[CodedBatch]
    of: Callable[[CodedBatch], Floats]
    unit: str


def read_times(columns: Sequence[str], read: Callable[[Names, Names], Batches[CodedBatch]]) -> ResidualTimes:
    """Read the last of the columns as times. read(labels, numbers) gives the residuals with further columns.

    Lags need more forms than the labels of an index have: any number, a month with no year, and dates that
    count in days even if each starts a month. All other labels go to `known_timing`.
    """
    *others, column = columns
    residuals = read(columns, ())
    levels = residuals.map_reduce(lambda fitted: [fitted.labels[column].levels])[0]

    def by_level(values: Array, unit: str) -> ResidualTimes:
        return ResidualTimes(residuals, lambda fitted: by_row(fitted.labels[column], values), unit)

    if levels.dtype.kind == "M":
        return by_level(levels.astype("datetime64[D]").astype(np.int64), "day")
    if levels.dtype.kind in "iuf" and not _FIRST_DATE <= levels.min() <= levels.max() <= _LAST_DATE:
        return by_level(levels, column)
    if np.isfinite(days := _iso_days(levels)).all():
        return by_level(days, "day")
    if (timing := known_timing([levels])) is not None:
        return by_level(timing.steps, timing.unit)
    if all(months := [month_of(str(level)) for level in levels]):
        return by_level(np.array(months), "month")
    with suppress(InputError):
        return ResidualTimes(read(others, [column]), lambda fitted: fitted.numbers[column], column)
    # The reader knows every other way to write a date, down to the month.
    year = f"year({column})"
    month = f"month({column})"
    return ResidualTimes(
        read(others, [year, month]), lambda fitted: 12 * fitted.numbers[year] + fitted.numbers[month], "month"
    )


def _iso_days(levels: Array) -> Floats:
    import polars as pl

    texts = pl.Series(list(map(str, levels.tolist())), dtype=pl.String)
    digits = texts.str.extract(r"^([0-9]{4}[-/][0-9]{2}[-/][0-9]{2}|[0-9]{8})(?:$|[T ])")
    days = digits.str.replace_all("[-/]", "").str.to_date("%Y%m%d", strict=False)
    return days.to_physical().cast(pl.Float64).to_numpy()


def in_time(rows: LocatedResiduals, lags: int) -> dict[str, Array]:
    """Pair the rows of one group that lie 0, 1, ... lags whole steps apart."""
    line = _TimeLine.of(rows.lows[0], rows.highs[0], rows.n_groups, lags)

    def by_cell(values: Floats, groups: Ints, times: Floats) -> KeyedSums | None:
        return KeyedSums.of(line.keys(groups, times), values, values * values)

    cells = rows.map_reduce(by_cell)
    assert cells is not None
    return _by_lag(cells, line.lags)


def in_time_of_index(
    residuals: Batches[CodedBatch], factor: int, year: int, times: Floats, lags: int
) -> dict[str, Array]:
    """Return what `in_time` does, in one pass, where each level of the year has one time."""

    def by_cell(fitted: CodedBatch) -> Floats:
        years = fitted.rows.factors[year]
        groups = fitted.rows.factors[factor]
        return tallies.cell_moments(fitted.rows.y, years.levels(), groups.levels(), (years.size, groups.size))

    table = residuals.map_reduce(by_cell)
    if table is None:
        raise InputError("No row with a residual has a time. Check the columns named.")
    years, groups = table[:, :, 0].nonzero()
    line = _TimeLine.of(times[years].min(), times[years].max(), table.shape[1], lags)
    keys, indices = np.unique(line.keys(groups, times[years]), return_inverse=True)
    sums = np.array([np.bincount(indices, column) for column in table[years, groups].T])
    return _by_lag(KeyedSums(keys, sums), line.lags)


class _TimeLine(NamedTuple):
    """The steps of time of all the groups, laid end to end.

    Attributes
    ----------
    first : float
        The earliest time.
    width : int
        The steps from one group to the next. A gap keeps a lag from reaching into the next one.
    lags : int
        The longest lag that is asked for and that the times span.
    """

    first: float
    width: int
    lags: int

    @classmethod
    def of(cls, first: float, last: float, n_groups: int, lags: int) -> _TimeLine:
        n_steps = np.floor(last - first + 1e-9)
        lags = int(min(lags, n_steps))
        width = n_steps + lags + 1
        if width * n_groups > 2.0**62:
            raise InputError("The times span too many steps. Check the column, or give a longer step.")
        return cls(first, int(width), lags)

    def keys(self, groups: Ints, times: Floats) -> Ints:
        steps = np.floor(times - self.first + 1e-9).astype(np.int64)
        return groups.astype(np.int64) * self.width + steps


def _by_lag(cells: KeyedSums, lags: int) -> dict[str, Array]:
    keys = cells.keys
    n, total, square = cells.sums
    with serial_blas:
        found = _lagged(keys, np.array([n, total, square]), lags)
    found[0] = (found[0] - [n.sum(), square.sum(), square.sum()]) / 2
    return {"lag": np.arange(lags + 1), **_correlations(*found.T)}


def _lagged(keys: Ints, sums: Floats, lags: int) -> Floats:
    """Return the pairs, products and squares at each lag, from the n, S and Q of cells in order of key.

    The cells are laid out on a line, a stretch at a time, where a lag is a dot product. Gaps that no lag
    spans are closed up first.
    """
    positions = np.cumsum(np.minimum(np.diff(keys, prepend=keys[0]), lags + 1))
    found = np.zeros((lags + 1, 3))
    for start in range(0, positions[-1] + 1, _STRETCH):
        stretch = slice(*np.searchsorted(positions, [start, start + _STRETCH + lags]))
        line = np.zeros((3, _STRETCH + lags))
        line[:, positions[stretch] - start] = sums[:, stretch]
        n, total, square = line[:, :_STRETCH]
        for lag in range(lags + 1):
            later = line[:, lag : lag + _STRETCH]
            found[lag] += n @ later[0], total @ later[1], (square @ later[0] + n @ later[2]) / 2
    return found


def in_space(rows: LocatedResiduals, degrees: bool, classes: int, reach: float | None) -> dict[str, Array]:
    """Pair the rows of one group by the distance between the centres of their cells."""
    cell_of, centres, side = _gridded(rows)
    distances = _distances(centres[0], centres[1], degrees).ravel()
    if not distances.max() > 0:
        raise InputError("Every row has the same position, so there is no distance to measure.")
    reach = reach or distances.max() / 2
    side *= np.radians(_EARTH_RADIUS_KM) if degrees else 1
    if reach / classes < side:
        warn(
            f"Positions were gathered into cells {side:.3g}{' km' if degrees else ''} wide, more than a "
            "class of distance, so the correlation in space is blurred. Use fewer classes or a longer reach.",
            Impact.NONE,
        )
    shape = centres.shape[1], rows.n_groups

    def by_cell(values: Floats, groups: Ints, x: Floats, y: Floats) -> Floats:
        cells = cell_of(x, y) * shape[1] + groups
        return np.array(
            [np.bincount(cells, weights, shape[0] * shape[1]) for weights in (None, values, values * values)]
        )

    n, total, square = rows.map_reduce(by_cell).reshape(3, *shape)
    class_of_pair = np.where(
        distances <= reach, np.minimum(distances * (classes / reach), classes - 1), classes
    )
    class_of_pair = class_of_pair.astype(np.intp)

    def by_class(left: Floats, right: Floats, itself: float, factor: Floats | float = 1.0) -> Floats:
        sums = np.bincount(class_of_pair, (left @ right.T).ravel() * factor, classes + 1)[:classes]
        sums[0] -= itself
        return sums / 2

    pairs = by_class(n, n, n.sum())
    squares = square.sum()
    edges = np.linspace(0, reach, classes + 1)
    return {
        "lower": edges[:-1],
        "upper": edges[1:],
        "distance": by_class(n, n, 0, distances) / np.where(pairs > 0, pairs, np.nan),
        **_correlations(pairs, by_class(total, total, squares), by_class(square, n, squares)),
    }


def _gridded(rows: LocatedResiduals) -> tuple[Callable[[Floats, Floats], Ints], Floats, float]:
    """Find the finest grid that has few enough cells in use. Return a row's cell, the centres and a side."""
    west, south = rows.lows
    side = float((rows.highs - rows.lows).max() or 1.0) / (_FINEST_GRID - 1)

    def finest(x: Floats, y: Floats) -> Ints:
        return ((x - west) / side).astype(np.int64) * _FINEST_GRID + ((y - south) / side).astype(np.int64)

    found = rows.map_reduce(lambda values, groups, x, y: KeyedSums.of(finest(x, y), x, y))
    assert found is not None
    across, up = np.divmod(found.keys, _FINEST_GRID)
    merged = 1
    coarse = np.arange(len(across))
    while coarse.max() >= _MAX_CELLS:
        merged += 1 + merged // 4
        _, coarse = occupied(across // merged * _FINEST_GRID + up // merged)
    counts, *totals = (np.bincount(coarse, row) for row in found.sums)
    table = np.zeros(_FINEST_GRID**2, np.int16)
    table[found.keys] = coarse
    return lambda x, y: table.take(finest(x, y)).astype(np.intp), np.array(totals) / counts, side * merged


def _distances(x: Floats, y: Floats, degrees: bool) -> Floats:
    from scipy.spatial.distance import cdist

    if not degrees:
        points = np.column_stack([x, y])
        return np.asarray(cdist(points, points))
    east = np.radians(x)
    north = np.radians(y)
    points = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    return np.asarray(2 * _EARTH_RADIUS_KM * np.arcsin(np.minimum(cdist(points, points) / 2, 1)))
