"""The model ln(catch) = stratum + year, fitted by least squares and back-transformed without bias.

With U(a) the unbiased estimate of exp(a sigma^2) and h_ij = x_i' G x_j, cell i is estimated by
t_i = exp(eta_i) U((1 - h_ii) / 2), and the product of two cells' true means by::

    exp(eta_i + eta_j) U(1 - (h_ii + h_jj) / 2 - h_ij).

A covariance is t_i t_j less that product. Summing it over all pairs of cells needs no cells x cells matrix.
For cells (s, y) and (r, z), h_ij = G_sr + G_sz + G_ry + G_yz, so if U were an exponential it would split into
factors, and the sum for two years would be u' exp(-rate G_strata) v. U is a short sum of exponentials:
U(a) = L[exp(a s2 T)] for the functional with L[T^j] = b^j / (b)_j and b = df / 2, whose Gauss rule has
complex nodes near 1 and converges as (a s2)^2 / b to the power of their number. A rule is used only if it
matches U to rounding over all the arguments that can occur; at a few degrees of freedom none may, and the
pairs are then summed one by one, in blocks.
"""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._lazy import lazy
from fishpower._machine import require_memory, serial_blas, thread_count
from fishpower._special import unbiased_exp
from fishpower.linear.base import NormalEquations
from fishpower.linear.codes import Codes
from fishpower.linear.crossproducts import CrossProducts, Rows
from fishpower.linear.ols.least_squares import LinearModel
from fishpower.survey.tows import CellMoments, Tows

# A survey has thousands of tows: waking a second thread would cost more than the fit.
THREADS = 1
FULL_LEVERAGE = 1 - 1e-9
_NODES = (2, 4, 6, 8, 10, 12)
_RULE_TOLERANCE = 1e-13
# Factors of exp(-rate h) must stay far from overflow.
_MAX_EXPONENT = 40
_NUMBERS_AT_ONCE = 1 << 15
# A variance below this share of the squared mean is the rounding of a difference.
_ROUNDING = 1e-12


def two_way(stratum: Ints, year: Ints, y: Floats, shape: tuple[int, int]) -> tuple[LinearModel, Ints]:
    """Return the model of y, and the index of each of its parameters among all the strata, then years."""
    factors = [
        Codes(np.ascontiguousarray(stratum, np.int32), shape[0]),
        Codes(np.ascontiguousarray(year, np.int32), shape[1]),
    ]
    sums, (strata, years) = CrossProducts.of(Rows(factors, y), thread_count(THREADS)).compacted()
    return LinearModel(sums, THREADS), np.concatenate([strata, shape[0] + years])


def linked_groups(model: NormalEquations) -> Ints:
    """Return for each parameter the group, from 0, of strata and years that rows link together."""
    of_strata = model.groups(0) - 1
    cells = model.sums.cells(0, 1)
    of_years = np.empty(cells.width, of_strata.dtype)
    of_years[cells.columns] = of_strata[cells.row_of_cell()]
    return np.concatenate([of_strata, of_years])


class LogFit:
    """The fit to the positive tows, or with a constant to ln(catch + constant) of all. It needs one such tow.

    Parameters are the strata, then the years, with 0 for a level that has no fitted tow. The stratum effects
    of each linked group of strata and years average 0 over its tows. With one group that changes no fitted
    value; with several it is the assumption that gives a value to the cells between them.

    Attributes
    ----------
    shape : tuple of int
        (strata, years).
    used : ndarray of bool, shape (tows,)
        The tows that have a logarithm.
    cell, logs : ndarray, shape (used tows,)
        The cell and the logarithm of each.
    moments : CellMoments
        Those of the logarithms.
    groups : ndarray of int, shape (strata + years,)
        The linked group of each parameter, or -1.
    eta : ndarray of float, shape (strata, years)
        The fitted logarithms.
    rss, df, rss_within, df_within : float and int
        The residual sum of squares and its degrees of freedom: about the model, and about the cells' means.
    """

    def __init__(self, tows: Tows, constant: float | None) -> None:
        self.shape = tows.shape
        self.used: Flags = tows.catch + (constant or 0) > 0
        self.cell = tows.cell[self.used]
        self.logs = np.log(tows.catch[self.used] + (constant or 0))
        self.moments = cells = CellMoments.of(self.cell, self.logs, self.shape)
        self._model, self._indices = two_way(
            tows.stratum[self.used], tows.year[self.used], self.logs, self.shape
        )
        self.groups = np.full(sum(self.shape), -1)
        self.groups[self._indices] = linked_groups(self._model)
        self.eta = self.predictor(self._model.coefficients)

        self.df = self._model.df_residual
        self.df_within = int(np.maximum(cells.n - 1, 0).sum())
        self.rss_within = float(cells.squares.sum())
        lack_of_fit = float((cells.n * (cells.mean - self.eta) ** 2).sum())
        self.rss = self.rss_within + (lack_of_fit if self.df > self.df_within else 0.0)

    def predictor(self, coefficients: Floats) -> Floats:
        """Return stratum + year in every cell, from the effects of the levels that have a fitted tow."""
        effects = np.zeros(sum(self.shape))
        effects[self._indices] = coefficients
        effects = self._centred(effects)
        return effects[: self.shape[0], None] + effects[self.shape[0] :]

    def _centred(self, parameters: Floats) -> Floats:
        """Move each group's mean stratum effect into its years, along the last axis."""
        counts = self.moments.n.sum(axis=1)
        is_stratum = np.arange(len(self.groups)) < self.shape[0]
        member = self.groups[:, None] == np.arange(self.groups.max() + 1)
        shares = member[is_stratum] * counts[:, None]
        means = parameters[..., : self.shape[0]] @ (shares / shares.sum(axis=0))
        return parameters + means @ (member.T * np.where(is_stratum, -1.0, 1.0))

    @lazy
    def inverse(self) -> Floats:
        """G, the covariance of the parameters when sigma is 1."""
        block = self._model.inverse_block(slice(0, self._model.size))
        inverse = np.zeros((len(self.groups), len(self.groups)))
        inverse[np.ix_(self._indices, self._indices)] = block
        return self._centred(self._centred(inverse).T)

    @lazy
    def leverage(self) -> Floats:
        """h_ii of every cell."""
        strata = self.shape[0]
        diagonal = self.inverse.diagonal()
        return diagonal[:strata, None] + diagonal[strata:] + 2 * self.inverse[:strata, strata:]


class BackTransform:
    """The sums by year of weights x t, where the variance estimate s2 has df degrees of freedom.

    Attributes
    ----------
    cells : ndarray of float, shape (strata, years)
        t, the unbiased estimate of each cell's mean.
    """

    def __init__(self, fit: LogFit, weights: Floats, s2: float, df: int) -> None:
        self._s2 = s2
        self._df = df
        strata = fit.shape[0]
        require_memory(64 * sum(fit.shape) ** 2, f"The model of {strata:,} strata", "Use a design method.")
        self._leverage = fit.leverage
        self._strata = fit.inverse[:strata, :strata]
        self._cross = fit.inverse[:strata, strata:]
        self._years = fit.inverse[strata:, strata:]
        self.cells = np.exp(fit.eta) * unbiased_exp((1 - fit.leverage) / 2, s2, df)
        self._medians = weights * np.exp(fit.eta)
        self._sums = (weights * self.cells).sum(axis=0)

    def covariances(self, first: Ints, second: Ints) -> Floats:
        """Return the covariance of the sums of years first[k] and second[k], for every k."""
        with serial_blas:
            if self._rule is None:
                products = self._pair_by_pair(first, second)
            else:
                terms = (2 * weight * self._factorised(rate, first, second) for rate, weight in self._rule)
                products = np.real(sum(terms))
        plain = self._sums[first] * self._sums[second]
        return np.where(np.abs(plain - products) <= _ROUNDING * np.abs(plain), 0, plain - products)

    @lazy
    def _rule(self) -> list[tuple[complex, complex]] | None:
        """Rates and weights with U(a) = 2 Re sum(weight exp(rate a)), or None."""
        largest = self._leverage.max()
        if self._df <= 4 or self._s2 * (1 + largest) > _MAX_EXPONENT:
            return None
        arguments = np.linspace(1 - 2 * largest, 1, 17)
        exact = unbiased_exp(arguments, self._s2, self._df)
        for size in _NODES:
            nodes, weights = _gauss_rule(self._df / 2, size)
            found = 2 * (np.exp(np.outer(arguments, self._s2 * nodes)) @ weights).real
            if (np.abs(found - exact) <= _RULE_TOLERANCE * exact).all():
                return list(zip(self._s2 * nodes, weights, strict=True))
        return None

    def _factorised(self, rate: complex, first: Ints, second: Ints) -> Array:
        """Return the sums over pairs of cells, with exp(rate a) in the place of U(a)."""
        by_cell = (self._medians * np.exp(rate * (1 - self._leverage) / 2)).T.copy()
        cross = np.exp(-rate * self._cross).T.copy()
        strata = np.exp(-rate * self._strata)
        sums = np.empty(len(first), complex)
        step = max(64, _NUMBERS_AT_ONCE // len(strata))
        for start in range(0, len(first), step):
            block = slice(start, start + step)
            y = first[block]
            z = second[block]
            sums[block] = np.einsum("ks,ks->k", by_cell[y] * cross[z] @ strata, by_cell[z] * cross[y])
        return sums * np.exp(-rate * self._years[first, second])

    def _pair_by_pair(self, first: Ints, second: Ints) -> Floats:
        """Return the sums over pairs of cells, with U evaluated for each pair."""
        by_cell = (1 - self._leverage.T) / 2
        cross = self._cross.T
        medians = self._medians.T
        sums = np.empty(len(first))
        step = max(1, _NUMBERS_AT_ONCE // self._strata.size)
        for start in range(0, len(first), step):
            y = first[start : start + step]
            z = second[start : start + step]
            left = by_cell[y] - cross[z] - self._years[y, z][:, None]
            right = by_cell[z] - cross[y]
            factors = unbiased_exp(left[:, :, None] + right[:, None, :] - self._strata, self._s2, self._df)
            sums[start : start + step] = np.einsum("ks,ksr,kr->k", medians[y], factors, medians[z])
        return sums


def _gauss_rule(b: float, size: int) -> tuple[Array, Array]:
    """Return one of each conjugate pair of nodes and weights, from the Bessel polynomials' recurrence."""
    n = np.arange(size)
    diagonal = b * (b - 2) / ((2 * n + b) * (2 * n + b - 2))
    n = n[1:]
    beside = b / (2 * n + b - 2) * np.sqrt(n * (n + b - 2) / ((2 * n + b - 1) * (2 * n + b - 3)))
    nodes, vectors = np.linalg.eig(np.diag(diagonal) + np.diag(beside, 1) - np.diag(beside, -1))
    weights = vectors[0] * np.linalg.inv(vectors)[:, 0]
    return nodes[nodes.imag > 0], weights[nodes.imag > 0]
