"""Plots and the report of a stock assessment."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from fishpower._arrays import Table
from fishpower._errors import check_choice
from fishpower._result import model_of
from fishpower.biomass.run import Run
from fishpower.biomass.sampled import describe
from fishpower.biomass.stock_recruit.result import Assessment
from fishpower.biomass.stock_recruit.status import COLLAPSE, MAIN_PROJECTED, QUADRANTS
from fishpower.report.biomass import about_biomass, add_closing_sections, asked_of, band, panels, plot_biomass
from fishpower.report.findings import number, with_interval
from fishpower.report.style import BLUE, GREY, ORANGE, label, new_figure, positions, series

if TYPE_CHECKING:
    from fishpower.report.page import Page

__all__ = [
    "fill_page",
    "plot_assessment_decisions",
    "plot_assessment_fit",
    "plot_assessment_status",
    "plot_assessment_steepness",
    "plot_kobe",
]

_RATIOS = {"depletion": "B / B0", "B_over_BMSY": "B / B_MSY", "u_over_uMSY": "u / u_MSY"}
_SHADES = {"green": "#9fd5ac", "yellow": "#f7ec9a", "orange": "#f8c583", "red": "#eb9a93"}
_CHANCES = {
    "green": "neither overfished nor overfishing",
    "yellow": "overfished, without overfishing",
    "orange": "overfishing, not yet overfished",
    "red": "overfished, with overfishing",
    "p_overfished": "B below B_MSY",
    "p_overfishing": "u above u_MSY",
    "p_decline": "a biomass below the last year's",
    "p_collapse": f"B below {COLLAPSE:.0%} of B0",
    "p_shortfall": "a catch that could not be taken",
}
_MOST_DRAWN, _MOST_YEARS = 2000, 15


def plot_assessment_status(result: Assessment, *, confidence: float = 0.95) -> Figure:
    """Draw B / B_MSY, u / u_MSY and depletion by year, and the chance of each quadrant of the Kobe plot."""
    table, chances = result.status(confidence=confidence), result.kobe()
    figure, ((first, second), (third, last)) = new_figure(2, 2, sharex=True)
    for axes, name in ((first, "B_over_BMSY"), (second, "u_over_uMSY"), (third, "depletion")):
        series(axes, result.years, table[name], table[f"{name}_lower"], table[f"{name}_upper"], marker="")
        axes.axhline(1, color=GREY, linestyle="--", linewidth=0.9)
        axes.set(ylabel=_RATIOS[name], ylim=(0, None))
    last.stackplot(
        result.years, [np.asarray(chances[name]) for name in _SHADES], colors=list(_SHADES.values())
    )
    last.set(xlabel="Year", ylabel="Chance of each quadrant", ylim=(0, 1))
    third.set(xlabel="Year")
    return figure


def plot_kobe(result: Assessment) -> Figure:
    """Draw the stock's median path on the Kobe plot, the last year's draws, and each quadrant's chance."""
    model = model_of(result)
    path, last = model.ratios().medians(), model.last_ratios()
    step = -(-len(last.depletion) // _MOST_DRAWN)
    x, y = path["B_over_BMSY"], path["u_over_uMSY"]
    right = 1.08 * max(2.0, x.max(), np.quantile(last.B_over_BMSY, 0.99))
    top = 1.08 * max(2.0, y.max(), np.quantile(last.u_over_uMSY, 0.99))
    figure, axes = new_figure(width=7.5, height=6.2)
    axes.grid(False)
    for name, (low, heavy) in QUADRANTS.items():
        width, height = 1 if low else right - 1, top - 1 if heavy else 1
        axes.add_patch(Rectangle((0 if low else 1, 1 if heavy else 0), width, height, color=_SHADES[name]))
    cloud = last.B_over_BMSY[::step], last.u_over_uMSY[::step]
    axes.plot(*cloud, "o", color=BLUE, markersize=2.5, markeredgewidth=0, alpha=0.25, rasterized=True)
    axes.plot(x, y, "o-", color="black", markersize=2.5, linewidth=0.9)
    for t, marker in ((0, "s"), (-1, "o")):
        axes.plot(x[t], y[t], marker, color="white", markeredgecolor="black", markersize=9, clip_on=False)
        axes.annotate(str(result.years[t]), (x[t], y[t]), (7, 7), textcoords="offset points", weight="bold")
    axes.set(xlabel="B / B_MSY", ylabel="u / u_MSY", xlim=(0, right), ylim=(0, top))
    chances = last.chances()
    keys = [
        Patch(color=shade, label=f"{chances[name][0]:.0%}: {_CHANCES[name]}")
        for name, shade in _SHADES.items()
    ]
    figure.legend(
        handles=keys, title=f"In {result.years[-1]}", loc="outside upper center", ncols=2, frameon=False
    )
    return figure


def plot_assessment_fit(result: Assessment, *, confidence: float = 0.95) -> Figure:
    """Draw each index within the band of its repeats, beside its residuals, and then the process errors."""
    model = model_of(result)
    table = result.predictive_check(confidence=confidence, rng=model.seed).table
    columns = {name: np.asarray(table[name]) for name in table.columns}
    figure = panels(2 * len(result.indices) + 1, 2, 1.75)
    for j, name in enumerate(result.indices):
        own = {column: values[columns["index"] == name] for column, values in columns.items()}
        left, right = figure.axes[2 * j : 2 * j + 2]
        band(left, own, marker="")
        left.plot(own["year"], own["observed"], "o", color="black", markersize=3)
        left.set(ylim=(0, None))
        left.set_title(label(name), fontsize="medium", loc="left")
        p = model.runs[name].p
        right.bar(positions(right, own["year"]), own["residual"], color=ORANGE if p < 0.05 else BLUE)
        right.set_title(f"Residuals, in SDs. Runs test: p = {p:.2g}", fontsize="medium", loc="left")
    errors = describe(model.process_errors(), confidence)
    band(figure.axes[-1], {"year": result.years, **errors}, marker="")
    figure.axes[-1].axhline(0, color=GREY, linewidth=0.8)
    figure.axes[-1].set_title("Process errors, in SDs", fontsize="medium", loc="left")
    return figure


def plot_assessment_steepness(sensitivity: Table) -> Figure:
    """Draw the last year's status against steepness, from a table of `sensitivity`."""
    figure, _ = new_figure(columns=3, height=3.2)
    order = np.argsort(np.asarray(sensitivity["steepness"]))
    for axes, (name, title) in zip(figure.axes, _RATIOS.items(), strict=True):
        columns = ("steepness", name, f"{name}_lower", f"{name}_upper")
        series(axes, *(np.asarray(sensitivity[column])[order] for column in columns))
        axes.axhline(1, color=GREY, linestyle="--", linewidth=0.9)
        axes.set(xlabel="Steepness", ylabel=title, ylim=(0, None))
    return figure


def plot_assessment_decisions(decisions: Table, chance: str = "green") -> Figure:
    """Draw one chance of a `decision_table`, such as "green" or "p_collapse", in percent by catch and
    year.
    """
    check_choice("chance", chance, list(_CHANCES))
    (catches, row), (years, column) = (
        np.unique(np.asarray(decisions[name]), return_inverse=True) for name in ("catch", "year")
    )
    grid = np.full((len(catches), len(years)), np.nan)
    grid[row, column] = np.asarray(decisions[chance])
    shown = np.arange(len(years))[:: -(1 + (len(years) - 1) // _MOST_YEARS)][::-1]
    figure, axes = new_figure(height=1.3 + 0.36 * len(catches))
    axes.grid(False)
    shades = "Greens" if chance == "green" else "Reds"
    axes.imshow(grid[:, shown], cmap=shades, vmin=0, vmax=1.8, aspect="auto")
    for (i, j), share in np.ndenumerate(grid[:, shown]):
        axes.text(j, i, f"{100 * share:.0f}", ha="center", va="center")
    axes.set_xticks(range(len(shown)), map(str, years[shown]))
    axes.set_yticks(range(len(catches)), [f"{catch:,.10g}" for catch in catches])
    axes.set(xlabel="Year", ylabel="Constant catch")
    axes.set_title(f"Chance, in percent: {_CHANCES[chance]}", fontsize="medium", loc="left")
    return figure


def _about_status(stock: Assessment, by_steepness: Table, confidence: float) -> str:
    last = model_of(stock).last_ratios()
    own = last.intervals(confidence) | last.chances()
    size, rate = (
        with_interval(*(own[ratio + end][0] for end in ("", "_lower", "_upper")))
        for ratio in ("B_over_BMSY", "u_over_uMSY")
    )
    steepness, sizes = (np.asarray(by_steepness[name], float) for name in ("steepness", "B_over_BMSY"))
    unlikely = " and ".join(f"{h:g}" for h in model_of(stock).unlikely_steepnesses(confidence))
    return (
        f"In {stock.years[-1]} the biomass was {size} times B_MSY, and the harvest rate {rate} times u_MSY. "
        f"The chance that the stock was overfished is {own['yellow'][0] + own['red'][0]:.0%}, and that of "
        f"overfishing {own['orange'][0] + own['red'][0]:.0%}. With steepness fixed from {steepness.min():g} "
        f"to {steepness.max():g}, B / B_MSY runs from {number(sizes.min())} to {number(sizes.max())}."
    ) + (f" The fitted interval of steepness leaves out {unlikely}." if unlikely else "")


def fill_page(page: Page, result: Assessment | Run) -> None:
    asked = asked_of(result)
    stock, confidence = cast("Assessment", asked.result), asked.confidence
    seed = model_of(stock).seed
    by_steepness = stock.sensitivity(confidence=confidence)
    page.finding(_about_status(stock, by_steepness, confidence))
    page.finding(about_biomass(stock, confidence))
    page.section(
        "Status", f"Posterior medians with {100 * confidence:g}% intervals. u is the catch over the biomass."
    )
    page.figure(plot_kobe(stock), "The line is the median path, and the cloud is the last year's draws.")
    page.figure(plot_assessment_status(stock, confidence=confidence))
    page.table(stock.reference_points(confidence=confidence), "Reference points", name="reference_points")

    page.section(
        "Status at other values of steepness",
        "Catches and indices seldom tell steepness, yet it sets B_MSY. That is often near a third of B0 "
        "here, and half of it in a Schaefer model, so this model's status is the kinder. Quote the range.",
    )
    page.figure(plot_assessment_steepness(by_steepness))
    page.table(by_steepness, columns=["steepness", "B0", "MSY", *_RATIOS, *QUADRANTS, "converged"])

    page.section("Biomass", "At the start of each year, in the unit of the catches.")
    page.figure(plot_biomass(stock, confidence=confidence, projection=asked.projection))
    table, ratios = stock.biomass(confidence=confidence), model_of(stock).ratios().medians()
    page.table({name: table[name] for name in table.columns} | ratios, most_rows=200)

    page.section("Projections", "Recruitment falls with the stock, which can collapse. Process errors go on.")
    decisions = stock.decision_table(rng=seed) if asked.decisions is None else asked.decisions
    for chance in ("green", "p_overfished", "p_overfishing", "p_collapse"):
        page.figure(plot_assessment_decisions(decisions, chance))
    page.table(decisions, name="decisions")
    if asked.projection is not None:
        page.table(asked.projection, "Under the catches given", columns=MAIN_PROJECTED)

    page.section("Fit to the indices", "A runs test with p below 0.05 marks a trend that the model misses.")
    page.figure(
        plot_assessment_fit(stock, confidence=confidence), "Points are observed, and bands hold repeats."
    )
    page.table(stock.runs_test(), "Runs tests", name="runs_tests")
    page.table(
        stock.predictive_check(rng=seed).statistics,
        "A p near 0 or 1 marks errors unlike the model's.",
        name="predictive_check",
    )
    about_priors = "Where a posterior repeats its prior, the data have said little."
    add_closing_sections(page, asked, about_priors, stock.priors(confidence=confidence))
