"""A fit to trips that span strata."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import stdtrit

from fishpower._arrays import Array, Floats, Ints, Table
from fishpower._core.linear import graph
from fishpower._errors import InputError, check_choice, check_confidence, listing, warn
from fishpower._lazy import lazy
from fishpower._machine import require_memory, serial_blas
from fishpower._result import Result
from fishpower._text import Summary
from fishpower.linear.contrasts import recentred, recentred_diagonal
from fishpower.power import doubts
from fishpower.power.effects import Convention, convention, effect_columns
from fishpower.power.terms import Columns, Design
from fishpower.power.trip_errors import Covariance, Information
from fishpower.power.trip_solver import Solution
from fishpower.tables.build import make_table
from fishpower.tables.source import Source

_KINDS = ("classical", "robust", "cluster")
_FEW_CLUSTERS, _FEW_TRIPS = 20, 5
# Classical errors are doubted when the larger half of the catches has this many times the variance.
_UNEVEN_VARIANCE, _TRIPS_TO_TELL = 3.0, 100


class TripFit(Result):
    """What `fit_trips` returns.

    n_obs trips were fitted, and `dropped` counts the table's other rows by reason. rss and sigma2 are on the
    fit's `scale`. at_bound lists the strata whose density is estimated at zero.
    """

    _report_module = "trips"

    def __init__(self, solution: Solution, design: Design, source: Source, sum_catch: bool) -> None:
        self._point = point = solution.point
        self._problem, self._trips, self._design = point.problem, point.problem.trips, design
        self._source = {"source": source.name, "reading": source.notes}
        self._as_pandas, self._sum_catch, self._is_limit = source.is_pandas, sum_catch, solution.is_limit
        self._information = information = Information(point)
        self._covariances: dict[str, Covariance] = {}
        self._counts = {role: self._by_level(role) for role in self._trips.levels}
        self._groups = information.groups(self._counts, solution.is_limit)
        self.scale = "log" if self._problem.log_scale else "natural"
        self.n_obs, self.dropped, self.iterations = (
            len(point.fitted),
            self._trips.dropped,
            solution.iterations,
        )
        self.rank, self.df_residual = information.rank, information.df_residual
        self.rss, self.sigma2 = point.rss, information.sigma2
        self.at_bound = self._trips.levels["stratum"].shown()[self._values("stratum") == 0].tolist()

    def _by_level(self, role: str, values: Floats | None = None) -> Ints | Floats:
        """Count the trips of each level, or add up a value of theirs."""
        trips = self._trips
        if role != "stratum":
            return np.bincount(trips.vessel if role == "vessel" else trips.year, values)
        by_row = None if values is None else np.repeat(values, np.diff(trips.times.indptr))
        return np.bincount(trips.times.indices, by_row)

    def _values(self, role: str) -> Floats:
        return self._point.powers if role == "vessel" else self._point.x[self._information.blocks[role]]

    @lazy
    def n_components(self) -> int:
        """The number of connected parts of the graph of vessels and strata."""
        cells = self._point.cells[:, : self._problem.n_strata].sorted_indices()
        return graph.components(
            cells.indptr.astype(np.int32), cells.indices.astype(np.int32), cells.shape[1]
        )[1]

    def powers(
        self, reference: Any = None, se: str | None = "classical", *, confidence: float = 0.95
    ) -> Table:
        """Return each vessel's fishing power. The arguments and columns are those of `effects`."""
        return self._table(self._effect_columns("vessel", reference, se, confidence))

    def index(
        self, reference: Any = None, se: str | None = "classical", *, confidence: float = 0.95
    ) -> Table:
        """Return the abundance index by year, as `effects` does, with the column `nominal` added.

        nominal has the same reference. It is the weighted geometric mean of catch / time on the log scale,
        and the year's catch over its time on the natural one.
        """
        if "year" not in self._trips.levels:
            raise InputError("The model has no year, so there is no index. Fit it again with year= a column.")
        trips, time = self._trips, self._trips.times.sum(axis=1)
        if self._problem.log_scale:
            logs = self._by_level("year", trips.weights * np.log(trips.catch / time))
            logs /= self._by_level("year", trips.weights)
        else:
            logs = np.log(self._by_level("year", trips.catch) / self._by_level("year", time))
        nominal = np.exp(self._convention("year", reference).relative(logs))
        return self._table(self._effect_columns("year", reference, se, confidence) | {"nominal": nominal})

    def effects(
        self,
        column: Columns,
        reference: Any = None,
        se: str | None = "classical",
        *,
        confidence: float = 0.95,
    ) -> Table:
        """Return the effects of the vessels, the years or the strata, named by column or by role.

        reference is a level, a mapping of level to lambda, or None for a geometric mean of 1 over the
        comparable group with most trips. se is "classical", "robust" (HC1), "cluster" (by vessel) or None.

        The columns are level, n (trips), weight (their total), log_effect, se (of log_effect), estimate,
        lower, upper, estimable and component. Levels outside the reference's component are NaN. A stratum at
        its bound has estimate 0, no se, and an upper limit from the standard error of the density itself.
        """
        return self._table(self._effect_columns(self._role(column), reference, se, confidence))

    def covariance(self, column: Columns, *, reference: Any = None, se: str = "classical") -> Floats:
        """Return the covariance of log_effect in `effects(column, reference)`; NaN where there is none."""
        role = self._role(column)
        check_choice("se", se, _KINDS)
        lambdas, estimable = self._convention(role, reference)
        size, known = len(lambdas), estimable & (self._values(role) > 0)
        require_memory(40 * size**2, f"The covariance of {size:,} levels", "Use the tables' standard errors.")
        matrix = self._information.times(self._covariance(se, role), role, np.eye(size))
        return np.where(np.outer(known, known), recentred(matrix, lambdas), np.nan)

    def residuals(self) -> Floats:
        """Return observed less fitted catch on the fit's scale, for the rows of `trips()`."""
        return (self._problem.y - self._point.fitted)[np.argsort(self._trips.trip)]

    def trips(self) -> Table:
        """Return the fitted trips in label order: trip, vessel, year, time, catch, fitted and residual."""
        trips, order = self._trips, np.argsort(self._trips.trip)
        columns = {"trip": trips.names.take(trips.trip[order]).shown()}
        for role, codes in (("vessel", trips.vessel), ("year", trips.year)):
            if role in trips.levels:
                columns[role] = trips.levels[role].shown()[codes[order]]
        fitted = np.exp(self._point.fitted) if self._problem.log_scale else self._point.fitted
        numbers = {"time": trips.times.sum(axis=1), "catch": trips.catch, "fitted": fitted}
        columns |= {name: values[order] for name, values in numbers.items()}
        return self._table(columns | {"residual": self.residuals()})

    def _table(self, columns: Mapping[str, Any]) -> Table:
        return make_table(columns, self._as_pandas)

    def _role(self, column: Columns) -> str:
        return self._design.terms[self._design.find(column)].role

    def _convention(self, role: str, reference: Any) -> Convention:
        name = next(term.name for term in self._design.terms if term.role == role)
        chosen = convention(reference, name, self._trips.levels[role], self._groups[role])
        lambdas = np.where(self._values(role) > 0, chosen.lambdas, 0)
        if reference is not None and (lambdas != chosen.lambdas).any():
            raise InputError(
                "The reference holds a stratum whose density is estimated at zero. Choose it outside "
                f"{listing(self.at_bound)}."
            )
        if not lambdas.any():
            return Convention(lambdas, np.zeros(len(lambdas), bool))
        return Convention(lambdas / lambdas.sum(), chosen.estimable)

    def _covariance(self, kind: str, role: str) -> Covariance:
        n_vessels = self._problem.n_vessels
        if kind == "cluster" and (role == "vessel" or n_vessels < 2):
            raise InputError(
                "Clustering by vessel says nothing about a vessel's own power, and needs several vessels. "
                "Use se='robust', which takes each trip as its own cluster."
            )
        if kind == "cluster" and n_vessels < _FEW_CLUSTERS:
            warn(f"The errors are clustered on only {n_vessels} vessels, and may be much too small.")
        if kind == "robust" and (thin := self._counts[role] < _FEW_TRIPS).any():
            warn(
                f"Robust standard errors are too small for a {role} with fewer than {_FEW_TRIPS} trips: "
                f"{listing(self._trips.levels[role].shown()[thin])}."
            )
        if kind == "classical" and self._variance_ratio > _UNEVEN_VARIANCE:
            warn(
                f"The larger half of the fitted catches has {self._variance_ratio:.1f} times the residual "
                "variance of the smaller half, so classical standard errors are wrong. Use se='robust' "
                "(--se robust), weights, or the log scale."
            )
        if kind not in self._covariances:
            with serial_blas:
                self._covariances[kind] = self._information.covariance(kind)
        return self._covariances[kind]

    @lazy
    def _variance_ratio(self) -> float:
        fitted = self._point.fitted
        if self._problem.log_scale or self.df_residual < _TRIPS_TO_TELL:
            return 1.0
        squares, large = self._trips.weights * (self._problem.y - fitted) ** 2, fitted > np.median(fitted)
        if not large.any() or self.rss < 1e-16 * self._point.own.sum() or not squares[~large].any():
            return 1.0
        return float(squares[large].mean() / squares[~large].mean())

    def _effect_columns(
        self, role: str, reference: Any, se: str | None, confidence: float
    ) -> dict[str, Array]:
        check_choice("se", se, (None, *_KINDS))
        check_confidence(confidence)
        values, chosen = self._values(role), self._convention(role, reference)
        zero = values == 0
        logs = chosen.relative(
            np.log(values if role != "stratum" else self._information.units[: len(values)])
        )
        errors, df, bound_upper = None, self.df_residual, np.full(len(values), np.nan)
        if se is not None:
            covariance = self._covariance(se, role)
            diagonal, df = self._information.diagonal(covariance, role), covariance.df
            product = self._information.times(covariance, role, chosen.lambdas[:, None])[:, 0]
            errors = np.where(zero, np.nan, np.sqrt(recentred_diagonal(diagonal, product, chosen.lambdas)))
            bound_upper = stdtrit(df, 0.5 + confidence / 2) * np.sqrt(np.maximum(diagonal, 0)) * np.exp(logs)
        columns = effect_columns(
            level=self._trips.levels[role].shown(),
            n=self._counts[role],
            weight=self._by_level(role, self._trips.weights)
            if self._design.weights
            else 1.0 * self._counts[role],
            log_effect=np.where(zero, -np.inf, logs),
            se=errors,
            estimable=chosen.estimable,
            component=self._groups[role],
            df=df,
            confidence=confidence,
        )
        bound = zero & chosen.estimable & np.isfinite(bound_upper)
        return columns | {
            "lower": np.where(bound, 0, columns["lower"]),
            "upper": np.where(bound, bound_upper, columns["upper"]),
        }

    @lazy
    def _doubts(self) -> list[str]:
        terms = self._design.terms
        levels = [self._trips.levels[term.role] for term in terms]
        groups, counts = ([of[term.role] for term in terms] for of in (self._groups, self._counts))
        split = doubts.split_groups(terms, levels, groups, counts)
        found = [
            *self._trips.doubts,
            *doubts.zero_catches(self.dropped, self._trips.n_rows),
            *(doubt.replace(" rows]", " trips]") for doubt in split),
        ]
        if self._is_limit:
            found.append(
                "Some effects have no finite best value, as when a vessel fishes only in a stratum that the "
                "other trips put at zero. They form groups of their own. Merge such strata with neighbours."
            )
        if self.at_bound:
            found.append(
                f"The density is estimated at its bound of zero in stratum {listing(self.at_bound)}: time "
                "there adds nothing to the catch. If that is not credible, merge it with a neighbour."
            )
        return [*found, *([] if self.df_residual else [doubts.NO_RESIDUAL_DF])]

    def _facts(self) -> dict[str, Any]:
        design, trips = self._design, self._trips
        *factors, stratum = (term.name for term in design.terms)
        product = f"{' * '.join(factors)} * sum({stratum} * {design.effort})"
        return self._source | {
            "scale": self.scale,
            "formula": f"ln({design.catch}) ~ ln({product})"
            if self.scale == "log"
            else f"{design.catch} ~ {product}",
            "weights": design.weights,
            "sum_catch": self._sum_catch,
            "n_rows": trips.n_rows,
            "repeated_rows": trips.n_rows - trips.times.nnz,
            "n_obs": self.n_obs,
            "spanning_trips": int(np.count_nonzero(np.diff(trips.times.indptr) > 1)),
            "dropped": self.dropped,
            "levels": {term.name: trips.levels[term.role].size for term in design.terms},
            "n_components": self.n_components,
            "at_bound": self.at_bound,
            "iterations": self.iterations,
            "rank": self.rank,
            "df_residual": self.df_residual,
            "rss": self.rss,
            "sigma2": self.sigma2,
            "warnings": self._doubts,
        }

    @property
    def _fitting_se(self) -> str:
        """The kind of standard error to show where the user has named none."""
        return "robust" if self._variance_ratio > _UNEVEN_VARIANCE else "classical"

    def _main_table(self) -> Table:
        return (self.index if "year" in self._trips.levels else self.powers)(se=self._fitting_se)

    def summary(self) -> Summary:
        """Return the model, the rows kept and dropped, the rank and every warning, as text."""
        facts = self._facts()
        repeats = facts["repeated_rows"]
        lines = [
            ("Model", facts["formula"] + (f", weighted by {facts['weights']}" if facts["weights"] else "")),
            ("Data", facts["source"]),
            *(("Read as", note) for note in facts["reading"]),
            ("Catch", "added over each trip's rows" if self._sum_catch else "the trip's total, counted once"),
            ("Trips", f"{self.n_obs:,} fitted, of which {facts['spanning_trips']:,} span several strata"),
            ("Rows", f"{facts['n_rows']:,} fitted, {sum(self.dropped.values()):,} dropped"),
            *(
                [("Rows", f"{repeats:,} repeat a trip and stratum; their times were added")]
                if repeats
                else []
            ),
            *(("Dropped", f"{rows:,} for {reason}") for reason, rows in self.dropped.items()),
            ("Levels", ", ".join(f"{name} {size:,}" for name, size in facts["levels"].items())),
            ("Components", f"{self.n_components:,}"),
            ("Iterations", self.iterations),
            ("Rank", f"{self.rank:,}, leaving {self.df_residual:,} residual degrees of freedom"),
            ("RSS", f"{self.rss:.8g}"),
            ("Sigma^2", f"{self.sigma2:.6g}"),
            *(("Warning", doubt) for doubt in self._doubts),
        ]
        return Summary.of(f"Fishing power and abundance from trips, {self.scale} scale", lines)

    def __repr__(self) -> str:
        return f"TripFit(scale={self.scale!r}, n_obs={self.n_obs}, rank={self.rank})"
