"""The main block of H: the second largest factor after the boats are eliminated.

    L = diag(B' 1) - B' diag(1 / w) B

is the Laplacian of the graph that joins two levels when one boat fished both. Its null space is known with no
arithmetic: one constant for each connected component. Holding the heaviest level of each component at zero
leaves a positive definite system, so the rank of this block never rests on a threshold.

Two routes solve it, chosen by their cost on the cells at hand: `banded` and `gradients`.
"""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._core.linear import graph, products
from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower._machine import fits_in_memory, thread_count
from fishpower.linear.banded import Banded, Envelope
from fishpower.linear.cells import Cells
from fishpower.linear.gradients import Gradients

# Costs in operations of BLAS: (for each cell, for each call).
REORDERING_COST = (1200.0, 2e7)
STEP_COST = (60.0, 5e6)
_USUAL_STEPS = 50
_MOST_STEPS = 20_000
_SMOOTHING_PASSES = 3


def along_grounds(cells: Cells, scale: Floats, weights: Floats, threads: int) -> Ints:
    """Return each column's position: by distance from one end, smoothed over each one's boats."""
    place = graph.depths(*cells).astype(float)
    for _ in range(_SMOOTHING_PASSES):
        place = products.through_boats(*cells[:3], scale, place[:, None], threads) / weights
    position = np.empty(cells.width, np.int32)
    position[np.argsort(place, kind="stable")] = np.arange(cells.width)
    return position


class Laplacian:
    """A generalised inverse of L. Every boat has a cell; weights and boat_weights are B' 1 and B 1."""

    def __init__(self, cells: Cells, weights: Floats, boat_weights: Floats, threads: int) -> None:
        self.cells, self._weights, self._scale, self._threads = cells, weights, 1 / boat_weights, threads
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
        return Banded(cells, self._scale, self._in_order(self._anchors), self._envelope, self.threads)

    @lazy
    def _gradients(self) -> Gradients:
        return Gradients(self.cells, self._scale, self._weights, self._anchors, self._position, self.threads)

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
        most_steps = int(min(_MOST_STEPS, 2 * envelope.flops / step)) if can_factorise else _MOST_STEPS
        x = np.empty_like(right)
        for column in range(right.shape[1]):
            solved = self._gradients.solve(right[:, column], most_steps, self.threads)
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

    def inverse_quadratic(self, cells: Cells, boat_weights: Floats) -> Floats:
        """Return b' L^- b / w^2 for each boat of cells. The boats must be among those that L was made of."""
        if len(cells.columns) == 0:
            return np.zeros(cells.boats)
        quadratic = self._banded.inverse_quadratic(self._cells_in_order(cells), self.threads)
        return quadratic / boat_weights**2 - self._excess[cells.columns[cells.starts[:-1]]]
