"""The days of a column of dates, and their years, months and the like, however they are written."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from fishpower._arrays import Array, Flags, Ints
from fishpower._errors import InputError
from fishpower.tables.notes import Notes, quoted
from fishpower.tables.options import option_remedy
from fishpower.tables.values.labels import Labels, relabelled, used_levels

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
TIME_OF_DAY = r"(?:T|[\s,]+)[0-9]{1,2}[:hH][0-9]{2}.*$"
_WORD = re.compile(r"[0-9]+|[^\W\d_]+")
_FILLERS = {"de", "del", "of", "st", "nd", "rd", "th", "er"}
# The starts of the months' names in English, French, Spanish, Portuguese and Norwegian.
_MONTHS = ["jan ene", "feb fev", "mar", "apr avr abr", "may mai", "jun juin", "jul juil", "aug aou ago"]
_MONTHS += ["sep set", "oct okt out", "nov", "dec dic des dez"]
_DAY_ZERO = {"excel": datetime.date(1899, 12, 30), "excel-1904": datetime.date(1904, 1, 1)}
# 1970 to 2099. Smaller day numbers are more likely R's or SAS's, or no dates at all.
LIKELY_DAY_NUMBERS = range(25569, 73051)
# Databases put these for an empty date. They are read, so that a warning can name them.
_ENDS_OF_TIME = {("0001", "01", "01"), ("1753", "01", "01"), ("9999", "12", "31")}
_NO_DATE = np.iinfo(np.int64).min
_FIRST_OF_1970 = datetime.date(1970, 1, 1).toordinal()


class Calendar:
    """How one column writes its dates. Every date met narrows the orders of day, month and year left.

    Attributes
    ----------
    orders : list of str
        Those of "dmy", "mdy" and "ymd" that can read every date so far.
    """

    def __init__(self, column: str, order: str | None, notes: Notes) -> None:
        self._column = column
        self._given = order
        self._notes = notes
        self.orders = [order] if order in _ORDERS else list(_ORDERS)
        self._kinds: set[str] = set()

    def agree_with(self, orders: list[str]) -> None:
        """Keep the orders that another part of the table allows. If none would be left, reading it fails."""
        self.orders = [order for order in self.orders if order in orders] or self.orders

    def part(
        self,
        part: str | None,
        dates: Labels,
        where: Callable[[int], str],
        ahead: Iterable[tuple[Labels, Callable[[int], str]]],
    ) -> tuple[Labels, Labels]:
        """Return a part, such as the year, and the days. ahead yields more dates, if these are ambiguous.

        The days may have day and month the wrong way round, where that does not change the part. The part
        None is for those who need no more than that.
        """
        used = used_levels(dates)
        days = self.narrow(dates, where)
        parts = {order: date_part(part, days[order]).astype(np.int64) for order in days}

        def ambiguous() -> Flags:
            return np.asarray(np.ptp([parts[order] for order in self.orders], axis=0) > 0)

        if part and ambiguous().any():
            for more, where_more in ahead:
                self.narrow(more, where_more)
                if not ambiguous().any():
                    break
            else:
                raise InputError(
                    f"The dates in column {self._column!r} are ambiguous: "
                    f"{_first(dates, used, ambiguous(), where)} may be "
                    f"{' or '.join(_ORDERS[order] for order in self.orders)}, and no other date settles "
                    f"it. To do so, {option_remedy('date_order', *self.orders)}."
                )
        self._describe()
        levels = np.zeros(len(used), "datetime64[D]")
        levels[used] = days[self.orders[0]]
        levels[~used] = levels[used.argmax()]
        found = relabelled(dates, levels)
        if found.levels.dtype.kind != "M":  # every date is missing
            found = found._replace(levels=levels[:1])
        return found._replace(levels=date_part(part, found.levels)), found

    def narrow(self, dates: Labels, where: Callable[[int], str]) -> dict[str, Ints]:
        """Return the days since 1970 of the levels in use, under each order that can read them all."""
        used = used_levels(dates)
        days = self._days(dates.levels[used])
        best = min(self.orders, key=lambda order: int((days[order] == _NO_DATE).sum()))
        if (bad := days[best] == _NO_DATE).any():
            is_date = any(reading[bad.argmax()] != _NO_DATE for reading in days.values())
            like = f" written {_ORDERS[best]}, as {'given' if self._given else 'the others are'},"
            raise InputError(
                f"Column {self._column!r} holds {_first(dates, used, bad, where)}, where a date"
                f"{like if is_date else ''} is needed. Correct it, leave it empty, or "
                f"{option_remedy('date_order', 'dmy')} or mdy, ymd or excel."
            )
        self.orders = [order for order in self.orders if (days[order] != _NO_DATE).all()]
        return {order: days[order] for order in self.orders}

    def _days(self, levels: Array) -> dict[str, Ints]:
        if levels.dtype.kind == "M":
            return dict.fromkeys(_ORDERS, levels.astype("datetime64[D]").astype(np.int64))
        import polars as pl

        # Without their times of day, even millions of timestamps are a few thousand texts.
        texts = pl.Series(list(map(str, levels.tolist())), dtype=pl.String).str.replace(TIME_OF_DAY, "")
        texts = texts.str.replace(r"^([0-9]{5,})[.,][0-9]*$", "$1")
        distinct = texts.unique()
        readings = [_read(text, self._given) for text in distinct]
        self._kinds |= {kind for kind, _ in readings}
        table = np.array([days for _, days in readings], np.int64).reshape(-1, len(_ORDERS))
        positions = texts.cast(pl.Enum(distinct)).to_physical().to_numpy()
        return dict(zip(_ORDERS, table[positions].T, strict=True))

    def _describe(self) -> None:
        kinds = self._kinds - {"", "ordered", "short"}
        if self._kinds & {"ordered", "short"}:
            kinds.add(" or ".join(_ORDERS[order] for order in self.orders))
        if "short" in self._kinds:
            kinds.add("two-digit years taken as the latest that are not in the future")
        if kinds:
            self._notes.say(f"dates {self._column}", f"dates in {self._column!r}: {', '.join(sorted(kinds))}")


def date_part(part: str | None, dates: Array) -> Array:
    """Return a part of each day, or the day itself if `part` names none."""
    days = dates.astype("datetime64[D]")
    months = days.astype("datetime64[M]").astype(np.int64)
    if part == "year":
        return months // 12 + 1970
    if part in ("quarter", "month"):
        return months % 12 // (3 if part == "quarter" else 1) + 1
    if part == "week":  # ISO 8601: a week belongs to the year of its Thursday
        return (date_part("dayofyear", days + (3 - (days.astype(np.int64) + 3) % 7)) - 1) // 7 + 1
    if part in ("day", "dayofyear"):
        firsts = days.astype("datetime64[M]" if part == "day" else "datetime64[Y]")
        return (days - firsts).astype(np.int64) + 1
    return days


def names_a_day(text: str, order: str | None) -> bool:
    """Tell whether text is a whole date, under any order of day, month and year."""
    kind, days = _read(text, order)
    return kind != "year and month" and any(day != _NO_DATE for day in days)


def _first(dates: Labels, used: Flags, bad: Flags, where: Callable[[int], str]) -> str:
    flagged = np.zeros(len(used), bool)
    flagged[used] = bad
    codes = dates.codes.levels()
    row = int((flagged[codes] if dates.missing is None else flagged[codes] & ~dates.missing).argmax())
    return f"{quoted(str(dates.levels[codes[row]]))} at {where(row)}"


@lru_cache(maxsize=1 << 16)
def _read(text: str, given: str | None) -> tuple[str, tuple[int, ...]]:
    """Return the kind of a date, and its days since 1970 under each of _ORDERS."""

    def whatever_the_order(kind: str, year: str, month: str, day: str) -> tuple[str, tuple[int, ...]]:
        return kind, (_day(year, month, day, given),) * len(_ORDERS)

    words = [word for word in _WORD.findall(text.lower()) if word not in _FILLERS] if len(text) < 40 else []
    if len(words) == 1 and text.isascii() and text.isdigit():
        if len(text) <= 5 and (given in _DAY_ZERO or int(text) in LIKELY_DAY_NUMBERS):
            day = _DAY_ZERO.get(given or "", _DAY_ZERO["excel"]) + datetime.timedelta(int(text))
            return whatever_the_order("a spreadsheet's day numbers", *day.isoformat().split("-"))
        if len(text) in (7, 8):  # a spreadsheet drops the zero of 03042020
            text = text.zfill(8)
            first = text[:2]
            second = text[2:4]
            year = text[4:]
            packed = [(year, second, first), (year, first, second), (text[:4], text[4:6], text[6:])]
            return "ordered", tuple(_day(*date, given) for date in packed)
    if len(words) == 2 and 4 in (len(words[0]), len(words[1])):
        year, month = words if len(words[0]) == 4 and words[0].isdigit() else words[::-1]
        if len(year) == 4 and not re.fullmatch(r"[0-9]+[.,][0-9]", text):  # 2004.5 is no month of May
            return whatever_the_order("year and month", year, month, "1")
    if len(words) != 3:
        return "", (_NO_DATE,) * len(_ORDERS)
    first, second, third = words
    if len(first) == 4 and first.isdigit():
        return whatever_the_order("year first (ISO)", first, second, third)
    if given not in _ORDERS and not (first + second).isdigit():
        month, day_word = (second, first) if first.isdigit() else (first, second)
        return whatever_the_order("months by name", third, month, day_word)
    dates = [(third, second, first), (third, first, second), (first, second, third)]
    return "ordered" if len(third) == 4 else "short", tuple(_day(*date, given) for date in dates)


def _day(year: str, month: str, day: str, given: str | None) -> int:
    try:
        number = int(year)
        if len(year) == 2:
            this_year = datetime.date.today().year
            number = this_year - (this_year - number) % 100
        if (year, month.zfill(2), day.zfill(2)) in _ENDS_OF_TIME:
            return datetime.date(number, int(month), int(day)).toordinal() - _FIRST_OF_1970
        # Unless told the order, 31/01/04 is not taken for a day of 1931.
        if not (1950 if len(year) == 2 and given is None else 1800) <= number < 2200:
            return _NO_DATE
        date = datetime.date(number, int(month) if month.isdigit() else month_number(month), int(day))
    except (ValueError, OverflowError):
        return _NO_DATE
    return date.toordinal() - _FIRST_OF_1970


def month_number(name: str) -> int:
    bare = unicodedata.normalize("NFD", name).encode("ascii", "ignore").decode()
    return next((k + 1 for k, starts in enumerate(_MONTHS) if bare.startswith(tuple(starts.split()))), 0)
