"""A cheap likeness of the inverse of an unformed H. It sets the number of steps, and never the answer.

Two things slow conjugate gradients on a real fleet, and each has its part here:

- Few skippers change vessel, so the graph of the two is nearly a tree. A factor with so few cells gets an
  approximate Cholesky factor of its own block of H; any other gets the diagonal.
- Vessels keep to their grounds, so a slope along the coast is barely determined. The levels of every factor
  are joined into a few hundred neighbourhoods, and H is solved exactly on those.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._core.linear import thinned, unformed
from fishpower._scipy import lapack
from fishpower.linear.cells import Cells
from fishpower.linear.reduced import independent_columns
from fishpower.linear.unformed import Unformed, summed_by

# A factor with no more levels than this keeps them all in the coarse problem.
NEIGHBOURHOODS = 384
_THIN_CELLS_A_LEVEL = 4
_FREE_VOTES, _MOST_VOTES = 2, 30


class Preconditioner:
    def __init__(self, matrix: Unformed, neighbourhoods: list[Ints] | None = None) -> None:
        """Given the neighbourhoods of another with the same cells, it has a coarse problem from the start."""
        self._matrix, self._diagonal, self.neighbourhoods = matrix, matrix.diagonal(), neighbourhoods
        self._thinned = {
            k: thinned.factorise(*cells)
            for k in matrix.active
            if (cells := matrix.cells[k]).width > NEIGHBOURHOODS
            and len(cells.columns) <= min(_THIN_CELLS_A_LEVEL * (cells.boats + cells.width), 1 << 29)
        }
        for k in self._thinned:
            self._diagonal[matrix.blocks[k]] = 0
        self._inverse = _reciprocal(self._diagonal)
        if neighbourhoods:
            self.add_coarse()

    def add_coarse(self) -> None:
        self.neighbourhoods = self.neighbourhoods or _neighbourhoods(self._matrix)
        coarse, self._row = self._matrix.merged(self.neighbourhoods)
        scale = 1 / np.sqrt(np.bincount(self._row, self._matrix.weights))
        self._basis, self._triangle = independent_columns(coarse * np.outer(scale, scale))
        self._scale = scale[self._basis]
        # The diagonal already answers for part of each neighbourhood's mean, which must not count twice.
        self._repeated = _reciprocal(np.bincount(self._row, self._diagonal))

    def times(self, residual: Floats) -> Floats:
        matrix, x = self._matrix, residual * self._inverse
        for k, factor in self._thinned.items():
            block, nodes = matrix.blocks[k], matrix.cells[k].width + matrix.cells[k].boats
            x[:, block] = thinned.solve(*factor, residual[:, block], nodes, matrix.threads)
        if self.neighbourhoods and len(self._basis):
            right = summed_by(self._row, residual, len(self._repeated))
            coarse = -self._repeated * right
            solved = lapack.dpotrs(self._triangle, (self._scale * right[:, self._basis]).T, lower=1)[0]
            coarse[:, self._basis] += self._scale * solved.T
            x += coarse.take(self._row, axis=1)
        return x


def _reciprocal(values: Floats) -> Floats:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


def _neighbourhoods(matrix: Unformed) -> list[Ints]:
    """Label the levels of each factor. Labels spread from seeds over the two factors that meet most."""
    sums, factors = matrix.sums, matrix.factors
    large = [f for f in factors if sums.sizes[f] > NEIGHBOURHOODS]
    labels: dict[int, Ints] = {}
    if large:
        # A skipper may change coast with his vessel, so the boats are the last choice.
        pairs = list(combinations(large, 2)) or [(matrix.boats, large[0])]
        f, g = max(pairs, key=lambda pair: sums.n_shared(*pair))
        labels[f], labels[g] = _spread(sums.cells(f, g), sums.cells(g, f), sums.margins[g].weights)
        labels |= {h: _vote(sums.cells(h, g), labels[g]) for h in large if h not in labels}
    return [labels.get(f, np.arange(sums.sizes[f])) for f in factors]


def _spread(cells: Cells, transposed: Cells, weights: Floats) -> tuple[Ints, Ints]:
    """Return the labels of the rows and columns of cells. NEIGHBOURHOODS stands for none."""
    columns = np.full(cells.width, NEIGHBOURHOODS, np.int32)
    waits = np.random.default_rng(1987).exponential(size=cells.width) / np.sqrt(weights)
    columns[np.argpartition(waits, NEIGHBOURHOODS)[:NEIGHBOURHOODS]] = np.arange(NEIGHBOURHOODS)
    for votes in range(1, _MOST_VOTES + 1):
        rows, left = _vote(cells, columns), columns == NEIGHBOURHOODS
        voted = _vote(transposed, rows)
        # The first votes round the neighbourhoods off; more would let a few swallow the rest.
        columns = voted if votes <= _FREE_VOTES else np.where(left, voted, columns)
        if votes >= _FREE_VOTES and np.count_nonzero(columns == NEIGHBOURHOODS) in (0, left.sum()):
            break
    return _vote(cells, columns), columns


def _vote(cells: Cells, labels: Ints) -> Ints:
    return unformed.vote(*cells[:3], labels, NEIGHBOURHOODS)
