"""Henderson's equations: C = E + a ridge on the levels of each random factor.

A ridge ends the Laplacian's structure, and random factors may be nested in others. So the factors are simply
eliminated in turn, from the most levels to the fewest, by a sparse Cholesky factorisation. A million trips go
first and leave their vessels' block diagonal. Each factor's levels are ordered along the grounds, which keeps
what fills in within a band.

Every null vector of C is zero on the random levels. The fixed terms alone therefore give the rank, what is
estimable and the columns to leave out, and no pivot of C is ever held to a threshold.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._core.linear import graph, sparse
from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower._machine import require_memory, serial_blas, thread_count
from fishpower.linear.base import NormalEquations, parameter_blocks
from fishpower.linear.crossproducts import CrossProducts
from fishpower.linear.mixed.leverages import Leverages
from fishpower.linear.ols.laplacian import along_grounds
from fishpower.linear.ols.least_squares import LinearModel

# A factor with fewer levels fills in whatever their order.
_MIN_ORDERED = 128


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
    n_leading : int
        So many of the first in the order are fixed parameters, which can be eliminated apart.
    """

    def __init__(self, sums: CrossProducts, order: Ints, n_leading: int = 0) -> None:
        *blocks, slopes = parameter_blocks(sums)
        self._sums = sums
        self.order = order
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
        one, other = (np.concatenate(side) for side in zip(*ends, strict=True))
        low = np.minimum(one, other)
        high = np.maximum(one, other)
        present = low >= 0
        self.structure = sparse.Structure(len(self.order), low[present], high[present], n_leading)
        require_memory(
            32 * self.structure.size,
            f"Factorising a model of {len(self.order):,} fixed and random effects",
            "Give its largest terms fewer levels, or leave one out.",
        )
        # The entries of parameters that are left out all go to one spare slot.
        self.indices = np.full(len(low), self.structure.size)
        self.indices[present] = self.structure.places

    def __reduce__(self) -> tuple[type[CholeskyPattern], tuple[CrossProducts, Ints, int]]:
        return CholeskyPattern, (self._sums, self.order, self.n_leading)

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
    """E with its leading fixed parameters eliminated. No ridge reaches them, so this serves at any variances.

    Attributes
    ----------
    pattern : CholeskyPattern
    values : ndarray
        The factor's leading columns, and then the Schur complement.
    """

    pattern: CholeskyPattern
    values: Floats


def _elimination_order(sums: CrossProducts, threads: int) -> list[tuple[int, Ints]]:
    """Return the factors from the largest down, each with its levels in order."""
    factors = sorted(range(len(sums.sizes)), key=lambda f: -sums.sizes[f])
    positions: dict[int, Ints] = {}
    for rank, f in reversed(list(enumerate(factors))):
        size = sums.sizes[f]
        positions[f] = np.arange(size)
        if size < _MIN_ORDERED or len(factors) == 1:
            continue
        # What an earlier factor's levels each reach of this one is what fills in.
        earlier = (sums.cells(g, f) for g in factors[:rank])
        links = max(earlier, key=lambda cells: len(cells.columns) / cells.height, default=None)
        if links is not None and len(links.columns) > links.height and np.diff(links.starts).all():
            scale = 1 / links.times(np.ones((size, 1)), threads)[:, 0]
            along = along_grounds(links, scale, np.maximum(sums.margins[f].weights, 1e-300), threads)
            # Levels that nothing links, such as those of different years, share no fill and are kept apart.
            apart = graph.components(links.starts, links.columns, links.width)[0]
            positions[f][np.lexsort((along, apart))] = np.arange(size)
        elif rank + 1 < len(factors):
            g = factors[rank + 1]
            totals = sums.cells(f, g).times(np.column_stack([positions[g], np.ones(sums.sizes[g])]), threads)
            mean_position = totals[:, 0] / np.maximum(totals[:, 1], 1e-300)
            positions[f][np.argsort(mean_position, kind="stable")] = np.arange(size)
    return [(f, np.argsort(positions[f])) for f in factors]


class SparseCholesky:
    """The Cholesky factor of C over a pattern's parameters. The inverse is taken as zero on the others.

    Attributes
    ----------
    log_determinant : float
    """

    def __init__(
        self, start: CholeskyPattern | PartlyEliminated, sums: CrossProducts, ridge: Floats, threads: int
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
        self._known_diagonal = (len(pattern.order), np.empty(0))  # from which column G's is known, and it
        structure = pattern.structure
        self._values[structure.diagonal] += ridge[pattern.order]
        pattern.factorise(self._values, threads, start=n_done)
        self.log_determinant = 2 * float(np.log(self._values[structure.diagonal]).sum())

    def solve(self, right: Floats) -> Floats:
        ordered = np.ascontiguousarray(right[self._pattern.order], float)
        x = np.zeros(right.shape)
        with serial_blas:
            self._pattern.structure.solve(self._values, ordered)
        x[self._pattern.order] = ordered
        return x

    def _inverse(self, column: int) -> tuple[Floats, Floats]:
        """Return G within the factor from a column on, with a last 0 for absent entries, and its diagonal."""
        structure = self._pattern.structure
        start = structure.supernode_start(column)
        inverse = np.zeros(structure.size + 1)
        inverse[structure.diagonal[start] : -1] = self._values[structure.diagonal[start] :]
        with serial_blas:
            structure.invert(inverse[:-1], thread_count(self._threads), start)
        diagonal = np.zeros(len(self._pattern.position))
        diagonal[self._pattern.order] = inverse[structure.diagonal]
        self._known_diagonal = (start, diagonal)
        return inverse, diagonal

    def inverse_diagonal(self, block: slice) -> Floats:
        """G is found from its last column backwards, so the large leading terms are left until asked for."""
        positions = self._pattern.position[block]
        needed = int(positions.min(where=positions >= 0, initial=self._pattern.n_leading))
        known_from, diagonal = self._known_diagonal
        if needed < known_from:
            _, diagonal = self._inverse(needed)
        return diagonal[block]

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


class RandomEffectsStructure:
    """What stays the same at any variances: the random factors, and the fixed terms' rank.

    There is a fixed factor, and all its levels have rows. A random level need not.

    Attributes
    ----------
    random : list of int
        The random factors.
    blocks : list of slice
        Their parameters.
    first_fixed : slice
        The parameters of the first fixed factor, which carries the constant.
    is_random : ndarray of bool, shape (parameters,)
    fixed : LinearModel
        The fixed terms alone.
    whole : CholeskyPattern
        Over the random levels and a largest independent set of fixed parameters.
    threads : int
    """

    def __init__(self, sums: CrossProducts, random: Sequence[int], threads: int) -> None:
        self.random = list(random)
        self.threads = threads
        self._sums = sums
        fixed = [f for f in range(len(sums.sizes)) if f not in random]
        self.fixed = LinearModel(sums.select(fixed, range(len(sums.shift) - 1)), threads)
        *blocks, slopes = parameter_blocks(sums)
        self.blocks = [blocks[f] for f in random]
        self.first_fixed = blocks[fixed[0]]
        self.is_random = np.zeros(slopes.stop, bool)
        for block in self.blocks:
            self.is_random[block] = True
        kept = self.is_random.copy()
        kept[~self.is_random] = self.fixed.independent_parameters()
        by_factor = (blocks[f].start + levels for f, levels in _elimination_order(sums, threads))
        self._order = order = np.concatenate([*by_factor, np.arange(slopes.start, slopes.stop)])
        order = order[kept[order]]
        n_leading = int(self.is_random[order].argmax())
        self.whole = CholeskyPattern(sums, order, n_leading)

    def eliminate_fixed(self) -> PartlyEliminated:
        """Eliminate, once for all variances, the fixed terms of these sums that can go first.

        The large ones lead anyway. All do, if the dense block that this leaves is the cheaper to search on.
        """
        pattern = self.whole
        is_random = self.is_random[pattern.order]
        n_random = int(is_random.sum())
        n_fixed = len(is_random) - n_random
        dense_flops = n_random**3 / 3
        if 0 < pattern.n_leading < n_fixed and dense_flops < 0.7 * pattern.structure.flops(pattern.n_leading):
            fixed_first = pattern.order[np.argsort(is_random, kind="stable")]
            pattern = CholeskyPattern(self._sums, fixed_first, n_fixed)
        values = pattern.values_of(self._sums)
        pattern.factorise(values, self.threads, stop=pattern.n_leading)
        return PartlyEliminated(pattern, values)

    @lazy
    def random_alone(self) -> CholeskyPattern:
        return CholeskyPattern(self._sums, self._order[self.is_random[self._order]])

    def ridge(self, ratios: Floats) -> Floats:
        """Return what goes on the diagonal, for variances that are these multiples of the dispersion."""
        ridge = np.zeros(len(self.is_random))
        for block, ratio in zip(self.blocks, ratios, strict=True):
            ridge[block] = 1 / ratio
        return ridge


class MixedModelEquations(NormalEquations):
    """The fixed effects and the best linear unbiased predictions. rss includes the ridge's penalty.

    With random_only, G is the inverse of the random block alone, so its steps leave the fixed effects be.
    eliminated, if given, is that of these very sums.

    Attributes
    ----------
    structure : RandomEffectsStructure
    ridge : ndarray, shape (size,)
    factorised : SparseCholesky
    """

    def __init__(
        self,
        sums: CrossProducts,
        structure: RandomEffectsStructure,
        ridge: Floats,
        *,
        random_only: bool = False,
        eliminated: PartlyEliminated | None = None,
    ) -> None:
        super().__init__(sums, structure.threads)
        self.structure = structure
        self.ridge = ridge
        pattern = structure.random_alone if random_only else structure.whole
        self.factorised = SparseCholesky(eliminated or pattern, sums, ridge, structure.threads)
        right = np.concatenate([*(margin.totals[:, -1] for margin in sums.margins), sums.gram[:-1, -1]])
        self.coefficients = self.inverse_times(right[:, None])[:, 0] if right.any() else right
        self.rss = float(sums.gram[-1, -1] - (self.coefficients * right).sum())
        self.coefficients[structure.first_fixed] += sums.shift[-1]
        self.n = sums.n
        self.rank = structure.fixed.rank
        self.df_residual = self.n - self.rank

    def inverse_times(self, right: Floats) -> Floats:
        return self.factorised.solve(right)

    def inverse_diagonal(self, block: slice) -> Floats:
        return self.factorised.inverse_diagonal(block)

    @property
    def null_probes(self) -> Floats:
        probes = np.zeros((self.size, self.structure.fixed.null_probes.shape[1]))
        probes[~self.structure.is_random] = self.structure.fixed.null_probes
        return probes

    def estimable_slopes(self) -> Flags:
        return self.structure.fixed.estimable_slopes()

    @property
    def nearly_dependent(self) -> bool:
        return self.structure.fixed.nearly_dependent

    @property
    def is_deficient(self) -> bool:
        return self.structure.fixed.is_deficient
