"""What the two models share once their chains have run: tables of draws and their mixing.

Posterior predictive checks: each draw's errors beside errors made afresh from the model.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import asdict
from typing import NamedTuple, Protocol

import numpy as np

from fishpower._arrays import Floats, Ints, Table
from fishpower._lazy import lazy
from fishpower._random import Seed
from fishpower._result import Facts, Files, Model
from fishpower._validation import check_confidence
from fishpower.biomass.mcmc import McmcSettings, convergence_warning, ess, mcse, r_hat
from fishpower.biomass.priors import Prior
from fishpower.biomass.series import Observations
from fishpower.tables.output import make_table


class PredictiveCheck(NamedTuple):
    # By year: observed; estimate, se, lower and upper of a repeat; residual, process_error and p.
    table: Table
    # A row a statistic: its mean in the data and in replicates, and p, the chance that a replicate is larger.
    statistics: Table


def discrepancies(indices: Mapping[str, Floats], process: Floats) -> dict[str, Floats]:
    """Return statistics of standardised errors, (draws, years), in which a misfit would show."""

    def persistence(errors: Floats) -> Floats:
        return (errors[:, 1:] * errors[:, :-1]).sum(axis=1) / (errors**2).sum(axis=1)

    found = {}
    for name, errors in indices.items():
        found[f"{name}: mean square"] = (errors**2).mean(axis=1)
        found[f"{name}: largest error"] = np.abs(errors).max(axis=1)
        found[f"{name}: autocorrelation"] = persistence(errors)
    return found | {
        "process: mean": process.mean(axis=1),
        "process: mean square": (process**2).mean(axis=1),
        "process: autocorrelation": persistence(process),
    }


def compare(
    indices: Mapping[str, Floats], process: Floats, rng: np.random.Generator
) -> dict[str, list[object]]:
    found, new_process = discrepancies(indices, process), rng.standard_normal(process.shape)
    fresh = discrepancies(
        {name: rng.standard_normal(one.shape) for name, one in indices.items()}, new_process
    )
    return {
        "statistic": list(found),
        "observed": [values.mean() for values in found.values()],
        "replicated": [values.mean() for values in fresh.values()],
        "p": [np.mean(fresh[name] >= values) for name, values in found.items()],
    }


class Catches(Protocol):
    """What the data of both models have."""

    @property
    def years(self) -> Ints: ...
    @property
    def catch(self) -> Floats: ...
    @property
    def is_pandas(self) -> bool: ...
    @property
    def dropped(self) -> dict[str, int]: ...
    @property
    def notes(self) -> tuple[str, ...]: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...


def describe(draws: Floats, confidence: float) -> dict[str, Floats]:
    """Return the median, standard deviation and equal-tailed interval of each column of (draws, columns)."""
    confidence = check_confidence(confidence)
    ordered = _sorted_columns(draws)
    return {
        "estimate": _quantile(ordered, 0.5),
        "se": ordered.std(axis=1, ddof=1),
        "lower": _quantile(ordered, (1 - confidence) / 2),
        "upper": _quantile(ordered, (1 + confidence) / 2),
    }


def column_medians(draws: Floats) -> Floats:
    """Return the median of each column of (draws, columns). numpy's sort is faster than its median."""
    return _quantile(_sorted_columns(draws), 0.5)


def _sorted_columns(draws: Floats) -> Floats:
    ordered = np.array(draws.T, order="C")
    ordered.sort()
    return ordered


def _quantile(ordered: Floats, share: float) -> Floats:
    """Return np.quantile of each sorted row, without searching it again."""
    place = share * (ordered.shape[1] - 1)
    below = ordered[:, math.floor(place)]
    above = ordered[:, math.ceil(place)]
    return below + (place % 1) * (above - below)


class SampledModel(Model):
    """Draws of a stock's biomass. estimated holds those of each parameter, and priors its prior if proper."""

    def __init__(
        self,
        data: Catches,
        settings: McmcSettings,
        draws: dict[str, Floats],
        acceptance: dict[str, float],
        estimated: dict[str, Floats],
        priors: Mapping[str, Prior],
        rng: np.random.Generator,
    ) -> None:
        self.data, self.settings, self.draws, self.acceptance = data, settings, draws, acceptance
        self.estimated, self.priors = estimated, priors
        # The report's own random numbers, so that one seed gives one report.
        self.seed = int(rng.integers(2**63))
        self.years, self.dropped = data.years.copy(), dict(data.dropped)
        unmixed = convergence_warning(estimated, draws["B"], self.years, settings.sampler)
        self.converged = unmixed is None
        self._checks: dict[float, PredictiveCheck] = {}
        self.warnings = [*data.warnings, *filter(None, [unmixed])]

    @abstractmethod
    def derived(self) -> dict[str, Floats]:
        """Return what `parameters` lists after the parameters themselves, each (chains, draws)."""

    @abstractmethod
    def own_facts(self, confidence: float) -> Facts: ...

    @abstractmethod
    def own_tables(self, confidence: float) -> Files:
        """Return the tables that a run writes, besides the biomass, harvest rates and parameters."""

    @abstractmethod
    def min_years(self) -> int:
        """Return the length of the shortest start of the series that can be fitted."""

    @abstractmethod
    def shortened(self, years: int, rng: np.random.Generator, threads: int | None) -> SampledModel: ...

    @property
    @abstractmethod
    def observations(self) -> Mapping[str, Observations]:
        """Each index, by name."""

    @abstractmethod
    def forecast_indices(self, catch: float) -> dict[str, float]:
        """Return each index's median forecast for the year after the data, which has this catch."""

    @abstractmethod
    def predictive_check(self, confidence: float, rng: Seed) -> PredictiveCheck: ...

    def usual_check(self, confidence: float) -> PredictiveCheck:
        """Return the predictive check of the model's own seed, which the files and the report share."""
        if confidence not in self._checks:
            self._checks[confidence] = self.predictive_check(confidence, self.seed)
        return self._checks[confidence]

    def revisable(self, confidence: float) -> dict[str, Floats]:
        """Return the columns by year that a retrospective compares."""
        return describe(self.pooled("B"), confidence)

    def facts(self, confidence: float = 0.95) -> Facts:
        table = self.parameters(confidence)
        figures = list(table.columns)[1:]
        return {
            "first_year": int(self.years[0]),
            "last_year": int(self.years[-1]),
            **self.own_facts(confidence),
            **asdict(self.settings),
            "acceptance": self.acceptance,
            "converged": self.converged,
            "confidence": confidence,
            "parameters": {
                name: {figure: float(table[figure][row]) for figure in figures}
                for row, name in enumerate(table["parameter"])
            },
            "dropped": self.dropped,
            "notes": list(self.data.notes),
            "warnings": self.warnings,
        }

    def main_table(self) -> Table:
        return self.biomass(0.95)

    def parameters(self, confidence: float) -> Table:
        series = self.series
        draws = np.column_stack([values.ravel() for values in series.values()])
        columns = {"parameter": list(series), **describe(draws, confidence), "mean": draws.mean(axis=0)}
        return self.table_of(columns | self._mixing)

    def draws_table(self) -> Table:
        chain, draw = np.indices(self.draws["B"].shape[:2]).reshape(2, -1)
        columns = {"chain": chain, "draw": draw} | {name: one.ravel() for name, one in self.estimated.items()}
        by_year = zip(self.years, self.pooled("B").T, strict=True)
        return self.table_of(columns | {f"B_{year}": values for year, values in by_year})

    def biomass(self, confidence: float) -> Table:
        return self.by_year(self.pooled("B"), confidence)

    def harvest_rate(self, confidence: float) -> Table:
        return self.by_year(self.data.catch / self.pooled("B"), confidence)

    @lazy
    def series(self) -> dict[str, Floats]:
        """The quantities of `parameters`, each (chains, draws)."""
        return self.estimated | self.derived()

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
        """Return the draws of all chains along one axis."""
        return self.draws[name].reshape(-1, *self.draws[name].shape[2:])

    def by_year(self, draws: Floats, confidence: float) -> Table:
        return self.table_of({"year": self.years, **describe(draws, confidence)})

    def table_of(self, columns: Mapping[str, object]) -> Table:
        return make_table(columns, self.data.is_pandas)
