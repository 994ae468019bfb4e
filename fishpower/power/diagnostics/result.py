"""What `diagnose` returns."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Table
from fishpower._errors import InputError
from fishpower._result import ModelResult
from fishpower._text import Summary
from fishpower._validation import check_confidence, check_integer, check_number
from fishpower.logbook.spec import Columns
from fishpower.model.covariance.options import ErrorOptions
from fishpower.power.diagnostics.model import DiagnosticModel, summarise
from fishpower.power.diagnostics.steps import step_columns
from fishpower.power.diagnostics.traits import TraitOptions
from fishpower.power.result import Fit
from fishpower.tables.open import Data


def diagnose(fit: Fit | Diagnostics) -> Diagnostics:
    """Return the diagnostics of a result of `fit`: one method each, and nothing computed until it is called.

    >>> import fishpower as fp
    >>> checks = fp.diagnose(fp.fit(fp.simulate_fleet(hauls=2000, rng=1).logbook, year="year"))
    >>> checks.terms()["term"].to_list()
    ['(constant)', 'year', 'vessel', 'stratum']
    """
    if isinstance(fit, Diagnostics):
        return fit
    if not isinstance(fit, Fit):
        raise InputError(f"Diagnostics need the rows behind a result of fp.fit, not a {type(fit).__name__}.")
    return Diagnostics(DiagnosticModel(fit))


_MAX_CLASSES = 10_000


class Cdi(NamedTuple):
    """The three panels of a coefficient-distribution-influence plot."""

    coefficients: Table
    distribution: Table
    influence: Table


class Diagnostics(ModelResult[DiagnosticModel]):
    """What `diagnose` returns. Tables are pandas or polars, as the fit's are.

    Residuals are deviance residuals: for the lognormal, observed less fitted ln CPUE times the root of the
    weight. A delta fit gives those of its positive part. Rows that are separated or alone in a level are left
    out, since they are fitted exactly.
    """

    def summary(self) -> Summary:
        """Return what each term explains, its influence, the spread of the residuals and every warning."""
        return summarise(self._model)

    def terms(self) -> Table:
        """Return a row a term as each is added, the year first: df, deviance, explained, cumulative, aic.

        deviance is what is left, explained the term's share of the constant model's deviance, and cumulative
        the share so far; a delta fit also gives that for each part. The quasi-Poisson has no AIC.
        """
        return self._model.main_table()

    def steps(self) -> Table:
        """Return the index as each term is added: step, term, year and estimate, with geometric mean 1."""
        years = self._model.years
        return self._model.fit.table(step_columns(self._model.steps, years))

    def influence(self) -> Table:
        """Return term, year, delta and influence = exp(delta), for each term but the year.

        delta is the mean of the term's share of the predictor over the year's rows, less its mean over all
        rows. Above 1, the term made that year's nominal CPUE look better than the stock was.
        """
        return self._model.influence_table(list(self._model.influences))

    def overall_influence(self) -> Table:
        """Return term, n (rows used), overall = exp(mean |delta|) - 1 and trend = exp(yearly slope) - 1."""
        return self._model.fit.table(self._model.overall_columns())

    def cdi(self, term: Columns = "vessel") -> Cdi:
        """Return a term's `coefficients`, the `distribution` of each year's rows over them, and `influence`.

        A covariate is cut into at most 15 classes of about equal rows, each named by its mean.
        """
        fit, position = self._model.fit, self._model.fit.design.find(term)
        levels, effects, counts = self._model.layout(position)
        if position < len(fit.levels):
            se = "classical" if fit.affords_errors(position, ErrorOptions()) else None
            coefficients = self._model.result.effects(term, se=se)
        else:
            described = {"level": levels, "n": counts.sum(axis=0)}
            coefficients = fit.table(described | {"log_effect": effects, "estimate": np.exp(effects)})
        year, level = counts.nonzero()
        cells = {"year": self._model.years[year], "level": levels[level], "n": counts[year, level]}
        distribution = fit.table(cells | {"share": cells["n"] / counts.sum(axis=1)[year]})
        return Cdi(coefficients, distribution, self._model.influence_table([position]))

    def presence(self) -> Table:
        """Return a delta fit's year, n, `observed` share of rows with a catch, and `standardised` share."""
        return self._model.fit.table(self._model.presence_columns())

    def histogram(self, *, bins: int = 40) -> Table:
        """Return the residuals' classes: lower, upper, n, density and the n `expected` of a normal law."""
        bins = check_integer("bins", bins, at_most=_MAX_CLASSES)
        return self._model.fit.table(self._model.histogram_columns(bins))

    def qq(self) -> Table:
        """Return rank, `normal` quantile and residual: at most 2,000 of them, with all of the far tails."""
        return self._model.fit.table(self._model.qq_columns())

    def variance(self, term: Columns = "vessel", *, confidence: float = 0.95) -> Table:
        """Return the residual variance by a factor's levels: level, n, df, variance, ratio, lower, upper.

        ratio is to the variance of all rows. Its chi-square interval holds for normal residuals.
        """
        confidence = check_confidence(confidence)
        return self._model.fit.table(self._model.variance_columns(self._model.factor(term), confidence))

    def time_correlation(
        self, time: Columns | None = None, *, within: Columns = "vessel", lags: int = 20, step: float = 1
    ) -> Table:
        """Return lag, unit, pairs, correlation and se, over all pairs of rows in one level of `within`.

        time is a column of dates or numbers, cut into steps; the default is the index's own steps. With
        several columns, such as ["year", "month"], the last is the time and pairs share the others. Lag 0 is
        the same step. In a model with no vessel, the default `within` is the stratum, or else a factor.
        """
        lags = check_integer("lags", lags, at_most=_MAX_CLASSES)
        step = check_number("step", step, above=0)
        return self._model.fit.table(self._model.time_columns(time, within, lags, step))

    def space_correlation(
        self, x: str, y: str, *, degrees: bool = True, classes: int = 12, reach: float | None = None
    ) -> Table:
        """Return lower, upper, mean distance, pairs, correlation and se, over all pairs of rows in one year.

        x and y are columns of longitude and latitude, and distances are great circles in km; with
        degrees=False they are plane coordinates. The classes go up to reach, or half the greatest distance.
        """
        classes = check_integer("classes", classes, at_most=_MAX_CLASSES)
        if reach is not None:
            reach = check_number("reach", reach, above=0)
        return self._model.fit.table(self._model.space_columns(x, y, degrees, classes, reach))

    def grid(self, x: str, y: str, *, degrees: bool = True) -> Table:
        """Return the cells of a map: their centre x and y, n, effort, density, n_residuals and mean residual.

        x and y are as for `space_correlation`. density is the geometric mean, over a cell's rows, of their
        stratum's effect. n_late and late_residual are of the last third of the years. Cells suit the number
        of rows, and the squares that positions are rounded to.
        """
        return self._model.fit.table(self._model.maps(x, y, degrees).columns())

    def precision(self, **options: Any) -> Table:
        """Return each vessel's level, n, weight and se. The options are those of `Fit.powers`."""
        powers = self._model.result.powers(**options)
        return powers[["level", "n", "weight", "se"]]

    def traits(
        self,
        table: Data,
        columns: Columns | None = None,
        *,
        log: Columns = (),
        vessel: Columns | None = None,
        weights: str = "precision",
        confidence: float = 0.95,
    ) -> Table:
        """Regress log power on traits: term, estimate, se, lower, upper, p, robust_se (HC1), n, r_squared.

        table has one row a vessel, named in the logbook's vessel column or else in `vessel`. The traits are
        `columns`, by default all the others, and those in `log`, which enter by their logarithm. Numbers get
        a slope, and text a difference from its first label. weights is "precision" (1 / se^2) or "rows".
        """
        options = TraitOptions(columns, log, vessel, weights, confidence)
        return self._model.fit.table(self._model.regression(table, options).columns)

    def __repr__(self) -> str:
        offered = ", ".join(f"{name}()" for name in vars(Diagnostics) if not name.startswith("_"))
        return f"Diagnostics of {self._model.result!r}: {offered}"
