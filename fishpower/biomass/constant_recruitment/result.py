"""What fp.biomass.sample returns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Literal, Self, get_args

import numpy as np

from fishpower._arrays import Floats, Table
from fishpower._errors import check_choice, warn
from fishpower._result import Facts, Files
from fishpower._text import Summary, number
from fishpower.biomass.checks import check_range
from fishpower.biomass.constant_recruitment import sampler
from fishpower.biomass.constant_recruitment.model import (
    ConstantRecruitmentModel,
    bound_warnings,
    start_warnings,
)
from fishpower.biomass.dynamics import MAX_HARVEST, Dynamics, coming_biomass
from fishpower.biomass.mcmc import McmcSettings
from fishpower.biomass.messages import early_end_warning, known_variance_warnings, process_warnings
from fishpower.biomass.posterior import IndexFit, describe
from fishpower.biomass.result import SampledResult
from fishpower.biomass.series import Observations
from fishpower.biomass.wording import about_data, about_draws

DepletionReference = Literal["K", "B0"]

# The share of B0 at which the files and the report give a target.
TARGET = 0.4


class Posterior(SampledResult):
    """The posterior of the model with constant recruitment, as `sample` returns it.

    In its tables, estimate is the posterior median, se the posterior standard deviation, and lower and upper
    an equal-tailed credible interval. Biomass is that at the start of a year. The tables are pandas' if
    pandas went in, else polars'.

    Attributes
    ----------
    draws : dict of str to ndarray
        "K", "R" and "q" of shape (n_chains, n_draws), with "process_variance" and "observation_variance"
        where they were estimated, and "B" of shape (n_chains, n_draws, n_years). ArviZ takes it as a
        posterior group.
    years : ndarray of int of shape (n_years,)
        The years along the last axis of B.
    acceptance : dict of str to float
        The share of each move's proposals that was accepted after warm-up.
    converged : bool
        Whether R-hat is at most 1.01 and the bulk effective size at least 400 for all that is watched.
    dropped : dict of str to int
        The index values that were not used, by reason.
    """

    _report = "stocks.biomass"
    _NAMES_INDICES = False
    _PROJECTION_SIZE = 1

    def __init__(
        self,
        model: ConstantRecruitmentModel,
        settings: McmcSettings,
        rng: np.random.Generator,
        threads: int | None,
    ) -> None:
        self._model = model
        super().__init__(model.data, settings, sampler.draw(model, settings, rng, threads), rng)
        self._warnings += [*bound_warnings(model, self.draws), *start_warnings(model, self.draws)]
        self._warnings += process_warnings(model.process_variance, self._pooled("process_variance"))
        self._warnings += known_variance_warnings(
            {"process_variance": model.process_variance, "observation_variance": model.observation_variance}
        )
        if message := early_end_warning([model.observations]):
            self._warnings.append(message)

    def depletion(self, reference: DepletionReference = "K", *, confidence: float = 0.95) -> Table:
        """Return the biomass over its level at the start, or over the unfished equilibrium.

        Parameters
        ----------
        reference : {"K", "B0"}, default "K"
            K is the level at the start, and B0 = R (1 - rho omega s) / ((1 - s) (1 - rho s)). K and R have
            independent priors, so the two differ.
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            A row a year: year, estimate, se, lower and upper.
        """
        check_choice("reference", reference, get_args(DepletionReference))
        return self._by_year(self._over(reference, self._pooled("B")), confidence)

    def reference_points(self, depletion: float = 0.4, *, confidence: float = 0.95) -> Table:
        """Return the equilibrium biomass and yield without fishing, at a target, and at the MSY.

        B_MSY and MSY are given only where s (1 + rho - rho omega) > 1; otherwise the yield is greatest when
        every fish is caught. Recruitment is constant, so even then the MSY is a maximum of yield per recruit
        and no safe limit.

        Parameters
        ----------
        depletion : float, default 0.4
            The share of B0 at which the target holds the stock. The target is left out, with a warning,
            where recruits alone weigh more than that.
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            A row for each of B0, B_target, yield_target, B_MSY and MSY: quantity, harvest_rate, estimate,
            se, lower and upper.
        """
        depletion = check_range("depletion", depletion, 1e-9, 1, advice="Give a share of B0, such as 0.4.")
        dynamics = self._model.dynamics
        if dynamics.harvest_rate_for(depletion) is None:
            warn(
                f"No harvest rate holds the stock at {depletion:g} of B0: each year's recruits alone are "
                f"{1 / dynamics.per_recruit(0):.2f} of it. The target is left out."
            )
        return self._equilibria(depletion, confidence)

    def summary(self, *, confidence: float = 0.95) -> Summary:
        """Return the fit as text.

        Parameters
        ----------
        confidence : float, default 0.95
            The level of the intervals.

        Returns
        -------
        str
            The data, priors and sampler, each parameter with R-hat and effective size, and the warnings.
        """
        model = self._model
        indices = [_about_index(model.observations)]
        lines = about_data(self._data, indices, asdict(model.dynamics), model.prior_texts())
        lines += about_draws(
            self._settings, self.acceptance, self.parameters(confidence=confidence), confidence
        )
        lines.append(("MSY", _about_msy(model.dynamics, float(np.median(self.draws["R"])))))
        lines += [("Warning", message) for message in self._warnings]
        return Summary.of("Delay-difference biomass model", lines)

    def _equilibria(self, depletion: float, confidence: float) -> Table:
        dynamics = self._model.dynamics
        rows = [("B0", 0.0, 1.0)]  # the name, the harvest rate, and the quantity over the biomass
        if (rate := dynamics.harvest_rate_for(depletion)) is not None:
            rows += [("B_target", rate, 1.0), ("yield_target", rate, rate)]
        if (rate := dynamics.best_harvest_rate()) is not None:
            rows += [("B_MSY", rate, 1.0), ("MSY", rate, rate)]
        names, rates, _ = zip(*rows, strict=True)
        per_recruit = np.array([dynamics.per_recruit(rate) * share for _, rate, share in rows])
        found = describe(self._pooled("R")[:, None] * per_recruit, confidence)
        return self._table({"quantity": list(names), "harvest_rate": list(rates), **found})

    def _derived(self) -> dict[str, Floats]:
        last = self.draws["B"][..., -1]
        name = f"B[{self.years[-1]}]"
        B0 = self.draws["R"] * self._model.dynamics.per_recruit(0)
        return {"B0": B0, name: last, f"{name}/K": last / self.draws["K"], f"{name}/B0": last / B0}

    def _model_facts(self, confidence: float) -> Facts:
        return {
            "index_years": int(self._model.observations.observed.sum()),
            **asdict(self._model.dynamics),
            "priors": self._model.prior_texts(),
        }

    def _model_tables(self, confidence: float) -> Files:
        check = self._seeded_check(confidence)
        return {
            "depletion-K.csv": self.depletion("K", confidence=confidence),
            "depletion-B0.csv": self.depletion("B0", confidence=confidence),
            "reference-points.csv": self._equilibria(TARGET, confidence),
            "index-fit.csv": check.table,
            "checks.csv": check.statistics,
        }

    def _shortened(self, years: int, rng: np.random.Generator, threads: int | None) -> Self:
        return type(self)(replace(self._model, data=self._data.first(years)), self._settings, rng, threads)

    def _index_fits(self) -> Iterator[tuple[str, IndexFit]]:
        data = self._model.observations
        fitted = self._pooled("q")[:, None] * self._pooled("B")
        # A year with no index has no standard error either; a repeat there gets a typical one.
        se = np.where(data.observed, data.se, np.median(data.se[data.observed]))
        spread = np.sqrt(self._pooled("observation_variance")[:, None] + se**2)
        yield "index", IndexFit(self.years, data.index, fitted, spread, has_value=data.observed)

    def _process_errors(self) -> Floats:
        biomass = self._pooled("B")
        a, b = self._model.terms(biomass)
        expected = np.column_stack([self._pooled("K"), a + b * self._pooled("R")[:, None]])
        return np.log(biomass / expected) / np.sqrt(self._pooled("process_variance"))[:, None]

    def _future_paths(self, catches: Floats, variance: Floats, normals: Floats) -> tuple[Floats, Floats]:
        dynamics = self._model.dynamics
        R = self._pooled("R")
        last = self._pooled("B")[:, -1]
        caught = self._data.catch[-1]
        escaped_before = self._pooled("B")[:, -2] - self._data.catch[-2]
        biomass, taken = np.empty((2, *normals.shape))
        for t, wanted in enumerate(catches):
            a, b = dynamics.terms(last, caught, escaped_before)
            escaped = last - caught
            survivors = dynamics.survival * escaped
            biomass[t] = coming_biomass(a + b * R, R, survivors, variance=variance, normals=normals[t])
            taken[t] = np.minimum(wanted, MAX_HARVEST * biomass[t])
            last = biomass[t]
            caught = taken[t]
            escaped_before = escaped
        return biomass.T, taken.T

    def _future_status(self, biomass: Floats, taken: Floats, p_decline: Floats) -> dict[str, Floats]:
        return {
            "depletion_K": np.median(self._over("K", biomass), axis=0),
            "depletion_B0": np.median(self._over("B0", biomass), axis=0),
            "p_decline": p_decline,
        }

    def _over(self, reference: DepletionReference, biomass: Floats) -> Floats:
        """Return biomass, (draws, years), over each draw's K or B0."""
        return biomass / self._quantities[reference].reshape(-1, 1)

    def _pooled(self, name: str) -> Floats:
        """Return the draws of all chains along one axis. A known variance is repeated."""
        if name not in self.draws:
            return np.full(self.draws["K"].size, getattr(self._model, name))
        return super()._pooled(name)


def _about_index(data: Observations) -> str:
    text = f"{data.observed.sum()} years"
    errors = data.se[data.observed]
    if errors.any():
        text += f"; log standard errors of {errors.min():.2g} to {errors.max():.2g} add to its variance"
    return text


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
