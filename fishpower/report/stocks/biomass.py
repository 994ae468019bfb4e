"""The report of `sample`, and the sections that it shares with that of `assess`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from fishpower._arrays import Table
from fishpower.biomass.beverton_holt.result import Assessment
from fishpower.biomass.constant_recruitment.result import TARGET, Posterior
from fishpower.biomass.posterior import describe
from fishpower.biomass.retrospective import Retrospective
from fishpower.biomass.run import Run
from fishpower.biomass.wording import chance, readable_cells
from fishpower.report.html.findings import with_interval
from fishpower.report.stocks import biomass_charts as charts

if TYPE_CHECKING:
    from fishpower.report.html.page import Page


def add_table(page: Page, table: Table, caption: str = "", **options: Any) -> None:
    """Add a table of a posterior's figures, rounded for reading. Its download keeps every digit."""
    page.table(table, caption, cells=readable_cells(table), **options)


def as_run(result: Posterior | Assessment | Run) -> Run:
    return result if isinstance(result, Run) else Run(result)


def about_biomass(result: Posterior | Assessment, confidence: float) -> str:
    draws = result._pooled("B")
    years = result.years
    found = describe(np.column_stack([draws[:, -1], draws[:, -1] / draws[:, 0]]), confidence)
    last, ratio = (with_interval(*(found[end][k] for end in ("estimate", "lower", "upper"))) for k in (0, 1))
    return (
        f"At the start of {years[-1]} the biomass was {last}, in the unit of the catches: {ratio} times that "
        f"of {years[0]}. These are posterior medians, with {100 * confidence:g}% intervals."
    )


def fill_page(page: Page, given: Posterior | Run) -> None:
    run = as_run(given)
    result = cast("Posterior", run.result)
    confidence = run.confidence
    page.finding(about_biomass(result, confidence))
    page.section(
        "Biomass", f"Posterior medians at the start of each year, with {100 * confidence:g}% intervals."
    )
    page.figure(charts.biomass_chart(result, confidence, run.projection))
    page.figure(
        charts.depletion_chart(result, confidence),
        "K is the level at the start of the series. B0 is the level to which an unfished stock would tend.",
    )
    add_table(page, result.biomass(confidence=confidence), "Biomass", max_rows=200, is_main=True)
    about_target = f"Equilibria. The target, if within reach, is {TARGET:.0%} of B0."
    add_table(page, result._equilibria(TARGET, confidence), about_target, name="equilibria")
    if run.projection is not None:
        page.section(
            "Projection", "Recruitment does not fall however small the stock, so risks are understated."
        )
        add_table(page, run.projection)

    page.section("Fit to the index", "A p near 0 or 1 marks errors unlike those that the model would make.")
    check = result._seeded_check(confidence)
    page.figure(charts.index_fit_chart(check.table, confidence))
    add_table(page, check.statistics)
    add_closing_sections(page, run, "Where a posterior reaches a grey bound, the prior shapes the result.")


def add_closing_sections(page: Page, run: Run, about_priors: str, priors: Table | None = None) -> None:
    """Add the retrospective, the priors and the chains."""
    result = run.result
    if run.retrospective is not None:
        _add_retrospective(page, result, run.retrospective)

    page.section("Priors and posteriors", about_priors)
    page.figure(
        charts.priors_chart(result),
        "On a log axis the density is that of the logarithm, in which a uniform prior rises.",
    )
    if priors is not None:
        add_table(page, priors, name="priors")
    add_table(page, result.parameters(confidence=run.confidence), max_rows=200, name="parameters")
    page.section("Chains", "One colour a chain. They should overlap, with no drift.")
    page.figure(charts.traces_chart(result))
    page.facts({f"Accepted: {move}": chance(rate) for move, rate in result.acceptance.items()})


def _add_retrospective(page: Page, result: Posterior | Assessment, retrospective: Retrospective) -> None:
    page.section(
        "Retrospective",
        "The fit again, with the last years left out one by one. Mohn's rho is the mean relative gap between "
        "a shorter fit's last year and the full fit: beyond about 0.2 either way, new data keep revising it.",
    )
    for message in retrospective.warnings:
        page.text(message)
    page.figure(charts.retrospective_chart(retrospective))
    if (hindcast := charts.hindcast_chart(result, retrospective)) is not None:
        page.figure(
            hindcast,
            "Each shorter fit forecasts the next year's index. A MASE below 1 is better than repeating the "
            "index's previous value.",
        )
        add_table(page, retrospective.mase, "n is the number of values forecast.", name="mase")
        add_table(page, retrospective.hindcast, name="hindcast")
