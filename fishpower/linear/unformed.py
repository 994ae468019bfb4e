"""The block of H for all the factors but the boats, as an operator. A product reads every cell once."""

from __future__ import annotations

from itertools import combinations, combinations_with_replacement

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._core.linear import graph, unformed
from fishpower._machine import thread_count
from fishpower.linear.cells import Cells
from fishpower.linear.solved import block_slices
from fishpower.linear.sums import Sums


class Unformed:
    """Vectors are rows here: x has the shape (k, width). Factors go by their position in `factors`.

    Each factor's own block is a Laplacian, so a constant over one of its connected components is a null
    vector of H. `held` gives each level the heaviest of its component.
    """

    def __init__(self, sums: Sums, boats: int, factors: list[int], cells: list[Cells], threads: int) -> None:
        self.sums, self.boats, self.factors, self.cells, self._threads = sums, boats, factors, cells, threads
        self.blocks = block_slices(own.width for own in cells)
        self.width, self.scale = self.blocks[-1].stop, 1 / sums.margins[boats].weights
        self.weights = np.concatenate([sums.margins[f].weights for f in factors])
        self.held = np.concatenate(
            [
                block.start + graph.anchor(*graph.components(*own[:2], own.width), self.weights[block])[0]
                for block, own in zip(self.blocks, cells, strict=True)
            ]
        )
        # A level that shares no boat with another of its factor has only zeros in H.
        self.is_linked = np.bincount(self.held, minlength=self.width)[self.held] > 1
        self.active = [k for k, block in enumerate(self.blocks) if self.is_linked[block].any()]
        self._diagonal = np.zeros(self.width)
        for k in self.active:
            self._diagonal[self.blocks[k]] = self.weights[self.blocks[k]]
        self._joint = {
            (k, j): sums.pairs[factors[k], factors[j]]
            for pair in combinations(self.active, 2)
            for k, j in (pair, pair[::-1])
            if (factors[k], factors[j]) in sums.pairs
        }
        self.n_cells = sum(
            len(own.columns) for own in (*(cells[k] for k in self.active), *self._joint.values())
        )

    @property
    def threads(self) -> int:
        return thread_count(self._threads)

    def times(self, x: Floats) -> Floats:
        if x.ndim != 2 or not 0 < len(x) <= unformed.MOST_VECTORS or x.shape[1] != self.width:
            raise ValueError(f"expected a few rows of {self.width} values, got the shape {x.shape}")
        if not self.active:
            return np.zeros(x.shape)
        starts = [block.start for block in self.blocks]
        return unformed.times(
            [(*self.cells[k][:3], 0, starts[k]) for k in self.active],
            [(*own[:3], starts[k], starts[j]) for (k, j), own in self._joint.items()],
            self.scale,
            self._diagonal,
            np.ascontiguousarray(x, float),
            self.threads,
        )

    def diagonal(self) -> Floats:
        taken = np.concatenate([unformed.squares(*own, self.scale) for own in self.cells])
        return np.maximum(self.weights - taken, 1e-12 * self.weights) * self.is_linked

    def merged(self, groups: list[Ints]) -> tuple[Floats, Ints]:
        """Return Z' H Z, where Z joins the levels of each factor into these groups, and each level's row."""
        numbered = [np.unique(own, return_inverse=True)[1] for own in groups]
        sizes = [int(own.max()) + 1 for own in numbered]
        blocks = block_slices(sizes)
        row = np.concatenate([block.start + own for block, own in zip(blocks, numbered, strict=True)])
        matrix = np.zeros((sum(sizes), sum(sizes)))
        for (k, j), own in self._joint.items():
            some = own.with_columns(numbered[j], sizes[j], self.threads)
            cell = (numbered[k] * sizes[j]).repeat(np.diff(some.starts)) + some.columns
            joint = np.bincount(cell, some.weights, sizes[k] * sizes[j]).reshape(sizes[k], sizes[j])
            matrix[blocks[k], blocks[j]], matrix[blocks[j], blocks[k]] = joint, joint.T
        np.fill_diagonal(matrix, np.bincount(row, self._diagonal))
        cells = {k: self.cells[k].with_columns(numbered[k], sizes[k], self.threads) for k in self.active}
        for k, j in combinations_with_replacement(self.active, 2):
            matrix[blocks[k], blocks[j]] -= cells[k].cross(cells[j], self.scale, self.threads)
            if j != k:
                matrix[blocks[j], blocks[k]] = matrix[blocks[k], blocks[j]].T
        return matrix, row


def summed_by(group: Ints, x: Floats, count: int) -> Floats:
    """Return x Z, where Z puts each level in its group."""
    return np.array([np.bincount(group, own, count) for own in x]).reshape(len(x), count)
