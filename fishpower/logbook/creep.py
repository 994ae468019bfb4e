"""Effort creep: a unit of effort is taken to catch 1 + rate times as much each year as the year before."""

from __future__ import annotations

from numbers import Real

import numpy as np

from fishpower._arrays import Array, Floats
from fishpower._errors import InputError, listing


def checked_creep(rate: object, year: str | None) -> float:
    if isinstance(rate, bool) or not (isinstance(rate, Real) and -0.5 < float(rate) < 0.5):
        raise InputError(
            f"The creep {rate!r} must be a yearly rate between -0.5 and 0.5. For 2% a year, give 0.02."
        )
    if rate and year is None:
        raise InputError("Effort creep needs a year in the model. Name its column with year= or --year.")
    return float(rate)


def log_creep(rate: float, years: Array, fitted_years: Array) -> Floats:
    """Return the log of the efficiency in some years, which is 1 in the first year fitted."""
    if not rate:
        return np.zeros(len(years))
    return np.log1p(rate) * (_numbers(years) - _numbers(fitted_years).min())


def _numbers(years: Array) -> Floats:
    try:
        if years.dtype.kind not in "mM" and np.isfinite(numbers := years.astype(float)).all():
            return numbers
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"Effort creep needs years that are numbers, and these are {listing(years, 4)}. Write them as 2019."
    )
