"""What the results of `sample` and `assess` share: tables of the draws, projections and checks."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from fishpower._arrays import Array, Floats, Table
from fishpower._errors import InputError, warn
from fishpower._lazy import lazy
from fishpower._random import Seed, generator
from fishpower._result import Facts, Files, Result
from fishpower._text import Summary
from fishpower._validation import check_confidence
from fishpower.biomass.checks import check_count
from fishpower.biomass.dynamics import planned_catches
from fishpower.biomass.mcmc import McmcOutput, McmcSettings, convergence_warning, ess, mcse, r_hat
from fishpower.biomass.posterior import IndexFit, PredictiveCheck, compare_with_replicates, describe
from fishpower.biomass.reading import Fishery
from fishpower.biomass.retrospective import Peel, Retrospective, compare_peels
from fishpower.tables.output import make_table, stacked


class SampledResult(Result):
    """Draws of a stock's biomass. A subclass runs its model's chains, and fills in the abstract methods.

    Attributes
    ----------
    draws, years, acceptance, converged, dropped
        As in `Posterior` and `Assessment`.
    _data : Fishery
    _settings : McmcSettings
    _estimated : dict of str to ndarray of shape (n_chains, n_draws)
        The draws of each parameter that is not known.
    _model : ConstantRecruitmentModel or BevertonHoltModel
        The data and the priors. The subclass sets it.
    _seed : int
        Of the random numbers in the files and the report, so that one seed gives one report.
    _warnings : list of str
    _checks : dict of float to PredictiveCheck
        Those made from `_seed`, by confidence.
    """

    # Whether the table of a predictive check has a column that names the index.
    _NAMES_INDICES: ClassVar[bool]
    # The memory that a projection needs, relative to one of `sample`.
    _PROJECTION_SIZE: ClassVar[int]

    def __init__(
        self, data: Fishery, settings: McmcSettings, output: McmcOutput, rng: np.random.Generator
    ) -> None:
        self.draws = output.draws
        self.years = data.years.copy()
        self.acceptance = output.acceptance
        self.dropped = dict(data.dropped)
        self._data = data
        self._settings = settings
        self._estimated = output.estimated
        self._seed = int(rng.integers(2**63))
        self._checks: dict[float, PredictiveCheck] = {}
        unmixed = convergence_warning(output.estimated, self.draws["B"], self.years, settings.sampler)
        self.converged = unmixed is None
        self._warnings = [*data.warnings, *filter(None, [unmixed])]

    def __repr__(self) -> str:
        chains, draws, _ = self.draws["B"].shape
        span = f"{self.years[0]}-{self.years[-1]}"
        return f"<{type(self).__name__} of the biomass, {span}: {chains} x {draws:,} draws>"

    def parameters(self, *, confidence: float = 0.95) -> Table:
        """Return each parameter, the reference points and the last year's state, with their mixing.

        Parameters
        ----------
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            A row a quantity: parameter, estimate, se, lower, upper, mean, mcse (the Monte Carlo error of
            the mean), r_hat, ess_bulk and ess_tail. The last four come from arviz-stats.
        """
        draws = np.column_stack([values.ravel() for values in self._quantities.values()])
        columns = {"parameter": list(self._quantities), **describe(draws, confidence)}
        return self._table({**columns, "mean": draws.mean(axis=0), **self._mixing})

    def draws_table(self) -> Table:
        """Return all the draws as one table.

        Returns
        -------
        DataFrame
            A row a draw: chain, draw, the estimated parameters, and B_<year> for each year.
        """
        chain, draw = np.indices(self.draws["B"].shape[:2]).reshape(2, -1)
        parameters = {name: values.ravel() for name, values in self._estimated.items()}
        biomass = {f"B_{year}": values for year, values in zip(self.years, self._pooled("B").T, strict=True)}
        return self._table({"chain": chain, "draw": draw, **parameters, **biomass})

    def biomass(self, *, confidence: float = 0.95) -> Table:
        """Return the biomass at the start of each year, in the unit of the catches.

        Parameters
        ----------
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            A row a year: year, estimate, se, lower and upper.
        """
        return self._by_year(self._pooled("B"), confidence)

    def harvest_rate(self, *, confidence: float = 0.95) -> Table:
        """Return the catch over the biomass.

        Parameters
        ----------
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            A row a year: year, estimate, se, lower and upper.
        """
        return self._by_year(self._data.catch / self._pooled("B"), confidence)

    def project(
        self, catch: ArrayLike, *, years: int = 10, confidence: float = 0.95, rng: Seed = None
    ) -> Table:
        """Return the biomass at the start of each year after the data, with new recruitment in each draw.

        Parameters
        ----------
        catch : float or array
            One value a year, or one number for all `years`. A year's catch shows in the next year's
            biomass, and is cut to 95% of the biomass.
        years : int, default 10
            How many years a single catch holds for.
        confidence : float, default 0.95
            The level of the intervals.
        rng : int or Generator, optional
            The seed.

        Returns
        -------
        DataFrame
            A row a year: year, catch, and the biomass's estimate, se, lower and upper. p_decline is the
            chance of a biomass below that of the data's last year, and p_shortfall that a catch has been cut
            by then. A `Posterior` adds the medians depletion_K and depletion_B0. An `Assessment` adds the
            medians of `status`, the chances of `kobe`, and p_collapse, that of a biomass below 10% of B0.
        """
        confidence = check_confidence(confidence)
        plan = self._plan(catch, years)
        biomass, risks = next(self._futures([plan], rng))
        columns = {"year": self.years[-1] + 1 + np.arange(len(plan)), "catch": plan}
        return self._table(columns | describe(biomass, confidence) | risks)

    def predictive_check(self, *, confidence: float = 0.95, rng: Seed = None) -> PredictiveCheck:
        """Compare each index with repeats of it from the posterior, and the errors with the model's own.

        Parameters
        ----------
        confidence : float, default 0.95
            The level of the intervals.
        rng : int or Generator, optional
            The seed.

        Returns
        -------
        PredictiveCheck
            `.table` has each observation, the interval of a repeat, the mean residual and process error in
            standard deviations, and p, the chance of a repeat above the observation. `.statistics` has a p
            for the size, extremes and autocorrelation of the errors. A p near 0 or 1 marks a misfit.
        """
        rng = generator(rng)
        process = self._process_errors()
        tables = []
        errors = {}
        for name, fit in self._index_fits():
            residuals = fit.log_residuals / fit.spread
            errors[f"index {name}" if len(self._data.indices) > 1 else "index"] = residuals[:, fit.has_value]
            repeats = fit.fitted * np.exp(fit.spread * rng.standard_normal(residuals.shape))
            names = {"index": np.full(len(fit.years), name, object)} if self._NAMES_INDICES else {}
            columns = {
                "year": fit.years,
                "observed": fit.observed,
                **describe(repeats, confidence),
                "residual": residuals.mean(axis=0),
                "process_error": process.mean(axis=0)[fit.years - self.years[0]],
                "p": ndtr(-residuals).mean(axis=0),
            }
            tables.append(names | columns)
        statistics = compare_with_replicates(errors, process, rng)
        return PredictiveCheck(self._table(stacked(tables)), self._table(statistics))

    def retrospective(
        self, peels: int = 5, *, confidence: float = 0.95, rng: Seed = None, threads: int | None = None
    ) -> Retrospective:
        """Fit again without the last 1, 2, ... peels years, to see whether new data keep revising the past.

        Parameters
        ----------
        peels : int, default 5
            The most years to leave out. Each shorter fit keeps the full fit's priors.
        confidence : float, default 0.95
            The level of the intervals.
        rng : int or Generator, optional
            The seed.
        threads : int, optional
            The most chains to run at once. By default one for each core.

        Returns
        -------
        Retrospective
            `.table` has the biomass of each fit, the full one first, by last_year. `.mohn_rho` is the mean of
            (shorter fit's median in its last year) / (full fit's median in that year) - 1, and `.mohn_rhos`
            has it by name for "biomass" and an assessment's "B_over_BMSY" and "u_over_uMSY". `.hindcast` has
            each index value that was left out, beside its forecast from a year before. `.mase` divides each
            index's mean absolute log error by that of repeating its previous value: below 1 is skill, though
            it is noisy with few values. Years without a catch do not count in the rho of u_over_uMSY.

        Warns
        -----
        FishpowerWarning
            If most peels remove no index value, or if a fit has not converged.
        """
        peels = check_count("peels", peels, 1)
        n_years = len(self.years)
        max_peels = n_years - min(index.min_years() for index in self._data.indices.values())
        if peels > max_peels:
            raise InputError(
                f"peels={peels} leaves too few years to fit. This series allows at most {max_peels}."
            )
        rng = generator(rng)
        fits = [self._as_peel(confidence, next_catch=None)]
        for n in range(n_years - 1, n_years - peels - 1, -1):
            shorter = self._shortened(n, rng, threads)
            fits.append(shorter._as_peel(confidence, next_catch=self._data.catch[n]))  # noqa: SLF001
        result = compare_peels(self._data, fits)
        for message in result.warnings:
            warn(message)
        return result

    @abstractmethod
    def summary(self, *, confidence: float = 0.95) -> Summary:
        """Return the data, priors, sampler, parameters and warnings, as text."""

    @abstractmethod
    def _derived(self) -> dict[str, Floats]:
        """Return what `parameters` lists after the parameters themselves, each (chains, draws)."""

    @abstractmethod
    def _model_facts(self, confidence: float) -> Facts:
        """Return the part of summary.json that differs between the models."""

    @abstractmethod
    def _model_tables(self, confidence: float) -> Files:
        """Return the tables that a command writes, besides the biomass, harvest rates and parameters."""

    @abstractmethod
    def _shortened(self, years: int, rng: np.random.Generator, threads: int | None) -> Self:
        """Return a fit to the first so many years, under the same priors."""

    @abstractmethod
    def _index_fits(self) -> Iterator[tuple[str, IndexFit]]:
        """Yield each index's name and its fit."""

    @abstractmethod
    def _process_errors(self) -> Floats:
        """Return each draw's process errors in standard deviations, (draws, years)."""

    @abstractmethod
    def _future_paths(self, catches: Floats, variance: Floats, normals: Floats) -> tuple[Floats, Floats]:
        """Return the biomass at the start of each coming year and the catch taken, both (draws, years).

        normals, (years, draws), are the process errors to come, in standard deviations.
        """

    @abstractmethod
    def _future_status(self, biomass: Floats, taken: Floats, p_decline: Floats) -> dict[str, Floats]:
        """Return the columns of a projection between the biomass and p_shortfall, with p_decline in place."""

    def _timing(self, index: str) -> float:
        """Return the share of a year's catch that is taken before an index."""
        return 0.0

    def _facts(self, confidence: float = 0.95) -> Facts:
        table = self.parameters(confidence=confidence)
        figures = list(table.columns)[1:]
        return {
            "first_year": int(self.years[0]),
            "last_year": int(self.years[-1]),
            **self._model_facts(confidence),
            **asdict(self._settings),
            "acceptance": self.acceptance,
            "converged": self.converged,
            "confidence": confidence,
            "parameters": {
                name: {figure: float(table[figure][row]) for figure in figures}
                for row, name in enumerate(table["parameter"])
            },
            "dropped": self.dropped,
            "notes": list(self._data.notes),
            "warnings": self._warnings,
        }

    def _main_table(self) -> Table:
        return self.biomass()

    def _seeded_check(self, confidence: float) -> PredictiveCheck:
        """Return the predictive check that the files and the report share."""
        if confidence not in self._checks:
            self._checks[confidence] = self.predictive_check(confidence=confidence, rng=self._seed)
        return self._checks[confidence]

    def _plan(self, catch: ArrayLike, years: int) -> Floats:
        return planned_catches(catch, years, self._PROJECTION_SIZE * len(self._pooled("B")))

    def _futures(self, plans: Sequence[Floats], rng: Seed) -> Iterator[tuple[Floats, dict[str, Array]]]:
        """Yield the biomass and the risks under each plan. All meet the same process errors."""
        history = self._pooled("B")
        normals = generator(rng).standard_normal((len(plans[0]), len(history)))
        for plan in plans:
            biomass, taken = self._future_paths(plan, self._pooled("process_variance"), normals)
            risks = self._future_status(biomass, taken, (biomass < history[:, -1:]).mean(axis=0))
            risks["p_shortfall"] = np.logical_or.accumulate(taken < plan, axis=1).mean(axis=0)
            yield biomass, risks

    def _as_peel(self, confidence: float, *, next_catch: float | None) -> Peel:
        last_year = np.full(len(self.years), self.years[-1])
        columns = {"last_year": last_year, "year": self.years, **self._retrospective_columns(confidence)}
        return Peel(columns, self.converged, {} if next_catch is None else self._forecasts(next_catch))

    def _retrospective_columns(self, confidence: float) -> dict[str, Floats]:
        return describe(self._pooled("B"), confidence)

    def _forecasts(self, catch: float) -> dict[str, float]:
        """Return each index's median forecast for the year after the data, which has this catch."""
        n_draws = len(self._pooled("B"))
        biomass, taken = self._future_paths(np.array([catch]), np.zeros(n_draws), np.zeros((1, n_draws)))
        catchabilities = self._pooled("q").reshape(n_draws, -1).T
        return {
            name: float(np.median(q * (biomass[:, 0] - self._timing(name) * taken[:, 0])))
            for name, q in zip(self._data.indices, catchabilities, strict=True)
        }

    @lazy
    def _quantities(self) -> dict[str, Floats]:
        """The rows of `parameters`, each (chains, draws)."""
        return self._estimated | self._derived()

    @lazy
    def _mixing(self) -> dict[str, list[float]]:
        series = self._quantities.values()
        return {
            "mcse": [mcse(values) for values in series],
            "r_hat": [r_hat(values) for values in series],
            "ess_bulk": [ess(values) for values in series],
            "ess_tail": [ess(values, "tail") for values in series],
        }

    def _pooled(self, name: str) -> Floats:
        """Return the draws of all chains along one axis."""
        return self.draws[name].reshape(-1, *self.draws[name].shape[2:])

    def _by_year(self, draws: Floats, confidence: float) -> Table:
        return self._table({"year": self.years, **describe(draws, confidence)})

    def _table(self, columns: Mapping[str, object]) -> Table:
        return make_table(columns, self._data.is_pandas)
