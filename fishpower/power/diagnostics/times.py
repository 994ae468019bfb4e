"""A column of times as numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats
from fishpower._errors import InputError
from fishpower._passes import Batches
from fishpower.logbook.fitted_rows import FittedRows
from fishpower.logbook.sample import Names
from fishpower.tables.labels import Labels
from fishpower.tables.years import known_timing, month_of

_PACKED_DATES = (1800_01_01, 2199_12_31)


def by_row(labels: Labels, values: Array) -> Floats:
    """Spread one number a level over the rows, with NaN where the label is missing."""
    spread = values.astype(float).take(labels.codes.levels())
    return spread if labels.missing is None else np.where(labels.missing, np.nan, spread)


class Times(NamedTuple):
    residuals: Batches[FittedRows]  # with the columns that `of` reads
    of: Callable[[FittedRows], Floats]
    unit: str


def read_times(columns: Sequence[str], read: Callable[[Names, Names], Batches[FittedRows]]) -> Times:
    """The last column holds the times. read(labels, numbers) gives the residuals with further columns."""
    *others, column = columns
    residuals = read(columns, ())
    levels = residuals.total(lambda fitted: [fitted.labels[column].levels])[0]

    def by_level(values: Array, unit: str) -> Times:
        return Times(residuals, lambda fitted: by_row(fitted.labels[column], values), unit)

    if levels.dtype.kind == "M":
        return by_level(levels.astype("datetime64[D]").astype(np.int64), "day")
    if (
        levels.dtype.kind in "iuf"
        and not _PACKED_DATES[0] <= levels.min() <= levels.max() <= _PACKED_DATES[1]
    ):
        return by_level(levels, column)
    if np.isfinite(days := _iso_days(levels)).all():
        return by_level(days, "day")
    if (timing := known_timing([levels])) is not None:
        return by_level(timing.steps, timing.unit)
    if all(months := [month_of(str(level)) for level in levels]):
        return by_level(np.array(months), "month")
    with suppress(InputError):
        return Times(read(others, [column]), lambda fitted: fitted.numbers[column], column)
    # The reader knows every other way to write a date, down to the month.
    year, month = f"year({column})", f"month({column})"
    return Times(
        read(others, [year, month]), lambda fitted: 12 * fitted.numbers[year] + fitted.numbers[month], "month"
    )


def _iso_days(levels: Array) -> Floats:
    import polars as pl

    texts = pl.Series(list(map(str, levels.tolist())), dtype=pl.String)
    digits = texts.str.extract(r"^([0-9]{4}[-/][0-9]{2}[-/][0-9]{2}|[0-9]{8})(?:$|[T ])")
    days = digits.str.replace_all("[-/]", "").str.to_date("%Y%m%d", strict=False)
    return days.to_physical().cast(pl.Float64).to_numpy()
