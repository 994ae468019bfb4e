"""The model solved the slow and obvious way: a full dummy matrix and its SVD. It shares no library code."""

import numpy as np


class DenseFit:
    """Weighted least squares of y on {name: labels} and {name: numbers}, with no level left out."""

    def __init__(self, y, factors, covariates=None, weights=None):
        self.y = np.asarray(y, dtype=float)
        self.weights = np.ones(self.y.size) if weights is None else np.asarray(weights, dtype=float)
        self.levels = {name: np.unique(labels) for name, labels in factors.items()}
        self.blocks = {
            name: (np.asarray(labels)[:, None] == self.levels[name]).astype(float)
            for name, labels in factors.items()
        }
        self.blocks |= {name: np.asarray(x, dtype=float)[:, None] for name, x in (covariates or {}).items()}
        ends = np.cumsum([block.shape[1] for block in self.blocks.values()])
        self.columns = dict(zip(self.blocks, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

        design = np.hstack(list(self.blocks.values()))
        self.coefficients, self.inverse, self.null_projector, self.rank = self._solve(design)
        self.fitted = design @ self.coefficients
        self.residuals = self.y - self.fitted
        self.rss = self.weights @ self.residuals**2
        self.df_residual = self.y.size - self.rank
        self.sigma2 = self.rss / self.df_residual if self.df_residual else np.nan

    def _solve(self, design):
        root = np.sqrt(self.weights)
        left, values, right = np.linalg.svd(design * root[:, None], full_matrices=False)
        rank = int(np.sum(values > 1e-10 * values[0]))
        left, values, right = left[:, :rank], values[:rank], right[:rank]
        coefficients = right.T @ (left.T @ (root * self.y) / values)
        null_projector = np.eye(design.shape[1]) - right.T @ right
        return coefficients, (right.T / values**2) @ right, null_projector, rank

    def contrasts(self, term, lambdas):
        """Return (I - 1 lambda') p, its covariance, and which rows are estimable; the others are NaN."""
        columns = self.columns[term]
        rows = np.zeros((columns.size, self.coefficients.size))
        rows[:, columns] = np.eye(columns.size) - np.asarray(lambdas)
        estimable = np.abs(rows @ self.null_projector).max(axis=1) < 1e-8
        covariance = self.sigma2 * rows @ self.inverse @ rows.T
        covariance[~estimable] = covariance[:, ~estimable] = np.nan
        return np.where(estimable, rows @ self.coefficients, np.nan), covariance, estimable

    def comparable(self, term):
        """Return whether the difference of each pair of levels is estimable."""
        rows = self.null_projector[self.columns[term]]
        return np.abs(rows[:, None] - rows[None]).max(axis=2) < 1e-8

    def type_two(self, term):
        """Return the df and sum of squares of term, added last among the terms that do not contain it."""
        parts = set(term.split(":"))
        others = [block for name, block in self.blocks.items() if not parts <= set(name.split(":"))]
        without = np.hstack([np.ones((self.y.size, 1)), *others])
        (small_rank, small_rss), (rank, rss) = map(
            self._rank_and_rss, [without, np.hstack([without, self.blocks[term]])]
        )
        return rank - small_rank, small_rss - rss

    def _rank_and_rss(self, design):
        coefficients, _, _, rank = self._solve(design)
        return rank, self.weights @ (self.y - design @ coefficients) ** 2
