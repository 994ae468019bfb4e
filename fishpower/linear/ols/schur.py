"""The reduced system H x = z, solved by blocks.

    H = | L   C |      L: the main factor, a graph Laplacian (or all the factors: see `multiway_cg`)
        | C'  D |      the border: every further factor, and the covariates

The border's Schur complement S = D - C' L^- C is small and dense. Every dependency that connectedness does
not show (nested factors, stratum = year - vessel, a covariate constant within vessels) lies in S. A pivoted
Cholesky factorisation finds it. S is scaled by the diagonal of E, so the threshold has no units.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from fishpower._arrays import Flags, Floats, Ints
from fishpower._lazy import lazy

# A column is dependent when the others leave less than this share of its sum of squares. Rounding leaves
# about 1e-15 times the number of columns.
RANK_TOLERANCE = 1e-10
# Between the two, a column counts, but rounding may reach the eighth digit of the effects.
_SMALL_PIVOT = 1e-8
N_PROBES = 3
_NO_BORDER = np.empty(0), np.empty(0, np.intp), np.empty((0, 0))


class MainBlock(Protocol):
    """A generalised inverse of L."""

    @property
    def rank(self) -> int: ...
    def solve(self, right: Floats) -> Floats: ...
    def independent(self) -> Flags: ...
    def null_vectors(self, rng: np.random.Generator, count: int) -> Floats: ...


class ReducedSystem:
    """H and z, factorised.

    Parameters
    ----------
    main : MainBlock
    edge : ndarray, shape (n_main + border + 1, border + 1)
        The border's columns of H and then z. The last row ends in the sum of squares within absorbed levels.
    norms : ndarray, shape (border,)
        The border's diagonal in E.
    units : ndarray, shape (border,)
        A typical size of each of its columns: 1 for a level.
    solved : (ndarray, ndarray), optional
        L^- C and C' L^- C, where they are known already. C is the edge's rows for the main factor.

    Attributes
    ----------
    coefficients : ndarray, shape (n_main + border,)
    n_main, rank : int
    rss : float
    """

    def __init__(
        self,
        main: MainBlock,
        edge: Floats,
        norms: Floats,
        units: Floats,
        *,
        solved: tuple[Floats, Floats] | None = None,
    ) -> None:
        self.main = main
        self.units = units
        self.n_main = n = len(edge) - edge.shape[1]
        response = main.solve(edge[:n]) if solved is None else solved[0]
        schur = edge[n:] - (edge[:n].T @ response if solved is None else solved[1])
        self._response = response[:, :-1]
        self._schur = schur[:-1, :-1]
        self.coefficients = response[:, -1]
        rss = schur[-1, -1]
        self._scale, self._basis, self._triangle = _NO_BORDER
        if len(norms):
            self._scale = 1 / np.sqrt(np.where(norms > 0, norms, 1))
            scaled = self._schur * np.outer(self._scale, self._scale)
            self._basis, self._triangle = independent_columns(scaled)
            border = self._solve_border(schur[:-1, -1:])[:, 0]
            self.coefficients = np.concatenate([self.coefficients - self._response @ border, border])
            rss -= schur[:-1, -1] @ border
        self.rss = max(0.0, float(rss))
        self.rank = main.rank + len(self._basis)

    @property
    def nearly_dependent(self) -> bool:
        return len(self._basis) > 0 and bool(self._triangle[-1, -1] ** 2 < _SMALL_PIVOT)

    def independent(self) -> Flags:
        """Tell a largest set of independent columns."""
        return np.append(self.main.independent(), np.isin(np.arange(len(self._scale)), self._basis))

    def _solve_border(self, right: Floats) -> Floats:
        x = np.zeros(right.shape)
        if len(self._basis) and right.size:
            scale = self._scale[self._basis, None]
            x[self._basis] = scale * lapack.dpotrs(self._triangle, scale * right[self._basis], lower=1)[0]
        return x

    def _extend(self, border: Floats) -> Floats:
        return np.concatenate([-self._response @ border, border])

    def solve(self, right: Floats, solve_main: Callable[[Floats], Floats] | None = None) -> Floats:
        """Return H^- right. solve_main stands in for main.solve."""
        main = right[: self.n_main]
        x = self._extend(self._solve_border(right[self.n_main :] - self._response.T @ main))
        if main.any():
            x[: self.n_main] += (solve_main or self.main.solve)(main)
        return x

    @lazy
    def border_root(self) -> Floats:
        """T, with H^- = T T' plus L^- in the main block."""
        root = np.zeros((len(self._scale), len(self._basis)))
        if len(self._basis):
            inverse = np.tril(lapack.dtrtri(self._triangle, lower=1)[0])
            root[self._basis] = self._scale[self._basis, None] * inverse.T
        return self._extend(root)

    @lazy
    def null_probes(self) -> Floats:
        """A few generic null vectors of H.

        A contrast is estimable when it is orthogonal to the null space. One that is not is orthogonal to a
        random null vector with probability zero, so a few stand for a basis of any size.
        """
        rng = np.random.default_rng(1987)
        free = rng.standard_normal((len(self._scale), N_PROBES)) / self.units[:, None]
        free[self._basis] = 0
        probes = self._extend(free - self._solve_border(self._schur @ free))
        probes[: self.n_main] += self.main.null_vectors(rng, N_PROBES)
        return probes


def independent_columns(scaled: Floats) -> tuple[Ints, Floats]:
    """Return a largest independent set of columns, and their Cholesky factor in a lower triangle."""
    # LAPACK accepts its first pivot whatever the tolerance.
    if scaled.diagonal().max(initial=0) <= RANK_TOLERANCE:
        return _NO_BORDER[1:]
    triangle, pivots, rank, _ = lapack.dpstrf(scaled, tol=RANK_TOLERANCE, lower=1)
    return pivots[:rank] - 1, np.asfortranarray(triangle[:rank, :rank])
