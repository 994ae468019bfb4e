"""The route with no dense border: conjugate gradients on all the factors but the absorbed one.

H is singular, and the iteration takes it as it is. Its null space is found in two parts:

1. A constant over each connected component of a factor and the absorbed one, which needs no arithmetic.
2. All the rest (a year inside its cells, a chain of lone rows). A random u less a solution of H x = H u is a
   random null vector, so every null vector is constant on the groups of levels where a few of those agree.
   On those groups H is small, and a pivoted Cholesky factorisation gives its rank and its null space.

One level is then held at zero for each null vector. That makes one symmetric generalised inverse, Q H^- Q',
where Q takes null vectors off a solution until those levels are zero. Where the groups are too many to
factorise, the random null vectors still tell what is estimable, but the rank has only an upper bound.
"""

from __future__ import annotations

from copy import copy
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import lapack

from fishpower._arrays import Flags, Floats, Ints
from fishpower._core.linear import graph, unformed
from fishpower._errors import InputError
from fishpower.linear.base import PROBE_TOLERANCE, comparable_groups
from fishpower.linear.crossproducts import CrossProducts
from fishpower.linear.ols.preconditioner import Preconditioner, SchurOperator, summed_by
from fishpower.linear.ols.schur import N_PROBES, independent_columns

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The residual's norm under the preconditioner falls by this factor. While every step is fast the residual is
# as large as the error, and the second serves.
_TOLERANCE, FAST_TOLERANCE = 1e-11, 1e-9
# Enough for Newton's method, whose next step mends what is left. Near the maximum its gradient is so small
# beside the weights that rounding would put the others out of reach.
_ROUGH_TOLERANCE = 1e-5
# At most this share of a variance is missing. It is the square of the error in the solution.
VARIANCE_ERROR = 5e-8
_MAX_STEPS = 3000
# The coarse problem is set up once a step leaves more than this share of the residual's squared norm.
SLOW_STEP = 0.2
MAX_GROUPS = 3000
_ROUNDING = 1e-11


class NotConvergedError(InputError):
    """Conjugate gradients ran out of steps, or lost their accuracy."""

    def __init__(self) -> None:
        super().__init__(
            "The fit did not converge, so there is no result. Its large factors are very weakly linked or "
            "nearly repeat each other: leave one out, merge its rare levels, or use less extreme weights."
        )


class MultiwayCG:
    """A generalised inverse of an unformed H.

    The columns of `first` are solved for in the same steps as the null vectors, which is nearly free:
    `response` is H^- first, and `explained` first' H^- first. squares are those columns' sums of squares
    before the boats were eliminated, beside which the residuals are to be small.
    """

    def __init__(self, matrix: SchurOperator, first: Floats, squares: Floats) -> None:
        self.matrix, self.width, self._preconditioner = matrix, matrix.width, Preconditioner(matrix)
        random = np.random.default_rng(1979).standard_normal((N_PROBES, self.width)) * matrix.is_linked
        right = np.vstack([matrix.times(random), self._balanced(first.T)])
        sizes = np.append(random**2 @ matrix.weights, squares)
        x, residual = np.zeros(right.shape), right.copy()
        try:
            self._begin(right, sizes, random, x, residual, fast=True)
        except NotConvergedError:
            self._preconditioner.add_coarse()
            self._begin(right, sizes, random, x, residual, fast=False)
        self._take_first(right[N_PROBES:], x[N_PROBES:], residual[N_PROBES:])

    def reweighted(self, matrix: SchurOperator, first: Floats, squares: Floats) -> MultiwayCG:
        """Return the inverse of the same cells under other weights, which have the same null space.

        It serves Newton's steps. How hard the new H is has not been learned, as its variances would need.
        """
        other, matrix.held = copy(self), self.matrix.held
        MultiwayCG._solve_first(other, matrix, first, squares)
        return other

    def _solve_first(self, matrix: SchurOperator, first: Floats, squares: Floats) -> None:
        self.matrix, self._preconditioner = (
            matrix,
            Preconditioner(matrix, self._preconditioner.neighbourhoods),
        )
        right, x = self._balanced(first.T), np.zeros(first.shape[::-1])
        residual = right.copy()
        for some in _pieces(len(right)):
            self._descend(x[some], residual[some], self._tolerance**2 * squares[some])
        self._take_first(right, x, residual)

    def _take_first(self, right: Floats, x: Floats, residual: Floats) -> None:
        self.response = self._settled(x).T
        # With the residual's term, the error is of second order, and cannot pass for a covariate's own part.
        self.explained = right @ x.T + x @ residual.T

    def _begin(
        self, right: Floats, sizes: Floats, random: Floats, x: Floats, residual: Floats, *, fast: bool
    ) -> None:
        """Solve from x on, find the null space, and learn how hard H is from the steps of a random vector."""
        self._tolerance = FAST_TOLERANCE if fast else _TOLERANCE
        for some in _pieces(len(right)):
            goals = self._tolerance**2 * sizes[some]
            steps = self._descend(x[some], residual[some], goals, must_be_fast=fast)
            if not fast:  # a dozen fast steps cannot drift
                residual[some] = self._checked_residual(right[some], x[some], goals)
            if some.start == 0:
                self.steps, self._least_eigenvalue = len(steps), _min_ritz_value(steps)
        self._find_null_space(self._levelled(random - x[:N_PROBES]))

    def _levelled(self, x: Floats) -> Floats:
        return x - x.take(self.matrix.held, axis=1)

    def _balanced(self, right: Floats) -> Floats:
        return right - summed_by(self.matrix.held, right, self.width)

    def _settled(self, x: Floats) -> Floats:
        """Return x Q'."""
        x = self._levelled(x)
        return x - (x[:, self._pinned] @ self._null).take(self._group, axis=1) if len(self._pinned) else x

    def _find_null_space(self, probes: Floats) -> None:
        matrix = self.matrix
        self.rank = int(np.count_nonzero(matrix.held != np.arange(self.width)))
        self.rank_is_exact, self._probes = True, np.zeros(probes.shape)
        self._pinned: Ints = np.empty(0, np.intp)
        if np.abs(probes).max() <= PROBE_TOLERANCE:
            return
        groups = [comparable_groups(probes.T[own], matrix.weights[own]) for own in matrix.blocks]
        if sum(int(own.max()) for own in groups) > MAX_GROUPS:
            found = int(np.linalg.matrix_rank(probes, PROBE_TOLERANCE * self.width**0.5))
            self.rank = min(self.rank - found, self.width - _min_nullity(matrix.sums))
            self.rank_is_exact, self._probes = False, probes
            # The projection that then precedes each solve leaves this much rounding, which no step removes.
            self._tolerance = float(np.clip(1e-15 / self._least_eigenvalue**2, FAST_TOLERANCE, 1e-7))
            return
        small, self._group = matrix.merged(groups)
        # The groups of the levels already held stay at zero.
        free = np.setdiff1d(np.arange(len(small)), self._group[matrix.held])
        scale = 1 / np.sqrt(np.bincount(self._group, matrix.weights)[free])
        scaled = small[np.ix_(free, free)] * np.outer(scale, scale)
        basis, triangle = independent_columns(scaled)
        dependent = np.setdiff1d(np.arange(len(free)), basis)
        self._null = np.zeros((len(dependent), len(small)))
        self._null[np.arange(len(dependent)), free[dependent]] = 1
        if len(basis) and len(dependent):
            solved = lapack.dpotrs(triangle, scaled[np.ix_(basis, dependent)], lower=1)[0]
            self._null[:, free[basis]] = -(scale[basis, None] * solved / scale[dependent]).T
        self._pinned = np.unique(self._group, return_index=True)[1][free[dependent]]
        self.rank -= len(dependent)
        left = self._settled(probes)
        # What is left was no null vector, but a direction so weak that the steps never reached it.
        if np.abs(left).max() > 100 * PROBE_TOLERANCE:
            raise NotConvergedError
        self._probes = probes - left

    def null_vectors(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.standard_normal((self.width, count))[self.matrix.held] + self._probes.T[:, :count]

    def null_basis(self) -> csr_array:
        """Return columns that span the null space, if the rank is exact."""
        from scipy.sparse import csr_array, eye_array, hstack

        component = np.unique(self.matrix.held, return_inverse=True)[1]
        parts = [eye_array(int(component.max()) + 1, format="csr")[component]]
        if len(self._pinned):
            parts.append(csr_array(np.where(np.abs(self._null) > _ROUNDING, self._null, 0).T)[self._group])
        return hstack(parts, format="csr")

    def independent(self) -> Flags:
        """Tell the columns that are not held at zero."""
        if not self.rank_is_exact:
            raise InputError(
                "The large factors repeat each other in too many ways to tell which of their levels are "
                "redundant. Leave out a factor that is nested in another, or merge levels with few rows."
            )
        kept = self.matrix.held != np.arange(self.width)
        kept[self._pinned] = False
        return kept

    def _reachable(self, right: Floats) -> tuple[Floats, Floats]:
        """Return right Q, for which there is a solution, and the squared norms to judge residuals by."""
        right = np.ascontiguousarray(right)
        sizes, right = right**2 @ (1 / self.matrix.weights), self._balanced(right)
        if len(self._pinned):
            right[:, self._pinned] -= summed_by(self._group, right, self._null.shape[1]) @ self._null.T
            right = self._balanced(right)
        smoothed = self._preconditioner.times(right)
        sizes = np.maximum(sizes, _dots(right, smoothed))
        if self.rank_is_exact:
            return right, sizes
        # With no basis of the null space, Q' is the projection that is orthogonal under the preconditioner M.
        # It takes r to M H^- H M^-1 r, and the steps can keep M x as they go.
        image, x, projected = self.matrix.times(smoothed), np.zeros(right.shape), np.zeros(right.shape)
        self._descend(x, image.copy(), _TOLERANCE**2 * sizes, unsmoothed=projected)
        self._checked_residual(image, x, _TOLERANCE**2 * sizes)
        return projected, sizes

    def solve_roughly(self, right: Floats) -> Floats:
        return self.solve(right, _ROUGH_TOLERANCE)

    def solve(self, right: Floats, tolerance: float = 0.0) -> Floats:
        """Return H^- right, for right of shape (width, k)."""
        x, share = np.zeros(right.shape[::-1]), max(tolerance, self._tolerance) ** 2
        for some in _pieces(len(x)):
            reachable, sizes = self._reachable(right.T[some])
            self._descend(x[some], reachable.copy(), share * sizes)
            self._checked_residual(reachable, x[some], share * sizes)
        return self._settled(x).T

    def quadratic(self, right: Floats) -> Floats:
        """Return right' H^- right for a few dozen columns, in about half the steps of a solve."""
        used = np.flatnonzero(self._balanced(right.T).any(axis=1))
        reachable, x, residual = np.zeros((3, len(used), self.width))
        # What is missing is at most the residual's squared norm over the least eigenvalue.
        share = max(VARIANCE_ERROR * self._least_eigenvalue, self._tolerance**2)
        for some in _pieces(len(used)):
            reachable[some], sizes = self._reachable(right.T[used[some]])
            residual[some] = reachable[some]
            self._descend(x[some], residual[some], share * sizes)
        found = np.zeros((right.shape[1], right.shape[1]))
        if len(used):
            rest = self._preconditioner.times(residual)
            found[np.ix_(used, used)] = reachable @ x.T + (x + rest) @ residual.T
        return (found + found.T) / 2

    def _checked_residual(self, right: Floats, x: Floats, goals: Floats) -> Floats:
        """The running residual drifts from the true one, so the answer is checked afresh."""
        true = right - self.matrix.times(x)
        if not (_dots(true, self._preconditioner.times(true)) <= 1e4 * goals).all():
            raise NotConvergedError
        return true

    def _descend(
        self,
        x: Floats,
        residual: Floats,
        goals: Floats,
        *,
        must_be_fast: bool = False,
        unsmoothed: Floats | None = None,
    ) -> list[tuple[float, float]]:
        """Step in place until the residuals' squared norms meet the goals. Return row 0's coefficients."""
        direction, rough = self._preconditioner.times(residual), residual.copy()
        energy = _dots(residual, direction)
        steps: list[tuple[float, float]] = []
        for step in range(_MAX_STEPS):
            if not (going := energy > goals).any():
                return steps
            image = self.matrix.times(direction)
            curvature = _dots(direction, image)
            if not (curvature[going] > 0).all():
                break
            length = np.divide(energy, curvature, out=np.zeros(len(x)), where=going)
            unformed.advance(x, residual, direction, image, length)
            smoothed = self._preconditioner.times(residual)
            previous, energy = energy, _dots(residual, smoothed)
            kept = np.divide(energy, previous, out=np.zeros(len(x)), where=going)
            if must_be_fast and step >= 2 and kept.max() > SLOW_STEP:
                break
            direction *= kept[:, None]
            direction += smoothed
            if going[0]:
                steps.append((length[0], kept[0]))
            if unsmoothed is not None:
                unsmoothed += length[:, None] * rough
                rough = residual + kept[:, None] * rough
        raise NotConvergedError


def _min_ritz_value(steps: list[tuple[float, float]]) -> float:
    """The steps' coefficients make Lanczos's tridiagonal matrix, whose extreme eigenvalues are those of H."""
    if len(steps) < 2:
        return 1.0
    lengths, kept = np.array(steps).T
    diagonal = 1 / lengths + np.append(0, kept / lengths)[:-1]
    beside = (np.sqrt(kept) / lengths)[:-1]
    return min(1.0, float(lapack.dsterf(diagonal, beside)[0].min()))


def _pieces(count: int) -> list[slice]:
    return [slice(start, start + unformed.MOST_VECTORS) for start in range(0, count, unformed.MOST_VECTORS)]


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->i", left, right)


def _min_nullity(sums: CrossProducts) -> int:
    """Each component of two factors gives a null vector, and those of a tree of pairs are independent."""
    counts = {pair: graph.components(*cells[:2], cells.width)[1] for pair, cells in sums.pairs.items()}
    tree, total = list(range(len(sums.sizes))), 0
    for f, g in sorted(counts, key=counts.__getitem__, reverse=True):
        if tree[f] != tree[g]:
            tree, total = [tree[f] if root == tree[g] else root for root in tree], total + counts[f, g]
    return total
