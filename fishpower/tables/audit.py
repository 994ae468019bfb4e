"""What only a whole table shows: labels that are nearly alike or never occur, and odd dates and times."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fishpower._errors import listing, suggestion
from fishpower._passes import added
from fishpower.tables.notes import Notes, counted, quoted
from fishpower.tables.options import option_remedy
from fishpower.tables.values.labels import Labels, spellings, used_levels

# Past this many, labels are identifiers of hauls, and remembering them would undo the streaming.
_MAX_LABELS_AUDITED = 1 << 18
_MAX_LABELS_SUGGESTED = 10_000
_LEADING_ZEROS = re.compile(r"0(?<![0-9]0)(?<![0-9][.,]0)0*(?=[0-9])")
_DIGITS_ALIKE = str.maketrans("123456789", "0" * 9)
# What databases, spreadsheets and statistics programs show for an empty date.
_PLACEHOLDERS = ["0001-01-01", "1582-10-14", "1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01"]
_PLACEHOLDERS += ["1904-01-01", "1960-01-01", "1970-01-01", "9999-12-31"]
# Dates lie far from the rest if so many years part them, and they are so small a share.
_FAR_YEARS = 10
_FEW = 0.1


@dataclass
class LabelSearch:
    """The labels that formulas look for in one column.

    Attributes
    ----------
    sought, found : set of str or float
    held : set of str or float
        Some of the column's labels, gathered while any that is sought has not been found.
    """

    sought: set[Any] = field(default_factory=set)
    found: set[Any] = field(default_factory=set)
    held: set[Any] = field(default_factory=set)

    def __add__(self, other: LabelSearch) -> LabelSearch:
        held = self.held | other.held if len(self.held) < _MAX_LABELS_SUGGESTED else self.held
        return LabelSearch(self.sought | other.sought, self.found | other.found, held)

    def unfound(self) -> set[Any]:
        return self.sought - self.found - self.held

    def is_open(self) -> bool:
        return bool(self.unfound())

    def hold(self, labels: Any) -> None:
        """Take in a polars series of labels, none of them missing."""
        if len(self.held) < _MAX_LABELS_SUGGESTED:
            self.held.update(labels.unique().sort().head(_MAX_LABELS_SUGGESTED))


@dataclass
class LabelAndDateAudit:
    """What one pass has met. Those of the parts of a table add up.

    Attributes
    ----------
    labels : dict of str to set of str
        By column.
    days : dict of str to Counter
        By column, the rows of each day since 1970.
    searches : dict of str to LabelSearch
        By column, or by the part of a formula that is tested.
    n_timed : dict of tuple of str to tuple of int
        For the argument of hour(), or the two sides of a difference, how many times are not at midnight.
    """

    labels: dict[str, set[str]] = field(default_factory=dict)
    days: dict[str, Counter[int]] = field(default_factory=dict)
    searches: dict[str, LabelSearch] = field(default_factory=dict)
    n_timed: dict[tuple[str, ...], tuple[int, ...]] = field(default_factory=dict)

    def __add__(self, other: LabelAndDateAudit) -> LabelAndDateAudit:
        labels = dict(self.labels)
        for column, theirs in other.labels.items():
            mine = labels.get(column, set())
            labels[column] = mine | theirs if len(mine) <= _MAX_LABELS_AUDITED else mine
        return LabelAndDateAudit(
            labels,
            added([self.days, other.days]),
            added([self.searches, other.searches]),
            added([self.n_timed, other.n_timed]),
        )

    def search(self, subject: str, labels: Iterable[str | float]) -> LabelSearch:
        search = self.searches.setdefault(subject, LabelSearch())
        search.sought.update(labels)
        return search

    def look_at_times(self, subjects: tuple[str, ...], *n_timed: int) -> None:
        self.n_timed[subjects] = added([self.n_timed.get(subjects), n_timed])

    def look_at_labels(
        self,
        column: str,
        labels: Labels,
        threads: int,
        *,
        numbers_too: bool,
        case: Callable[[str], str] | None,
    ) -> None:
        """numbers_too is for sources in which a label may be a number here and text there.

        case is what formulas do to the letters, so that labels which they join are not said to be apart.
        """
        if labels.levels.dtype != object and not (numbers_too and labels.levels.dtype.kind in "iuf"):
            return
        seen = self.labels.setdefault(column, set())
        if len(seen) + len(labels.levels) > _MAX_LABELS_AUDITED:
            return
        if labels.levels.dtype != object or not seen.issuperset(labels.levels.tolist()):
            seen.update(map(case or str, spellings(labels.levels[used_levels(labels, threads)])))

    def look_at_dates(self, column: str, dates: Labels) -> None:
        codes = dates.codes.levels() if dates.missing is None else dates.codes.levels()[~dates.missing]
        counts = np.bincount(codes, minlength=len(dates.levels))
        days = dates.levels[counts > 0].astype(np.int64).tolist()
        rows_by_day = dict(zip(days, counts[counts > 0].tolist(), strict=True))
        self.days.setdefault(column, Counter()).update(rows_by_day)

    def tell(self, notes: Notes) -> None:
        """Warn of labels that are nearly alike, of odd dates, and of dates with no time of day."""
        for column, labels in self.labels.items():
            _tell_alike(column, list(labels), notes)
        for column, days in self.days.items():
            if days:
                _tell_apart(column, days, notes)
        for subjects, n_timed in self.n_timed.items():
            _tell_untimed(subjects, n_timed, notes)

    def tell_unfound(self, notes: Notes) -> None:
        """Warn of labels that a condition looks for and no row has."""
        for subject, search in self.searches.items():
            if search.is_open():
                _tell_unfound(subject, search, notes)


def _spelled(labels: set[Any]) -> list[str]:
    numbers = sorted(label for label in labels if not isinstance(label, str))
    return [*spellings(np.array(numbers, float)), *sorted(labels.difference(numbers))]


def _tell_unfound(subject: str, search: LabelSearch, notes: Notes) -> None:
    unfound = _spelled(search.unfound())
    held = _spelled(search.held)
    # A slip is more likely meant for a label that the formulas do not name already.
    hint = suggestion(unfound[0], _spelled(search.held - search.sought))
    notes.warn(
        f"unfound {subject} {unfound}",
        f"A condition looks for {listing(map(quoted, unfound))} in {quoted(subject)}, and no row has that."
        f"{hint} The rows have {listing(held) or 'no value'}. Correct the condition, or leave that part out.",
    )


def _tell_untimed(subjects: tuple[str, ...], n_timed: tuple[int, ...], notes: Notes) -> None:
    # The difference of two plain dates is a whole number of days, and nothing is amiss.
    if n_timed.count(0) == 1:
        subject = subjects[n_timed.index(0)]
        notes.warn(
            f"untimed {subject}",
            f"The dates in {quoted(subject)} have no time of day, and are taken at midnight. If another "
            "column has the time, add it, as in (date + time).",
        )


def _narrow(text: str) -> str:
    return unicodedata.normalize("NFKC", text)


def _unpadded(text: str) -> str:
    # Numbers of one width, as in a fleet's register, cannot differ in their leading zeros alone.
    if text.isascii() and len(set(text.translate(_DIGITS_ALIKE).split("\0"))) == 1:
        return text
    return _LEADING_ZEROS.sub("", text)


def _unstopped(text: str) -> str:
    return f"{text}\0".replace(".\0", "\0")[:-1]


_DIFFERENCES = {"the width of their letters": _narrow, "letter case": str.casefold}
_DIFFERENCES |= {"leading zeros": _unpadded, "a final full stop": _unstopped}


def _keys(labels: list[str], but: str = "") -> list[str]:
    """Return the labels without the differences. Joined, thousands of them cost one call of each function."""
    text = "\0".join(labels)
    if text.count("\0") >= len(labels):
        text = "\0".join(label.replace("\0", "") for label in labels)
    for name, without in _DIFFERENCES.items():
        text = text if name == but else without(text)
    return text.split("\0")


def _tell_alike(column: str, labels: list[str], notes: Notes) -> None:
    keys = _keys(labels)
    if len(set(keys)) >= len(labels):
        return
    groups: dict[str, list[str]] = {}
    for label, key in sorted(zip(labels, keys, strict=True)):
        groups.setdefault(key, []).append(label)
    alike = [group for group in groups.values() if len(group) > 1]
    members = [label for group in alike for label in group]
    ways = [name for name in _DIFFERENCES if len(set(_keys(members, but=name))) > len(alike)]
    shown = [" and ".join(map(quoted, group[:4])) for group in alike]
    formula = " The formula upper(...) does that." if ways == ["letter case"] else ""
    notes.warn(
        f"alike {column}",
        f"Labels in column {column!r} differ only in {' or '.join(ways) or 'signs that do not show'}, and "
        f"are kept apart: {listing(shown, 3)}. If they are the same, spell them alike.{formula}",
    )


def _tell_apart(column: str, rows: Counter[int], notes: Notes) -> None:
    numbers, counts = np.array(sorted(rows.items())).T
    days = numbers.astype("datetime64[D]")
    years = days.astype("datetime64[Y]").astype(np.int64) + 1970
    is_placeholder = np.isin(days, np.array(_PLACEHOLDERS, days.dtype))
    # Among its neighbours, the first of January 1970 is a day like any other.
    real = years[~is_placeholder]
    is_placeholder &= ~(np.isin(years, real) | np.isin(years + 1, real))
    eras = np.cumsum(np.diff(years, prepend=years[0]) >= _FAR_YEARS)
    sizes = np.bincount(eras, counts * ~is_placeholder)
    is_far = (sizes[eras] < _FEW * sizes.max()) & ~is_placeholder
    usual = years[~is_far & ~is_placeholder]
    span = f"year({column}) between {usual.min()} and {usual.max()}" if len(usual) else ""
    remedy = f"Correct them, or {option_remedy('where', span)}." if span else "Correct them."
    for odd, what in ((is_placeholder, "a placeholder for no date"), (is_far, "a date far from the rest")):
        if odd.any():
            notes.warn(
                f"{what} {column}",
                f"Column {column!r} has {what} in {counted(int(counts[odd].sum()), 'row')}, taken as "
                f"written: {listing(days[odd], 4)}. {remedy}",
            )
