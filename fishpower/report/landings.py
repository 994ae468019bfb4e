"""Plots of numbers at length and of a length cohort analysis."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fishpower._arrays import Table
from fishpower._errors import InputError
from fishpower.landings import CohortAnalysis, NumbersAtLength, RaisedSamples
from fishpower.report.draw.mpl import BLUE, COLOURS, GREY, label, new_figure, series
from fishpower.report.html.findings import number, with_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from fishpower.report.html.page import Page

__all__ = [
    "plot_cohort",
    "plot_mortality_by_gear",
    "plot_numbers_at_length",
    "plot_terminal_sensitivity",
    "plot_variance_stages",
]

_LENGTH = "Length (lower bound of the class; the last is open)"
_MORTALITY = "F, a year"
_MAX_LINES = len(COLOURS)


def plot_numbers_at_length(result: NumbersAtLength, *, by: str | None = None) -> Figure:
    """Draw the numbers landed by class with their intervals, in all or by a column of the strata.

    Parameters
    ----------
    result : NumbersAtLength
        From raise_samples or, without `by`, from load_numbers.
    by : str, optional
        A column of the strata, such as "gear". By default all landings are drawn together.

    Returns
    -------
    matplotlib.figure.Figure
        A bar for each class, or a line for each level of `by`.
    """
    _require(result, NumbersAtLength if by is None else RaisedSamples, "raise_samples")
    figure, axes = new_figure()
    if by is not None and isinstance(result, RaisedSamples):
        _lines(axes, result.by(by), by, len(result.numbers))
    else:
        bounds = result.lower_lengths
        table = result.table
        widths = np.diff(bounds)
        widths = np.append(widths, widths[-1] if len(widths) else 1)
        axes.bar(bounds, result.numbers, 0.94 * widths, align="edge", color=BLUE, alpha=0.55)
        axes.vlines(
            bounds + 0.47 * widths,
            np.asarray(table["lower"]),
            np.asarray(table["upper"]),
            color="black",
            lw=1,
        )
    _finish(axes, "Fish landed")
    return figure


def plot_variance_stages(result: RaisedSamples) -> Figure:
    """Draw each stage's share of the variance in each class.

    Parameters
    ----------
    result : RaisedSamples
        From raise_samples with se="three-stage".

    Returns
    -------
    matplotlib.figure.Figure
        A stacked bar for each class.
    """
    _require(result, RaisedSamples, "raise_samples")
    table = result._shown_stages()
    figure, axes = new_figure()
    width = 0.9 * np.diff(result.lower_lengths).min() if len(result.numbers) > 1 else 1
    below = np.zeros(len(result.numbers))
    for stage, colour in zip(list(table.columns)[1:], COLOURS, strict=False):
        if (share := np.nan_to_num(np.asarray(table[stage]))).any():
            axes.bar(
                result.lower_lengths, share, width, bottom=below, align="edge", color=colour, label=stage
            )
            below = below + share
    axes.set(xlabel=_LENGTH, ylabel="Share of the variance", ylim=(0, 1))
    if below.any():
        figure.legend(loc="outside right upper", frameon=False, reverse=True)
    return figure


def plot_cohort(result: CohortAnalysis) -> Figure:
    """Draw N, F and, if there is a length-weight relation, biomass by class, with their intervals.

    Parameters
    ----------
    result : CohortAnalysis
        From cohort_analysis.

    Returns
    -------
    matplotlib.figure.Figure
        One panel a quantity. That of F also marks M.
    """
    _require(result, CohortAnalysis, "cohort_analysis")
    names = {"N": "Fish reaching the length", "F": _MORTALITY, "biomass": "Mean biomass"}
    shown = [name for name in names if name in result._estimates]
    figure, panels = new_figure(len(shown), sharex=True, height=1 + 2 * len(shown))
    for axes, name in zip(panels, shown, strict=True):
        estimate, _, lower, upper = result._estimates[name]
        series(axes, result.lower_lengths, estimate, lower, upper)
        _finish(axes, names[name])
        axes.label_outer()
    panels[1].axhline(result.parameters["M"], color=GREY, linestyle="--", linewidth=1, label="M")
    panels[1].legend(frameon=False)
    return figure


def plot_mortality_by_gear(result: CohortAnalysis) -> Figure:
    """Draw each gear's F by class, with its interval.

    Parameters
    ----------
    result : CohortAnalysis
        From cohort_analysis, of catches by gear.

    Returns
    -------
    matplotlib.figure.Figure
        A line and a band for each gear.
    """
    _require(result, CohortAnalysis, "cohort_analysis")
    table = result.F_by_gear
    figure, axes = new_figure()
    _lines(axes, table, "gear", len(result.F))
    _finish(axes, _MORTALITY)
    return figure


def plot_terminal_sensitivity(result: CohortAnalysis) -> Figure:
    """Draw F with the plus group starting at several lengths, and the recruits for every such choice.

    Parameters
    ----------
    result : CohortAnalysis
        From cohort_analysis.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels: F by length, and the recruits by the start of the plus group.
    """
    _require(result, CohortAnalysis, "cohort_analysis")
    table = result.terminal_sensitivity()
    terminal, length, N, F = (np.asarray(table[name]) for name in ("terminal_length", "length", "N", "F"))
    figure, (left, right) = new_figure(columns=2)
    choices = np.unique(terminal)
    for choice, colour in zip(choices[:: -max(1, len(choices) // 6)][:4], COLOURS, strict=False):
        rows = terminal == choice
        series(left, length[rows], F[rows], name=f"{choice:g}", colour=colour)
    left.legend(title="Plus group from", frameon=False, fontsize="small")
    _finish(left, _MORTALITY, "Length")
    first = length == length[0]
    series(right, terminal[first], N[first])
    _finish(right, f"Fish reaching {length[0]:g}", "Start of the plus group")
    right.set_ylim(top=1.1 * N[first].max())
    return figure


def _about_numbers(result: NumbersAtLength) -> str:
    total = result.numbers.sum()
    variance = result.covariance.sum()
    commonest = result.numbers.argmax()
    if not total > 0:
        return "No fish were raised."
    cv = f" (CV {np.sqrt(variance) / total:.1%})" if variance >= 0 else ""
    raised = result.landed_weight / (result.landed_weight + result.unsampled_weight)
    covers = f", which is {raised:.1%} of the landings" if result.unsampled_weight else ""
    return (
        f"About {number(total)} fish were landed{cv}, in a weight of {number(result.landed_weight)}{covers}. "
        f"The commonest class starts at a length of {result.lower_lengths[commonest]:g}, and holds "
        f"{result.numbers[commonest] / total:.0%} of them."
    )


def _about_cohort(result: CohortAnalysis) -> str:
    """Return the report's main finding. The plus group is left out: its F is set by the terminal F/Z."""
    table = result.table
    lengths = result.lower_lengths
    peak = int(np.nanargmax(result.F[:-1])) if len(lengths) > 1 else 0

    def spelled(name: str, k: int) -> str:
        return with_interval(*(np.asarray(table[name + end], float)[k] for end in ("", "_lower", "_upper")))

    return (
        f"Fishing mortality is highest in the class from {lengths[peak]:g}, at {spelled('F', peak)} a year, "
        f"against a natural mortality of {result.parameters['M']:g}. Each year {spelled('N', 0)} fish reach "
        f"a length of {lengths[0]:g}, and {result.catches.sum() / result.N[0]:.0%} of them are caught in the "
        "end."
    )


def fill_page(page: Page, result: NumbersAtLength | CohortAnalysis) -> None:
    """Add the plots and tables of either result to a report."""
    intervals = f"{100 * result.confidence:g}% intervals"
    if isinstance(result, CohortAnalysis):
        page.finding(_about_cohort(result))
        page.section("Numbers and mortality", "They hold for a stock in a steady state.")
        page.figure(plot_cohort(result), f"Estimates by length class, with {intervals}.")
        shown = ["length", "catch", "N", "N_se", "F", "F_se", "Z", "biomass"]
        page.table(
            result.table,
            columns=[name for name in shown if name in result.table.columns],
            name="cohort",
            is_main=True,
        )
        if result.gears:
            page.section("Fishing mortality by gear", "F is divided as the catch of each class is.")
            page.figure(plot_mortality_by_gear(result), f"Each gear's F, with {intervals}.")
        page.section("Choice of the plus group", "Trust the classes in which the curves agree.")
        page.figure(plot_terminal_sensitivity(result), "The analysis repeated at the same terminal F/Z.")
        return
    page.finding(_about_numbers(result))
    page.section("Numbers at length")
    page.figure(plot_numbers_at_length(result), f"Fish landed in each class, with {intervals}.")
    page.table(result.table, is_main=True)
    if not isinstance(result, RaisedSamples):
        return
    for column, labels in result._strata.labels.items():
        if 1 < len(set(labels.tolist())) <= _MAX_LINES:
            page.figure(plot_numbers_at_length(result, by=column), f"By {column}, with {intervals}.")
    if result._stages:
        page.section(
            "Where the variance comes from", "More sampling pays most at the stage with the largest share."
        )
        page.figure(plot_variance_stages(result))
    page.section("Strata")
    page.table(result._shown_strata())
    if result._borrowed_weight:
        page.section(
            "Landings raised from other strata", "The errors take their fish to be like the lenders'."
        )
        page.table(result.borrowed)
    if result.unsampled_weight:
        page.section("Landings with no sample", "These are not in the numbers.")
        page.table(result.unsampled)


def _lines(axes: Axes, table: Table, column: str, n_classes: int) -> None:
    """Draw a line with its band for each level of a column, whose rows run through the classes."""
    names = np.asarray(table[column])[::n_classes]
    values = [
        np.asarray(table[name]).reshape(-1, n_classes) for name in ("length", "estimate", "lower", "upper")
    ]
    for k, name in enumerate(names):
        dashes = ("-", "--", ":")[k // len(COLOURS) % 3]
        series(
            axes,
            *(by_level[k] for by_level in values),
            name=str(name),
            colour=COLOURS[k % len(COLOURS)],
            ls=dashes,
        )
    axes.legend(title=label(column), frameon=False, ncols=1 + len(names) // 10)


def _finish(axes: Axes, ylabel: str, xlabel: str = _LENGTH) -> None:
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter("{x:,.10g}")


def _require(result: object, kind: type, maker: str) -> None:
    if not isinstance(result, kind):
        raise InputError(f"This plot needs the result of fp.landings.{maker}, not a {type(result).__name__}.")
