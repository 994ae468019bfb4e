"""The trips model, linearised at a point, with the vessels eliminated.

The point x holds the densities A_j and then the year effects D_y; each vessel's power is the best for x, in
closed form. With J the Jacobian by ln P, A and ln D, the vessel block of J' W J is a diagonal w, so a step
solves only::

    H dx = g      H = E22 - B' diag(1 / w) B      g = J2' W residuals

W is the trips' weights over fitted^k. On the Poisson and gamma scales, the sum of squares is the deviance.
A pass costs the sum of the squares of the trips' numbers of strata, and H has a row a stratum or year.
"""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array, diags_array

from fishpower._arrays import Flags, Floats, Ints
from fishpower._core.trips import steps as kernels
from fishpower._errors import check_choice
from fishpower._lazy import lazy
from fishpower._machine import fits_in_memory, require_memory, thread_count
from fishpower.linear.ols.schur import independent_columns
from fishpower.trips.reading import Trips

ScaleName: TypeAlias = Literal["log", "poisson", "gamma", "natural", "linear", "raw"]
# Above this share of non-zeros in B, BLAS on the dense matrix beats the sparse product.
_DENSE_SHARE = 0.04


class TripScale(NamedTuple):
    """A scale on which trips are fitted.

    Attributes
    ----------
    name : {"log", "poisson", "gamma", "natural"}
        Its usual name.
    variance_power : int
        k, where what is fitted has the variance sigma^2 fitted^k / weight.
    keeps_zeros : bool
        Whether trips that caught nothing can be fitted.
    """

    name: str
    variance_power: int
    keeps_zeros: bool


_NATURAL = TripScale("natural", 0, keeps_zeros=True)
_BY_NAME = {
    "poisson": TripScale("poisson", 1, keeps_zeros=True),
    "gamma": TripScale("gamma", 2, keeps_zeros=False),
    "log": TripScale("log", 0, keeps_zeros=False),
    "natural": _NATURAL,
    "linear": _NATURAL,
    "raw": _NATURAL,
}


def scale_named(name: str) -> TripScale:
    check_choice("scale", name, tuple(_BY_NAME))
    return _BY_NAME[name]


class TripProblem:
    """The trips as the kernel takes them.

    Attributes
    ----------
    trips : Trips
        The data.
    scale : TripScale
        The scale of the fit. `log_scale` says whether it is that of logarithms.
    threads : int
        For each pass.
    n_vessels, n_strata, width : int
        The numbers of vessels, of strata, and of columns of x: the strata and then the years.
    y : ndarray of float, (trips,)
        The catch, or its logarithm.
    first_trip : ndarray of int32, (vessels + 1,)
        Where each vessel's trips start.
    first_row, strata : ndarray of int32
        The row pointers and the column indices of `trips.times`.
    years : ndarray of int32, (trips,)
        The column of x that holds each trip's year.
    cell_starts, cell_columns : ndarray of int32
        The row pointers and the column indices of B.
    """

    def __init__(self, trips: Trips, scale: TripScale, threads: int) -> None:
        self.trips = trips
        self.scale = scale
        self.threads = threads
        self.log_scale = scale.name == "log"
        self.n_strata = trips.times.shape[1]
        self.n_vessels = int(trips.vessel[-1]) + 1
        self.width = self.n_strata + int(trips.year.max()) + 1
        require_memory(64 * self.width**2, f"A model of {self.n_strata:,} strata", "Merge some strata.")
        self.y = np.log(trips.catch) if self.log_scale else trips.catch
        first_trip = np.searchsorted(trips.vessel, np.arange(self.n_vessels + 1, dtype=np.int32))
        self.first_trip = np.ascontiguousarray(first_trip, np.int32)
        self.first_row = np.ascontiguousarray(trips.times.indptr, np.int32)
        self.strata = np.ascontiguousarray(trips.times.indices, np.int32)
        self.years = np.ascontiguousarray(trips.year + self.n_strata, np.int32)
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


class Linearisation:
    """The fit at x, and the normal equations of a step from there.

    Attributes
    ----------
    problem : TripProblem
        The trips.
    x : ndarray of float, (width,)
        The densities and then the year effects.
    curvature : bool
        Whether the matrices are Newton's, and not those of Gauss-Newton.
    rss : float
        The weighted sum of squares, or the deviance.
    powers, vessel_weights : ndarray of float, (vessels,)
        The best powers for x, and w.
    fitted : ndarray of float, (trips,)
        On the scale of y.
    gradient, norms : ndarray of float, (width,)
        g, and the diagonal of E22.
    reach : ndarray of float, (width,)
        The greatest relative change in a trip's fitted catch for a unit step in each column.
    is_feasible : bool
        Whether all of these are numbers.
    """

    def __init__(self, problem: TripProblem, x: Floats, curvature: bool = False) -> None:
        self.problem = problem
        self.x = x
        self.curvature = curvature
        with np.errstate(all="ignore"):
            found = kernels.linearise(
                first_trip=problem.first_trip,
                first_row=problem.first_row,
                strata=problem.strata,
                times=problem.trips.times.data,
                years=problem.years,
                y=problem.y,
                weights=problem.trips.weights,
                cell_starts=problem.cell_starts,
                cell_columns=problem.cell_columns,
                x=x,
                log_scale=problem.log_scale,
                variance_power=problem.scale.variance_power,
                curvature=curvature,
                threads=thread_count(problem.threads),
            )
        rss, self.powers, self.fitted, self.vessel_weights = found[:4]
        self._cells, self._gram, self.gradient, self.reach = found[4:]
        self.rss = max(rss, 0.0)  # a deviance of zero can round to less; NaN stays
        self.reach[problem.n_strata :] = 1
        self.norms = self._gram.diagonal()
        # A trip or a vessel with a catch and no fish to account for it leaves no number.
        is_finite = np.isfinite(self.rss) and np.isfinite(self.norms).all()
        self.is_feasible = bool(is_finite and self.vessel_weights.min() > 0)

    @lazy
    def working_weights(self) -> Floats:
        """W. A trip that is fitted at zero has no variance and no residual, and gets no weight."""
        weights = self.problem.trips.weights
        power = self.problem.scale.variance_power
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
            root /= np.sqrt(self.vessel_weights)[:, None]
            eliminated = root.T @ root
        else:
            eliminated = (self.cells.T @ (diags_array(1 / self.vessel_weights) @ self.cells)).toarray()
        return self._gram + np.triu(self._gram, 1).T - eliminated

    def independent(self, columns: Ints) -> tuple[Ints, Floats]:
        """Return a largest independent set among columns, and the lower Cholesky factor of H over it."""
        columns = columns[self.norms[columns] > 0]
        roots = np.sqrt(self.norms[columns])
        scaled = self.reduced[np.ix_(columns, columns)] / np.outer(roots, roots)
        basis, triangle = independent_columns(scaled)
        return columns[basis], np.tril(triangle) * roots[basis, None]
