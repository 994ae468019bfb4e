"""A fit to trips that span strata: its effects, errors and warnings. Users see it through `TripFit`."""

from __future__ import annotations

from typing import Literal, TypeAlias, get_args

import numpy as np
from scipy.special import stdtrit

from fishpower._arrays import Array, Floats, Ints, Table
from fishpower._core.linear import graph
from fishpower._errors import InputError, check_choice, listing, warn
from fishpower._lazy import lazy
from fishpower._machine import require_memory, serial_blas
from fishpower._result import Facts
from fishpower._text import Summary
from fishpower.linear.inference.contrasts import recentred, recentred_diagonal
from fishpower.logbook.data_warnings import MANY_ZEROS, row_warnings
from fishpower.logbook.spec import ModelSpec
from fishpower.model.checks import messages
from fishpower.model.contrasts import Reference, ReferenceContrast
from fishpower.model.covariance.options import ErrorOptions
from fishpower.model.effects import EffectModel, Effects, TableOptions
from fishpower.model.summary import dropped_lines, origin_lines, outcome_lines
from fishpower.tables.source import Source
from fishpower.trips.solver import TripSolution
from fishpower.trips.standard_errors import TripCovariance, TripInformation
from fishpower.trips.trip_time import trip_time_warnings

TripSeKind: TypeAlias = Literal["classical", "robust", "cluster"]
_KINDS = get_args(TripSeKind)
_KEEP_ZEROS = "To keep zero catches, use scale='poisson' (--scale poisson)."
_FEW_CLUSTERS = 20
_FEW_TRIPS = 5
# Classical errors are warned of when one half of the catches has this many times the other's variance.
_UNEVEN_VARIANCE = 3.0
_TRIPS_TO_TELL = 100


class TripModel(EffectModel):
    """The solved trips model. Its terms are the vessel, the year if there is one, and the stratum.

    Attributes
    ----------
    point : Linearisation
        The fit at the solution.
    problem : TripProblem
        The trips and their scale, as the kernel takes them.
    trips : Trips
        The trips that were fitted.
    scale : str
        The name of the scale.
    iterations : int
        The steps that the solver took.
    at_bound : list
        The labels of the strata whose density is estimated at zero.
    """

    report = "logbook.trips"
    counted = "trips"

    def __init__(self, solution: TripSolution, spec: ModelSpec, source: Source, sum_catch: bool) -> None:
        self.point = solution.point
        self.problem = self.point.problem
        self.trips = self.problem.trips
        self.spec = spec
        self._origin = {"source": source.name, "reading": source.notes, **source.facts}
        self._reading_warnings = source.warnings
        self.as_pandas = source.is_pandas
        self._sum_catch = sum_catch
        self._is_limit = solution.is_limit
        self._roles = [term.role for term in spec.terms]
        self.levels = [self.trips.levels[role] for role in self._roles]
        self._information = TripInformation(self.point)
        self._covariances: dict[str, TripCovariance] = {}
        self._counts = {role: self._by_level(role) for role in self._roles}
        self._groups = self._information.groups(self._counts, solution.is_limit)
        self.scale = self.problem.scale.name
        self.n_obs = len(self.point.fitted)
        self.dropped = self.trips.dropped
        self.iterations = solution.iterations
        self.rank = self._information.rank
        self.df_residual = self._information.df_residual
        self.rss = self.point.rss
        self.sigma2 = self._information.sigma2
        self.at_bound = self.trips.levels["stratum"].shown()[self._values("stratum") == 0].tolist()

    def _by_level(self, role: str, values: Floats | None = None) -> Ints | Floats:
        """Count the trips of each level, or add up a value of theirs."""
        trips = self.trips
        if role != "stratum":
            return np.bincount(trips.vessel if role == "vessel" else trips.year, values)
        by_row = None if values is None else np.repeat(values, np.diff(trips.times.indptr))
        return np.bincount(trips.times.indices, by_row)

    def _values(self, role: str) -> Floats:
        """Return the powers, the year effects or the densities themselves, before any reference."""
        return self.point.powers if role == "vessel" else self.point.x[self._information.blocks[role]]

    @lazy
    def n_components(self) -> int:
        cells = self.point.cells[:, : self.problem.n_strata].sorted_indices()
        starts = cells.indptr.astype(np.int32)
        return graph.components(starts, cells.indices.astype(np.int32), cells.shape[1])[1]

    def groups(self, term: int) -> Ints:
        return self._groups[self._roles[term]]

    def sizes(self, term: int) -> tuple[Ints, Floats]:
        role = self._roles[term]
        counts = self._counts[role]
        return counts, self._by_level(role, self.trips.weights) if self.spec.weights else counts * 1.0

    def reference_contrast(self, term: int, reference: Reference) -> ReferenceContrast:
        contrast = super().reference_contrast(term, reference)
        lambdas = np.where(self._values(self._roles[term]) > 0, contrast.lambdas, 0)
        if reference is not None and (lambdas != contrast.lambdas).any():
            raise InputError(
                "The reference holds a stratum whose density is estimated at zero. Choose it outside "
                f"{listing(self.at_bound)}."
            )
        if not lambdas.any():
            return ReferenceContrast(lambdas, np.zeros(len(lambdas), bool))
        return ReferenceContrast(lambdas / lambdas.sum(), contrast.estimable)

    def effects(self, term: int, reference: Reference = None) -> Effects:
        with np.errstate(divide="ignore"):
            logs = np.log(self._values(self._roles[term]))
        return Effects(term, self.labels(term), logs, self.reference_contrast(term, reference))

    def log_nominal(self, year: int) -> Floats:
        trips = self.trips
        time = self.trips.times.sum(axis=1)
        if self.problem.log_scale:
            logs = self._by_level("year", trips.weights * np.log(trips.catch / time))
            return logs / self._by_level("year", trips.weights)
        return np.log(self._by_level("year", trips.catch) / self._by_level("year", time))

    def standard_errors(self, effects: Effects, options: ErrorOptions) -> tuple[Floats, float]:
        role = self._roles[effects.term]
        lambdas = effects.contrast.lambdas
        covariance = self._covariance(str(options.se), role)
        product = self._information.times(covariance, role, lambdas[:, None])[:, 0]
        variances = recentred_diagonal(self._information.diagonal(covariance, role), product, lambdas)
        return np.where(self._values(role) == 0, np.nan, np.sqrt(variances)), covariance.df

    def covariance(self, effects: Effects, options: ErrorOptions) -> Floats:
        check_choice("se", options.se, _KINDS)
        role = self._roles[effects.term]
        lambdas, estimable = effects.contrast
        size = len(lambdas)
        known = estimable & (self._values(role) > 0)
        require_memory(40 * size**2, f"The covariance of {size:,} levels", "Use the tables' standard errors.")
        matrix = self._information.times(self._covariance(str(options.se), role), role, np.eye(size))
        return np.where(np.outer(known, known), recentred(matrix, lambdas), np.nan)

    def effect_columns(self, term: int, options: TableOptions) -> dict[str, Array]:
        """A stratum at its bound gets an upper limit from the standard error of the density itself."""
        check_choice("se", options.errors.se, (None, *_KINDS))
        columns = super().effect_columns(term, options)
        role = self._roles[term]
        if options.errors.se is None or not (zero := self._values(role) == 0).any():
            return columns
        covariance = self._covariances[options.errors.se]
        contrast = self.reference_contrast(term, options.reference)
        information = self._information
        raw_units = self._information.units[: len(zero)]
        spread = np.sqrt(np.maximum(information.diagonal(covariance, role), 0))
        units = np.exp(contrast.relative(np.log(raw_units)))
        t = stdtrit(covariance.df, 0.5 + options.confidence / 2)
        # A Poisson variance vanishes with the density, so there it is taken at the limit, as Wilson's is.
        upper = np.maximum(t * spread * units, t**2 * information.variance_per_density() * units / raw_units)
        bound = zero & contrast.estimable & np.isfinite(upper)
        return columns | {
            "lower": np.where(bound, 0, columns["lower"]),
            "upper": np.where(bound, upper, columns["upper"]),
        }

    def _covariance(self, kind: str, role: str) -> TripCovariance:
        """Return one kind of covariance, and warn if it cannot be trusted for this role."""
        n_vessels = self.problem.n_vessels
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
                f"{listing(self.trips.levels[role].shown()[thin])}."
            )
        if kind == "classical" and self._is_uneven:
            warn(
                f"The larger half of the fitted catches has {self._variance_ratio:.3g} times the residual "
                "variance of the smaller half, so classical standard errors are wrong. Use se='robust' "
                "(--se robust), weights, or another scale."
            )
        if kind not in self._covariances:
            with serial_blas:
                self._covariances[kind] = self._information.covariance(kind)
        return self._covariances[kind]

    @lazy
    def _variance_ratio(self) -> float:
        """The residual variance of the larger half of the fitted catches, over that of the smaller half."""
        fitted = self.point.fitted
        if self.problem.log_scale or self.df_residual < _TRIPS_TO_TELL:
            return 1.0
        telling = self.point.working_weights > 0
        squares = self.point.pearson[telling] ** 2
        large = fitted[telling] > np.median(fitted[telling])
        if not large.any() or self.rss < 1e-16 * self.point.vessel_weights.sum() or not squares[~large].any():
            return 1.0
        return float(squares[large].mean() / squares[~large].mean())

    @property
    def _is_uneven(self) -> bool:
        too_even = self.problem.scale.variance_power > 0 and self._variance_ratio < 1 / _UNEVEN_VARIANCE
        return too_even or self._variance_ratio > _UNEVEN_VARIANCE

    def find_warnings(self) -> list[str]:
        found = [
            *self._reading_warnings,
            *self.trips.warnings,
            *row_warnings(self.spec, self.levels, self.dropped, self.trips.n_rows, _KEEP_ZEROS),
            *(end.warning for end in self.incomplete),
            *self._empty_trips(),
            *self.split_warnings(range(len(self.levels))),
        ]
        if self.problem.log_scale:
            found += trip_time_warnings(self.point, self._information)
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
        if not self.df_residual:
            found.append(messages.NO_RESIDUAL_DF)
        return found

    def _empty_trips(self) -> list[str]:
        """Empty trips tend to be short, so they can be many where their rows are too few for a warning."""
        n = self.trips.n_empty
        rows = self.dropped.get("zero catch", 0)
        if not rows / (rows + self.trips.n_rows) <= MANY_ZEROS < n / (n + self.n_obs):
            return []
        return [
            f"{n:,} trips ({n / (n + self.n_obs):.0%}) have a zero catch and were dropped, which flatters "
            f"the vessels and years that have many. {_KEEP_ZEROS}"
        ]

    def facts(self) -> Facts:
        spec = self.spec
        trips = self.trips
        *factors, stratum = (term.name for term in spec.terms)
        product = f"{' * '.join(factors)} * sum({stratum} * {spec.effort})"
        formula = f"{spec.catch} ~ {product}"
        if self.problem.log_scale:
            formula = f"ln({spec.catch}) ~ ln({product})"
        return self._origin | {
            "scale": self.scale,
            "formula": formula,
            "weights": spec.weights,
            "sum_catch": self._sum_catch,
            "n_rows": trips.n_rows,
            "repeated_rows": trips.n_rows - trips.times.nnz,
            "spanning_trips": int(np.count_nonzero(np.diff(trips.times.indptr) > 1)),
            "at_bound": self.at_bound,
            "iterations": self.iterations,
            **self.figures(),
            "warnings": self.warnings,
        }

    @property
    def default_errors(self) -> ErrorOptions:
        """The kind of standard error to show where the user has named none."""
        return ErrorOptions("robust" if self._is_uneven else "classical")

    def main_table(self) -> Table:
        options = TableOptions(errors=self.default_errors)
        return self.index_table(options) if self.has_index else self.effect_table(0, options)

    def summary(self) -> Summary:
        facts = self.facts()
        lines = [
            *origin_lines(facts),
            ("Catch", "added over each trip's rows" if self._sum_catch else "the trip's total, counted once"),
            ("Trips", f"{self.n_obs:,} fitted, of which {facts['spanning_trips']:,} span several strata"),
            ("Rows", f"{facts['n_rows']:,} fitted, {sum(self.dropped.values()):,} dropped"),
        ]
        if repeats := facts["repeated_rows"]:
            lines.append(("Rows", f"{repeats:,} repeat a trip and stratum; their times were added"))
        lines += [*dropped_lines(facts), *outcome_lines(facts)]
        return Summary.of(f"Fishing power and abundance from trips, {self.scale} scale", lines)
