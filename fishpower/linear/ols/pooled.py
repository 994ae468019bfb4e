"""H and z held as a matrix, so that they add over disjoint sets of vessels.

Once a vessel is eliminated, the other effects, their errors and the rank need nothing of it. That lets
fleets pool their logbooks without sharing them, and lets rows grouped by vessel be forgotten as they pass.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fishpower._arrays import Floats, Ints
from fishpower._errors import InputError
from fishpower._machine import require_memory, serial_blas
from fishpower.linear.base import block_slices
from fishpower.linear.crossproducts import Cells, CrossProducts, Margin
from fishpower.linear.ols.laplacian import Laplacian
from fishpower.linear.ols.least_squares import (
    Absorption,
    LinearModel,
    SolvedAbsorption,
    border_scales,
    require_border_memory,
)
from fishpower.linear.ols.schur import ReducedSystem

_MAX_DENSE_ENTRIES = 1 << 22


def without_vessels(sums: CrossProducts) -> CrossProducts:
    """Return the margins of sums, with all the vessels (factor 0) as one and no cell."""
    fleet = sums.margins[0].renamed(np.zeros(sums.sizes[0], np.intp), 1)
    return CrossProducts([fleet, *sums.margins[1:]], {}, sums.shift, sums.gram)


def same_rows(one: CrossProducts, other: CrossProducts) -> bool:
    """Tell whether two results of without_vessels, over the same levels, come from the same rows."""
    if not all(np.array_equal(a.counts, b.counts) for a, b in zip(one.margins, other.margins, strict=True)):
        return False
    other = other.shifted(one.shift)

    def moments(sums: CrossProducts) -> Floats:
        fleet = sums.margins[0]
        return np.block([[fleet.weights[:, None], fleet.totals], [fleet.totals.T, sums.gram]])

    size = np.sqrt(moments(one).diagonal())
    return bool((np.abs(moments(one) - moments(other)) <= 1e-10 * np.outer(size, size)).all())


@dataclass(frozen=True)
class Eliminated:
    """What is left of whole vessels, once they are absorbed.

    Attributes
    ----------
    sums : CrossProducts
        From `without_vessels`.
    upper : csr_array, shape (m, m)
        The upper triangle of [[H, z], [z', within-vessel sum of squares]], over the levels of each other
        factor, the covariates and y. Each vessel's mean is out of it, so no shift changes it.
    n_vessels : int
    """

    sums: CrossProducts
    upper: sparse.csr_array
    n_vessels: int

    @classmethod
    def of(cls, sums: CrossProducts, threads: int) -> Eliminated:
        """Eliminate factor 0."""
        vessels = sums.margins[0]
        count = len(sums.margins)
        scale = 1 / vessels.weights
        means = vessels.totals * scale[:, None]
        cells = {f: sums.cells(0, f) for f in range(1, count)}
        blocks: list[list[sparse.csr_array | None]] = [[None] * count for _ in range(count)]
        for f in range(1, count):
            for g in range(f, count):
                joint = sparse.diags_array(sums.margins[f].weights) if f == g else sums.cells(f, g).sparse()
                blocks[f - 1][g - 1] = joint - _through_vessels(cells[f], cells[g], scale, threads)
            of_numbers = sums.margins[f].totals - cells[f].transposed_times(means, threads)
            blocks[f - 1][-1] = sparse.csr_array(of_numbers)
        blocks[-1][-1] = sparse.csr_array(sums.gram - vessels.totals.T @ means)
        return cls(without_vessels(sums), sparse.triu(sparse.block_array(blocks), format="csr"), len(scale))

    @property
    def blocks(self) -> list[slice]:
        """The rows of each factor (none for the vessels), and then those of the numbers."""
        return block_slices([0, *self.sums.sizes[1:], len(self.sums.shift)])

    def symmetric(self) -> sparse.csr_array:
        return (self.upper + sparse.triu(self.upper, 1).T).tocsr()

    def renamed(self, factor: int, renamed: Ints, size: int) -> Eliminated:
        """Return the same with level l of a factor moved to renamed[l]. Levels that meet are added."""
        sums = self.sums.renamed(factor, renamed, size)
        if sums is self.sums:
            return self
        block = self.blocks[factor]
        before = self.upper.shape[0]
        growth = size - len(renamed)
        targets = np.concatenate(
            [np.arange(block.start), block.start + renamed, np.arange(block.stop, before) + growth]
        )
        move = sparse.csr_array((np.ones(before), targets, np.arange(before + 1)), (before, before + growth))
        return Eliminated(sums, sparse.triu(move.T @ self.symmetric() @ move, format="csr"), self.n_vessels)

    def __add__(self, other: Eliminated) -> Eliminated:
        return Eliminated(self.sums + other.sums, self.upper + other.upper, self.n_vessels + other.n_vessels)

    def laplacian(self, factor: int | None, threads: int) -> Laplacian:
        """Return one factor's block of H.

        A link of strength h between two levels is what a vessel with weight 2h in each would leave, and a
        vessel in a single level leaves nothing. So the block is given to the solver as such vessels.
        """
        if factor is None:
            return Laplacian(Cells.none(0), np.empty(0), np.empty(0), threads)
        block = self.blocks[factor]
        alone = self.sums.margins[factor].weights
        links = sparse.triu(self.upper[block, block], 1, format="coo")
        links.eliminate_zeros()
        starts = np.concatenate([np.arange(0, 2 * links.nnz, 2), 2 * links.nnz + np.arange(len(alone) + 1)])
        columns = np.concatenate([np.column_stack([links.row, links.col]).ravel(), np.arange(len(alone))])
        weights = np.concatenate([np.repeat(-2 * links.data, 2), alone])
        cells = Cells.of_sparse(sparse.csr_array((weights, columns, starts), (len(starts) - 1, len(alone))))
        row_weights = np.concatenate([-4 * links.data, alone])
        return Laplacian(cells, np.bincount(columns, weights), row_weights, threads)


def _through_vessels(left: Cells, right: Cells, scale: Floats, threads: int) -> sparse.csr_array:
    entries = left.width * right.width
    if entries <= _MAX_DENSE_ENTRIES:
        return sparse.csr_array(left.cross(right, scale, threads))
    # Each level is linked to at most all the cells of its vessels, and to at most every level.
    reach = np.bincount(left.columns, np.diff(right.starts)[left.row_of_cell()])
    require_memory(
        48 * np.minimum(reach, right.width).sum(),
        f"The reduced matrix of {left.width:,} by {right.width:,} levels",
        "Use coarser strata, or fit the rows together with no grouping.",
    )
    return (left.sparse().T @ (sparse.diags_array(scale) @ right.sparse())).tocsr()


class PooledLinearModel(LinearModel):
    """The solution of a pooled H. Factor 0 has no level here: `with_vessels` puts some back."""

    def __init__(self, eliminated: Eliminated, threads: int) -> None:
        pooled = eliminated.sums
        sizes = pooled.sizes
        if not (np.isfinite(pooled.gram).all() and np.isfinite(eliminated.upper.data).all()):
            raise InputError("The values are too large to square. Rescale the covariates or the weights.")
        others = sorted(range(1, len(sizes)), key=lambda f: -sizes[f])
        *blocks, numbers = (np.arange(block.start, block.stop) for block in eliminated.blocks)
        rows = np.concatenate([*(blocks[f] for f in others), numbers])
        border = rows[sizes[others[0]] if others else 0 :]
        require_border_memory(len(rows), len(border))
        weights = [pooled.margins[f].weights for f in others[1:]]
        total_weight = pooled.margins[0].weights[0]
        with serial_blas:
            system = ReducedSystem(
                eliminated.laplacian(others[0] if others else None, threads),
                eliminated.symmetric()[:, border][rows].toarray(),
                *border_scales(weights, pooled.shift[:-1], pooled.gram.diagonal()[:-1], total_weight),
            )

        nobody = Margin(*(part[:0] for part in pooled.margins[0]))
        pairs = {(0, f): Cells.none(0)._replace(width=sizes[f]) for f in others}
        sums = CrossProducts([nobody, *pooled.margins[1:]], pairs, pooled.shift, pooled.gram)
        self._solved = SolvedAbsorption(
            Absorption(sums, [0, *others]), system, pooled.n, eliminated.n_vessels
        )
        super().__init__(sums, threads, solved=self._solved)

    def with_vessels(self, sums: CrossProducts) -> LinearModel:
        """Return the model with some whole vessels back in it, from their sums over the same levels."""
        sums = sums.shifted(self.sums.shift)
        solved = self._solved._replace(absorption=Absorption(sums, [0, *self.others]))
        return LinearModel(sums, self.threads, solved=solved)
