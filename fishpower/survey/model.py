"""The indices of a survey as reports and commands see them: estimates, facts, and the files of a run."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Table
from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower._result import Facts, Files, Model
from fishpower.survey import diagnostics
from fishpower.survey.comparison import Outside, align
from fishpower.survey.design_based import DEFAULT_ONE_TOW_RULE, design_estimates
from fishpower.survey.intervals import yearly_columns
from fishpower.survey.log_model import LogFit
from fishpower.survey.messages import merged_warnings
from fishpower.survey.model_based import AdditiveIndex, GammaIndex
from fishpower.survey.options import IndexSettings
from fishpower.survey.tows import MethodEstimates, Tows
from fishpower.survey.trend import compare_trends, trend_warnings
from fishpower.tables.output import make_table, stacked

Columns: TypeAlias = dict[str, Array]


class SurveyModel(Model):
    """The indices of one catch column or of several. Of several, a table names each in a first column."""

    report = "survey"
    settings: IndexSettings
    table: Table
    warnings: list[str]

    @property
    @abstractmethod
    def each(self) -> Sequence[IndexModel]:
        """The index of each catch column."""

    def main_table(self) -> Table:
        return self.table

    def table_of(self, columns: Mapping[str, Array]) -> Table:
        return make_table(columns, self.settings.is_pandas)

    @lazy
    def comparison(self) -> Table | None:
        """The comparison with the outside series, which must be set before this is first read."""
        return self._stacked(
            {
                one.key: align(one.compared(), *one.outside).columns()
                for one in self.each
                if one.outside is not None
            }
        )

    def anova(self) -> Table | None:
        """Return the analysis of variance, if any column has logarithms."""
        return self._of_logs(lambda one: diagnostics.anova_columns(one.log_fit, interaction=True))

    def files(self, export: Callable[[Table], Files] = lambda index: {}) -> Files:
        """Return all that a run writes. export gives the files of one index for assessment models."""
        tables = {
            "index.csv": self.table,
            "comparison.csv": self.comparison,
            "anova.csv": self.anova(),
            "covariance.csv": self._stacked({one.key: one.covariance_columns() for one in self.each}),
            "cells.csv": self._stacked({one.key: one.cell_columns() for one in self.each}),
            "residuals.csv": self._of_logs(lambda one: diagnostics.residual_columns(one.tows, one.log_fit)),
            "durbin_watson.csv": self._of_logs(
                lambda one: diagnostics.durbin_watson_columns(one.tows, one.log_fit)
            ),
        }
        given = {name: table for name, table in tables.items() if table is not None}
        return given | self._exports(export) | {"summary.json": self.facts()}

    def _exports(self, export: Callable[[Table], Files]) -> Files:
        if len(self.each) == 1:
            return export(self.each[0].table)
        # The number keeps apart columns whose names differ only in what a file name cannot hold.
        return {
            f"{number}_{re.sub(r'[^0-9A-Za-z]+', '_', one.catch)[:40]}_{name}": content
            for number, one in enumerate(self.each, 1)
            if np.nansum(one.columns["estimate"]) > 0  # an index of zeros has been warned of
            for name, content in export(one.table).items()
        }

    def _of_logs(self, columns_of: Callable[[IndexModel], Columns]) -> Table | None:
        return self._stacked({one.key: columns_of(one) for one in self.each if one.has_logs})

    def _stacked(self, by_catch: Mapping[Hashable, Columns]) -> Table | None:
        if not (parts := list(by_catch.values())):
            return None
        if isinstance(self, IndexModel):
            return self.table_of(parts[0])
        keys = list(by_catch)
        names = np.repeat(
            np.array(keys, object if isinstance(keys[0], str) else None),
            [len(next(iter(own.values()))) for own in parts],
        )
        columns = stacked(parts)
        by = self.settings.by
        return self.table_of({"catch" if by is None else "class" if by in columns else by: names} | columns)


class IndexModel(SurveyModel):
    """The index of one catch column or class. catch is its name in words, and key that among several."""

    def __init__(self, catch: str, key: Hashable, tows: Tows, settings: IndexSettings) -> None:
        self.key, self.tows, self.settings = key, tows, settings
        self.catch, self.method, self.units = catch, settings.method, settings.units(catch)
        self.n_obs, self.dropped = len(tows.catch), tows.dropped | settings.dropped_rows
        self.zeros = settings.zeros(int(np.count_nonzero(tows.catch == 0)))
        self.scale = float(tows.areas.sum()) if settings.total else 1.0
        self.fitted: AdditiveIndex | GammaIndex | None = None
        self.outside: Outside | None = None  # where the files and the report are to show a comparison
        if settings.one_tow is not None:
            self.estimates = design_estimates(tows, self.method, settings.one_tow)
        elif self.has_logs:
            self.fitted = (
                AdditiveIndex(tows, self.log_fit, settings.constant, settings.residual_variance)
                if self.method == "model"
                else GammaIndex(tows, self.log_fit)
            )
            self.estimates = self.fitted.estimates
        else:
            weights = np.outer(tows.areas / tows.areas.sum(), np.ones(len(tows.years)))
            none = np.zeros(len(tows.years))
            self.estimates = MethodEstimates(np.zeros(tows.shape), weights, none, none + np.inf, [])
        self.columns, warnings = yearly_columns(tows, self.estimates, settings, self.scale)
        self.trend = None if self.method == "stratified" else compare_trends(tows, self.estimates)
        self.warnings = [
            *tows.warnings,
            *trend_warnings(self.trend, self.method),
            *self.estimates.warnings,
            *warnings,
        ]
        self.table = self.table_of(self.columns)

    @property
    def each(self) -> Sequence[IndexModel]:
        return [self]

    @property
    def has_logs(self) -> bool:
        return self.settings.constant is not None or bool(self.tows.catch.any())

    @lazy
    def log_fit(self) -> LogFit:
        if not self.has_logs:
            raise InputError(f"No tow has a positive {self.catch!r}, so there is no log model to check.")
        return LogFit(self.tows, self.settings.constant)

    def by(self, method: str) -> IndexModel:
        """Return the index of the same tows by this method: itself, or else with the method's defaults."""
        if method == self.method:
            return self
        defaults = replace(
            self.settings, method=method, one_tow=DEFAULT_ONE_TOW_RULE.get(method), constant=None
        )
        return IndexModel(self.catch, self.key, self.tows, defaults)

    def compared(self) -> dict[str, Table]:
        """Return the tables to set beside an outside series: the stratified mean's, and this method's."""
        return {method: self.by(method).table for method in ("stratified", self.method)}

    def beside_stratified(self) -> Columns:
        own, design = self.columns, self.by("stratified").columns
        return {
            "year": own["year"],
            "estimate": own["estimate"],
            "stratified": design["estimate"],
            "ratio": own["estimate"] / np.where(design["estimate"] > 0, design["estimate"], np.nan),
            "cv": own["cv"],
            "stratified_cv": design["cv"],
        }

    @lazy
    def covariance(self) -> Floats:
        se = self.columns["se"]
        if self.fitted is None:
            return np.diag(se**2)
        return np.where(np.isnan(se[:, None] + se), np.nan, self.scale**2 * self.fitted.covariance())

    def covariance_columns(self) -> Columns:
        years = self.tows.years
        pairs = {"year": np.repeat(years, len(years)), "other_year": np.tile(years, len(years))}
        return pairs | {"covariance": self.covariance.ravel()}

    def cell_columns(self) -> Columns:
        tows, cells = self.tows, self.tows.moments
        grids = {
            "year": tows.years,
            "stratum": tows.strata[:, None],
            "area": tows.areas[:, None],
            "n_tows": cells.n,
            "n_zero": cells.n - tows.positives,
            "mean": np.where(cells.n > 0, cells.mean, np.nan),
            "variance": np.where(cells.n > 1, cells.variance, np.nan),
            "weight": self.estimates.weights,
            "estimate": self.estimates.cells,
        }
        return {name: np.broadcast_to(grid, tows.shape).ravel("F") for name, grid in grids.items()}

    def facts(self) -> Facts:
        tows, settings = self.tows, self.settings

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
            "trend": self.trend and self.trend._asdict(),
            "taylor": diagnostics.taylor_law(tows.moments)._asdict(),
            "warnings": self.warnings,
        }

    def _model_facts(self) -> Facts | None:
        if (fitted := self.fitted) is None:
            return None
        if isinstance(fitted, GammaIndex):
            own: Facts = {
                "dispersion": fitted.dispersion,
                "df": self.log_fit.df,
                "misfit": fitted.misfit**0.5,
            }
        else:
            own = {
                "sigma2": fitted.sigma2,
                "df": fitted.df,
                "residual_variance": self.settings.residual_variance,
            }
        interaction = diagnostics.interaction_test(self.log_fit)
        return own | {"expected_over_observed": fitted.level, "interaction": interaction}


class IndicesModel(SurveyModel):
    """The indices of several catch columns, or of the classes of one."""

    def __init__(self, by_catch: Mapping[Hashable, IndexModel]) -> None:
        self.by_catch, self.settings = dict(by_catch), next(iter(by_catch.values())).settings
        self.table = self._stacked({name: one.columns for name, one in by_catch.items()})
        drops = {name: one.tows.dropped for name, one in by_catch.items()}
        first = next(iter(drops.values()))
        if self.settings.by is not None and all(own == first for own in drops.values()):
            self.dropped = first | self.settings.dropped_rows
        else:
            named = {f"{name}: {why}": n for name, own in drops.items() for why, n in own.items()}
            self.dropped = named | self.settings.dropped_rows
        self.warnings = merged_warnings(
            {name: one.warnings for name, one in by_catch.items()}, self.settings.by
        )

    @property
    def each(self) -> Sequence[IndexModel]:
        return list(self.by_catch.values())

    def facts(self) -> Facts:
        columns = {str(name): one.facts() for name, one in self.by_catch.items()}
        return {
            "method": self.settings.method,
            "by": self.settings.by,
            "columns": columns,
            "warnings": self.warnings,
        }
