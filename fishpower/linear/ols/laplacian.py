"""The main block of H: the second largest factor, after the largest is absorbed.

    L = diag(B' 1) - B' diag(1 / w) B

is the Laplacian of the graph that joins two levels when one absorbed level meets both, as two strata are
joined by a vessel that fished both. Its null space is known with no arithmetic: one constant for each
connected component. Holding the heaviest level of each component at zero leaves a positive definite system,
so the rank of this block never rests on a threshold.

`Laplacian` chooses between two routes, by their cost on the cells at hand.

- `Banded` assembles L in panels along its diagonal, and factorises it. With h the height of the panels,
  storage is n h, and the factorisation takes n h^2 operations. Fleets keep to their grounds, so h is far
  below n once the columns are in a good order. At worst the matrix is dense.
- `LaplacianCG` runs conjugate gradients, and never forms L. A step reads every cell once. The preconditioner
  is the diagonal plus an exact solve on a coarse problem in which neighbouring columns are merged; the latter
  carries information along a coast in one step, so the number of steps hardly grows with its length.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._core.linear import cholesky, eliminate, graph, products
from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower._machine import fits_in_memory, require_memory, thread_count
from fishpower.linear.crossproducts import AS_GIVEN, Cells

# One scattered update of H costs about as much as this many inside BLAS.
THIN_COST = 16.0
# A pivot this far below its diagonal entry has lost too many digits to give effects good to 1e-6.
MIN_PIVOT = 1e-11
# Conjugate gradients stop when the residual's norm under the preconditioner has fallen by this factor.
_TOLERANCE = 1e-11
_MAX_COARSE = 512
_USUAL_STEPS = 50
_MAX_STEPS = 20_000
# Costs in operations of BLAS: (for each cell, for each call).
REORDERING_COST = (1200.0, 2e7)
STEP_COST = (60.0, 5e6)
_SMOOTHING_PASSES = 3


class Envelope(NamedTuple):
    """Where the panels lie, and what they cost.

    Attributes
    ----------
    offsets : ndarray of int, shape (panels + 1,)
        Where each panel starts among the stored values.
    ends : ndarray of int, shape (panels,)
        The row of L at which each panel ends.
    flops : float
        Of the factorisation.
    """

    offsets: Ints
    ends: Ints
    flops: float

    @classmethod
    def of(cls, cells: Cells, position: Ints = AS_GIVEN) -> Envelope:
        """Lay out the panels for the columns as they are, or for each moved to its position."""
        return cls(*eliminate.lay_out(cells.starts, cells.columns, cells.width, position))

    @property
    def bytes(self) -> int:
        return 8 * int(self.offsets[-1])


class Banded:
    """The Cholesky factor of diag(B' 1 + anchors) - B' diag(scale) B, held in an envelope's panels.

    The anchors make that matrix positive definite.
    """

    def __init__(
        self, cells: Cells, scale: Floats, *, anchors: Floats, envelope: Envelope, threads: int
    ) -> None:
        require_memory(
            2 * envelope.bytes,
            f"Factorising the reduced matrix of {cells.width:,} levels",
            "Use coarser strata, or ask for the estimates alone with se=None.",
        )
        self._width = cells.width
        self._envelope = envelope
        self._inverted: Floats | None = None
        offsets, ends, _ = envelope
        self._factor = eliminate.assemble(*cells[:3], scale, offsets, ends, anchors, THIN_COST, threads)
        if not cholesky.factorise(self._factor, offsets, ends, MIN_PIVOT, threads):
            raise InputError(
                "Parts of the fleet are linked only by rows whose weights are too small, beside the others, "
                "for the arithmetic to compare them. Give those rows weight 0, or use less extreme weights."
            )

    def solve(self, right: Floats, threads: int) -> Floats:
        if right.ndim != 2 or len(right) != self._width:
            raise ValueError("the right side needs one row a column of the matrix")
        x = np.array(right, float, order="C")
        cholesky.solve(self._factor, *self._envelope[:2], x, threads)
        return x

    def _inverse(self, threads: int) -> Floats:
        if self._inverted is None:
            inverse = self._factor.copy()
            cholesky.invert(inverse, self._envelope.offsets, self._envelope.ends, threads)
            self._inverted = inverse
        return self._inverted

    def inverse_diagonal(self, threads: int) -> Floats:
        return cholesky.diagonal(self._inverse(threads), *self._envelope[:2])

    def inverse_quadratic(self, cells: Cells, threads: int) -> Floats:
        """Return b' Z b for each row b of cells, Z being the inverse. The rows must be among B's."""
        offsets, ends, _ = self._envelope
        if cells.width != self._width or (Envelope.of(cells).ends > ends).any():
            raise InputError(
                "These vessels link strata that the fit does not. Give the rows that were fitted."
            )
        return cholesky.quadratic(self._inverse(threads), offsets, ends, *cells[:3], threads)


class LaplacianCG:
    """Conjugate gradients on the matrix of Banded. position is the columns' order along the fleet's grounds.

    It holds the cells, the diagonal and the factorised coarse problem.
    """

    def __init__(
        self, cells: Cells, scale: Floats, diagonal: Floats, *, anchors: Floats, position: Ints, threads: int
    ) -> None:
        self._cells = cells
        self._scale = scale
        self._diagonal = diagonal + anchors
        self._merged = position // max(8, -(-cells.width // _MAX_COARSE))
        coarse = cells.with_columns(self._merged, int(self._merged.max()) + 1, threads)
        anchors = np.bincount(self._merged, anchors)
        self._coarse = Banded(coarse, scale, anchors=anchors, envelope=Envelope.of(coarse), threads=threads)
        # The diagonal already answers for part of each merged column's mean, which must not count twice.
        self._repeated = 1 / np.bincount(self._merged, self._diagonal)

    def _precondition(self, residual: Floats) -> Floats:
        right = np.bincount(self._merged, residual)
        coarse = self._coarse.solve(right[:, None], 1)[:, 0] - self._repeated * right
        return residual / self._diagonal + coarse.take(self._merged)

    def _apply(self, x: Floats, threads: int) -> Floats:
        return self._diagonal * x - products.through_levels(
            *self._cells[:3], self._scale, x[:, None], threads
        )

    def solve(self, right: Floats, max_steps: int, threads: int) -> Floats | None:
        """Return the solution for one right side, or None if the steps run out first."""
        x = np.zeros(len(right))
        residual = right.copy()
        direction = self._precondition(residual)
        energy = float(residual @ direction)
        goal = _TOLERANCE**2 * energy
        for _ in range(max_steps):
            if energy <= goal:
                # The running residual drifts from the true one, so the answer is checked afresh.
                true = right - self._apply(x, threads)
                return x if true @ self._precondition(true) <= 1e2 * goal else None
            image = self._apply(direction, threads)
            curvature = float(direction @ image)
            if not curvature > 0:
                return None
            x += energy / curvature * direction
            residual -= energy / curvature * image
            step = self._precondition(residual)
            previous = energy
            energy = float(residual @ step)
            direction = step + energy / previous * direction
        return None


def along_grounds(cells: Cells, scale: Floats, weights: Floats, threads: int) -> Ints:
    """Return each column's position: by distance from one end, smoothed over its neighbours."""
    distance = graph.depths(*cells).astype(float)
    for _ in range(_SMOOTHING_PASSES):
        distance = products.through_levels(*cells[:3], scale, distance[:, None], threads) / weights
    position = np.empty(cells.width, np.int32)
    position[np.argsort(distance, kind="stable")] = np.arange(cells.width)
    return position


class Laplacian:
    """A generalised inverse of L. weights is B' 1 and row_weights B 1, and every row of B has a cell.

    Attributes
    ----------
    cells : Cells
        B.
    component : ndarray of int, shape (width,)
        Each column's connected component.
    n_components : int
    """

    def __init__(self, cells: Cells, weights: Floats, row_weights: Floats, threads: int) -> None:
        self.cells = cells
        self._weights = weights
        self._scale = 1 / row_weights
        self._threads = threads
        self.component, self.n_components = graph.components(cells.starts, cells.columns, cells.width)
        self._held, self._anchors = graph.anchor(self.component, self.n_components, weights)

    @property
    def threads(self) -> int:
        return thread_count(self._threads)

    @property
    def rank(self) -> int:
        return self.cells.width - self.n_components

    def independent(self) -> Flags:
        """Tell the columns that are not held at zero."""
        return self._held != np.arange(self.cells.width)

    def null_vectors(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.standard_normal((self.n_components, count))[self.component]

    def _price(self, cost: tuple[float, float]) -> float:
        return cost[0] * len(self.cells.columns) + cost[1]

    @lazy
    def _given(self) -> Envelope:
        return Envelope.of(self.cells)

    @lazy
    def _position(self) -> Ints:
        return along_grounds(self.cells, self._scale, self._weights, self.threads)

    @lazy
    def _reordered(self) -> Envelope:
        return Envelope.of(self.cells, self._position)

    @lazy
    def _reorders(self) -> bool:
        worth_trying = self._given.flops > 2 * self._price(REORDERING_COST)
        return worth_trying and self._reordered.flops + self._price(REORDERING_COST) / 2 < self._given.flops

    @property
    def _envelope(self) -> Envelope:
        return self._reordered if self._reorders else self._given

    @lazy
    def _banded(self) -> Banded:
        cells = self._cells_in_order(self.cells)
        anchors = self._in_order(self._anchors)
        return Banded(cells, self._scale, anchors=anchors, envelope=self._envelope, threads=self.threads)

    @lazy
    def _cg(self) -> LaplacianCG:
        return LaplacianCG(
            self.cells,
            self._scale,
            self._weights,
            anchors=self._anchors,
            position=self._position,
            threads=self.threads,
        )

    def _cells_in_order(self, cells: Cells) -> Cells:
        return cells.with_columns(self._position, cells.width, self.threads) if self._reorders else cells

    def _in_order(self, values: Floats) -> Floats:
        if not self._reorders:
            return values
        moved = np.empty_like(values)
        moved[self._position] = values
        return moved

    def _as_given(self, values: Floats) -> Floats:
        return values[self._position] if self._reorders else values

    def _iterate(self, right: Floats) -> Floats | None:
        """Return the solution by conjugate gradients, or None where the direct route is the better one."""
        step = self._price(STEP_COST) * right.shape[1]
        envelope = self._envelope
        can_factorise = fits_in_memory(2 * envelope.bytes)
        if "_banded" in vars(self) or (can_factorise and envelope.flops <= _USUAL_STEPS * step):
            return None
        max_steps = int(min(_MAX_STEPS, 2 * envelope.flops / step)) if can_factorise else _MAX_STEPS
        x = np.empty_like(right)
        for column in range(right.shape[1]):
            solved = self._cg.solve(right[:, column], max_steps, self.threads)
            if solved is None and can_factorise:
                return None
            if solved is None:
                raise InputError(
                    f"The fit did not converge, and solving it directly needs {envelope.bytes / 2**29:,.1f} "
                    "GiB of memory. The fleet is very weakly linked: use coarser strata."
                )
            x[:, column] = solved
        return x

    def solve(self, right: Floats) -> Floats:
        """Return L^- right, which is zero at the held levels."""
        if right.size == 0:
            return np.zeros(right.shape)
        x = self._iterate(right)
        if x is None:
            x = self._as_given(self._banded.solve(self._in_order(right), self.threads))
        return x - x.take(self._held, axis=0)

    @lazy
    def _excess(self) -> Floats:
        """An anchor of weight a adds 1 / a to every entry of the inverse within its component."""
        return 1 / self._weights[self._held]

    def inverse_diagonal(self) -> Floats:
        return self._as_given(self._banded.inverse_diagonal(self.threads)) - self._excess

    def inverse_quadratic(self, cells: Cells, row_weights: Floats) -> Floats:
        """Return b' L^- b / w^2 for each row b of cells. The rows must be among B's."""
        if len(cells.columns) == 0:
            return np.zeros(cells.height)
        quadratic = self._banded.inverse_quadratic(self._cells_in_order(cells), self.threads)
        return quadratic / row_weights**2 - self._excess[cells.columns[cells.starts[:-1]]]
