"""The order in which a mixed model's parameters are eliminated, which decides how much fills in.

Factors go in turn, from the most levels to the fewest. A million trips go first and leave their vessels'
block diagonal. Each factor's levels are ordered along the grounds, which keeps what fills in within a band.

A yearly field goes year by year instead, and another factor's level straight after the last year that it has
rows in. So only the vessels that are then fishing take room beside a year's cells.
"""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Ints
from fishpower._core.linear import graph
from fishpower.linear.base import parameter_blocks
from fishpower.linear.crossproducts import CrossProducts
from fishpower.linear.ols.laplacian import along_grounds

# A factor with fewer levels fills in whatever their order.
_MIN_ORDERED = 128
# The share of a factor's levels whose years set how far ahead its elimination would link the yearly field.
_MOST_LEVELS = 0.99


def elimination_order(sums: CrossProducts, fields: list[int], threads: int) -> Ints:
    """Return all the parameters in order. fields are the factors of any spatial field and yearly field."""
    *blocks, slopes = parameter_blocks(sums)
    if len(fields) > 1:
        of_levels = _year_by_year(sums, *fields)
    else:
        of_levels = np.concatenate(
            [blocks[f].start + levels for f, levels in _by_size(sums, fields, threads)]
        )
    return np.append(of_levels, np.arange(slopes.start, slopes.stop))


def _year_by_year(sums: CrossProducts, spatial: int, yearly: int) -> Ints:
    n_cells = sums.sizes[spatial]
    n_years = sums.sizes[yearly] // n_cells
    # From each end of the lattice to its middle, so that a cell meets only the vessels and cells of its half.
    inwards = np.append(np.arange(n_cells // 2), np.arange(n_cells, n_cells // 2, -1))
    # Levels are sorted by `when`, in years, and then by `where` among the cells.
    when = []
    where = []
    for factor, size in enumerate(sums.sizes):
        if factor in (spatial, yearly):
            when.append(np.arange(size) // n_cells if factor == yearly else np.full(size, n_years))
            where.append(np.tile(inwards, size // n_cells))
            continue
        cells = sums.cells(factor, yearly)
        has_rows = np.diff(cells.starts) > 0
        first, last = np.zeros((2, size), np.int64)
        first[has_rows] = cells.columns[cells.starts[:-1][has_rows]]
        last[has_rows] = cells.columns[cells.starts[1:][has_rows] - 1]
        spans = last // n_cells - first // n_cells + 1
        # Going first links the cells of all the years that a level spans. Waiting keeps it beside them.
        goes_first = n_cells * np.quantile(spans, _MOST_LEVELS) < spans.sum() / n_years
        when.append(np.full(size, -size) if goes_first else last // n_cells + 0.5)
        where.append(last)
    return np.lexsort((np.concatenate(where), np.concatenate(when)))


def _by_size(sums: CrossProducts, in_order: list[int], threads: int) -> list[tuple[int, Ints]]:
    """Return the factors from the largest down, each with its levels in order. Some are in order already."""
    factors = sorted(range(len(sums.sizes)), key=lambda f: -sums.sizes[f])
    positions: dict[int, Ints] = {}
    for rank, f in reversed(list(enumerate(factors))):
        size = sums.sizes[f]
        positions[f] = np.arange(size)
        if size < _MIN_ORDERED or len(factors) == 1 or f in in_order:
            continue
        # What an earlier factor's levels each reach of this one is what fills in.
        earlier = (sums.cells(g, f) for g in factors[:rank])
        links = max(earlier, key=lambda cells: len(cells.columns) / cells.height, default=None)
        if links is not None and len(links.columns) > links.height and np.diff(links.starts).all():
            scale = 1 / links.times(np.ones((size, 1)), threads)[:, 0]
            along = along_grounds(links, scale, np.maximum(sums.margins[f].weights, 1e-300), threads)
            # Levels that nothing links, such as those of different years, share no fill and are kept apart.
            apart = graph.components(links.starts, links.columns, links.width)[0]
            positions[f][np.lexsort((along, apart))] = np.arange(size)
        elif rank + 1 < len(factors):
            g = factors[rank + 1]
            totals = sums.cells(f, g).times(np.column_stack([positions[g], np.ones(sums.sizes[g])]), threads)
            mean_position = totals[:, 0] / np.maximum(totals[:, 1], 1e-300)
            positions[f][np.argsort(mean_position, kind="stable")] = np.arange(size)
    return [(f, np.argsort(positions[f])) for f in factors]
