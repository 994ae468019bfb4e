"""The report of a stock assessment."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from fishpower._result import model_of
from fishpower._text import number
from fishpower.biomass.beverton_holt.posterior import AssessmentModel
from fishpower.biomass.beverton_holt.result import Assessment
from fishpower.biomass.beverton_holt.sensitivity import START, STEEPNESS, Assumption
from fishpower.biomass.beverton_holt.settled import NOT_SETTLED
from fishpower.biomass.beverton_holt.status import MAIN_PROJECTED, RATIOS
from fishpower.biomass.beverton_holt.summary import AGREEMENT_IS_NO_PROOF, FIRST_LOOK, ONLY_ASSUMED
from fishpower.biomass.run import Run, RunModel
from fishpower.biomass.wording import chance
from fishpower.report.html.findings import with_interval
from fishpower.report.stocks import assessment_charts as charts
from fishpower.report.stocks.biomass import about_biomass, add_closing_sections, add_table, asked_of
from fishpower.report.stocks.biomass_charts import biomass_chart

if TYPE_CHECKING:
    from fishpower.report.html.page import Page


def fill_page(page: Page, result: Assessment | Run) -> None:
    asked = asked_of(result)
    stock = cast("Assessment", asked.result)
    model = model_of(stock)
    confidence = asked.confidence
    if model.status_is_settled:
        page.finding(_about_status(model, confidence), _about_assumptions(model, confidence))
        page.finding(about_biomass(stock, confidence), FIRST_LOOK)
    else:
        page.finding(NOT_SETTLED, *(f"{one.reason} {one.remedy}" for one in model.obstacles))
        page.finding(ONLY_ASSUMED, FIRST_LOOK)

    page.section(
        "Status", f"Posterior medians with {100 * confidence:g}% intervals. u is the catch over the biomass."
    )
    page.figure(
        charts.kobe_chart(model), "The line is the median path, and the cloud is the last year's draws."
    )
    page.figure(charts.status_chart(model, confidence))
    add_table(page, model.reference_points(confidence), "Reference points", name="reference_points")

    page.section(
        "Status at other values of steepness",
        "Catches and indices seldom tell steepness, yet it sets B_MSY. That is often near a third of B0 "
        "here, and half of it in a Schaefer model, so this model's status is the kinder. Quote the range.",
    )
    _add_sensitivity(page, model, STEEPNESS, confidence)
    page.section(
        "Status at other starting depletions",
        f"The starting depletion is the biomass of {model.years[0]} over B0. One catch holds a stock steady "
        "at a high level or a low one, so only knowledge of the earlier fishery can choose among these.",
    )
    if not model.status_is_settled:
        page.text(AGREEMENT_IS_NO_PROOF)
    _add_sensitivity(page, model, START, confidence)

    page.section("Biomass", "At the start of each year, in the unit of the catches.")
    page.figure(biomass_chart(stock, confidence, asked.projection))
    table = model.biomass(confidence)
    add_table(page, {name: table[name] for name in table.columns} | model.median_ratios, most_rows=200)

    _add_projections(page, model, asked)

    page.section("Fit to the indices", "A runs test with p below 0.05 marks a trend that the model misses.")
    check = model.usual_check(confidence)
    page.figure(
        charts.index_fits_chart(model, check.table, confidence),
        "Points are observed, and bands hold repeats.",
    )
    add_table(page, model.runs_table(), "Runs tests", name="runs_tests")
    add_table(
        page, check.statistics, "A p near 0 or 1 marks errors unlike the model's.", name="predictive_check"
    )
    about_priors = "Where a posterior repeats its prior, the data have said little."
    add_closing_sections(page, asked, about_priors, model.prior_table(confidence))


def _about_status(model: AssessmentModel, confidence: float) -> str:
    last = model.last_ratios()
    intervals = last.intervals(confidence)
    chances = last.chances()
    size, rate = (
        with_interval(*(intervals[ratio + end][0] for end in ("", "_lower", "_upper")))
        for ratio in ("B_over_BMSY", "u_over_uMSY")
    )
    return (
        f"In {model.years[-1]} the biomass was {size} times B_MSY, and the harvest rate {rate} times u_MSY. "
        f"The chance that the stock was overfished is {chance(chances['p_overfished'][0])}, and that of "
        f"overfishing {chance(chances['p_overfishing'][0])}."
    )


def _about_assumptions(model: AssessmentModel, confidence: float) -> str:
    sentences = []
    for assumption, name in ((STEEPNESS, "steepness"), (START, "the starting depletion")):
        table = model.usual_sensitivity(assumption, confidence)
        values = table[assumption.column]
        sizes = table["B_over_BMSY"]
        sentences.append(
            f"With {name} fixed from {values.min():g} to {values.max():g}, B / B_MSY in {model.years[-1]} "
            f"lies between {number(sizes.min())} and {number(sizes.max())}."
        )
    if unlikely := model.unlikely_steepnesses(confidence):
        left_out = " and ".join(f"{h:g}" for h in unlikely)
        sentences.insert(1, f"The fitted interval of steepness leaves out {left_out}.")
    return " ".join(sentences)


def _add_sensitivity(page: Page, model: AssessmentModel, assumption: Assumption, confidence: float) -> None:
    table = model.usual_sensitivity(assumption, confidence)
    page.figure(charts.sensitivity_chart(table), assumption.unmixed(table) or "")
    quadrants = ("green", "red") if model.status_is_settled else ()
    add_table(page, table, columns=[assumption.column, "B0", "MSY", *RATIOS, *quadrants, "converged"])


def _add_projections(page: Page, model: AssessmentModel, asked: RunModel) -> None:
    page.section("Projections", "Recruitment varies, and falls with the stock, which can collapse.")
    decisions = asked.decisions
    if decisions is None:
        decisions = model.decision_table(None, 10, model.seed)
    if model.status_is_settled:
        for column in ("green", "p_overfished", "p_overfishing", "p_collapse"):
            page.figure(charts.decisions_chart(decisions, column))
    else:
        page.text(
            f"{NOT_SETTLED} The chances in these tables rest on it, and are no basis for a catch limit."
        )
    add_table(page, decisions, "By constant catch and year.", name="decisions")
    if asked.projection is not None:
        add_table(page, asked.projection, "Under the catches given.", columns=MAIN_PROJECTED)
