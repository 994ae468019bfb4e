"""The operators and functions of formulas, each on whole columns.

Numbers are numpy's floats, with NaN where a value is missing, and dates are numbers of days. polars is kept
for text: its arithmetic takes 7 / 10 for 7 * 0.1, which is not 0.7. A condition is FALSE, UNKNOWN or TRUE in
each row. In that order, 'and' is the least of its parts and 'or' the greatest.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fishpower._arrays import Flags, Floats
from fishpower.tables.values.labels import Labels

FALSE = np.int8(0)
UNKNOWN = np.int8(1)
TRUE = np.int8(2)
Truths: TypeAlias = NDArray[np.int8]

HOUR = 3_600_000_000.0  # in microseconds, of which a float holds 285 years exactly
DAY = 24 * HOUR
_ROWS_IN_CACHE = 1 << 13


class Timestamps(NamedTuple):
    """Dates with their times of day.

    Attributes
    ----------
    local : ndarray of shape (n_rows,)
        What a clock on the spot showed, in microseconds since 1970. NaN where missing.
    offset : ndarray of shape (n_rows,)
        How many microseconds that clock was ahead of UTC. NaN where the time has no zone.
    """

    local: Floats
    offset: Floats


class Clock(NamedTuple):
    """Hours that were written as 22:30 or typed as a time: either times of day or durations.

    Attributes
    ----------
    hours : ndarray of shape (n_rows,)
    is_exact : bool
        Whether they are whole microseconds, so that a sum of two can be freed of its rounding error.
    """

    hours: Floats
    is_exact: bool = False


Quantity: TypeAlias = Floats | Clock | Timestamps


class RowError(Exception):
    """A row on which an operation has no meaning. The text has a {} for the row's name."""

    def __init__(self, problem: str, rows: Flags) -> None:
        super().__init__(problem)
        self.row = int(rows.argmax())


def _power(base: Floats, exponent: Floats) -> Floats:
    # numpy gives 1 for NaN ** 0 and 1 ** NaN.
    return np.where(np.isnan(base) | np.isnan(exponent), np.nan, base**exponent)


OF_ONE_NUMBER: dict[str, Callable[[Floats], Floats]] = {
    "minus": np.negative,
    "plus": np.positive,
    "ln": np.log,
    "log": np.log,
    "log10": np.log10,
    "log2": np.log2,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "ceil": np.ceil,
    "sin": np.sin,
    "cos": np.cos,
    "radians": np.radians,
}
OF_TWO_NUMBERS: dict[str, Callable[[Floats, Floats], Floats]] = {
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
    "^": _power,
    "power": _power,
    # Where one value is missing, so is the least: a haul of unknown depth is not at the cap.
    "least": np.minimum,
    "greatest": np.maximum,
}
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def rounded(numbers: Floats, decimals: int) -> Floats:
    return pl.Series(numbers).round(decimals, "half_away_from_zero").to_numpy()


def as_written(numbers: Floats) -> Floats:
    """Return numbers of single precision as the decimals that they stand for: 54.29999924 as 54.3."""
    decimals = numbers.copy()
    with np.errstate(all="ignore"):  # zero, NaN and infinity fit no decimal, and stay as they are
        for start in range(0, len(numbers), _ROWS_IN_CACHE):
            block = decimals[start : start + _ROWS_IN_CACHE]
            single = block.astype(np.float32)
            has_fraction = np.floor(block) < block
            six_digits = 10.0 ** np.maximum(5 - np.floor(np.log10(np.abs(block))), 0)
            # Six to nine digits. Once a shorter decimal has fitted, more digits leave it as it is.
            for more in (1, 10, 100, 1000):
                scale = six_digits * more
                short = np.rint(block * scale) / scale
                block[:] = np.where(has_fraction & (short.astype(np.float32) == single), short, block)
    return decimals


def numbers_as_text(numbers: Floats) -> pl.Series:
    # Adding zero turns minus zero into zero.
    return pl.Series(numbers + 0.0, nan_to_null=True).cast(pl.String).str.strip_suffix(".0")


def text_as_numbers(texts: pl.Series) -> Floats:
    return texts.cast(pl.Float64, strict=False).to_numpy()


def joined(*texts: pl.Series) -> pl.Series:
    frame = pl.DataFrame({str(position): text for position, text in enumerate(texts)})
    return frame.select(pl.concat_str(pl.all())).to_series()


def without_trailing_zeros(texts: pl.Series) -> pl.Series:
    """Return 7.50 and 7,5 as 7.5, and any text that is no plain decimal as it is."""
    decimals = texts.str.replace(r"^(-?(?:0|[1-9][0-9]*))[.,]([0-9]*?)0*$", "${1}.${2}")
    return decimals.str.replace(r"^(-?(?:0|[1-9][0-9]*))\.$", "${1}")


def truths(holds: Flags, unknown: Flags | None = None) -> Truths:
    found = holds.astype(np.int8)
    found *= TRUE
    if unknown is not None:
        found[unknown] = UNKNOWN
    return found


def truths_of_series(holds: pl.Series) -> Truths:
    return (holds.cast(pl.Int8) * int(TRUE)).fill_null(int(UNKNOWN)).to_numpy()


def truths_as_numbers(condition: Truths) -> Floats:
    return np.array([0.0, np.nan, 1.0])[condition]


def is_missing(values: Any) -> Flags:
    if isinstance(values, pl.Series):
        return values.is_null().to_numpy()
    if isinstance(values, Timestamps):
        return np.isnan(values.local)
    if isinstance(values, Clock):
        return np.isnan(values.hours)
    return np.asarray(values == UNKNOWN if values.dtype == np.int8 else np.isnan(values))


def compare(sign: str, left: Any, right: Any) -> Truths:
    if isinstance(left, pl.Series):
        return truths_of_series(COMPARISONS[sign](left, right))
    if isinstance(left, Timestamps) or isinstance(right, Timestamps):
        left = _hours_between(_as_times(left), _as_times(right))
        right = np.zeros(len(left))
    left = plain(left)
    right = plain(right)
    return truths(COMPARISONS[sign](left, right), is_missing(left) | is_missing(right))


def choose(rows: Flags, selected: Any, other: Any) -> Any:
    """Return the selected values in these rows, and the other values in the rest."""
    if isinstance(selected, pl.Series):
        return selected.zip_with(pl.Series(rows), other)
    if isinstance(selected, Timestamps) or isinstance(other, Timestamps):
        pairs = zip(_as_times(selected), _as_times(other), strict=True)
        return Timestamps(*(np.where(rows, *pair) for pair in pairs))
    found = np.where(rows, plain(selected), plain(other))
    return Clock(found) if isinstance(selected, Clock) or isinstance(other, Clock) else found


def plain(values: Quantity) -> Floats:
    """Return numbers or hours as an array. A time is no number."""
    if isinstance(values, Timestamps):
        if (known := ~np.isnan(values.local)).any():
            raise RowError(
                "The formula has a time at {}, where a number is needed. Take it from another time, or use "
                "a part of it, such as hour() or year().",
                known,
            )
        return values.local
    return values.hours if isinstance(values, Clock) else values


def times(days: Labels, of_day: Floats, offsets: Floats) -> Timestamps:
    """Return the times that a batch holds in three parts."""
    local = (days.levels.astype(np.int64) * DAY)[days.codes.levels()] + of_day
    return Timestamps(local if days.missing is None else np.where(days.missing, np.nan, local), offsets)


def clock(hours: Floats) -> Clock:
    """Return hours to the nearest microsecond, so that 06:20 less 05:20 is exactly 1."""
    return Clock(np.round(hours * HOUR) / HOUR, is_exact=True)


def _like_its_terms(total: Floats, *terms: Quantity) -> Quantity:
    if all(isinstance(term, Clock) and term.is_exact for term in terms):
        return clock(total)
    return Clock(total) if any(isinstance(term, Clock) for term in terms) else total


def add(left: Quantity, right: Quantity) -> Quantity:
    if isinstance(right, Timestamps) and not isinstance(left, Timestamps):
        return add(right, left)
    if isinstance(left, Timestamps):
        return Timestamps(left.local + np.round(plain(right) * HOUR), left.offset)
    return _like_its_terms(plain(left) + plain(right), left, right)


def subtract(left: Quantity, right: Quantity) -> Quantity:
    if isinstance(right, Timestamps):
        return _hours_between(_as_times(left), right)
    if isinstance(left, Timestamps):
        return add(left, -plain(right))
    return _like_its_terms(plain(left) - plain(right), left, right)


def hour_of(values: Quantity) -> Clock:
    if isinstance(values, Timestamps):
        return Clock(np.floor((values.local - np.floor(values.local / DAY) * DAY) / HOUR))
    if isinstance(values, Clock):
        return Clock(np.floor(values.hours) % 24)
    if (known := ~np.isnan(values)).any():
        raise RowError(
            "The function 'hour' needs a time, such as 22:30 or 2020-03-01 22:30, and has a plain number at "
            "{}. If 2230 means 22:30, write floor(x / 100); if 22.5 does, floor(x).",
            known,
        )
    return Clock(values)


def _as_times(values: Quantity) -> Timestamps:
    """A batch in which every value is missing does not show that its column holds times."""
    if isinstance(values, Timestamps):
        return values
    numbers = plain(values)
    if (known := ~np.isnan(numbers)).any():
        raise RowError(
            "The formula sets a date against a number or a bare time of day at {}. Give both sides a date, "
            "as in (day + hauled) - shot, or in quotes, as in landed >= '2020-04-30'.",
            known,
        )
    return Timestamps(numbers, numbers)


def _hours_between(later: Timestamps, earlier: Timestamps) -> Floats:
    elapsed = later.local - earlier.local
    if (mixed := (np.isnan(later.offset) != np.isnan(earlier.offset)) & ~np.isnan(elapsed)).any():
        raise RowError("One time has a zone and the other has none at {}. Give a zone to both.", mixed)
    return np.asarray((elapsed - np.nan_to_num(later.offset - earlier.offset)) / HOUR)
