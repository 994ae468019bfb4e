"""The variances of a fit's random terms, and its family's estimated shape."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fishpower._arrays import Array
from fishpower.model.logbook import LogbookModel
from fishpower.model.random_terms import variance_columns
from fishpower.report.chart import Axis, Chart, Line, Panel, shortened
from fishpower.report.findings import number, with_interval
from fishpower.report.page import Page


def add_variances(page: Page, fit: LogbookModel, confidence: float) -> None:
    table = variance_columns(fit.parts, confidence)
    names, sd, lower, upper = _deviations(table)
    told = [
        f"{with_interval(*values)} for {name}"
        for name, *values, term in zip(names, sd, lower, upper, table["term"], strict=True)
        if term != "residual"
    ]
    page.section(
        "Variances",
        "How much the levels of each random term differ, on the log scale (log odds for presence). Their "
        "effects are drawn towards the average, the more so the fewer their rows. The residual is the "
        "scatter between rows that no term explains.",
    )
    if told:
        page.text(f"The standard deviation of the random effects is {'; '.join(told)}.")
    method = fit.facts()["random"]["method"]
    page.figure(variances_chart(table), f"By {method}, with {100 * confidence:g}% intervals.")
    page.table(table, "se, lower and upper are those of the variance.", is_main=True)


def variances_chart(table: Mapping[str, Array]) -> Chart:
    names, sd, lower, upper = _deviations(table)
    places = np.arange(len(sd))[::-1]
    # A variance of few levels has almost no upper limit, which must not flatten the rest.
    high = min(1.05 * np.nanmax(np.fmax(upper, sd), initial=0), 3 * np.nanmax(sd, initial=0)) or None
    panel = Panel(
        Axis("Standard deviation", low=0, high=high),
        Axis(places=places, names=[shortened(name, 48) for name in names]),
    )
    ends = np.column_stack([lower, np.minimum(upper, 1e9), np.full(len(sd), np.nan)])
    panel.add(Line(ends.ravel(), places.repeat(3), alpha=0.5, width=2), Line(sd, places, width=0, dot=6))
    return Chart([[panel]], 0.9 + 0.35 * len(sd))


def _deviations(table: Mapping[str, Array]) -> tuple[list[str], Array, Array, Array]:
    names = list(table["term"])
    if "part" in table:
        names = [f"{name} in the {part} part" for name, part in zip(names, table["part"], strict=True)]
    return names, table["sd"], np.sqrt(table["lower"]), np.sqrt(table["upper"])


def about_shape(fit: LogbookModel) -> str:
    shape = fit.parts[-1].shape
    for name, words in [("tweedie_power", "The Tweedie power"), ("theta", "The negative binomial's theta")]:
        if f"{name}_se" in shape:
            se = shape[f"{name}_se"]
            return (
                f"{words} is estimated at {number(shape[name])}{f' (se {se:.2g})' * bool(np.isfinite(se))}."
            )
    return ""
