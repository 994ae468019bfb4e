"""The diagnostics of one fit, each computed when it is first asked for. `Diagnostics` is its public face."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fishpower._arrays import Array, Floats, Table
from fishpower._errors import InputError, check_choice, check_confidence, listing, warn
from fishpower._lazy import lazy
from fishpower._machine import require_memory
from fishpower._result import Facts, Model, model_of
from fishpower.linear.codes import Codes, cross
from fishpower.logbook.design import Columns, column_names
from fishpower.logbook.fitted_rows import FittedRows
from fishpower.model.logbook import LogbookModel
from fishpower.power.diagnostics import correlation, spread
from fishpower.power.diagnostics.influence import Influence, Layout, influence_of, layout_of
from fishpower.power.diagnostics.steps import Step, take_steps, term_columns
from fishpower.power.diagnostics.times import by_row, read_times
from fishpower.power.diagnostics.traits import Regression, TraitOptions, read_traits, regress
from fishpower.power.result import Fit
from fishpower.tables.read import Data, open_table
from fishpower.tables.years import Timing, known_timing

_BYTES_A_ROW, _BYTES_A_CELL = 96, 16


class DiagnosticModel(Model):
    report = "power"

    def __init__(self, result: Fit) -> None:
        self.result = result

    @property
    def fit(self) -> LogbookModel:
        return model_of(self.result).of_rows

    def rows(self, labels: Sequence[str] = (), numbers: Sequence[str] = ()) -> FittedRows:
        fit = self.fit
        size = fit.n_obs * (_BYTES_A_ROW + _BYTES_A_CELL * (len(fit.levels) + len(fit.design.covariates)))
        require_memory(size, "Holding the rows for diagnostics", "Diagnose a part of the fleet.")
        return fit.sample.whole("This diagnostic", labels, numbers)

    @property
    def year(self) -> int:
        return self.fit.design.require("year", "index to diagnose")

    @property
    def years(self) -> Array:
        return self.fit.levels[self.year].shown()

    @lazy
    def timing(self) -> Timing | None:
        return known_timing(self.fit.levels[self.year].parts, self.fit.design.terms[self.year].columns)

    @lazy
    def times(self) -> Floats:
        """The time of each level of the year, in years. Labels that tell none are counted in order."""
        if self.timing is not None:
            return self.timing.times
        warn(
            f"The labels {listing(self.years, 3)} are not known as times, so trends and lags count them as "
            "one step each. Write them as 2018 or 2018Q1, or name a year and a quarter or month."
        )
        return np.arange(len(self.years), dtype=float)

    def factor(self, term: Columns) -> int:
        if (position := self.fit.design.find(term)) >= len(self.fit.levels):
            raise InputError(f"{term!r} is a covariate. Name a factor, such as 'vessel' or 'stratum'.")
        return position

    @lazy
    def steps(self) -> list[Step]:
        return take_steps(self.fit)

    def term_columns(self) -> dict[str, Array]:
        fit, log_weights = self.fit, 0.0
        if fit.family.name == "lognormal" and fit.design.weights is not None:
            log_weights = float(np.log(np.asarray(self.rows().rows.weights)).sum())
        return term_columns(fit, self.steps, log_weights)

    @lazy
    def influences(self) -> dict[int, Influence]:
        fit, year, names = self.fit, self.year, self.fit.design.term_names
        found = {t: influence_of(fit, t, year, self.rows()) for t in range(len(names)) if t != year}
        if not found:
            raise InputError("There is no influence to give: the model has no term but the year.")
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

    def influence_table(self, terms: list[int]) -> Table:
        names, years = np.array(self.fit.design.term_names, object), self.years
        delta = np.concatenate([self.influences[term].delta for term in terms])
        columns = {"term": np.repeat(names[terms], len(years)), "year": np.tile(years, len(terms))}
        return self.fit.table(columns | {"delta": delta, "influence": np.exp(delta)})

    def layout(self, term: int) -> Layout:
        fit = self.fit
        if term == self.year:
            raise InputError("The year is the index, and has no influence on it. Name another term.")
        if not self.influences[term].n:
            raise InputError(f"The effects of {fit.design.term_names[term]!r} cannot all be compared.")
        values = None if term < len(fit.levels) else self._covariate(term)
        return layout_of(fit, term, self.year, self.rows(), values)

    def _covariate(self, term: int) -> Floats:
        if curve := self.fit.design.curve_at(term):
            return self.rows((), [curve.column]).numbers[curve.column]
        return self.rows().rows.covariates[term - len(self.fit.levels)]

    def presence_columns(self) -> dict[str, Array]:
        fit = self.fit
        if len(fit.parts) == 1:
            raise InputError(f"Only a delta fit models presence, and this one is {fit.family.name}.")
        year, rows = self.year, self.rows().rows
        n = fit.sample.margins[year].counts
        observed = np.bincount(rows.factors[year].levels(), rows.y > -np.inf) / n
        standardised = np.asarray(fit.effects(year).presence)
        return {"year": self.years, "n": n, "observed": observed, "standardised": standardised}

    @lazy
    def residuals(self) -> spread.Residuals:
        return spread.telling_residuals(self.fit, self.rows())

    def qq_columns(self) -> dict[str, Array]:
        return spread.qq_columns(self.residuals.values)

    def variance_columns(self, factor: int, confidence: float) -> dict[str, Array]:
        fit, (values, used) = self.fit, self.residuals
        codes = self.rows().rows.factors[factor].levels()[used]
        return spread.variance_columns(values, codes, fit.labels(factor), fit.df_residual, confidence)

    def time_columns(self, time: Columns | None, within: Columns, lags: int, step: float) -> dict[str, Array]:
        if within == "vessel" and self.fit.design.with_role("vessel") is None:
            others = [term.columns for term in self.fit.design.terms if term.role != "year"]
            if not others:
                raise InputError("The model has only a year, so no rows are followed in time. Add a stratum.")
            within = others[0]
        factor, names = self.factor(within), () if time is None else column_names("time", time)
        if not names and self.fit.design.with_role("year") is None:
            raise InputError("The model has no year. Name a column of times, with time= or --time.")
        fitted = self.rows(names)
        if names:
            times, unit = read_times(names[-1], fitted.labels[names[-1]], self.rows)
        else:
            steps, unit = (
                (self.times, "step") if self.timing is None else (self.timing.steps, self.timing.unit)
            )
            times = steps.take(fitted.rows.factors[self.year].levels())
        shared: list[Codes] = [fitted.rows.factors[factor]]
        for labels in (fitted.labels[name] for name in names[:-1]):
            shared.append(labels.codes)
            times = times + by_row(labels, np.zeros(labels.codes.size))
        values, groups, times = self._located("time", fitted, cross(shared, 1)[0].levels(), times)
        columns = correlation.in_time(values, groups, times / step, lags)
        lag = columns.pop("lag") * step
        return {"lag": lag, "unit": np.full(len(lag), unit, object)} | columns

    def space_columns(
        self, x: str, y: str, degrees: bool, classes: int, reach: float | None
    ) -> dict[str, Array]:
        fitted, year = self.rows((), column_names("x and y", [x, y])), self.fit.design.with_role("year")
        for name, limit in [(x, 360), (y, 90)]:
            if degrees and (bad := np.abs(fitted.numbers[name]) > limit).any():
                row = int(bad.argmax())
                raise InputError(
                    f"Column {name!r} is {fitted.numbers[name][row]:g} at {fitted.name_row(row)}. Give the "
                    "longitude and then the latitude in degrees, or else degrees=False (--projected)."
                )
        periods = np.zeros(self.fit.n_obs, int) if year is None else fitted.rows.factors[year].levels()
        values, periods, east, north = self._located(
            "position", fitted, periods, fitted.numbers[x], fitted.numbers[y]
        )
        return correlation.in_space(values, periods, east, north, degrees, classes, reach)

    def _located(self, what: str, fitted: FittedRows, *columns: Array) -> list[Array]:
        """Return the residuals and these columns of the fitted rows, where all are known."""
        values, used = spread.telling_residuals(self.fit, fitted)
        arrays = [values, *(column[used] for column in columns)]
        known = np.all([np.isfinite(own) for own in arrays[2:]], axis=0)
        if not known.any():
            raise InputError(f"No row with a residual has a {what}. Check the columns named.")
        if known.all():
            return arrays
        warn(f"The correlation of residuals leaves out {(~known).sum():,} rows that have no {what}.")
        return [own[known] for own in arrays]

    def regression(self, table: Data, options: TraitOptions) -> Regression:
        columns, log, vessel, weights, confidence = options
        check_choice("weights", weights, ("precision", "rows"))
        check_confidence(confidence)
        fit, source = self.fit, open_table(table)
        term = fit.design.require("vessel", "powers")
        own = fit.design.terms[term].columns
        if len(keys := column_names("vessel", vessel or own)) != len(own):
            raise InputError(f"vessel must name as many columns as the model's vessel has: {listing(own)}.")
        logged = [source.resolve(name) for name in column_names("log", log, least=0)]
        named = source.columns if columns is None else map(source.resolve, column_names("columns", columns))
        taken = set(map(source.resolve, keys))
        if not (names := [name for name in dict.fromkeys([*named, *logged]) if name not in taken]):
            raise InputError(f"There is no trait in {source.name}. Add a column, such as the length.")
        vessels, powers = (
            fit.levels[term],
            self.result.powers(se="classical" if weights == "precision" else None),
        )
        with np.errstate(divide="ignore"):
            sizes = (
                np.asarray(powers["se"]) ** -2.0 if weights == "precision" else np.asarray(powers["weight"])
            )
        traits, complete = read_traits(source, keys, names, logged, vessels)
        return regress(traits, complete, vessels.shown(), np.asarray(powers["log_effect"]), sizes, confidence)

    def facts(self) -> Facts:
        return model_of(self.result).facts()

    def main_table(self) -> Table:
        return self.fit.table(self.term_columns())
