"""Effort creep: a unit of effort is taken to catch 1 + rate times as much each year as the year before."""

from __future__ import annotations

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower._validation import as_number
from fishpower.logbook.design import Term
from fishpower.logbook.levels import Levels, unite
from fishpower.tables.years import read_timing


def checked_creep(rate: object, year: str | None) -> float:
    creep = as_number(rate)
    if not -0.5 < creep < 0.5:
        raise InputError(
            f"The creep {rate!r} must be a yearly rate between -0.5 and 0.5. For 2% a year, give 0.02."
        )
    if creep and year is None:
        raise InputError("Effort creep needs a year in the model. Name its column with year= or --year.")
    return creep


def log_creep(rate: float, year: Term, years: Levels, fitted: Levels | None = None) -> Floats:
    """Return the log of the efficiency at some steps of time. It is 1 at the first of those fitted."""
    if not rate:
        return np.zeros(years.size)
    # Read together, since a few steps alone may not show whether they are quarters or months.
    both, (own, first) = unite([years, years if fitted is None else fitted])
    times = read_timing(both.parts, year.columns, "Effort creep").times
    return np.log1p(rate) * (times[own] - times[first].min())
