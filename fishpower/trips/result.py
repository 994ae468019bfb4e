"""What `fit_trips` returns, and the files that `fishpower trips` writes from it."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats, Table
from fishpower._result import Files
from fishpower.logbook.spec import Columns
from fishpower.model.contrasts import Reference
from fishpower.model.covariance.options import ErrorOptions
from fishpower.model.effects import EffectResult, TableOptions
from fishpower.model.outputs import FILE_OF, Request, term_table, told
from fishpower.trips.model import TripModel, TripSeKind


class TripFit(EffectResult[TripModel]):
    """What `fit_trips` returns.

    Attributes
    ----------
    scale : {"log", "poisson", "gamma", "natural"}
        The scale of the fit.
    n_obs : int
        The trips that were fitted.
    dropped : dict of str to int
        The table's other rows, by reason.
    rank, df_residual : int
        The number of independent parameters, and n_obs less that.
    rank_is_exact : bool
        Always True.
    rss, sigma2 : float
        The residual sum of squares and variance on the fit's scale. For "poisson" and "gamma" they are the
        deviance and Pearson's dispersion.
    iterations : int
        The steps that the solver took.
    at_bound : list
        The strata whose density is estimated at zero.
    """

    def __init__(self, model: TripModel) -> None:
        super().__init__(model)
        self.scale = model.scale
        self.iterations = model.iterations
        self.at_bound = model.at_bound

    def powers(
        self, reference: Reference = None, se: TripSeKind | None = "classical", *, confidence: float = 0.95
    ) -> Table:
        """Return each vessel's fishing power.

        Parameters
        ----------
        reference : label or mapping of label to weight, optional
            The level whose effect is 1, or the weights of the levels whose geometric mean is 1. By default
            that is the geometric mean over the largest group of comparable levels.
        se : {"classical", "robust"} or None, default "classical"
            The kind of standard error: robust is HC1. None skips them.
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            One row a vessel, with the columns of `effects`.
        """
        return self._model.effect_table(0, TableOptions(reference, ErrorOptions(se), confidence))

    def index(
        self, reference: Reference = None, se: TripSeKind | None = "classical", *, confidence: float = 0.95
    ) -> Table:
        """Return the abundance index by year.

        Parameters
        ----------
        reference : label or mapping of label to weight, optional
            The level whose effect is 1, or the weights of the levels whose geometric mean is 1. By default
            that is the geometric mean over the largest group of comparable levels.
        se : {"classical", "robust", "cluster"} or None, default "classical"
            The kind of standard error: robust is HC1, and cluster is by vessel. None skips them.
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            One row a year, with the columns of `effects` and nominal, which has the same reference. It is the
            weighted geometric mean of catch / time on the log scale, and the year's catch over its time on
            the others. A year of two columns adds time.
        """
        return self._model.index_table(TableOptions(reference, ErrorOptions(se), confidence))

    def effects(
        self,
        column: Columns,
        reference: Reference = None,
        se: TripSeKind | None = "classical",
        *,
        confidence: float = 0.95,
    ) -> Table:
        """Return the effects of the vessels, the years or the strata.

        Parameters
        ----------
        column : str or list of str
            The term, by its columns or its role.
        reference : label or mapping of label to weight, optional
            The level whose effect is 1, or the weights of the levels whose geometric mean is 1. By default
            that is the geometric mean over the largest group of comparable levels.
        se : {"classical", "robust", "cluster"} or None, default "classical"
            The kind of standard error: robust is HC1, and cluster is by vessel. None skips them.
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            pandas if pandas went in, else polars. One row a level: level, n (trips), weight (their total),
            log_effect, se (of log_effect), estimate, lower, upper, estimable and component. Levels outside
            the reference's component are NaN. A stratum at its bound has estimate 0, no se, and an upper
            limit from the standard error of the density itself.
        """
        options = TableOptions(reference, ErrorOptions(se), confidence)
        return self._model.effect_table(self._model.spec.find(column), options)

    def covariance(
        self, column: Columns, *, reference: Reference = None, se: TripSeKind = "classical"
    ) -> Floats:
        """Return the covariance of one term's log_effect.

        Parameters
        ----------
        column : str or list of str
            The term, by its columns or its role.
        reference : label or mapping of label to weight, optional
            The level whose effect is 1, or the weights of the levels whose geometric mean is 1. By default
            that is the geometric mean over the largest group of comparable levels.
        se : {"classical", "robust", "cluster"}, default "classical"
            The kind of covariance: robust is HC1, and cluster is by vessel.

        Returns
        -------
        ndarray of float, (levels, levels)
            In the order of `effects`, with NaN where an effect is not estimable or is at its bound.
        """
        model = self._model
        return model.covariance(model.effects(model.spec.find(column), reference), ErrorOptions(se))

    def residuals(self) -> Floats:
        """Return observed less fitted catch, or ln catch on the log scale.

        Returns
        -------
        ndarray of float, (n_obs,)
            In the order of `trips`.
        """
        model = self._model
        return (model.problem.y - model.point.fitted)[np.argsort(model.trips.trip)]

    def trips(self) -> Table:
        """Return the fitted trips, in the order of their labels.

        Returns
        -------
        DataFrame
            One row a trip: trip, vessel, year (if the model has one), time, catch, fitted and residual.
        """
        model = self._model
        trips = model.trips
        order = np.argsort(trips.trip)
        columns = {"trip": trips.names.take(trips.trip[order]).shown()}
        for role, codes in (("vessel", trips.vessel), ("year", trips.year)):
            if role in trips.levels:
                columns[role] = trips.levels[role].shown()[codes[order]]
        fitted = np.exp(model.point.fitted) if model.problem.log_scale else model.point.fitted
        numbers = {"time": trips.times.sum(axis=1), "catch": trips.catch, "fitted": fitted}
        columns |= {name: values[order] for name, values in numbers.items()}
        return model.table(columns | {"residual": self.residuals()})

    def _files(self, request: Request | None = None) -> Files:
        model = self._model
        request = request or Request()
        files = {}
        recorded = {}
        for role, name in FILE_OF.items():
            if (term := model.spec.with_role(role)) is None:
                continue
            errors = request.errors
            if role == "vessel" and errors.se == "cluster":  # which says nothing about a vessel's power
                errors = ErrorOptions("robust")
            options = request.options(model, term, errors)
            files[name] = term_table(model, term, options)
            recorded[role] = told(options) | {"se": errors.se}
        if request.written:
            files["residuals.csv"] = self.trips()
        return files | {"summary.json": model.facts() | {"tables": recorded}}

    def __repr__(self) -> str:
        return f"TripFit(scale={self.scale!r}, n_obs={self.n_obs}, rank={self.rank})"
