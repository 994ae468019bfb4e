"""Henderson's equations: C = E + P, where P is the precision of the random effects.

P ends the Laplacian's structure, and random factors may be nested in others. So C is simply factorised, by a
sparse Cholesky factorisation in an order that suits the factors.

Every null vector of C is zero on the random levels. The fixed terms alone therefore give the rank, what is
estimable and the columns to leave out, and no pivot of C is ever held to a threshold.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fishpower._arrays import Flags, Floats
from fishpower._lazy import lazy
from fishpower.linear.base import NormalEquations, parameter_blocks
from fishpower.linear.crossproducts import CrossProducts
from fishpower.linear.mixed.cholesky import CholeskyPattern, PartlyEliminated, SparseCholesky
from fishpower.linear.mixed.fields import FieldStructure, PlacedFields
from fishpower.linear.mixed.ordering import elimination_order
from fishpower.linear.mixed.prior import Prior, PriorParameters
from fishpower.linear.ols.least_squares import LinearModel


class RandomEffectsStructure:
    """What stays the same at any variances: the random factors, and the fixed terms' rank.

    There is a fixed factor, and all its levels have rows. A random level need not.

    Attributes
    ----------
    random : list of int
        The random factors, of which any fields are the last.
    blocks : list of slice
        Their parameters.
    first_fixed : slice
        The parameters of the first fixed factor, which carries the constant.
    is_random : ndarray of bool, shape (parameters,)
    fixed : LinearModel
        The fixed terms alone.
    fields : PlacedFields or None
    whole : CholeskyPattern
        Over the random levels and a largest independent set of fixed parameters.
    threads : int
    """

    def __init__(
        self, sums: CrossProducts, random: Sequence[int], threads: int, fields: FieldStructure | None = None
    ) -> None:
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
        self.fields = None
        of_fields = []
        if fields is not None:
            of_fields = self.random[-fields.n_factors :]
            parameters = np.concatenate([np.arange(blocks[f].start, blocks[f].stop) for f in of_fields])
            self.fields = PlacedFields(fields, parameters.reshape(1 + fields.n_years, fields.lattice.size))
        self._order = order = elimination_order(sums, of_fields, threads)
        order = order[kept[order]]
        n_leading = int(self.is_random[order].argmax())
        self.whole = CholeskyPattern(sums, order, self.fields, n_leading)

    def eliminate_fixed(self) -> PartlyEliminated | None:
        """Eliminate, once for all variances, the fixed terms of these sums that can go first.

        The large ones lead anyway. All do, if the dense block that this leaves is the cheaper to search on.
        """
        pattern = self.whole
        if not pattern.n_leading:
            return None
        is_random = self.is_random[pattern.order]
        n_random = int(is_random.sum())
        n_fixed = len(is_random) - n_random
        dense_flops = n_random**3 / 3
        if pattern.n_leading < n_fixed and dense_flops < 0.7 * pattern.structure.flops(pattern.n_leading):
            fixed_first = pattern.order[np.argsort(is_random, kind="stable")]
            pattern = CholeskyPattern(self._sums, fixed_first, self.fields, n_fixed)
        values = pattern.values_of(self._sums)
        pattern.factorise(values, self.threads, stop=pattern.n_leading)
        return PartlyEliminated(pattern, values)

    @lazy
    def random_alone(self) -> CholeskyPattern:
        return CholeskyPattern(self._sums, self._order[self.is_random[self._order]], self.fields)

    def prior(self, parameters: PriorParameters) -> Prior:
        return Prior(len(self.is_random), self.blocks, self.fields, parameters)


class MixedModelEquations(NormalEquations):
    """The fixed effects and the best linear unbiased predictions. rss includes the penalty x'P x.

    With random_only, G is the inverse of the random block alone, so its steps leave the fixed effects be.
    eliminated, if given, is that of these very sums.

    Attributes
    ----------
    structure : RandomEffectsStructure
    prior : Prior
    factorised : SparseCholesky
    """

    def __init__(
        self,
        sums: CrossProducts,
        structure: RandomEffectsStructure,
        prior: Prior,
        *,
        random_only: bool = False,
        eliminated: PartlyEliminated | None = None,
    ) -> None:
        super().__init__(sums, structure.threads)
        self.structure = structure
        self.prior = prior
        pattern = structure.random_alone if random_only else structure.whole
        self.factorised = SparseCholesky(eliminated or pattern, sums, prior, structure.threads)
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
        return self.factorised.selected_inverse(block).diagonal[block]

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
