"""Plots of what each term does to the index. Each takes a fit, or the result of fp.diagnose."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fishpower._arrays import Array
from fishpower._result import model_of
from fishpower.logbook.design import Columns
from fishpower.power.diagnostics import Diagnostics, diagnose
from fishpower.power.diagnostics.influence import Layout
from fishpower.power.diagnostics.model import DiagnosticModel
from fishpower.power.result import Fit
from fishpower.report import style

_MOST_LEVELS = 40
_GROUPS = 25


def plot_terms(fit: Fit | Diagnostics) -> Figure:
    """Draw the share of the deviance that each term explains as it is added."""
    table = diagnose(fit).terms()
    names, shares = list(table["term"])[1:], 100 * np.asarray(table["explained"])[1:]
    figure, axes = style.new_figure(height=1 + 0.35 * len(names))
    bars = axes.barh(range(len(names)), shares, left=np.cumsum(shares) - shares, color=style.BLUE)
    axes.bar_label(bars, [f"{share:.1f}%" for share in shares], padding=3, fontsize="small")
    axes.set_yticks(range(len(names)), [style.label(name, 24) for name in names])
    axes.set(xlabel="Deviance explained (%)", xlim=(0, 100), ylim=(len(names) - 0.4, -0.6))
    return figure


def plot_steps(fit: Fit | Diagnostics) -> Figure:
    """Draw the index as each term is added, from the year alone to the whole model."""
    checks = diagnose(fit)
    table, years = checks.steps(), _when(model_of(checks))
    lines = np.asarray(table["estimate"]).reshape(-1, len(years))
    names = list(table["term"])[:: len(years)]
    figure, axes = style.new_figure()
    style.series(axes, years, lines[0], name=f"{names[0]} alone", colour=style.GREY, linestyle="--")
    for step, colour in zip(range(1, len(lines)), cycle(style.COLOURS[1:])):
        is_last = step == len(lines) - 1
        look: dict[str, Any] = {"colour": style.BLUE, "linewidth": 2} if is_last else {"colour": colour}
        style.series(axes, years, lines[step], name=f"+ {names[step]}", **look)
    style.year_axis(axes)
    axes.set(ylabel="Relative abundance", ylim=(0, None))
    _legend(axes)
    return figure


def plot_influence(fit: Fit | Diagnostics) -> Figure:
    """Draw each term's influence by year. Above 1, it raised that year's nominal CPUE."""
    checks = model_of(diagnose(fit))
    figure, axes = style.new_figure()
    axes.axhline(1, color=style.GREY, linewidth=1)
    for (term, own), colour in zip(checks.influences.items(), cycle(style.COLOURS)):
        if own.n:
            style.series(
                axes, _when(checks), np.exp(own.delta), name=checks.fit.design.term_names[term], colour=colour
            )
    style.year_axis(axes)
    axes.set(ylabel="Influence")
    style.log_axis(axes)
    _legend(axes)
    return figure


def _when(checks: DiagnosticModel) -> Array:
    timing = checks.timing
    return checks.years if timing is None or timing.fractions is None else timing.times


def _legend(axes: Axes) -> None:
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def plot_cdi(fit: Fit | Diagnostics, term: Columns = "vessel") -> Figure:
    """Draw a term's coefficients, the share of each year's rows at each of them, and its influence.

    Levels go from the least coefficient to the greatest, and more than 40 are gathered into 25 groups.
    """
    checks = model_of(diagnose(fit))
    position, years = checks.fit.design.find(term), checks.years
    layout, name = checks.layout(position), checks.fit.design.term_names[position]
    figure, ((top, unused), (bubbles, side)) = style.new_figure(
        2, 2, height=5.6, sharex="col", sharey="row", width_ratios=[4, 1], height_ratios=[1, 2]
    )
    unused.remove()
    if position < len(checks.fit.levels):
        order = np.argsort(layout.log_effect)
        order = order[np.isfinite(layout.log_effect[order])]
        shown = Layout(layout.levels[order], layout.log_effect[order], layout.counts[:, order])
    else:
        order, shown = None, layout._replace(levels=np.array([f"{mean:.4g}" for mean in layout.levels]))

    if len(shown.levels) > _MOST_LEVELS:
        starts = np.linspace(0, len(shown.levels), _GROUPS, endpoint=False).astype(int)
        counts, rows = np.add.reduceat(shown.counts, starts, axis=1), shown.counts.sum(axis=0)
        effects = np.add.reduceat(rows * shown.log_effect, starts) / counts.sum(axis=0)
        at = np.arange(1, _GROUPS + 1)
        bubbles.set_xlabel(f"{style.label(name)}: {len(rows):,} levels in {_GROUPS} groups, by coefficient")
    else:
        counts, effects, at = shown.counts, shown.log_effect, np.arange(len(shown.levels))
        style.name_ticks(bubbles, shown.levels, at)
        bubbles.set_xlabel(style.label(name))
        style.make_room_for_names(figure, bubbles)
        if order is not None:
            table = checks.result.effects(term)
            top.vlines(at, *(np.asarray(table[end])[order] for end in ("lower", "upper")), color=style.BLUE)
    top.axhline(1, color=style.GREY, linewidth=1)
    top.plot(at, np.exp(effects), "o", color=style.BLUE, markersize=4)
    top.set_ylabel("Coefficient")
    style.log_axis(top)

    year, level = counts.nonzero()
    shares = counts[year, level] / layout.counts.sum(axis=1)[year]
    widest = min(24, 430 / len(at), max(240 / len(years), 5))  # in points; only very many steps overlap
    bubbles.scatter(
        at[level], year, shares / shares.max() * widest**2, color=style.BLUE, alpha=0.6, linewidths=0
    )
    every = -(-len(years) // 20)
    bubbles.set_yticks(
        range(0, len(years), every), [style.label(own, 12) for own in years[::every]], fontsize="small"
    )
    bubbles.set(ylabel="Year", ylim=(-0.7, len(years) - 0.3))
    side.axvline(1, color=style.GREY, linewidth=1)
    side.plot(
        np.exp(checks.influences[position].delta), range(len(years)), "o-", color=style.ORANGE, markersize=3
    )
    low, high = side.get_xlim()
    side.set(xlabel="Influence", xlim=(min(low, 0.88), max(high, 1.12)))
    side.locator_params(axis="x", nbins=3)
    return figure


def plot_presence(fit: Fit | Diagnostics) -> Figure:
    """Draw a delta fit's share of rows with a catch by year, as observed and standardised."""
    checks = diagnose(fit)
    table, years = checks.presence(), _when(model_of(checks))
    figure, axes = style.new_figure(height=3)
    style.series(axes, years, table["standardised"], name="Standardised")
    style.series(axes, years, table["observed"], name="Observed", colour=style.GREY, linestyle="--")
    style.year_axis(axes)
    axes.set(ylabel="Share of rows with a catch", ylim=(0, None))
    axes.legend(frameon=False)
    return figure
