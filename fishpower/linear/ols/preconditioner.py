"""H for all the factors but the absorbed one, as an operator, and a preconditioner for it.

A product with H reads every cell once. The preconditioner is a cheap likeness of its inverse: it sets the
number of steps, and never the answer. Two things slow conjugate gradients on a real fleet, and each has its
part here:

- Few skippers change vessel, so the graph of the two is nearly a tree. A factor with so few cells gets an
  approximate Cholesky factor of its own block of H; any other gets the diagonal.
- Vessels keep to their grounds, so a slope along the coast is barely determined. The levels of every factor
  are joined into a few hundred neighbourhoods, and H is solved exactly on those.
"""

from __future__ import annotations

from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy.linalg import lapack

from fishpower._arrays import Floats, Ints
from fishpower._core.linear import approx_cholesky, graph, unformed
from fishpower._machine import thread_count
from fishpower.linear.base import block_slices
from fishpower.linear.crossproducts import Cells, CrossProducts
from fishpower.linear.ols.schur import independent_columns

# A factor with no more levels than this keeps them all in the coarse problem.
NEIGHBOURHOODS = 384
_THIN_CELLS_A_LEVEL = 4
_FREE_VOTES = 2
_MAX_VOTES = 30


class SchurOperator:
    """H, never formed. Vectors are rows here: x has the shape (k, width).

    Each factor's own block is a Laplacian, so a constant over one of its components is a null vector.

    Attributes
    ----------
    sums : CrossProducts
    absorbed : int
    factors : list of int
        The other factors. The lists below go by position in this one.
    cells : list of Cells
        Of the absorbed factor with each.
    blocks : list of slice
    scale : ndarray, shape (absorbed levels,)
        1 / w.
    weights : ndarray, shape (width,)
    held : ndarray of int, shape (width,)
        For each level, the heaviest of its component.
    is_linked : ndarray of bool, shape (width,)
        False for a level that is alone in its component, and so has only zeros in H.
    active : list of int
        The positions of the factors that have a linked level.
    width, n_cells : int
    """

    def __init__(
        self, sums: CrossProducts, absorbed: int, factors: list[int], cells: list[Cells], *, threads: int
    ) -> None:
        self.sums = sums
        self.absorbed = absorbed
        self.factors = factors
        self.cells = cells
        self._threads = threads
        self.blocks = block_slices(table.width for table in cells)
        self.width = self.blocks[-1].stop
        self.scale = 1 / sums.margins[absorbed].weights
        self.weights = np.concatenate([sums.margins[f].weights for f in factors])
        self.held = self._heaviest_of_components()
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
        tables = [*(cells[k] for k in self.active), *self._joint.values()]
        self.n_cells = sum(len(table.columns) for table in tables)

    def _heaviest_of_components(self) -> Ints:
        held = []
        for block, cells in zip(self.blocks, self.cells, strict=True):
            component, count = graph.components(cells.starts, cells.columns, cells.width)
            held.append(block.start + graph.anchor(component, count, self.weights[block])[0])
        return np.concatenate(held)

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
            [(*table[:3], starts[k], starts[j]) for (k, j), table in self._joint.items()],
            self.scale,
            self._diagonal,
            np.ascontiguousarray(x, float),
            self.threads,
        )

    def diagonal(self) -> Floats:
        taken = np.concatenate([unformed.squares(*table, self.scale) for table in self.cells])
        return np.maximum(self.weights - taken, 1e-12 * self.weights) * self.is_linked

    def merged(self, groups: list[Ints]) -> tuple[Floats, Ints]:
        """Return Z' H Z, where Z joins the levels of each factor into these groups, and each level's row."""
        numbered = [np.unique(group, return_inverse=True)[1] for group in groups]
        sizes = [int(group.max()) + 1 for group in numbered]
        blocks = block_slices(sizes)
        row = np.concatenate([block.start + group for block, group in zip(blocks, numbered, strict=True)])
        matrix = np.zeros((sum(sizes), sum(sizes)))
        for (k, j), table in self._joint.items():
            some = table.with_columns(numbered[j], sizes[j], self.threads)
            cell = (numbered[k] * sizes[j]).repeat(np.diff(some.starts)) + some.columns
            joint = np.bincount(cell, some.weights, sizes[k] * sizes[j]).reshape(sizes[k], sizes[j])
            matrix[blocks[k], blocks[j]] = joint
            matrix[blocks[j], blocks[k]] = joint.T
        np.fill_diagonal(matrix, np.bincount(row, self._diagonal))
        cells = {k: self.cells[k].with_columns(numbered[k], sizes[k], self.threads) for k in self.active}
        for k, j in combinations_with_replacement(self.active, 2):
            matrix[blocks[k], blocks[j]] -= cells[k].cross(cells[j], self.scale, self.threads)
            if j != k:
                matrix[blocks[j], blocks[k]] = matrix[blocks[k], blocks[j]].T
        return matrix, row


def summed_by(group: Ints, x: Floats, count: int) -> Floats:
    """Return x Z, where Z puts each level in its group."""
    return np.array([np.bincount(group, vector, count) for vector in x]).reshape(len(x), count)


class _CoarseProblem:
    """H on the neighbourhoods, factorised.

    Attributes
    ----------
    neighbourhoods : list of ndarray of int, shape (levels,)
        For each factor, the neighbourhood of each level.
    """

    def __init__(self, matrix: SchurOperator, neighbourhoods: list[Ints], diagonal: Floats) -> None:
        self.neighbourhoods = neighbourhoods
        coarse, self._row = matrix.merged(neighbourhoods)
        scale = 1 / np.sqrt(np.bincount(self._row, matrix.weights))
        self._basis, self._triangle = independent_columns(coarse * np.outer(scale, scale))
        self._scale = scale[self._basis]
        # The diagonal already answers for part of each neighbourhood's mean, which must not count twice.
        self._repeated = _reciprocal(np.bincount(self._row, diagonal))

    def add_correction(self, residual: Floats, x: Floats) -> None:
        if len(self._basis):
            right = summed_by(self._row, residual, len(self._repeated))
            coarse = -self._repeated * right
            solved = lapack.dpotrs(self._triangle, (self._scale * right[:, self._basis]).T, lower=1)[0]
            coarse[:, self._basis] += self._scale * solved.T
            x += coarse.take(self._row, axis=1)


class Preconditioner:
    """An approximate Cholesky factor or a diagonal for each factor, and perhaps a coarse problem.

    like is the preconditioner of the same cells under other weights, which lends its neighbourhoods.

    Attributes
    ----------
    coarse : _CoarseProblem or None
    """

    def __init__(self, matrix: SchurOperator, like: Preconditioner | None = None) -> None:
        self._matrix = matrix
        self._diagonal = matrix.diagonal()
        self._approximate = {}
        for k in matrix.active:
            cells = matrix.cells[k]
            is_thin = len(cells.columns) <= min(_THIN_CELLS_A_LEVEL * (cells.height + cells.width), 1 << 29)
            if is_thin and cells.width > NEIGHBOURHOODS:
                self._approximate[k] = approx_cholesky.factorise(*cells)
                self._diagonal[matrix.blocks[k]] = 0
        self._inverse = _reciprocal(self._diagonal)
        self.coarse: _CoarseProblem | None = None
        if like and like.coarse:
            self.coarse = _CoarseProblem(matrix, like.coarse.neighbourhoods, self._diagonal)

    def add_coarse(self) -> None:
        self.coarse = _CoarseProblem(self._matrix, _neighbourhoods(self._matrix), self._diagonal)

    def times(self, residual: Floats) -> Floats:
        matrix = self._matrix
        x = residual * self._inverse
        for k, factor in self._approximate.items():
            block = matrix.blocks[k]
            nodes = matrix.cells[k].width + matrix.cells[k].height
            x[:, block] = approx_cholesky.solve(*factor, residual[:, block], nodes, matrix.threads)
        if self.coarse:
            self.coarse.add_correction(residual, x)
        return x


def _reciprocal(values: Floats) -> Floats:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


def _neighbourhoods(matrix: SchurOperator) -> list[Ints]:
    """Label the levels of each factor. Labels spread from seeds over the two factors that meet most."""
    sums = matrix.sums
    factors = matrix.factors
    large = [f for f in factors if sums.sizes[f] > NEIGHBOURHOODS]
    labels: dict[int, Ints] = {}
    if large:
        # A skipper may change coast with his vessel, so the absorbed factor is the last choice.
        pairs = list(combinations(large, 2)) or [(matrix.absorbed, large[0])]
        f, g = max(pairs, key=lambda pair: sums.n_shared(*pair))
        labels[f], labels[g] = _spread(sums.cells(f, g), sums.cells(g, f), sums.margins[g].weights)
        labels |= {h: _vote(sums.cells(h, g), labels[g]) for h in large if h not in labels}
    return [labels.get(f, np.arange(sums.sizes[f])) for f in factors]


def _spread(cells: Cells, transposed: Cells, weights: Floats) -> tuple[Ints, Ints]:
    """Return the labels of the rows and columns of cells. NEIGHBOURHOODS stands for none."""
    columns = np.full(cells.width, NEIGHBOURHOODS, np.int32)
    waits = np.random.default_rng(1987).exponential(size=cells.width) / np.sqrt(weights)
    columns[np.argpartition(waits, NEIGHBOURHOODS)[:NEIGHBOURHOODS]] = np.arange(NEIGHBOURHOODS)
    for votes in range(1, _MAX_VOTES + 1):
        rows = _vote(cells, columns)
        left = columns == NEIGHBOURHOODS
        voted = _vote(transposed, rows)
        # The first votes round the neighbourhoods off; more would let a few swallow the rest.
        columns = voted if votes <= _FREE_VOTES else np.where(left, voted, columns)
        if votes >= _FREE_VOTES and np.count_nonzero(columns == NEIGHBOURHOODS) in (0, left.sum()):
            break
    return _vote(cells, columns), columns


def _vote(cells: Cells, labels: Ints) -> Ints:
    return unformed.vote(*cells[:3], labels, NEIGHBOURHOODS)
