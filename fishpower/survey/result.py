"""What fp.survey.indices returns: the estimates, their tables, and the files of a run."""

# SurveyIndices is made of SurveyIndex objects, and uses their private members.
# ruff: noqa: SLF001

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Table
from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower._result import Facts, Files, Result
from fishpower._text import Summary
from fishpower.survey import diagnostics
from fishpower.survey.comparison import OutsideSeries, align
from fishpower.survey.design_based import DEFAULT_ONE_TOW_RULE, design_estimates
from fishpower.survey.intervals import yearly_columns
from fishpower.survey.log_model import LogFit
from fishpower.survey.messages import merged_warnings
from fishpower.survey.model_based import AdditiveIndex, GammaIndex
from fishpower.survey.options import IndexSettings
from fishpower.survey.summary import summarise, summarise_classes
from fishpower.survey.tows import MethodEstimates, Tows
from fishpower.survey.trend import compare_trends, trend_warnings
from fishpower.tables.output import make_table, stacked

Columns: TypeAlias = dict[str, Array]


class _SurveyResult(Result):
    """What the results of one catch column and of several share: the tables that a run writes.

    Attributes
    ----------
    table : DataFrame
    _settings : IndexSettings
    _indices : list of SurveyIndex
        The index of each catch column or class.
    """

    _report = "survey"
    table: Table
    _settings: IndexSettings

    @property
    @abstractmethod
    def _indices(self) -> Sequence[SurveyIndex]: ...

    @abstractmethod
    def _joined(self, by_key: Mapping[Hashable, Columns]) -> Columns:
        """Return the columns of one or more of the indices as a single table's."""

    def _main_table(self) -> Table:
        return self.table

    def _table_of(self, columns: Columns) -> Table:
        return make_table(columns, self._settings.is_pandas)

    def _table_of_all(
        self, columns_of: Callable[[SurveyIndex], Columns], *, needs_logs: bool = False
    ) -> Table | None:
        """Return one table for all the indices, or for those that have logarithms if there are any."""
        by_key = {
            index._key: columns_of(index) for index in self._indices if index._has_logs or not needs_logs
        }
        return self._table_of(self._joined(by_key)) if by_key else None

    @lazy
    def _comparison(self) -> Table | None:
        """The comparison with each index's `_outside`, which must be set before this is first read."""
        by_key = {
            index._key: align(index._compared(), *index._outside).columns()
            for index in self._indices
            if index._outside is not None
        }
        return self._table_of(self._joined(by_key)) if by_key else None

    def _anova(self) -> Table | None:
        return self._table_of_all(
            lambda index: diagnostics.anova_columns(index._log_fit, interaction=True), needs_logs=True
        )

    def _files(self, export: Callable[[Table], Files] = lambda index: {}) -> Files:
        """Return all that a run writes. `export` gives the files of one index for assessment models."""
        tables = {
            "index.csv": self.table,
            "comparison.csv": self._comparison,
            "anova.csv": self._anova(),
            "covariance.csv": self._table_of_all(SurveyIndex._covariance_columns),
            "cells.csv": self._table_of_all(SurveyIndex._cell_columns),
            "residuals.csv": self._table_of_all(SurveyIndex._residual_columns, needs_logs=True),
            "durbin_watson.csv": self._table_of_all(SurveyIndex._durbin_watson_columns, needs_logs=True),
        }
        given = {name: table for name, table in tables.items() if table is not None}
        return given | self._exports(export) | {"summary.json": self._facts()}

    def _exports(self, export: Callable[[Table], Files]) -> Files:
        if len(self._indices) == 1:
            return export(self._indices[0].table)
        # The number keeps apart columns whose names differ only in what a file name cannot hold.
        return {
            f"{number}_{re.sub(r'[^0-9A-Za-z]+', '_', index.catch)[:40]}_{name}": content
            for number, index in enumerate(self._indices, 1)
            if np.nansum(index._columns["estimate"]) > 0  # an index of zeros has been warned of
            for name, content in export(index.table).items()
        }


class SurveyIndex(_SurveyResult):
    """The index of one catch column or class. `indices` makes it.

    The checks of the log model are there for every method.

    Attributes
    ----------
    table : DataFrame
        One row a year: year, estimate, se, cv, lower, upper, n_tows, n_zero, n_missed (strata), n_one_tow
        (strata) and area_sampled. se is on the scale of the estimate.
    covariance : ndarray of float, shape (years, years)
        That of the estimates. It is diagonal for the design methods.
    catch, method, units : str
        What the index is of, how it was made, and its units.
    zeros : str
        How empty tows were taken in.
    n_obs : int
        The tows used.
    dropped : dict of str to int
        The tows and the rows of catches that were left out, by reason.
    warnings : list of str
    """

    def __init__(self, catch: str, key: Hashable, tows: Tows, settings: IndexSettings) -> None:
        self._key = key  # the column or the class, which names it among several
        self._tows = tows
        self._settings = settings
        self._scale = float(tows.areas.sum()) if settings.total else 1.0
        self._outside: OutsideSeries | None = None  # where the files and the report are to show a comparison
        self.catch = catch
        self.method = settings.method
        self.units = settings.units(catch)
        self.zeros = settings.zeros(int(np.count_nonzero(tows.catch == 0)))
        self.n_obs = len(tows.catch)
        self.dropped = tows.dropped | settings.dropped_rows

        self._fitted, self._estimates = self._estimate()
        self._columns, warnings = yearly_columns(tows, self._estimates, settings, self._scale)
        self._trend = None if self.method == "stratified" else compare_trends(tows, self._estimates)
        self.warnings = tows.warnings + trend_warnings(self._trend, self.method)
        self.warnings += self._estimates.warnings + warnings
        self.table = self._table_of(self._columns)

    def _estimate(self) -> tuple[AdditiveIndex | GammaIndex | None, MethodEstimates]:
        """Return the model, if the method has one and there is a catch to fit, and the estimates."""
        tows = self._tows
        settings = self._settings
        if settings.one_tow is not None:
            return None, design_estimates(tows, self.method, settings.one_tow)
        if not self._has_logs:
            zeros = np.zeros(len(tows.years))
            weights = tows.area_weights.copy()
            return None, MethodEstimates(np.zeros(tows.shape), weights, zeros, df=zeros + np.inf, warnings=[])
        fitted: AdditiveIndex | GammaIndex
        if self.method == "model":
            fitted = AdditiveIndex(tows, self._log_fit, settings.constant, settings.residual_variance)
        else:
            fitted = GammaIndex(tows, self._log_fit)
        return fitted, fitted.estimates

    @lazy
    def covariance(self) -> Floats:
        """The covariance of the estimates, of shape (years, years). It is diagonal for the design methods."""
        se = self._columns["se"]
        if self._fitted is None:
            return np.diag(se**2)
        return np.where(np.isnan(se[:, None] + se), np.nan, self._scale**2 * self._fitted.covariance())

    def cells(self) -> Table:
        """Return the tows and the method's estimate in every year and stratum.

        Returns
        -------
        DataFrame
            Columns: year, stratum, area, n_tows, n_zero; mean and variance, of the tows; weight and estimate,
            the method's, per tow.
        """
        return self._table_of(self._cell_columns())

    def anova(self, *, interaction: bool = True) -> Table:
        """Return the type II analysis of variance of the logarithms.

        Parameters
        ----------
        interaction : bool, default True
            Test stratum x year too, with F against the variance within cells. Otherwise F is against the
            additive model's.

        Returns
        -------
        DataFrame
            Columns: term, df, sum_sq, mean_sq, F, p.
        """
        return self._table_of(diagnostics.anova_columns(self._log_fit, interaction))

    def taylor(self) -> diagnostics.Taylor:
        """Fit Taylor's power law, ln(variance) = log_a + b ln(mean), over the cells whose tows differ.

        Returns
        -------
        Taylor
            log_a and b with their standard errors, r_squared and n_cells.
        """
        return diagnostics.taylor_law(self._tows.moments)

    def residuals(self) -> Table:
        """Return the residuals of the log model.

        Returns
        -------
        DataFrame
            One row a fitted tow: row (of the input, from 0), year, stratum, observed, fitted, residual,
            standardised, and probit, the normal quantile of its rank.
        """
        return self._table_of(self._residual_columns())

    def durbin_watson(self) -> Table:
        """Return by stratum the Durbin-Watson statistic of its yearly mean residuals.

        Near 2, successive years are independent; well below 2, the stratum has a trend of its own.

        Returns
        -------
        DataFrame
            Columns: stratum, n_years, statistic, autocorrelation.
        """
        return self._table_of(self._durbin_watson_columns())

    def summary(self) -> Summary:
        """Describe the data, the design, the method and every warning.

        Returns
        -------
        Summary
            Text, ready to print.
        """
        return summarise("Survey index", [self._facts()], self.warnings)

    def __repr__(self) -> str:
        return f"SurveyIndex({self.catch!r}, method={self.method!r}, years={len(self._tows.years)})"

    @property
    def _indices(self) -> Sequence[SurveyIndex]:
        return [self]

    def _joined(self, by_key: Mapping[Hashable, Columns]) -> Columns:
        return by_key[self._key]

    @property
    def _has_logs(self) -> bool:
        return self._settings.constant is not None or bool(self._tows.catch.any())

    @lazy
    def _log_fit(self) -> LogFit:
        if not self._has_logs:
            raise InputError(f"No tow has a positive {self.catch!r}, so there is no log model to check.")
        return LogFit(self._tows, self._settings.constant)

    def _by_method(self, method: str) -> SurveyIndex:
        """Return the index of the same tows by this method: itself, or else with the method's defaults."""
        if method == self.method:
            return self
        one_tow = DEFAULT_ONE_TOW_RULE.get(method)
        defaults = replace(self._settings, method=method, one_tow=one_tow, constant=None)
        return SurveyIndex(self.catch, self._key, self._tows, defaults)

    def _compared(self) -> dict[str, Table]:
        """Return the tables to set beside an outside series: the stratified mean's, and this method's."""
        return {method: self._by_method(method).table for method in ("stratified", self.method)}

    def _beside_stratified(self) -> Columns:
        design = self._by_method("stratified")._columns
        return {
            "year": self._columns["year"],
            "estimate": self._columns["estimate"],
            "stratified": design["estimate"],
            "ratio": self._columns["estimate"] / np.where(design["estimate"] > 0, design["estimate"], np.nan),
            "cv": self._columns["cv"],
            "stratified_cv": design["cv"],
        }

    def _residual_columns(self) -> Columns:
        return diagnostics.residual_columns(self._tows, self._log_fit)

    def _durbin_watson_columns(self) -> Columns:
        return diagnostics.durbin_watson_columns(self._tows, self._log_fit)

    def _covariance_columns(self) -> Columns:
        years = self._tows.years
        pairs = {"year": np.repeat(years, len(years)), "other_year": np.tile(years, len(years))}
        return pairs | {"covariance": self.covariance.ravel()}

    def _cell_columns(self) -> Columns:
        tows = self._tows
        cells = tows.moments
        grids = {
            "year": tows.years,
            "stratum": tows.strata[:, None],
            "area": tows.areas[:, None],
            "n_tows": cells.n,
            "n_zero": cells.n - tows.positives,
            "mean": np.where(cells.n > 0, cells.mean, np.nan),
            "variance": np.where(cells.n > 1, cells.variance, np.nan),
            "weight": self._estimates.weights,
            "estimate": self._estimates.cells,
        }
        return {name: np.broadcast_to(grid, tows.shape).ravel("F") for name, grid in grids.items()}

    def _facts(self) -> Facts:
        tows = self._tows
        settings = self._settings

        def cells(selected: Flags) -> list[Facts]:
            return [{"year": tows.years[y], "stratum": tows.strata[s]} for y, s in np.argwhere(selected.T)]

        return {
            "method": self.method,
            "catch": self.catch,
            "units": self.units,
            "source": settings.source,
            "reading": settings.notes,
            "confidence": settings.confidence,
            "interval": settings.interval,
            "n_tows": self.n_obs,
            "n_zero": self.n_obs - int(tows.positives.sum()),
            "zeros": self.zeros,
            "constant": settings.constant,
            "dropped": tows.dropped,
            "dropped_catch_rows": settings.dropped_rows,
            "n_strata": len(tows.strata),
            "n_years": len(tows.years),
            "area": float(tows.areas.sum()),
            "missed": cells(tows.moments.n == 0),
            "one_tow": settings.one_tow,
            "one_tow_cells": cells(tows.moments.n == 1),
            "model": self._model_facts(),
            "trend": self._trend and self._trend._asdict(),
            "taylor": self.taylor()._asdict(),
            "warnings": self.warnings,
        }

    def _model_facts(self) -> Facts | None:
        if (fitted := self._fitted) is None:
            return None
        facts: Facts
        if isinstance(fitted, GammaIndex):
            facts = {"dispersion": fitted.dispersion, "df": self._log_fit.df, "misfit": fitted.misfit**0.5}
        else:
            residual_variance = self._settings.residual_variance
            facts = {"sigma2": fitted.sigma2, "df": fitted.df, "residual_variance": residual_variance}
        interaction = diagnostics.interaction_test(self._log_fit)
        return facts | {"expected_over_observed": fitted.level, "interaction": interaction}


class SurveyIndices(_SurveyResult, Mapping[Hashable, SurveyIndex]):
    """The indices of several catch columns or classes: result[column] or result[class] is a SurveyIndex.

    Attributes
    ----------
    table : DataFrame
        Their tables, stacked under a first column: catch, or the one given as `by`.
    method : str
    dropped : dict of str to int
        The rows left out, by reason. Where the indices differ, each reason names its column.
    warnings : list of str
        Those of all the indices, each once.
    """

    def __init__(self, by_key: Mapping[Hashable, SurveyIndex]) -> None:
        self._by_key = dict(by_key)
        first = self._indices[0]
        self._settings = first._settings
        self.method = first.method
        self.table = self._table_of_all(lambda index: index._columns)
        drops = {key: index._tows.dropped for key, index in self.items()}
        if self._settings.by is not None and all(counts == first._tows.dropped for counts in drops.values()):
            self.dropped = dict(first.dropped)
        else:
            named = {f"{key}: {why}": n for key, counts in drops.items() for why, n in counts.items()}
            self.dropped = named | self._settings.dropped_rows
        self.warnings = merged_warnings(
            {key: index.warnings for key, index in self.items()}, self._settings.by
        )

    def __getitem__(self, catch: Hashable) -> SurveyIndex:
        return self._by_key[catch]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._by_key)

    def __len__(self) -> int:
        return len(self._by_key)

    def summary(self) -> Summary:
        """Describe the data, the design, the method and every warning.

        Returns
        -------
        Summary
            Text, ready to print.
        """
        if self._settings.by is not None:
            return summarise_classes(self._facts(), self.dropped)
        return summarise("Survey indices", [index._facts() for index in self._indices], self.warnings)

    def __repr__(self) -> str:
        return f"SurveyIndices({list(self)!r}, method={self.method!r})"

    @property
    def _indices(self) -> Sequence[SurveyIndex]:
        return list(self._by_key.values())

    def _joined(self, by_key: Mapping[Hashable, Columns]) -> Columns:
        keys = list(by_key)
        n_rows = [len(next(iter(part.values()))) for part in by_key.values()]
        columns = stacked(list(by_key.values()))
        name = self._settings.by or "catch"
        if name in columns:
            name = "class"
        return {
            name: np.repeat(np.array(keys, object if isinstance(keys[0], str) else None), n_rows)
        } | columns

    def _facts(self) -> Facts:
        columns = {str(key): index._facts() for key, index in self.items()}
        return {"method": self.method, "by": self._settings.by, "columns": columns, "warnings": self.warnings}
