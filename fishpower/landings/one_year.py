"""The year's catch that a cohort analysis takes from catches that may cover several."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fishpower._errors import InputError, listing
from fishpower._validation import check_number
from fishpower.landings.model import NumbersModel
from fishpower.landings.strata import Parts
from fishpower.landings.years import Catch, find_year, mean_doubt


class Period(NamedTuple):
    """What the catches cover. They are to be divided by n_years."""

    names: list[str]
    n_years: float
    line: str | None
    doubts: list[str]


def chosen_catch(raised: NumbersModel, year: object, n_years: float | None) -> tuple[Catch, Period]:
    years, whole = raised.years, raised.catch
    if year is not None:
        if years is None or not years.names:
            raise InputError(
                f"year={year!r} cannot be chosen: these numbers do not record their years. Raise the samples "
                "again with the year among the strata."
            )
        name = years.names[find_year(years.names, year)]
        if len(years.names) > 1 and name not in years.each:
            raise InputError(
                f"Year {name} was pooled with others. Raise the samples with the year among the strata, and "
                "unmerged."
            )
        return years.each.get(name, whole), period_of([name], n_years)
    if years is None and n_years is None:
        return whole, Period([], 1.0, "not in this file, so taken as one; if it holds more, give n_years", [])
    names = years.names if years else []
    if years is None or n_years is not None or years.n_years == 1:
        return whole, period_of(names, n_years)
    return whole, period_of(names, years.n_years)._replace(doubts=[mean_doubt(names)])


def period_of(names: list[str], n_years: float | None) -> Period:
    span = 1.0 if n_years is None else check_number("n_years", n_years, above=0)
    if span != 1:
        line = f"the yearly mean of {span:g} years" + (f": {listing(names)}" if names else "")
    else:
        line = listing(names) + ", taken as one year's catch" * (len(names) > 1)
    return Period(names, span, line or None, [])


def yearly(parts: Parts, n_years: float) -> Parts:
    """Divide the catches by the years. Their covariance may go on to the parameters, which stay."""
    scale = np.where(np.arange(len(parts.covariance)) < parts.numbers.size, 1 / n_years, 1)
    with_growth = None if parts.with_growth is None else parts.with_growth / n_years
    return Parts(parts.names, parts.numbers / n_years, parts.covariance * np.outer(scale, scale), with_growth)
