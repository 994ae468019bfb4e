"""Plots and the report of `sample`.

Those of biomass, priors, chains and the retrospective serve `assess` too.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np
from matplotlib.figure import Figure

from fishpower._arrays import Table
from fishpower._errors import InputError
from fishpower._result import model_of
from fishpower.biomass.model import TARGET
from fishpower.biomass.priors import LogUniform, Share, Uniform
from fishpower.biomass.result import Posterior, Sampled
from fishpower.biomass.run import Run, RunModel
from fishpower.biomass.sampled import Retrospective, SampledModel, describe
from fishpower.report.findings import with_interval
from fishpower.report.style import BLUE, COLOURS, GREY, ORANGE, label, log_axis, new_figure, series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from fishpower.report.page import Page

__all__ = [
    "fill_page",
    "plot_biomass",
    "plot_biomass_fit",
    "plot_biomass_priors",
    "plot_biomass_retrospective",
    "plot_biomass_status",
    "plot_biomass_traces",
]

_MOST_TRACED, _MOST_TRACES = 1000, 8


def band(axes: Axes, table: Table, **look: Any) -> None:
    series(axes, table["year"], table["estimate"], table["lower"], table["upper"], **look)


def _refuse_other_results(result: object, twin: str) -> None:
    if not isinstance(result, Posterior):
        raise InputError(f"This plot is for a result of fp.biomass.sample. For an assessment, use {twin}.")


def panels(n: int, columns: int, height: float) -> Figure:
    """Return a figure of n axes, in rows of this height."""
    rows = -(-n // columns)
    figure, _ = new_figure(rows, min(n, columns), height=1 + height * rows)
    for axes in figure.axes[n:]:
        axes.remove()
    return figure


def _name_of(parameter: str, gap: str = " ") -> str:
    kind, _, index = parameter.partition("[")
    if index and kind != "B":
        return f"{kind.removeprefix('observation_')},{gap}{label(index[:-1], 22)}"
    return "steepness" if kind == "h" else parameter.replace("_", gap)


def plot_biomass(
    result: Sampled[SampledModel], *, confidence: float = 0.95, projection: Table | None = None
) -> Figure:
    """Draw the median biomass with 50% and `confidence` bands, the catches, and a table from `project`."""
    figure, axes = new_figure(height=4.2)
    axes.bar(result.years, model_of(result).data.catch, color=GREY, alpha=0.45, label="Catch")
    band(axes, result.biomass(confidence=0.5), marker="")
    band(axes, result.biomass(confidence=confidence), name=f"Biomass, 50% and {100 * confidence:g}% bands")
    if projection is not None:
        axes.bar(np.asarray(projection["year"]), np.asarray(projection["catch"]), color=ORANGE, alpha=0.3)
        band(axes, projection, name="Projection", colour=ORANGE)
    axes.set(xlabel="Year", ylabel="Biomass and catch", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def plot_biomass_status(result: Posterior, *, confidence: float = 0.95) -> Figure:
    """Draw depletion, against K and against the unfished equilibrium, and the harvest rate."""
    _refuse_other_results(result, "plot_assessment_status")
    figure, (left, right) = new_figure(columns=2)
    band(left, result.depletion("K", confidence=confidence), name="B / K")
    band(left, result.depletion("B0", confidence=confidence), name="B / B0", colour=ORANGE)
    left.set(xlabel="Year", ylabel="Depletion", ylim=(0, None))
    left.legend(frameon=False)
    band(right, result.harvest_rate(confidence=confidence))
    right.set(xlabel="Year", ylabel="Harvest rate", ylim=(0, None))
    return figure


def plot_biomass_fit(result: Posterior, *, confidence: float = 0.95) -> Figure:
    """Draw the index within the band of its repeats, over the mean residuals and process errors."""
    _refuse_other_results(result, "plot_assessment_fit")
    table = result.predictive_check(confidence=confidence, rng=model_of(result).seed).table
    figure, (top, bottom) = new_figure(2, height=5.5, sharex=True, height_ratios=[2, 1])
    band(top, table, name=f"Model, with {100 * confidence:g}% of repeats", marker="")
    top.plot(result.years, np.asarray(table["observed"]), "o", color="black", markersize=4, label="Observed")
    top.set(ylabel="Index", ylim=(0, None))
    top.legend(frameon=False)
    for offset, column, name in ((-0.2, "residual", "Index"), (0.2, "process_error", "Process")):
        bottom.bar(result.years + offset, np.asarray(table[column]), 0.4, label=name)
    bottom.axhline(0, color=GREY, linewidth=0.8)
    bottom.set(xlabel="Year", ylabel="Error, in SDs")
    bottom.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.95))
    return figure


def plot_biomass_priors(result: Sampled[SampledModel]) -> Figure:
    """Draw each posterior beside its prior, with any bounds.

    But for shares, the density is the logarithm's.
    """
    model = model_of(result)
    figure = panels(len(model.priors), 3, 2.6 if len(model.priors) <= 6 else 1.9)
    for axes, (name, prior) in zip(figure.axes, model.priors.items(), strict=True):
        axes.set(xlabel=_name_of(name), yticks=[])
        if isinstance(prior, Share):
            heights, edges = np.histogram(model.estimated[name], 50, density=True)
            axes.stairs(heights, edges, fill=True, color=BLUE, alpha=0.55)
            grid = np.linspace(prior.low, 1, 202)[1:-1]
            axes.plot(grid, prior.density(grid), color=ORANGE)
            axes.set(xlim=(prior.low, 1), ylim=(0, None))
            continue
        logs = np.log(model.estimated[name].ravel())
        heights, edges = np.histogram(logs, 50, density=True)
        axes.stairs(heights, np.exp(edges), fill=True, color=BLUE, alpha=0.55, label="Posterior")
        # The prior is shown near the posterior only: all of a vague one would squeeze that to a line.
        margin = 0.4 * (edges[-1] - edges[0])
        grid = np.exp(np.linspace(edges[0] - margin, edges[-1] + margin, 400))
        axes.plot(grid, grid * prior.density(grid), color=ORANGE, label="Prior")
        for bound in (prior.low, prior.high) if isinstance(prior, Uniform | LogUniform) else ():
            if grid[0] < bound < grid[-1]:
                axes.axvline(bound, color=GREY, linestyle=":")
        axes.set(xlim=(grid[0], grid[-1]), ylim=(0, None))
        log_axis(axes, "x")
        axes.tick_params(axis="x", labelsize="small", labelrotation=45)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure


def plot_biomass_traces(result: Sampled[SampledModel]) -> Figure:
    """Draw each chain's path for the parameters and the last biomass. Chains that mix look alike."""
    # Those of many indices would fill pages, and their R-hat is in the table of parameters.
    estimated = list(model_of(result).estimated.items())[:_MOST_TRACES]
    traced = {_name_of(name, "\n"): values for name, values in estimated}
    traced[f"B[{result.years[-1]}]"] = result.draws["B"][..., -1]
    figure, _ = new_figure(len(traced), height=0.6 + 1.15 * len(traced), sharex=True)
    draws = result.draws["B"].shape[1]
    shown = np.arange(0, draws, -(-draws // _MOST_TRACED))
    for axes, (name, values) in zip(figure.axes, traced.items(), strict=True):
        axes.plot(shown, values[:, shown].T, linewidth=0.4, alpha=0.7)
        axes.set(ylabel=name)
        log_axis(axes)
        axes.tick_params(axis="y", labelsize="x-small")
    figure.axes[-1].set(xlabel="Draw")
    figure.align_ylabels()
    return figure


def plot_biomass_retrospective(retrospective: Retrospective) -> Figure:
    """Draw the biomass of each shorter fit over the band of the full one."""
    figure, axes = new_figure(height=4.2)
    columns = {name: np.asarray(retrospective.table[name]) for name in retrospective.table.columns}
    for peel, last in enumerate(np.unique(columns["last_year"])[::-1]):
        fit = {name: values[columns["last_year"] == last] for name, values in columns.items()}
        if peel == 0:
            band(axes, fit, name="All years", marker="")
        else:
            colour = COLOURS[1 + (peel - 1) % (len(COLOURS) - 1)]
            series(
                axes,
                fit["year"],
                fit["estimate"],
                name=f"To {last}",
                colour=colour,
                markevery=[-1],
                marker="o",
            )
    axes.set(xlabel="Year", ylabel="Biomass", ylim=(0, None))
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def asked_of(result: Sampled[SampledModel] | Run) -> RunModel:
    return model_of(result) if isinstance(result, Run) else RunModel(result)


def about_biomass(result: Sampled, confidence: float) -> str:
    draws, years = result.draws["B"].reshape(-1, len(result.years)), result.years
    found = describe(np.column_stack([draws[:, -1], draws[:, -1] / draws[:, 0]]), confidence)
    last, ratio = (with_interval(*(found[end][k] for end in ("estimate", "lower", "upper"))) for k in (0, 1))
    return (
        f"At the start of {years[-1]} the biomass was {last}, in the unit of the catches: {ratio} times that "
        f"of {years[0]}. These are posterior medians, with {100 * confidence:g}% intervals."
    )


def fill_page(page: Page, result: Posterior | Run) -> None:
    asked = asked_of(result)
    posterior, confidence = cast("Posterior", asked.result), asked.confidence
    page.finding(about_biomass(posterior, confidence))
    page.section(
        "Biomass", f"Posterior medians at the start of each year, with {100 * confidence:g}% intervals."
    )
    page.figure(plot_biomass(posterior, confidence=confidence, projection=asked.projection))
    page.figure(
        plot_biomass_status(posterior, confidence=confidence),
        "K is the level at the start of the series. B0 is the level to which an unfished stock would tend.",
    )
    page.table(posterior.biomass(confidence=confidence), "Biomass", most_rows=200, is_main=True)
    page.table(
        model_of(posterior).equilibria(TARGET, confidence),
        f"Equilibria. The target, if within reach, is {TARGET:.0%} of B0.",
        name="equilibria",
    )
    if asked.projection is not None:
        page.section(
            "Projection", "Recruitment stays constant however small the stock, so risks are understated."
        )
        page.table(asked.projection)

    page.section("Fit to the index", "A p near 0 or 1 marks errors unlike those that the model would make.")
    page.figure(plot_biomass_fit(posterior, confidence=confidence))
    page.table(posterior.predictive_check(rng=model_of(posterior).seed).statistics)
    add_closing_sections(
        page, asked, "Where a posterior reaches a dotted bound, the prior shapes the result."
    )


def add_closing_sections(page: Page, asked: RunModel, about_priors: str, priors: Table | None = None) -> None:
    """Add the retrospective, the priors and the chains."""
    posterior = asked.result
    if asked.retrospective is not None:
        page.section("Retrospective", "The fit again, with the last years left out one by one.")
        page.figure(plot_biomass_retrospective(asked.retrospective))
        page.facts({"Mohn's rho": asked.retrospective.mohn_rho})

    page.section("Priors and posteriors", about_priors)
    page.figure(
        plot_biomass_priors(posterior),
        "On a log axis the density is that of the logarithm, in which a uniform prior rises.",
    )
    if priors is not None:
        page.table(priors, name="priors")
    page.table(posterior.parameters(confidence=asked.confidence), most_rows=200, name="parameters")
    page.section("Chains", "One colour a chain. They should overlap, with no drift.")
    page.figure(plot_biomass_traces(posterior))
    page.facts({f"Accepted: {move}": f"{rate:.0%}" for move, rate in posterior.acceptance.items()})
