"""The report of `sample`, and the sections that it shares with that of `assess`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from fishpower._arrays import Table
from fishpower._result import model_of
from fishpower.biomass.constant_recruitment.posterior import TARGET
from fishpower.biomass.posterior import SampledModel, describe
from fishpower.biomass.result import Posterior, Sampled
from fishpower.biomass.retrospective import Retrospective
from fishpower.biomass.run import Run, RunModel
from fishpower.biomass.wording import chance, readable_cells
from fishpower.report.html.findings import with_interval
from fishpower.report.stocks import biomass_charts as charts

if TYPE_CHECKING:
    from fishpower.report.html.page import Page


def add_table(page: Page, table: Table, caption: str = "", **options: Any) -> None:
    """Add a table of a posterior's figures, rounded for reading. Its download keeps every digit."""
    page.table(table, caption, cells=readable_cells(table), **options)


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
    posterior = cast("Posterior", asked.result)
    model = model_of(posterior)
    confidence = asked.confidence
    page.finding(about_biomass(posterior, confidence))
    page.section(
        "Biomass", f"Posterior medians at the start of each year, with {100 * confidence:g}% intervals."
    )
    page.figure(charts.biomass_chart(posterior, confidence, asked.projection))
    page.figure(
        charts.depletion_chart(posterior, confidence),
        "K is the level at the start of the series. B0 is the level to which an unfished stock would tend.",
    )
    add_table(page, model.biomass(confidence), "Biomass", most_rows=200, is_main=True)
    about_target = f"Equilibria. The target, if within reach, is {TARGET:.0%} of B0."
    add_table(page, model.equilibria(TARGET, confidence), about_target, name="equilibria")
    if asked.projection is not None:
        page.section(
            "Projection", "Recruitment does not fall however small the stock, so risks are understated."
        )
        add_table(page, asked.projection)

    page.section("Fit to the index", "A p near 0 or 1 marks errors unlike those that the model would make.")
    check = model.usual_check(confidence)
    page.figure(charts.index_fit_chart(check.table, confidence))
    add_table(page, check.statistics)
    add_closing_sections(page, asked, "Where a posterior reaches a grey bound, the prior shapes the result.")


def add_closing_sections(page: Page, asked: RunModel, about_priors: str, priors: Table | None = None) -> None:
    """Add the retrospective, the priors and the chains."""
    model = model_of(asked.result)
    if asked.retrospective is not None:
        _add_retrospective(page, model, asked.retrospective)

    page.section("Priors and posteriors", about_priors)
    page.figure(
        charts.priors_chart(model),
        "On a log axis the density is that of the logarithm, in which a uniform prior rises.",
    )
    if priors is not None:
        add_table(page, priors, name="priors")
    add_table(page, model.parameters(asked.confidence), most_rows=200, name="parameters")
    page.section("Chains", "One colour a chain. They should overlap, with no drift.")
    page.figure(charts.traces_chart(model))
    page.facts({f"Accepted: {move}": chance(rate) for move, rate in model.acceptance.items()})


def _add_retrospective(page: Page, model: SampledModel, retrospective: Retrospective) -> None:
    page.section(
        "Retrospective",
        "The fit again, with the last years left out one by one. Mohn's rho is the mean relative gap between "
        "a shorter fit's last year and the full fit: beyond about 0.2 either way, new data keep revising it.",
    )
    for message in retrospective.warnings:
        page.text(message)
    page.figure(charts.retrospective_chart(retrospective))
    if (hindcast := charts.hindcast_chart(model, retrospective)) is not None:
        page.figure(
            hindcast,
            "Each shorter fit forecasts the next year's index. A MASE below 1 is better than repeating the "
            "index's previous value.",
        )
        add_table(page, retrospective.mase, "n is the number of values forecast.", name="mase")
        add_table(page, retrospective.hindcast, name="hindcast")
