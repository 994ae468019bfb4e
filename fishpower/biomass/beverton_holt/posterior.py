"""The posterior of the stock-recruit model, and the tables that are made from it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from fishpower._arrays import Array, Floats, Table
from fishpower._lazy import lazy
from fishpower._random import Seed, generator
from fishpower._result import Facts, Files
from fishpower._validation import check_confidence
from fishpower.biomass.beverton_holt import sampler
from fishpower.biomass.beverton_holt.messages import stock_warnings
from fishpower.biomass.beverton_holt.model import BevertonHoltModel, Stock, variance_of
from fishpower.biomass.beverton_holt.sensitivity import START, STEEPNESS, Assumption, SensitivityFit
from fishpower.biomass.beverton_holt.settled import NOT_SETTLED, find_obstacles
from fishpower.biomass.beverton_holt.status import (
    COLLAPSE,
    RATIOS,
    IndexFit,
    Runs,
    Status,
    project,
    runs_test,
)
from fishpower.biomass.checks import LARGEST, check_yearly
from fishpower.biomass.dynamics import planned_catches
from fishpower.biomass.mcmc import McmcSettings
from fishpower.biomass.posterior import PredictiveCheck, SampledModel, compare, describe, stacked
from fishpower.biomass.priors import quantiles
from fishpower.biomass.series import Observations

# The draws of each chain with which a fit under other assumptions is tried first.
_REFIT_DRAWS = 1500
# The usual catches of a decision table, as shares of the last three years' mean.
_CATCH_SHARES = (0, 0.5, 0.75, 1, 1.25, 1.5)


class AssessmentModel(SampledModel):
    """The draws of the posterior, which it makes by running the chains.

    Attributes
    ----------
    space : BevertonHoltModel
        The data and the priors.
    indices : list of str
        The names along the last axis of the draws of q.
    obstacles : list of Obstacle
        Why the status is not settled. Empty if it is.
    """

    report = "stocks.assessment"

    def __init__(
        self, space: BevertonHoltModel, settings: McmcSettings, rng: np.random.Generator, threads: int | None
    ) -> None:
        self.space, self.threads, self.indices = space, threads, list(space.data.indices)
        draws, acceptance = sampler.draw(space, settings, rng, threads)
        estimated = {name: draws[name] for name in space.theta if name in space.priors}
        estimated |= {f"q[{name}]": draws["q"][..., j] for j, name in enumerate(self.indices)}
        for j, name in enumerate(map(variance_of, self.indices)):
            if name in space.priors:
                estimated[name] = draws["observation_variance"][..., j]
        super().__init__(space.data, settings, draws, acceptance, estimated, space.priors, rng)
        self.obstacles = find_obstacles(space, draws["B0"], converged=self.converged)
        unsettled = [f"{NOT_SETTLED} {one.warning}" for one in self.obstacles if one.warning]
        self.warnings = [*unsettled, *self.warnings, *stock_warnings(space, draws)]
        self._statuses: dict[float, dict[str, Floats]] = {}
        self._refits: dict[tuple[Assumption, float], SensitivityFit] = {}

    @property
    def status_is_settled(self) -> bool:
        return not self.obstacles

    @lazy
    def stock(self) -> Stock:
        parts = (self.pooled(name) for name in ("B0", "h", "start_depletion"))
        return Stock(self.space.dynamics, self.space.recruit_age, *parts)

    def ratios(self, years: slice = slice(None)) -> Status:
        return Status.of(self.stock, self.pooled("B")[:, years], self.data.catch[years])

    def status_columns(self, confidence: float) -> dict[str, Floats]:
        """Return each ratio by year with its interval. Files, terminal and report all ask, so it is kept."""
        if confidence not in self._statuses:
            self._statuses[confidence] = self.ratios().intervals(confidence)
        return {name: values.copy() for name, values in self._statuses[confidence].items()}

    @property
    def median_ratios(self) -> dict[str, Floats]:
        columns = self.status_columns(0.95)
        return {ratio: columns[ratio] for ratio in RATIOS}

    def last_ratios(self) -> Status:
        return self.ratios(slice(-1, None))

    def derived(self) -> dict[str, Floats]:
        stock, last, year = self.stock, self.last_ratios(), self.years[-1]
        found = {name: getattr(stock, name) for name in ("MSY", "B_MSY")}
        found |= {"u_MSY": stock.u_MSY} if "h" in self.estimated else {}
        found |= {f"B[{year}]": self.pooled("B")[:, -1], f"B[{year}]/B0": last.depletion}
        found |= {f"B[{year}]/B_MSY": last.B_over_BMSY}
        found |= {f"u[{year}]/u_MSY": last.u_over_uMSY} if self.data.catch[-1] else {}
        return {name: values.reshape(self.draws["B0"].shape) for name, values in found.items()}

    def own_facts(self, confidence: float) -> Facts:
        space, last = self.space, self.last_ratios()
        return {
            "status_is_settled": self.status_is_settled,
            "unsettled_because": {one.name: f"{one.reason} {one.remedy}" for one in self.obstacles},
            "indices": {
                name: {"years": int(one.observed.sum()), "timing": space.timing[name]}
                for name, one in space.data.indices.items()
            },
            **asdict(space.dynamics),
            "recruit_age": space.recruit_age,
            "priors": space.prior_texts(),
            "status": {
                name: float(one[0]) for name, one in (last.intervals(confidence) | last.chances()).items()
            },
            "status_by_steepness": _rows(self.usual_sensitivity(STEEPNESS, confidence)),
            "status_by_start_depletion": _rows(self.usual_sensitivity(START, confidence)),
        }

    def own_tables(self, confidence: float) -> Files:
        check = self.usual_check(confidence)
        return {
            "status.csv": self.status(confidence),
            "kobe.csv": self.kobe(),
            "reference-points.csv": self.reference_points(confidence),
            "steepness.csv": self.table_of(self.usual_sensitivity(STEEPNESS, confidence)),
            "start-depletion.csv": self.table_of(self.usual_sensitivity(START, confidence)),
            "priors.csv": self.prior_table(confidence),
            "index-fit.csv": check.table,
            "checks.csv": check.statistics,
            "runs-test.csv": self.runs_table(),
        }

    def main_table(self) -> Table:
        return self.status(0.95)

    def depletion(self, confidence: float) -> Table:
        return self.by_year(self.pooled("B") / self.pooled("B0")[:, None], confidence)

    def status(self, confidence: float) -> Table:
        return self.table_of({"year": self.years, **self.status_columns(confidence)})

    def kobe(self) -> Table:
        return self.table_of({"year": self.years, **self.ratios().chances()})

    def reference_points(self, confidence: float) -> Table:
        stock = self.stock
        found = {name: getattr(stock, name) for name in ("B0", "MSY", "B_MSY", "u_MSY")}
        found["B_MSY/B0"] = stock.B_MSY / stock.B0
        return self.table_of(
            {"quantity": list(found), **describe(np.column_stack([*found.values()]), confidence)}
        )

    def prior_table(self, confidence: float) -> Table:
        priors = self.space.priors
        confidence = check_confidence(confidence)
        found = describe(np.column_stack([self.estimated[name].ravel() for name in priors]), confidence)
        shares = np.array([0.5, (1 - confidence) / 2, (1 + confidence) / 2])
        median, lower, upper = np.array([quantiles(prior, shares) for prior in priors.values()]).T
        columns = {"parameter": list(priors), "prior": [str(prior) for prior in priors.values()]}
        return self.table_of(
            {**columns, "prior_median": median, "prior_lower": lower, "prior_upper": upper, **found}
        )

    def sensitivity_columns(
        self, assumption: Assumption, values: ArrayLike, confidence: float, rng: Seed, threads: int | None
    ) -> dict[str, Array]:
        """Fit again at each value. Without rng the fits follow this one's seed, and are kept."""
        confidence = check_confidence(confidence)
        checked = assumption.checked(values)
        kept = self._refits if rng is None else {}
        stream = None if rng is None else generator(rng)
        for value in checked:
            if (assumption, value) in kept:
                continue
            if rng is None and getattr(self.space, assumption.parameter) == value:
                fit = self
            else:
                fit = self._refit(assumption.fixed_at(value, self.space), stream or self.seed, threads)
            kept[assumption, value] = SensitivityFit.of(fit.stock, fit.last_ratios(), converged=fit.converged)
        rows = [kept[assumption, value].columns(confidence) for value in checked]
        return {assumption.column: np.array(checked), **stacked(rows)}

    def _refit(self, space: BevertonHoltModel, rng: Seed, threads: int | None) -> AssessmentModel:
        """Fit under other assumptions. One row of a table needs few draws, if those have converged."""
        if self.settings.draws > _REFIT_DRAWS:
            fit = AssessmentModel(space, replace(self.settings, draws=_REFIT_DRAWS), generator(rng), threads)
            if fit.converged:
                return fit
        return AssessmentModel(space, self.settings, generator(rng), threads)

    def usual_sensitivity(self, assumption: Assumption, confidence: float) -> dict[str, Array]:
        """Return the status at the values of an assumption that every summary and report gives."""
        values = assumption.usual_for(self.space)
        return self.sensitivity_columns(assumption, values, confidence, None, self.threads)

    def unlikely_steepnesses(self, confidence: float) -> list[float]:
        """Return those of the usual steepnesses that lie outside the interval of an estimated one."""
        if "h" not in self.estimated:
            return []
        lower, upper = np.quantile(self.pooled("h"), [(1 - confidence) / 2, (1 + confidence) / 2])
        return [h for h in STEEPNESS.usual if not lower <= h <= upper]

    def _futures(self, plans: Sequence[Floats], rng: Seed) -> Iterator[tuple[Floats, dict[str, Array]]]:
        """Yield the biomass and the risks under each plan. All meet the same luck, so they compare fairly."""
        history = self.pooled("B")
        variance = self.pooled("process_variance")
        normals = generator(rng).standard_normal((len(plans[0]), len(history)))
        for wanted in plans:
            biomass, taken = project(self.stock, history, self.data.catch, wanted, variance, normals)
            status = Status.of(self.stock, biomass, taken)
            risks = status.medians() | status.chances()
            risks["p_decline"] = (biomass < history[:, -1:]).mean(axis=0)
            risks["p_collapse"] = (status.depletion < COLLAPSE).mean(axis=0)
            risks["p_shortfall"] = np.logical_or.accumulate(taken < wanted, axis=1).mean(axis=0)
            yield biomass, risks

    def project(self, catch: ArrayLike, years: int, confidence: float, rng: Seed) -> Table:
        confidence = check_confidence(confidence)
        wanted = planned_catches(catch, years, 2 * self.draws["B0"].size)
        biomass, risks = next(self._futures([wanted], rng))
        columns = {"year": self.years[-1] + 1 + np.arange(len(wanted)), "catch": wanted}
        return self.table_of(columns | describe(biomass, confidence) | risks)

    def decision_table(self, catches: ArrayLike | None, years: int, rng: Seed) -> Table:
        if catches is None:
            usual = self.data.catch[-3:].mean() or np.median(self.stock.MSY)
            catches = [float(f"{share * usual:.3g}") for share in _CATCH_SHARES]
        levels = np.unique(check_yearly("catches", catches, 1, LARGEST))
        plans = [planned_catches(level, years, 2 * self.draws["B0"].size) for level in levels.tolist()]
        coming = self.years[-1] + 1 + np.arange(len(plans[0]))
        futures = zip(plans, self._futures(plans, rng), strict=True)
        return self.table_of(
            stacked([{"catch": plan, "year": coming, **risks} for plan, (_, risks) in futures])
        )

    def index_fits(self) -> Iterator[tuple[str, IndexFit]]:
        for j, (name, one) in enumerate(self.space.data.indices.items()):
            seen = one.observed
            present = self.pooled("B")[:, seen] - self.space.timing[name] * one.catch[seen]
            spread = np.sqrt(self.pooled("observation_variance")[:, j, None] + one.se[seen] ** 2)
            yield (
                name,
                IndexFit(one.years[seen], one.index[seen], self.pooled("q")[:, j, None] * present, spread),
            )

    def process_errors(self) -> Floats:
        """Return each draw's process errors in standard deviations, (draws, years)."""
        errors = self.stock.process_errors(self.pooled("B"), self.data.catch)
        return errors / np.sqrt(self.pooled("process_variance"))[:, None]

    def predictive_check(self, confidence: float, rng: Seed) -> PredictiveCheck:
        rng, process, parts, errors = generator(rng), self.process_errors(), [], {}
        for name, fit in self.index_fits():
            residuals = errors[f"index {name}" if len(self.indices) > 1 else "index"] = (
                fit.log_residuals / fit.spread
            )
            repeats = fit.fitted * np.exp(fit.spread * rng.standard_normal(residuals.shape))
            parts.append(
                {
                    "index": np.full(len(fit.years), name, object),
                    "year": fit.years,
                    "observed": fit.observed,
                    **describe(repeats, confidence),
                    "residual": residuals.mean(axis=0),
                    "process_error": process.mean(axis=0)[fit.years - self.years[0]],
                    "p": ndtr(-residuals).mean(axis=0),
                }
            )
        return PredictiveCheck(self.table_of(stacked(parts)), self.table_of(compare(errors, process, rng)))

    @lazy
    def runs(self) -> dict[str, Runs]:
        return {name: runs_test(fit.log_residuals.mean(axis=0)) for name, fit in self.index_fits()}

    def runs_table(self) -> Table:
        columns = {field: [getattr(one, field) for one in self.runs.values()] for field in Runs._fields}
        return self.table_of({"index": self.indices, **columns})

    @property
    def observations(self) -> dict[str, Observations]:
        return self.space.data.indices

    def forecast_indices(self, catch: float) -> dict[str, float]:
        history = self.pooled("B")
        no_errors = np.zeros((1, len(history)))
        biomass, taken = project(
            self.stock, history, self.data.catch, np.array([catch]), no_errors[0], no_errors
        )
        forecasts = {}
        for name, q in zip(self.indices, self.pooled("q").T, strict=True):
            present = biomass[:, 0] - self.space.timing[name] * taken[:, 0]
            forecasts[name] = float(np.median(q * present))
        return forecasts

    def min_years(self) -> int:
        return min(one.min_years() for one in self.space.data.indices.values())

    def shortened(self, years: int, rng: np.random.Generator, threads: int | None) -> AssessmentModel:
        return AssessmentModel(self.space.first(years), self.settings, rng, threads)

    def revisable(self, confidence: float) -> dict[str, Floats]:
        return super().revisable(confidence) | self.median_ratios


def _rows(columns: Mapping[str, Array]) -> list[Facts]:
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]
