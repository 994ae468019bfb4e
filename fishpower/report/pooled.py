"""The report of a fit that holds no rows: that of pooled fleets, or of a logbook grouped by vessel."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from fishpower._result import model_of
from fishpower.pooling.result import PooledFit
from fishpower.power.result import Fit
from fishpower.report import effects
from fishpower.report.page import Page


def fill_page(
    page: Page, result: PooledFit | Fit, tables: Mapping[str, Any] | None = None, **ignored: object
) -> None:
    """Add the index, the strata, and the powers if tables has them. No row is read."""
    effects.add_logbook(page, model_of(result), tables or {})
    page.section("Diagnostics", "Left out: influence and residuals need the rows, and this fit holds none.")
