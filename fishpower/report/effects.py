"""The charts and sections that logbook, pooled and trip fits share, drawn from their tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from fishpower._arrays import Floats, Table
from fishpower._errors import InputError
from fishpower._result import column_names_of
from fishpower.model.effects import EffectModel, TableOptions
from fishpower.model.error_options import ErrorOptions
from fishpower.model.outputs import FILE_OF, term_table
from fishpower.report.chart import GREY, ORANGE, Axis, Chart, Panel, Rule, when, years
from fishpower.report.page import Page

ROLES = ("year", "vessel", "stratum")
_TITLES = {"year": "Abundance index", "vessel": "Fishing powers", "stratum": "Density by stratum"}
_COLUMNS = ("level", "n", "estimate", "lower", "upper", "se", "presence", "nominal")
_MOST_ROWS, _MOST_YEARS = 30, 200


def index_chart(table: Table) -> Chart:
    at, panel = when(table, "level"), abundance_panel()
    panel.series(at, table["estimate"], table["lower"], table["upper"], name="Standardised")
    if "nominal" in column_names_of(table):
        panel.series(at, table["nominal"], name="Nominal", colour=GREY, dashed=True)
    return Chart([[panel]])


def abundance_panel() -> Panel:
    return Panel(years(), Axis("Relative abundance", low=0))


def ranked_chart(table: Table, name: str) -> Chart:
    estimates, panel = np.asarray(table["estimate"]), Panel(y=Axis(name))
    panel.ranked(table["level"], estimates, table["lower"], table["upper"])
    if (known := estimates[np.isfinite(estimates) & (estimates >= 0)]).size:
        # One level that is barely known must not flatten all the others.
        top = min(1.1 * np.nanmax(np.fmax(np.asarray(table["upper"]), estimates)), 3 * known.max())
        bottom = max(0.9 * np.nanmin(np.fmin(np.asarray(table["lower"]), estimates)), known.min() / 3)
        panel.y = Axis(name, log=bool(bottom), low=bottom or -0.03 * top, high=top)
    return Chart([[panel]])


def residual_chart(fitted: Floats, residuals: Floats, fitted_name: str) -> Chart:
    against, histogram, qq = Panel(), Panel(), Panel()
    against.scatter(fitted, residuals)
    histogram.histogram(residuals)
    qq.qq(residuals)
    return residual_row(against, histogram, qq, fitted_name)


def residual_row(against: Panel, histogram: Panel, qq: Panel, fitted_name: str) -> Chart:
    against.x.title, against.y.title = fitted_name, "Residual"
    against.add(Rule(0, ORANGE))
    return Chart([[against, histogram, qq]], 3.1)


def caption(reference: object, errors: str | None, confidence: float, counted: str = "rows") -> str:
    if isinstance(reference, Mapping | list):
        mean = "the geometric mean of " if len(reference) > 1 else ""
        reference = mean + ", ".join(map(str, reference))
    text = f"Relative to {'the geometric mean' if reference is None else reference}; n counts {counted}."
    if errors is None:
        return text
    return f"{text} {100 * confidence:g}% intervals. Standard errors: {errors}, on the log scale."


def add_effects(page: Page, role: str, table: Table, note: str) -> None:
    """Add the section of the index, the powers or the strata."""
    page.section(_TITLES[role])
    if role == "year":
        page.figure(index_chart(table), note)
    else:
        page.figure(ranked_chart(table, "Fishing power" if role == "vessel" else "Relative density"), note)
    names = column_names_of(table)
    columns = [name for name in _COLUMNS if name in names]
    if "estimable" in names and not (estimable := np.asarray(table["estimable"])).all():
        page.text(f"{(~estimable).sum():,} of the {len(estimable):,} levels have no estimate to draw.")
        columns += [name for name in ("estimable", "component", "separated") if name in names]
    page.table(table, columns=columns, most_rows=_MOST_YEARS if role == "year" else _MOST_ROWS)


def add_logbook(page: Page, model: EffectModel, tables: Mapping[str, Any]) -> None:
    """Add the rows kept and dropped, then each role's table: that written, or else its default."""
    counts = {"Fitted": model.n_obs} | {f"Dropped for {why}": n for why, n in model.dropped.items()}
    total = sum(counts.values())
    page.section("Data kept and dropped", "" if model.dropped else "No row was dropped.")
    shares = [f"{n / total:.2%}" if 1e4 * n >= total else "under 0.01%" for n in counts.values()]
    page.table({"rows": list(counts), "n": list(counts.values()), "share": shares})
    for role in ROLES:
        with left_out(page, _TITLES[role]):
            if FILE_OF[role] in tables:
                add_effects(page, role, tables[FILE_OF[role]], _written_caption(role, tables))
            elif role != "vessel" and (term := model.design.with_role(role)) is not None:
                se = "classical" if model.affords_errors(term, ErrorOptions()) else None
                table = term_table(model, term, TableOptions(errors=ErrorOptions(se)))
                add_effects(page, role, table, caption(None, se, 0.95))


def _written_caption(role: str, tables: Mapping[str, Any]) -> str:
    """Read the options from summary.json, which holds them by role or else by option."""
    told = tables.get("summary.json", {}).get("tables", {})
    options = told.get(role) or told | {"reference": told.get("reference", {}).get(role)}
    is_bare = np.isnan(np.asarray(tables[FILE_OF[role]]["se"], float)).all()
    errors = told.get("errors", {}).get(FILE_OF[role], None if is_bare else "classical")
    text = caption(options["reference"], errors, options.get("confidence", 0.95))
    return text + (" Estimates carry Laurent's correction." if options.get("bias_correction") else "")


@contextmanager
def left_out(page: Page, what: str) -> Iterator[None]:
    """Put the reason on the page in place of a part that cannot be had."""
    try:
        yield
    except (InputError, OSError, MemoryError) as error:
        page.text(f"{what}: left out. {str(error) or 'There is too little memory.'}")
