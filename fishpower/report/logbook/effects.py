"""The charts and sections that are drawn from a fit's tables.

Those of the index, the powers and the strata serve logbook, pooled and trip fits alike. Those of the
variances, the area-weighted index, the curves and standardised effort follow, and are for logbooks alone.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats, Table
from fishpower._errors import InputError, listing
from fishpower._result import column_names_of
from fishpower.model.contrasts import Reference
from fishpower.model.covariance.options import ErrorOptions
from fishpower.model.derived.variances import variance_columns
from fishpower.model.effects import EffectModel, TableOptions
from fishpower.model.logbook_fit import LogbookModel
from fishpower.model.outputs import FILE_OF, term_columns
from fishpower.report.draw.chart import GREY, ORANGE, Axis, Chart, Line, Panel, Rule, shortened, when, years
from fishpower.report.html import findings
from fishpower.report.html.findings import DescribedIndex, about_index, number, with_interval
from fishpower.report.html.page import Page
from fishpower.tables.output import make_table

ROLES = ("year", "vessel", "stratum")
_TITLES = {"year": "Abundance index", "vessel": "Fishing powers", "stratum": "Density by stratum"}
_COLUMNS = ("level", "n", "estimate", "lower", "upper", "se", "presence", "nominal", "imputed")
_MAX_ROWS = 60
_MAX_YEARS = 400
_WIDEST_CURVE = 1e5
_CORRELATIONS = {
    "range": "The fields' range, the distance in km at which their correlation falls to 0.14",
    "rho": "Rho, the correlation of one year's field with the next",
}
_CURVE_AXES = {"": "Effect on the catch rate", "presence": "Odds of a catch", "positive": "Size of a catch"}


def index_chart(table: Table, incomplete: Sequence[int] = ()) -> Chart:
    """incomplete holds the rows of the table whose years the data cover only in part."""
    at = when(table, "level")
    panel = abundance_panel()
    panel.series(at, table["estimate"], table["lower"], table["upper"], name="Standardised")
    if "nominal" in column_names_of(table):
        panel.series(at, table["nominal"], name="Nominal", colour=GREY, dashed=True)
    if incomplete:
        rows = list(incomplete)
        x = panel.x.place_in_time(at)[rows]
        y = np.asarray(table["estimate"])[rows]
        panel.add(Line(x, y, ORANGE, width=0, dot=8, name="Incomplete"))
    return Chart([[panel]])


def abundance_panel() -> Panel:
    return Panel(years(), Axis("Relative abundance", low=0))


def ranked_chart(table: Table, name: str) -> Chart:
    estimates = np.asarray(table["estimate"])
    panel = Panel(y=Axis(name))
    panel.ranked(table["level"], estimates, table["lower"], table["upper"])
    if (known := estimates[np.isfinite(estimates) & (estimates >= 0)]).size:
        # One level that is barely known must not flatten all the others.
        top = min(1.1 * np.nanmax(np.fmax(np.asarray(table["upper"]), estimates)), 3 * known.max())
        bottom = max(0.9 * np.nanmin(np.fmin(np.asarray(table["lower"]), estimates)), known.min() / 3)
        panel.y = Axis(name, log=bool(bottom), low=bottom or -0.03 * top, high=top)
    return Chart([[panel]])


def residual_chart(fitted: Floats, residuals: Floats, fitted_name: str) -> Chart:
    against = Panel()
    histogram = Panel()
    qq = Panel()
    against.scatter(fitted, residuals)
    histogram.histogram(residuals)
    qq.qq(residuals)
    return residual_row(against, histogram, qq, fitted_name)


def residual_row(against: Panel, histogram: Panel, qq: Panel, fitted_name: str) -> Chart:
    against.x.title = fitted_name
    against.y.title = "Residual"
    against.add(Rule(0, ORANGE))
    return Chart([[against, histogram, qq]], 3.1)


class Tabled(NamedTuple):
    """The table of the years, the vessels or the strata, and what it was made with.

    Attributes
    ----------
    table : Table
    reference : label, mapping or None
    errors : str or None
        The kind of standard error, in words.
    confidence : float
    is_corrected : bool
        Whether the estimates carry Laurent's correction.
    """

    table: Table
    reference: Reference = None
    errors: str | None = "classical"
    confidence: float = 0.95
    is_corrected: bool = False

    @property
    def relative_to(self) -> str:
        if isinstance(self.reference, Mapping | list):
            levels = listing(self.reference, 12)
            return f"the geometric mean of {levels}" if len(self.reference) > 1 else levels
        return "the geometric mean" if self.reference is None else str(self.reference)

    @property
    def caption(self) -> str:
        text = f"Relative to {self.relative_to}."
        if self.errors:
            text += (
                f" {100 * self.confidence:g}% intervals. Standard errors: {self.errors}, on the log scale."
            )
        return f"{text} Estimates carry Laurent's correction." if self.is_corrected else text


def logbook_tables(
    page: Page, model: EffectModel, files: Mapping[str, Any], roles: Sequence[str]
) -> dict[str, Tabled]:
    """Return each role's table: that which was written, or else its default if it is among these roles."""
    tables = {}
    for role in ROLES:
        if FILE_OF[role] in files:
            tables[role] = _written(role, files)
        elif role in roles and (term := model.spec.with_role(role)) is not None:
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
    table = files[FILE_OF[role]]
    recorded = files.get("summary.json", {}).get("tables", {})
    options = recorded.get(role) or recorded | {"reference": recorded.get("reference", {}).get(role)}
    is_bare = np.isnan(np.asarray(table["se"], float)).all()
    errors = recorded.get("errors", {}).get(FILE_OF[role], None if is_bare else "classical")
    confidence = options.get("confidence", 0.95)
    is_corrected = bool(options.get("bias_correction"))
    return Tabled(table, options["reference"], errors, confidence, is_corrected)


def tell_index(
    page: Page, model: EffectModel, index: Tabled, errors: ErrorOptions, influences: Mapping[str, Floats]
) -> None:
    """Open the page with the trend, how far standardising moved it, and which term did that."""
    told = findings.DescribedIndex.of(index.table, index.confidence)
    covariance = None
    told = told._replace(incomplete=[end.place for end in model.incomplete])
    if index.errors and errors.se:
        # The table's own warnings about these errors are on the page already.
        with suppress(InputError):
            effects = model.index_effects(index.reference)
            covariance = model.covariance(effects, errors.checked())
    page.finding(findings.about_index(told, covariance, f" relative to {index.relative_to}"))
    page.finding(findings.about_standardising(told, np.asarray(index.table["nominal"], float), influences))


def tell_spread(page: Page, model: EffectModel, tables: Mapping[str, Tabled], *more: str) -> None:
    """Add the rows behind the fit, and how far its vessels and strata differ."""
    dropped = sum(model.dropped.values())
    rows = f"The fit rests on {model.n_obs:,} {model.counted}"
    if dropped:
        rows += f", after {dropped:,} {'row was' if dropped == 1 else 'rows were'} dropped"
    sentences = [f"{rows}."]
    for role, words in [("vessel", ("fishing power", "vessels")), ("stratum", ("density", "strata"))]:
        if role in tables and (role == "vessel" or "year" not in tables or "vessel" not in tables):
            table = tables[role].table
            # Random effects are shrunk already, and errors against a reference include that level's.
            is_plain = model.spec.with_role(role) not in model.spec.random and tables[role].reference is None
            se = np.asarray(table["se"], float) if is_plain else None
            sentences.append(findings.about_spread(np.asarray(table["estimate"], float), *words, se=se))
    page.finding(*sentences, *more)


def add_effects(
    page: Page, model: EffectModel, tables: Mapping[str, Tabled], roles: Sequence[str] = ROLES
) -> None:
    """Add the sections of the index, the powers and the strata."""
    for role in filter(tables.__contains__, roles):
        table = tables[role].table
        is_index = role == "year"
        page.section(_TITLES[role], findings.HOW_TO_READ if is_index else "")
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
        max_rows = _MAX_YEARS if is_index else _MAX_ROWS
        stem = FILE_OF[role].removesuffix(".csv")
        caption = f"The column n counts the {model.counted} fitted."
        if "imputed" in names:
            caption += " imputed is the share of the index in cells that were not fished that year."
        page.table(table, caption, columns=columns, max_rows=max_rows, name=stem, is_main=is_index)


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


def add_variances(page: Page, fit: LogbookModel, confidence: float) -> None:
    whole = variance_columns(fit.parts, confidence)
    # The fields' range and rho are no variances, and have no levels.
    is_correlation = np.isin(whole["term"], list(_CORRELATIONS)) & (whole["n_levels"] == 0)
    table = {name: column[~is_correlation] for name, column in whole.items()}
    names, sd, lower, upper = _deviations(table)
    phrases = [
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
    if phrases:
        page.text(f"The standard deviation of the random effects is {'; '.join(phrases)}.")
    method = fit.facts()["random"]["method"]
    page.figure(variances_chart(table), f"By {method}, with {100 * confidence:g}% intervals.")
    if fit.spec.fields is None:
        page.table(table, "se, lower and upper are those of the variance.", is_main=True)
        return
    if fit.spec.fields.kind == "walk":
        page.text("The yearly field is a walk, and its variance is that of one step.")
    _add_correlations(page, {name: column[is_correlation] for name, column in whole.items()})
    page.table(
        whole,
        "estimate is the variance, the range in km or rho, and se, lower and upper belong to it.",
        columns=[name for name in whole if name not in ("n_levels", "variance", "sd")],
        is_main=True,
    )


def _add_correlations(page: Page, table: Mapping[str, Array]) -> None:
    """Tell and draw the fields' range and rho, each on a scale of its own."""
    parts = table.get("part", np.full(len(table["term"]), ""))
    panels = []
    for term, meaning in _CORRELATIONS.items():
        rows = (table["term"] == term) & np.isfinite(table["estimate"])
        if not rows.any():
            continue
        estimate, lower, upper = (table[name][rows] for name in ("estimate", "lower", "upper"))
        phrases = [
            with_interval(*values) + (f" in the {part} part" if part else "")
            for part, *values in zip(parts[rows], estimate, lower, upper, strict=True)
        ]
        page.text(f"{meaning}, is {' and '.join(phrases)}.")
        scale = Axis("Rho", low=-1, high=1)
        if term == "range":
            scale = Axis(
                "Range (km)", low=0, high=min(1.05 * np.fmax(upper, estimate).max(), 3 * estimate.max())
            )
        panels.append(_interval_panel(scale, [part or term for part in parts[rows]], estimate, lower, upper))
    if panels:
        chart = Chart([panels], 0.9 + 0.35 * len(set(parts)))
        page.figure(chart, "How the fields are correlated. A value at its bound has no interval.")


def variances_chart(table: Mapping[str, Array]) -> Chart:
    names, sd, lower, upper = _deviations(table)
    # A variance of few levels has almost no upper limit, which must not flatten the rest.
    high = min(1.05 * np.nanmax(np.fmax(upper, sd), initial=0), 3 * np.nanmax(sd, initial=0)) or None
    panel = _interval_panel(Axis("Standard deviation", low=0, high=high), names, sd, lower, upper)
    return Chart([[panel]], 0.9 + 0.35 * len(sd))


def _interval_panel(scale: Axis, names: list[str], values: Array, lower: Array, upper: Array) -> Panel:
    heights = np.arange(len(values))[::-1]
    panel = Panel(scale, Axis(positions=heights, names=[shortened(name, 48) for name in names]))
    ends = np.column_stack([lower, np.minimum(upper, 1e9), np.full(len(values), np.nan)])
    panel.add(Line(ends.ravel(), heights.repeat(3), alpha=0.5, width=2))
    panel.add(Line(values, heights, width=0, dot=6))
    return panel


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
            error = f" (se {se:.2g})" if np.isfinite(se) else ""
            return f"{words} is estimated at {number(shape[name])}{error}."
    return ""


def add_area_index(page: Page, tables: Mapping[str, Any]) -> None:
    if (index := tables.get("area_index.csv")) is None:
        return
    facts = tables.get("summary.json", {})
    options = facts.get("tables", {})
    told = DescribedIndex.of(index, options.get("confidence", 0.95))
    # Its years' covariance is not at hand. No covariance gives the trend a larger error than this one.
    trend = told.trend(told.logs)
    se = np.asarray(index["se"], float)
    worst = np.outer(np.sign(trend.contrast) * se, np.sign(trend.contrast) * se) if trend else None
    unit = f" relative to {Tabled(index, options.get('reference', {}).get('year')).relative_to}"
    page.finding(about_index(told, worst, unit, "the area-weighted index", is_bound=True))
    page.section("Area-weighted index", "The sum over strata of area x that year's own density there.")
    plain = tables.get("index.csv")
    page.figure(
        area_index_chart(index, plain),
        "The two part where the strata have different trends." if plain is not None else "",
    )
    if cells := facts.get("area_index"):
        page.facts({"Empty cells": cells["empty_cells"], "Rule": f"{cells['empty']}: {cells['rule']}"})
    shown = ["level", "n", "estimate", "lower", "upper", "se", "area_fished", "imputed"]
    page.table(index, columns=shown, max_rows=400, name="area_index", is_main=True)


def add_sections(page: Page, tables: Mapping[str, Any]) -> None:
    """Add a section for each of curves.csv and effort.csv that is among the tables."""
    if (curves := tables.get("curves.csv")) is not None:
        page.section("Curves", "The effect of each curved covariate, with a band that holds point by point.")
        terms = np.asarray(curves["term"])
        for term in dict.fromkeys(terms):
            curve = make_table(
                {name: np.asarray(curves[name])[terms == term] for name in curves.columns}, False
            )
            note = f"The effect of {term}. Its geometric mean over the rows is 1."
            if "part" in curves.columns:
                note += " Where the odds are near 0, the size of a catch rests on few catches or none."
            page.figure(curve_chart(curve, term), note)
        page.table(curves)
    if (effort := tables.get("effort.csv")) is not None:
        page.section("Standardised effort", "Effort x power x creep, in the effort of the reference vessel.")
        unrated = np.average(np.isnan(np.asarray(effort["power"])), weights=np.asarray(effort["effort"]))
        note = (
            f" Vessels with no fitted power, {unrated:.1%} of the effort, are in neither." if unrated else ""
        )
        page.figure(effort_chart(effort), f"Recorded and standardised effort.{note}")
        page.table(effort, name="effort")


def curve_chart(table: Table, column: str) -> Chart:
    x = np.asarray(table["value"])
    panels = []
    parts = np.asarray(table["part"]) if "part" in table.columns else np.full(len(x), "")
    for part in dict.fromkeys(parts):
        panel = Panel(Axis(shortened(column)), Axis(_CURVE_AXES[part], log=True))
        panels.append(panel)
        values = [np.asarray(table[name])[parts == part] for name in ("estimate", "lower", "upper")]
        panel.series(x[parts == part], *values, dotted=False)
        panel.add(Rule(1))
        # Where nothing is caught, a curve falls without end, and would flatten the part that matters.
        known = values[0][np.isfinite(values[0])]
        if len(known) and known.min() < known.max() / _WIDEST_CURVE:
            panel.y.low = known.max() / _WIDEST_CURVE
            panel.y.high = 3 * known.max()
    return Chart([panels])


def area_index_chart(table: Table, plain: Table | None) -> Chart:
    panel = abundance_panel()
    panel.series(
        when(table, "level"), table["estimate"], table["lower"], table["upper"], name="Area-weighted"
    )
    if plain is not None:
        panel.series(when(plain, "level"), plain["estimate"], name="Year effects", colour=GREY, dashed=True)
    return Chart([[panel]])


def effort_chart(table: Table) -> Chart:
    rated = ~np.isnan(np.asarray(table["estimate"]))
    recorded, standardised = (np.asarray(table[name])[rated] for name in ("effort", "estimate"))
    if "year" not in table.columns:
        panel = Panel(Axis("Recorded effort of a vessel"), Axis("Standardised effort"))
        panel.scatter(recorded, standardised)
        ends = [0, recorded.max(initial=0)]
        panel.add(Line(ends, ends, GREY, dashed=True))
        return Chart([[panel]])
    at, year_of = np.unique(when(table, "year")[rated], return_inverse=True)
    panel = Panel(years(), Axis("Effort", low=0))
    panel.series(at, np.bincount(year_of, standardised), name="Standardised")
    panel.series(at, np.bincount(year_of, recorded), name="Recorded", colour=GREY, dashed=True)
    return Chart([[panel]])
