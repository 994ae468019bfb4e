"""Dates with times of day, in the columns that a formula subtracts or compares.

`hauled - shot` does not say whether its columns hold numbers or times, so they are read as numbers, which is
fast, and times are picked out of the text that is left. In a batch, a column of times has three parts: its
days among the labels, and its times of day and offsets from UTC among the numbers, in microseconds.
"""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Floats
from fishpower._errors import InputError
from fishpower.tables.source import Batch
from fishpower.tables.values.columns import is_from, to_days, to_labels
from fishpower.tables.values.dates import TIME_OF_DAY, names_a_day
from fishpower.tables.values.labels import Labels, from_dictionary
from fishpower.tables.values.number_text import Stray

# What may follow a date: nothing, or the likes of 22:30, 22h30, 10:30:15.5 PM, 22:30Z and 22:30+01:00.
_CLOCK = (
    r"(?i)^(?:(?:T|[\s,]+)(?<hour>[01]?[0-9]|2[0-4])[:h](?<minute>[0-5][0-9])"
    r"(?::(?<second>[0-5][0-9](?:[.,][0-9]+)?))?\s*(?:(?<half>[ap])\.?m\.?)?\s*(?<utc>Z|UTC|GMT)?"
    r"(?:(?<sign>[-+])(?<zone_hour>0[0-9]|1[0-4])(?::?(?<zone_minute>[0-5][0-9]))?)?)?$"
)
_MICROSECONDS = 1e6  # in a second


def days_key(column: str) -> str:
    return f"\0days {column}"


def offsets_key(column: str) -> str:
    return f"\0offsets {column}"


class TypedTimes(NamedTuple):
    """A column whose type is a date or a time.

    Attributes
    ----------
    days : ndarray of datetime64 of shape (n_rows,)
    of_day, offsets : ndarray of shape (n_rows,)
        Microseconds since midnight on the spot, and ahead of UTC. An offset is NaN where there is no zone.
    """

    days: Any
    of_day: Floats
    offsets: Floats


def typed_times(column: Any) -> TypedTimes | None:
    """Return a column of a table in its three parts, or None if its type is no date or time."""
    universal = None
    if is_from(column, "polars", "Series"):
        import polars as pl

        if column.dtype not in (pl.Date, pl.Datetime):
            return None
        if getattr(column.dtype, "time_zone", None):
            universal = column.to_numpy()
            column = column.dt.replace_time_zone(None)
        column = column.to_numpy()
    elif is_from(column, "pandas", "Series"):
        if column.dtype.name == "category" and column.cat.categories.dtype.kind == "M":
            column = column.astype(column.cat.categories.dtype)
        if column.dtype.kind != "M":
            column = to_days(column)  # a period counts by its first day
        elif not isinstance(column.dtype, np.dtype):
            universal = column.dt.tz_convert(None).to_numpy()
            column = column.dt.tz_localize(None)
    if column.dtype.kind != "M":
        return None
    if is_from(column, "pandas", "Series"):
        column = column.to_numpy()
    local = np.ma.filled(column, np.datetime64("NaT")).astype("datetime64[us]")
    days = local.astype("datetime64[D]")
    unit = np.timedelta64(1, "us")
    if universal is None:
        return TypedTimes(days, (local - days) / unit, np.full(len(local), np.nan))
    return TypedTimes(days, (local - days) / unit, (local - universal.astype(local.dtype)) / unit)


def with_times_spelled(column: Any) -> Any:
    """Return a column of Python's objects with its times as text, since labels would lose their zones."""
    if is_from(column, "polars", "Series") or column.dtype != object:
        return column
    if not any(issubclass(kind, datetime.datetime | np.datetime64) for kind in set(map(type, column))):
        return column
    return np.frompyfunc(_spelled, 1, 1)(np.asanyarray(column))


def _spelled(value: object) -> object:
    if not isinstance(value, datetime.datetime | np.datetime64):
        return value
    if value != value:  # NaT
        return None
    return value.isoformat() if isinstance(value, datetime.datetime) else str(value.astype("datetime64[us]"))


class StrayAmongTimes(Stray):
    """A cell that is no time, in a column of times. It does no harm in rows that a condition leaves out."""

    def _problem(self, text: str, row: str) -> str:
        return f"{text} at {row}, where a time such as 2020-03-01 22:30 or 2020-03-01 22:30+01:00"


class TimeFinder:
    """Picks the times out of the batches of one pass, and sees that no column turns from times to numbers."""

    def __init__(self, columns: Sequence[str], date_order: str | None) -> None:
        self._columns = columns
        self._date_order = date_order
        self._holds_times: dict[str, bool] = {}

    def __call__(self, batch: Batch) -> Batch:
        for column in self._columns:
            batch = self._with_written_times(batch, column)
            holds_times = days_key(column) in batch.labels
            if self._holds_times.get(column) == holds_times:
                continue
            known = ~np.isnan(batch.numbers[column])
            if known.any() and self._holds_times.setdefault(column, holds_times) != holds_times:
                raise InputError(
                    f"Column {column!r} holds dates in some rows and numbers in others, and changes at "
                    f"{batch.where(int(known.argmax()))}. Write them all one way."
                )
        return batch

    def _with_written_times(self, batch: Batch, column: str) -> Batch:
        stray = next((stray for stray in batch.strays if stray.column == column), None)
        if stray is None:
            return batch
        import polars as pl

        day_texts = stray.texts.str.replace(TIME_OF_DAY, "")
        days = to_labels(day_texts, column)
        is_day = np.array([names_a_day(str(text), self._date_order) for text in days.levels])
        of_day, offsets = _read_clocks(stray.texts.str.strip_prefix(day_texts))
        is_time = is_day[days.codes.levels()] & ~np.isnan(of_day)
        if days.missing is not None:
            is_time &= ~days.missing
        numbers = batch.numbers[column]
        number_rows = np.flatnonzero(~np.isnan(numbers))
        if len(number_rows) >= np.count_nonzero(is_day[days.codes.levels()]):
            return batch

        def by_row(values: Any, fill: float) -> Any:
            found = np.full(batch.n_rows, fill)
            found[stray.rows[is_time]] = values[is_time]
            return found

        number_texts = pl.Series(numbers[number_rows]).cast(pl.String).str.strip_suffix(".0")
        strays = [
            *(other for other in batch.strays if other is not stray),
            StrayAmongTimes(column, stray.rows[~is_time], stray.texts.filter(~is_time), stray.where),
            StrayAmongTimes(column, number_rows, number_texts, stray.where),
        ]
        day_labels: Labels = from_dictionary(by_row(days.codes.levels(), -1), days.levels)
        clocks = {column: by_row(of_day, np.nan), offsets_key(column): by_row(offsets, np.nan)}
        labels = batch.labels | {days_key(column): day_labels}
        return replace(batch, labels=labels, numbers=batch.numbers | clocks, strays=strays)


def _read_clocks(texts: Any) -> tuple[Floats, Floats]:
    """Return the times of day and the offsets from UTC that follow some dates. No text is midnight."""
    import polars as pl

    def number(name: str) -> pl.Expr:
        return pl.col(name).str.replace(",", ".", literal=True).cast(pl.Float64).fill_null(0)

    distinct = texts.unique()
    fields = distinct.str.extract_groups(_CLOCK).struct.unnest()
    half = pl.col("half").str.to_lowercase()
    hour = pl.when(half.is_null()).then(number("hour")).otherwise(number("hour") % 12 + 12 * (half == "p"))
    seconds = 3600 * hour + 60 * number("minute") + number("second")
    is_valid = pl.lit(distinct.str.contains(_CLOCK)) & (half.is_null() | (number("hour") <= 12))
    ahead = 3600 * number("zone_hour") + 60 * number("zone_minute")
    has_zone = pl.col("utc").is_not_null() | pl.col("sign").is_not_null()
    clocks = fields.select(
        of_day=pl.when(is_valid).then(seconds),
        offset=pl.when(has_zone).then(pl.when(pl.col("sign") == "-").then(-ahead).otherwise(ahead)),
    )
    positions = texts.replace_strict(distinct, pl.int_range(len(distinct), eager=True)).to_numpy()
    of_day, offsets = np.round(_MICROSECONDS * clocks.to_numpy().T)
    return of_day[positions], offsets[positions]
