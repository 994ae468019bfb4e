"""What fp.survey.indices returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Table
from fishpower._errors import InputError, listing
from fishpower._lazy import lazy
from fishpower._result import Result
from fishpower._text import Summary
from fishpower.survey import checks
from fishpower.survey.design import OWN_RULE, design_estimates
from fishpower.survey.logs import LogFit
from fishpower.survey.model import AdditiveIndex
from fishpower.survey.settings import TITLES, Settings, own_lines, shared_lines
from fishpower.survey.tows import Estimates, Tows
from fishpower.survey.yearly import yearly_columns
from fishpower.tables.build import make_table


class SurveyIndex(Result):
    """The index of one catch column.

    table has one row a year: year, estimate, se, cv, lower, upper, n_tows, n_zero, n_missed (strata),
    n_one_tow (strata) and area_sampled. se is on the scale of the estimate. zeros says how empty tows were
    taken in. The checks of the log model are there for every method.
    """

    def __init__(self, catch: str, tows: Tows, settings: Settings) -> None:
        self._tows, self._settings = tows, settings
        self.catch, self.method, self.units = catch, settings.method, settings.units(catch)
        self.n_obs, self.dropped = len(tows.catch), dict(tows.dropped)
        self.zeros = settings.zeros(int(np.count_nonzero(tows.catch == 0)))
        self._scale = float(tows.areas.sum()) if settings.total else 1.0
        self._model: AdditiveIndex | None = None
        self._outside: dict[str, Any] = {}  # compare's arguments, where the report is to show a comparison
        if settings.one_tow is not None:
            self._estimates = design_estimates(tows, self.method, settings.one_tow)
        elif self._has_logs:
            self._model = AdditiveIndex(tows, self._fit, settings.constant, settings.residual_variance)
            self._estimates = self._model.estimates
        else:
            weights = np.outer(tows.areas / tows.areas.sum(), np.ones(len(tows.years)))
            none = np.zeros(len(tows.years))
            self._estimates = Estimates(np.zeros(tows.shape), weights, none, none + np.inf, [])
        self._columns, doubts = yearly_columns(
            tows, self._estimates, settings.constant or 0, settings.confidence, self._scale
        )
        self.warnings = [*tows.doubts, *self._estimates.doubts, *doubts]
        self.table = self._table(self._columns)

    def _table(self, columns: Mapping[str, Array]) -> Table:
        return make_table(columns, self._settings.is_pandas)

    @property
    def _has_logs(self) -> bool:
        return self._settings.constant is not None or bool(self._tows.catch.any())

    @lazy
    def _fit(self) -> LogFit:
        if not self._has_logs:
            raise InputError(f"No tow has a positive {self.catch!r}, so there is no log model to check.")
        return LogFit(self._tows, self._settings.constant)

    def _by(self, method: str) -> SurveyIndex:
        """Return the index of the same tows by this method: itself, or else with the method's defaults."""
        if method == self.method:
            return self
        defaults = replace(self._settings, method=method, one_tow=OWN_RULE.get(method), constant=None)
        return SurveyIndex(self.catch, self._tows, defaults)

    @lazy
    def covariance(self) -> Floats:
        """The covariance of the estimates, of shape (years, years). It is diagonal for the design methods."""
        se = self._columns["se"]
        if self._model is None:
            return np.diag(se**2)
        return np.where(np.isnan(se[:, None] + se), np.nan, self._scale**2 * self._model.covariance())

    def cells(self) -> Table:
        """Return every year and stratum: area, n_tows, n_zero, the tows' mean and variance, and the method's
        weight and estimate per tow."""
        tows, cells = self._tows, self._tows.moments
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
        return self._table(
            {name: np.broadcast_to(grid, tows.shape).ravel("F") for name, grid in grids.items()}
        )

    def anova(self, *, interaction: bool = True) -> Table:
        """Return the type II analysis of variance of the logarithms: term, df, sum_sq, mean_sq, F, p.

        F is against the variance within cells, or with interaction=False against the additive model's.
        """
        return self._table(checks.anova_columns(self._fit, interaction))

    def taylor(self) -> checks.Taylor:
        """Return Taylor's power law, ln(variance) = log_a + b ln(mean), over the cells whose tows differ."""
        return checks.taylor_law(self._tows.moments)

    def residuals(self) -> Table:
        """Return each tow of the log model: row (of the input, from 0), year, stratum, observed, fitted,
        residual, standardised, and probit, the normal quantile of its rank."""
        return self._table(checks.residual_columns(self._tows, self._fit))

    def durbin_watson(self) -> Table:
        """Return by stratum the Durbin-Watson statistic and the autocorrelation of its yearly mean residuals.

        Near 2, successive years are independent; well below 2, the stratum has a trend of its own.
        """
        return self._table(checks.durbin_watson_columns(self._tows, self._fit))

    def summary(self) -> Summary:
        facts = self._facts()
        lines = [*shared_lines(facts), *own_lines(facts), *(("Warning", doubt) for doubt in self.warnings)]
        return Summary.of(f"Survey index, {TITLES[self.method]}", lines)

    def _facts(self) -> dict[str, Any]:
        tows, settings = self._tows, self._settings

        def cells(chosen: Flags) -> list[dict[str, Any]]:
            return [{"year": tows.years[y], "stratum": tows.strata[s]} for y, s in np.argwhere(chosen.T)]

        model = self._model and {
            "sigma2": self._model.sigma2,
            "df": self._model.df,
            "expected_over_observed": self._model.level,
            "residual_variance": settings.residual_variance,
            "interaction": checks.interaction_test(self._fit),
        }
        return {
            "method": self.method,
            "catch": self.catch,
            "units": self.units,
            "source": settings.source,
            "reading": settings.notes,
            "confidence": settings.confidence,
            "n_tows": self.n_obs,
            "n_zero": self.n_obs - int(tows.positives.sum()),
            "zeros": self.zeros,
            "constant": settings.constant,
            "dropped": self.dropped,
            "n_strata": len(tows.strata),
            "n_years": len(tows.years),
            "area": float(tows.areas.sum()),
            "missed": cells(tows.moments.n == 0),
            "one_tow": settings.one_tow,
            "one_tow_cells": cells(tows.moments.n == 1),
            "model": model,
            "taylor": self.taylor()._asdict(),
            "warnings": self.warnings,
        }

    def _main_table(self) -> Table:
        return self.table

    def __repr__(self) -> str:
        return f"SurveyIndex({self.catch!r}, method={self.method!r}, years={len(self._tows.years)})"


class SurveyIndices(Result, Mapping[str, SurveyIndex]):
    """The indices of several catch columns: result[column] is a SurveyIndex.

    table stacks their tables under a first column, catch. dropped names the column in each reason.
    """

    def __init__(self, each: Mapping[str, SurveyIndex]) -> None:
        self._each = dict(each)
        first = self._first = next(iter(each.values()))
        self.method = first.method
        names = np.repeat(np.array(list(each), object), [len(one._tows.years) for one in each.values()])
        stacked = {
            key: np.concatenate([one._columns[key] for one in each.values()]) for key in first._columns
        }
        self.table = first._table({"catch": names} | stacked)
        self.dropped = {f"{name}: {why}": n for name, one in each.items() for why, n in one.dropped.items()}
        about: dict[str, list[str]] = {}
        for name, one in each.items():
            for doubt in one.warnings:
                about.setdefault(doubt, []).append(name)
        self.warnings = [
            doubt if len(names) == len(each) else f"{listing(names)}: {doubt}"
            for doubt, names in about.items()
        ]

    def __getitem__(self, catch: str) -> SurveyIndex:
        return self._each[catch]

    def __iter__(self) -> Iterator[str]:
        return iter(self._each)

    def __len__(self) -> int:
        return len(self._each)

    def summary(self) -> Summary:
        facts = self._facts()["columns"]
        lines = shared_lines(facts[self._first.catch])
        lines += [line for own in facts.values() for line in own_lines(own)]
        lines += [("Warning", doubt) for doubt in self.warnings]
        return Summary.of(f"Survey indices, {TITLES[self.method]}", lines)

    def _facts(self) -> dict[str, Any]:
        columns = {name: one._facts() for name, one in self.items()}
        return {"method": self.method, "columns": columns, "warnings": self.warnings}

    def _main_table(self) -> Table:
        return self.table

    def __repr__(self) -> str:
        return f"SurveyIndices({list(self)!r}, method={self.method!r})"
