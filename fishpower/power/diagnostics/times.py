"""A column of times as numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from fishpower._arrays import Array, Flags, Floats
from fishpower._errors import InputError
from fishpower.logbook.fitted_rows import FittedRows
from fishpower.tables.labels import Labels, used_levels
from fishpower.tables.years import known_timing, month_of

_PACKED_DATES = (1800_01_01, 2199_12_31)


def by_row(labels: Labels, values: Array) -> Floats:
    """Spread one number a level over the rows, with NaN where the label is missing."""
    spread = values.astype(float).take(labels.codes.levels())
    return spread if labels.missing is None else np.where(labels.missing, np.nan, spread)


def read_times(
    column: str, labels: Labels, read: Callable[[Sequence[str], Sequence[str]], FittedRows]
) -> tuple[Floats, str]:
    """Return each row's time and its unit. read(labels, numbers) gives further columns of the same rows."""
    levels = labels.levels
    if levels.dtype.kind == "M":
        return by_row(labels, levels.astype("datetime64[D]").astype(np.int64)), "day"
    is_number = levels.dtype.kind in "iuf"
    if is_number and not _PACKED_DATES[0] <= levels.min() <= levels.max() <= _PACKED_DATES[1]:
        return by_row(labels, levels), column
    if np.isfinite((days := _iso_days(levels))[used_levels(labels)]).all():
        return by_row(labels, days), "day"
    if (timing := known_timing([levels[used := used_levels(labels)]])) is not None:
        return by_row(labels, _over(used, timing.steps)), timing.unit
    if all(months := [month_of(str(level)) for level in levels[used]]):
        return by_row(labels, _over(used, np.array(months))), "month"
    with suppress(InputError):
        return read((), [column]).numbers[column], column
    # The reader knows every other way to write a date, down to the month.
    year, month = read([f"year({column})", f"month({column})"], ()).labels.values()
    return 12 * by_row(year, year.levels) + by_row(month, month.levels), "month"


def _over(used: Flags, values: Array) -> Floats:
    spread = np.full(len(used), np.nan)
    spread[used] = values
    return spread


def _iso_days(levels: Array) -> Floats:
    import polars as pl

    texts = pl.Series(list(map(str, levels.tolist())), dtype=pl.String)
    digits = texts.str.extract(r"^([0-9]{4}[-/][0-9]{2}[-/][0-9]{2}|[0-9]{8})(?:$|[T ])")
    days = digits.str.replace_all("[-/]", "").str.to_date("%Y%m%d", strict=False)
    return days.to_physical().cast(pl.Float64).to_numpy()
