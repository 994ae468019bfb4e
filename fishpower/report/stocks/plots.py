"""The charts of `assess` and `sample`, as matplotlib figures."""

from __future__ import annotations

from typing import Literal

from matplotlib.figure import Figure

from fishpower._arrays import Table
from fishpower._errors import InputError
from fishpower.biomass.beverton_holt.result import Assessment
from fishpower.biomass.constant_recruitment.result import Posterior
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

Chance = Literal[
    "green",
    "yellow",
    "orange",
    "red",
    "p_overfished",
    "p_overfishing",
    "p_decline",
    "p_collapse",
    "p_shortfall",
]


def plot_assessment_status(result: Assessment, *, confidence: float = 0.95) -> Figure:
    """Draw B / B_MSY, u / u_MSY and depletion by year, and the chance of each quadrant of the Kobe plot.

    Where the status is not settled, the figure opens with why, and has no chances.

    Parameters
    ----------
    result : Assessment
        What `fp.biomass.assess` returned.
    confidence : float, default 0.95
        The level of the intervals.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each ratio, and one for the chances.
    """
    return figure_of(assessment_charts.status_chart(result, confidence))


def plot_kobe(result: Assessment) -> Figure:
    """Draw the stock's median path on the Kobe plot, the last year's draws, and each quadrant's chance.

    Where the status is not settled, the figure opens with why and what would settle it, and has no chances.

    Parameters
    ----------
    result : Assessment
        What `fp.biomass.assess` returned.

    Returns
    -------
    matplotlib.figure.Figure
        One panel.
    """
    return figure_of(assessment_charts.kobe_chart(result))


def plot_assessment_fit(result: Assessment, *, confidence: float = 0.95) -> Figure:
    """Draw each index within the band of its repeats, beside its residuals, and then the process errors.

    Parameters
    ----------
    result : Assessment
        What `fp.biomass.assess` returned.
    confidence : float, default 0.95
        The level of the intervals.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels an index, and one for the process errors.
    """
    table = result._seeded_check(confidence).table
    return figure_of(assessment_charts.index_fits_chart(result, table, confidence))


def plot_assessment_steepness(sensitivity: Table) -> Figure:
    """Draw the last year's status from a table of `sensitivity`, or of `start_sensitivity`.

    Parameters
    ----------
    sensitivity : DataFrame
        What `Assessment.sensitivity` or `start_sensitivity` returned.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each ratio.
    """
    return figure_of(assessment_charts.sensitivity_chart(sensitivity))


def plot_assessment_decisions(decisions: Table, chance: Chance = "green") -> Figure:
    """Draw one chance of a `decision_table`, such as "green" or "p_collapse", by catch and year.

    Parameters
    ----------
    decisions : DataFrame
        What `Assessment.decision_table` returned.
    chance : str, default "green"
        The column to draw: "green", "yellow", "orange", "red", "p_overfished", "p_overfishing", "p_decline",
        "p_collapse" or "p_shortfall".

    Returns
    -------
    matplotlib.figure.Figure
        A shaded grid, with a row a catch.
    """
    return figure_of(assessment_charts.decisions_chart(decisions, chance))


def plot_biomass(
    result: Posterior | Assessment, *, confidence: float = 0.95, projection: Table | None = None
) -> Figure:
    """Draw the median biomass with 50% and `confidence` bands, the catches, and a table from `project`.

    Parameters
    ----------
    result : Posterior or Assessment
        What `fp.biomass.sample` or `assess` returned.
    confidence : float, default 0.95
        The level of the wider band.
    projection : DataFrame, optional
        What the result's `project` returned.

    Returns
    -------
    matplotlib.figure.Figure
        One panel.
    """
    return figure_of(biomass_charts.biomass_chart(result, confidence, projection))


def plot_biomass_status(result: Posterior, *, confidence: float = 0.95) -> Figure:
    """Draw depletion, against K and against the unfished equilibrium, and the harvest rate.

    Parameters
    ----------
    result : Posterior
        What `fp.biomass.sample` returned.
    confidence : float, default 0.95
        The level of the intervals.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels.
    """
    _refuse_other_results(result, "plot_assessment_status")
    return figure_of(biomass_charts.depletion_chart(result, confidence))


def plot_biomass_fit(result: Posterior, *, confidence: float = 0.95) -> Figure:
    """Draw the index within the band of its repeats, over the mean residuals and process errors.

    Parameters
    ----------
    result : Posterior
        What `fp.biomass.sample` returned.
    confidence : float, default 0.95
        The level of the intervals.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels.
    """
    _refuse_other_results(result, "plot_assessment_fit")
    table = result._seeded_check(confidence).table
    return figure_of(biomass_charts.index_fit_chart(table, confidence))


def plot_biomass_priors(result: Posterior | Assessment) -> Figure:
    """Draw each posterior beside its prior and any bounds. But for shares, the density is the logarithm's.

    Parameters
    ----------
    result : Posterior or Assessment
        What `fp.biomass.sample` or `assess` returned.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each parameter that has a proper prior.
    """
    return figure_of(biomass_charts.priors_chart(result))


def plot_biomass_traces(result: Posterior | Assessment) -> Figure:
    """Draw each chain's path for the parameters and the last biomass. Chains that mix look alike.

    Parameters
    ----------
    result : Posterior or Assessment
        What `fp.biomass.sample` or `assess` returned.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each of up to eight parameters, and one for the last biomass.
    """
    return figure_of(biomass_charts.traces_chart(result))


def plot_biomass_retrospective(retrospective: Retrospective) -> Figure:
    """Draw each shorter fit over the full one, with Mohn's rho: the biomass, and an assessment's status.

    Parameters
    ----------
    retrospective : Retrospective
        What the result's `retrospective` returned.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each quantity.
    """
    return figure_of(biomass_charts.retrospective_chart(retrospective))


def plot_biomass_hindcast(result: Posterior | Assessment, retrospective: Retrospective) -> Figure:
    """Draw the last values of each index beside the retrospective's forecasts of them, with its MASE.

    Parameters
    ----------
    result : Posterior or Assessment
        What `fp.biomass.sample` or `assess` returned.
    retrospective : Retrospective
        What the result's `retrospective` returned.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each index that has a forecast.
    """
    chart = biomass_charts.hindcast_chart(result, retrospective)
    if chart is None:
        raise InputError("The retrospective has no index value to forecast. Give it more peels.")
    return figure_of(chart)


def _refuse_other_results(result: object, twin: str) -> None:
    if not isinstance(result, Posterior):
        raise InputError(f"This plot is for a result of fp.biomass.sample. For an assessment, use {twin}.")
