"""The occupied cells of two factors, with their total weights."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._core.linear import gather, products, tabulate
from fishpower._errors import InputError
from fishpower.linear.codes import Codes

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A whole boats x strata table is used only when all its copies fit in this many bytes.
TABLE_BUDGET = 32 << 20
MOST_CELLS = 2**31 - 2

NO_WEIGHTS = np.empty(0)
AS_GIVEN = np.empty(0, np.int32)


class Cells(NamedTuple):
    """A sparse matrix B of positive weights. Boat i has columns[starts[i]:starts[i + 1]], ascending."""

    starts: Ints
    columns: Ints
    weights: Floats
    width: int

    @classmethod
    def of_rows(cls, boat: Codes, column: Codes, weights: Floats, threads: int) -> Cells:
        """Add up rows. Empty weights count each row once."""
        n, size = len(boat.values), boat.size * column.size
        pair = (boat.values, boat.first, boat.size, column.values, column.first)
        # Clearing and reading a table costs more than gathering the rows when nearly all of it stays empty.
        if len(weights) == 0 and size <= min(TABLE_BUDGET, 8 * n):
            parts = max(1, min(threads, TABLE_BUDGET // size, 16 * n // size, n // 32768))
            return cls(*tabulate.count(*pair, column.size, parts), column.size)
        if len(weights) and size <= min(TABLE_BUDGET // 8, 3 * n):
            parts = min(4, TABLE_BUDGET // (8 * size))
            return cls(*tabulate.weigh(*pair, column.size, weights, parts, threads), column.size)
        gathered = gather.by_boat(*pair, weights, threads)
        return cls(*gather.add_up(*gathered, AS_GIVEN, column.size, threads), column.size)

    @classmethod
    def of_parts(cls, by_part: Floats, column: Codes, threads: int) -> Cells:
        """Add up weights by part of the rows and by boat, where each part has one column."""
        return cls(*tabulate.join_parts(by_part, column.levels(), column.size, threads), column.size)

    @classmethod
    def none(cls, boats: int) -> Cells:
        return cls(np.zeros(boats + 1, np.int32), np.empty(0, np.int32), np.empty(0), 0)

    @classmethod
    def of_sparse(cls, matrix: csr_array) -> Cells:
        if matrix.nnz > MOST_CELLS:
            raise InputError(f"Two factors occupy over {MOST_CELLS:,} cells together. Use coarser strata.")
        matrix.sum_duplicates()
        starts, columns = (np.asarray(part, np.int32) for part in (matrix.indptr, matrix.indices))
        return cls(starts, columns, np.asarray(matrix.data, float), matrix.shape[1])

    @property
    def boats(self) -> int:
        return len(self.starts) - 1

    def sparse(self) -> csr_array:
        from scipy.sparse import csr_array

        return csr_array((self.weights, self.columns, self.starts), shape=(self.boats, self.width))

    def boat_of_cell(self) -> Ints:
        return np.repeat(np.arange(self.boats, dtype=np.int32), np.diff(self.starts))

    def dense(self) -> Floats:
        table = np.zeros((self.boats, self.width))
        table[self.boat_of_cell(), self.columns] = self.weights
        return table

    def transposed(self) -> Cells:
        if not self.width or not len(self.weights):
            return Cells.none(self.width)._replace(width=self.boats)
        # The sort is stable, so each column's boats stay in order.
        by_column = gather.by_boat(self.columns, 0, self.width, self.boat_of_cell(), 0, self.weights, 1)
        return Cells(*by_column, self.boats)

    def plus(self, other: Cells) -> Cells:
        if (self.boats, self.width) != (other.boats, other.width):
            raise ValueError("the two tables must have the same shape")
        if len(self.weights) + len(other.weights) > MOST_CELLS:
            return Cells.of_sparse(self.sparse() + other.sparse())
        return Cells(*gather.merge(*self[:3], *other[:3]), self.width)

    def with_columns(self, renamed: Ints, width: int, threads: int = 1) -> Cells:
        """Return the cells with column c moved to renamed[c]. Columns that meet are added."""
        renamed = _checked(renamed, self.width, width)
        if len(renamed) == width and _ascending(renamed):
            return self
        if _ascending(renamed):
            return Cells(self.starts, renamed.take(self.columns), self.weights, width)
        return Cells(*gather.add_up(self.starts, self.columns, self.weights, renamed, width, threads), width)

    def with_boats(self, renamed: Ints, boats: int) -> Cells:
        """Return the cells with boat i moved to renamed[i]. Boats that meet are added."""
        renamed = _checked(renamed, self.boats, boats)
        if not _ascending(renamed):
            boat = Codes(renamed.take(self.boat_of_cell()), boats)
            return Cells.of_rows(boat, Codes(self.columns, self.width), self.weights, 1)
        sizes = np.zeros(boats + 1, np.int32)
        sizes[renamed + 1] = np.diff(self.starts)
        return self._replace(starts=np.cumsum(sizes, dtype=np.int32))

    def times(self, x: Floats, threads: int) -> Floats:
        """Return B x, for x of shape (width, k)."""
        return products.times(*self[:3], _matrix(x, self.width), threads)

    def transposed_times(self, x: Floats, threads: int) -> Floats:
        """Return B' x, for x of shape (boats, k)."""
        return products.transposed_times(*self, _matrix(x, self.boats), threads)

    def cross(self, other: Cells, scale: Floats, threads: int) -> Floats:
        """Return B' diag(scale) C, dense, for cells C over the same boats."""
        if not self.boats == other.boats == len(scale):
            raise ValueError("the two tables and the scale must cover the same boats")
        return products.cross(*self, *other, scale, threads)


def _ascending(renamed: Ints) -> bool:
    return bool((renamed[1:] > renamed[:-1]).all())


def _checked(renamed: Ints, before: int, after: int) -> Ints:
    if len(renamed) != before or (before and not 0 <= renamed.min() <= renamed.max() < after):
        raise IndexError("levels are renamed to places that do not exist")
    return np.ascontiguousarray(renamed, np.int32)


def _matrix(x: Floats, height: int) -> Floats:
    if x.ndim != 2 or len(x) != height:
        raise ValueError(f"expected {height} rows, got the shape {x.shape}")
    return np.ascontiguousarray(x, float)
