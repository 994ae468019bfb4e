"""The report of a fit that holds no rows: that of pooled fleets, or of a logbook grouped by vessel."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from fishpower._result import model_of
from fishpower.model.covariance.options import ErrorOptions
from fishpower.pooling.model import GroupedModel
from fishpower.pooling.result import PooledFit
from fishpower.power.result import Fit
from fishpower.report.html.page import Page
from fishpower.report.logbook import effects


def fill_page(
    page: Page,
    result: PooledFit | Fit,
    tables: Mapping[str, Any] | None = None,
    *,
    errors: ErrorOptions | None = None,
    **ignored: object,
) -> None:
    """Add the index, the strata, and the powers if tables has them. No row is read."""
    model = model_of(result)
    errors = errors or ErrorOptions()
    tabled = effects.logbook_tables(page, model, tables or {}, ("year", "stratum"))
    if "year" in tabled:
        year = model.spec.require("year", "index")
        with_errors = model.model_for(year, errors) if isinstance(model, GroupedModel) else model
        effects.tell_index(page, with_errors, tabled["year"], errors, {})
    effects.tell_spread(page, model, tabled)
    effects.add_effects(page, model, tabled)
    page.section("Diagnostics", "Left out: influence and residuals need the rows, and this fit holds none.")
    effects.add_rows(page, model)
