"""Plots and the report of anamorphoses and power functions."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fishpower._arrays import Floats, Table
from fishpower._errors import InputError
from fishpower.hermite import Anamorphosis, PowerFunctions
from fishpower.hermite.columns import SHOWN_POWERS, default_grid
from fishpower.hermite.result import Variable
from fishpower.report.draw.mpl import BLUE, COLOURS, GREEN, GREY, ORANGE, label, new_figure, ranked, scatter
from fishpower.report.html.findings import about_spread

if TYPE_CHECKING:
    from fishpower.report.html.page import Page

__all__ = [
    "plot_anamorphosis",
    "plot_conditional_expectations",
    "plot_mean_powers",
    "plot_mean_scores",
    "plot_power_functions",
    "plot_score_clouds",
]

_DEFAULT_VESSELS = 7
_MAX_VESSELS = 24
_MAX_STEPS = 1000
_PANELS_A_ROW = 3
_LINES = ("-", "--", ":", "-.")


def plot_anamorphosis(result: Anamorphosis | PowerFunctions, vessel: object = None) -> Figure:
    """Draw the observed steps under their Hermite series, and the share of the variance by degree.

    Parameters
    ----------
    result : Anamorphosis or PowerFunctions
        Of power functions, the catch and the effort of one vessel are drawn.
    vessel : label, optional
        That vessel. By default it is the reference.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.
    """
    if isinstance(result, Anamorphosis):
        figure, (left, right) = new_figure(columns=2)
        _draw_anamorphosis(left, right, result, "Value")
        return figure
    _require_functions(result)
    vessel = result.reference if vessel is None else vessel
    figure, rows = new_figure(2, 2, height=5.4)
    for (left, right), of in zip(rows, get_args(Variable), strict=True):
        _draw_anamorphosis(left, right, result.anamorphosis(vessel, of), getattr(result._names, of))
    figure.suptitle(f"Vessel {label(vessel)}")
    return figure


def _draw_anamorphosis(left: Axes, right: Axes, fitted: Anamorphosis, name: str) -> None:
    values = fitted.values
    scores = fitted.scores
    grid = np.linspace(scores[0], scores[-1], _MAX_STEPS)
    left.plot(grid, values[np.searchsorted(fitted.cuts, grid)], color=BLUE, label="Observed")
    left.plot(grid, fitted.to_raw(grid), color=ORANGE, linewidth=1, label=f"Degree {fitted.degree}")
    left.set(xlabel="Normal variable", ylabel=label(name))
    left.legend(frameon=False)
    right.plot(np.arange(1, fitted.degree + 1), 100 * fitted.variance_share[1:], "o-", markersize=3)
    right.axhline(100, color=GREY, linewidth=0.8)
    right.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    right.set(xlabel="Degree", ylabel="Variance held (%)")


def plot_score_clouds(result: PowerFunctions, vessels: object = None) -> Figure:
    """Draw each vessel's scores, in the ellipses that hold 50% and 95% of a bi-normal pair with its rho.

    Parameters
    ----------
    result : PowerFunctions
        From `fp.hermite.power_functions`.
    vessels : label or list of labels, optional
        Up to 24. By default the reference and those with the most hauls, seven in all.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.
    """
    shown = _shown(result, vessels)
    figure, panels = _panels(shown, "Catch score", "Effort score")
    turn = np.linspace(0, 2 * np.pi, 200)
    for axes, vessel in zip(panels, shown, strict=True):
        table = result.scores(vessel)
        rho = result.rho[vessel]
        pairs = np.column_stack(_columns(table, "catch_score", "effort_score"))
        distinct, counts = np.unique(pairs, axis=0, return_counts=True)
        if 2 * len(distinct) <= len(pairs) and len(distinct) <= _MAX_STEPS:
            # Tied hauls would hide one another, so the area of a point tells their number.
            areas = counts * min(5, 200 / counts.max())
            axes.scatter(distinct[:, 0], distinct[:, 1], s=areas, alpha=0.6, linewidths=0)
        else:
            scatter(axes, *pairs.T)
        for radius in np.sqrt(-2 * np.log([0.5, 0.05])):
            axes.plot(
                radius * np.cos(turn), radius * np.cos(turn - np.arccos(rho)), color=ORANGE, linewidth=1
            )
        axes.set_title(f"{label(vessel, 18)}, rho {rho:.2f}", fontsize="medium")
    return figure


def plot_mean_scores(result: PowerFunctions, vessels: object = None, *, given: Variable = "catch") -> Figure:
    """Draw mean scores by classes of 0.5 and by groups of 25 hauls, with what bi-normality expects.

    Parameters
    ----------
    result : PowerFunctions
        From `fp.hermite.power_functions`.
    vessels : label or list of labels, optional
        Up to 24. By default the reference and those with the most hauls, seven in all.
    given : {"catch", "effort"}, default "catch"
        The variable along which the other's scores are averaged.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.
    """
    shown = _shown(result, vessels)
    other = "effort" if given == "catch" else "catch"
    figure, panels = _panels(shown, f"{str(given).capitalize()} score", f"Mean {other} score")
    for axes, vessel in zip(panels, shown, strict=True):
        groups = result.mean_scores(vessel, given=given, by="group")
        classes = result.mean_scores(vessel, given=given, by="class")
        axes.plot(*_columns(groups, "score", "estimate"), "x", color=GREEN, ms=4, label="Groups of 25 hauls")
        score, mean, se, expected = _columns(classes, "score", "estimate", "se", "expected")
        axes.errorbar(score, mean, 2 * se, fmt="o", ms=3.5, linewidth=1, label="Classes of 0.5, with 2 se")
        axes.plot(score, expected, color=ORANGE, label="Bi-normal")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def plot_conditional_expectations(result: PowerFunctions, vessels: object = None) -> Figure:
    """Draw E[effort | catch] and E[catch | effort] of each vessel, with their bands.

    Parameters
    ----------
    result : PowerFunctions
        From `fp.hermite.power_functions`.
    vessels : label or list of labels, optional
        Up to 24. By default the reference and those with the most hauls, seven in all.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.
    """
    shown = _shown(result, vessels)
    names = result._names
    figure, (left, right) = new_figure(columns=2, height=4.4)
    for k, vessel in enumerate(shown):
        style = {"color": COLOURS[k % len(COLOURS)], "linestyle": _LINES[k // len(COLOURS)]}
        _draw_curve(
            left, result.curves("effort", vessel=vessel), "catch", 0.1, label=label(vessel, 18), **style
        )
        _draw_curve(right, result.curves("catch", vessel=vessel), "effort", 0.1, **style)
    left.set(xlabel=label(names.catch), ylabel=f"Expected {label(names.effort)}")
    right.set(xlabel=label(names.effort), ylabel=f"Expected {label(names.catch)}")
    figure.legend(loc="outside upper center", ncols=min(len(shown), 4), frameon=False)
    return figure


def plot_power_functions(result: PowerFunctions, vessels: object = None) -> Figure:
    """Draw each vessel's power against the catch, with its band. The reference is the line at 1.

    Parameters
    ----------
    result : PowerFunctions
        From `fp.hermite.power_functions`.
    vessels : label or list of labels, optional
        Up to 24. By default the reference and those with the most hauls, seven in all.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.
    """
    shown = _shown(result, vessels)
    shown = [vessel for vessel in shown if vessel != result.reference] or shown
    grid = default_grid(result._reference_fit.catch)
    figure, panels = _panels(
        shown, label(result._names.catch), f"Power against {label(result.reference, 18)}"
    )
    for axes, vessel in zip(panels, shown, strict=True):
        axes.axhline(1, color=GREY, linewidth=0.8)
        # The vessel's own extremes join the reference's grid, so that its curve runs as far as it is known.
        at = np.union1d(grid, result._fit_of(vessel).catch.values[[0, -1]])
        _draw_curve(axes, result.curves(at=at, vessel=vessel), "catch", 0.2, color=BLUE)
    return figure


def plot_mean_powers(result: PowerFunctions) -> Figure:
    """Draw every vessel's coefficient, from least to greatest, with its interval.

    Beside it are the catch-rate power and the ratio of mean efforts, each against the coefficient.

    Parameters
    ----------
    result : PowerFunctions
        From `fp.hermite.power_functions`.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.
    """
    table = _require_functions(result).powers()
    figure, (axes, beside) = new_figure(columns=2, height=4.2)
    axes.axhline(1, color=GREY, linewidth=0.8)
    ranked(axes, np.asarray(table["vessel"]), *_columns(table, "estimate", "lower", "upper"))
    axes.set_ylabel(f"Power against {label(result.reference, 18)}")
    power, rate, efforts = _columns(table, "estimate", "catch_rate_power", "effort_ratio")
    beside.axline((1, 1), slope=1, color=GREY, linewidth=0.8)
    beside.plot(power, rate, "o", color=ORANGE, markersize=4, label="Catch-rate power")
    beside.plot(power, efforts, "x", color=GREEN, markersize=4, label="Ratio of mean efforts")
    beside.set_xlabel("Power")
    beside.legend(
        frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), columnspacing=0.5, handletextpad=0
    )
    return figure


def _draw_curve(axes: Axes, table: Table, along: str, shade: float, **line: Any) -> None:
    x, estimate, lower, upper = _columns(table, along, "estimate", "lower", "upper")
    axes.fill_between(x, lower, upper, color=line["color"], alpha=shade, linewidth=0)
    axes.plot(x, estimate, marker="o", markersize=2, **line)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 4, 5, 10]))


def _columns(table: Table, *names: str) -> list[Floats]:
    return [np.asarray(table[name], float) for name in names]


def _require_functions(result: object) -> PowerFunctions:
    if not isinstance(result, PowerFunctions):
        raise InputError(
            f"This plot needs the result of fp.hermite.power_functions, and not a {type(result).__name__}."
        )
    return result


def _shown(result: PowerFunctions, vessels: object) -> list[Hashable]:
    """Return the labels of the vessels to draw."""
    selected = _require_functions(result)._fits_of(vessels)
    if vessels is None:
        busiest = sorted(selected, key=lambda fit: (fit is not result._reference_fit, -fit.n_hauls))
        selected = sorted(busiest[:_DEFAULT_VESSELS], key=lambda fit: fit.code)
    if len(selected) > _MAX_VESSELS:
        raise InputError(
            f"One figure holds at most {_MAX_VESSELS} vessels. Name fewer than these {len(selected)}."
        )
    labels = dict(zip(result._fleet.vessels, result.vessels, strict=True))
    return [labels[fit.code] for fit in selected]


def _panels(vessels: list[Hashable], across: str, up: str) -> tuple[Figure, list[Axes]]:
    max_columns = _PANELS_A_ROW + 1 if len(vessels) > 2 * _PANELS_A_ROW else _PANELS_A_ROW
    rows = math.ceil(len(vessels) / max_columns)
    columns = math.ceil(len(vessels) / rows)
    figure, grid = new_figure(rows, columns, height=1.2 + 2.1 * rows, sharex=True, sharey=True, squeeze=False)
    panels = list(grid.flat)
    for spare in range(len(vessels), len(panels)):
        panels[spare].remove()
        panels[spare - columns].tick_params(labelbottom=True)
    for axes, vessel in zip(panels, vessels, strict=False):
        axes.set_title(label(vessel, 22), fontsize="medium")
    figure.supxlabel(across, fontsize="medium")
    figure.supylabel(up, fontsize="medium")
    return figure, panels[: len(vessels)]


def _about_powers(result: PowerFunctions) -> list[str]:
    table = result.powers()
    powers, rates, rho = (np.asarray(table[name], float) for name in ("estimate", "catch_rate_power", "rho"))
    return [
        f"Powers are relative to vessel {result.reference}.",
        about_spread(powers, "the mean of the power function", "vessels"),
        about_spread(rates, "the ratio of catch rates", "vessels"),
        f"The correlation of a vessel's catch and effort, rho, is typically {np.nanmedian(rho):.2f}.",
    ]


def fill_page(page: Page, result: Anamorphosis | PowerFunctions) -> None:
    if isinstance(result, Anamorphosis):
        shares = np.asarray(result.table()["variance_share"], float)
        page.finding(
            f"The series of degree {len(shares) - 1} holds {shares[-1]:.1%} of the variance of "
            f"{result.counts.sum():,} values. The first degree, which is all that a normal variable has, "
            f"holds {shares[min(1, len(shares) - 1)]:.0%}."
        )
        page.section("Anamorphosis", "The values as a function of a standard normal variable.")
        page.figure(plot_anamorphosis(result))
        page.table(result.table(), "Coefficients, in the basis He_n / sqrt(n!)")
        return
    page.finding(*_about_powers(result))
    options = result._options
    bands = f"Bands are pointwise {100 * options.confidence:g}% intervals." if options.se else ""
    page.section(
        "Power functions",
        "Above 1, a vessel's hauls with a given catch took less effort than the reference's. This is not a "
        "ratio of catch rates: where rho is near 0, it compares only the mean efforts. A curve ends where "
        "the observed catches do.",
    )
    if len(result.vessels) > _DEFAULT_VESSELS:
        page.text(f"Plots by vessel show the reference and the {_DEFAULT_VESSELS - 1} with the most hauls.")
    page.figure(plot_power_functions(result), bands)
    page.section("One coefficient a vessel", "The power function, weighted by the frequency of each catch.")
    page.figure(
        plot_mean_powers(result),
        "Where the crosses follow the line and the dots do not, the power compares the lengths of hauls and "
        "not what they catch.",
    )
    page.table(
        result.powers(),
        "catch_rate_power is total catch over total effort, against the reference's. effort_ratio is the "
        "reference's mean effort over the vessel's. overlap is the share of hauls within the reference's "
        "range of catches.",
        columns=SHOWN_POWERS,
        name="powers",
        is_main=True,
    )
    if result._names.strata is not None:
        local = result.local_powers()
        known = ~np.isnan(np.asarray(local["estimate"], float))
        page.section(
            "Local powers", f"{known.sum():,} of {len(known):,} pairs of stratum and vessel have one."
        )
        shown = ("stratum", "vessel", "n", "estimate", "lower", "upper", "catch_rate_power", "rho", "note")
        page.table({name: np.asarray(local[name])[known] for name in shown})
    if result.left_out:
        page.section("Vessels left out")
        page.table({"vessel": list(result.left_out), "reason": list(result.left_out.values())})
    page.section("Conditional expectations")
    page.figure(plot_conditional_expectations(result), bands)
    page.section(
        "Is the pair of scores bi-normal?",
        "The curves rest on it. Each cloud should fill its ellipses, and the means should follow their line.",
    )
    page.figure(plot_score_clouds(result), "Ellipses of 50% and 95%. A larger point stands for tied hauls.")
    page.figure(plot_mean_scores(result), "Effort along catch, on which the power functions rest.")
    page.figure(plot_mean_scores(result, given="effort"), "Catch along effort.")
    page.section(
        "Anamorphoses", "The reference's catch and effort as functions of a standard normal variable."
    )
    page.figure(plot_anamorphosis(result))
