"""The posterior of a delay-difference model, and the tables that are made from it."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from fishpower._arrays import Floats, Ints, Table
from fishpower._errors import InputError, check_choice, check_confidence, listing, warn
from fishpower._lazy import lazy
from fishpower._machine import require_memory
from fishpower._result import Result
from fishpower._text import Summary
from fishpower.biomass import diagnostics, forecast
from fishpower.biomass.chains import Settings, run_chains
from fishpower.biomass.checks import PredictiveCheck, compare
from fishpower.biomass.model import Model
from fishpower.biomass.observations import FEWEST_INDEX_YEARS, FEWEST_YEARS
from fishpower.biomass.options import LARGEST, generator, number, whole, yearly
from fishpower.biomass.summary import prior_texts, summarise
from fishpower.tables.build import make_table


class Retrospective(NamedTuple):
    table: Table  # the biomass by last_year (of the data used) and year
    mohn_rho: float  # the mean relative gap between each shorter fit's last biomass and the full fit's


def describe(draws: Floats, confidence: float) -> dict[str, Floats]:
    """Return the median, standard deviation and equal-tailed interval of each column of (draws, columns)."""
    check_confidence(confidence)
    ordered = np.array(draws.T, order="C")
    ordered.sort()
    lower, median, upper = np.quantile(ordered, [(1 - confidence) / 2, 0.5, (1 + confidence) / 2], axis=1)
    return {"estimate": median, "se": ordered.std(axis=1, ddof=1), "lower": lower, "upper": upper}


class Posterior(Result):
    """What `sample` returns. In its tables, estimate is the posterior median, se the posterior standard
    deviation, and lower and upper an equal-tailed credible interval. Biomass is that at the start of a year.

    draws: {"K", "R", "q": (chains, draws), "B": (chains, draws, years)}, with "process_variance" and
        "observation_variance" where they were estimated. ArviZ takes it as a posterior group.
    years: the years along the last axis of B.
    acceptance: {move: the share of its proposals accepted after warm-up}.
    converged: whether R-hat is at most 1.01 and the bulk effective size at least 400 for all that is watched.
    dropped: {reason: rows of the index that were not used}.
    """

    def __init__(
        self, model: Model, settings: Settings, rng: np.random.Generator, threads: int | None
    ) -> None:
        self._model, self._settings = model, settings
        self.draws, self.acceptance = run_chains(model, settings, rng, threads)
        # The report's own random numbers, so that one seed gives one report.
        self._seed = int(rng.integers(2**63))
        self.years: Ints = model.data.years.copy()
        self.dropped = dict(model.data.dropped)
        unmixed = diagnostics.convergence_doubt(model, settings, self.draws)
        self.converged = unmixed is None
        self._doubts = [*model.data.doubts, *filter(None, [unmixed])]
        self._doubts += diagnostics.bound_doubts(model, self.draws)

    def __repr__(self) -> str:
        chains, draws, _ = self.draws["B"].shape
        return f"<Posterior of the biomass, {self.years[0]}-{self.years[-1]}: {chains} x {draws:,} draws>"

    def parameters(self, *, confidence: float = 0.95) -> Table:
        """Return a row for each parameter, the unfished equilibrium B0, and the last year's state.

        mcse is the Monte Carlo error of the mean. It, r_hat, ess_bulk and ess_tail come from arviz-stats.
        """
        series = self._series
        stacked = np.column_stack([values.ravel() for values in series.values()])
        columns = {"parameter": list(series), **describe(stacked, confidence), "mean": stacked.mean(axis=0)}
        return self._table(columns | self._mixing)

    def draws_table(self) -> Table:
        """Return the draws with a row each: chain, draw, the parameters, and B_<year> for each year."""
        chain, draw = np.indices(self.draws["K"].shape).reshape(2, -1)
        columns = {"chain": chain, "draw": draw} | {name: self._pooled(name) for name in self._model.priors}
        by_year = zip(self.years, self._pooled("B").T, strict=True)
        return self._table(columns | {f"B_{year}": values for year, values in by_year})

    def biomass(self, *, confidence: float = 0.95) -> Table:
        """Return the biomass by year, in the unit of the catches."""
        return self._by_year(self._pooled("B"), confidence)

    def depletion(self, reference: str = "K", *, confidence: float = 0.95) -> Table:
        """Return the biomass by year over "K", its level at the start, or "B0", the unfished equilibrium.

        B0 = R (1 - rho omega s) / ((1 - s) (1 - rho s)). K and R have independent priors, so the two differ.
        """
        check_choice("reference", reference, ("K", "B0"))
        return self._by_year(self._pooled("B") / self._series[reference].reshape(-1, 1), confidence)

    def harvest_rate(self, *, confidence: float = 0.95) -> Table:
        """Return the catch over the biomass, by year."""
        return self._by_year(self._model.data.catch / self._pooled("B"), confidence)

    def reference_points(self, depletion: float = 0.4, *, confidence: float = 0.95) -> Table:
        """Return the equilibrium biomass and yield at chosen harvest rates, a row a quantity.

        B0 is unfished. B_target and yield_target are at the rate that holds the stock at depletion * B0;
        they are left out, with a warning, where recruits alone weigh more than that. B_MSY and MSY are given
        only where s (1 + rho - rho omega) > 1; otherwise the yield is greatest when every fish is caught.
        Recruitment is constant, so even then the MSY is a maximum of yield per recruit and no safe limit.
        """
        depletion = number("depletion", depletion, 1e-9, 1, "Give a share of B0, such as 0.4.")
        dynamics = self._model.dynamics
        if dynamics.harvest_rate_for(depletion) is None:
            warn(
                f"No harvest rate holds the stock at {depletion:g} of B0: each year's recruits alone are "
                f"{1 / dynamics.per_recruit(0):.2f} of it. The target is left out."
            )
        return self._equilibria(depletion, confidence)

    def _equilibria(self, depletion: float, confidence: float) -> Table:
        dynamics, rows = self._model.dynamics, [("B0", 0.0, 1.0)]
        if (rate := dynamics.harvest_rate_for(depletion)) is not None:
            rows += [("B_target", rate, 1.0), ("yield_target", rate, rate)]
        if (rate := dynamics.best_harvest_rate()) is not None:
            rows += [("B_MSY", rate, 1.0), ("MSY", rate, rate)]
        names, rates, _ = zip(*rows, strict=True)
        per_recruit = np.array([dynamics.per_recruit(rate) * share for _, rate, share in rows])
        found = describe(self._pooled("R")[:, None] * per_recruit, confidence)
        return self._table({"quantity": list(names), "harvest_rate": list(rates), **found})

    def project(self, catch: Any, *, years: int = 10, confidence: float = 0.95, rng: Any = None) -> Table:
        """Return the biomass at the start of each year after the data, with new process errors in each draw.

        catch has one value a year, or is one number for all `years`. A year's catch shows in the next year's
        biomass. A catch is cut to 95% of the biomass, and p_shortfall is the chance that this has happened by
        that year. depletion_K and depletion_B0 are medians; p_decline is the chance of a biomass below that
        of the data's last year.
        """
        check_confidence(confidence)
        years, history, R = whole("years", years, 1), self._pooled("B"), self._pooled("R")
        require_memory(40 * len(R) * years, "The projection", "Ask for fewer years.")
        wanted, model = yearly("catch", catch, years, LARGEST), self._model
        variance = self._pooled("process_variance")
        biomass, taken = forecast.project(
            model.dynamics, history, model.data.catch, R, variance, wanted, generator(rng)
        )
        columns = {"year": self.years[-1] + 1 + np.arange(len(wanted)), "catch": wanted}
        columns |= describe(biomass, confidence)
        for name in ("K", "B0"):
            columns[f"depletion_{name}"] = np.median(biomass / self._series[name].reshape(-1, 1), axis=0)
        columns["p_decline"] = (biomass < history[:, -1:]).mean(axis=0)
        columns["p_shortfall"] = np.logical_or.accumulate(taken < wanted, axis=1).mean(axis=0)
        return self._table(columns)

    def predictive_check(self, *, confidence: float = 0.95, rng: Any = None) -> PredictiveCheck:
        """Compare the index with repeats of it from the posterior, and the errors with the model's own.

        `.table` has a row a year: the observed index, the interval of a repeat, the mean residual and process
        error in standard deviations, and p, the chance of a repeat above the observation. `.statistics` has a
        p for the size, extremes and autocorrelation of the errors. A p near 0 or 1 marks a misfit.
        """
        rng, data, biomass = generator(rng), self._model.data, self._pooled("B")
        fitted = self._pooled("q")[:, None] * biomass
        # A year with no index has no standard error either; a repeat there gets a typical one.
        known = np.where(data.observed, data.se, np.median(data.se[data.observed])) ** 2
        spread = np.sqrt(self._pooled("observation_variance")[:, None] + known)
        residuals = np.log(data.index / fitted) / spread
        a, b = self._model.terms(biomass)
        expected = np.column_stack([self._pooled("K"), a + b * self._pooled("R")[:, None]])
        process = np.log(biomass / expected) / np.sqrt(self._pooled("process_variance"))[:, None]
        columns = {"year": self.years, "observed": data.index}
        columns |= describe(fitted * np.exp(spread * rng.standard_normal(fitted.shape)), confidence)
        columns |= {"residual": residuals.mean(axis=0), "process_error": process.mean(axis=0)}
        columns["p"] = ndtr(-residuals).mean(axis=0)
        return PredictiveCheck(
            self._table(columns), self._table(compare(process, residuals[:, data.observed], rng))
        )

    def retrospective(
        self, peels: int = 5, *, confidence: float = 0.95, rng: Any = None, threads: int | None = None
    ) -> Retrospective:
        """Fit again without the last 1, 2, ... peels years, to see whether new data keep revising the past.

        `.table` has the biomass of each fit, the full one first, by last_year. `.mohn_rho` is the mean of
        (shorter fit's median in its last year) / (full fit's median in that year) - 1.
        """
        peels, rng, data = whole("peels", peels, 1), generator(rng), self._model.data
        shortest = max(FEWEST_YEARS, np.flatnonzero(data.observed)[FEWEST_INDEX_YEARS - 1] + 1)
        if peels > (most := len(self.years) - shortest):
            raise InputError(f"peels={peels} leaves too few years to fit. This series allows at most {most}.")
        parts: list[dict[str, Any]] = []
        unmixed = []
        for n in range(len(self.years), len(self.years) - peels - 1, -1):
            shorter = replace(self._model, data=data.first(n))
            fit = Posterior(shorter, self._settings, rng, threads) if parts else self
            found = describe(fit._pooled("B"), confidence)
            parts.append({"last_year": np.full(n, fit.years[-1]), "year": fit.years, **found})
            unmixed += [] if fit.converged else [fit.years[-1]]
        if unmixed:
            warn(
                f"The retrospective's fits up to {listing(unmixed)} have not converged. Raise draws or thin."
            )
        full = parts[0]["estimate"]
        gaps = [part["estimate"][-1] / full[len(part["year"]) - 1] - 1 for part in parts[1:]]
        table = self._table({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
        return Retrospective(table, float(np.mean(gaps)))

    def summary(self, *, confidence: float = 0.95) -> Summary:
        """Return the data, priors and sampler, each parameter with R-hat and effective size, and warnings."""
        table = self.parameters(confidence=confidence)
        return summarise(self._model, self._settings, self.acceptance, table, confidence, self._doubts)

    def _facts(self, confidence: float = 0.95) -> dict[str, Any]:
        table = self.parameters(confidence=confidence)
        figures = list(table.columns)[1:]
        return {
            "first_year": int(self.years[0]),
            "last_year": int(self.years[-1]),
            "index_years": int(self._model.data.observed.sum()),
            **asdict(self._model.dynamics),
            "priors": prior_texts(self._model),
            **asdict(self._settings),
            "acceptance": self.acceptance,
            "converged": self.converged,
            "confidence": confidence,
            "parameters": {
                name: {figure: float(table[figure][row]) for figure in figures}
                for row, name in enumerate(table["parameter"])
            },
            "dropped": self.dropped,
            "notes": list(self._model.data.notes),
            "warnings": self._doubts,
        }

    def _main_table(self) -> Table:
        return self.biomass()

    @lazy
    def _series(self) -> dict[str, Floats]:
        """The quantities of `parameters`, each (chains, draws)."""
        last, name = self.draws["B"][..., -1], f"B[{self.years[-1]}]"
        unfished = self.draws["R"] * self._model.dynamics.per_recruit(0)
        derived = {
            "B0": unfished,
            name: last,
            f"{name}/K": last / self.draws["K"],
            f"{name}/B0": last / unfished,
        }
        return {name: self.draws[name] for name in self._model.priors} | derived

    @lazy
    def _mixing(self) -> dict[str, list[float]]:
        series = self._series.values()
        return {
            "mcse": [diagnostics.mcse(values) for values in series],
            "r_hat": [diagnostics.r_hat(values) for values in series],
            "ess_bulk": [diagnostics.ess(values) for values in series],
            "ess_tail": [diagnostics.ess(values, "tail") for values in series],
        }

    def _pooled(self, name: str) -> Floats:
        """Return the draws of all chains along one axis. A known variance is repeated."""
        if name not in self.draws:
            return np.full(self.draws["K"].size, getattr(self._model, name))
        return self.draws[name].reshape(-1, *self.draws[name].shape[2:])

    def _by_year(self, draws: Floats, confidence: float) -> Table:
        return self._table({"year": self.years, **describe(draws, confidence)})

    def _table(self, columns: dict[str, Any]) -> Table:
        return make_table(columns, self._model.data.is_pandas)
