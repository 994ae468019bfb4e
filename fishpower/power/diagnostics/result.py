"""The diagnostics of one fit, each computed when it is first asked for."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats, Ints, Table
from fishpower._errors import InputError, check_choice, check_confidence, listing, warn
from fishpower._lazy import lazy
from fishpower._machine import require_memory
from fishpower.linear.codes import Codes, cross
from fishpower.power.diagnostics import correlation, spread
from fishpower.power.diagnostics.influence import Influence, Layout, influence_of, layout_of
from fishpower.power.diagnostics.steps import Step, step_columns, take_steps, term_columns
from fishpower.power.diagnostics.times import by_row, read_times
from fishpower.power.diagnostics.traits import Regression, TraitOptions, read_traits, regress
from fishpower.power.grouped_fit import GroupedFit
from fishpower.power.result import Fit
from fishpower.power.sample import FittedRows, Reader
from fishpower.power.terms import Columns, _names
from fishpower.tables.read import open_table

_BYTES_A_ROW, _BYTES_A_CELL = 96, 16


def diagnose(fit: Any) -> Diagnostics:
    """Return the diagnostics of a result of `fit`: one method each, and nothing computed until it is called.

    >>> import fishpower as fp
    >>> checks = fp.diagnose(fp.fit(fp.simulate_fleet(hauls=2000, rng=1).logbook, year="year"))
    >>> checks.terms()["term"].to_list()
    ['(constant)', 'year', 'vessel', 'stratum']
    """
    if isinstance(fit, Diagnostics):
        return fit
    if not isinstance(fit, Fit | GroupedFit):
        raise InputError(f"Diagnostics need the rows behind a result of fp.fit, not a {type(fit).__name__}.")
    return Diagnostics(fit)


class Cdi(NamedTuple):
    """The three panels of a coefficient-distribution-influence plot."""

    coefficients: Table
    distribution: Table
    influence: Table


class _ReadOnce:
    """Keeps the fitted rows for the fit and all its refits. Further columns need another pass."""

    def __init__(self, read: Reader, size: float) -> None:
        self._read, self._size = read, size
        self._held: FittedRows | None = None

    def __call__(self, purpose: str, labels: Sequence[str], numbers: Sequence[str]) -> FittedRows:
        if self._held is not None and not labels and not numbers:
            return self._held
        require_memory(self._size, "Holding the rows for diagnostics", "Diagnose a part of the fleet.")
        fitted = self._read(purpose, labels, numbers)
        self._held = self._held or replace(fitted, labels={}, numbers={})
        return fitted


class Diagnostics:
    """What `diagnose` returns. Tables are pandas or polars, as the fit's are.

    Residuals are deviance residuals: for the lognormal, observed less fitted ln CPUE times the root of the
    weight. A delta fit gives those of its positive part. Rows that are separated or alone in a level are left
    out, since they are fitted exactly.
    """

    def __init__(self, fit: Fit | GroupedFit) -> None:
        self._given = fit

    @lazy
    def _fit(self) -> Fit:
        fit = copy(self._given._ordinary if isinstance(self._given, GroupedFit) else self._given)
        size = fit.n_obs * (_BYTES_A_ROW + _BYTES_A_CELL * (len(fit._levels) + len(fit._design.covariates)))
        fit._sample = replace(fit._sample, read=_ReadOnce(fit._sample.read, size))
        return fit

    def _rows(self, labels: Sequence[str] = (), numbers: Sequence[str] = ()) -> FittedRows:
        return self._fit._rows("This diagnostic", labels, numbers)

    @property
    def _year(self) -> int:
        return self._fit._with_role("year", "index to diagnose")

    @property
    def _years(self) -> Array:
        return self._fit._levels[self._year].shown()

    def _factor(self, term: Columns) -> int:
        if (position := self._fit._design.find(term)) >= len(self._fit._levels):
            raise InputError(f"{term!r} is a covariate. Name a factor, such as 'vessel' or 'stratum'.")
        return position

    @lazy
    def _steps(self) -> list[Step]:
        return take_steps(self._fit)

    def terms(self) -> Table:
        """Return a row a term as each is added, the year first: df, deviance, explained, cumulative, aic.

        deviance is what is left, explained the term's share of the constant model's deviance, and cumulative
        the share so far; a delta fit also gives that for each part. The quasi-Poisson has no AIC.
        """
        fit, log_weights = self._fit, 0.0
        if fit.family == "lognormal" and fit._design.weights is not None:
            log_weights = float(np.log(np.asarray(self._rows().rows.weights)).sum())
        return fit._table(term_columns(fit, self._steps, log_weights))

    def steps(self) -> Table:
        """Return the index as each term is added: step, term, year and estimate, with geometric mean 1."""
        years = self._years
        return self._fit._table(step_columns(self._steps, years))

    @lazy
    def _influences(self) -> dict[int, Influence]:
        fit, year, names = self._fit, self._year, self._fit._term_names
        found = {t: influence_of(fit, t, year, self._rows()) for t in range(len(names)) if t != year}
        lost = listing(names[term] for term, own in found.items() if not own.n)
        reason = "cannot all be compared: the design is disconnected, or terms are nested or aliased."
        if not any(own.n for own in found.values()):
            raise InputError(f"There is no influence to give. The effects of {lost} {reason}")
        if lost:
            warn(f"The influence of {lost} is NaN. The effects {reason}")
        if cut := [
            f"{fit.n_obs - own.n:,} for {names[t]}" for t, own in found.items() if 0 < own.n < fit.n_obs
        ]:
            warn(f"Influence leaves out rows whose level has no finite, comparable effect: {listing(cut)}.")
        return found

    def influence(self) -> Table:
        """Return term, year, delta and influence = exp(delta), for each term but the year.

        delta is the mean of the term's share of the predictor over the year's rows, less its mean over all
        rows. Above 1, the term made that year's nominal CPUE look better than the stock was.
        """
        return self._influence_table(list(self._influences))

    def _influence_table(self, terms: list[int]) -> Table:
        names, years = np.array(self._fit._term_names, object), self._years
        delta = np.concatenate([self._influences[term].delta for term in terms])
        columns = {"term": np.repeat(names[terms], len(years)), "year": np.tile(years, len(terms))}
        return self._fit._table(columns | {"delta": delta, "influence": np.exp(delta)})

    def overall_influence(self) -> Table:
        """Return term, n (rows used), overall = exp(mean |delta|) - 1 and trend = exp(yearly slope) - 1."""
        found = self._influences
        columns = {name: [getattr(own, name) for own in found.values()] for name in ("n", "overall", "trend")}
        return self._fit._table({"term": [self._fit._term_names[term] for term in found]} | columns)

    def _layout(self, term: int) -> Layout:
        fit = self._fit
        if term == self._year:
            raise InputError("The year is the index, and has no influence on it. Name another term.")
        if not self._influences[term].n:
            raise InputError(f"The effects of {fit._term_names[term]!r} cannot all be compared.")
        values = None if term < len(fit._levels) else self._covariate(term)
        return layout_of(fit, term, self._year, self._rows(), values)

    def _covariate(self, term: int) -> Floats:
        if curve := self._fit._design.curve_at(term):
            return self._rows((), [curve.column]).numbers[curve.column]
        return self._rows().rows.covariates[term - len(self._fit._levels)]

    def cdi(self, term: Columns = "vessel") -> Cdi:
        """Return a term's `coefficients`, the `distribution` of each year's rows over them, and `influence`.

        A covariate is cut into at most 15 classes of about equal rows, each named by its mean.
        """
        fit, position = self._fit, self._fit._design.find(term)
        levels, effects, counts = self._layout(position)
        if position < len(fit._levels):
            coefficients = fit.effects(term)
        else:
            described = {"level": levels, "n": counts.sum(axis=0)}
            coefficients = fit._table(described | {"log_effect": effects, "estimate": np.exp(effects)})
        year, level = counts.nonzero()
        cells = {"year": self._years[year], "level": levels[level], "n": counts[year, level]}
        distribution = fit._table(cells | {"share": cells["n"] / counts.sum(axis=1)[year]})
        return Cdi(coefficients, distribution, self._influence_table([position]))

    def presence(self) -> Table:
        """Return a delta fit's year, n, `observed` share of rows with a catch, and `standardised` share."""
        fit = self._fit
        if len(fit._parts) == 1:
            raise InputError(f"Only a delta fit models presence, and this one is {fit.family}.")
        year, rows = self._year, self._rows().rows
        n = fit._sample.margins[year].counts
        observed = np.bincount(rows.factors[year].levels(), rows.y > -np.inf) / n
        standardised = fit._inference.term(year, None).estimates.presence
        return fit._table({"year": self._years, "n": n, "observed": observed, "standardised": standardised})

    @lazy
    def _residuals(self) -> spread.Residuals:
        return spread.telling_residuals(self._fit, self._rows())

    def _codes(self, factor: int) -> Ints:
        return self._rows().rows.factors[factor].levels()[self._residuals.used]

    def histogram(self, *, bins: int = 40) -> Table:
        """Return the residuals' classes: lower, upper, n, density and the n `expected` of a normal law."""
        _check_count(bins=bins)
        return self._fit._table(spread.histogram_columns(self._residuals.values, bins))

    def qq(self) -> Table:
        """Return rank, `normal` quantile and residual: at most 2,000 of them, with all of the far tails."""
        return self._fit._table(spread.qq_columns(self._residuals.values))

    def variance(self, term: Columns = "vessel", *, confidence: float = 0.95) -> Table:
        """Return the residual variance by a factor's levels: level, n, df, variance, ratio, lower, upper.

        ratio is to the variance of all rows. Its chi-square interval holds for normal residuals.
        """
        check_confidence(confidence)
        fit, factor = self._fit, self._factor(term)
        values, codes, levels = self._residuals.values, self._codes(factor), fit._levels[factor].shown()
        return fit._table(spread.variance_columns(values, codes, levels, fit.df_residual, confidence))

    def time_correlation(
        self, time: Columns | None = None, *, within: Columns = "vessel", lags: int = 20, step: float = 1
    ) -> Table:
        """Return lag, unit, pairs, correlation and se, over all pairs of rows in one level of `within`.

        time is a column of dates or numbers, cut into steps; the default is the year. With several columns,
        such as ["year", "month"], the last is the time and pairs share the others. Lag 0 is the same step.
        """
        _check_count(lags=lags)
        _check_positive(step=step)
        factor, names = self._factor(within), () if time is None else _names("time", time)
        if not names and self._fit._design.with_role("year") is None:
            raise InputError("The model has no year. Name a column of times, with time= or --time.")
        fitted = self._rows(names)
        if names:
            times, unit = read_times(names[-1], fitted.labels[names[-1]], self._rows)
        else:
            years, unit = self._years, "year"
            places = years if years.dtype.kind in "iuf" else np.arange(len(years))
            times = places.astype(float).take(fitted.rows.factors[self._year].levels())
        shared: list[Codes] = [fitted.rows.factors[factor]]
        for labels in (fitted.labels[name] for name in names[:-1]):
            shared.append(labels.codes)
            times = times + by_row(labels, np.zeros(labels.codes.size))
        values, groups, times = self._located("time", cross(shared, 1)[0].levels(), times)
        columns = correlation.in_time(values, groups, times / step, lags)
        lag = columns.pop("lag") * step
        return self._fit._table({"lag": lag, "unit": [unit] * len(lag)} | columns)

    def space_correlation(
        self, x: str, y: str, *, degrees: bool = True, classes: int = 12, reach: float | None = None
    ) -> Table:
        """Return lower, upper, mean distance, pairs, correlation and se, over all pairs of rows in one year.

        x and y are columns of longitude and latitude, and distances are great circles in km; with
        degrees=False they are plane coordinates. The classes go up to reach, or half the greatest distance.
        """
        _check_count(classes=classes)
        _check_positive(reach=1 if reach is None else reach)
        fitted, year = self._rows((), _names("x and y", [x, y])), self._fit._design.with_role("year")
        for name, limit in [(x, 360), (y, 90)]:
            if degrees and (bad := np.abs(fitted.numbers[name]) > limit).any():
                row = int(bad.argmax())
                raise InputError(
                    f"Column {name!r} is {fitted.numbers[name][row]:g} at {fitted.name_row(row)}. Give the "
                    "longitude and then the latitude in degrees, or else degrees=False (--projected)."
                )
        periods = np.zeros(self._fit.n_obs, int) if year is None else fitted.rows.factors[year].levels()
        values, periods, east, north = self._located(
            "position", periods, fitted.numbers[x], fitted.numbers[y]
        )
        return self._fit._table(correlation.in_space(values, periods, east, north, degrees, classes, reach))

    def _located(self, what: str, *columns: Array) -> list[Array]:
        """Return the residuals and these columns of the fitted rows, where all are known."""
        values, used = self._residuals
        arrays = [values, *(column[used] for column in columns)]
        known = np.all([np.isfinite(own) for own in arrays[2:]], axis=0)
        if not known.any():
            raise InputError(f"No row with a residual has a {what}. Check the columns named.")
        if known.all():
            return arrays
        warn(f"The correlation of residuals leaves out {(~known).sum():,} rows that have no {what}.")
        return [own[known] for own in arrays]

    def precision(self, **options: Any) -> Table:
        """Return each vessel's level, n, weight and se. The options are those of `Fit.powers`."""
        powers = self._given.powers(**options)
        return powers[["level", "n", "weight", "se"]]

    def traits(
        self,
        table: Any,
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
        return self._fit._table(self._regression(table, options).columns)

    def _regression(self, table: Any, options: TraitOptions) -> Regression:
        columns, log, vessel, weights, confidence = options
        check_choice("weights", weights, ("precision", "rows"))
        check_confidence(confidence)
        fit, source = self._fit, open_table(table)
        term = fit._with_role("vessel", "powers")
        own = fit._design.terms[term].columns
        if len(keys := _names("vessel", vessel or own)) != len(own):
            raise InputError(f"vessel must name as many columns as the model's vessel has: {listing(own)}.")
        logged = [source.resolve(name) for name in _names("log", log, least=0)]
        named = source.columns if columns is None else map(source.resolve, _names("columns", columns))
        taken = set(map(source.resolve, keys))
        if not (names := [name for name in dict.fromkeys([*named, *logged]) if name not in taken]):
            raise InputError(f"There is no trait in {source.name}. Add a column, such as the length.")
        vessels, powers = fit._levels[term], fit.powers(se="classical" if weights == "precision" else None)
        with np.errstate(divide="ignore"):
            sizes = (
                np.asarray(powers["se"]) ** -2.0 if weights == "precision" else np.asarray(powers["weight"])
            )
        traits, complete = read_traits(source, keys, names, logged, vessels)
        return regress(traits, complete, vessels.shown(), np.asarray(powers["log_effect"]), sizes, confidence)

    def __repr__(self) -> str:
        offered = ", ".join(f"{name}()" for name in vars(Diagnostics) if not name.startswith("_"))
        return f"Diagnostics of {self._given!r}: {offered}"


def _check_count(**options: Any) -> None:
    for name, value in options.items():
        if not isinstance(value, numbers.Integral) or not 1 <= int(value) <= 10_000:
            raise InputError(f"{name}={value!r} must be a whole number from 1 to 10,000.")


def _check_positive(**options: Any) -> None:
    for name, value in options.items():
        if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
            raise InputError(f"{name}={value!r} must be a positive number.")
