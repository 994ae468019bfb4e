"""All that least squares needs from a batch of rows, in a form that adds across batches.

For each factor (`Margin`): the rows, the weight and the weighted sum of each number by level. For each pair
of factors (`Cells`): the weight by occupied cell. For the numbers, which are the covariates and then y: their
Gram matrix. These are the blocks of E and Y. No factor is special yet, since the one with most levels is
known only after the last batch.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, combinations, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._core.linear import gather, products, tabulate, windows
from fishpower._core.linear import rows as row_kernels
from fishpower._errors import InputError
from fishpower.linear.codes import Codes, for_kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_array


# A dense table of two factors is used only when all its copies fit in this many bytes.
TABLE_BUDGET = 32 << 20
MAX_CELLS = 2**31 - 2

NO_WEIGHTS = np.empty(0)
AS_GIVEN = np.empty(0, np.int32)


class Cells(NamedTuple):
    """The occupied cells of two factors: a matrix B of total weights, in compressed sparse rows.

    B has a row for each level of the first factor, and a column for each level of the second.

    Attributes
    ----------
    starts : ndarray of int32, shape (height + 1,)
        Row i of B has the cells starts[i]:starts[i + 1].
    columns : ndarray of int32, shape (cells,)
        Ascending within a row.
    weights : ndarray, shape (cells,)
    width : int
    """

    starts: Ints
    columns: Ints
    weights: Floats
    width: int

    @classmethod
    def of_rows(cls, one: Codes, other: Codes, weights: Floats, threads: int) -> Cells:
        """Add up rows. Empty weights count each row once."""
        n = len(one.values)
        size = one.size * other.size
        pair = (one.values, one.first, one.size, other.values, other.first)
        # Clearing and reading a table costs more than gathering the rows when nearly all of it stays empty.
        if len(weights) == 0 and size <= min(TABLE_BUDGET, 8 * n):
            parts = max(1, min(threads, TABLE_BUDGET // size, 16 * n // size, n // 32768))
            return cls(*tabulate.count(*pair, other.size, parts), other.size)
        if len(weights) and size <= min(TABLE_BUDGET // 8, 3 * n):
            parts = min(4, TABLE_BUDGET // (8 * size))
            return cls(*tabulate.weigh(*pair, other.size, weights, parts, threads), other.size)
        counted = None if len(weights) else cls._in_windows(one, other, threads)
        return cls._gathered(one, other, weights, threads) if counted is None else counted

    @classmethod
    def _in_windows(cls, one: Codes, other: Codes, threads: int) -> Cells | None:
        """Count the rows in a window of columns for each level, unless too many stray from theirs."""
        n = len(one.values)
        size = windows.COLUMNS * one.size
        if not 0 < size <= min(TABLE_BUDGET, 2 * n):
            return None
        starts = windows.place(one.values, one.first, one.size, other.values, other.first)
        if starts is None:
            return None
        parts = max(1, min(threads, TABLE_BUDGET // size, 4 * n // size, n // 32768))
        if (
            counted := windows.count(starts, one.values, one.first, other.values, other.first, parts)
        ) is None:
            return None
        tables, carries, strays = counted
        outside = cls._gathered(one.keep(strays), other.keep(strays), NO_WEIGHTS, 1)
        return cls(*windows.listed(starts, tables, carries, *outside[:3]), other.size)

    @classmethod
    def _gathered(cls, one: Codes, other: Codes, weights: Floats, threads: int) -> Cells:
        gathered = gather.by_level(
            one.values, one.first, one.size, other.values, other.first, weights, threads
        )
        return cls(*gather.add_up(*gathered, AS_GIVEN, other.size, threads), other.size)

    @classmethod
    def of_parts(cls, by_part: Floats, column: Codes, threads: int) -> Cells:
        """Add up weights by part of the rows and by level, where each part has one column."""
        return cls(*tabulate.join_parts(by_part, column.levels(), column.size, threads), column.size)

    @classmethod
    def none(cls, height: int) -> Cells:
        return cls(np.zeros(height + 1, np.int32), np.empty(0, np.int32), np.empty(0), 0)

    @classmethod
    def diagonal(cls, weights: Floats) -> Cells:
        starts = np.arange(len(weights) + 1, dtype=np.int32)
        return cls(starts, starts[:-1], weights, len(weights))

    @classmethod
    def of_sparse(cls, matrix: csr_array) -> Cells:
        if matrix.nnz > MAX_CELLS:
            raise InputError(f"Two factors occupy over {MAX_CELLS:,} cells together. Use coarser strata.")
        matrix.sum_duplicates()
        starts, columns = (np.asarray(part, np.int32) for part in (matrix.indptr, matrix.indices))
        return cls(starts, columns, np.asarray(matrix.data, float), matrix.shape[1])

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    def sparse(self) -> csr_array:
        from scipy.sparse import csr_array

        return csr_array((self.weights, self.columns, self.starts), shape=(self.height, self.width))

    def row_of_cell(self) -> Ints:
        return np.repeat(np.arange(self.height, dtype=np.int32), np.diff(self.starts))

    def dense(self) -> Floats:
        table = np.zeros((self.height, self.width))
        table[self.row_of_cell(), self.columns] = self.weights
        return table

    def transposed(self) -> Cells:
        if not self.width or not len(self.weights):
            return Cells.none(self.width)._replace(width=self.height)
        # The sort is stable, so each column's rows stay in order.
        by_column = gather.by_level(self.columns, 0, self.width, self.row_of_cell(), 0, self.weights, 1)
        return Cells(*by_column, self.height)

    def plus(self, other: Cells) -> Cells:
        if (self.height, self.width) != (other.height, other.width):
            raise ValueError("the two tables must have the same shape")
        if len(self.weights) + len(other.weights) > MAX_CELLS:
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

    def with_rows(self, renamed: Ints, height: int) -> Cells:
        """Return the cells with row i moved to renamed[i]. Rows that meet are added."""
        renamed = _checked(renamed, self.height, height)
        if not _ascending(renamed):
            moved = Codes(renamed.take(self.row_of_cell()), height)
            return Cells.of_rows(moved, Codes(self.columns, self.width), self.weights, 1)
        sizes = np.zeros(height + 1, np.int32)
        sizes[renamed + 1] = np.diff(self.starts)
        return self._replace(starts=np.cumsum(sizes, dtype=np.int32))

    def times(self, x: Floats, threads: int) -> Floats:
        """Return B x, for x of shape (width, k)."""
        return products.times(*self[:3], _matrix(x, self.width), threads)

    def transposed_times(self, x: Floats, threads: int) -> Floats:
        """Return B' x, for x of shape (height, k)."""
        return products.transposed_times(*self, _matrix(x, self.height), threads)

    def cross(self, other: Cells, scale: Floats, threads: int) -> Floats:
        """Return B' diag(scale) C, dense, for cells C of the same height."""
        if not self.height == other.height == len(scale):
            raise ValueError("the two tables and the scale must have the same height")
        return products.cross(*self, *other, scale, threads)


def _ascending(renamed: Ints) -> bool:
    return bool((renamed[1:] > renamed[:-1]).all())


def _checked(renamed: Ints, before: int, after: int) -> Ints:
    if len(renamed) != before or (before and not 0 <= renamed.min() <= renamed.max() < after):
        raise IndexError("levels are renamed to indices that do not exist")
    return np.ascontiguousarray(renamed, np.int32)


def _matrix(x: Floats, height: int) -> Floats:
    if x.ndim != 2 or len(x) != height:
        raise ValueError(f"expected {height} rows, got the shape {x.shape}")
    return np.ascontiguousarray(x, float)


# Arrays longer than this are summed in slices, which bounds the scratch memory and the wait for Ctrl-C.
BATCH_ROWS = 1 << 24
# A run of rows has separate sums for every level, which pays only if it has more rows than that.
MIN_RUN = 4096
ROWS_A_LEVEL = 2
_NO_BREAKS = np.empty(0, np.int64)


class Rows(NamedTuple):
    """One or more rows, all to be fitted. Their numbers are finite.

    Attributes
    ----------
    factors : sequence of Codes
    y : ndarray, shape (n,)
    weights : ndarray, shape (n,), or None
        Positive.
    covariates : sequence of ndarray, shape (n,)
    offset : ndarray, shape (n,), or None
        A known part of the predictor, which only Newton's method reads.
    """

    factors: Sequence[Codes]
    y: Floats
    weights: Floats | None = None
    covariates: Sequence[Floats] = ()
    offset: Floats | None = None

    def keep(self, kept: Flags | Ints | slice) -> Rows:
        if not isinstance(kept, slice) and kept.dtype == bool:
            kept = kept.nonzero()[0]  # once: a scattered mask is slow to apply
        return Rows(
            [factor.keep(kept) for factor in self.factors],
            self.y[kept],
            None if self.weights is None else self.weights[kept],
            [covariate[kept] for covariate in self.covariates],
            None if self.offset is None else self.offset[kept],
        )

    def pattern(self, weights: Floats | None) -> Rows:
        """Return the rows with these weights and a y of 0, which takes no memory and no time to add up."""
        return self._replace(y=np.broadcast_to(0.0, len(self.y)), weights=weights)


class Margin(NamedTuple):
    """Sums by the levels of one factor.

    Attributes
    ----------
    counts, weights : ndarray, shape (levels,)
    totals : ndarray, shape (levels, covariates + 1)
        The weighted sums of the covariates and y, each less its shift.
    """

    counts: Ints
    weights: Floats
    totals: Floats

    def renamed(self, renamed: Ints, size: int) -> Margin:
        moved = Margin(np.zeros(size, np.int64), np.zeros(size), np.zeros((size, self.totals.shape[1])))
        for target, source in zip(moved, self, strict=True):
            np.add.at(target, renamed, source)
        return moved


@dataclass(frozen=True)
class CrossProducts:
    """The blocks of X' W X, X' W y and y' W y.

    Attributes
    ----------
    margins : list of Margin
        One for each factor.
    pairs : dict of (int, int) to Cells
        Either (f, g) or (g, f) for each pair of factors.
    shift : ndarray, shape (covariates + 1,)
        A typical value of each covariate and of y, taken off first so that sums of squares do not cancel.
    gram : ndarray, shape (covariates + 1, covariates + 1)
        Their weighted sums of squares and products.
    """

    margins: list[Margin]
    pairs: dict[tuple[int, int], Cells]
    shift: Floats
    gram: Floats

    @classmethod
    def of(cls, rows: Rows, threads: int) -> CrossProducts:
        """Sum rows of any number."""
        if len(rows.y) <= BATCH_ROWS:
            return cls._of_batch(rows, threads)
        starts = range(0, len(rows.y), BATCH_ROWS)
        parts = (cls._of_batch(rows.keep(slice(start, start + BATCH_ROWS)), threads) for start in starts)
        return sum(parts, next(parts))

    @classmethod
    def _of_batch(cls, rows: Rows, threads: int) -> CrossProducts:
        steady, breaks = _steady_factor(rows)
        margins, shift, gram, firsts, by_part = _level_sums(rows, breaks, threads)
        weights = NO_WEIGHTS if rows.weights is None else for_kernel(rows.weights, np.float64)
        by_size = sorted(range(len(margins)), key=lambda f: -np.count_nonzero(margins[f].counts))
        pairs = {
            (f, g): Cells.of_parts(by_part[f], rows.factors[g].keep(firsts), threads)
            if g == steady
            else Cells.of_rows(rows.factors[f], rows.factors[g], weights, threads)
            for f, g in combinations(by_size, 2)
        }
        return cls(margins, pairs, shift, gram)

    @property
    def n(self) -> int:
        return int(self.margins[0].counts.sum())

    @property
    def sizes(self) -> list[int]:
        return [len(margin.counts) for margin in self.margins]

    @property
    def n_cells(self) -> int:
        return sum(self.sizes) + sum(len(cells.columns) for cells in self.pairs.values())

    def cells(self, first: int, second: int) -> Cells:
        if (first, second) in self.pairs:
            return self.pairs[first, second]
        return self.pairs[second, first].transposed()

    def n_shared(self, one: int, other: int) -> int:
        """Return the number of cells that two factors occupy together."""
        return len(self.pairs[(one, other) if (one, other) in self.pairs else (other, one)].columns)

    def shifted(self, shift: Floats) -> CrossProducts:
        """Return the same sums about another shift."""
        step = self.shift - shift
        first = self.margins[0]
        moment = np.outer(first.totals.sum(axis=0), step)
        gram = self.gram + moment + moment.T + first.weights.sum() * np.outer(step, step)
        margins = [m._replace(totals=m.totals + np.outer(m.weights, step)) for m in self.margins]
        return CrossProducts(margins, self.pairs, shift, gram)

    def __add__(self, other: CrossProducts) -> CrossProducts:
        if self.sizes != other.sizes:
            raise ValueError("sums add only over the same levels")
        other = other.shifted(self.shift)
        margins = [
            Margin(a.counts + b.counts, a.weights + b.weights, a.totals + b.totals)
            for a, b in zip(self.margins, other.margins, strict=True)
        ]
        pairs = {pair: cells.plus(other.cells(*pair)) for pair, cells in self.pairs.items()}
        return CrossProducts(margins, pairs, self.shift, self.gram + other.gram)

    def renamed(self, factor: int, renamed: Ints, size: int) -> CrossProducts:
        """Return the sums with level l of a factor moved to renamed[l]. Levels that meet are added."""
        if size == self.sizes[factor] and np.array_equal(renamed, np.arange(size)):
            return self
        pairs = dict(self.pairs)
        for (f, g), cells in self.pairs.items():
            if factor in (f, g):
                pairs[f, g] = (cells.with_rows if factor == f else cells.with_columns)(renamed, size)
        margins = list(self.margins)
        margins[factor] = margins[factor].renamed(renamed, size)
        return replace(self, margins=margins, pairs=pairs)

    def compacted(self, whole: Sequence[int] = ()) -> tuple[CrossProducts, list[Ints]]:
        """Return the sums without the levels that have no row, and the levels that are left.

        The factors in `whole` keep all theirs.
        """
        used = [np.flatnonzero(margin.counts + (f in whole)) for f, margin in enumerate(self.margins)]
        margins = list(self.margins)
        pairs = dict(self.pairs)
        for factor, (margin, kept) in enumerate(zip(self.margins, used, strict=True)):
            if len(kept) == len(margin.counts):
                continue
            margins[factor] = Margin(margin.counts[kept], margin.weights[kept], margin.totals[kept])
            new_index = np.empty(len(margin.counts), np.int32)
            new_index[kept] = np.arange(len(kept))
            for (f, g), cells in pairs.items():
                if f == factor:
                    starts = np.concatenate([cells.starts[kept], cells.starts[-1:]])
                    pairs[f, g] = cells._replace(starts=starts)
                elif g == factor:
                    pairs[f, g] = cells._replace(columns=new_index.take(cells.columns), width=len(kept))
        return CrossProducts(margins, pairs, self.shift, self.gram), used

    def less_by_level(self, factor: int, values: Floats) -> CrossProducts:
        """Return the sums after values[l] is taken off y in the rows of each level l of a factor."""
        by_level = self.margins[factor]
        margins = []
        for f, margin in enumerate(self.margins):
            if f == factor:
                taken = by_level.weights * values
            else:
                taken = self.cells(f, factor).times(values[:, None], 1)[:, 0]
            totals = np.column_stack([margin.totals[:, :-1], margin.totals[:, -1] - taken])
            margins.append(margin._replace(totals=totals))
        gram = self.gram.copy()
        gram[-1] -= values @ by_level.totals
        gram[:, -1] -= values @ by_level.totals
        gram[-1, -1] += by_level.weights @ values**2
        return replace(self, margins=margins, gram=gram)

    def select(self, factors: Sequence[int], covariates: Sequence[int]) -> CrossProducts:
        """Return the sums of a smaller model. With no factor, it has a constant."""
        numbers = [*covariates, len(self.shift) - 1]
        margins = [self.margins[f] for f in factors]
        margins = margins or [self.margins[0].renamed(np.zeros(self.sizes[0], np.intp), 1)]
        new_index = {factor: position for position, factor in enumerate(factors)}
        return CrossProducts(
            [margin._replace(totals=margin.totals[:, numbers]) for margin in margins],
            {
                (new_index[f], new_index[g]): cells
                for (f, g), cells in self.pairs.items()
                if {f, g} <= new_index.keys()
            },
            self.shift[numbers],
            self.gram[np.ix_(numbers, numbers)],
        )


def _steady_factor(rows: Rows) -> tuple[int | None, Ints]:
    """Find a factor that keeps each level for long, as the year of a logbook in order of date, and its runs.

    Its cells with the others then come from their sums by level in each run, with no further pass.
    """
    sizes = [factor.size for factor in rows.factors]
    max_runs = len(rows.y) // max(MIN_RUN, ROWS_A_LEVEL * sum(sizes))
    for f in np.argsort(sizes, kind="stable")[:-1].tolist():
        if (
            sizes[f] <= max_runs
            and (starts := row_kernels.run_starts(rows.factors[f].values, max_runs)) is not None
        ):
            return f, starts
    return None, _NO_BREAKS


def sum_margins(rows: Rows, threads: int) -> tuple[list[Margin], Floats, Floats]:
    """Return the sums by level, the shift and the Gram matrix: all of CrossProducts but the cells."""
    return _level_sums(rows, _NO_BREAKS, threads)[:3]


def _level_sums(
    rows: Rows, breaks: Ints, threads: int
) -> tuple[list[Margin], Floats, Floats, Ints, list[Floats]]:
    """Also return the first rows of parts that never span a break, and each factor's weights by part."""
    n = len(rows.y)
    is_pattern = n > 0 and rows.y.strides == (0,) and not rows.y[0]
    summed = rows.covariates if is_pattern else [*rows.covariates, rows.y]
    numbers = [for_kernel(column, np.float64) for column in summed]
    weights = NO_WEIGHTS if rows.weights is None else for_kernel(rows.weights, np.float64)
    codes = [factor.values for factor in rows.factors]
    columns = [*codes, *numbers, *([] if rows.weights is None else [weights])]
    if not 0 < n <= MAX_CELLS or not codes or any(len(column) != n for column in columns):
        raise ValueError("a batch needs a factor, and columns of one length from 1 to 2^31")

    bounds = [0, *accumulate([factor.size for factor in rows.factors])]
    origin = np.array([bounds[f] - factor.first for f, factor in enumerate(rows.factors)], np.int64)
    counts, weights, totals, shift, gram, firsts, by_part = row_kernels.level_sums(
        codes, origin, bounds[-1], numbers, weights, breaks, threads
    )
    if is_pattern:
        totals = np.pad(totals, [(0, 0), (0, 1)])
        shift = np.append(shift, 0.0)
        gram = np.pad(gram, (0, 1))
    blocks = [slice(*ends) for ends in pairwise(bounds)]
    margins = [Margin(counts[block], weights[block], totals[block]) for block in blocks]
    return margins, shift, gram, firsts, [by_part[:, block] for block in blocks]
