"""The levels of the year's term as steps of time, and effort creep over them.

With creep, a unit of effort is taken to catch 1 + rate times as much each year as the year before.
"""

from __future__ import annotations

from typing import TypeVar

import numpy as np

from fishpower._arrays import Floats, Ints
from fishpower._errors import InputError
from fishpower._validation import as_number
from fishpower.logbook.levels import ByLevel, Levels, unite
from fishpower.logbook.spec import ModelSpec, Term
from fishpower.tables.values.time_labels import known_timing, read_timing

_Sums = TypeVar("_Sums", bound=ByLevel)


def in_time_order(term: Term, levels: Levels) -> tuple[Levels, Ints]:
    """Return a year's levels in order of time, and the new index of each. Other terms' stay as they are.

    Labels are kept ascending while batches are merged, which puts April before January. So this comes last.
    """
    is_plain = len(levels.parts) == 1 and levels.parts[0].dtype != object
    if term.role != "year" or is_plain or (timing := known_timing(levels.parts, term.columns)) is None:
        return levels, np.arange(levels.size)
    order = timing.times.argsort(kind="stable")
    return levels.take(order), order.argsort()


def sums_in_time_order(spec: ModelSpec, levels: list[Levels], sums: _Sums) -> tuple[list[Levels], _Sums]:
    if (year := spec.with_role("year")) is None:
        return levels, sums
    ordered, indices = in_time_order(spec.terms[year], levels[year])
    if (np.diff(indices) > 0).all():
        return levels, sums
    return [*levels[:year], ordered, *levels[year + 1 :]], sums.renamed(year, indices, ordered.size)


def whole_years(term: Term, levels: Levels) -> Ints:
    """Number each step's year from 0. Where the labels tell no time, their first column is the year."""
    timing = known_timing(levels.parts, term.columns)
    return np.unique(levels.parts[0] if timing is None else timing.years, return_inverse=True)[1]


def time_column(term: Term, levels: Levels) -> dict[str, Floats]:
    """Return the column `time` for a year of two columns, since the label 2018:1 does not tell it."""
    timing = known_timing(levels.parts, term.columns) if len(term.columns) > 1 else None
    return {} if timing is None else {"time": timing.times}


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
    both, (of_years, of_fitted) = unite([years, years if fitted is None else fitted])
    times = read_timing(both.parts, year.columns, "Effort creep").times
    return np.log1p(rate) * (times[of_years] - times[of_fitted].min())
