"""The rows' leverages x' G x, which carry a determinant's change with the rows' weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats
from fishpower._core.linear import leverages
from fishpower._machine import thread_count
from fishpower.linear.codes import for_kernel
from fishpower.linear.crossproducts import NO_WEIGHTS, Cells, Rows
from fishpower.linear.glm.families import Family


class RowChanges(NamedTuple):
    """How ln det C and the log-likelihood's gradient change. h is a row's leverage, and W its curvature.

    Attributes
    ----------
    determinant : ndarray, shape (parameters,)
        X'(h dW/d eta), the gradient of ln det C.
    determinant_by_shape : float
        The sum of h dW/d shape, its slope in ln theta or Tweedie's power.
    gradient_by_shape : ndarray, shape (parameters,)
        X'(d score/d shape).
    """

    determinant: Floats
    determinant_by_shape: float
    gradient_by_shape: Floats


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

    def changes(self, family: Family, x: Floats, threads: int, rows: Rows) -> RowChanges:
        """Sum one batch, at the parameters x."""
        diagonals, crossed = zip(*self.by_level, strict=True)
        leveraged = leverages.LeveragedRows(
            codes=[for_kernel(factor.values, np.int32) for factor in rows.factors],
            firsts=[factor.first for factor in rows.factors],
            sizes=[factor.size for factor in rows.factors],
            numbers=[for_kernel(covariate, np.float64) for covariate in rows.covariates],
            shift=for_kernel(self.shift, np.float64),
            diagonal=np.concatenate([*diagonals, self.gram.diagonal()]),
            by_slope=np.ascontiguousarray(np.vstack([2 * np.vstack(crossed), self.gram]).T),
            tables=[
                (*pair, cells.starts, cells.columns, cells.weights) for pair, cells in self.pairs.items()
            ],
        )
        sums = leveraged.changes(
            x=for_kernel(x, np.float64),
            y=for_kernel(rows.y, np.float64),
            prior=NO_WEIGHTS if rows.weights is None else for_kernel(rows.weights, np.float64),
            offset=NO_WEIGHTS if rows.offset is None else for_kernel(rows.offset, np.float64),
            logit=family.link == "logit",
            power=family.power,
            theta=family.theta,
            threads=thread_count(threads),
        )
        return RowChanges(*sums)
