"""The diagnostics of one fit, each computed when it is first asked for. `Diagnostics` is its public face.

The diagnostics of a fit in a few lines.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fishpower._arrays import Array, Floats, Ints, Table
from fishpower._errors import (
    Impact,
    InputError,
    check_choice,
    gravest_first,
    listing,
    warn,
)
from fishpower._lazy import lazy
from fishpower._passes import Batches
from fishpower._result import Facts, Model, model_of, warning_facts
from fishpower._text import Summary
from fishpower._validation import check_confidence
from fishpower.logbook.coded_batches import CodedBatch, Crossing
from fishpower.logbook.spec import Columns, column_names
from fishpower.model.checks import components
from fishpower.model.logbook_fit import LogbookModel
from fishpower.model.summary import warning_lines
from fishpower.power.diagnostics import correlation
from fishpower.power.diagnostics import residuals as spread
from fishpower.power.diagnostics.correlation import ResidualTimes, by_row, read_times
from fishpower.power.diagnostics.influence import Influence, RowsByYear, TermLayout, influence_of, layout_of
from fishpower.power.diagnostics.maps import Maps, PositionColumns, maps_of
from fishpower.power.diagnostics.steps import ModelStep, take_steps, term_columns
from fishpower.power.diagnostics.traits import TraitOptions, TraitRegression, read_traits, regress
from fishpower.power.result import Fit
from fishpower.tables.open import Data, open_table
from fishpower.tables.values.time_labels import Timing, known_timing


class DiagnosticModel(Model):
    report = "logbook.page"

    def __init__(self, result: Fit) -> None:
        self.result = result
        self._located: dict[tuple[str, str], tuple[Batches[CodedBatch], Batches[CodedBatch]]] = {}

    @property
    def fit(self) -> LogbookModel:
        return model_of(self.result).with_rows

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
            "one step each. Write them as 2018 or 2018Q1, or name a year and a quarter or month.",
            Impact.OTHER_RESULTS,
        )
        return np.arange(len(self.years), dtype=float)

    def factor(self, term: Columns) -> int:
        if (position := self.fit.design.find(term)) >= len(self.fit.levels):
            raise InputError(f"{term!r} is a covariate. Name a factor, such as 'vessel' or 'stratum'.")
        return position

    @lazy
    def steps(self) -> list[ModelStep]:
        return take_steps(self.fit)

    def term_columns(self) -> dict[str, Array]:
        return term_columns(self.fit, self.steps)

    @lazy
    def by_year(self) -> RowsByYear:
        return RowsByYear.of(self.fit, self.year)

    @lazy
    def influences(self) -> dict[int, Influence]:
        fit, year, names = self.fit, self.year, self.fit.design.term_names
        found = {t: influence_of(fit, t, self.by_year) for t in range(len(names)) if t != year}
        if not found:
            raise InputError("There is no influence to give: the model has no term but the year.")
        lost = listing(names[term] for term, own in found.items() if not own.n)
        reason = "cannot all be compared: the design is disconnected, or terms are nested or aliased."
        if not any(own.n for own in found.values()):
            raise InputError(f"There is no influence to give. The effects of {lost} {reason}")
        if lost:
            warn(f"The influence of {lost} is NaN. The effects {reason}", Impact.OTHER_RESULTS)
        if cut := [
            f"{fit.n_obs - own.n:,} for {names[t]}" for t, own in found.items() if 0 < own.n < fit.n_obs
        ]:
            text = f"Influence leaves out rows whose level has no finite, comparable effect: {listing(cut)}."
            warn(text, Impact.NONE)
        return found

    def influence_table(self, terms: list[int]) -> Table:
        names, years = np.array(self.fit.design.term_names, object), self.years
        delta = np.concatenate([self.influences[term].delta for term in terms])
        columns = {"term": np.repeat(names[terms], len(years)), "year": np.tile(years, len(terms))}
        return self.fit.table(columns | {"delta": delta, "influence": np.exp(delta)})

    def overall_columns(self) -> dict[str, Array]:
        found, names = self.influences.values(), np.array(self.fit.design.term_names, object)
        return {
            "term": names[list(self.influences)],
            "n": np.array([own.n for own in found]),
            "overall": np.array([own.overall for own in found]),
            "trend": np.array([own.trend(self.times) for own in found]),
        }

    def layout(self, term: int) -> TermLayout:
        fit = self.fit
        if term == self.year:
            raise InputError("The year is the index, and has no influence on it. Name another term.")
        if not self.influences[term].n:
            raise InputError(f"The effects of {fit.design.term_names[term]!r} cannot all be compared.")
        return layout_of(fit, term, self.year, self.by_year)

    def presence_columns(self) -> dict[str, Array]:
        fit = self.fit
        if len(fit.parts) == 1:
            raise InputError(f"Only a delta fit models presence, and this one is {fit.family.name}.")
        year, positive = self.year, fit.parts[1]
        n = fit.sample.margins[year].counts
        observed = np.bincount(positive.places[year], positive.model.sums.margins[year].counts, len(n)) / n
        standardised = np.asarray(fit.effects(year).presence)
        return {"year": self.years, "n": n, "observed": observed, "standardised": standardised}

    @lazy
    def residuals(self) -> Batches[CodedBatch]:
        return spread.informative_residuals(self.fit)

    @lazy
    def moments(self) -> spread.ResidualMoments:
        return spread.ResidualMoments.of(self.residuals)

    @lazy
    def warnings(self) -> list[str]:
        """Those of the fit, and those that a lognormal fit does not read its rows again for."""
        fit = self.fit
        fit.check_rows()
        if fit.family.name != "lognormal" or fit.far_rows:
            return fit.warnings
        return gravest_first([*fit.warnings, *components.heavy_rows(fit.parts[0])])

    def histogram_columns(self, bins: int) -> dict[str, Array]:
        return spread.histogram_columns(self.residuals, self.moments, bins)

    def qq_columns(self) -> dict[str, Array]:
        return spread.qq_columns(self.residuals, self.moments)

    def variance_columns(self, factor: int, confidence: float) -> dict[str, Array]:
        fit = self.fit
        return spread.variance_columns(
            *self.moments.by_level[factor], fit.labels(factor), fit.parts[-1].df_effective, confidence
        )

    def time_columns(self, time: Columns | None, within: Columns, lags: int, step: float) -> dict[str, Array]:
        if within == "vessel" and self.fit.design.with_role("vessel") is None:
            others = [term.columns for term in self.fit.design.terms if term.role != "year"]
            if not others:
                raise InputError("The model has only a year, so no rows are followed in time. Add a stratum.")
            within = others[0]
        factor, names = self.factor(within), () if time is None else column_names("time", time)
        if not names and self.fit.design.with_role("year") is None:
            raise InputError("The model has no year. Name a column of times, with time= or --time.")
        residuals, times_of, unit = (
            read_times(names, partial(spread.informative_residuals, self.fit))
            if names
            else self._index_times()
        )
        shared = Crossing.found_in(residuals, [factor], names[:-1]) if names[:-1] else None

        def locate(fitted: CodedBatch) -> tuple[Ints, list[Floats]]:
            times = times_of(fitted) / step
            for labels in (fitted.labels[name] for name in names[:-1]):
                times = times + by_row(labels, np.zeros(labels.codes.size))
            return (shared.codes(fitted) if shared else fitted.rows.factors[factor]).levels(), [times]

        columns = correlation.in_time(correlation.LocatedResiduals(residuals, locate, "time"), lags)
        lag = columns.pop("lag") * step
        return {"lag": lag, "unit": np.full(len(lag), unit, object)} | columns

    def _index_times(self) -> ResidualTimes:
        steps, unit = (self.times, "step") if self.timing is None else (self.timing.steps, self.timing.unit)
        year = self.year
        return ResidualTimes(
            self.residuals, lambda fitted: steps.take(fitted.rows.factors[year].levels()), unit
        )

    def located(self, x: str, y: str) -> tuple[Batches[CodedBatch], Batches[CodedBatch]]:
        """Return the rows with their positions and effort, and then those that have residuals."""
        fit, (x, y) = self.fit, column_names("x and y", [x, y])
        if (x, y) not in self._located:
            numbers = list(dict.fromkeys(filter(None, [x, y, fit.design.effort])))
            rows = fit.sample.batches("This diagnostic", (), numbers)
            self._located = {(x, y): (rows, spread.residuals_among(fit, lambda: rows))}
        return self._located[x, y]

    def maps(self, x: str, y: str, degrees: bool) -> Maps:
        fit, stratum = self.fit, self.fit.design.with_role("stratum")
        strata = (
            None if stratum is None or stratum in fit.crossed_with_year else (stratum, fit.shares(stratum))
        )
        years = None if fit.design.with_role("year") is None else (self.year, len(self.years))
        return maps_of(*self.located(x, y), PositionColumns(x, y, degrees), fit.design.effort, strata, years)

    def space_columns(
        self, x: str, y: str, degrees: bool, classes: int, reach: float | None
    ) -> dict[str, Array]:
        residuals = self.located(x, y)[1]
        year = self.fit.design.with_role("year")

        def locate(fitted: CodedBatch) -> tuple[Ints, list[Floats]]:
            PositionColumns(x, y, degrees).check(fitted)
            periods = np.zeros(len(fitted), int) if year is None else fitted.rows.factors[year].levels()
            return periods, [fitted.numbers[x], fitted.numbers[y]]

        return correlation.in_space(
            correlation.LocatedResiduals(residuals, locate, "position"), degrees, classes, reach
        )

    def regression(self, table: Data, options: TraitOptions) -> TraitRegression:
        columns, log, vessel, weights, confidence = options
        check_choice("weights", weights, ("precision", "rows"))
        confidence = check_confidence(confidence)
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
        return model_of(self.result).facts() | warning_facts(self.warnings)

    def main_table(self) -> Table:
        return self.fit.table(self.term_columns())


def summarise(checks: DiagnosticModel) -> Summary:
    lines = [("Model", checks.fit.formula), ("Rows", f"{checks.fit.n_obs:,} fitted")]
    topics: dict[str, Callable[[DiagnosticModel], Iterator[str]]] = {"Terms": _terms, "Residuals": _residuals}
    if checks.fit.design.with_role("year") is not None:
        topics["Influence"] = _influence
    for heading, topic in topics.items():
        try:
            lines += [(heading, text) for text in topic(checks)]
        except InputError as error:
            lines.append((heading, f"left out. {error}"))
    lines += warning_lines(checks.warnings)
    return Summary.of(f"Diagnostics of a {checks.fit.family.name} fit", lines)


def _terms(checks: DiagnosticModel) -> Iterator[str]:
    columns = checks.term_columns()
    shares = ", ".join(
        f"{term} {share:.1%}"
        for term, share in zip(columns["term"][1:], columns["explained"][1:], strict=True)
    )
    yield f"explain {columns['cumulative'][-1]:.1%} of the deviance, added in turn: {shares}"


def _residuals(checks: DiagnosticModel) -> Iterator[str]:
    columns = checks.qq_columns()
    yield f"{columns['rank'][-1]:,}, from {columns['residual'][0]:.3g} to {columns['residual'][-1]:.3g}"
    for factor, term in enumerate(checks.fit.design.terms):
        by_level = checks.variance_columns(factor, 0.95)
        uneven = np.count_nonzero((by_level["lower"] > 1) | (by_level["upper"] < 1))
        tested = np.count_nonzero(np.isfinite(by_level["ratio"]))
        yield f"uneven variance in {uneven:,} of {tested:,} levels of {term.name}, where chance gives 5%"


def _influence(checks: DiagnosticModel) -> Iterator[str]:
    for term, own in checks.influences.items():
        if own.n:
            trend = f"{own.trend(checks.times):+.1%} a {'step' if checks.timing is None else 'year'}"
            yield f"{checks.fit.design.term_names[term]}: {own.overall:.1%} overall, {trend}"
