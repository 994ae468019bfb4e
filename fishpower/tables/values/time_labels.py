"""What the labels of an index mean in time: 2018, 2018/19, 2018.125, 2018Q1, or a year and a month.

Creep, diagnostics, plots and exports all ask here. A step stands at its middle, so the first quarter of 2018
is at 2018.125. A decimal year or a date is the moment that it says. 2018/19 is the year 2018.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fishpower._arrays import Array, Floats, Ints
from fishpower._errors import InputError, listing
from fishpower.tables.values.dates import month_number
from fishpower.tables.values.labels import whole_numbers

# A larger number is a code, such as 20181 or 9812. Smaller ones may count years from any start.
_LAST_YEAR = 2999
_NUMBER = re.compile(r"-?[0-9]{1,18}(?:[.,][0-9]*)?")
_SPLIT_YEAR = re.compile(r"([0-9]{4}) ?[-–/_] ?([0-9]{2}|[0-9]{4})")
_DATE = re.compile(r"([0-9]{4}-[0-9]{2}-[0-9]{2})(?:[T ].*)?")
_YEAR_FIRST = re.compile(r"(?P<year>[0-9]{4})(?:[-/_:. ]+|(?=[^\W\d]))(?P<step>\w+)\.?")
_YEAR_LAST = re.compile(r"(?P<step>\w+?)(?:[-/_:. ]+|(?<=[^\W\d]))(?P<year>[0-9]{4})")
_NUMBERED_STEP = re.compile(r"([^\W\d_]*)[-_ ]?([0-9]{1,2})(?:\.0*)?")
# What a column or a label calls a step, by the steps in a year.
_WORDS = {
    2: "half semester semestre halvår",
    4: "quarter qtr qrt quart qq q trimestre trimester trim kvartal",
    12: "month mon mth mo mm m mois mes mês måned maaned mnd",
    52: "week wk semaine semana uke",
}
_PER_YEAR = {word: count for count, words in _WORDS.items() for word in words.split()}
_PER_YEAR_OF_LETTER = {"t": 4, "k": 4, "h": 2, "w": 52}
_UNITS = {1: "year", 2: "half-year", 4: "quarter", 12: "month", 52: "week", 365: "day"}
_FORMS = (
    "Write them as 2018, 2018/19, 2018Q1, 2018-01 or 2018.125, or name two columns, as in "
    "year=['year', 'quarter'] (--year year,quarter)."
)


class Timing(NamedTuple):
    """When each of some labels is.

    Attributes
    ----------
    years : ndarray of int, shape (n_labels,)
    fractions : ndarray, shape (n_labels,), or None
        The share of the year that has passed. None for whole years.
    per_year : int
        The steps in a year.
    is_split : bool
        Whether the years were written as 2018/19.
    """

    years: Ints
    fractions: Floats | None = None
    per_year: int = 1
    is_split: bool = False

    @property
    def times(self) -> Floats:
        return self.years + (0.0 if self.fractions is None else self.fractions)

    @property
    def unit(self) -> str:
        return _UNITS.get(self.per_year, f"1/{self.per_year} year")

    @property
    def steps(self) -> Floats:
        """The whole steps since the first."""
        times = self.times if self.per_year > 1 else 1.0 * self.years
        return np.round((times - times.min()) * self.per_year)

    def take(self, positions: Ints) -> Timing:
        fractions = None if self.fractions is None else self.fractions[positions]
        return self._replace(years=self.years[positions], fractions=fractions)


def read_timing(parts: Sequence[Array], columns: Sequence[str] = (), purpose: str = "An index") -> Timing:
    """Return the timing of labels in one column, or in a column of years and one of steps within the year.

    All the labels are read together, since 2011-12 is a month beside 2011-11 and a year beside 2012-13.

    >>> read_timing([np.array(["2018Q1", "2018Q4"])]).times.tolist()
    [2018.125, 2018.875]
    """
    texts = [[str(label).strip() for label in whole_numbers(np.asarray(part))] for part in parts]
    try:
        if len(texts) > 2:
            raise _NoTime(f"{listing(columns)} are more than a year and a step within it. {_FORMS}")
        return _of_one(texts[0]) if len(texts) == 1 else _of_two(texts, columns or ("", ""))
    except _NoTime as reason:
        raise InputError(f"{purpose} needs years that are numbers or steps of time, but {reason}") from None


def known_timing(parts: Sequence[Array], columns: Sequence[str] = ()) -> Timing | None:
    """Return the timing, or None for labels that tell no time."""
    with suppress(InputError):
        return read_timing(parts, columns)
    return None


def month_of(name: str) -> int:
    """Return the number of a month's name, or 0."""
    return month_number(name.lower()) if name.rstrip(".").isalpha() else 0


class _NoTime(Exception):
    """Holds the end of a sentence, and the remedy."""


def _of_one(texts: list[str]) -> Timing:
    if all(map(_NUMBER.fullmatch, texts)):
        return _of_numbers(texts)
    if split := _matches(texts, _SPLIT_YEAR):
        years = np.array([int(match[1]) for match in split])
        if all(str(year + 1).endswith(match[2]) for year, match in zip(years, split, strict=True)):
            return Timing(years, is_split=True)
    if dates := _matches(texts, _DATE):
        with suppress(ValueError):
            return _of_dates(np.array([match[1] for match in dates], "datetime64[D]"))
    if steps := _matches(texts, _YEAR_FIRST) or _matches(texts, _YEAR_LAST):
        # Two digits are how a month is written: 2018-01.
        name = "month" if all(len(match["step"]) == 2 for match in steps) else ""
        within = _within_year([match["step"] for match in steps], name)
        return Timing(_of_numbers([match["year"] for match in steps]).years, *within)
    odd = next((text for text in texts if not _NUMBER.fullmatch(text)), texts[0])
    raise _NoTime(f"{odd!r} is not a year, or is written unlike the others. {_FORMS}")


def _matches(texts: list[str], pattern: re.Pattern[str]) -> list[re.Match[str]]:
    """Return the match of every text, or none at all."""
    found = [match for text in texts if (match := pattern.fullmatch(text))]
    return found if len(found) == len(texts) else []


def _of_numbers(texts: list[str]) -> Timing:
    times = np.array([float(text.replace(",", ".")) for text in texts])
    if (coded := np.abs(times) > _LAST_YEAR).any():
        raise _NoTime(f"{texts[coded.argmax()]} is not a year: it looks like a code. {_FORMS}")
    years = np.floor(times).astype(np.int64)
    distinct = np.unique(times)
    if 0 <= distinct[0] < distinct[-1] < 100 and np.diff(distinct).max() > 50:
        raise _NoTime(
            f"{distinct[0]:02g} and {distinct[-1]:g} seem to lie in two centuries. Write all four digits."
        )
    if (times == years).all():
        return Timing(years)
    hundredths = set(np.round(100 * (times - years), 6).tolist())
    if len(hundredths) > 1 and (hundredths <= {10, 20, 30, 40} or hundredths <= set(range(1, 13))):
        raise _NoTime(
            f"{listing(dict.fromkeys(texts), 3)} look like a year and the number of a step, and are no "
            f"decimal years. {_FORMS}"
        )
    return Timing(years, times - years, _steps_in_a_year(distinct))


def _steps_in_a_year(distinct: Floats) -> int:
    """Return how many of the longest steps fit the times, allowing for their rounding."""
    if np.diff(np.floor(distinct)).all():
        return 1
    for count in (2, 3, 4, 6, 12, 24, 52):
        steps = (distinct - distinct[0]) * count
        are_whole = np.abs(steps - np.round(steps)).max() < min(0.012 * count, 0.25)
        if are_whole and np.diff(np.round(steps)).all():
            return count
    return 365


def _of_dates(days: Array) -> Timing:
    """Dates that all start a year, a quarter or a month stand for it, as a truncated date does."""
    starts = days.astype("datetime64[Y]")
    months = days.astype("datetime64[M]")
    years = starts.astype(np.int64) + 1970
    month = months.astype(np.int64) % 12
    if (days == starts).all():
        return Timing(years)
    if (days == months).all():
        is_quarterly = not (month % 3).any() and np.ptp(month) > 0
        return Timing(years, (month + 1.5) / 12, 4) if is_quarterly else Timing(years, (month + 0.5) / 12, 12)
    fractions = ((days - starts).astype(float) + 0.5) / (starts + 1 - starts.astype(days.dtype)).astype(float)
    return Timing(years, fractions, _steps_in_a_year(np.unique(years + fractions)))


def _of_two(texts: list[list[str]], columns: Sequence[str]) -> Timing:
    def are_years(labels: list[str]) -> bool:
        return all(re.match("[0-9]{4}", label) for label in labels)

    year = int(are_years(texts[1]) and not are_years(texts[0]))
    whole = _of_one(texts[year])
    if whole.is_split:
        raise _NoTime(
            f"it is not known in which month the year {texts[year][0]} starts. Name the calendar year, as in "
            "year=['year(date)', 'month(date)']."
        )
    if whole.fractions is not None:
        raise _NoTime(f"{texts[year][0]} tells the time of year already. Name that column alone.")
    return Timing(whole.years, *_within_year(texts[1 - year], columns[1 - year]))


def _within_year(texts: list[str], column: str) -> tuple[Floats, int]:
    """Return the middle of each step as a share of the year, and the steps in a year."""
    distinct = list(dict.fromkeys(texts))
    numbers = list(map(month_of, distinct))
    count = 12
    if not all(numbers):
        numbered = _matches(distinct, _NUMBERED_STEP)
        numbers = [int(match[2]) for match in numbered]
        words = {match[1].lower() for match in numbered}
        if words == {""}:
            count = _count_named(column) or _count_seen(set(numbers))
        else:
            count = (_PER_YEAR | _PER_YEAR_OF_LETTER).get(words.pop(), 0) if len(words) == 1 else 0
    named = f" in {column!r}" if column else ""
    if not count:
        raise _NoTime(
            f"the steps {listing(distinct, 4)}{named} are not known as quarters or months. Call their column "
            "quarter or month, or write them as Q1 or Jan."
        )
    for text, number in zip(distinct, numbers, strict=True):
        if not 1 <= number <= count + (count == 52):
            raise _NoTime(f"{text}{named} is no {_UNITS[count]}. Correct it, or leave its rows out.")
    # A 53rd week is the day or two that are left.
    middles = dict(zip(distinct, np.minimum(np.array(numbers) - 0.5, count - 0.1) / count, strict=True))
    return np.array([middles[text] for text in texts]), count


def _count_named(column: str) -> int:
    """Read a plain name or quarter(date). Any other formula may have made quarters of months."""
    if not (plain := re.fullmatch(r"\s*([\w .,]+?)\s*(?:\([^()]*\))?\s*", column)):
        return 0
    words = re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", plain[1]).lower())
    counts = {_PER_YEAR[word] for word in words if word in _PER_YEAR}
    return counts.pop() if len(counts) == 1 else 0


def _count_seen(numbers: set[int]) -> int:
    return 4 if numbers == {1, 2, 3, 4} else 12 if max(numbers) == 12 else 0
