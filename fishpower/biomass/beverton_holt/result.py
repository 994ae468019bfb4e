"""What fp.biomass.assess returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fishpower._arrays import Array, Floats, Table
from fishpower._errors import warn
from fishpower._lazy import lazy
from fishpower._random import Seed, generator
from fishpower._result import Facts, Files
from fishpower._text import Summary
from fishpower._validation import check_confidence
from fishpower.biomass.beverton_holt import sampler
from fishpower.biomass.beverton_holt.messages import stock_warnings
from fishpower.biomass.beverton_holt.model import MIN_DEPLETION, BevertonHoltModel, Stock
from fishpower.biomass.beverton_holt.settled import NOT_SETTLED, find_obstacles
from fishpower.biomass.beverton_holt.status import (
    COLLAPSE,
    RATIOS,
    START,
    STEEPNESS,
    Assumption,
    RunsTest,
    SensitivityFit,
    Status,
    runs_test,
)
from fishpower.biomass.beverton_holt.summary import (
    about_index,
    about_runs,
    about_starts,
    about_steepness,
    verdict,
)
from fishpower.biomass.checks import LARGEST, check_yearly
from fishpower.biomass.dynamics import MAX_HARVEST, coming_biomass
from fishpower.biomass.mcmc import McmcSettings
from fishpower.biomass.posterior import IndexFit, describe
from fishpower.biomass.priors import quantiles
from fishpower.biomass.result import SampledResult
from fishpower.biomass.wording import Lines, about_data, about_draws
from fishpower.tables.output import stacked

# The draws of each chain with which a fit under other assumptions is tried first.
_REFIT_DRAWS = 1500
# The default catches of a decision table, as shares of the last three years' mean.
_CATCH_SHARES = (0, 0.5, 0.75, 1, 1.25, 1.5)


class Assessment(SampledResult):
    """The posterior of the model with a stock-recruit curve, as `assess` returns it.

    In its tables, estimate is the posterior median, se the posterior standard deviation, and lower and upper
    an equal-tailed credible interval. Biomass is that at the start of a year. The tables are pandas' if
    pandas went in, else polars'.

    Attributes
    ----------
    draws : dict of str to ndarray
        "B0", "h", "process_variance" and "start_depletion" of shape (n_chains, n_draws); "q" and
        "observation_variance" of shape (n_chains, n_draws, n_indices); and "B" of shape
        (n_chains, n_draws, n_years). A known value is repeated.
    indices : list of str
        The names along the last axis of q.
    years : ndarray of int of shape (n_years,)
        The years along the last axis of B.
    acceptance : dict of str to float
        The share of each move's proposals that was accepted after warm-up.
    converged : bool
        Whether R-hat is at most 1.01 and the bulk effective size at least 400 for all that is watched.
    dropped : dict of str to int
        The index values that were not used, by reason.
    """

    _report = "stocks.assessment"
    _NAMES_INDICES = True
    _PROJECTION_SIZE = 2

    def __init__(
        self, model: BevertonHoltModel, settings: McmcSettings, rng: np.random.Generator, threads: int | None
    ) -> None:
        self.indices = list(model.data.indices)
        self._model = model
        self._threads = threads
        super().__init__(model.data, settings, sampler.draw(model, settings, rng, threads), rng)
        self._obstacles = find_obstacles(model, self.draws["B0"], converged=self.converged)
        unsettled = [f"{NOT_SETTLED} {obstacle.warning}" for obstacle in self._obstacles if obstacle.warning]
        self._warnings = [*unsettled, *self._warnings, *stock_warnings(model, self.draws)]
        # The files, the terminal and the report all ask for these, so they are kept.
        self._statuses: dict[float, dict[str, Floats]] = {}
        self._refits: dict[tuple[Assumption, float], SensitivityFit] = {}

    @property
    def status_is_settled(self) -> bool:
        """Whether the data can tell the stock's status. If not, quote no chance of green as a finding.

        It is false if the records start on a fishery already under way and no starting depletion was given,
        if the data leave the stock's size to the prior, if the indices end three or more years before the
        catches or have errors too large to count, or if the chains have not mixed. `summary` then opens with
        the reasons, and what would settle it. The tables stay available, and show where the assumptions lead.
        """
        return not self._obstacles

    def depletion(self, *, confidence: float = 0.95) -> Table:
        """Return the biomass over B0.

        Parameters
        ----------
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            A row a year: year, estimate, se, lower and upper.
        """
        return self._by_year(self._pooled("B") / self._pooled("B0")[:, None], confidence)

    def status(self, *, confidence: float = 0.95) -> Table:
        """Return the stock's status against B0 and the MSY. The ratios are taken draw by draw.

        Parameters
        ----------
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            A row a year: year, and the medians depletion, B_over_BMSY and u_over_uMSY, each with its _lower
            and _upper. u is the catch over the biomass.
        """
        return self._table({"year": self.years, **self._status_columns(confidence)})

    def kobe(self) -> Table:
        """Return the chance of each quadrant of the Kobe plot.

        A stock is overfished where B < B_MSY, and overfishing goes on where u > u_MSY.

        Returns
        -------
        DataFrame
            A row a year: year, green (neither), yellow (overfished only), orange (overfishing only), red
            (both), and the sums p_overfished and p_overfishing.
        """
        return self._table({"year": self.years, **self._ratios().chances()})

    def reference_points(self, *, confidence: float = 0.95) -> Table:
        """Return the reference points, which are those of a stock without process errors.

        Parameters
        ----------
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            A row for each of B0, MSY, B_MSY, u_MSY and B_MSY/B0: quantity, estimate, se, lower and upper.
        """
        stock = self._stock
        points = {"B0": stock.B0, "MSY": stock.MSY, "B_MSY": stock.B_MSY, "u_MSY": stock.u_MSY}
        points["B_MSY/B0"] = stock.B_MSY / stock.B0
        draws = np.column_stack(list(points.values()))
        return self._table({"quantity": list(points), **describe(draws, confidence)})

    def sensitivity(
        self,
        steepness: ArrayLike = STEEPNESS.defaults,
        *,
        confidence: float = 0.95,
        rng: Seed = None,
        threads: int | None = None,
    ) -> Table:
        """Fit again with steepness fixed at each value, and return the last year's status.

        A fit keeps 1,500 draws a chain, or as many as the assessment if those have not converged.

        Parameters
        ----------
        steepness : float or array, default (0.4, 0.6, 0.8, 0.95)
            Values above 0.2 and up to 1.
        confidence : float, default 0.95
            The level of the intervals.
        rng : int or Generator, optional
            The seed. By default the assessment's, so that the fits are those of its summary and report.
        threads : int, optional
            The most chains to run at once. By default as in the assessment.

        Returns
        -------
        DataFrame
            A row a fit: steepness, the medians B0 and MSY, the columns of `status` and `kobe` but for year,
            and converged.
        """
        columns = self._sensitivity(STEEPNESS, steepness, confidence=confidence, rng=rng, threads=threads)
        if message := STEEPNESS.convergence_warning(columns):
            warn(message)
        return self._table(columns)

    def start_sensitivity(
        self,
        start_depletion: ArrayLike | None = None,
        *,
        confidence: float = 0.95,
        rng: Seed = None,
        threads: int | None = None,
    ) -> Table:
        """Fit again with the starting depletion fixed at each value, and return the last year's status.

        Parameters
        ----------
        start_depletion : float or array, optional
            The first year's biomass over B0. By default 0.25, 0.5, 0.75 and 1.
        confidence : float, default 0.95
            The level of the intervals.
        rng : int or Generator, optional
            The seed. By default the assessment's, so that the fits are those of its summary and report.
        threads : int, optional
            The most chains to run at once. By default as in the assessment.

        Returns
        -------
        DataFrame
            A row a fit: start_depletion, and then the columns of `sensitivity`.
        """
        values = START.defaults_for(self._model) if start_depletion is None else start_depletion
        columns = self._sensitivity(START, values, confidence=confidence, rng=rng, threads=threads)
        if message := START.convergence_warning(columns):
            warn(message)
        return self._table(columns)

    def decision_table(self, catches: ArrayLike | None = None, *, years: int = 10, rng: Seed = None) -> Table:
        """Return the chance of each status under constant catches, which all meet the same process errors.

        Parameters
        ----------
        catches : float or array, optional
            The catches to compare. By default 0 to 150% of the last three years' mean.
        years : int, default 10
            How many years to look ahead.
        rng : int or Generator, optional
            The seed.

        Returns
        -------
        DataFrame
            A row for each catch and year: catch, year, and the ratios and chances of `project`.
        """
        if catches is None:
            recent = self._data.catch[-3:].mean() or np.median(self._stock.MSY)
            catches = [float(f"{share * recent:.3g}") for share in _CATCH_SHARES]
        levels = np.unique(check_yearly("catches", catches, 1, LARGEST))
        plans = [self._plan(level, years) for level in levels.tolist()]
        coming = self.years[-1] + 1 + np.arange(len(plans[0]))
        futures = zip(plans, self._futures(plans, rng), strict=True)
        return self._table(
            stacked([{"catch": plan, "year": coming, **risks} for plan, (_, risks) in futures])
        )

    def runs_test(self) -> Table:
        """Test whether each index's mean log residuals keep their sign for too long.

        Returns
        -------
        DataFrame
            A row an index: index, n, rmse, runs (of one sign), expected_runs, and p, the exact chance of so
            few runs in a random order. A small p marks a trend that the model misses.
        """
        tests = self._runs_tests
        columns = {field: [getattr(test, field) for test in tests.values()] for field in RunsTest._fields}
        return self._table({"index": list(tests), **columns})

    def priors(self, *, confidence: float = 0.95) -> Table:
        """Return each prior's median and interval beside the posterior's.

        Where they agree, the prior decides.

        Parameters
        ----------
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            A row a parameter: parameter, prior (in words), prior_median, prior_lower, prior_upper, estimate,
            se, lower and upper.
        """
        priors = self._model.priors
        confidence = check_confidence(confidence)
        found = describe(np.column_stack([self._estimated[name].ravel() for name in priors]), confidence)
        shares = np.array([0.5, (1 - confidence) / 2, (1 + confidence) / 2])
        median, lower, upper = np.array([quantiles(prior, shares) for prior in priors.values()]).T
        columns = {"parameter": list(priors), "prior": [str(prior) for prior in priors.values()]}
        return self._table(
            {**columns, "prior_median": median, "prior_lower": lower, "prior_upper": upper, **found}
        )

    def summary(self, *, confidence: float = 0.95) -> Summary:
        """Return the assessment as text.

        The status is also given at four values each of steepness and of starting depletion, so the first call
        makes up to eight more fits.

        Parameters
        ----------
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        str
            Whether the status is settled, then the data, priors, parameters, status and warnings.
        """
        model = self._model
        indices = [about_index(name, index, model.timing[name]) for name, index in self._data.indices.items()]
        constants = asdict(model.dynamics) | {"recruit_age": model.recruit_age}
        lines: Lines = [("Status", text) for text in verdict(self._obstacles)]
        lines += about_data(self._data, indices, constants, model.prior_texts())
        lines += about_draws(
            self._settings, self.acceptance, self.parameters(confidence=confidence), confidence
        )
        lines.append(("Runs test", about_runs(self._runs_tests)))

        by_steepness = self._default_sensitivity(STEEPNESS, confidence)
        by_start = self._default_sensitivity(START, confidence)
        status = about_steepness(
            self._last_status(confidence),
            by_steepness,
            unlikely=self._unlikely_steepnesses(confidence),
            confidence=confidence,
            is_settled=self.status_is_settled,
        )
        status += about_starts(by_start, self.years[0], is_settled=self.status_is_settled)
        lines += [(f"In {self.years[-1]}", text) for text in status]
        warnings = [*self._warnings, STEEPNESS.convergence_warning(by_steepness)]
        lines += [("Warning", message) for message in warnings if message]
        return Summary.of("Stock assessment: delay-difference model with a stock-recruit curve", lines)

    @lazy
    def _stock(self) -> Stock:
        return Stock(
            self._model.dynamics,
            self._model.recruit_age,
            B0=self._pooled("B0"),
            h=self._pooled("h"),
            start_depletion=self._pooled("start_depletion"),
        )

    def _ratios(self, years: slice = slice(None)) -> Status:
        return Status.of(self._stock, self._pooled("B")[:, years], self._data.catch[years])

    def _last_ratios(self) -> Status:
        return self._ratios(slice(-1, None))

    def _last_status(self, confidence: float) -> dict[str, Floats]:
        """Return the columns of `status` and `kobe` for the last year alone."""
        last = self._last_ratios()
        return last.intervals(confidence) | last.chances()

    def _status_columns(self, confidence: float) -> dict[str, Floats]:
        confidence = check_confidence(confidence)
        if confidence not in self._statuses:
            self._statuses[confidence] = self._ratios().intervals(confidence)
        return {name: values.copy() for name, values in self._statuses[confidence].items()}

    def _median_ratios(self) -> dict[str, Floats]:
        columns = self._status_columns(0.95)
        return {ratio: columns[ratio] for ratio in RATIOS}

    @lazy
    def _runs_tests(self) -> dict[str, RunsTest]:
        return {name: runs_test(fit.log_residuals.mean(axis=0)) for name, fit in self._index_fits()}

    def _sensitivity(
        self, assumption: Assumption, values: ArrayLike, *, confidence: float, rng: Seed, threads: int | None
    ) -> dict[str, Array]:
        """Fit again at each value. Without rng the fits follow this one's seed, and are kept."""
        confidence = check_confidence(confidence)
        checked = assumption.checked(values)
        kept = self._refits if rng is None else {}
        seed = self._seed if rng is None else generator(rng)
        for value in checked:
            if (assumption, value) in kept:
                continue
            if rng is None and getattr(self._model, assumption.parameter) == value:
                fit = self
            else:
                fit = self._refit(assumption.fixed_at(value, self._model), seed, threads or self._threads)
            kept[assumption, value] = fit._as_sensitivity_fit()  # noqa: SLF001
        rows = [kept[assumption, value].columns(confidence) for value in checked]
        return {assumption.column: np.array(checked), **stacked(rows)}

    def _default_sensitivity(self, assumption: Assumption, confidence: float) -> dict[str, Array]:
        """Return the status at the values of an assumption that every summary and report gives."""
        values = assumption.defaults_for(self._model)
        return self._sensitivity(assumption, values, confidence=confidence, rng=None, threads=None)

    def _refit(self, model: BevertonHoltModel, rng: Seed, threads: int | None) -> Self:
        """Fit under other assumptions. One row of a table needs few draws, if those have converged."""
        if self._settings.draws > _REFIT_DRAWS:
            fit = type(self)(model, replace(self._settings, draws=_REFIT_DRAWS), generator(rng), threads)
            if fit.converged:
                return fit
        return type(self)(model, self._settings, generator(rng), threads)

    def _as_sensitivity_fit(self) -> SensitivityFit:
        B0 = float(np.median(self._stock.B0))
        return SensitivityFit(self._last_ratios(), B0, float(np.median(self._stock.MSY)), self.converged)

    def _unlikely_steepnesses(self, confidence: float) -> list[float]:
        """Return those of the default steepnesses that lie outside the interval of an estimated one."""
        if "h" not in self._estimated:
            return []
        lower, upper = np.quantile(self._pooled("h"), [(1 - confidence) / 2, (1 + confidence) / 2])
        return [h for h in STEEPNESS.defaults if not lower <= h <= upper]

    def _derived(self) -> dict[str, Floats]:
        last = self._last_ratios()
        year = self.years[-1]
        found = {"MSY": self._stock.MSY, "B_MSY": self._stock.B_MSY}
        if "h" in self._estimated:
            found["u_MSY"] = self._stock.u_MSY
        found[f"B[{year}]"] = self._pooled("B")[:, -1]
        found[f"B[{year}]/B0"] = last.depletion
        found[f"B[{year}]/B_MSY"] = last.B_over_BMSY
        if self._data.catch[-1]:
            found[f"u[{year}]/u_MSY"] = last.u_over_uMSY
        return {name: values.reshape(self.draws["B0"].shape) for name, values in found.items()}

    def _model_facts(self, confidence: float) -> Facts:
        return {
            "status_is_settled": self.status_is_settled,
            "unsettled_because": {obstacle.name: str(obstacle) for obstacle in self._obstacles},
            "indices": {
                name: {"years": int(index.observed.sum()), "timing": self._timing(name)}
                for name, index in self._data.indices.items()
            },
            **asdict(self._model.dynamics),
            "recruit_age": self._model.recruit_age,
            "priors": self._model.prior_texts(),
            "status": _rows(self._last_status(confidence))[0],
            "status_by_steepness": _rows(self._default_sensitivity(STEEPNESS, confidence)),
            "status_by_start_depletion": _rows(self._default_sensitivity(START, confidence)),
        }

    def _model_tables(self, confidence: float) -> Files:
        check = self._seeded_check(confidence)
        return {
            "status.csv": self.status(confidence=confidence),
            "kobe.csv": self.kobe(),
            "reference-points.csv": self.reference_points(confidence=confidence),
            "steepness.csv": self._table(self._default_sensitivity(STEEPNESS, confidence)),
            "start-depletion.csv": self._table(self._default_sensitivity(START, confidence)),
            "priors.csv": self.priors(confidence=confidence),
            "index-fit.csv": check.table,
            "checks.csv": check.statistics,
            "runs-test.csv": self.runs_test(),
        }

    def _main_table(self) -> Table:
        return self.status()

    def _shortened(self, years: int, rng: np.random.Generator, threads: int | None) -> Self:
        return type(self)(self._model.first(years), self._settings, rng, threads)

    def _retrospective_columns(self, confidence: float) -> dict[str, Floats]:
        return super()._retrospective_columns(confidence) | self._median_ratios()

    def _timing(self, index: str) -> float:
        return self._model.timing[index]

    def _index_fits(self) -> Iterator[tuple[str, IndexFit]]:
        for j, (name, data) in enumerate(self._data.indices.items()):
            seen = data.observed
            present = self._pooled("B")[:, seen] - self._timing(name) * data.catch[seen]
            fitted = self._pooled("q")[:, j, None] * present
            spread = np.sqrt(self._pooled("observation_variance")[:, j, None] + data.se[seen] ** 2)
            yield name, IndexFit(data.years[seen], data.index[seen], fitted, spread)

    def _process_errors(self) -> Floats:
        errors = self._stock.process_errors(self._pooled("B"), self._data.catch)
        return errors / np.sqrt(self._pooled("process_variance"))[:, None]

    def _future_paths(self, catches: Floats, variance: Floats, normals: Floats) -> tuple[Floats, Floats]:
        stock = self._stock
        history = self._pooled("B")
        # The recursion looks back this many years, which may reach before the data.
        needed = stock.recruit_age + 1
        escaped = [*stock.before()[0], *(history[:, -needed:] - self._data.catch[-needed:]).T][-needed:]
        spared = 1 - self._data.catch[-1] / history[:, -1]
        biomass, taken = np.empty((2, *normals.shape))
        for t, wanted in enumerate(catches):
            expected = stock.expected(escaped, spared)
            recruits = stock.recruits(escaped[-stock.recruit_age])
            survivors = stock.dynamics.survival * escaped[-1]
            coming = coming_biomass(expected, recruits, survivors, variance=variance, normals=normals[t])
            biomass[t] = np.maximum(coming, MIN_DEPLETION * stock.B0)
            taken[t] = np.minimum(wanted, MAX_HARVEST * biomass[t])
            escaped = [*escaped[1:], biomass[t] - taken[t]]
            spared = 1 - taken[t] / biomass[t]
        return biomass.T, taken.T

    def _future_status(self, biomass: Floats, taken: Floats, p_decline: Floats) -> dict[str, Floats]:
        status = Status.of(self._stock, biomass, taken)
        p_collapse = (status.depletion < COLLAPSE).mean(axis=0)
        return status.medians() | status.chances() | {"p_decline": p_decline, "p_collapse": p_collapse}


def _rows(columns: Mapping[str, Array]) -> list[Facts]:
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]
