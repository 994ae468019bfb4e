"""Dates, times and durations from the plain numbers in which statistical programs keep them."""

from __future__ import annotations

import numpy as np
import polars as pl

from fishpower._arrays import Floats

SECONDS_A_DAY = 86_400
# Ten thousand years either way, which holds the placeholders 0001-01-01 and 9999-12-31.
_MAX_SECONDS = 10_000 * 366 * SECONDS_A_DAY


class UnreadableError(Exception):
    """A column cannot be read faithfully. The message says why, and follows the column's name."""


def dates_from(days: Floats) -> pl.Series:
    """Return days since 1970 as dates."""
    return _whole(np.floor(days), _MAX_SECONDS / SECONDS_A_DAY).cast(pl.Int32).cast(pl.Date)


def first_days_from(months: Floats) -> pl.Series:
    """Return months since January 1970 as their first days."""
    counts = _whole(np.floor(months), 12 * 10_000)
    days = counts.fill_null(0).to_numpy().astype("datetime64[M]").astype("datetime64[D]").astype(float)
    return dates_from(np.where(counts.is_null().to_numpy(), np.nan, days))


def times_from(seconds: Floats) -> pl.Series:
    """Return seconds since 1970 as times with no zone."""
    return _whole(1e6 * seconds, 1e6 * _MAX_SECONDS).cast(pl.Datetime("us"))


def durations_from(seconds: Floats) -> pl.Series:
    return _whole(1e6 * seconds, 1e6 * _MAX_SECONDS).cast(pl.Duration("us"))


def _whole(counts: Floats, limit: float) -> pl.Series:
    """Infinity is missing: it is what R gives for the earliest of no dates."""
    counts = np.where(np.isfinite(counts), np.round(counts), np.nan)
    if (np.abs(counts) > limit).any():
        raise UnreadableError("is marked as dates or times, and holds a number that is too large for one")
    return pl.Series(counts, nan_to_null=True).cast(pl.Int64)
