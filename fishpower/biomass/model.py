"""The posterior of a delay-difference model, and the tables that are made from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from fishpower._arrays import Array, Floats, Ints, Table
from fishpower._errors import InputError, check_confidence, listing, warn
from fishpower._lazy import lazy
from fishpower._machine import require_memory
from fishpower._random import Seed, generator
from fishpower._result import Facts, Model
from fishpower.biomass import forecast
from fishpower.biomass.chains import Settings, run_chains
from fishpower.biomass.checks import LARGEST, whole, yearly
from fishpower.biomass.doubts import bound_doubts, convergence_doubt, ess, mcse, r_hat
from fishpower.biomass.predictive import PredictiveCheck, compare
from fishpower.biomass.reading import FEWEST_INDEX_YEARS, FEWEST_YEARS
from fishpower.biomass.state_space import StateSpace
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


class PosteriorModel(Model):
    """The draws of a state-space model's posterior, which it makes by running the chains."""

    report = "biomass"

    def __init__(
        self, space: StateSpace, settings: Settings, rng: np.random.Generator, threads: int | None
    ) -> None:
        self.space, self.settings = space, settings
        self.draws, self.acceptance = run_chains(space, settings, rng, threads)
        # The report's own random numbers, so that one seed gives one report.
        self.seed = int(rng.integers(2**63))
        self.years: Ints = space.data.years.copy()
        self.dropped = dict(space.data.dropped)
        unmixed = convergence_doubt(space, settings, self.draws)
        self.converged = unmixed is None
        self.doubts = [*space.data.doubts, *filter(None, [unmixed])]
        self.doubts += bound_doubts(space, self.draws)

    def facts(self, confidence: float = 0.95) -> Facts:
        table = self.parameters(confidence)
        figures = list(table.columns)[1:]
        return {
            "first_year": int(self.years[0]),
            "last_year": int(self.years[-1]),
            "index_years": int(self.space.data.observed.sum()),
            **asdict(self.space.dynamics),
            "priors": self.space.prior_texts(),
            **asdict(self.settings),
            "acceptance": self.acceptance,
            "converged": self.converged,
            "confidence": confidence,
            "parameters": {
                name: {figure: float(table[figure][row]) for figure in figures}
                for row, name in enumerate(table["parameter"])
            },
            "dropped": self.dropped,
            "notes": list(self.space.data.notes),
            "warnings": self.doubts,
        }

    def main_table(self) -> Table:
        return self.biomass(0.95)

    def parameters(self, confidence: float) -> Table:
        series = self.series
        stacked = np.column_stack([values.ravel() for values in series.values()])
        columns = {"parameter": list(series), **describe(stacked, confidence), "mean": stacked.mean(axis=0)}
        return self.table_of(columns | self._mixing)

    def draws_table(self) -> Table:
        chain, draw = np.indices(self.draws["K"].shape).reshape(2, -1)
        columns = {"chain": chain, "draw": draw} | {name: self.pooled(name) for name in self.space.priors}
        by_year = zip(self.years, self.pooled("B").T, strict=True)
        return self.table_of(columns | {f"B_{year}": values for year, values in by_year})

    def biomass(self, confidence: float) -> Table:
        return self._by_year(self.pooled("B"), confidence)

    def depletion(self, reference: str, confidence: float) -> Table:
        return self._by_year(self.pooled("B") / self.series[reference].reshape(-1, 1), confidence)

    def harvest_rate(self, confidence: float) -> Table:
        return self._by_year(self.space.data.catch / self.pooled("B"), confidence)

    def equilibria(self, depletion: float, confidence: float) -> Table:
        dynamics, rows = self.space.dynamics, [("B0", 0.0, 1.0)]
        if (rate := dynamics.harvest_rate_for(depletion)) is not None:
            rows += [("B_target", rate, 1.0), ("yield_target", rate, rate)]
        if (rate := dynamics.best_harvest_rate()) is not None:
            rows += [("B_MSY", rate, 1.0), ("MSY", rate, rate)]
        names, rates, _ = zip(*rows, strict=True)
        per_recruit = np.array([dynamics.per_recruit(rate) * share for _, rate, share in rows])
        found = describe(self.pooled("R")[:, None] * per_recruit, confidence)
        return self.table_of({"quantity": list(names), "harvest_rate": list(rates), **found})

    def project(self, catch: ArrayLike, years: int, confidence: float, rng: Seed) -> Table:
        check_confidence(confidence)
        years, history, R = whole("years", years, 1), self.pooled("B"), self.pooled("R")
        require_memory(40 * len(R) * years, "The projection", "Ask for fewer years.")
        wanted, space = yearly("catch", catch, years, LARGEST), self.space
        variance = self.pooled("process_variance")
        biomass, taken = forecast.project(
            space.dynamics, history, space.data.catch, R, variance, wanted, generator(rng)
        )
        columns = {"year": self.years[-1] + 1 + np.arange(len(wanted)), "catch": wanted}
        columns |= describe(biomass, confidence)
        for name in ("K", "B0"):
            columns[f"depletion_{name}"] = np.median(biomass / self.series[name].reshape(-1, 1), axis=0)
        columns["p_decline"] = (biomass < history[:, -1:]).mean(axis=0)
        columns["p_shortfall"] = np.logical_or.accumulate(taken < wanted, axis=1).mean(axis=0)
        return self.table_of(columns)

    def predictive_check(self, confidence: float, rng: Seed) -> PredictiveCheck:
        rng, data, biomass = generator(rng), self.space.data, self.pooled("B")
        fitted = self.pooled("q")[:, None] * biomass
        # A year with no index has no standard error either; a repeat there gets a typical one.
        known = np.where(data.observed, data.se, np.median(data.se[data.observed])) ** 2
        spread = np.sqrt(self.pooled("observation_variance")[:, None] + known)
        residuals = np.log(data.index / fitted) / spread
        a, b = self.space.terms(biomass)
        expected = np.column_stack([self.pooled("K"), a + b * self.pooled("R")[:, None]])
        process = np.log(biomass / expected) / np.sqrt(self.pooled("process_variance"))[:, None]
        columns = {"year": self.years, "observed": data.index}
        columns |= describe(fitted * np.exp(spread * rng.standard_normal(fitted.shape)), confidence)
        columns |= {"residual": residuals.mean(axis=0), "process_error": process.mean(axis=0)}
        columns["p"] = ndtr(-residuals).mean(axis=0)
        return PredictiveCheck(
            self.table_of(columns), self.table_of(compare(process, residuals[:, data.observed], rng))
        )

    def retrospective(self, peels: int, confidence: float, rng: Seed, threads: int | None) -> Retrospective:
        peels, rng, data = whole("peels", peels, 1), generator(rng), self.space.data
        shortest = max(FEWEST_YEARS, np.flatnonzero(data.observed)[FEWEST_INDEX_YEARS - 1] + 1)
        if peels > (most := len(self.years) - shortest):
            raise InputError(f"peels={peels} leaves too few years to fit. This series allows at most {most}.")
        parts: list[dict[str, Array]] = []
        unmixed = []
        for n in range(len(self.years), len(self.years) - peels - 1, -1):
            shorter = replace(self.space, data=data.first(n))
            fit = PosteriorModel(shorter, self.settings, rng, threads) if parts else self
            found = describe(fit.pooled("B"), confidence)
            parts.append({"last_year": np.full(n, fit.years[-1]), "year": fit.years, **found})
            unmixed += [] if fit.converged else [fit.years[-1]]
        if unmixed:
            warn(
                f"The retrospective's fits up to {listing(unmixed)} have not converged. Raise draws or thin."
            )
        full = parts[0]["estimate"]
        gaps = [part["estimate"][-1] / full[len(part["year"]) - 1] - 1 for part in parts[1:]]
        table = self.table_of({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
        return Retrospective(table, float(np.mean(gaps)))

    @lazy
    def series(self) -> dict[str, Floats]:
        """The quantities of `parameters`, each (chains, draws)."""
        last, name = self.draws["B"][..., -1], f"B[{self.years[-1]}]"
        unfished = self.draws["R"] * self.space.dynamics.per_recruit(0)
        derived = {
            "B0": unfished,
            name: last,
            f"{name}/K": last / self.draws["K"],
            f"{name}/B0": last / unfished,
        }
        return {name: self.draws[name] for name in self.space.priors} | derived

    @lazy
    def _mixing(self) -> dict[str, list[float]]:
        series = self.series.values()
        return {
            "mcse": [mcse(values) for values in series],
            "r_hat": [r_hat(values) for values in series],
            "ess_bulk": [ess(values) for values in series],
            "ess_tail": [ess(values, "tail") for values in series],
        }

    def pooled(self, name: str) -> Floats:
        """Return the draws of all chains along one axis. A known variance is repeated."""
        if name not in self.draws:
            return np.full(self.draws["K"].size, getattr(self.space, name))
        return self.draws[name].reshape(-1, *self.draws[name].shape[2:])

    def _by_year(self, draws: Floats, confidence: float) -> Table:
        return self.table_of({"year": self.years, **describe(draws, confidence)})

    def table_of(self, columns: Mapping[str, object]) -> Table:
        return make_table(columns, self.space.data.is_pandas)
