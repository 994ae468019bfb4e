"""The charts and sections that logbook, pooled and trip fits share, drawn from their tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Floats, Table
from fishpower._errors import InputError, listing
from fishpower._result import column_names_of
from fishpower.model.effects import EffectModel, TableOptions
from fishpower.model.error_options import ErrorOptions
from fishpower.model.outputs import FILE_OF, term_columns
from fishpower.model.references import Reference
from fishpower.report import findings
from fishpower.report.chart import GREY, ORANGE, Axis, Chart, Line, Panel, Rule, when, years
from fishpower.report.page import Page

ROLES = ("year", "vessel", "stratum")
_TITLES = {"year": "Abundance index", "vessel": "Fishing powers", "stratum": "Density by stratum"}
_COLUMNS = ("level", "n", "estimate", "lower", "upper", "se", "presence", "nominal")
_MOST_ROWS, _MOST_YEARS = 60, 400


def index_chart(table: Table, incomplete: Sequence[int] = ()) -> Chart:
    """incomplete holds the rows of the table whose years the data cover only in part."""
    at, panel = when(table, "level"), abundance_panel()
    panel.series(at, table["estimate"], table["lower"], table["upper"], name="Standardised")
    if "nominal" in column_names_of(table):
        panel.series(at, table["nominal"], name="Nominal", colour=GREY, dashed=True)
    if incomplete:
        rows = list(incomplete)
        x, y = panel.x.place_in_time(at)[rows], np.asarray(table["estimate"])[rows]
        panel.add(Line(x, y, ORANGE, width=0, dot=8, name="Incomplete"))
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


class Tabled(NamedTuple):
    """The table of a role, and what it was made with."""

    table: Table
    reference: Reference = None
    errors: str | None = "classical"  # in words
    confidence: float = 0.95
    is_corrected: bool = False

    @property
    def relative_to(self) -> str:
        if isinstance(self.reference, Mapping | list):
            return "the geometric mean of " * (len(self.reference) > 1) + listing(self.reference, 12)
        return "the geometric mean" if self.reference is None else str(self.reference)

    @property
    def caption(self) -> str:
        text = f"Relative to {self.relative_to}."
        if self.errors:
            text += (
                f" {100 * self.confidence:g}% intervals. Standard errors: {self.errors}, on the log scale."
            )
        return text + " Estimates carry Laurent's correction." * self.is_corrected


def logbook_tables(
    page: Page, model: EffectModel, files: Mapping[str, Any], roles: Sequence[str]
) -> dict[str, Tabled]:
    """Return each role's table: that which was written, or else its default if it is among these roles."""
    tables = {}
    for role in ROLES:
        if FILE_OF[role] in files:
            tables[role] = _written(role, files)
        elif role in roles and (term := model.design.with_role(role)) is not None:
            se = "classical" if model.affords_errors(term, ErrorOptions()) else None
            try:
                tables[role] = Tabled(
                    term_columns(model, term, TableOptions(None, ErrorOptions(se))), None, se
                )
            except InputError as error:
                page.warning(str(error))
    return tables


def _written(role: str, files: Mapping[str, Any]) -> Tabled:
    """Read the options from summary.json, which holds them by role or else by option."""
    table, told = files[FILE_OF[role]], files.get("summary.json", {}).get("tables", {})
    options = told.get(role) or told | {"reference": told.get("reference", {}).get(role)}
    is_bare = np.isnan(np.asarray(table["se"], float)).all()
    errors = told.get("errors", {}).get(FILE_OF[role], None if is_bare else "classical")
    confidence, is_corrected = options.get("confidence", 0.95), bool(options.get("bias_correction"))
    return Tabled(table, options["reference"], errors, confidence, is_corrected)


def tell_index(
    page: Page, model: EffectModel, index: Tabled, errors: ErrorOptions, influences: Mapping[str, Floats]
) -> None:
    """Open the page with the trend, how far standardising moved it, and which term did that."""
    told, covariance = findings.Told.of(index.table, index.confidence), None
    told = told._replace(incomplete=[end.place for end in model.incomplete])
    if index.errors and errors.se:
        # The table's own warnings about these errors are on the page already.
        with suppress(InputError):
            effects = model.effects(model.design.require("year", "index"), index.reference)
            covariance = model.covariance(effects, errors.checked())
    page.finding(findings.about_index(told, covariance, f" relative to {index.relative_to}"))
    page.finding(findings.about_standardising(told, np.asarray(index.table["nominal"], float), influences))


def tell_spread(page: Page, model: EffectModel, tables: Mapping[str, Tabled], *more: str) -> None:
    """Add the rows behind the fit, and how far its vessels and strata differ."""
    dropped = sum(model.dropped.values())
    rows = f"The fit rests on {model.n_obs:,} {model.counted}"
    sentences = [
        f"{rows}, after {dropped:,} {'row was' if dropped == 1 else 'rows were'} dropped."
        if dropped
        else f"{rows}."
    ]
    for role, words in [("vessel", ("fishing power", "vessels")), ("stratum", ("density", "strata"))]:
        if role in tables and (role == "vessel" or "year" not in tables or "vessel" not in tables):
            table = tables[role].table
            # Random effects are shrunk already, and errors against a reference include that level's.
            is_plain = (
                model.design.with_role(role) not in model.design.random and tables[role].reference is None
            )
            se = np.asarray(table["se"], float) if is_plain else None
            sentences.append(findings.about_spread(np.asarray(table["estimate"], float), *words, se=se))
    page.finding(*sentences, *more)


def add_effects(
    page: Page, model: EffectModel, tables: Mapping[str, Tabled], roles: Sequence[str] = ROLES
) -> None:
    """Add the sections of the index, the powers and the strata."""
    for role in filter(tables.__contains__, roles):
        table, is_index = tables[role].table, role == "year"
        page.section(_TITLES[role], findings.HOW_TO_READ * is_index)
        name = "Fishing power" if role == "vessel" else "Relative density"
        incomplete = [end.place for end in model.incomplete]
        page.figure(
            index_chart(table, incomplete) if is_index else ranked_chart(table, name), tables[role].caption
        )
        names = column_names_of(table)
        columns = [name for name in _COLUMNS if name in names]
        if "estimable" in names and not (estimable := np.asarray(table["estimable"])).all():
            text = f"There is no estimate to draw for {(~estimable).sum():,} of the {len(estimable):,} levels"
            if "presence" in names and (np.asarray(table["presence"])[~estimable] == 0).all():
                text += ", in which the species was never caught"
            page.text(f"{text}.")
            columns += [name for name in ("estimable", "component", "separated") if name in names]
        most_rows, stem = _MOST_YEARS if is_index else _MOST_ROWS, FILE_OF[role].removesuffix(".csv")
        caption = f"The column n counts the {model.counted} fitted."
        page.table(table, caption, columns=columns, most_rows=most_rows, name=stem, is_main=is_index)


def add_rows(page: Page, model: EffectModel) -> None:
    counts = {"Fitted": model.n_obs} | {f"Dropped for {why}": n for why, n in model.dropped.items()}
    if model.dropped:
        page.section("Data kept and dropped")
        n = np.array(list(counts.values()))
        page.table({"rows": np.array(list(counts), object), "n": n, "share": n / n.sum()}, name="rows")


@contextmanager
def left_out(page: Page, what: str) -> Iterator[None]:
    """Put the reason on the page in place of a part that cannot be had."""
    try:
        yield
    except (InputError, OSError, MemoryError) as error:
        page.left_out(what, str(error) or "There is too little memory.")
