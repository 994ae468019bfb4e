"""The direct route: assemble the main block of H in panels along its diagonal, and factorise it.

With h the height of the panels, storage is n h, and the factorisation takes n h^2 operations. Fleets keep to
their grounds, so h is far below n once the columns are in a good order. At worst the matrix is dense.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._core import cholesky, eliminate, graph
from fishpower._errors import InputError
from fishpower._machine import require_memory
from fishpower.linear.cells import AS_GIVEN, Cells

PANEL = cholesky.PANEL_WIDTH
# One scattered update of H costs about as much as this many inside BLAS.
THIN_COST = 16.0
# A pivot this far below its diagonal entry has lost too many digits to give effects good to 1e-6.
_LEAST_PIVOT = 1e-11


class Envelope(NamedTuple):
    """Where the panels lie, and what they cost."""

    offsets: Ints
    ends: Ints
    flops: float

    @classmethod
    def of(cls, cells: Cells, position: Ints = AS_GIVEN) -> Envelope:
        """Lay out the panels for the columns as they are, or for each moved to its position."""
        last, assembly = graph.spans(cells.starts, cells.columns, cells.width, position)
        tops = np.arange(0, cells.width, PANEL, dtype=np.int64)
        reach = np.maximum.accumulate(np.maximum.reduceat(last, tops)).astype(np.int64)
        ends = np.minimum((reach // PANEL + 1) * PANEL, cells.width)
        heights = ends - tops
        sizes = heights * np.minimum(heights, PANEL)
        offsets = np.zeros(len(ends) + 1, np.int64)
        np.cumsum(sizes, out=offsets[1:])
        # Fresh memory costs about as much an entry as a hundred operations.
        return cls(offsets, ends, assembly + float(sizes @ (heights + 100.0)))

    @property
    def bytes(self) -> int:
        return 8 * int(self.offsets[-1])

    def diagonal_places(self) -> Ints:
        panel, within = np.divmod(np.arange(self.ends[-1]), PANEL)
        return self.offsets[panel] + within * (self.ends[panel] - panel * PANEL + 1)


class Banded:
    """diag(B' 1 + anchors) - B' diag(scale) B, which the anchors make positive definite."""

    def __init__(
        self, cells: Cells, scale: Floats, anchors: Floats, envelope: Envelope, threads: int
    ) -> None:
        require_memory(
            2 * envelope.bytes,
            f"Factorising the reduced matrix of {cells.width:,} levels",
            "Use coarser strata, or ask for the estimates alone with se=None.",
        )
        self._width, self._envelope = cells.width, envelope
        self._inverted: Floats | None = None
        self._factor = eliminate.assemble(
            *cells[:3], scale, _by_reach(cells), *envelope[:2], anchors, THIN_COST, threads
        )
        self._places = envelope.diagonal_places()
        before = self._factor[self._places]
        definite = cholesky.factorise(self._factor, *envelope[:2], threads)
        if not definite or not (self._factor[self._places] ** 2 >= _LEAST_PIVOT * before).all():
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
        return self._inverse(threads)[self._places]

    def inverse_quadratic(self, cells: Cells, threads: int) -> Floats:
        """Return b' Z b for each boat of cells, Z being the inverse. The boats must be among those in H."""
        offsets, ends, _ = self._envelope
        if cells.width != self._width or (Envelope.of(cells).ends > ends).any():
            raise InputError(
                "These vessels link strata that the fit does not. Give the rows that were fitted."
            )
        return cholesky.quadratic(
            self._inverse(threads), offsets, ends, *cells[:3], _by_reach(cells), threads
        )


def _by_reach(cells: Cells) -> Ints:
    """Order the boats by their last column: neighbours then work on the same rows of a panel."""
    return np.argsort(cells.columns.take(cells.starts[1:] - 1), kind="stable").astype(np.int64)
