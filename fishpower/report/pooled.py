"""The report of a fit that holds no rows: that of pooled fleets, or of a logbook grouped by vessel."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from fishpower.power.pooled_fit import PooledFit
from fishpower.report import effects
from fishpower.report.page import Page

__all__: list[str] = []


def fill_page(page: Page, result: PooledFit, tables: Mapping[str, Any] | None = None, **ignored: Any) -> None:
    """Add the index, the strata, and the powers if tables has them. No row is read."""
    defaults: dict[str, Any] = {"year": result.index, "stratum": partial(result.effects, "stratum")}
    effects.add_logbook(page, result, tables or {}, defaults)
    page.section("Diagnostics", "Left out: influence and residuals need the rows, and this fit holds none.")
