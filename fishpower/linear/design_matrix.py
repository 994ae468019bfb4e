"""Operations on the design matrix X of some rows, none of which forms it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower.linear.base import block_slices, parameter_blocks
from fishpower.linear.codes import Codes
from fishpower.linear.crossproducts import CrossProducts, Rows

# Columns that are worked on together: enough to fill vectors, few enough to stay in cache.
_MAX_COLUMNS = 64
_MAX_ENTRIES = 1 << 23


def chunks(columns: slice, height: int) -> Iterator[slice]:
    """Cut a range of columns into pieces that are small at this height."""
    width = max(1, min(_MAX_COLUMNS, _MAX_ENTRIES // height))
    for start in range(columns.start, columns.stop, width):
        yield slice(start, min(start + width, columns.stop))


def unit_columns(size: int, columns: slice) -> Floats:
    return np.eye(size, columns.stop - columns.start, -columns.start)


def renamed_rows(rows: Rows, level_indices: Sequence[Ints]) -> tuple[Rows, Flags]:
    """Renumber the levels by their order in level_indices. Also tell which rows have only such levels."""
    factors = list(rows.factors)
    known = np.ones(len(rows.y), bool)
    for f, (factor, kept) in enumerate(zip(rows.factors, level_indices, strict=True)):
        if len(kept) < factor.size:
            renamed = np.full(factor.size, -1, np.int32)
            renamed[kept] = np.arange(len(kept))
            codes = factor.looked_up(renamed)
            known &= codes >= 0
            factors[f] = Codes(np.maximum(codes, 0), len(kept))
    return rows._replace(factors=factors), known


def stacked(rows: Rows, shift: Floats) -> tuple[Ints, Floats]:
    """Return each row's parameter in each factor, (factors, n), and its centred covariates, (k, n)."""
    parameters = np.empty((len(rows.factors), len(rows.y)), np.int32)
    blocks = block_slices([factor.size for factor in rows.factors])
    for target, factor, block in zip(parameters, rows.factors, blocks, strict=True):
        np.add(factor.values, np.int32(block.start - factor.first), out=target)
    numbers = np.empty((len(rows.covariates), len(rows.y)))
    for k, covariate in enumerate(rows.covariates):
        np.subtract(covariate, shift[k], out=numbers[k])
    return parameters, numbers


def sums_about(rows: Rows, shift: Floats, threads: int) -> CrossProducts:
    """Return the sums with the covariates centred on shift, so that they share another model's parameters."""
    sums = CrossProducts.of(rows, threads)
    return sums.shifted(np.append(shift[: len(rows.covariates)], sums.shift[-1]))


def normal_times(sums: CrossProducts, x: Floats, threads: int) -> Floats:
    """Return E x = X' W X x, for x of shape (size, k)."""
    *blocks, slopes = parameter_blocks(sums)
    product = np.empty(x.shape)
    product[slopes] = sums.gram[:-1, :-1] @ x[slopes]
    for block, margin in zip(blocks, sums.margins, strict=True):
        product[block] = margin.weights[:, None] * x[block] + margin.totals[:, :-1] @ x[slopes]
        product[slopes] += margin.totals[:, :-1].T @ x[block]
    for (f, g), cells in sums.pairs.items():
        product[blocks[f]] += cells.times(x[blocks[g]], threads)
        product[blocks[g]] += cells.transposed_times(x[blocks[f]], threads)
    return product
