"""Effort, density and residuals in the cells of a map, as sums over the rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import Impact, InputError, warn
from fishpower._passes import Batches, Greatest
from fishpower.logbook.coded_batches import CodedBatch
from fishpower.logbook.spec import SPATIAL_FIELD
from fishpower.model.logbook_fit import LogbookModel

_FINE_CLASSES = 1 << 14
_MIN_CELLS = 12  # along the longer side
_MAX_CELLS = 72
# A few slips of the pen must not shrink the fishery to a corner of its map.
_STRAY_SHARE = 0.002
_STRAY_STRETCH = 2


class PositionColumns(NamedTuple):
    """The columns that give each row's position.

    Attributes
    ----------
    x, y : str
    degrees : bool
        Whether they are longitude and latitude.
    from_greenwich : bool
        Whether longitudes run from 0 to 360, for a fishery across the date line.
    """

    x: str
    y: str
    degrees: bool
    from_greenwich: bool = False

    def of(self, fitted: CodedBatch) -> tuple[Flags, Floats]:
        """Tell the rows whose position is known, and return those positions as two rows."""
        both = np.array([fitted.numbers[self.x], fitted.numbers[self.y]])
        known = np.isfinite(both).all(axis=0)
        both = both[:, known]
        if self.from_greenwich:
            both[0] %= 360
        return known, both

    def check(self, fitted: CodedBatch) -> None:
        for name, limit in [(self.x, 360), (self.y, 90)]:
            if self.degrees and (bad := np.abs(fitted.numbers[name]) > limit).any():
                row = int(bad.argmax())
                raise InputError(
                    f"Column {name!r} is {fitted.numbers[name][row]:g} at {fitted.name_row(row)}. Give "
                    "the longitude and then the latitude in degrees, or else degrees=False (--projected)."
                )


class MapGrid(NamedTuple):
    """The square cells of a map.

    Attributes
    ----------
    positions : PositionColumns
    x_edges : ndarray, shape (across + 1,)
    y_edges : ndarray, shape (up + 1,)
    """

    positions: PositionColumns
    x_edges: Floats
    y_edges: Floats

    @classmethod
    def over(cls, rows: Batches[CodedBatch], positions: PositionColumns) -> MapGrid:
        """Choose round cells that suit the number of rows, and the squares that positions are rounded to."""
        n, spans = rows.map_reduce(lambda fitted: _spans(positions, fitted)) or (0, None)
        if spans is None:
            raise InputError(
                f"No fitted row has both {positions.x!r} and {positions.y!r}. Check the columns."
            )
        east, north, around = spans.value * [-1, 1]
        if positions.degrees and np.ptp(around) < np.ptp(east) - 1:
            positions = positions._replace(from_greenwich=True)
            east = around
        lows = np.array([east[0], north[0]])
        widths = np.array([np.ptp(east) or 1, np.ptp(north) or 1])

        def classes(fitted: CodedBatch) -> Floats:
            both = positions.of(fitted)[1]
            fine = ((both - lows[:, None]) * ((_FINE_CLASSES - 1) / widths[:, None])).astype(np.intp)
            counts = [np.bincount(codes, minlength=_FINE_CLASSES) for codes in fine]
            totals = [np.bincount(codes, axis, _FINE_CLASSES) for codes, axis in zip(fine, both, strict=True)]
            return np.stack([counts, totals], axis=1)

        axes = [_occupied_points(*sums) for sums in rows.map_reduce(classes)]
        side = max(map(np.ptp, axes)) / np.clip(np.sqrt(n) / 2, _MIN_CELLS, _MAX_CELLS) or 1.0
        return cls(positions, *(_edges(points, side) for points in axes))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y_edges) - 1, len(self.x_edges) - 1

    def sums(self, fitted: CodedBatch, *values: Floats) -> Floats:
        """Return, for each of the values, its count and its sum in each cell, where it is finite."""
        known, (x, y) = self.positions.of(fitted)
        height, width = self.shape
        column = _class_of(x, self.x_edges)
        row = _class_of(y, self.y_edges)
        inside = (column >= 0) & (column < width) & (row >= 0) & (row < height)
        sums = []
        for located in (quantity[known] for quantity in values):
            used = inside & np.isfinite(located)
            cells = (row * width + column)[used]
            sums.append([np.bincount(cells, weights, height * width) for weights in (None, located[used])])
        return np.array(sums, float).reshape(len(values), 2, height, width)


class Maps(NamedTuple):
    """The values to be mapped. Each array is (up, across), with NaN in a cell that has no value.

    Attributes
    ----------
    grid : MapGrid
    n, effort : ndarray
        The fitted rows and their total effort, which is None if the model has none.
    density : ndarray
        The geometric mean, over the rows, of their stratum's effect or of the spatial field.
    n_residuals, residual : ndarray
        The number of residuals and their mean.
    n_late, late_residual : ndarray or None
        The same for the last third of the years, if there are two or more.
    first_late : int or None
        The level of the year at which that third starts.
    """

    grid: MapGrid
    n: Ints
    effort: Floats | None
    density: Floats
    n_residuals: Ints
    residual: Floats
    n_late: Ints | None
    late_residual: Floats | None
    first_late: int | None

    @property
    def is_fitted_exactly(self) -> bool:
        return not (np.abs(self.residual) > 1e-6).any()

    def columns(self) -> dict[str, Array]:
        row, column = self.n.nonzero()
        x, y = ((edges[1:] + edges[:-1]) / 2 for edges in (self.grid.x_edges, self.grid.y_edges))
        columns = {"x": x[column].round(9), "y": y[row].round(9)}
        for name in ("n", "effort", "density", "n_residuals", "residual", "n_late", "late_residual"):
            if (values := getattr(self, name)) is not None:
                columns[name] = values[row, column]
        return columns


def maps_of(
    fit: LogbookModel, rows: Batches[CodedBatch], residuals: Batches[CodedBatch], positions: PositionColumns
) -> Maps:
    """rows and residuals carry the columns of the positions and of the effort."""
    effort = fit.spec.effort
    year = fit.spec.with_role("year")
    stratum = fit.spec.with_role("stratum" if fit.spec.fields is None else SPATIAL_FIELD)
    log_density = None if stratum is None or stratum in fit.crossed_with_year else fit.shares(stratum)
    grid = MapGrid.over(rows, positions)

    def of_batch(fitted: CodedBatch) -> tuple[int, Floats]:
        efforts = fitted.numbers[effort] if effort else np.ones(len(fitted))
        if stratum is None or log_density is None:
            effects = np.full(len(fitted), np.nan)
        else:
            effects = log_density.take(fitted.rows.factors[stratum].levels())
        return len(fitted), grid.sums(fitted, efforts, effects)

    n_rows, ((n, efforts), (n_effects, effects)) = rows.map_reduce(of_batch)
    if lost := n_rows - int(n.sum()):
        warn(
            f"The maps leave out {lost:,} rows that have no position, or one far from all the others.",
            Impact.NONE,
        )
    n_years = 0 if year is None else fit.levels[year].size
    first_late = n_years - max(1, n_years // 3) if n_years > 1 else None

    def of_residuals(fitted: CodedBatch) -> Floats:
        is_late = year is not None and fitted.rows.factors[year].levels() >= (first_late or 0)
        return grid.sums(fitted, fitted.rows.y, np.where(is_late, fitted.rows.y, np.nan))

    (n_residuals, total), (n_late, late) = residuals.map_reduce(of_residuals)
    with np.errstate(invalid="ignore"):
        return Maps(
            grid,
            n=n.astype(np.int64),
            effort=np.where(n > 0, efforts, np.nan) if effort else None,
            density=np.exp(effects / n_effects),
            n_residuals=n_residuals.astype(np.int64),
            residual=total / n_residuals,
            n_late=n_late.astype(np.int64) if first_late else None,
            late_residual=late / n_late if first_late else None,
            first_late=first_late,
        )


def _spans(positions: PositionColumns, fitted: CodedBatch) -> tuple[int, Greatest] | None:
    positions.check(fitted)
    x, y = positions.of(fitted)[1]
    if not len(x):
        return None
    return len(x), Greatest(np.array([[-axis.min(), axis.max()] for axis in (x, y, x % 360)]))


def _occupied_points(counts: Floats, totals: Floats) -> Floats:
    """Return the points along one axis that have rows, less the strays."""
    points = totals[counts > 0] / counts[counts > 0]
    counts = counts[counts > 0]
    shares = np.cumsum(counts) / counts.sum()
    first, last = points[shares.searchsorted([_STRAY_SHARE, 1 - _STRAY_SHARE])]
    reach = (last - first) * _STRAY_STRETCH / 2 or np.inf
    return points[(points >= first - reach) & (points <= last + reach)]


def _edges(points: Floats, side: float) -> Floats:
    """Positions on a lattice get cells that are centred on it, so that none falls between its points."""
    gaps = np.diff(points)
    step = gaps.min() if len(gaps) else side
    if step > side / 8 and np.allclose(gaps / step, np.round(gaps / step), atol=0.02):
        side = step * max(1, round(side / step))
        start = points[0] - step / 2
    else:
        decade = 10 ** np.floor(np.log10(side))
        side = decade * min(k for k in (1, 2, 2.5, 5, 10) if k * decade >= 0.8 * side)
        start = side * np.floor(points[0] / side)
    # A point is the mean of a narrow class, whose rows may lie a little beyond it.
    slack = np.ptp(points) * 8 / _FINE_CLASSES
    if points[0] - slack < start:
        start -= side
    return start + side * np.arange((points[-1] + slack - start) // side + 2)


def _class_of(values: Floats, edges: Floats) -> Ints:
    return np.clip(np.floor((values - edges[0]) / (edges[1] - edges[0])), -1, len(edges)).astype(np.intp)
