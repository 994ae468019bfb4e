"""fp.solve: the solver on bare arrays, for tools that embed it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Array, Floats, Ints
from fishpower._core.linear import cached
from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower._machine import require_memory, thread_count
from fishpower._validation import as_integer
from fishpower.linear.codes import Codes, encode_integers
from fishpower.linear.crossproducts import NO_WEIGHTS, CrossProducts, Rows
from fishpower.linear.inference.contrasts import contrast_variances
from fishpower.linear.ols.laplacian import MIN_PIVOT
from fishpower.linear.ols.least_squares import LinearModel

# Half a megabyte: rows, a table and an H that each have no more values than this stay in a core's cache.
CACHED_VALUES = 1 << 16


class Solution:
    """What `solve` returns.

    A row's effects and its covariates @ slopes add up to its fitted value. That is one solution of many: only
    a difference between two codes of one group is determined, and a slope where `estimable_slopes` says.

    Attributes
    ----------
    effects : list of ndarray, shape (greatest code + 1,)
        One for each factor, indexed by code, with NaN for a code that has no row.
    slopes : ndarray, shape (k,)
        One for each covariate.
    groups : list of ndarray of int
        Shaped as `effects`: each code's group of comparable codes, or 0 where it has no row.
    estimable_slopes : ndarray of bool, shape (k,)
    n_obs : int
        The rows of positive weight.
    rank : int
        Of the design matrix.
    rank_is_exact : bool
        If not, `rank` is an upper bound.
    df_residual : int
        n_obs - rank.
    rss : float
        The weighted residual sum of squares.
    """

    def __init__(
        self,
        effects: list[Floats],
        slopes: Floats,
        n_obs: int,
        rank: int,
        rss: float,
        model: LinearModel | Callable[[], LinearModel],
    ) -> None:
        self.effects = effects
        self.slopes = slopes
        self.n_obs = n_obs
        self.rank = rank
        self._model_or_maker = model
        self.df_residual = n_obs - rank
        self.rss = rss if self.df_residual else 0.0
        self._present = [effect == effect for effect in effects]

    @lazy
    def _model(self) -> LinearModel:
        return self._model_or_maker() if callable(self._model_or_maker) else self._model_or_maker

    def _by_code(self, factor: int, values: Array, absent: float = np.nan) -> Array:
        return _spread(values, self._present[factor], len(self._present[factor]), absent)

    @lazy
    def groups(self) -> list[Ints]:
        """Each code's group of comparable codes, from 1 by falling number of rows; 0 where it has no row."""
        return [self._by_code(f, self._model.groups(f), 0) for f in range(len(self._present))]

    @property
    def rank_is_exact(self) -> bool:
        """False where three large factors repeat each other in so many ways that rank is an upper bound."""
        return callable(self._model_or_maker) or self._model_or_maker.rank_is_exact

    @property
    def estimable_slopes(self) -> Array:
        """Whether the rows determine each slope."""
        return self._model.estimable_slopes()

    def standard_errors(self, factor: int, *, reference: int | None = None) -> Floats:
        """Return the classical standard error of each effect of one factor, less a reference.

        Parameters
        ----------
        factor : int
            The factor's position in the codes that were given to `solve`, from 0.
        reference : int, optional
            The code whose effect is taken off. By default it is the mean effect of group 1.

        Returns
        -------
        ndarray, shape (greatest code + 1,)
            Indexed by code. NaN for a code that has no row, or cannot be compared with the reference.
        """
        position = as_integer(factor)
        if position is None or position not in range(len(self._present)):
            raise InputError(f"factor={factor!r} must be a position from 0 to {len(self._present) - 1}.")
        factor = position
        groups = self._model.groups(factor)
        is_reference = groups == 1 if reference is None else self._present[factor].nonzero()[0] == reference
        if not is_reference.any():
            raise InputError(
                f"The reference {reference!r} has no row in factor {factor}. Choose another code."
            )
        variances = contrast_variances(
            self._model, self._model.blocks[factor], is_reference / is_reference.sum()
        )
        sigma2 = self.rss / self.df_residual if self.df_residual else np.nan
        is_comparable = groups == groups[is_reference][0]
        return self._by_code(factor, np.where(is_comparable, np.sqrt(sigma2 * variances), np.nan))

    def __repr__(self) -> str:
        return f"Solution(n_obs={self.n_obs}, rank={self.rank}, rss={self.rss:.6g})"


def _spread(values: Array, indices: Array, size: int, absent: float = np.nan) -> Array:
    spread = np.full(size, absent)
    spread[indices] = values
    return spread


def solve(
    codes: Sequence[ArrayLike],
    y: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    covariates: ArrayLike | None = None,
    threads: int | None = None,
) -> Solution:
    """Fit y = sum of one effect a factor + covariates @ slopes, by weighted least squares.

    The method is PUIS2 (Laurec and Perodou, 1987).

    Parameters
    ----------
    codes : sequence of array_like of int, shape (n,)
        For each factor, every row's level as a whole number from 0 up.
    y : array_like, shape (n,)
        The response, such as ln CPUE.
    weights : array_like, shape (n,), optional
        Finite, from 0 up. Rows of weight 0 count as absent. By default every row has weight 1.
    covariates : array_like, shape (n, k) or (n,), optional
        One column for each covariate. By default there is none.
    threads : int, optional
        The most threads to use, which changes no result. By default OMP_NUM_THREADS, or else every core.

    Returns
    -------
    Solution
        The effects by code, the slopes, the rank and the residual sum of squares.

    Examples
    --------
    >>> solution = solve([[0, 0, 1, 1], [0, 1, 0, 1]], [1.0, 2.0, 4.0, 5.0])
    >>> round(float(solution.effects[0][1] - solution.effects[0][0]), 9), solution.rank
    (3.0, 3)
    """
    threads = thread_count(threads)
    y = _numbers("y", y)
    if y.ndim != 1 or len(y) == 0:
        raise InputError(f"y has the shape {y.shape}. Give one number a row, and at least one row.")
    factors = [_codes(f, given, len(y)) for f, given in enumerate(codes)]
    if not factors:
        raise InputError("There is no factor. Give a list of integer arrays, such as [vessels, strata].")
    columns = [] if covariates is None else _covariates(covariates, len(y))
    if weights is not None:
        weights = _numbers("weights", weights)
        if weights.shape != y.shape:
            raise InputError(
                f"weights has the shape {weights.shape}, and y {y.shape}. Give one weight a row."
            )
    is_small = len(factors) == 2 and not columns and len(y) <= CACHED_VALUES
    solution = _solve_in_cache(factors, y, weights) if is_small else None
    return solution or _solve_in_general(factors, y, weights, columns=columns, threads=threads)


def _solve_in_cache(factors: list[Ints], y: Floats, weights: Floats | None) -> Solution | None:
    """Solve two factors in one kernel. Return None for a large table, and for anything irregular."""
    # Copies: groups and errors come from the general path later, when the caller's may have changed.
    factors = [codes.copy() if codes.dtype == np.uint64 else codes.astype(np.int64) for codes in factors]
    y = y.copy()
    weights = None if weights is None else weights.copy()
    first, second = (codes.view(np.int64) for codes in factors)
    prior = NO_WEIGHTS if weights is None else weights
    found = cached.solve_two(first, second, y, prior, CACHED_VALUES, MIN_PIVOT)
    if not found:
        return None
    effects, n_obs, rank, rss = found
    model = partial(_model_of, factors, y, weights)
    return Solution(effects, np.empty(0), n_obs=n_obs, rank=rank, rss=rss, model=model)


def _model_of(factors: list[Ints], y: Floats, weights: Floats | None) -> LinearModel:
    rows = Rows([encode_integers(codes, 1)[0] for codes in factors], y)
    sums = CrossProducts.of(rows if weights is None else _weighted(rows, weights), 1)
    return LinearModel(sums.compacted()[0], 1)


def _solve_in_general(
    codes: list[Ints], y: Floats, weights: Floats | None, *, columns: list[Floats], threads: int
) -> Solution:
    encoded = [encode_integers(factor, threads) for factor in codes]
    sizes = [_size(f, codes[f], levels) for f, (_, levels) in enumerate(encoded)]
    given = rows = Rows([factor for factor, _ in encoded], y, None, columns)
    if weights is not None:
        rows = _weighted(rows, weights)

    sums = CrossProducts.of(rows, threads)
    if not np.isfinite(sums.gram).all():
        fitted = True if weights is None else weights > 0
        for name, values in [("y", given.y), *((f"covariate {k}", x) for k, x in enumerate(columns))]:
            _refuse(fitted & ~np.isfinite(values), name, values, "Drop that row, or give it weight 0.")
    compact, used = sums.compacted()
    model = LinearModel(compact, threads)
    effects = [
        _spread(model.coefficients[block], levels[kept], size)
        for block, (_, levels), kept, size in zip(model.blocks, encoded, used, sizes, strict=True)
    ]
    slopes = model.coefficients[model.slopes].copy()
    effects[0] -= slopes @ compact.shift[:-1]
    rss = _residual_squares(model, rows, used) if model.rss_cancels else model.rss
    return Solution(effects, slopes, n_obs=model.n, rank=model.rank, rss=rss, model=model)


def _residual_squares(model: LinearModel, rows: Rows, used: list[Ints]) -> float:
    factors = [
        Codes(np.searchsorted(kept, codes.levels()).clip(max=len(kept) - 1).astype(np.int32), len(kept))
        for codes, kept in zip(rows.factors, used, strict=True)
    ]
    squares = (rows.y - model.predictor(rows._replace(factors=factors))) ** 2
    return float(squares.sum() if rows.weights is None else squares @ rows.weights)


def _refuse(bad: Array, name: str, values: Array, remedy: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise InputError(f"{name} is {values[row]} at row {row} (counting from 0). {remedy}")


def _numbers(name: str, values: ArrayLike) -> Floats:
    try:
        if np.ma.isMaskedArray(values):
            return np.ma.filled(np.ma.asarray(values, float), np.nan)
        return np.asarray(values).astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers.") from error


def _codes(factor: int, codes: ArrayLike, n: int) -> Ints:
    array = np.asarray(codes)
    if array.shape != (n,):
        raise InputError(
            f"Factor {factor} has the shape {array.shape}, and y has {n} rows. Give one code a row."
        )
    is_exact_float = array.dtype.kind == "f" and (np.abs(array) < np.float64(2**53)).all()
    if is_exact_float and (array == np.rint(array)).all():
        array = array.astype(np.int64)  # R has floats for whole numbers
    if array.dtype.kind not in "iub" or np.ma.is_masked(codes):
        raise InputError(
            f"Factor {factor} holds {array.dtype} or masked values. Give integer codes from 0 up, or use "
            "fit, which takes labels."
        )
    return array.view(np.uint8) if array.dtype.kind == "b" else array


def _size(factor: int, codes: Ints, levels: Ints) -> int:
    if levels[0] < 0:
        _refuse(
            codes < 0, f"The code of factor {factor}", codes, "Codes start at 0: drop missing labels first."
        )
    size = int(levels[-1]) + 1
    require_memory(
        64 * size,
        f"Indexing the effects of factor {factor} by codes up to {size - 1:,}",
        "Number them from 0.",
    )
    return size


def _covariates(covariates: ArrayLike, n: int) -> list[Floats]:
    matrix = _numbers("covariates", covariates)
    if matrix.ndim not in (1, 2) or len(matrix) != n:
        raise InputError(f"covariates has the shape {matrix.shape}. Give ({n}, k): one column a covariate.")
    return list(matrix.reshape(n, -1).T) if matrix.size else []


def _weighted(rows: Rows, weights: Floats) -> Rows:
    rows = rows._replace(weights=weights)
    if weights.min() > 0 and weights.max() < np.inf:
        return rows
    _refuse(~(weights >= 0) | np.isinf(weights), "The weight", weights, "Weights must be finite, from 0 up.")
    if not weights.any():
        raise InputError("Every weight is 0, so there is no row to fit.")
    return rows.keep(weights > 0)
