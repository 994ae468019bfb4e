"""Charts of what each term does to the index."""

from __future__ import annotations

from itertools import cycle

import numpy as np

from fishpower._arrays import Array
from fishpower.logbook.design import Columns
from fishpower.model.effects import TableOptions
from fishpower.power.diagnostics.influence import Layout
from fishpower.power.diagnostics.model import DiagnosticModel
from fishpower.power.diagnostics.steps import step_columns
from fishpower.report.chart import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    Axis,
    Bubbles,
    Chart,
    Line,
    Panel,
    Rule,
    Spikes,
    shortened,
    years,
)
from fishpower.report.effects import abundance_panel

_MOST_LEVELS = 40
_GROUPS = 25


def steps_chart(checks: DiagnosticModel) -> Chart:
    table, at = step_columns(checks.steps, checks.years), _when(checks)
    lines = np.asarray(table["estimate"]).reshape(-1, len(at))
    names, panel = list(table["term"])[:: len(at)], abundance_panel()
    panel.legend = "beside"
    panel.series(at, lines[0], name=f"{names[0]} alone", colour=GREY, dashed=True)
    for step, colour in zip(range(1, len(lines)), cycle(COLOURS[1:])):
        colour, width = (BLUE, 2) if step == len(lines) - 1 else (colour, 1.5)
        panel.series(at, lines[step], name=f"+ {names[step]}", colour=colour, width=width)
    return Chart([[panel]])


def influence_chart(checks: DiagnosticModel) -> Chart:
    panel = Panel(years(), Axis("Influence", log=True), [Rule(1)], "beside")
    for (term, own), colour in zip(checks.influences.items(), cycle(COLOURS)):
        if own.n:
            panel.series(
                _when(checks), np.exp(own.delta), name=checks.fit.design.term_names[term], colour=colour
            )
    return Chart([[panel]])


def _when(checks: DiagnosticModel) -> Array:
    timing = checks.timing
    return checks.years if timing is None or timing.fractions is None else timing.times


def cdi_chart(checks: DiagnosticModel, term: Columns) -> Chart:
    position, steps = checks.fit.design.find(term), np.arange(len(checks.years))
    layout, name = checks.layout(position), shortened(checks.fit.design.term_names[position])
    levels, times = Axis(name), Axis("Year", low=-0.7, high=len(steps) - 0.3)
    times.name(checks.years, steps, 20)
    top = Panel(levels, Axis("Coefficient", log=True))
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
        levels.title, levels.whole = f"{name}: {len(rows):,} levels in {_GROUPS} groups, by coefficient", True
    else:
        counts, effects, at = shown.counts, shown.log_effect, np.arange(len(shown.levels))
        levels.name(shown.levels, at)
        if order is not None:
            table = checks.fit.effect_columns(position, TableOptions())
            top.add(Spikes(at, np.asarray(table["lower"])[order], np.asarray(table["upper"])[order]))
    top.add(Rule(1), Line(at, np.exp(effects), width=0, dot=5))

    year, level = counts.nonzero()
    shares = counts[year, level] / layout.counts.sum(axis=1)[year]
    widest = min(24, 430 / len(at), max(240 / len(steps), 5))  # in points; only very many steps overlap
    bubbles = Panel(levels, times, [Bubbles(at[level], year, widest * np.sqrt(shares / shares.max()))])
    influence = Line(np.exp(checks.influences[position].delta), steps, ORANGE, dot=4)
    side = Panel(Axis("Influence", at_least=(0.88, 1.12)), times, [Rule(1, upright=True), influence])
    return Chart([[top, None], [bubbles, side]], 5.6, widths=[4, 1], heights=[1, 2])


def presence_chart(checks: DiagnosticModel) -> Chart:
    table, at = checks.presence_columns(), _when(checks)
    panel = Panel(years(), Axis("Share of rows with a catch", low=0))
    panel.series(at, table["standardised"], name="Standardised")
    panel.series(at, table["observed"], name="Observed", colour=GREY, dashed=True)
    return Chart([[panel]], 3)
