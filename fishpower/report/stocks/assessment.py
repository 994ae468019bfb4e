"""The report of a stock assessment."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from fishpower._text import number
from fishpower.biomass.beverton_holt.result import Assessment
from fishpower.biomass.beverton_holt.settled import NOT_SETTLED
from fishpower.biomass.beverton_holt.status import MAIN_PROJECTED, RATIOS, START, STEEPNESS, Assumption
from fishpower.biomass.beverton_holt.summary import (
    AGREEMENT_IS_NO_PROOF,
    FIRST_LOOK,
    ONLY_ASSUMED,
    shown_quadrants,
)
from fishpower.biomass.run import Run
from fishpower.biomass.wording import chance
from fishpower.report.html.findings import with_interval
from fishpower.report.stocks import assessment_charts as charts
from fishpower.report.stocks.biomass import about_biomass, add_closing_sections, add_table, as_run
from fishpower.report.stocks.biomass_charts import biomass_chart

if TYPE_CHECKING:
    from fishpower.report.html.page import Page


def fill_page(page: Page, given: Assessment | Run) -> None:
    run = as_run(given)
    result = cast("Assessment", run.result)
    confidence = run.confidence
    if result.status_is_settled:
        page.finding(_about_status(result, confidence), _about_assumptions(result, confidence))
        page.finding(about_biomass(result, confidence), FIRST_LOOK)
    else:
        page.finding(NOT_SETTLED, *map(str, result._obstacles))
        page.finding(ONLY_ASSUMED, FIRST_LOOK)

    page.section(
        "Status", f"Posterior medians with {100 * confidence:g}% intervals. u is the catch over the biomass."
    )
    page.figure(
        charts.kobe_chart(result), "The line is the median path, and the cloud is the last year's draws."
    )
    page.figure(charts.status_chart(result, confidence))
    add_table(
        page, result.reference_points(confidence=confidence), "Reference points", name="reference_points"
    )

    page.section(
        "Status at other values of steepness",
        "Catches and indices seldom tell steepness, yet it sets B_MSY. That is often near a third of B0 "
        "here, and half of it in a Schaefer model, so this model is the more optimistic. Quote the range.",
    )
    _add_sensitivity(page, result, STEEPNESS, confidence)
    page.section(
        "Status at other starting depletions",
        f"The starting depletion is the biomass of {result.years[0]} over B0. One catch holds a stock steady "
        "at a high level or a low one, so only knowledge of the earlier fishery can choose among these.",
    )
    if not result.status_is_settled:
        page.text(AGREEMENT_IS_NO_PROOF)
    _add_sensitivity(page, result, START, confidence)

    page.section("Biomass", "At the start of each year, in the unit of the catches.")
    page.figure(biomass_chart(result, confidence, run.projection))
    table = result.biomass(confidence=confidence)
    add_table(page, {name: table[name] for name in table.columns} | result._median_ratios(), max_rows=200)

    _add_projections(page, result, run)

    page.section("Fit to the indices", "A runs test with p below 0.05 marks a trend that the model misses.")
    check = result._seeded_check(confidence)
    page.figure(
        charts.index_fits_chart(result, check.table, confidence),
        "Points are observed, and bands hold repeats.",
    )
    add_table(page, result.runs_test(), "Runs tests", name="runs_tests")
    add_table(
        page, check.statistics, "A p near 0 or 1 marks errors unlike the model's.", name="predictive_check"
    )
    about_priors = "Where a posterior repeats its prior, the data have said little."
    add_closing_sections(page, run, about_priors, result.priors(confidence=confidence))


def _about_status(result: Assessment, confidence: float) -> str:
    last = result._last_status(confidence)
    size, rate = (
        with_interval(*(last[ratio + end][0] for end in ("", "_lower", "_upper")))
        for ratio in ("B_over_BMSY", "u_over_uMSY")
    )
    return (
        f"In {result.years[-1]} the biomass was {size} times B_MSY, and the harvest rate {rate} times u_MSY. "
        f"The chance that the stock was overfished is {chance(last['p_overfished'][0])}, and that of "
        f"overfishing {chance(last['p_overfishing'][0])}."
    )


def _about_assumptions(result: Assessment, confidence: float) -> str:
    sentences = []
    for assumption, name in ((STEEPNESS, "steepness"), (START, "the starting depletion")):
        table = result._default_sensitivity(assumption, confidence)
        values = table[assumption.column]
        sizes = table["B_over_BMSY"]
        sentences.append(
            f"With {name} fixed from {values.min():g} to {values.max():g}, B / B_MSY in {result.years[-1]} "
            f"lies between {number(sizes.min())} and {number(sizes.max())}."
        )
    if unlikely := result._unlikely_steepnesses(confidence):
        left_out = " and ".join(f"{h:g}" for h in unlikely)
        sentences.insert(1, f"The fitted interval of steepness leaves out {left_out}.")
    return " ".join(sentences)


def _add_sensitivity(page: Page, result: Assessment, assumption: Assumption, confidence: float) -> None:
    table = result._default_sensitivity(assumption, confidence)
    page.figure(charts.sensitivity_chart(table), assumption.convergence_warning(table) or "")
    quadrants = shown_quadrants(result.status_is_settled)
    add_table(page, table, columns=[assumption.column, "B0", "MSY", *RATIOS, *quadrants, "converged"])


def _add_projections(page: Page, result: Assessment, run: Run) -> None:
    page.section("Projections", "Recruitment varies, and falls with the stock, which can collapse.")
    decisions = run.decisions
    if decisions is None:
        decisions = result.decision_table(rng=result._seed)
    if result.status_is_settled:
        for column in ("green", "p_overfished", "p_overfishing", "p_collapse"):
            page.figure(charts.decisions_chart(decisions, column))
    else:
        page.text(
            f"{NOT_SETTLED} The chances in these tables rest on it, and are no basis for a catch limit."
        )
    add_table(page, decisions, "By constant catch and year.", name="decisions")
    if run.projection is not None:
        add_table(page, run.projection, "Under the catches given.", columns=MAIN_PROJECTED)
