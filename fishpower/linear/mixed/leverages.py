"""The rows' leverages x' G x, which carry a determinant's change with the rows' weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats
from fishpower._core.linear import leverages
from fishpower._machine import thread_count
from fishpower.linear.codes import for_kernel
from fishpower.linear.crossproducts import Cells, Rows


class Leverages(NamedTuple):
    """The entries of an inverse G that lie where E has one, which are all that a row's x' G x needs.

    Attributes
    ----------
    by_level : list of (ndarray, ndarray), shapes (levels,) and (levels, covariates)
        For each factor, the diagonal and the entries against the slopes.
    pairs : dict of (int, int) to Cells
    gram : ndarray, shape (covariates, covariates)
    shift : ndarray, shape (covariates + 1,)
    """

    by_level: list[tuple[Floats, Floats]]
    pairs: dict[tuple[int, int], Cells]
    gram: Floats
    shift: Floats

    def of(self, rows: Rows, threads: int) -> Floats:
        """Return each row's x' G x."""
        codes = [for_kernel(factor.levels(), np.int32) for factor in rows.factors]
        centred = (x - shift for x, shift in zip(rows.covariates, self.shift, strict=False))
        numbers = np.reshape(list(centred), (-1, len(rows.y)))
        total = (self.gram @ numbers * numbers).sum(axis=0)
        for (diagonal, crossed), levels in zip(self.by_level, codes, strict=True):
            with_slopes = 2 * (crossed[levels].T * numbers).sum(axis=0) if len(numbers) else 0
            total += diagonal.take(levels) + with_slopes
        for (f, g), cells in self.pairs.items():
            total += 2 * leverages.cell_values(*cells[:3], codes[f], codes[g], thread_count(threads))
        return total
