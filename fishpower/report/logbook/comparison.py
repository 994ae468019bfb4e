"""The report that compares several indices."""

from __future__ import annotations

from itertools import cycle

import numpy as np

from fishpower._errors import listing
from fishpower.power.comparison import Comparison, aic_columns
from fishpower.report.draw.chart import COLOURS, Axis, Chart, Panel, Rule, shortened, years
from fishpower.report.html.findings import amount, percent
from fishpower.report.html.page import Page
from fishpower.report.logbook.effects import abundance_panel

# More bands than this hide each other, so then only the first is drawn.
_MAX_BANDS = 3
_SAME = 5e-5
_CLOSE_AIC = 2


def overlay_chart(result: Comparison) -> Chart:
    table = result._index_columns()
    panel = abundance_panel()
    for k, (name, colour) in enumerate(zip(result._indices, cycle(COLOURS))):
        time, estimate, lower, upper = (
            table[column][table["name"] == name] for column in ("time", "estimate", "lower", "upper")
        )
        band = (lower, upper) if k == 0 or len(result._indices) <= _MAX_BANDS else (None, None)
        panel.series(time, estimate, *band, name=name, colour=colour, dashed=k >= len(COLOURS))
    return Chart([[panel]], 4)


def _ratio_chart(result: Comparison) -> Chart:
    first = shortened(next(iter(result._indices)), 20)
    panel = Panel(years(), Axis(f"Ratio to {first}", log=True, at_least=(0.95, 1.05)), [Rule(1, COLOURS[0])])
    for k, (name, colour) in enumerate(zip(result._indices, cycle(COLOURS))):
        if k:
            ratio = np.exp(result._common_logs[k] - result._common_logs[0])
            panel.series(
                result._common_timing.times, ratio, name=name, colour=colour, dashed=k >= len(COLOURS)
            )
    return Chart([[panel]], 3)


def fill_page(page: Page, result: Comparison) -> None:
    page.finding(_about_trends(result), _about_differences(result))
    page.finding(_about_rows(result), _about_aic(result))
    page.section("The indices", "Each is divided by its geometric mean over the years that all of them have.")
    bands = "Bands are the" if len(result._indices) <= _MAX_BANDS else "The band is the first index's"
    page.figure(overlay_chart(result), f"{bands} {100 * result._confidence:g}% intervals.")
    page.figure(_ratio_chart(result), "Each index over the first, on the common years.")
    shown = ["name", "level", "estimate", "lower", "upper", "se", "common"]
    page.table(result._index_columns(), columns=shown, max_rows=400, name="indices")
    page.section("The fits")
    table = result.table
    note = "trend is the change in a year. It and the differences from the first are over the common years."
    shown = ["name", "n_obs", "n_dropped", "n_steps", "trend", "mean_difference", "largest_difference"]
    page.table(table, note, columns=[*shown, "errors"], name="fits", is_main=True)
    if any(index.likelihood for index in result._indices.values()):
        note = "AIC compares fits of the same data, which share a group. A lognormal's is of CPUE here."
        page.table(
            {"name": list(result._indices)} | aic_columns(result._indices), note, name="aic", is_main=True
        )


def _about_trends(result: Comparison) -> str:
    labels = result._common_labels
    slopes = result._slopes()
    if np.isnan(slopes).any():
        return f"The indices have {listing(labels)} in common."
    trends = ", ".join(
        f"{percent(slope, '+')} for {name}" for name, slope in zip(result._indices, slopes, strict=True)
    )
    return f"From {labels[0]} to {labels[-1]}, which all the indices cover, the trend in a year is {trends}."


def _about_differences(result: Comparison) -> str:
    names = list(result._indices)
    gaps = result._common_logs - result._common_logs[0]
    if np.abs(gaps).max() < _SAME:
        return "On that scale they are the same." if len(result._common_labels) > 1 else ""
    furthest = np.abs(gaps).mean(axis=1).argmax()
    gap = gaps[furthest]
    step = np.abs(gaps[furthest]).argmax()
    lead = (
        f"The furthest from {names[0]} is {names[furthest]},"
        if len(names) > 2
        else f"Of the two, {names[1]} differs from {names[0]}"
    )
    most = f"most in {result._common_labels[step]} ({percent(gap[step], '+')})"
    return f"{lead} by {amount(np.abs(gap).mean())} on average, and {most}."


def _about_rows(result: Comparison) -> str:
    rows = {name: index.n_obs for name, index in result._indices.items() if index.n_obs is not None}
    if len(rows) == len(result._indices) and len(set(rows.values())) == 1:
        return f"Each rests on {next(iter(rows.values())):,} rows."
    return f"The rows used are {', '.join(f'{n:,} for {name}' for name, n in rows.items())}." if rows else ""


def _about_aic(result: Comparison) -> str:
    table = aic_columns(result._indices)
    names = np.array(list(result._indices), object)
    sentences = []
    for group in dict.fromkeys(filter(None, table["aic_group"])):
        inside = np.array(table["aic_group"]) == group
        above = np.array(table["delta_aic"], float)[inside]
        best, second = above.argsort(kind="stable")[:2]
        among = "" if inside.all() else f"Among {listing(names[inside], 12)}, "
        if above[second] < _CLOSE_AIC:
            sentences.append(f"{among}AIC cannot tell {names[inside][best]} from {names[inside][second]}.")
        else:
            sentences.append(
                f"{among}AIC prefers {names[inside][best]}, by {above[second]:,.0f} over "
                f"{names[inside][second]}."
            )
    return " ".join(sentences) or "No two have AICs that can be compared."
