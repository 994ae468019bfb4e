"""What the rest of the package asks of solved normal equations, with a ridge or without.

The equations are E x = Y, with E = X' W X. E is singular, so only some differences of levels are estimable.
Null probes, which are a few random null vectors of E, tell which.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Container, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Self

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._core.linear import glm
from fishpower._machine import thread_count
from fishpower.linear.codes import Codes, for_kernel
from fishpower.linear.crossproducts import CrossProducts, Rows

# Null probes have entries of order 1. Rounding moves them by far less than this, a dependency by far more.
PROBE_TOLERANCE = 1e-6


def comparable_groups(probes: Floats, counts: Ints) -> Ints:
    """Group the levels on which the null probes agree: the difference of two is estimable just then."""
    if np.abs(probes - probes[0]).max() <= PROBE_TOLERANCE:
        return np.ones(len(counts), np.int64)
    group = np.zeros(len(counts), np.int64)
    for probe in probes.T:
        order = np.lexsort((probe, group))
        parted = (np.diff(probe[order]) > PROBE_TOLERANCE) | (np.diff(group[order]) != 0)
        group[order] = np.concatenate([[0], np.cumsum(parted)])
    return number_by_rows(group, counts)


def number_by_rows(group: Ints, counts: Ints) -> Ints:
    """Renumber groups from 1 by falling number of rows; among equals, by their first level."""
    _, first, group = np.unique(group, return_index=True, return_inverse=True)
    number = np.empty(len(first), np.int64)
    number[np.lexsort((first, -np.bincount(group, counts)))] = np.arange(1, len(first) + 1)
    return number[group]


def block_slices(sizes: Iterable[int]) -> list[slice]:
    return [slice(*bounds) for bounds in pairwise(accumulate(sizes, initial=0))]


def parameter_blocks(sums: CrossProducts) -> list[slice]:
    """Return the parameters of each factor, and then the slopes."""
    return block_slices([*sums.sizes, len(sums.shift) - 1])


def codes_and_origins(factors: Sequence[Codes], skipped: Container[int] = ()) -> tuple[list[Ints], list[int]]:
    """Return the codes of the factors that are not skipped, and the place of each one's code 0.

    The levels of all the factors are counted in turn.
    """
    blocks = block_slices(factor.size for factor in factors)
    read = [f for f in range(len(factors)) if f not in skipped]
    codes = [for_kernel(factors[f].values, np.int32) for f in read]
    return codes, [blocks[f].start - factors[f].first for f in read]


def design_matrix(rows: Rows, shift: Floats) -> glm.Design:
    """Return X, whose columns are each factor's levels and then the covariates less shift."""
    codes, origins = codes_and_origins(rows.factors)
    return glm.Design(
        codes=codes,
        origin=np.array(origins, np.int64),
        numbers=[for_kernel(covariate, np.float64) for covariate in rows.covariates],
        shift=for_kernel(shift, np.float64),
        size=sum(factor.size for factor in rows.factors) + len(rows.covariates),
        n=len(rows.y),
    )


def product(rows: Rows, shift: Floats, x: Floats, threads: int) -> Floats:
    """Return X x."""
    return design_matrix(rows, shift).times(for_kernel(x, np.float64), thread_count(threads))


class NormalEquations(ABC):
    """Solved normal equations. G is a generalised inverse of their matrix.

    The parameters are the levels of each factor in turn, and then slopes on the covariates less sums.shift.

    Attributes
    ----------
    sums : CrossProducts
    blocks : list of slice
        The parameters of each factor.
    slopes : slice
    size : int
        The number of parameters.
    coefficients : ndarray, shape (size,)
        One of the many solutions.
    n, rank, df_residual : int
    rss : float
    rank_is_exact : bool
        If not, rank is an upper bound.
    """

    coefficients: Floats
    n: int
    rank: int
    df_residual: int
    rss: float
    rank_is_exact = True  # or else an upper bound

    def __init__(self, sums: CrossProducts, threads: int) -> None:
        self.sums = sums
        self._threads = threads
        *self.blocks, self.slopes = parameter_blocks(sums)
        self.size = self.slopes.stop

    @property
    def threads(self) -> int:
        return thread_count(self._threads)

    @abstractmethod
    def inverse_times(self, right: Floats) -> Floats:
        """Return G right, for right of shape (size, k)."""

    @abstractmethod
    def inverse_diagonal(self, block: slice) -> Floats:
        """Return the diagonal of G over one of `blocks`, or over some slopes."""

    @property
    @abstractmethod
    def null_probes(self) -> Floats:
        """Generic null vectors: c' coefficients is estimable when c' null_probes is zero."""

    @abstractmethod
    def estimable_slopes(self) -> Flags: ...

    @property
    @abstractmethod
    def nearly_dependent(self) -> bool: ...

    @property
    @abstractmethod
    def is_deficient(self) -> bool:
        """Whether some combination of fitted levels has no determined predictor."""

    def step_for(self, gradient: Floats) -> Floats:
        """Return G gradient, as closely as a step of Newton's method needs it."""
        return self.inverse_times(gradient[:, None])[:, 0]

    def inverse_within(self, block: slice, right: Floats) -> Floats:
        """Return G[block, block] right."""
        whole = np.zeros((self.size, right.shape[1]))
        whole[block] = right
        return self.inverse_times(whole)[block]

    def is_affordable(self, count: int) -> bool:
        """Whether so many columns of G, or entries of its diagonal, can be had in reasonable time."""
        return True

    def best_route_for(self, count: int) -> Self:
        """Return the same model on the best route to so many columns of G. Its G may be another."""
        return self

    def groups(self, factor: int) -> Ints:
        """Return each level's group of comparable levels, numbered from 1 by falling number of rows."""
        return comparable_groups(self.null_probes[self.blocks[factor]], self.sums.margins[factor].counts)

    def predictor(self, rows: Rows, coefficients: Floats | None = None) -> Floats:
        """Return X coefficients, for rows coded as the model's levels. Their y is not read."""
        x = self.coefficients if coefficients is None else coefficients
        return product(rows, self.sums.shift, x, self.threads)
