"""The charts of `assess` and `sample`, as matplotlib figures."""

from __future__ import annotations

from matplotlib.figure import Figure

from fishpower._arrays import Table
from fishpower._errors import InputError
from fishpower._result import model_of
from fishpower.biomass.beverton_holt.result import Assessment
from fishpower.biomass.posterior import SampledModel
from fishpower.biomass.result import Posterior, Sampled
from fishpower.biomass.retrospective import Retrospective
from fishpower.report.draw.mpl import figure_of
from fishpower.report.stocks import assessment_charts, biomass_charts

__all__ = [
    "plot_assessment_decisions",
    "plot_assessment_fit",
    "plot_assessment_status",
    "plot_assessment_steepness",
    "plot_biomass",
    "plot_biomass_fit",
    "plot_biomass_hindcast",
    "plot_biomass_priors",
    "plot_biomass_retrospective",
    "plot_biomass_status",
    "plot_biomass_traces",
    "plot_kobe",
]


def plot_assessment_status(result: Assessment, *, confidence: float = 0.95) -> Figure:
    """Draw B / B_MSY, u / u_MSY and depletion by year, and the chance of each quadrant of the Kobe plot.

    Where the status is not settled, the figure opens with why, and has no chances.
    """
    return figure_of(assessment_charts.status_chart(model_of(result), confidence))


def plot_kobe(result: Assessment) -> Figure:
    """Draw the stock's median path on the Kobe plot, the last year's draws, and each quadrant's chance.

    Where the status is not settled, the figure opens with why and what would settle it, and has no chances.
    """
    return figure_of(assessment_charts.kobe_chart(model_of(result)))


def plot_assessment_fit(result: Assessment, *, confidence: float = 0.95) -> Figure:
    """Draw each index within the band of its repeats, beside its residuals, and then the process errors."""
    model = model_of(result)
    table = model.usual_check(confidence).table
    return figure_of(assessment_charts.index_fits_chart(model, table, confidence))


def plot_assessment_steepness(sensitivity: Table) -> Figure:
    """Draw the last year's status from a table of `sensitivity`, or of `start_sensitivity`."""
    return figure_of(assessment_charts.sensitivity_chart(sensitivity))


def plot_assessment_decisions(decisions: Table, chance: str = "green") -> Figure:
    """Draw one chance of a `decision_table`, such as "green" or "p_collapse", by catch and year."""
    return figure_of(assessment_charts.decisions_chart(decisions, chance))


def plot_biomass(
    result: Sampled[SampledModel], *, confidence: float = 0.95, projection: Table | None = None
) -> Figure:
    """Draw the median biomass with 50% and `confidence` bands, the catches, and a table from `project`."""
    return figure_of(biomass_charts.biomass_chart(result, confidence, projection))


def plot_biomass_status(result: Posterior, *, confidence: float = 0.95) -> Figure:
    """Draw depletion, against K and against the unfished equilibrium, and the harvest rate."""
    _refuse_other_results(result, "plot_assessment_status")
    return figure_of(biomass_charts.depletion_chart(result, confidence))


def plot_biomass_fit(result: Posterior, *, confidence: float = 0.95) -> Figure:
    """Draw the index within the band of its repeats, over the mean residuals and process errors."""
    _refuse_other_results(result, "plot_assessment_fit")
    table = model_of(result).usual_check(confidence).table
    return figure_of(biomass_charts.index_fit_chart(table, confidence))


def plot_biomass_priors(result: Sampled[SampledModel]) -> Figure:
    """Draw each posterior beside its prior and any bounds. But for shares, the density is the logarithm's."""
    return figure_of(biomass_charts.priors_chart(model_of(result)))


def plot_biomass_traces(result: Sampled[SampledModel]) -> Figure:
    """Draw each chain's path for the parameters and the last biomass. Chains that mix look alike."""
    return figure_of(biomass_charts.traces_chart(model_of(result)))


def plot_biomass_retrospective(retrospective: Retrospective) -> Figure:
    """Draw each shorter fit over the full one, with Mohn's rho: the biomass, and an assessment's status."""
    return figure_of(biomass_charts.retrospective_chart(retrospective))


def plot_biomass_hindcast(result: Sampled[SampledModel], retrospective: Retrospective) -> Figure:
    """Draw the last values of each index beside the retrospective's forecasts of them, with its MASE."""
    chart = biomass_charts.hindcast_chart(model_of(result), retrospective)
    if chart is None:
        raise InputError("The retrospective has no index value to forecast. Give it more peels.")
    return figure_of(chart)


def _refuse_other_results(result: object, twin: str) -> None:
    if not isinstance(result, Posterior):
        raise InputError(f"This plot is for a result of fp.biomass.sample. For an assessment, use {twin}.")
