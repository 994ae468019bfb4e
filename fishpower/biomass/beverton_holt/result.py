"""What fp.biomass.assess returns."""

from __future__ import annotations

from numpy.typing import ArrayLike

from fishpower._arrays import Table
from fishpower._errors import warn
from fishpower._random import Seed
from fishpower._text import Summary
from fishpower.biomass.beverton_holt.posterior import AssessmentModel
from fishpower.biomass.beverton_holt.sensitivity import START, STEEPNESS, Assumption
from fishpower.biomass.beverton_holt.summary import summarise
from fishpower.biomass.posterior import PredictiveCheck
from fishpower.biomass.result import Sampled


class Assessment(Sampled[AssessmentModel]):
    """What `assess` returns. In its tables, estimate is the posterior median, se the posterior standard
    deviation, and lower and upper an equal-tailed credible interval. Biomass is that at the start of a year.

    draws: {"B0", "h", "process_variance", "start_depletion": (chains, draws), "q", "observation_variance":
        (chains, draws, indices), "B": (chains, draws, years)}. A known value is repeated.
    years, indices: the years along the last axis of B, and the names along that of q.
    acceptance: {move: the share of its proposals accepted after warm-up}.
    converged: whether R-hat is at most 1.01 and the bulk effective size at least 400 for all that is watched.
    dropped: {reason: values of the indices that were not used}.
    """

    def __init__(self, model: AssessmentModel) -> None:
        super().__init__(model)
        self.indices = list(model.indices)

    @property
    def status_is_settled(self) -> bool:
        """Whether the data can tell the stock's status. If not, quote no chance of green as a finding.

        It is false if the records start on a fishery already under way and no starting depletion was given,
        if the data leave the stock's size to the prior, if the indices end three or more years before the
        catches or have errors too large to count, or if the chains have not mixed. `summary` then opens with
        the reasons, and what would settle it. The tables stay available, and show where the assumptions lead.
        """
        return self._model.status_is_settled

    def depletion(self, *, confidence: float = 0.95) -> Table:
        """Return the biomass over B0, by year."""
        return self._model.depletion(confidence)

    def status(self, *, confidence: float = 0.95) -> Table:
        """Return depletion, B_over_BMSY and u_over_uMSY by year, each with its _lower and _upper.

        The ratios are taken draw by draw. u is the catch over the biomass.
        """
        return self._model.status(confidence)

    def kobe(self) -> Table:
        """Return the chance of each quadrant of the Kobe plot, by year.

        A stock is overfished where B < B_MSY, and overfishing goes on where u > u_MSY. green is neither,
        yellow overfished only, orange overfishing only, and red both. p_overfished and p_overfishing are
        sums.
        """
        return self._model.kobe()

    def reference_points(self, *, confidence: float = 0.95) -> Table:
        """Return B0, MSY, B_MSY, u_MSY and B_MSY/B0, which are those of a stock without process errors."""
        return self._model.reference_points(confidence)

    def sensitivity(
        self,
        steepness: ArrayLike = STEEPNESS.usual,
        *,
        confidence: float = 0.95,
        rng: Seed = None,
        threads: int | None = None,
    ) -> Table:
        """Fit again with steepness fixed at each value, and return the last year's status, a row a fit.

        The columns are the medians of B0 and MSY, those of `status` and `kobe`, and converged. Without rng,
        the fits follow the assessment's own seed, so they are those of its summary and report.
        """
        return self._refitted(STEEPNESS, steepness, confidence, rng, threads)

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
        rng, threads : optional
            Without rng the fits follow the assessment's seed, so they are those of its summary and report.

        Returns
        -------
        DataFrame
            A row a fit: start_depletion, and then the columns of `sensitivity`.
        """
        values = START.usual_for(self._model.space) if start_depletion is None else start_depletion
        return self._refitted(START, values, confidence, rng, threads)

    def _refitted(
        self, assumption: Assumption, values: ArrayLike, confidence: float, rng: Seed, threads: int | None
    ) -> Table:
        model = self._model
        columns = model.sensitivity_columns(assumption, values, confidence, rng, threads or model.threads)
        if message := assumption.unmixed(columns):
            warn(message)
        return model.table_of(columns)

    def project(
        self, catch: ArrayLike, *, years: int = 10, confidence: float = 0.95, rng: Seed = None
    ) -> Table:
        """Return the biomass at the start of each year after the data, with new recruitment in each draw.

        catch has one value a year, or is one number for all `years`. A year's catch shows in the next year's
        biomass. A catch is cut to 95% of the biomass, and p_shortfall is the chance that this has happened by
        that year. The ratios of `status` are medians, and the chances are those of `kobe`. p_decline is the
        chance of a biomass below that of the data's last year, and p_collapse of one below 10% of B0.
        """
        return self._model.project(catch, years, confidence, rng)

    def decision_table(self, catches: ArrayLike | None = None, *, years: int = 10, rng: Seed = None) -> Table:
        """Return the chance of each status by constant catch and year, with the columns of `project`.

        The default catches are 0 to 150% of the last three years' mean. All meet the same process errors.
        """
        return self._model.decision_table(catches, years, rng)

    def predictive_check(self, *, confidence: float = 0.95, rng: Seed = None) -> PredictiveCheck:
        """Compare each index with repeats of it from the posterior, and the errors with the model's own.

        `.table` has a row for each index and year: the observation, the interval of a repeat, the mean
        residual and process error in standard deviations, and p, the chance of a repeat above the
        observation. `.statistics` has a p for the size, extremes and autocorrelation of the errors. A p near
        0 or 1 marks a misfit.
        """
        return self._model.predictive_check(confidence, rng)

    def runs_test(self) -> Table:
        """Return a row an index: the rmse of its mean log residuals, their runs of one sign, and p.

        p is the exact chance of so few runs in a random order. A small one marks a trend that the model
        misses.
        """
        return self._model.runs_table()

    def priors(self, *, confidence: float = 0.95) -> Table:
        """Return each prior's median and interval beside the posterior's.

        Where they agree, the prior decides.
        """
        return self._model.prior_table(confidence)

    def summary(self, *, confidence: float = 0.95) -> Summary:
        """Return whether the status is settled, then the data, priors, parameters, status and warnings.

        The status is also given at four values each of steepness and of starting depletion, so the first call
        makes up to eight more fits.
        """
        return summarise(self._model, confidence)
