"""The trips model, linearised at a point, with the vessels eliminated.

The point x holds the densities A_j and then the year effects D_y; each vessel's power is the best for x, in
closed form. With J the Jacobian by ln P, A and ln D, the vessel block of J' W J is a diagonal w, so a step
solves only

    H dx = g      H = E22 - B' diag(1 / w) B      g = J2' W residuals

W is the trips' weights over fitted^k. On the Poisson and gamma scales, the sum of squares is the deviance.
A pass costs the sum of the squares of the trips' numbers of strata, and H has a row a stratum or year.

The scales on which trips are fitted.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from fishpower._arrays import Flags, Floats, Ints
from fishpower._core.trips import steps as kernels
from fishpower._errors import check_choice
from fishpower._lazy import lazy
from fishpower._machine import fits_in_memory, require_memory, thread_count
from fishpower.linear.ols.schur import independent_columns
from fishpower.trips.reading import Trips


class Scale(NamedTuple):
    name: str
    variance_power: int  # k, where what is fitted has the variance sigma^2 fitted^k / weight
    keeps_zeros: bool


_NATURAL = Scale("natural", 0, keeps_zeros=True)
_BY_NAME = {
    "poisson": Scale("poisson", 1, keeps_zeros=True),
    "gamma": Scale("gamma", 2, keeps_zeros=False),
    "log": Scale("log", 0, keeps_zeros=False),
    "natural": _NATURAL,
    "linear": _NATURAL,
    "raw": _NATURAL,
}


def scale_named(name: str) -> Scale:
    check_choice("scale", name, tuple(_BY_NAME))
    return _BY_NAME[name]


# Above this share of non-zeros in B, BLAS on the dense matrix beats the sparse product.
_DENSE_SHARE = 0.04


class Problem:
    """The trips as the kernel takes them."""

    def __init__(self, trips: Trips, scale: Scale, threads: int) -> None:
        self.trips, self.scale, self.threads = trips, scale, threads
        self.log_scale = scale.name == "log"
        self.n_strata, self.n_vessels = trips.times.shape[1], int(trips.vessel[-1]) + 1
        self.width = self.n_strata + int(trips.year.max()) + 1
        require_memory(64 * self.width**2, f"A model of {self.n_strata:,} strata", "Merge some strata.")
        self.y = np.log(trips.catch) if self.log_scale else trips.catch
        first_trip = np.searchsorted(trips.vessel, np.arange(self.n_vessels + 1, dtype=np.int32))
        self.first_trip, self.first_row, self.strata, self.years = (
            np.ascontiguousarray(codes, np.int32)
            for codes in (first_trip, trips.times.indptr, trips.times.indices, trips.year + self.n_strata)
        )
        self.cell_starts, self.cell_columns = kernels.vessel_cells(
            self.first_trip, self.first_row, self.strata, self.years, self.width
        )

    @lazy
    def never_zero(self) -> Flags:
        """Flag the columns of strata that alone must explain a catch, on scales where zero cannot."""
        flags = np.zeros(self.width, bool)
        if self.scale.name != "natural":
            alone = (np.diff(self.first_row) == 1) & (self.trips.catch > 0)
            flags[self.strata[self.first_row[:-1][alone]]] = True
        return flags


class Point:
    """The fit at x. With curvature, its matrices are Newton's and not those of Gauss-Newton."""

    def __init__(self, problem: Problem, x: Floats, curvature: bool = False) -> None:
        self.problem, self.x, self.curvature = problem, x, curvature
        with np.errstate(all="ignore"):
            found = kernels.linearise(
                problem.first_trip,
                problem.first_row,
                problem.strata,
                problem.trips.times.data,
                problem.years,
                problem.y,
                problem.trips.weights,
                problem.cell_starts,
                problem.cell_columns,
                x,
                problem.log_scale,
                problem.scale.variance_power,
                curvature,
                thread_count(problem.threads),
            )
        self.rss, self.powers, self.fitted, self.own, self._cells, self._gram, self.gradient, self.reach = (
            found
        )
        self.rss = max(self.rss, 0.0)  # a deviance of zero can round to less; NaN stays
        self.reach[problem.n_strata :] = 1
        self.norms = self._gram.diagonal()
        # A trip or a vessel with a catch and no fish to account for it leaves no number.
        self.is_feasible = bool(
            np.isfinite(self.rss) and self.own.min() > 0 and np.isfinite(self.norms).all()
        )

    @lazy
    def working_weights(self) -> Floats:
        """W. A trip that is fitted at zero has no variance and no residual, and gets no weight."""
        weights, power = self.problem.trips.weights, self.problem.scale.variance_power
        if not power:
            return weights
        return np.divide(weights, self.fitted**power, out=np.zeros(len(weights)), where=self.fitted > 0)

    @lazy
    def pearson(self) -> Floats:
        """The residuals, scaled to have one variance if the scale is right."""
        return (self.problem.y - self.fitted) * np.sqrt(self.working_weights)

    @lazy
    def cells(self) -> csr_array:
        """B: vessels by columns."""
        problem = self.problem
        # Copied, because scipy may sort the indices in place.
        layout = (self._cells, problem.cell_columns, problem.cell_starts)
        return csr_array(layout, shape=(problem.n_vessels, problem.width), copy=True)

    @lazy
    def reduced(self) -> Floats:
        """H."""
        size = self.problem.n_vessels * self.problem.width
        if len(self._cells) > _DENSE_SHARE * size and fits_in_memory(16 * size):
            root = self.cells.toarray()
            root /= np.sqrt(self.own)[:, None]
            eliminated = root.T @ root
        else:
            eliminated = (self.cells.T @ (diags_array(1 / self.own) @ self.cells)).toarray()
        return self._gram + np.triu(self._gram, 1).T - eliminated

    def independent(self, columns: Ints) -> tuple[Ints, Floats]:
        """Return a largest independent set among columns, and the lower Cholesky factor of H over it."""
        columns = columns[self.norms[columns] > 0]
        roots = np.sqrt(self.norms[columns])
        scaled = self.reduced[np.ix_(columns, columns)] / np.outer(roots, roots)
        chosen, triangle = independent_columns(scaled)
        return columns[chosen], np.tril(triangle) * roots[chosen, None]
