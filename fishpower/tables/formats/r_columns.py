"""One column of R's data frame, as its class says that it is meant."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fishpower._arrays import Flags, Floats
from fishpower.tables.formats.r_objects import attributes_of, floats_in, kind_of, numbers_in, texts_in
from fishpower.tables.values.epochs import (
    SECONDS_A_DAY,
    UnreadableError,
    dates_from,
    durations_from,
    first_days_from,
    times_from,
)

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": SECONDS_A_DAY, "weeks": 7 * SECONDS_A_DAY}
_LABELLED = {"haven_labelled", "haven_labelled_spss", "labelled", "labelled_spss"}
# Classes under which a number means itself. Any other may be a count of anything, from any origin.
_NUMBERS = {"numeric", "integer", "logical"}
_PLAIN = {"AsIs", "array", "matrix", "table", "xtabs", "ts", "impute", "avector", "units", "circular"}
_PLAIN |= {"yearmon", "yearqtr", "vctrs_vctr", "double", "pillar_num", "pillar_vctr", "integer64"}
_PLAIN |= _LABELLED


class RColumn(NamedTuple):
    """One column of a data frame.

    Attributes
    ----------
    values : Series, shape (n_rows,)
    unrecorded : ndarray of bool, shape (n_rows,), or None
        The rows that haven declares missing, which are null in values.
    value_labels : dict or None
        The label of each code.
    lacks_zone : bool
        Whether these are times that R would show in the zone of whichever machine opens them.
    """

    values: pl.Series
    unrecorded: Flags | None = None
    value_labels: dict[Any, Any] | None = None
    lacks_zone: bool = False


def read_column(vector: Any, encoding: str | None) -> RColumn:
    """Return a column, or raise UnreadableError."""
    kind = kind_of(vector)
    attributes = attributes_of(vector)
    classes = texts_in(attributes.get("class"))
    if kind == "VEC" and "POSIXlt" in classes:
        return RColumn(_broken_down_times(vector, attributes))
    is_matrix = "dim" in attributes and (numbers_in(attributes["dim"])[1:] != 1).any()  # scale() gives n by 1
    if kind not in ("STR", "INT", "REAL", "LGL") or is_matrix:
        raise UnreadableError("holds lists, a matrix or the like")
    if kind == "STR":
        values = pl.Series(texts_in(vector, encoding), dtype=pl.String)
    elif "factor" in classes:
        return RColumn(_factor(vector, texts_in(attributes["levels"], encoding), "ordered" in classes))
    elif "POSIXct" in classes:
        zone = _zone(attributes)
        times = times_from(floats_in(vector)).dt.replace_time_zone("UTC")
        return RColumn(times.dt.convert_time_zone(zone or "UTC"), lacks_zone=not zone)
    elif (temporal := _dates_or_durations(vector, classes, attributes)) is not None:
        return RColumn(temporal)
    elif set(classes) <= _PLAIN or _NUMBERS.intersection(classes):
        values = _numbers(vector, "integer64" in classes)
    else:
        unknown = next(name for name in classes if name not in _PLAIN)
        raise UnreadableError(f"has the class {unknown!r}, whose numbers may not mean what they say")
    return _with_declarations(values, vector, classes, encoding)


def in_zone_of_midnights(times: pl.Series) -> pl.Series | None:
    """Return times that lack a zone in one east of Greenwich, if they are all midnights there.

    That is what as.POSIXct makes of plain dates, and in UTC each would fall on the day before. Summer time
    moves them by an hour. Further west, the day in UTC is the right one already.
    """
    seconds = times.drop_nulls().dt.epoch("s").unique().to_numpy()
    hours_ahead = 12 - (seconds / 3600 + 12) % 24
    if len(seconds) < 2 or (seconds % 900).any() or np.ptp(hours_ahead) > 1 or not 0 < hours_ahead.max() < 12:
        return None
    return times.dt.convert_time_zone(f"Etc/GMT-{math.ceil(hours_ahead.max())}")


def _numbers(vector: Any, is_integer64: bool) -> pl.Series:
    stored = numbers_in(vector)
    numbers = np.ma.getdata(stored)
    is_absent = np.ma.getmaskarray(stored)
    if is_integer64:
        numbers = numbers.view(np.int64)
        is_absent = numbers == np.iinfo(np.int64).min
    return pl.Series(numbers, nan_to_null=True).set(pl.Series(is_absent), None)


def _factor(vector: Any, level_texts: list[str | None], is_ordered: bool) -> pl.Series:
    codes = _numbers(vector, is_integer64=False)
    if ((codes < 1) | (codes > len(level_texts))).any():
        raise UnreadableError("is a factor with a code that names no level")
    levels = pl.Series(level_texts, dtype=pl.String)
    if is_ordered:
        levels = levels.cast(pl.Enum(levels.drop_nulls().unique(maintain_order=True)))
    return levels.gather(codes - 1)


def _zone(attributes: dict[str, Any]) -> str | None:
    return next(iter(texts_in(attributes.get("tzone"))), None)


def _dates_or_durations(
    vector: Any, classes: list[str | None], attributes: dict[str, Any]
) -> pl.Series | None:
    if "Date" in classes:
        return dates_from(floats_in(vector))
    if "difftime" in classes:
        return durations_from(floats_in(vector) * _SECONDS[str(texts_in(attributes["units"])[0])])
    if {"ITime", "Duration", "Interval"}.intersection(classes):  # of data.table and lubridate
        return durations_from(floats_in(vector))
    if "Period" in classes:  # of lubridate, which keeps only the seconds in the vector itself
        part = {unit: floats_in(attributes[unit]) for unit in ("year", "month", "day", "hour", "minute")}
        if np.nan_to_num([part["year"], part["month"]]).any():
            raise UnreadableError("holds periods of months or years, which have no fixed length")
        minutes = 60 * (24 * part["day"] + part["hour"]) + part["minute"]
        return durations_from(60 * minutes + floats_in(vector))
    if "dates" in classes:  # of chron, which counts days from an origin of its own
        month, day, year = floats_in(attributes["origin"]) if "origin" in attributes else (1, 1, 1970)
        days = floats_in(vector) + _days(np.array([12 * (year - 1970) + month - 1])) + day - 1
        return times_from(np.round(days * SECONDS_A_DAY, 3)) if "chron" in classes else dates_from(days)
    if "times" in classes:  # of chron too
        return durations_from(floats_in(vector) * SECONDS_A_DAY)
    return None


def _days(months: Floats) -> Floats:
    return first_days_from(months).to_physical().cast(pl.Float64).to_numpy()


def _broken_down_times(vector: Any, attributes: dict[str, Any]) -> pl.Series:
    """Return a POSIXlt, which is a list of the parts that a clock and a calendar show."""
    second, minute, hour, day, month, year, _, _, is_summer = map(floats_in, vector.value[:9])
    days = _days(12 * (year - 70) + month) + day - 1
    times = times_from(days * SECONDS_A_DAY + 3600 * hour + 60 * minute + second)
    if not (zone := _zone(attributes)):
        return times
    ambiguous = pl.Series(np.where(np.resize(is_summer, len(times)) > 0, "earliest", "latest"))
    return times.dt.replace_time_zone(zone, ambiguous=ambiguous)


def _with_declarations(
    values: pl.Series, vector: Any, classes: list[str | None], encoding: str | None
) -> RColumn:
    """Apply what haven keeps from SPSS, Stata and SAS: value labels, and declared missing values."""

    def cells_of(attribute: Any) -> list[Any]:
        return texts_in(attribute, encoding) if kind_of(attribute) == "STR" else floats_in(attribute).tolist()

    attributes = attributes_of(vector)
    unrecorded = np.zeros(len(values), bool)
    if kind_of(vector) == "REAL" and "integer64" not in classes:
        numbers = numbers_in(vector)
        letters = (numbers.view(np.int64) >> 32) & 255  # a tagged NA, such as Stata's .a, has one in its bits
        unrecorded |= np.isnan(numbers) & (letters > 0)
    value_labels = None
    if _LABELLED.intersection(classes):
        comparable = values if values.dtype == pl.String else values.cast(pl.Float64)
        if "na_values" in attributes:
            unrecorded |= comparable.is_in(cells_of(attributes["na_values"])).fill_null(False).to_numpy()
        if "na_range" in attributes:
            low, high = cells_of(attributes["na_range"])
            unrecorded |= ((comparable >= low) & (comparable <= high)).fill_null(False).to_numpy()
        if "labels" in attributes:
            texts = texts_in(attributes_of(attributes["labels"]).get("names"), encoding)
            pairs = zip(cells_of(attributes["labels"]), texts, strict=False)
            value_labels = {code: text for code, text in pairs if text and code is not None and code == code}
    if not unrecorded.any():
        return RColumn(values, None, value_labels)
    return RColumn(values.set(pl.Series(unrecorded), None), unrecorded, value_labels)
