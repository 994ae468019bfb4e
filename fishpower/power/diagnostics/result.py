"""`diagnose`, and what it returns."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, Unpack

import numpy as np

from fishpower._arrays import Array, Floats, Ints, Table
from fishpower._errors import Impact, InputError, gravest_first, listing, warn
from fishpower._lazy import lazy
from fishpower._passes import Batches
from fishpower._result import Facts, Result, model_of, warning_facts
from fishpower._text import Summary
from fishpower._validation import check_confidence, check_integer, check_number
from fishpower.logbook.coded_batches import CodedBatch, Crossing
from fishpower.logbook.spec import YEARLY_FIELD, Columns, column_names
from fishpower.model.checks import components
from fishpower.model.covariance.options import ErrorOptions
from fishpower.model.logbook_fit import LogbookModel
from fishpower.model.summary import warning_lines
from fishpower.power.diagnostics import correlation, residuals
from fishpower.power.diagnostics.influence import Influence, RowsByYear, TermLayout, influences_of, layout_of
from fishpower.power.diagnostics.maps import Maps, PositionColumns, maps_of
from fishpower.power.diagnostics.steps import ModelStep, step_columns, take_steps, term_columns
from fishpower.power.diagnostics.traits import TraitOptions, regress_on_traits
from fishpower.power.keywords import EffectKeywords, TraitWeights
from fishpower.power.result import Fit
from fishpower.tables.open import Data
from fishpower.tables.values.time_labels import Timing, known_timing

_MAX_CLASSES = 10_000


def diagnose(fit: Fit | Diagnostics) -> Diagnostics:
    """Return the diagnostics of a fit: one method each, and nothing computed until it is called.

    Parameters
    ----------
    fit : Fit or Diagnostics
        A result of `fit`. Diagnostics are returned as they are.

    Returns
    -------
    Diagnostics
        What each term explains, its influence on the index, and the residuals.

    Examples
    --------
    >>> import fishpower as fp
    >>> checks = fp.diagnose(fp.fit(fp.simulate_fleet(hauls=2000, rng=1).logbook, year="year"))
    >>> checks.terms()["term"].to_list()
    ['(constant)', 'year', 'vessel', 'stratum']
    """
    if isinstance(fit, Diagnostics):
        return fit
    if not isinstance(fit, Fit):
        raise InputError(f"Diagnostics need the rows behind a result of fp.fit, not a {type(fit).__name__}.")
    return Diagnostics(fit)


class Cdi(NamedTuple):
    """The three panels of a coefficient-distribution-influence plot, as `Diagnostics.cdi` returns them.

    Attributes
    ----------
    coefficients : DataFrame
        A factor's table from `Fit.effects`. A covariate has level, n, log_effect and estimate by class.
    distribution : DataFrame
        The rows of each year at each level: year, level, n and their share of the year.
    influence : DataFrame
        The term's rows of `Diagnostics.influence`.
    """

    coefficients: Table
    distribution: Table
    influence: Table


class Diagnostics(Result):
    """The diagnostics of a fit, as `diagnose` returns them.

    It holds the fit, and keeps what several tables share once that is computed: the smaller fits, the
    influences and the residuals. Tables are pandas or polars, as the fit's are.

    Residuals are deviance residuals: for the lognormal, observed less fitted ln CPUE times the root
    of the weight. A delta fit gives those of its positive part. Rows that are separated or alone in
    a level are left out, since they are fitted exactly.
    """

    _report = "logbook.page"

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._by_position: dict[tuple[str, str], tuple[Batches[CodedBatch], Batches[CodedBatch]]] = {}

    def summary(self) -> Summary:
        """Return what each term explains, its influence, the spread of the residuals and every warning.

        Returns
        -------
        Summary
            Text to print.
        """
        model = self._model
        lines = [("Model", model.formula), ("Rows", f"{model.n_obs:,} fitted")]
        topics = {"Terms": self._about_terms, "Residuals": self._about_residuals}
        if model.spec.with_role("year") is not None:
            topics["Influence"] = self._about_influence
        for heading, about in topics.items():
            try:
                lines += [(heading, text) for text in about()]
            except InputError as error:
                lines.append((heading, f"left out. {error}"))
        lines += warning_lines(self._warnings)
        return Summary.of(f"Diagnostics of a {model.family.name} fit", lines)

    def terms(self) -> Table:
        """Return what each term explains as it is added, the year first.

        The lognormal's AIC is that of ln CPUE, so compare it only within the family.

        Returns
        -------
        DataFrame
            One row a term, after the constant's: term, df, deviance (what is left), explained (the term's
            share of the constant model's deviance), cumulative (the share so far) and aic. A delta fit adds
            cumulative_presence and cumulative_positive. The AIC is NaN for the quasi-Poisson and under
            REML.
        """
        return self._model.table(term_columns(self._model, self._steps))

    def steps(self) -> Table:
        """Return the index as each term is added.

        Returns
        -------
        DataFrame
            One row a step and year: step, term, year and estimate. Each step has a geometric mean of 1.
        """
        years = self._years  # refuses a model with no year before anything is refitted
        return self._model.table(step_columns(self._steps, years))

    def influence(self) -> Table:
        """Return how far each term but the year moves the index from nominal CPUE.

        delta is the mean of the term's share of the predictor over the year's rows, less its mean over
        all rows. With an influence above 1, the term made that year's nominal CPUE look better than the
        stock was. Spatial fields stay in the index, so their delta is less their sum over the domain.

        Returns
        -------
        DataFrame
            One row a term and year: term, year, delta and influence = exp(delta).
        """
        return self._influence_table(list(self._influences))

    def overall_influence(self) -> Table:
        """Return each term's influence over all the years.

        Returns
        -------
        DataFrame
            One row a term: term, n (the rows used), overall = `exp(mean |delta|) - 1` and
            trend = `exp(yearly slope of delta) - 1`.
        """
        return self._model.table(self._overall_columns())

    def cdi(self, term: Columns = "vessel") -> Cdi:
        """Return a term's coefficients, the distribution of each year's rows over them, and its influence.

        Parameters
        ----------
        term : str or list of str, default "vessel"
            Any term but the year and a yearly field. A covariate is cut into at most 15 classes of about
            equal rows, each named by its mean.

        Returns
        -------
        Cdi
            The tables `coefficients`, `distribution` and `influence`.
        """
        model = self._model
        position = model.spec.find(term)
        levels, effects, counts = self._layout(position)
        if model.is_factor(position):
            has_errors = model.affords_errors(position, ErrorOptions())
            coefficients = self._fit.effects(term, se="classical" if has_errors else None)
        else:
            described = {"level": levels, "n": counts.sum(axis=0)}
            coefficients = model.table(described | {"log_effect": effects, "estimate": np.exp(effects)})
        year, level = counts.nonzero()
        cells = {"year": self._years[year], "level": levels[level], "n": counts[year, level]}
        distribution = model.table(cells | {"share": cells["n"] / counts.sum(axis=1)[year]})
        return Cdi(coefficients, distribution, self._influence_table([position]))

    def presence(self) -> Table:
        """Return a delta fit's share of rows with a catch.

        Returns
        -------
        DataFrame
            One row a year: year, n, and the observed and the standardised share.
        """
        return self._model.table(self._presence_columns())

    def histogram(self, *, bins: int = 40) -> Table:
        """Return the distribution of the residuals.

        Parameters
        ----------
        bins : int, default 40
            The number of classes, which are of equal width.

        Returns
        -------
        DataFrame
            One row a class: lower, upper, n, density, and the n expected of a normal distribution.
        """
        bins = check_integer("bins", bins, at_most=_MAX_CLASSES)
        return self._model.table(residuals.histogram_columns(self._residuals, self._moments, bins))

    def qq(self) -> Table:
        """Return the residuals against the quantiles of a normal distribution.

        Returns
        -------
        DataFrame
            At most 2,000 rows, with all of the far tails: rank, normal (the quantile) and residual.
        """
        return self._model.table(residuals.qq_columns(self._residuals, self._moments))

    def variance(self, term: Columns = "vessel", *, confidence: float = 0.95) -> Table:
        """Return the residual variance by a factor's levels.

        The levels share the residual degrees of freedom in proportion to n - 1. The intervals are
        approximate, and too narrow for residuals with heavy tails.

        Parameters
        ----------
        term : str or list of str, default "vessel"
            The factor.
        confidence : float, default 0.95
            The level of the chi-square intervals, which hold for normal residuals.

        Returns
        -------
        DataFrame
            One row a level: level, n, df, variance, its ratio to the variance of all rows, and that ratio's
            lower and upper.
        """
        confidence = check_confidence(confidence)
        return self._model.table(self._variance_columns(self._factor(term), confidence))

    def time_correlation(
        self, time: Columns | None = None, *, within: Columns = "vessel", lags: int = 20, step: float = 1
    ) -> Table:
        """Return the correlation of residuals by lag, over all pairs of rows in one level of a factor.

        Dates count in days if they are typed as dates or written as 2004-09-24, and otherwise in months. With
        spatial fields and no vessel, pairs share a cell.

        Parameters
        ----------
        time : str or list of str, optional
            A column of dates or numbers, cut into steps. With several columns, such as ["year", "month"],
            the last is the time and pairs share the others. The default is the index's own steps.
        within : str or list of str, default "vessel"
            That factor. In a model with no vessel, the default is the stratum, or else another factor.
        lags : int, default 20
            The longest lag, in steps.
        step : float, default 1
            The length of a step, in the unit of the times.

        Returns
        -------
        DataFrame
            One row a lag: lag, unit, pairs, correlation and se. Lag 0 is the same step.
        """
        lags = check_integer("lags", lags, at_most=_MAX_CLASSES)
        step = check_number("step", step, above=0)
        return self._model.table(self._time_columns(time, within, lags, step))

    def space_correlation(
        self, x: str, y: str, *, degrees: bool = True, classes: int = 12, reach: float | None = None
    ) -> Table:
        """Return the correlation of residuals by distance, over all pairs of rows in one year.

        Positions are gathered into at most 2,500 cells, with a warning if these are wider than a class.

        Parameters
        ----------
        x : str
            The column of the longitude.
        y : str
            The column of the latitude.
        degrees : bool, default True
            If true, distances are great circles in km. False takes x and y as plane coordinates.
        classes : int, default 12
            The number of classes of distance.
        reach : float, optional
            Where the last class ends. The default is half the greatest distance.

        Returns
        -------
        DataFrame
            One row a class: lower, upper, the mean distance, pairs, correlation and se.
        """
        classes = check_integer("classes", classes, at_most=_MAX_CLASSES)
        if reach is not None:
            reach = check_number("reach", reach, above=0)
        _, with_positions = self._with_positions(x, y)
        year = self._model.spec.with_role("year")

        def locate(fitted: CodedBatch) -> tuple[Ints, list[Floats]]:
            PositionColumns(x, y, degrees).check(fitted)
            periods = np.zeros(len(fitted), int) if year is None else fitted.rows.factors[year].levels()
            return periods, [fitted.numbers[x], fitted.numbers[y]]

        located = correlation.LocatedResiduals(with_positions, locate, "position")
        return self._model.table(correlation.in_space(located, degrees, classes, reach))

    def grid(self, x: str, y: str, *, degrees: bool = True) -> Table:
        """Return effort, density and residuals in the cells of a map.

        The cells suit the number of rows, and are at most about 90 along a side. Positions that are rounded
        to squares, such as ICES rectangles, keep their squares.

        Parameters
        ----------
        x : str
            The column of the longitude.
        y : str
            The column of the latitude.
        degrees : bool, default True
            False takes x and y as plane coordinates.

        Returns
        -------
        DataFrame
            One row a cell that has rows: its centre x and y, n, effort, density (the geometric mean, over
            its rows, of their stratum's effect or of the spatial field), n_residuals and their mean
            residual. n_late and late_residual are the same for the last third of the years.
        """
        return self._model.table(self._maps(x, y, degrees).columns())

    def precision(self, **options: Unpack[EffectKeywords]) -> Table:
        """Return how well each vessel's power is known.

        Parameters
        ----------
        **options
            The keywords of `Fit.powers`.

        Returns
        -------
        DataFrame
            One row a vessel: level, n, weight and se.
        """
        return self._fit.powers(**options)[["level", "n", "weight", "se"]]

    def traits(
        self,
        table: Data,
        columns: Columns | None = None,
        *,
        log: Columns = (),
        vessel: Columns | None = None,
        weights: TraitWeights = "precision",
        confidence: float = 0.95,
    ) -> Table:
        """Regress log power on the vessels' traits.

        Numbers get a slope, and text a difference from its first label.

        Where vessels differ by much more than their errors, the weights overstate the differences in
        precision, and robust_se is the safer error.

        Parameters
        ----------
        table : path, table or mapping of columns
            The traits, one row a vessel.
        columns : str or list of str, optional
            The columns of traits. By default they are all but the vessel's.
        log : str or list of str, optional
            Traits that enter by their logarithm.
        vessel : str or list of str, optional
            The table's column of the vessel, if it is not named as in the logbook.
        weights : {"precision", "rows"}, default "precision"
            Whether a vessel counts by 1 / se^2 of its log power, or by the total weight of its rows.
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            One row a coefficient: term, estimate, se, lower, upper, p and robust_se (HC1), with the
            regression's n and r_squared.
        """
        options = TraitOptions(columns, log=log, vessel=vessel, weights=weights, confidence=confidence)
        return self._model.table(regress_on_traits(self._fit, table, options).columns)

    def __repr__(self) -> str:
        offered = ", ".join(f"{name}()" for name in vars(Diagnostics) if not name.startswith("_"))
        return f"Diagnostics of {self._fit!r}: {offered}"

    def _facts(self) -> Facts:
        return model_of(self._fit).facts() | warning_facts(self._warnings)

    def _main_table(self) -> Table:
        return self.terms()

    # What several tables share. The report draws from these too, since a table would load polars.

    @property
    def _model(self) -> LogbookModel:
        return model_of(self._fit).with_rows

    @property
    def _year(self) -> int:
        return self._model.spec.require("year", "index to diagnose")

    @property
    def _years(self) -> Array:
        return self._model.labels(self._year)

    @lazy
    def _timing(self) -> Timing | None:
        model = self._model
        return known_timing(model.levels[self._year].parts, model.spec.terms[self._year].columns)

    @lazy
    def _times(self) -> Floats:
        """The time of each level of the year, in years. Labels that tell none are counted in order."""
        if self._timing is not None:
            return self._timing.times
        warn(
            f"The labels {listing(self._years, 3)} are not known as times, so trends and lags count them as "
            "one step each. Write them as 2018 or 2018Q1, or name a year and a quarter or month.",
            Impact.OTHER_RESULTS,
        )
        return np.arange(len(self._years), dtype=float)

    @lazy
    def _steps(self) -> list[ModelStep]:
        return take_steps(self._model)

    @lazy
    def _by_year(self) -> RowsByYear:
        return RowsByYear.of(self._model, self._year)

    @lazy
    def _influences(self) -> dict[int, Influence]:
        year = self._year
        if len(self._model.spec.term_names) == 1:
            raise InputError("There is no influence to give: the model has no term but the year.")
        return influences_of(self._model, year, self._by_year)

    @lazy
    def _residuals(self) -> Batches[CodedBatch]:
        return residuals.informative_residuals(self._model)

    @lazy
    def _moments(self) -> residuals.ResidualMoments:
        return residuals.ResidualMoments.of(self._residuals)

    @lazy
    def _warnings(self) -> list[str]:
        """Those of the fit, and those that a lognormal fit does not read its rows again for."""
        model = self._model
        model.check_rows()
        if not model.family.is_lognormal or model.far_rows:
            return model.warnings
        return gravest_first([*model.warnings, *components.heavy_rows(model.parts[0])])

    def _factor(self, term: Columns) -> int:
        position = self._model.spec.find(term)
        if not self._model.is_factor(position):
            raise InputError(f"{term!r} is a covariate. Name a factor, such as 'vessel' or 'stratum'.")
        return position

    def _influence_table(self, terms: list[int]) -> Table:
        names = np.array(self._model.spec.term_names, object)
        years = self._years
        delta = np.concatenate([self._influences[term].delta for term in terms])
        columns = {"term": np.repeat(names[terms], len(years)), "year": np.tile(years, len(terms))}
        return self._model.table(columns | {"delta": delta, "influence": np.exp(delta)})

    def _overall_columns(self) -> dict[str, Array]:
        influences = self._influences.values()
        return {
            "term": np.array(self._model.spec.term_names, object)[list(self._influences)],
            "n": np.array([influence.n for influence in influences]),
            "overall": np.array([influence.overall for influence in influences]),
            "trend": np.array([influence.trend(self._times) for influence in influences]),
        }

    def _layout(self, term: int) -> TermLayout:
        if term == self._year:
            raise InputError("The year is the index, and has no influence on it. Name another term.")
        if term == self._model.spec.with_role(YEARLY_FIELD):
            raise InputError(
                "The yearly field has other levels in each year, so its rows cannot shift between them. See "
                "its influence(), and the fit's density()."
            )
        if not self._influences[term].n:
            name = self._model.spec.term_names[term]
            raise InputError(f"The effects of {name!r} cannot all be compared.")
        return layout_of(self._model, term, self._year, self._by_year)

    def _presence_columns(self) -> dict[str, Array]:
        model = self._model
        if not model.is_delta:
            raise InputError(f"Only a delta fit models presence, and this one is {model.family.name}.")
        year = self._year
        positive = model.parts[1]
        n = model.frame.margins[year].counts
        observed = (
            np.bincount(positive.level_indices[year], positive.equations.sums.margins[year].counts, len(n))
            / n
        )
        standardised = np.asarray(model.index_effects().presence)
        return {"year": self._years, "n": n, "observed": observed, "standardised": standardised}

    def _variance_columns(self, factor: int, confidence: float) -> dict[str, Array]:
        return residuals.variance_columns(self._model, self._moments, factor, confidence)

    def _time_columns(
        self, time: Columns | None, within: Columns, lags: int, step: float
    ) -> dict[str, Array]:
        spec = self._model.spec
        if within == "vessel" and spec.with_role("vessel") is None:
            others = [term.name for term in spec.terms if term.role != "year"]
            if not others:
                raise InputError("The model has only a year, so no rows are followed in time. Add a stratum.")
            within = others[0]
        factor = self._factor(within)
        names = () if time is None else column_names("time", time)
        if not names:
            columns, unit = self._in_time_of_index(factor, lags, step)
        else:
            columns, unit = self._in_time_of_columns(names, factor, lags, step)
        lag = columns.pop("lag") * step
        return {"lag": lag, "unit": np.full(len(lag), unit, object)} | columns

    def _in_time_of_columns(
        self, names: tuple[str, ...], factor: int, lags: int, step: float
    ) -> tuple[dict[str, Array], str]:
        """Return the correlations by the last column's times, and their unit."""
        timed = correlation.read_times(names, partial(residuals.informative_residuals, self._model))
        times_of = timed.of
        shared = Crossing.found_in(timed.residuals, [factor], names[:-1]) if names[:-1] else None

        def locate(fitted: CodedBatch) -> tuple[Ints, list[Floats]]:
            times = times_of(fitted) / step
            # A row that lacks one of the shared labels has no time.
            for labels in (fitted.labels[name] for name in names[:-1]):
                times = times + correlation.by_row(labels, np.zeros(labels.codes.size))
            return (shared.codes(fitted) if shared else fitted.rows.factors[factor]).levels(), [times]

        located = correlation.LocatedResiduals(timed.residuals, locate, "time")
        return correlation.in_time(located, lags), timed.unit

    def _in_time_of_index(self, factor: int, lags: int, step: float) -> tuple[dict[str, Array], str]:
        """Return the correlations by the steps of the index, and their unit."""
        year = self._model.spec.with_role("year")
        if year is None:
            raise InputError("The model has no year. Name a column of times, with time= or --time.")
        times = (self._times if self._timing is None else self._timing.steps) / step
        unit = "step" if self._timing is None else self._timing.unit
        if len(times) * self._model.levels[factor].size <= correlation.MAX_TABLE_CELLS:
            return correlation.in_time_of_index(self._residuals, factor, year, times, lags), unit

        def locate(fitted: CodedBatch) -> tuple[Ints, list[Floats]]:
            factors = fitted.rows.factors
            return factors[factor].levels(), [times.take(factors[year].levels())]

        return correlation.in_time(correlation.LocatedResiduals(self._residuals, locate, "time"), lags), unit

    def _with_positions(self, x: str, y: str) -> tuple[Batches[CodedBatch], Batches[CodedBatch]]:
        """Return the rows with their positions and effort, and then those that have residuals."""
        x, y = column_names("x and y", [x, y])
        if (x, y) not in self._by_position:
            numbers = list(dict.fromkeys(filter(None, [x, y, self._model.spec.effort])))
            rows = self._model.frame.batches("This diagnostic", (), numbers)
            # Only the latest are kept, since they hold every row.
            self._by_position = {(x, y): (rows, residuals.residuals_among(self._model, lambda: rows))}
        return self._by_position[x, y]

    def _maps(self, x: str, y: str, degrees: bool) -> Maps:
        return maps_of(self._model, *self._with_positions(x, y), PositionColumns(x, y, degrees))

    # The lines of the summary.

    def _about_terms(self) -> list[str]:
        columns = term_columns(self._model, self._steps)
        added = zip(columns["term"][1:], columns["explained"][1:], strict=True)
        shares = ", ".join(f"{term} {share:.1%}" for term, share in added)
        return [f"explain {columns['cumulative'][-1]:.1%} of the deviance, added in turn: {shares}"]

    def _about_residuals(self) -> list[str]:
        qq = residuals.qq_columns(self._residuals, self._moments)
        lines = [f"{qq['rank'][-1]:,}, from {qq['residual'][0]:.3g} to {qq['residual'][-1]:.3g}"]
        for factor, term in enumerate(self._model.spec.terms):
            by_level = self._variance_columns(factor, 0.95)
            uneven = np.count_nonzero((by_level["lower"] > 1) | (by_level["upper"] < 1))
            tested = np.count_nonzero(np.isfinite(by_level["ratio"]))
            lines.append(
                f"uneven variance in {uneven:,} of {tested:,} levels of {term.name}, where chance gives 5%"
            )
        return lines

    def _about_influence(self) -> list[str]:
        columns = self._overall_columns()
        unit = "step" if self._timing is None else "year"
        return [
            f"{term}: {overall:.1%} overall, {trend:+.1%} a {unit}"
            for term, n, overall, trend in zip(*columns.values(), strict=True)
            if n
        ]
