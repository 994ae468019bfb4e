"""Weighted least squares from CrossProducts, by absorbing the factor with most levels (PUIS2).

That factor is usually the vessel. For its level i, w_i is the weight, v_i the weighted sum of y and b_i the
weighted sums of all the other columns:

    H = E22 - sum b_i b_i' / w_i      z = Y2 - sum b_i v_i / w_i      H x = z      p_i = (v_i - b_i' x) / w_i

and the generalised inverse G of E has the blocks

    G22 = H^-      G12[i] = -b_i' H^- / w_i      G11[i, k] = [i = k] / w_i + b_i' H^- b_k / (w_i w_k).

Products with G and its diagonal take time in proportion to the cells; G11 is never formed for them.

With a large third factor H is not formed either (`multiway_cg`), and each entry of the diagonal is a solve.
The shape of the data decides between that and a dense border (`schur`), by prices in BLAS operations.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower._machine import fits_in_memory, require_memory, serial_blas, thread_count
from fishpower._progress import progress
from fishpower.linear.base import PROBE_TOLERANCE, NormalEquations, block_slices, parameter_blocks
from fishpower.linear.crossproducts import Cells, CrossProducts
from fishpower.linear.ols.laplacian import Laplacian
from fishpower.linear.ols.multiway_cg import MultiwayCG, NotConvergedError
from fishpower.linear.ols.preconditioner import SchurOperator
from fishpower.linear.ols.schur import ReducedSystem

if TYPE_CHECKING:
    from scipy.sparse import csr_array


# A narrower border, or a cheaper one, is solved about as fast, and gives every standard error at once.
NARROW_BORDER = 256
CHEAP_BORDER = 3e10
# As many solves as an index may need are never refused. More may take a minute or two.
FEW_COLUMNS = 600
MAX_OPERATIONS = 4e12
_CELL_PRICE = 40.0  # for one vector in one step
# Below this share of the total sum of squares, the RSS from sums has lost digits to cancellation.
_CANCELLATION = 1e-5
_COLUMNS_AT_ONCE = 128
_SOLVES_AT_ONCE = 64


def by_size(sums: CrossProducts) -> list[int]:
    sizes = sums.sizes
    return sorted(range(len(sizes)), key=lambda f: -sizes[f])


def _border_shape(sums: CrossProducts) -> tuple[int, int]:
    sizes = sorted(sums.sizes, reverse=True)
    return sum(sizes[1:]) + len(sums.shift), sum(sizes[2:]) + len(sums.shift)


def border_bytes(height: int, width: int) -> int:
    return 48 * height * width


def border_fits(sums: CrossProducts) -> bool:
    return fits_in_memory(border_bytes(*_border_shape(sums)))


def border_price(sums: CrossProducts) -> float:
    """The main block's factor is taken to be half full."""
    height, width = _border_shape(sums)
    return float(height) * width * (height + 3 * width)


def iteration_price(cells: int, steps: int, count: int) -> float:
    return _CELL_PRICE * cells * (steps + 2) * count


def iterates(sums: CrossProducts) -> bool:
    if len(sums.margins) < 3:
        return False
    is_wide = sum(sorted(sums.sizes)[:-2]) > NARROW_BORDER
    return (is_wide and border_price(sums) > CHEAP_BORDER) or not border_fits(sums)


def order_for_iteration(sums: CrossProducts) -> list[int]:
    """Put first the factor to absorb: the larger of the two large ones that are most nearly nested.

    Their near repetition would slow the steps most, and the preconditioner undoes it only for that factor.
    """
    order = by_size(sums)
    sizes = sums.sizes
    large = order[:2] + [f for f in order[2:] if sizes[f] > NARROW_BORDER]
    absorbed, _ = min(combinations(large, 2), key=lambda pair: sums.n_shared(*pair) / sizes[pair[0]])
    return [absorbed, *(f for f in order if f != absorbed)]


def too_many_errors(count: int) -> str:
    return (
        f"Standard errors for {count:,} levels would take too long: with three large factors each needs a "
        "solve of its own. Ask for these estimates alone with se=None (--se none); the index and the smaller "
        "terms keep their errors. To have them all, merge the levels of one large factor or leave it out."
    )


def require_border_memory(height: int, width: int) -> None:
    require_memory(
        border_bytes(height, width),
        f"A model with {width - 1:,} parameters beside its two largest factors",
        "Fit the rows together, with no grouping or reduction, or give the further factors fewer levels.",
    )


def border_scales(
    weights: list[Floats], shift: Floats, squares: Floats, total: float
) -> tuple[Floats, Floats]:
    """Return the norms and units of a border of levels with these weights and of these covariates."""
    if not weights and not len(shift):
        return shift, shift
    # The second term makes a covariate that varies only by rounding count as constant.
    squares = squares + total * (1e-8 * shift) ** 2
    units = np.sqrt(np.where(squares > 0, squares, total) / total)
    return np.concatenate([*weights, squares]), np.concatenate([np.ones(sum(map(len, weights))), units])


class Absorption:
    """The way from E to H, for one order of the factors, of which the first is absorbed.

    Attributes
    ----------
    sums : CrossProducts
    absorbed : int
    others : list of int
        The other factors, in their order in H. The first is the main one.
    cells : list of Cells
        The b_i in each of those.
    main_cells : Cells
        The first of them, or none.
    scale : ndarray, shape (absorbed levels, 1)
        1 / w.
    blocks : list of slice
        The rows of H for each of the others.
    slopes : slice
        Its rows for the slopes.
    """

    def __init__(self, sums: CrossProducts, order: list[int]) -> None:
        sizes = sums.sizes
        self.sums = sums
        self.absorbed, *self.others = order
        self.cells = [sums.cells(self.absorbed, f) for f in self.others]
        self.main_cells = self.cells[0] if self.others else Cells.none(sizes[self.absorbed])
        self.scale = 1 / sums.margins[self.absorbed].weights[:, None]
        *self.blocks, self.slopes = block_slices([*(sizes[f] for f in self.others), len(sums.shift) - 1])

    def reduced_right(self, right: Floats, threads: int) -> Floats:
        """Return the right side for H that goes with a right side for E, of shape (size, k)."""
        *blocks, slopes = parameter_blocks(self.sums)
        parts = [*(right[blocks[factor]] for factor in self.others), right[slopes]]
        means = right[blocks[self.absorbed]] * self.scale
        if means.any():
            for k, cells in enumerate(self.cells):
                parts[k] = parts[k] - cells.transposed_times(means, threads)
            parts[-1] = parts[-1] - self.sums.margins[self.absorbed].totals[:, :-1].T @ means
        return np.concatenate(parts)

    def _dense_edge(self, threads: int) -> Floats:
        """Return the edge that ReducedSystem takes, with every factor but the main one in the border."""
        sums = self.sums
        n_main = self.main_cells.width
        height = self.slopes.stop + 1
        require_border_memory(height, height - n_main)
        edge = np.zeros((height, height - n_main))
        numbers = slice(self.slopes.start - n_main, None)
        totals = sums.margins[self.absorbed].totals
        means = totals * self.scale
        for k, (f, rows, cells) in enumerate(zip(self.others, self.blocks, self.cells, strict=True)):
            edge[rows, numbers] = sums.margins[f].totals - cells.transposed_times(means, threads)
            for j in range(max(k, 1), len(self.others)):
                columns = slice(self.blocks[j].start - n_main, self.blocks[j].stop - n_main)
                joint = _dense_block(sums, f, self.others[j])
                edge[rows, columns] = joint - cells.cross(self.cells[j], self.scale[:, 0], threads)
        edge[self.slopes.start :, numbers] = sums.gram - totals.T @ means
        if edge.shape[1] > 1:
            edge[n_main:] = np.triu(edge[n_main:]) + np.triu(edge[n_main:], 1).T
        return edge

    def with_border(self, threads: int) -> ReducedSystem:
        sums = self.sums
        absorbed_weights = sums.margins[self.absorbed].weights
        weights = [sums.margins[f].weights for f in self.others]
        main = Laplacian(self.main_cells, weights[0] if weights else np.empty(0), absorbed_weights, threads)
        scales = border_scales(
            weights[1:], sums.shift[:-1], sums.gram.diagonal()[:-1], absorbed_weights.sum()
        )
        return ReducedSystem(main, self._dense_edge(threads), *scales)

    def by_iteration(self, threads: int, like: LinearModel | None) -> ReducedSystem:
        """Only the covariates are in the border."""
        sums = self.sums
        margin = sums.margins[self.absorbed]
        of_numbers = np.vstack([*(other.totals for other in sums.margins), sums.gram[:-1]])
        of_y = sums.gram[-1] - margin.totals[:, -1] @ (margin.totals * self.scale)
        edge = np.vstack([self.reduced_right(of_numbers, thread_count(threads)), of_y])
        squares = sums.gram.diagonal()
        has_same_order = like is not None and (like.absorbed, like.others) == (self.absorbed, self.others)
        known = like.iteration if like and has_same_order else None
        matrix = SchurOperator(sums, self.absorbed, self.others, self.cells, threads=threads)
        main = MultiwayCG(matrix, edge[: -len(squares)], squares, known)
        scales = border_scales([], sums.shift[:-1], squares[:-1], margin.weights.sum())
        return ReducedSystem(main, edge, *scales, solved=(main.response, main.explained))


def _dense_block(sums: CrossProducts, f: int, g: int) -> Floats:
    """Return the block of E for two factors."""
    if f == g:
        return np.diag(sums.margins[f].weights)
    return sums.pairs[f, g].dense() if (f, g) in sums.pairs else sums.pairs[g, f].dense().T


class SolvedAbsorption(NamedTuple):
    """H x = z, solved.

    Attributes
    ----------
    absorption : Absorption
    system : ReducedSystem
    n, n_absorbed : int
        The rows and absorbed levels that went into H. If H is pooled, the absorption has only some of them.
    """

    absorption: Absorption
    system: ReducedSystem
    n: int
    n_absorbed: int


def _solve(
    sums: CrossProducts, threads: int, may_iterate: bool, like: LinearModel | None
) -> SolvedAbsorption:
    """Choose the route. An iteration that fails gives way to the dense border, if that fits in memory."""
    if not np.isfinite(sums.gram).all():
        raise InputError("The values are too large to square. Rescale the covariates or the weights.")
    system = None
    if may_iterate and iterates(sums):
        absorption = Absorption(sums, order_for_iteration(sums))
        try:
            system = absorption.by_iteration(threads, like)
        except NotConvergedError:
            if not border_fits(sums):
                raise
    if system is None:
        absorption = Absorption(sums, by_size(sums))
        system = absorption.with_border(threads)
    return SolvedAbsorption(absorption, system, sums.n, len(absorption.scale))


class LinearModel(NormalEquations):
    """The least squares solution, for sums in which every level has rows.

    Parameters
    ----------
    sums : CrossProducts
    threads : int
    may_iterate : bool, default True
    like : LinearModel, optional
        A model of the same rows under other weights. What it lends serves Newton's steps, and not errors.
    solved : SolvedAbsorption, optional
        A solution of H that is known already.

    Attributes
    ----------
    absorption : Absorption
    absorbed, others, cells
        Those of the absorption.
    system : ReducedSystem
    iteration : MultiwayCG or None
        The system's main block, if H is not formed.
    """

    def __init__(
        self,
        sums: CrossProducts,
        threads: int,
        *,
        may_iterate: bool = True,
        like: LinearModel | None = None,
        solved: SolvedAbsorption | None = None,
    ) -> None:
        super().__init__(sums, threads)
        with serial_blas:
            solved = solved or _solve(sums, threads, may_iterate, like)
            self.absorption: Absorption = solved.absorption
            self.absorbed: int = self.absorption.absorbed
            self.others: list[int] = self.absorption.others
            self.cells = self.absorption.cells
            self.system = solved.system
            totals = sums.margins[self.absorbed].totals[:, -1:]
            self.coefficients = self.back_substitute(self.system.coefficients[:, None], totals)[:, 0]
        self.coefficients[self.blocks[self.absorbed]] += sums.shift[-1]
        if not np.isfinite(self.coefficients).all():
            raise InputError("The weights are too extreme for the arithmetic. Rescale them towards 1.")
        main = self.system.main
        self.iteration: MultiwayCG | None = main if isinstance(main, MultiwayCG) else None
        self.n = solved.n
        self.rank = solved.n_absorbed + self.system.rank
        self.rank_is_exact = self.iteration is None or self.iteration.null_space.is_exact
        self.df_residual = self.n - self.rank
        self.rss = self.system.rss if self.df_residual else 0.0
        # What iteration has found of G, by the start of a block.
        self._diagonals: dict[int, Floats] = {}
        self._small_blocks: dict[int, Floats] = {}

    @property
    def is_iterated(self) -> bool:
        return self.iteration is not None

    def _price(self, count: int) -> float:
        main = self.iteration
        if main is None or count <= FEW_COLUMNS:
            return 0.0
        return iteration_price(main.matrix.n_cells + main.width, main.convergence.steps, count)

    def is_affordable(self, count: int) -> bool:
        return self._price(count) <= MAX_OPERATIONS or border_fits(self.sums)

    def best_route_for(self, count: int) -> Self:
        if not self.is_affordable(count):
            raise InputError(too_many_errors(count))
        price = self._price(count)
        if price and border_fits(self.sums) and border_price(self.sums) < price:
            return self._with_border
        return self

    @lazy
    def _with_border(self) -> Self:
        return type(self)(self.sums, self.threads, may_iterate=False)

    @property
    def rss_cancels(self) -> bool:
        """Whether the fit is so close that the RSS should be taken from the residuals instead."""
        return self.df_residual > 0 and self.rss < _CANCELLATION * self.sums.gram[-1, -1]

    def back_substitute(self, reduced: Floats, absorbed_right: Floats | float = 0.0) -> Floats:
        """Return all the parameters from those of H, with (absorbed_right - b' x) / w for the absorbed."""
        x = np.empty((self.size, reduced.shape[1]))
        x[self.slopes] = slopes = reduced[self.absorption.slopes]
        left = absorbed_right
        if len(slopes):
            left = left - self.sums.margins[self.absorbed].totals[:, :-1] @ slopes
        for factor, cells, block in zip(self.others, self.cells, self.absorption.blocks, strict=True):
            x[self.blocks[factor]] = reduced[block]
            left = left - cells.times(reduced[block], self.threads)
        x[self.blocks[self.absorbed]] = left * self.absorption.scale
        return x

    def eliminated_from(self, right: Floats) -> Floats:
        """Return the right side for H that goes with a right side for E, of shape (size, k)."""
        return self.absorption.reduced_right(right, self.threads)

    def inverse_times(self, right: Floats, solve_main: Callable[[Floats], Floats] | None = None) -> Floats:
        with serial_blas:
            reduced = self.system.solve(self.eliminated_from(right), solve_main)
            return self.back_substitute(reduced, right[self.blocks[self.absorbed]])

    def step_for(self, gradient: Floats) -> Floats:
        solve_main = self.iteration.solve_roughly if self.iteration else None
        return self.inverse_times(gradient[:, None], solve_main)[:, 0]

    def inverse_block(self, block: slice) -> Floats:
        """Return G[block, block] in full."""
        size = block.stop - block.start
        require_memory(
            24 * size**2,
            f"The covariance matrix of {size:,} parameters",
            "Ask for that of one smaller term, or take the standard errors from the tables.",
        )
        inverse = np.empty((size, size))
        model = self.best_route_for(size)
        for start in range(0, size, _COLUMNS_AT_ONCE):
            width = min(_COLUMNS_AT_ONCE, size - start)
            unit = np.eye(self.size, width, -(block.start + start))
            inverse[start : start + width] = model.inverse_times(unit)[block].T
        return (inverse + inverse.T) / 2

    @lazy
    def _border_diagonal(self) -> Floats:
        diagonal = np.zeros(self.size)
        with serial_blas:
            root = self.system.border_root
            for start in range(0, root.shape[1], _COLUMNS_AT_ONCE):
                lifted = self.back_substitute(root[:, start : start + _COLUMNS_AT_ONCE])
                diagonal += np.einsum("ij,ij->i", lifted, lifted)
        return diagonal

    @lazy
    def _absorbed_quadratic(self) -> Floats:
        laplacian = self.system.main
        assert isinstance(laplacian, Laplacian)
        return laplacian.inverse_quadratic(
            self.absorption.main_cells, self.sums.margins[self.absorbed].weights
        )

    def _iterated_block(self, main: MultiwayCG, start: int, stop: int) -> Floats:
        """Return G[start:stop, start:stop] for some levels of one factor, at a solve for each."""
        unit = np.eye(self.size, stop - start, -start)
        right = self.eliminated_from(unit)
        border = self.system.border_root.T @ right
        inverse = main.quadratic(right[: main.width]) + border.T @ border
        absorbed = self.blocks[self.absorbed]
        if absorbed.start <= start < absorbed.stop:
            inverse += np.diag(self.absorption.scale[start - absorbed.start : stop - absorbed.start, 0])
        return inverse

    def _iterated_diagonal(self, main: MultiwayCG, block: slice) -> Floats:
        if block.start not in self._diagonals:
            parts = []
            with progress("Standard errors", block.stop - block.start) as advance:
                for start in range(block.start, block.stop, _SOLVES_AT_ONCE):
                    parts.append(self._iterated_block(main, start, min(block.stop, start + _SOLVES_AT_ONCE)))
                    advance(len(parts[-1]))
            self._diagonals[block.start] = np.concatenate([part.diagonal() for part in parts])
            if len(parts) == 1:
                self._small_blocks[block.start] = parts[0]
        return self._diagonals[block.start]

    def inverse_within(self, block: slice, right: Floats) -> Floats:
        if block in self.blocks and block.start in self._small_blocks:
            return self._small_blocks[block.start] @ right
        return super().inverse_within(block, right)

    def inverse_diagonal(self, block: slice) -> Floats:
        diagonal = self._border_diagonal[block]
        main = self.system.main
        with serial_blas:
            if isinstance(main, MultiwayCG):
                return self._iterated_diagonal(main, block) if block in self.blocks else diagonal
            assert isinstance(main, Laplacian)
            if block == self.blocks[self.absorbed]:
                return diagonal + self.absorption.scale[:, 0] + self._absorbed_quadratic
            if self.others and block == self.blocks[self.others[0]]:
                return diagonal + main.inverse_diagonal()
        return diagonal

    @property
    def null_probes(self) -> Floats:
        return self._null_probes

    @lazy
    def _null_probes(self) -> Floats:
        with serial_blas:
            reduced = self.system.null_probes
            if len(self.others) != 1 or self.slopes.start < self.size:
                return self.back_substitute(reduced)
        # With two factors alone, a null vector is the same in all the cells of an absorbed level.
        probes = np.empty((self.size, reduced.shape[1]))
        cells = self.absorption.main_cells
        probes[self.blocks[self.others[0]]] = reduced
        probes[self.blocks[self.absorbed]] = -reduced.take(cells.columns[cells.starts[:-1]], axis=0)
        return probes

    def null_basis(self) -> csr_array | None:
        """Return sparse columns that span the null space, if the iteration has found them."""
        from scipy.sparse import csr_array, vstack

        if not (self.iteration and self.rank_is_exact and self.estimable_slopes().all()):
            return None
        basis = self.iteration.null_space.basis()
        by_factor = {f: basis[block] for f, block in zip(self.others, self.absorption.blocks, strict=True)}
        totals = (cells.sparse() @ by_factor[f] for f, cells in zip(self.others, self.cells, strict=True))
        by_factor[self.absorbed] = sum(totals, next(totals)).multiply(-self.absorption.scale)
        slopes = csr_array((self.size - self.slopes.start, basis.shape[1]))
        return vstack([*(by_factor[f] for f in range(len(self.blocks))), slopes], format="csr")

    def groups(self, factor: int) -> Ints:
        if len(self.system.coefficients) - self.system.rank == len(self.others):
            return np.ones(self.sums.sizes[factor], np.int64)  # each factor's constant is all that is free
        return super().groups(factor)

    def independent_parameters(self) -> Flags:
        """Tell a largest set of parameters whose columns are independent."""
        kept = np.ones(self.size, bool)
        reduced = self.system.independent()
        kept[self.slopes] = reduced[self.absorption.slopes]
        for factor, block in zip(self.others, self.absorption.blocks, strict=True):
            kept[self.blocks[factor]] = reduced[block]
        return kept

    def estimable_slopes(self) -> Flags:
        units = self.system.units[len(self.system.units) - (self.slopes.stop - self.slopes.start) :]
        return np.abs(self.null_probes[self.slopes]).max(axis=1) * units <= PROBE_TOLERANCE

    @property
    def nearly_dependent(self) -> bool:
        return self.system.nearly_dependent

    @property
    def is_deficient(self) -> bool:
        return self.size - self.rank >= len(self.blocks)
