"""The sparse Cholesky factor of C = E + P, solves with it, and the entries of its inverse G that it holds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._core.linear import sparse
from fishpower._errors import InputError
from fishpower._machine import fits_in_memory, require_memory, serial_blas, thread_count
from fishpower.linear.base import parameter_blocks
from fishpower.linear.crossproducts import CrossProducts
from fishpower.linear.mixed.fields import BYTES_AN_ENTRY, PlacedFields, coarser_cells
from fishpower.linear.mixed.leverages import Leverages
from fishpower.linear.mixed.prior import Prior, SelectedInverse


def _pieces(sums: CrossProducts) -> list[Floats]:
    """Return the distinct entries of E: each factor's diagonal and covariates, the cells, and the rest."""
    lower = np.tril_indices(len(sums.shift) - 1)
    by_level = (piece for margin in sums.margins for piece in (margin.weights, margin.totals[:, :-1].ravel()))
    return [*by_level, *(cells.weights for cells in sums.pairs.values()), sums.gram[lower]]


class CholeskyPattern:
    """Where the entries of C lie in its factor, over some of the parameters. Only their values change.

    Attributes
    ----------
    order : ndarray of int
        Those parameters, as they are eliminated.
    position : ndarray of int, shape (parameters,)
        Each parameter's place in that order, or -1.
    structure : sparse.Structure
        The symbolic factorisation.
    indices : ndarray of int, shape (entries,)
        Where each of the entries that `_pieces` lists lies among the factor's values.
    fields : PlacedFields or None
    field_indices : ndarray of int
        The same for the pairs of parameters that those link.
    n_leading : int
        So many of the first in the order are fixed parameters, which can be eliminated apart.
    """

    def __init__(
        self, sums: CrossProducts, order: Ints, fields: PlacedFields | None, n_leading: int = 0
    ) -> None:
        *blocks, slopes = parameter_blocks(sums)
        self._sums = sums
        self.order = order
        self.fields = fields
        self.n_leading = n_leading
        self.position = position = np.full(slopes.stop, -1, np.int32)
        position[self.order] = np.arange(len(self.order))
        numbers = position[slopes]
        ends = []
        for levels in (position[block] for block in blocks):
            ends += [(levels, levels), (np.repeat(levels, len(numbers)), np.tile(numbers, len(levels)))]
        for (f, g), cells in sums.pairs.items():
            of_rows = np.repeat(position[blocks[f]], np.diff(cells.starts))
            ends.append((of_rows, position[blocks[g]].take(cells.columns)))
        row, column = np.tril_indices(len(numbers))
        ends.append((numbers[row], numbers[column]))
        n_entries = sum(len(one) for one, _ in ends)
        if fields is not None:
            one, other = fields.linked_parameters()
            ends.append((position[one], position[other]))
        one, other = (np.concatenate(side) for side in zip(*ends, strict=True))
        low = np.minimum(one, other)
        high = np.maximum(one, other)
        present = low >= 0
        self.structure = sparse.Structure(len(self.order), low[present], high[present], n_leading)
        self._require_memory()
        # The entries of parameters that are left out all go to one spare slot.
        indices = np.full(len(low), self.structure.size)
        indices[present] = self.structure.places
        self.indices, self.field_indices = np.split(indices, [n_entries])

    def _require_memory(self) -> None:
        size = BYTES_AN_ENTRY * self.structure.size
        if fits_in_memory(size):
            return
        remedy = "Give its largest terms fewer levels, or leave one out."
        if self.fields is not None:
            fields = self.fields.structure
            remedy = coarser_cells(fields.lattice, fields.kind, fields.n_years, size)
        require_memory(size, f"Factorising a model of {len(self.order):,} fixed and random effects", remedy)

    def __reduce__(
        self,
    ) -> tuple[type[CholeskyPattern], tuple[CrossProducts, Ints, PlacedFields | None, int]]:
        return CholeskyPattern, (self._sums, self.order, self.fields, self.n_leading)

    def values_of(self, sums: CrossProducts) -> Floats:
        """Return E as the factor stores it."""
        values = np.zeros(self.structure.size + 1)
        values[self.indices] = np.concatenate(_pieces(sums))
        return values[:-1]

    def factorise(self, values: Floats, threads: int, start: int = 0, stop: int | None = None) -> None:
        with serial_blas:
            is_positive = self.structure.factorise(values, thread_count(threads), start, stop)
        if not is_positive:
            raise InputError(
                "The variances or the weights are too extreme for the arithmetic, so there is no result. "
                "Check for a random term that explains the catches exactly, and make it fixed."
            )


class PartlyEliminated(NamedTuple):
    """E with its leading fixed parameters eliminated. P does not reach them, so this serves at any variances.

    Attributes
    ----------
    pattern : CholeskyPattern
    values : ndarray
        The factor's leading columns, and then the Schur complement.
    """

    pattern: CholeskyPattern
    values: Floats


class SparseCholesky:
    """The Cholesky factor of C over a pattern's parameters. The inverse is taken as zero on the others.

    Attributes
    ----------
    log_determinant : float
    """

    def __init__(
        self, start: CholeskyPattern | PartlyEliminated, sums: CrossProducts, prior: Prior, threads: int
    ) -> None:
        if isinstance(start, PartlyEliminated):
            pattern = start.pattern
            self._values = start.values.copy()
            n_done = pattern.n_leading
        else:
            pattern = start
            self._values = pattern.values_of(sums)
            n_done = 0
        self._threads = threads
        self._pattern = pattern
        self._sums = sums
        self._selected = SelectedInverse(len(pattern.order), np.empty(0))
        structure = pattern.structure
        self._values[structure.diagonal] += prior.ridge[pattern.order]
        if prior.fields is not None:
            # A pair that is listed in both orders has one place and one value, and is added once.
            self._values[pattern.field_indices] += prior.fields.entries().flat()
        pattern.factorise(self._values, threads, start=n_done)
        self.log_determinant = 2 * float(np.log(self._values[structure.diagonal]).sum())

    def solve(self, right: Floats) -> Floats:
        ordered = np.ascontiguousarray(right[self._pattern.order], float)
        x = np.zeros(right.shape)
        with serial_blas:
            self._pattern.structure.solve(self._values, ordered)
        x[self._pattern.order] = ordered
        return x

    def _inverse(self, column: int) -> tuple[Floats, SelectedInverse]:
        """Return G within the factor from a column on, with a last 0 for absent entries, and what is kept."""
        structure = self._pattern.structure
        start = structure.supernode_start(column)
        inverse = np.zeros(structure.size + 1)
        inverse[structure.diagonal[start] : -1] = self._values[structure.diagonal[start] :]
        with serial_blas:
            structure.invert(inverse[:-1], thread_count(self._threads), start)
        diagonal = np.zeros(len(self._pattern.position))
        diagonal[self._pattern.order] = inverse[structure.diagonal]
        fields = self._pattern.fields
        in_fields = None if fields is None else fields.structure.split(inverse[self._pattern.field_indices])
        self._selected = selected = SelectedInverse(start, diagonal, in_fields)
        return inverse, selected

    def selected_inverse(self, block: slice = slice(0)) -> SelectedInverse:
        """Return G's entries among the random effects, and its diagonal over a block too.

        G is found from its last column backwards, so the large leading terms are left until asked for.
        """
        positions = self._pattern.position[block]
        needed = int(positions.min(where=positions >= 0, initial=self._pattern.n_leading))
        known = self._selected
        return known if known.start <= needed else self._inverse(needed)[1]

    def leverages(self) -> Leverages:
        inverse, _ = self._inverse(0)
        sums = self._sums
        count = len(self._sums.shift) - 1
        ends = np.cumsum([len(piece) for piece in _pieces(sums)])
        pieces = iter(np.split(inverse[self._pattern.indices], ends))
        by_level = [(next(pieces), next(pieces).reshape(size, count)) for size in sums.sizes]
        pairs = {pair: cells._replace(weights=next(pieces)) for pair, cells in sums.pairs.items()}
        gram = np.zeros((count, count))
        gram[np.tril_indices(count)] = next(pieces)
        return Leverages(by_level, pairs, gram + np.tril(gram, -1).T, sums.shift)
