"""Covariances of a model's parameters, as operators: classical, and the sandwich V = G C G.

C is the covariance of the scores. By row it has the pattern of E; by cluster it is S' S, with S the clusters'
sums of scores. A product with V costs two with G and one with C.

The diagonal over the absorbed factor needs V's columns for the other parameters only. Its level i's normal
equation is w p + b' x = v, so that w^2 Var p = C_ii - 2 w Cov(p, b' x) - Var(b' x).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._lazy import lazy
from fishpower._machine import serial_blas
from fishpower._progress import progress
from fishpower.linear.base import NormalEquations
from fishpower.linear.codes import Codes
from fishpower.linear.crossproducts import Cells, CrossProducts, Rows, sum_margins
from fishpower.linear.design_matrix import chunks, normal_times, sums_about, unit_columns
from fishpower.linear.ols.least_squares import LinearModel


class Covariance(ABC):
    """A generalised covariance: c' V c is right for every estimable c.

    Attributes
    ----------
    model : NormalEquations
    scale : float
        The dispersion, or a sandwich's correction for degrees of freedom.
    height : int
        Of the tallest matrix that a product makes.
    """

    def __init__(self, model: NormalEquations, scale: float) -> None:
        self.model = model
        self.scale = scale
        self.height = model.size
        self._twin: Self | None = None

    def best_route_for(self, count: int) -> Self:
        """Return the same covariance on the model's best route to so many of its columns."""
        if (model := self.model.best_route_for(count)) is self.model:
            return self
        if self._twin is None:
            self._twin = copy(self)
            self._twin.model = model
        return self._twin

    def times_within(self, block: slice, right: Floats) -> Floats:
        """Return V right, of which only the rows of a block are read, for a right that is zero outside it."""
        return self.times(right)

    @abstractmethod
    def times(self, right: Floats) -> Floats: ...

    @abstractmethod
    def diagonal(self, block: slice) -> Floats:
        """Return the diagonal over one of the model's blocks, or over its slopes."""


class Classical(Covariance):
    """V = scale G."""

    def times(self, right: Floats) -> Floats:
        return self.scale * self.model.inverse_times(right)

    def times_within(self, block: slice, right: Floats) -> Floats:
        product = np.zeros(right.shape)
        product[block] = self.scale * self.model.inverse_within(block, right[block])
        return product

    def diagonal(self, block: slice) -> Floats:
        return self.scale * self.model.inverse_diagonal(block)


class Sandwich(Covariance):
    """V = scale G C G. A subclass supplies the meat C."""

    model: LinearModel

    @abstractmethod
    def _meat_times(self, right: Floats) -> Floats: ...

    @abstractmethod
    def _meat_diagonal(self, factor: int) -> Floats: ...

    def times(self, right: Floats) -> Floats:
        with serial_blas:
            return self.scale * self.model.inverse_times(self._meat_times(self.model.inverse_times(right)))

    def diagonal(self, block: slice) -> Floats:
        model = self.model
        if (block == model.blocks[model.absorbed] and not model.is_iterated) or "_whole_diagonal" in vars(
            self
        ):
            return self._whole_diagonal[block]
        pieces = chunks(block, self.height)
        parts = [self.times(unit_columns(model.size, piece))[piece].diagonal() for piece in pieces]
        return np.concatenate(parts)

    @lazy
    def _whole_diagonal(self) -> Floats:
        model = self.model
        absorbed = model.blocks[model.absorbed]
        margin = model.sums.margins[model.absorbed]
        totals = margin.totals[:, :-1]
        blocks = [*(model.blocks[factor] for factor in model.others), model.slopes]
        tables: list[Cells | Floats] = [*(cells.transposed() for cells in model.cells), totals]
        diagonal = np.empty(model.size)
        taken = np.zeros(len(totals))
        with serial_blas, progress("Standard errors", model.size - len(totals)) as advance:
            for block, table in zip(blocks, tables, strict=True):
                for piece in chunks(block, self.height):
                    columns = self.times(unit_columns(model.size, piece))
                    diagonal[piece] = columns[piece].diagonal()
                    shared = 2 * margin.weights[:, None] * columns[absorbed] + totals @ columns[model.slopes]
                    for other, cells in zip(blocks, model.cells, strict=False):
                        shared += cells.times(columns[other], model.threads)
                    within_block = slice(piece.start - block.start, piece.stop - block.start)
                    taken += _dots_by_level(table, within_block, shared)
                    advance(piece.stop - piece.start)
        diagonal[absorbed] = (self.scale * self._meat_diagonal(model.absorbed) - taken) / margin.weights**2
        return diagonal


def _dots_by_level(table: Cells | Floats, columns: slice, values: Floats) -> Floats:
    """Return each row's sum of B[:, columns] * values. table is B itself, or the cells of its transpose."""
    if not isinstance(table, Cells):
        return (table[:, columns] * values).sum(axis=1)
    starts = table.starts[columns.start : columns.stop + 1]
    cells = slice(starts[0], starts[-1])
    column = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    row = table.columns[cells]
    return np.bincount(row, table.weights[cells] * values[row, column], len(values))


def score_variances(rows: Rows, variances: Floats, shift: Floats, threads: int) -> CrossProducts:
    """Return one batch's share of C, for independent rows whose scores have these variances."""
    # Sums want positive weights, and a level's only row has a score of zero.
    weights = np.maximum(variances, 1e-40 * variances.max() + 1e-300)
    return sums_about(rows.pattern(weights), shift, threads)


class ByRow(Sandwich):
    """The sandwich of independent rows. It holds C as CrossProducts, from `score_variances`."""

    def __init__(self, model: LinearModel, variances: CrossProducts, scale: float) -> None:
        super().__init__(model, scale)
        self._sums = variances

    def _meat_times(self, right: Floats) -> Floats:
        return normal_times(self._sums, right, self.model.threads)

    def _meat_diagonal(self, factor: int) -> Floats:
        return self._sums.margins[factor].weights


@dataclass(frozen=True)
class ClusterScores:
    """S: the sums of the scores by cluster and parameter.

    Attributes
    ----------
    cells : list of Cells, shape (clusters, levels)
        One for each factor.
    numbers : ndarray, shape (clusters, covariates)
    """

    cells: list[Cells]
    numbers: Floats

    @classmethod
    def of(cls, rows: Rows, scores: Floats, clusters: Codes, shift: Floats, threads: int) -> ClusterScores:
        """clusters may be one of the rows' factors, whose table is then a diagonal."""
        is_a_factor = any(factor is clusters for factor in rows.factors)
        totals = np.zeros(clusters.size)
        numbers = np.empty((clusters.size, 0))
        if is_a_factor or rows.covariates:
            by_cluster = rows._replace(factors=[clusters]).pattern(scores)
            (margin,), centres, _ = sum_margins(by_cluster, threads)
            totals = margin.weights
            numbers = margin.totals[:, :-1] + np.outer(totals, centres[:-1] - shift[: len(rows.covariates)])
        cells = [
            Cells.diagonal(totals) if factor is clusters else Cells.of_rows(clusters, factor, scores, threads)
            for factor in rows.factors
        ]
        return cls(cells, numbers)

    def renamed(self, renamed: Ints, size: int) -> ClusterScores:
        """Return the scores with cluster c moved to renamed[c], which are distinct."""
        numbers = np.zeros((size, self.numbers.shape[1]))
        numbers[renamed] = self.numbers
        return ClusterScores([cells.with_rows(renamed, size) for cells in self.cells], numbers)

    def __add__(self, other: ClusterScores) -> ClusterScores:
        cells = [mine.plus(theirs) for mine, theirs in zip(self.cells, other.cells, strict=True)]
        return ClusterScores(cells, self.numbers + other.numbers)


class ByCluster(Sandwich):
    """The sandwich of independent clusters of rows. It holds S, and C = S' S."""

    def __init__(self, model: LinearModel, scores: ClusterScores, scale: float) -> None:
        super().__init__(model, scale)
        self.height = max(model.size, len(scores.numbers))
        self._cells = scores.cells
        self._numbers = scores.numbers

    def _by_cluster(self, right: Floats) -> Floats:
        total = self._numbers @ right[self.model.slopes]
        for cells, block in zip(self._cells, self.model.blocks, strict=True):
            total += cells.times(right[block], self.model.threads)
        return total

    def root_times(self, right: Floats) -> Floats:
        """Return R right, one row a cluster, where V = R' R."""
        with serial_blas:
            return np.sqrt(self.scale) * self._by_cluster(self.model.inverse_times(right))

    def transposed_root_times(self, right: Floats) -> Floats:
        with serial_blas:
            return np.sqrt(self.scale) * self.model.inverse_times(self._by_parameter(right))

    def _by_parameter(self, right: Floats) -> Floats:
        by_level = [cells.transposed_times(right, self.model.threads) for cells in self._cells]
        return np.concatenate([*by_level, self._numbers.T @ right])

    def _meat_times(self, right: Floats) -> Floats:
        return self._by_parameter(self._by_cluster(right))

    def _meat_diagonal(self, factor: int) -> Floats:
        cells = self._cells[factor]
        return np.bincount(cells.columns, cells.weights**2, cells.width)
