"""The iterative route: conjugate gradients on the main block of H, which is never formed.

A step reads every cell once. The preconditioner is the diagonal plus an exact solve on a coarse problem in
which neighbouring columns are merged; the latter carries information along a coast in one step, so the number
of steps hardly grows with its length.
"""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._core.linear import products
from fishpower.linear.banded import Banded, Envelope
from fishpower.linear.cells import Cells

# The residual's norm under the preconditioner falls by this factor.
_TOLERANCE = 1e-11
_MOST_COARSE = 512


class Gradients:
    """The matrix of Banded, for columns whose order along the fleet's grounds is position."""

    def __init__(
        self, cells: Cells, scale: Floats, diagonal: Floats, anchors: Floats, position: Ints, threads: int
    ) -> None:
        self._cells, self._scale, self._diagonal = cells, scale, diagonal + anchors
        self._merged = position // max(8, -(-cells.width // _MOST_COARSE))
        coarse = cells.with_columns(self._merged, int(self._merged.max()) + 1, threads)
        self._coarse = Banded(coarse, scale, np.bincount(self._merged, anchors), Envelope.of(coarse), threads)
        # The diagonal already answers for part of each merged column's mean, which must not count twice.
        self._repeated = 1 / np.bincount(self._merged, self._diagonal)

    def _precondition(self, residual: Floats) -> Floats:
        right = np.bincount(self._merged, residual)
        coarse = self._coarse.solve(right[:, None], 1)[:, 0] - self._repeated * right
        return residual / self._diagonal + coarse.take(self._merged)

    def _apply(self, x: Floats, threads: int) -> Floats:
        return self._diagonal * x - products.through_boats(*self._cells[:3], self._scale, x[:, None], threads)

    def solve(self, right: Floats, most_steps: int, threads: int) -> Floats | None:
        """Return the solution for one right side, or None if the steps run out first."""
        x, residual = np.zeros(len(right)), right.copy()
        direction = self._precondition(residual)
        energy = float(residual @ direction)
        goal = _TOLERANCE**2 * energy
        for _ in range(most_steps):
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
            previous, energy = energy, float(residual @ step)
            direction = step + energy / previous * direction
        return None
