"""The posterior of the delay-difference model with constant recruitment, and the tables made from it.

The wording of a posterior's summary.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from fishpower._arrays import Floats, Table
from fishpower._random import Seed, generator
from fishpower._result import Facts, Files
from fishpower._text import Summary, number
from fishpower._validation import check_confidence
from fishpower.biomass import dynamics
from fishpower.biomass.constant_recruitment import sampler
from fishpower.biomass.constant_recruitment.model import ConstantRecruitmentModel
from fishpower.biomass.dynamics import Dynamics
from fishpower.biomass.mcmc import McmcSettings
from fishpower.biomass.messages import (
    bound_warnings,
    early_end_warning,
    known_variance_warnings,
    process_warnings,
    start_warnings,
)
from fishpower.biomass.posterior import PredictiveCheck, SampledModel, compare, describe
from fishpower.biomass.series import Observations
from fishpower.biomass.wording import chance, readable_cells

# The share of B0 at which a run gives its target.
TARGET = 0.4


class PosteriorModel(SampledModel):
    """The draws of a state-space model's posterior, which it makes by running the chains."""

    report = "stocks.biomass"

    def __init__(
        self,
        space: ConstantRecruitmentModel,
        settings: McmcSettings,
        rng: np.random.Generator,
        threads: int | None,
    ) -> None:
        self.space = space
        draws, acceptance = sampler.draw(space, settings, rng, threads)
        estimated = {name: draws[name] for name in space.priors}
        super().__init__(space.data, settings, draws, acceptance, estimated, space.priors, rng)
        self.warnings += [*bound_warnings(space, draws), *start_warnings(space, draws)]
        self.warnings += process_warnings(space.process_variance, self.pooled("process_variance"))
        self.warnings += known_variance_warnings(
            {"process_variance": space.process_variance, "observation_variance": space.observation_variance}
        )
        if message := early_end_warning([space.data]):
            self.warnings.append(message)

    def own_facts(self, confidence: float) -> Facts:
        return {
            "index_years": int(self.space.data.observed.sum()),
            **asdict(self.space.dynamics),
            "priors": self.space.prior_texts(),
        }

    def own_tables(self, confidence: float) -> Files:
        check = self.usual_check(confidence)
        return {
            "depletion-K.csv": self.depletion("K", confidence),
            "depletion-B0.csv": self.depletion("B0", confidence),
            "reference-points.csv": self.equilibria(TARGET, confidence),
            "index-fit.csv": check.table,
            "checks.csv": check.statistics,
        }

    def depletion(self, reference: str, confidence: float) -> Table:
        return self.by_year(self.pooled("B") / self.series[reference].reshape(-1, 1), confidence)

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

    def _future(self, catches: Floats, variance: Floats, normals: Floats) -> tuple[Floats, Floats]:
        history = self.pooled("B")
        return dynamics.project(
            self.space.dynamics, history, self.data.catch, self.pooled("R"), variance, catches, normals
        )

    @property
    def observations(self) -> dict[str, Observations]:
        return {"index": self.space.data}

    def forecast_indices(self, catch: float) -> dict[str, float]:
        no_errors = np.zeros((1, self.draws["K"].size))
        biomass, _ = self._future(np.array([catch]), no_errors[0], no_errors)
        return {"index": float(np.median(self.pooled("q") * biomass[:, 0]))}

    def project(self, catch: ArrayLike, years: int, confidence: float, rng: Seed) -> Table:
        confidence = check_confidence(confidence)
        history = self.pooled("B")
        wanted = dynamics.planned_catches(catch, years, len(history))
        normals = generator(rng).standard_normal((len(wanted), len(history)))
        biomass, taken = self._future(wanted, self.pooled("process_variance"), normals)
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
            self.table_of(columns),
            self.table_of(compare({"index": residuals[:, data.observed]}, process, rng)),
        )

    def min_years(self) -> int:
        return self.space.data.min_years()

    def shortened(self, years: int, rng: np.random.Generator, threads: int | None) -> PosteriorModel:
        return PosteriorModel(
            replace(self.space, data=self.space.data.first(years)), self.settings, rng, threads
        )

    def derived(self) -> dict[str, Floats]:
        last, name = self.draws["B"][..., -1], f"B[{self.years[-1]}]"
        unfished = self.draws["R"] * self.space.dynamics.per_recruit(0)
        return {
            "B0": unfished,
            name: last,
            f"{name}/K": last / self.draws["K"],
            f"{name}/B0": last / unfished,
        }

    def pooled(self, name: str) -> Floats:
        """Return the draws of all chains along one axis. A known variance is repeated."""
        if name not in self.draws:
            return np.full(self.draws["K"].size, getattr(self.space, name))
        return super().pooled(name)


_SHOWN = ("estimate", "lower", "upper", "r_hat", "ess_bulk", "ess_tail")
_NAME = 21
_ROW = "{:>10}  {:>10} - {:<10} {:>6} {:>9} {:>9}"
Lines = list[tuple[str, object]]


def summarise(model: PosteriorModel, confidence: float) -> Summary:
    space = model.space
    lines = about_data(model, [_about_index(space.data)], asdict(space.dynamics), space.prior_texts())
    lines += about_draws(model, confidence)
    lines.append(("MSY", _about_msy(space.dynamics, float(np.median(model.draws["R"])))))
    lines += [("Warning", message) for message in model.warnings]
    return Summary.of("Delay-difference biomass model", lines)


def _about_index(data: Observations) -> str:
    text, errors = f"{data.observed.sum()} years", data.se[data.observed]
    if errors.any():
        text += f"; log standard errors of {errors.min():.2g} to {errors.max():.2g} add to its variance"
    return text


def about_data(
    model: SampledModel, indices: list[str], constants: Mapping[str, float], priors: Mapping[str, str]
) -> Lines:
    lines: Lines = [("Catches", f"years {model.years[0]} to {model.years[-1]}")]
    lines += [("Index", text) for text in indices]
    lines += [("Read", note) for note in model.data.notes]
    lines += [("Dropped", f"{rows:,}: {reason}") for reason, rows in model.dropped.items()]
    lines.append(("Constants", ", ".join(f"{name} = {value:g}" for name, value in constants.items())))
    return lines + [("Priors", f"{name}: {prior}") for name, prior in priors.items()]


def about_draws(model: SampledModel, confidence: float) -> Lines:
    run, parameters = model.settings, model.parameters(confidence)
    sweeps = "every sweep" if run.thin == 1 else f"one sweep in {run.thin:,}"
    draws = f"{run.chains} x {run.draws:,} draws, {sweeps} after {run.warmup:,} of warm-up"
    interval = f"{100 * confidence:g}% interval"
    lines: Lines = [
        ("Sampler", f"{run.sampler}; {draws}"),
        ("Accepted", ", ".join(f"{move} {chance(rate)}" for move, rate in model.acceptance.items())),
        ("Posterior", f"{'parameter':<{_NAME}}{'median':>10}  {interval:^23}  R-hat  bulk ESS  tail ESS"),
    ]
    cells = readable_cells(parameters)
    for name, *figures in zip(parameters["parameter"], *(cells[name] for name in _SHOWN), strict=True):
        name = name.replace("observation_variance[", "variance[")
        # A long name takes a line of its own, so that the figures stay in their columns.
        *above, beside = [name] if len(name) <= _NAME else [name, "..."]
        lines += [("Posterior", text) for text in (*above, beside.ljust(_NAME) + _ROW.format(*figures))]
    return lines


def _about_msy(dynamics: Dynamics, R: float) -> str:
    if (rate := dynamics.best_harvest_rate()) is None:
        return (
            f"none: survival times a recruit's growth is {dynamics.recruit_gain:.2f}, not above 1, so with "
            "constant recruitment the yield is greatest when every fish is caught"
        )
    best = R * rate * dynamics.per_recruit(rate)
    return (
        f"{number(best)} at a harvest rate of {rate:.2f}; recruitment is constant, so this is no safe limit"
    )
