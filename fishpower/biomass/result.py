"""What fp.biomass.sample returns, and the part of it that fp.biomass.assess shares."""

from __future__ import annotations

from abc import abstractmethod
from typing import TypeVar

from numpy.typing import ArrayLike

from fishpower._arrays import Table
from fishpower._errors import check_choice, warn
from fishpower._random import Seed
from fishpower._result import ModelResult
from fishpower._text import Summary
from fishpower.biomass.checks import check_range
from fishpower.biomass.constant_recruitment.posterior import PosteriorModel, summarise
from fishpower.biomass.posterior import PredictiveCheck, SampledModel
from fishpower.biomass.retrospective import Retrospective, run_retrospective

_Model = TypeVar("_Model", bound=SampledModel, covariant=True)


class Sampled(ModelResult[_Model]):
    """What the results of `sample` and `assess` both offer."""

    def __init__(self, model: _Model) -> None:
        super().__init__(model)
        self.draws, self.years, self.acceptance = model.draws, model.years, model.acceptance
        self.converged, self.dropped = model.converged, model.dropped

    def __repr__(self) -> str:
        chains, draws, _ = self.draws["B"].shape
        span = f"{self.years[0]}-{self.years[-1]}"
        return f"<{type(self).__name__} of the biomass, {span}: {chains} x {draws:,} draws>"

    def parameters(self, *, confidence: float = 0.95) -> Table:
        """Return a row for each parameter, the unfished equilibrium B0, and the last year's state.

        mcse is the Monte Carlo error of the mean. It, r_hat, ess_bulk and ess_tail come from arviz-stats.
        """
        return self._model.parameters(confidence)

    def draws_table(self) -> Table:
        """Return the draws with a row each: chain, draw, the parameters, and B_<year> for each year."""
        return self._model.draws_table()

    def biomass(self, *, confidence: float = 0.95) -> Table:
        """Return the biomass by year, in the unit of the catches."""
        return self._model.biomass(confidence)

    def harvest_rate(self, *, confidence: float = 0.95) -> Table:
        """Return the catch over the biomass, by year."""
        return self._model.harvest_rate(confidence)

    def retrospective(
        self, peels: int = 5, *, confidence: float = 0.95, rng: Seed = None, threads: int | None = None
    ) -> Retrospective:
        """Fit again without the last 1, 2, ... peels years, to see whether new data keep revising the past.

        Parameters
        ----------
        peels : int, default 5
            The most years to leave out. Each shorter fit keeps the full fit's priors.
        confidence : float, default 0.95
            The level of the intervals of biomass.
        rng, threads : optional
            The seed and the threads of the shorter fits.

        Returns
        -------
        Retrospective
            `.table` has the biomass of each fit, the full one first, by last_year. `.mohn_rho` is the mean of
            (shorter fit's median in its last year) / (full fit's median in that year) - 1, and `.mohn_rhos`
            has it by name for "biomass" and an assessment's "B_over_BMSY" and "u_over_uMSY". `.hindcast` has
            each index value that was left out, beside its forecast from a year before. `.mase` divides each
            index's mean absolute log error by that of repeating its previous value: below 1 is skill.

        Warns
        -----
        FishpowerWarning
            If most peels remove no index value, or if a fit has not converged.
        """
        result = run_retrospective(self._model, peels, confidence, rng, threads)
        for message in result.warnings:
            warn(message)
        return result

    @abstractmethod
    def summary(self, *, confidence: float = 0.95) -> Summary: ...


class Posterior(Sampled[PosteriorModel]):
    """What `sample` returns. In its tables, estimate is the posterior median, se the posterior standard
    deviation, and lower and upper an equal-tailed credible interval. Biomass is that at the start of a year.

    draws: {"K", "R", "q": (chains, draws), "B": (chains, draws, years)}, with "process_variance" and
        "observation_variance" where they were estimated. ArviZ takes it as a posterior group.
    years: the years along the last axis of B.
    acceptance: {move: the share of its proposals accepted after warm-up}.
    converged: whether R-hat is at most 1.01 and the bulk effective size at least 400 for all that is watched.
    dropped: {reason: rows of the index that were not used}.
    """

    def depletion(self, reference: str = "K", *, confidence: float = 0.95) -> Table:
        """Return the biomass by year over "K", its level at the start, or "B0", the unfished equilibrium.

        B0 = R (1 - rho omega s) / ((1 - s) (1 - rho s)). K and R have independent priors, so the two differ.
        """
        check_choice("reference", reference, ("K", "B0"))
        return self._model.depletion(reference, confidence)

    def reference_points(self, depletion: float = 0.4, *, confidence: float = 0.95) -> Table:
        """Return the equilibrium biomass and yield at chosen harvest rates, a row a quantity.

        B0 is unfished. B_target and yield_target are at the rate that holds the stock at depletion * B0;
        they are left out, with a warning, where recruits alone weigh more than that. B_MSY and MSY are given
        only where s (1 + rho - rho omega) > 1; otherwise the yield is greatest when every fish is caught.
        Recruitment is constant, so even then the MSY is a maximum of yield per recruit and no safe limit.
        """
        depletion = check_range("depletion", depletion, 1e-9, 1, "Give a share of B0, such as 0.4.")
        dynamics = self._model.space.dynamics
        if dynamics.harvest_rate_for(depletion) is None:
            warn(
                f"No harvest rate holds the stock at {depletion:g} of B0: each year's recruits alone are "
                f"{1 / dynamics.per_recruit(0):.2f} of it. The target is left out."
            )
        return self._model.equilibria(depletion, confidence)

    def project(
        self, catch: ArrayLike, *, years: int = 10, confidence: float = 0.95, rng: Seed = None
    ) -> Table:
        """Return the biomass at the start of each year after the data, with new recruitment in each draw.

        catch has one value a year, or is one number for all `years`. A year's catch shows in the next year's
        biomass. A catch is cut to 95% of the biomass, and p_shortfall is the chance that this has happened by
        that year. depletion_K and depletion_B0 are medians; p_decline is the chance of a biomass below that
        of the data's last year.
        """
        return self._model.project(catch, years, confidence, rng)

    def predictive_check(self, *, confidence: float = 0.95, rng: Seed = None) -> PredictiveCheck:
        """Compare the index with repeats of it from the posterior, and the errors with the model's own.

        `.table` has a row a year: the observed index, the interval of a repeat, the mean residual and process
        error in standard deviations, and p, the chance of a repeat above the observation. `.statistics` has a
        p for the size, extremes and autocorrelation of the errors. A p near 0 or 1 marks a misfit.
        """
        return self._model.predictive_check(confidence, rng)

    def summary(self, *, confidence: float = 0.95) -> Summary:
        """Return the data, priors and sampler, each parameter with R-hat and effective size, and warnings."""
        return summarise(self._model, confidence)
