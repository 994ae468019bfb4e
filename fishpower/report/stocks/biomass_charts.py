"""The charts of `sample`. Those of biomass, priors, chains and the retrospective serve `assess` too."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fishpower._arrays import Array, Floats, Table
from fishpower._result import column_names_of
from fishpower.biomass.beverton_holt.result import Assessment
from fishpower.biomass.beverton_holt.status import RATIOS
from fishpower.biomass.constant_recruitment.result import Posterior
from fishpower.biomass.priors import LogUniform, Prior, Share, Uniform
from fishpower.biomass.retrospective import Retrospective
from fishpower.report.draw.chart import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    ORANGE,
    Axis,
    Bars,
    Chart,
    Line,
    Panel,
    Rule,
    shortened,
    swatch,
    years,
)

_MAX_TRACED = 400
_MAX_TRACES = 8
_HISTOGRAM_CLASSES = 50
_YEARS_BEFORE_A_HINDCAST = 10


def add_band(panel: Panel, table: Table, name: str | None = None, colour: str = BLUE) -> None:
    """Add a table's estimate by year, with its interval."""
    ends = (table["lower"], table["upper"])
    panel.series(table["year"], table["estimate"], *ends, name=name, colour=colour, dotted=False)


def rows_where(table: Table, column: str, value: object) -> dict[str, Array]:
    """Return the rows of a pandas or polars table that have a value in a column."""
    kept = np.asarray(table[column]) == value
    return {name: np.asarray(table[name])[kept] for name in column_names_of(table)}


def grid_of(panels: Sequence[Panel], columns: int, row_height: float) -> Chart:
    """Return panels in rows of so many, with empty cells at the end of the last."""
    columns = min(columns, len(panels))
    cells = [*panels, *[None] * (-len(panels) % columns)]
    rows = [cells[first : first + columns] for first in range(0, len(cells), columns)]
    return Chart(rows, height=0.8 + row_height * len(rows))


def biomass_chart(result: Posterior | Assessment, confidence: float, projection: Table | None) -> Chart:
    panel = Panel(years(), Axis("Biomass and catch", low=0), legend="above")
    panel.columns(result.years, result._data.catch, GREY, alpha=0.45, name="Catch")
    add_band(panel, result.biomass(confidence=0.5))
    add_band(panel, result.biomass(confidence=confidence), f"Biomass, 50% and {100 * confidence:g}% bands")
    if projection is not None:
        panel.columns(projection["year"], projection["catch"], ORANGE, alpha=0.3)
        add_band(panel, projection, "Projection", ORANGE)
    return Chart([[panel]], height=4.2)


def depletion_chart(result: Posterior, confidence: float) -> Chart:
    depletion = Panel(years(), Axis("Depletion", low=0))
    add_band(depletion, result.depletion("K", confidence=confidence), "B / K")
    add_band(depletion, result.depletion("B0", confidence=confidence), "B / B0", ORANGE)
    harvest = Panel(years(), Axis("Harvest rate", low=0))
    add_band(harvest, result.harvest_rate(confidence=confidence))
    return Chart([[depletion, harvest]])


def index_fit_chart(table: Table, confidence: float) -> Chart:
    """Chart the table of a predictive check of `sample`."""
    time = years()
    index = Panel(time, Axis("Index", low=0))
    add_band(index, table, f"Model, with {100 * confidence:g}% of repeats")
    year = np.asarray(table["year"])
    index.add(Line(year, np.asarray(table["observed"]), INK, width=0, dot=4, name="Observed"))
    errors = Panel(time, Axis("Error, in SDs"), legend="beside")
    errors.columns(year - 0.2, table["residual"], BLUE, width=0.4, name="Index")
    errors.columns(year + 0.2, table["process_error"], ORANGE, width=0.4, name="Process")
    errors.add(Rule(0))
    return Chart([[index], [errors]], height=5.5, heights=[2, 1])


def _name_of(parameter: str) -> str:
    kind, _, index = parameter.partition("[")
    if index and kind != "B":
        return f"{kind.removeprefix('observation_')}, {shortened(index[:-1], 22)}"
    return "steepness" if kind == "h" else parameter.replace("_", " ")


def priors_chart(result: Posterior | Assessment) -> Chart:
    panels = [
        _prior_panel(name, prior, result._estimated[name].ravel())
        for name, prior in result._model.priors.items()
    ]
    panels[0].add(swatch("Posterior", BLUE, alpha=0.55), Line((), (), ORANGE, name="Prior"))
    return grid_of(panels, 3, 2.4 if len(panels) <= 6 else 1.9)


def _prior_panel(name: str, prior: Prior, draws: Floats) -> Panel:
    """Return a posterior beside its prior. But for shares, the density is that of the logarithm."""
    panel = Panel(y=Axis(low=0, is_bare=True), legend="above")
    if isinstance(prior, Share):
        heights, edges = np.histogram(draws, _HISTOGRAM_CLASSES, density=True)
        grid = np.linspace(prior.low, 1, 202)[1:-1]
        panel.x = Axis(_name_of(name), low=prior.low, high=1)
        panel.add(Bars(edges, heights), Line(grid, prior.density(grid), ORANGE))
        return panel
    heights, edges = np.histogram(np.log(draws), _HISTOGRAM_CLASSES, density=True)
    # The prior is shown near the posterior only: all of a vague one would squeeze that to a line.
    margin = 0.4 * (edges[-1] - edges[0])
    grid = np.exp(np.linspace(edges[0] - margin, edges[-1] + margin, 400))
    panel.x = Axis(_name_of(name), log=True, low=grid[0], high=grid[-1], max_ticks=4)
    panel.add(Bars(np.exp(edges), heights), Line(grid, grid * prior.density(grid), ORANGE))
    if isinstance(prior, Uniform | LogUniform):
        bounds = [bound for bound in (prior.low, prior.high) if grid[0] < bound < grid[-1]]
        panel.add(*(Rule(bound, upright=True) for bound in bounds))
    return panel


def traces_chart(result: Posterior | Assessment) -> Chart:
    # Those of many indices would fill pages, and their R-hat is in the table of parameters.
    traced = dict(list(result._estimated.items())[:_MAX_TRACES])
    traced[f"B[{result.years[-1]}]"] = result.draws["B"][..., -1]
    n_draws = result._settings.draws
    shown = np.arange(0, n_draws, -(-n_draws // _MAX_TRACED))
    draw = Axis("Draw")
    panels = []
    for name, chains in traced.items():
        panel = Panel(draw, Axis(log=True, max_ticks=4), title=_name_of(name))
        for k, chain in enumerate(chains):
            panel.add(Line(shown, chain[shown], COLOURS[k % len(COLOURS)], width=0.5, alpha=0.7))
        panels.append(panel)
    return grid_of(panels, 2, 1.5)


def retrospective_chart(retrospective: Retrospective) -> Chart:
    """Chart each shorter fit over the full one: the biomass, and an assessment's two status ratios."""
    table = retrospective.table
    last_years = np.unique(np.asarray(table["last_year"]))[::-1]
    fits = [rows_where(table, "last_year", last_year) for last_year in last_years]
    time = years()
    panels = []
    for quantity, rho in retrospective.mohn_rhos.items():
        title = f"Mohn's rho {rho:+z.2f}" if np.isfinite(rho) else "No Mohn's rho: nothing was caught"
        panel = Panel(time, Axis(RATIOS.get(quantity, "Biomass"), low=0), legend="above", title=title)
        is_biomass = quantity == "biomass"
        column = "estimate" if is_biomass else quantity
        if is_biomass:
            add_band(panel, fits[0], "All years")
        else:
            panel.add(Rule(1), Line(fits[0]["year"], fits[0][column]))
        for peel, fit in enumerate(fits[1:]):
            colour = COLOURS[1 + peel % (len(COLOURS) - 1)]
            name = f"To {fit['year'][-1]}" if is_biomass else None
            panel.add(Line(fit["year"], fit[column], colour, width=1.1, name=name))
            panel.add(Line(fit["year"][-1:], fit[column][-1:], colour, width=0, dot=5))
        panels.append(panel)
    return grid_of(panels, 1, 3.4 if len(panels) == 1 else 2.3)


def hindcast_chart(result: Posterior | Assessment, retrospective: Retrospective) -> Chart | None:
    """Chart the last values of each index with their forecasts, if any index has one."""
    panels: list[Panel] = []
    for name, mase in zip(retrospective.mase["index"], retrospective.mase["mase"], strict=True):
        hindcast = rows_where(retrospective.hindcast, "index", name)
        if not len(hindcast["year"]):
            continue
        index = result._data.indices[name]
        shown = index.observed & (index.years >= hindcast["year"][0] - _YEARS_BEFORE_A_HINDCAST)
        title = f"{shortened(name, 24)}: MASE {mase:.2f}" if np.isfinite(mase) else shortened(name)
        panel = Panel(years(), Axis("Index"), legend="above", title=title)
        is_first = not panels
        panel.series(
            index.years[shown], index.index[shown], name="Observed" if is_first else None, colour=INK
        )
        forecast = "Forecast a year before" if is_first else None
        panel.add(Line(hindcast["year"], hindcast["predicted"], ORANGE, width=0, dot=7, name=forecast))
        panels.append(panel)
    return grid_of(panels, 2, 2.3) if panels else None
