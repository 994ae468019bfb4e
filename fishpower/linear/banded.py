"""The direct route: assemble the main block of H in panels along its diagonal, and factorise it.

With h the height of the panels, storage is n h, and the factorisation takes n h^2 operations. Fleets keep to
their grounds, so h is far below n once the columns are in a good order. At worst the matrix is dense.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._core.linear import cholesky, eliminate
from fishpower._errors import InputError
from fishpower._machine import require_memory
from fishpower.linear.cells import AS_GIVEN, Cells

# One scattered update of H costs about as much as this many inside BLAS.
THIN_COST = 16.0
# A pivot this far below its diagonal entry has lost too many digits to give effects good to 1e-6.
LEAST_PIVOT = 1e-11


class Envelope(NamedTuple):
    """Where the panels lie, and what they cost."""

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
        offsets, ends, _ = envelope
        self._factor = eliminate.assemble(*cells[:3], scale, offsets, ends, anchors, THIN_COST, threads)
        if not cholesky.factorise(self._factor, offsets, ends, LEAST_PIVOT, threads):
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
        """Return b' Z b for each boat of cells, Z being the inverse. The boats must be among those in H."""
        offsets, ends, _ = self._envelope
        if cells.width != self._width or (Envelope.of(cells).ends > ends).any():
            raise InputError(
                "These vessels link strata that the fit does not. Give the rows that were fitted."
            )
        return cholesky.quadratic(self._inverse(threads), offsets, ends, *cells[:3], threads)
