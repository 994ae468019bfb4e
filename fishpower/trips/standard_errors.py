"""What the trips can estimate, and how well: the linear theory at the solution.

With M = diag(1 / w) B, the scores s1 of the vessels and s2 of the other columns move the estimates by::

    dx = H^- (s2 - M' s1)      d ln P = s1 / w - M dx

and each kind of standard error is one covariance of those scores. Strata at their bound stay in H, so the
errors of the other effects allow for the chance that those densities are not truly zero.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.sparse import csr_array, diags_array, hstack

from fishpower._arrays import Floats, Ints
from fishpower._lazy import lazy
from fishpower.linear.base import PROBE_TOLERANCE, comparable_groups, number_by_rows
from fishpower.linear.ols.schur import N_PROBES
from fishpower.trips.system import Linearisation

# Effects that head for zero or infinity stop while still tied to the rest by about 1e-5.
_LIMIT_SLACK = 1e3
_VESSELS_AT_ONCE = 2048


class TripCovariance(NamedTuple):
    """The covariance of x, and the parts of that of the log powers.

    The latter is diag(vessel_variances) + M reduced M' - links H^- M' - M H^- links'.

    Attributes
    ----------
    reduced : ndarray of float, (width, width)
        The covariance of x.
    vessel_variances : ndarray of float, (vessels,)
        The variances of s1 / w.
    links : csr_array, (vessels, width), or None
        The covariance of s1 / w with s2 - M' s1. Only robust errors have one.
    df : int
        The degrees of freedom of intervals.
    """

    reduced: Floats
    vessel_variances: Floats
    links: csr_array | None
    df: int


class TripInformation:
    """H at the solution, factorised, and the covariances that follow from it.

    Attributes
    ----------
    blocks : dict of str to slice
        The columns of x that belong to "stratum" and to "year".
    units : ndarray of float, (width,)
        Dividing by these turns a change in x into one in its logarithm, where it has one.
    rank, df_residual : int
        The number of independent parameters, and the trips less that.
    sigma2 : float
        The residual variance, or Pearson's dispersion. NaN with no degree of freedom.
    """

    def __init__(self, point: Linearisation) -> None:
        problem = point.problem
        self._point = point
        self._basis, self._triangle = point.independent(np.arange(problem.width))
        self.blocks = {"stratum": slice(0, problem.n_strata), "year": slice(problem.n_strata, None)}
        self.units = np.where(point.x > 0, point.x, 1 / np.where(point.reach > 0, point.reach, 1))
        self.units[self.blocks["year"]] = 1
        self.rank = problem.n_vessels + len(self._basis)
        self.df_residual = len(problem.y) - self.rank
        squares = point.rss
        df = self.df_residual
        if problem.scale.variance_power:
            # Trips that are fitted at zero cannot miss, so they say nothing about the dispersion.
            at_zero = point.fitted == 0
            df -= int(at_zero.sum()) - len(np.unique(problem.trips.times[at_zero].indices))
            squares = float(point.pearson @ point.pearson)
        self.sigma2 = squares / df if self.df_residual and df > 0 else float("nan")
        self._means = csr_array(diags_array(1 / point.vessel_weights) @ point.cells)

    def _solve(self, right: Floats) -> Floats:
        x = np.zeros(right.shape)
        if len(self._basis):
            x[self._basis] = cho_solve((self._triangle, True), right[self._basis], check_finite=False)
        return x

    @lazy
    def _inverse(self) -> Floats:
        return self._solve(np.eye(len(self.units)))

    def groups(self, counts: Mapping[str, Ints], is_limit: bool) -> dict[str, Ints]:
        """Return, by role, each level's group of comparable levels: those on which null vectors agree."""
        free = np.random.default_rng(1987).standard_normal((len(self.units), N_PROBES)) * self.units[:, None]
        free[self._basis] = 0
        null = (free - self._solve(self._point.reduced @ free)) / (_LIMIT_SLACK if is_limit else 1)
        probes = {role: (null / self.units[:, None])[block] for role, block in self.blocks.items()}
        probes["vessel"] = self._means @ null
        groups = {role: comparable_groups(probes[role], counts[role]) for role in counts}
        zero = self._point.x[self.blocks["stratum"]] == 0
        if zero.any():
            # Zero is zero on any scale, so it goes with the strata that its vessels live on.
            group = groups["stratum"]
            is_firm = zero & (np.abs(probes["stratum"]).max(axis=1) <= PROBE_TOLERANCE)
            for stratum in np.flatnonzero(is_firm):
                group[stratum] = group[self._main_stratum[self._a_vessel_in[stratum]]]
            groups["stratum"] = number_by_rows(group, counts["stratum"])
        return groups

    @lazy
    def _main_stratum(self) -> Ints:
        """The stratum that gives each vessel most of its catch."""
        block = self.blocks["stratum"]
        return csr_array(self._means[:, block] @ diags_array(self._point.x[block])).argmax(axis=1)

    @lazy
    def _a_vessel_in(self) -> Ints:
        problem = self._point.problem
        vessels = np.zeros(problem.width, np.intp)
        vessels[problem.cell_columns] = np.repeat(np.arange(problem.n_vessels), np.diff(problem.cell_starts))
        return vessels

    def covariance(self, kind: str) -> TripCovariance:
        """Return the classical, the robust (HC1) or the vessel-clustered (CR1) covariance."""
        point = self._point
        means = self._means
        df = self.df_residual
        if kind == "classical" or not df:
            return TripCovariance(self.sigma2 * self._inverse, self.sigma2 / point.vessel_weights, None, df)
        by_power, others = self._scores()
        n = len(by_power)
        n_vessels = point.problem.n_vessels
        by_vessel = csr_array((np.ones(n), np.arange(n), point.problem.first_trip), shape=(n_vessels, n))
        if kind == "cluster":
            totals = by_vessel @ others
            meat = (totals.T @ totals).toarray() * n_vessels / (n_vessels - 1) * (n - 1) / df
            return TripCovariance(
                self._inverse @ meat @ self._inverse, np.zeros(n_vessels), None, n_vessels - 1
            )
        squares = by_vessel @ by_power**2
        products = by_vessel @ (diags_array(by_power) @ others)
        links = products - diags_array(squares) @ means
        meat = (others.T @ others - means.T @ links - products.T @ means).toarray()
        return TripCovariance(
            self._inverse @ meat @ self._inverse * (n / df),
            squares / point.vessel_weights**2 * (n / df),
            csr_array(diags_array(n / df / point.vessel_weights) @ links),
            df,
        )

    def _scores(self) -> tuple[Floats, csr_array]:
        """Return each trip's weighted residual times its derivatives: by its log power, and by the rest."""
        point = self._point
        problem = self._point.problem
        trips = problem.trips
        n = len(problem.y)
        weighted_residuals = point.working_weights * (problem.y - point.fitted)
        if problem.log_scale:
            by_power = weighted_residuals
            by_stratum = weighted_residuals / (trips.times @ point.x[: problem.n_strata])
        else:
            by_power = weighted_residuals * point.fitted
            by_stratum = weighted_residuals * point.powers[trips.vessel] * point.x[problem.years]
        years = csr_array(
            (by_power, trips.year, np.arange(n + 1)), shape=(n, problem.width - problem.n_strata)
        )
        return by_power, csr_array(hstack([diags_array(by_stratum) @ trips.times, years]))

    def explained(self, right: Floats) -> float:
        """Return right' H^- right."""
        return float(right @ self._solve(right))

    def variance_per_density(self) -> Floats:
        """Return, by stratum, Var(A_j) / A_j from the Poisson trips that are fitted at zero; else 0."""
        point = self._point
        problem = self._point.problem
        at_zero = (point.fitted == 0) & (problem.scale.variance_power == 1)
        rates = problem.trips.weights * point.powers[problem.trips.vessel] * point.x[problem.years]
        exposure = (rates * at_zero) @ problem.trips.times
        return np.divide(self.sigma2, exposure, out=np.zeros(len(exposure)), where=exposure > 0)

    def times(self, covariance: TripCovariance, role: str, right: Floats) -> Floats:
        """Return the covariance of one role's log effects times the matrix right."""
        if role != "vessel":
            block = self.blocks[role]
            units = self.units[self.blocks[role], None]
            return covariance.reduced[block, block] @ (right / units) / units
        through = self._means.T @ right
        product = covariance.vessel_variances[:, None] * right + self._means @ (covariance.reduced @ through)
        if (links := covariance.links) is not None:
            product -= links @ self._solve(through) + self._means @ self._solve(links.T @ right)
        return product

    def diagonal(self, covariance: TripCovariance, role: str) -> Floats:
        """Return the variances of one role's log effects, before any reference is taken."""
        if role != "vessel":
            return (covariance.reduced.diagonal() / self.units**2)[self.blocks[role]]
        variances = covariance.vessel_variances.copy()
        for start in range(0, len(variances), _VESSELS_AT_ONCE):
            some = slice(start, start + _VESSELS_AT_ONCE)
            spread = self._means[some] @ covariance.reduced
            if covariance.links is not None:
                spread -= 2 * (covariance.links[some] @ self._inverse)
            variances[some] += np.einsum("ij,ij->i", spread, self._means[some].toarray())
        return variances
