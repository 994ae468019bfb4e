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

from typing import TYPE_CHECKING, NamedTuple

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
_TOLERANCE = 1e-11
FAST_TOLERANCE = 1e-9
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


def _levelled(held: Ints, x: Floats) -> Floats:
    """Take each component's constant off the rows of x, so that its held level is zero."""
    return x - x.take(held, axis=1)


def _balanced(held: Ints, right: Floats) -> Floats:
    """The transpose of `_levelled`: make the rows of right sum to zero over each component."""
    return right - summed_by(held, right, len(held))


class NullSpace(NamedTuple):
    """The null space of H: the components' constants, and d further vectors that are constant on groups.

    Attributes
    ----------
    held : ndarray of int, shape (width,)
        For each level, the one of its component that is held at zero.
    rank : int
        Of H.
    probes : ndarray, shape (N_PROBES, width)
        Random null vectors, beyond the constants.
    is_exact : bool
        If not, rank is an upper bound, and only the probes know of the further vectors.
    group : ndarray of int, shape (width,)
    vectors : ndarray, shape (d, groups)
    pinned : ndarray of int, shape (d,)
        The level that is held at zero for each vector.
    """

    held: Ints
    rank: int
    probes: Floats
    is_exact: bool = True
    group: Ints = np.empty(0, np.intp)
    vectors: Floats = np.empty((0, 0))
    pinned: Ints = np.empty(0, np.intp)

    def project_out(self, x: Floats) -> Floats:
        """Return x Q'."""
        x = _levelled(self.held, x)
        return x - (x[:, self.pinned] @ self.vectors).take(self.group, axis=1) if len(self.pinned) else x

    def make_consistent(self, right: Floats) -> Floats:
        """Return right Q, for which there is a solution."""
        right = _balanced(self.held, right)
        if len(self.pinned):
            right[:, self.pinned] -= summed_by(self.group, right, self.vectors.shape[1]) @ self.vectors.T
            right = _balanced(self.held, right)
        return right

    def basis(self) -> csr_array:
        """Return columns that span the null space, if it is exact."""
        from scipy.sparse import csr_array, eye_array, hstack

        component = np.unique(self.held, return_inverse=True)[1]
        parts = [eye_array(int(component.max()) + 1, format="csr")[component]]
        if len(self.pinned):
            vectors = np.where(np.abs(self.vectors) > _ROUNDING, self.vectors, 0)
            parts.append(csr_array(vectors.T)[self.group])
        return hstack(parts, format="csr")


def _find_null_space(matrix: SchurOperator, probes: Floats) -> NullSpace:
    """Find it from random null vectors that are zero at the held levels."""
    rank = int(np.count_nonzero(matrix.held != np.arange(matrix.width)))
    if np.abs(probes).max() <= PROBE_TOLERANCE:
        return NullSpace(matrix.held, rank, np.zeros(probes.shape))
    groups = [comparable_groups(probes.T[block], matrix.weights[block]) for block in matrix.blocks]
    if sum(int(group.max()) for group in groups) > MAX_GROUPS:
        found = int(np.linalg.matrix_rank(probes, PROBE_TOLERANCE * matrix.width**0.5))
        rank = min(rank - found, matrix.width - _min_nullity(matrix.sums))
        return NullSpace(matrix.held, rank, probes, is_exact=False)

    small, group = matrix.merged(groups)
    # The groups of the levels already held stay at zero.
    free = np.setdiff1d(np.arange(len(small)), group[matrix.held])
    scale = 1 / np.sqrt(np.bincount(group, matrix.weights)[free])
    scaled = small[np.ix_(free, free)] * np.outer(scale, scale)
    basis, triangle = independent_columns(scaled)
    dependent = np.setdiff1d(np.arange(len(free)), basis)
    vectors = np.zeros((len(dependent), len(small)))
    vectors[np.arange(len(dependent)), free[dependent]] = 1
    if len(basis) and len(dependent):
        solved = lapack.dpotrs(triangle, scaled[np.ix_(basis, dependent)], lower=1)[0]
        vectors[:, free[basis]] = -(scale[basis, None] * solved / scale[dependent]).T
    pinned = np.unique(group, return_index=True)[1][free[dependent]]
    space = NullSpace(matrix.held, rank - len(dependent), probes, group=group, vectors=vectors, pinned=pinned)
    left = space.project_out(probes)
    # What is left was no null vector, but a direction so weak that the steps never reached it.
    if np.abs(left).max() > 100 * PROBE_TOLERANCE:
        raise NotConvergedError
    return space._replace(probes=probes - left)


class Convergence(NamedTuple):
    """How hard H is to solve, as the steps for a random vector showed.

    Attributes
    ----------
    tolerance : float
        The factor by which a solve lowers the residual's norm.
    steps : int
    min_eigenvalue : float
        The least above zero, of H under its preconditioner.
    """

    tolerance: float
    steps: int
    min_eigenvalue: float


class _Iterates(NamedTuple):
    """Systems x H = right, on their way to a solution.

    Attributes
    ----------
    right, x, residual : ndarray, shape (k, width)
    """

    right: Floats
    x: Floats
    residual: Floats

    @classmethod
    def at_zero(cls, right: Floats) -> _Iterates:
        return cls(right, np.zeros(right.shape), right.copy())


class MultiwayCG:
    """A generalised inverse of an unformed H.

    Parameters
    ----------
    matrix : SchurOperator
    first : ndarray, shape (width, k)
        Right sides that are solved in the same steps as the null vectors, which is nearly free.
    squares : ndarray, shape (k,)
        Their sums of squares before absorbing, beside which the residuals are to be small.
    like : MultiwayCG, optional
        That of the same cells under other weights, which has the same null space. Its convergence is borrowed
        too, which serves Newton's steps but not variances.

    Attributes
    ----------
    preconditioner : Preconditioner
    null_space : NullSpace
    convergence : Convergence
    response : ndarray, shape (width, k)
        H^- first.
    explained : ndarray, shape (k, k)
        first' H^- first.
    width, rank : int
    """

    def __init__(
        self, matrix: SchurOperator, first: Floats, squares: Floats, like: MultiwayCG | None = None
    ) -> None:
        self.matrix = matrix
        self.width = matrix.width
        self.preconditioner: Preconditioner = Preconditioner(matrix, like.preconditioner if like else None)
        if like is None:
            solved, null_space, convergence = self._solve_with_probes(first, squares)
        else:
            null_space = like.null_space
            convergence = like.convergence
            solved = _Iterates.at_zero(_balanced(null_space.held, first.T))
            for some in _pieces(len(squares)):
                self._descend(solved.x[some], solved.residual[some], convergence.tolerance**2 * squares[some])
        self.null_space: NullSpace = null_space
        self.convergence: Convergence = convergence
        self.rank = null_space.rank
        self.response = null_space.project_out(solved.x).T
        # With the residual's term, the error is of second order, and cannot pass for a covariate's own part.
        self.explained = solved.right @ solved.x.T + solved.x @ solved.residual.T

    def _solve_with_probes(self, first: Floats, squares: Floats) -> tuple[_Iterates, NullSpace, Convergence]:
        """Solve for first, and for H u with random u. The coarse problem is added if the steps are slow."""
        matrix = self.matrix
        random = np.random.default_rng(1979).standard_normal((N_PROBES, self.width)) * matrix.is_linked
        systems = _Iterates.at_zero(np.vstack([matrix.times(random), _balanced(matrix.held, first.T)]))
        sizes = np.append(random**2 @ matrix.weights, squares)
        try:
            found = self._attempt(systems, sizes, random, fast=True)
        except NotConvergedError:
            self.preconditioner.add_coarse()
            found = self._attempt(systems, sizes, random, fast=False)
        return _Iterates(*(part[N_PROBES:] for part in systems)), *found

    def _attempt(
        self, systems: _Iterates, sizes: Floats, random: Floats, *, fast: bool
    ) -> tuple[NullSpace, Convergence]:
        """Solve the systems in place, from where they stand. The first few are those of H random."""
        right, x, residual = systems
        tolerance = FAST_TOLERANCE if fast else _TOLERANCE
        histories = []
        for some in _pieces(len(right)):
            goals = tolerance**2 * sizes[some]
            histories.append(self._descend(x[some], residual[some], goals, must_be_fast=fast))
            if not fast:  # a dozen fast steps cannot drift
                residual[some] = self._checked_residual(right[some], x[some], goals)
        min_eigenvalue = _min_ritz_value(histories[0])
        null_space = _find_null_space(self.matrix, _levelled(self.matrix.held, random - x[:N_PROBES]))
        if not null_space.is_exact:
            # The projection that then precedes each solve leaves this much rounding, which no step removes.
            tolerance = float(np.clip(1e-15 / min_eigenvalue**2, FAST_TOLERANCE, 1e-7))
        return null_space, Convergence(tolerance, len(histories[0]), min_eigenvalue)

    def null_vectors(self, rng: np.random.Generator, count: int) -> Floats:
        return (
            rng.standard_normal((self.width, count))[self.null_space.held]
            + self.null_space.probes.T[:, :count]
        )

    def independent(self) -> Flags:
        """Tell the columns that are not held at zero."""
        if not self.null_space.is_exact:
            raise InputError(
                "The large factors repeat each other in too many ways to tell which of their levels are "
                "redundant. Leave out a factor that is nested in another, or merge levels with few rows."
            )
        kept = self.null_space.held != np.arange(self.width)
        kept[self.null_space.pinned] = False
        return kept

    def _reachable(self, right: Floats) -> tuple[Floats, Floats]:
        """Return right Q, for which there is a solution, and the squared norms to judge residuals by."""
        right = np.ascontiguousarray(right)
        sizes = right**2 @ (1 / self.matrix.weights)
        right = self.null_space.make_consistent(right)
        smoothed = self.preconditioner.times(right)
        sizes = np.maximum(sizes, _dots(right, smoothed))
        if self.null_space.is_exact:
            return right, sizes
        # With no basis of the null space, Q' is the projection that is orthogonal under the preconditioner M.
        # It takes r to M H^- H M^-1 r, and the steps can keep M x as they go.
        image = self.matrix.times(smoothed)
        x = np.zeros(right.shape)
        projected = np.zeros(right.shape)
        self._descend(x, image.copy(), _TOLERANCE**2 * sizes, unsmoothed=projected)
        self._checked_residual(image, x, _TOLERANCE**2 * sizes)
        return projected, sizes

    def solve_roughly(self, right: Floats) -> Floats:
        return self.solve(right, _ROUGH_TOLERANCE)

    def solve(self, right: Floats, tolerance: float = 0.0) -> Floats:
        """Return H^- right, for right of shape (width, k)."""
        x = np.zeros(right.shape[::-1])
        share = max(tolerance, self.convergence.tolerance) ** 2
        for some in _pieces(len(x)):
            reachable, sizes = self._reachable(right.T[some])
            self._descend(x[some], reachable.copy(), share * sizes)
            self._checked_residual(reachable, x[some], share * sizes)
        return self.null_space.project_out(x).T

    def quadratic(self, right: Floats) -> Floats:
        """Return right' H^- right for a few dozen columns, in about half the steps of a solve."""
        used = np.flatnonzero(_balanced(self.null_space.held, right.T).any(axis=1))
        reachable, x, residual = np.zeros((3, len(used), self.width))
        # What is missing is at most the residual's squared norm over the least eigenvalue.
        share = max(VARIANCE_ERROR * self.convergence.min_eigenvalue, self.convergence.tolerance**2)
        for some in _pieces(len(used)):
            reachable[some], sizes = self._reachable(right.T[used[some]])
            residual[some] = reachable[some]
            self._descend(x[some], residual[some], share * sizes)
        found = np.zeros((right.shape[1], right.shape[1]))
        if len(used):
            rest = self.preconditioner.times(residual)
            found[np.ix_(used, used)] = reachable @ x.T + (x + rest) @ residual.T
        return (found + found.T) / 2

    def _checked_residual(self, right: Floats, x: Floats, goals: Floats) -> Floats:
        """The running residual drifts from the true one, so the answer is checked afresh."""
        true = right - self.matrix.times(x)
        if not (_dots(true, self.preconditioner.times(true)) <= 1e4 * goals).all():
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
        direction = self.preconditioner.times(residual)
        rough = residual.copy()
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
            smoothed = self.preconditioner.times(residual)
            previous = energy
            energy = _dots(residual, smoothed)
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
    tree = list(range(len(sums.sizes)))
    total = 0
    for f, g in sorted(counts, key=counts.__getitem__, reverse=True):
        if tree[f] != tree[g]:
            tree = [tree[f] if root == tree[g] else root for root in tree]
            total = total + counts[f, g]
    return total
