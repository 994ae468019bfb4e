"""The tows of one catch column on the grid of strata and years, and their moments by cell."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._errors import listing
from fishpower._lazy import lazy

_YEARS_NAMED = 8


class CellMoments(NamedTuple):
    """The first two moments of some values in each cell.

    Attributes
    ----------
    n : ndarray of int, shape (strata, years)
    mean : ndarray of float, shape (strata, years)
        0 where a cell is empty.
    squares : ndarray of float, shape (strata, years)
        The sum of squares about the mean.
    """

    n: Ints
    mean: Floats
    squares: Floats

    @classmethod
    def of(cls, cell: Ints, values: Floats, shape: tuple[int, ...]) -> CellMoments:
        size = int(np.prod(shape))
        n = np.bincount(cell, minlength=size)
        # About one of the cell's own values, so that equal values leave exactly no spread.
        origin = np.zeros(size)
        origin[cell] = values
        offset = values - origin[cell]
        mean = np.bincount(cell, offset, size) / np.maximum(n, 1)
        squares = np.bincount(cell, (offset - mean[cell]) ** 2, size)
        return cls(n.reshape(shape), (origin + mean).reshape(shape), squares.reshape(shape))

    @property
    def variance(self) -> Floats:
        """With divisor n - 1, and 0 below two values."""
        return self.squares / np.maximum(self.n - 1, 1)


@dataclass(frozen=True)
class Tows:
    """The usable tows of one catch column or class. Every stratum and every year has at least one.

    Attributes
    ----------
    stratum, year : ndarray of int, shape (tows,)
        Indices into `strata` and `years`.
    catch : ndarray of float, shape (tows,)
        Standardised.
    row : ndarray of int, shape (tows,)
        The row of the input, from 0.
    strata, years : ndarray, shapes (strata,) and (years,)
        The labels.
    areas : ndarray of float, shape (strata,)
    dropped : dict of str to int
        The tows that were left out, by reason.
    warnings : list of str
    """

    stratum: Ints
    year: Ints
    catch: Floats
    row: Ints
    strata: Array
    years: Array
    areas: Floats
    dropped: dict[str, int]
    warnings: list[str]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.strata), len(self.years)

    @property
    def area_weights(self) -> Floats:
        """Each cell's share of the whole area, of shape (strata, years)."""
        return np.broadcast_to((self.areas / self.areas.sum())[:, None], self.shape)

    @lazy
    def cell(self) -> Ints:
        """Each tow's index in the flattened grid of strata by years."""
        return self.stratum.astype(np.intp) * len(self.years) + self.year

    @lazy
    def moments(self) -> CellMoments:
        return CellMoments.of(self.cell, self.catch, self.shape)

    @lazy
    def positives(self) -> Ints:
        """The number of positive tows in each cell."""
        return np.bincount(self.cell[self.catch > 0], minlength=self.moments.n.size).reshape(self.shape)

    def expected_over_observed(self, cells: Floats) -> float:
        """Return the catch that these means by cell expect of the tows, over what they took."""
        return float((self.moments.n * cells).sum() / (self.catch.sum() or np.nan))

    def name_cells(self, selected: Flags) -> str:
        """Return '1984: 474; 2018: 440, 441', cut short where it is long."""
        years = np.flatnonzero(selected.any(axis=0))
        named = [f"{self.years[y]}: {listing(self.strata[selected[:, y]], 4)}" for y in years[:_YEARS_NAMED]]
        if len(years) > _YEARS_NAMED:
            named.append(f"and {len(years) - _YEARS_NAMED:,} more years, all in the table of cells")
        return "; ".join(named)


class MethodEstimates(NamedTuple):
    """What a method makes of the tows, as means per tow.

    Attributes
    ----------
    cells : ndarray of float, shape (strata, years)
        NaN where the method has no value.
    weights : ndarray of float, shape (strata, years)
        A year's add up to 1.
    variances, df : ndarray of float, shape (years,)
        The variance of each year's mean, and the degrees of freedom of its interval.
    warnings : list of str
    """

    cells: Floats
    weights: Floats
    variances: Floats
    df: Floats
    warnings: list[str]

    @property
    def means(self) -> Floats:
        return np.where(self.weights > 0, self.weights * self.cells, 0).sum(axis=0)
