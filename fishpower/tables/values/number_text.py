"""Numbers written as text: decimal marks, thousands marks and the words for a missing value."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Flags, Floats, Ints
from fishpower._errors import InputError
from fishpower.tables.notes import Notes, quoted
from fishpower.tables.options import MARK_NAMES, MissingRules, ReadOptions, option_remedy

MISSING = frozenset(["NA", "NaN", "nan", "NULL", "null", "N/A", "n/a", "#N/A", "<NA>", "\\N", ".", "-"])
# What a spreadsheet shows for a formula that fails, in English, French, Spanish, Portuguese, German and
# Norwegian. Such a cell is missing, and never a blank that stands for zero.
_FAILURES = "N/A N/D NV I/T DIV/0! VALUE! VALEUR! VALOR! WERT! VERDI! REF! BEZUG! NUM! NOMBRE! NÚM! ZAHL!"
_FAILURES += " NAME? NOM? NOME? NAVN? NULL! NUL! NULO! SPILL! CALC! ¡DIV/0! ¡VALOR! ¡REF! ¡NUM! ¿NOMBRE?"
FAILED = frozenset(f"#{word}" for word in _FAILURES.split())
MISSING |= FAILED

_NO_NUMBER = sorted({"", "none", "–", "—", *(cell.lower() for cell in MISSING)})
_OTHER = {".": ",", ",": "."}
_LOOKALIKES = {"\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "−": "-"}
_LOOKALIKES |= dict(zip("０１２３４５６７８９．，－", "0123456789.,-", strict=True))
_PLAIN_SIGNS = str.maketrans(_LOOKALIKES)
_ROWS_GLANCED_AT = 1024
_FEW_CELLS = 4096
_MAX_WITNESSES = 2000
_USUAL_RULES = MissingRules()
# 05:30, 5h30 and 5:30:15; and 1 days 05:30:00 or 1 day, 5:30:00, as pandas and Python write durations.
_DURATION = r"^(?:([0-9]+) days?,? |-)?([0-9]+)(?::|\s?[hH]\s?)([0-5][0-9])(?::([0-5][0-9](?:[.,][0-9]+)?))?$"


class WrittenNumbers(NamedTuple):
    """A column of numbers in which row rows[k] is still the text texts[codes[k]].

    Attributes
    ----------
    values : ndarray, shape (n_rows,)
        NaN at those rows, until they are read.
    rows, codes : ndarray of int, shape (n_written,)
        The rows ascend.
    texts : list of str or polars Series, shape (n_texts,)
        With no null.
    """

    values: Floats
    rows: Ints
    codes: Ints
    texts: Any

    @classmethod
    def of_texts(cls, texts: Any) -> WrittenNumbers:
        """Return a column in which every row is text."""
        rows = np.arange(len(texts))
        return cls(np.full(len(texts), np.nan), rows, rows, texts)

    def part(self, start: int, stop: int) -> WrittenNumbers:
        low, high = np.searchsorted(self.rows, [start, stop])
        codes = self.codes[low:high]
        texts = self.texts
        if len(codes) == 1:  # as for a table's last row, which need not pay for the texts of all the others
            texts = [texts[int(codes[0])]]
            codes = np.zeros_like(codes)
        return WrittenNumbers(self.values[start:stop], self.rows[low:high] - start, codes, texts)

    def keep(self, kept: Flags) -> WrittenNumbers:
        stays = kept[self.rows]
        return WrittenNumbers(
            self.values[kept], (np.cumsum(kept) - 1)[self.rows[stays]], self.codes[stays], self.texts
        )


class Stray(NamedTuple):
    """Text in a column of numbers. It does no harm in rows that a condition leaves out.

    Attributes
    ----------
    column : str
    rows : ndarray of int, shape (n_strays,)
    texts : polars Series, shape (n_strays,)
    where : callable
        Names a row for a message.
    """

    column: str
    rows: Ints
    texts: Any
    where: Callable[[int], str]

    def refuse(self, needed: Flags) -> None:
        """Raise InputError if any of the text is in a row that is needed."""
        if (bad := needed[self.rows]).any():
            text = self.texts[int(bad.argmax())]
            problem = self._problem(quoted(text), self.where(int(self.rows[bad.argmax()])))
            raise InputError(
                f"Column {self.column!r} holds {problem} is needed. Correct it, leave it empty, or "
                f"{option_remedy('missing', text[:60])} to drop such rows."
            )

    def _problem(self, text: str, row: str) -> str:
        return f"the text {text} at {row}, where a number"


class _ClassifiedCells(NamedTuple):
    """The texts in a column of numbers, and what each may be.

    Attributes
    ----------
    name : str
    column : WrittenNumbers
    where : callable
        Names a row for a message.
    is_number : ndarray of bool, shape (n_texts,)
        Whether the text is in use, and is a number under some decimal mark.
    fits, has : dict of str to ndarray of bool, shape (n_texts,)
        By mark: whether the text is a number with that decimal mark, and whether it is one that holds it.
    """

    name: str
    column: WrittenNumbers
    where: Callable[[int], str]
    is_number: Flags
    fits: dict[str, Flags]
    has: dict[str, Flags]

    def first(self, flagged: Flags) -> str:
        """Return the first cell with one of the flagged texts, and its row, for a message."""
        _, rows, codes, texts = self.column
        k = int(flagged[codes].argmax())
        return f"{quoted(texts[int(codes[k])])} at {self.where(int(rows[k]))}"


class NumberStyle:
    """The one way in which a source writes its numbers.

    The first number that can be read in only one way fixes the decimal mark. Whatever contradicts it later
    is an error, so no row is ever read under a rule that the rest of the source disproves.

    Attributes
    ----------
    decimal : str or None
        None until a number shows it.
    thousands : set of str
        The marks met so far.
    """

    def __init__(self, options: ReadOptions, notes: Notes, *, usually_point: bool) -> None:
        self._options = options
        self._notes = notes
        self._usually_point = usually_point
        self.decimal = options.decimal or _OTHER.get(options.thousands or "")
        self.thousands = set(options.thousands or "")
        self._is_given = self.decimal is not None
        self._ungrouped: set[str] = set()  # columns in which 1,234 would be out of place

    def learn(self, texts: Any) -> bool:
        """Take the decimal mark from these cells if it is not known yet, and tell whether it is now."""
        if self.decimal is None:
            if isinstance(texts, list) and len(texts) <= _FEW_CELLS:  # a plain file never loads polars
                few = [text.strip().translate(_PLAIN_SIGNS) for text in texts]
                patterns = (re.compile(self._pattern(mark)) for mark in ".,")
                point, comma = (np.array([bool(form.match(cell)) for cell in few], bool) for form in patterns)
            else:
                cells = _cleaned(texts)
                point = self._fits(cells, ".")
                comma = self._fits(cells, ",")
            points = int((point & ~comma).sum())
            commas = int((comma & ~point).sum())
            if points or commas:
                self.decimal = "." if points >= commas else ","
        return self.decimal is not None

    def read(
        self,
        column: Floats | WrittenNumbers,
        name: str,
        where: Callable[[int], str],
        *,
        ahead: Iterable[Any] = (),
        rules: MissingRules = _USUAL_RULES,
        strays: list[Stray] | None = None,
    ) -> Floats:
        """Return the numbers, filled into column.values. ahead yields more cells, if these cannot decide.

        Other text is an error, unless there is a list of strays to add it to.
        """
        values = column.values if isinstance(column, WrittenNumbers) else column
        unknown = np.empty(0, np.intp)  # rows that are missing and not blank
        if isinstance(column, WrittenNumbers):
            if len(column.rows):
                unknown = self._fill(column, name, where, ahead=ahead, rules=rules, strays=strays)
            elif _shows_no_grouping(values[:_ROWS_GLANCED_AT]):
                self._ungrouped.add(name)
            if self.decimal == ",":
                self._notes.say("decimal", "decimal comma")
        blank = np.isnan(values) if rules.blank_as_zero else None
        for cell in rules.codes or ():
            with suppress(ValueError):
                code = float(cell.replace(",", "."))
                # A column of single precision holds -99.9 as -99.90000153.
                single = float(np.float32(code)) if code % 1 else code
                if (matches := (values == code) | (values == single)).any():
                    values = np.where(matches, np.nan, values)
                    self._notes.missing(name, [cell])
        if blank is not None:
            blank[unknown] = False
            if blank.any():
                values = np.where(blank, 0.0, values)
                self._notes.say(f"zeros {name.strip().casefold()}", f"blanks in {name!r} read as 0")
        return values

    def _fits(self, cells: Any, decimal: str) -> Flags:
        return np.asarray(cells.str.contains(self._pattern(decimal)).to_numpy())

    def _pattern(self, decimal: str) -> str:
        given = self._options.thousands
        marks = [" ", "'", _OTHER[decimal]] if given is None else list(given)
        wholes = ["[0-9]+", *(f"[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+" for mark in marks)]
        if "," in marks:
            wholes.append("[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")  # lakhs
        number = f"(?:(?:{'|'.join(wholes)})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:e[+-]?[0-9]+)?"
        return f"(?i)^[+-]?(?:{number}|inf|infinity)$"

    def _fill(
        self,
        column: WrittenNumbers,
        name: str,
        where: Callable[[int], str],
        *,
        ahead: Iterable[Any],
        rules: MissingRules,
        strays: list[Stray] | None,
    ) -> Ints:
        """Read the cells, and return the rows that are missing and yet not blank."""
        cells = _cleaned(column.texts)
        used = np.bincount(column.codes, minlength=len(cells)) > 0
        codes = [code for code in rules.codes or () if code]
        unknown = cells.is_in([*codes, *FAILED]).to_numpy()
        absent = cells.str.to_lowercase().is_in(_NO_NUMBER).to_numpy() | unknown
        self._notes.missing(name, cells.filter((unknown if rules.blank_as_zero else absent) & used).unique())
        is_present = used & ~absent
        if not is_present.any():
            return column.rows[unknown[column.codes]]

        fits = {mark: self._fits(cells, mark) for mark in _OTHER}
        is_number = is_present & (fits["."] | fits[","])
        is_other = is_present & ~is_number
        hours = np.full(len(cells), np.nan)
        if is_other.any():
            hours[is_other] = _hours(cells.filter(is_other))
        is_text = is_other & np.isnan(hours)
        if is_text.any():
            odd = is_text[column.codes]
            stray = Stray(name, column.rows[odd], cells.gather(column.codes[odd]), where)
            if strays is None:
                stray.refuse(np.ones(len(column.values), bool))
            else:
                strays.append(stray)
        has = {mark: is_number & cells.str.contains(mark, literal=True).to_numpy() for mark in ".,' "}
        found = _ClassifiedCells(
            name, column._replace(texts=cells), where, is_number=is_number, fits=fits, has=has
        )
        decimal = self._decimal_mark(found, ahead)
        self._convert(found, decimal, hours)
        self._check_thousands(found, decimal)
        return column.rows[(unknown | is_text)[column.codes]]

    def _decimal_mark(self, cells: _ClassifiedCells, ahead: Iterable[Any]) -> str:
        """Return the decimal mark, or refuse numbers that leave it open or contradict it."""
        has_comma = cells.has[","]
        marked = cells.has["."] | has_comma
        numbers = cells.column.texts.filter(cells.is_number) if marked.any() else None
        if numbers is not None and not self.learn(numbers) and not any(map(self.learn, ahead)):
            if has_comma.any() or not self._usually_point:
                raise InputError(
                    f"Column {cells.name!r} holds {cells.first(has_comma if has_comma.any() else marked)}, "
                    "which is ambiguous: no number shows whether that is a decimal mark or a thousands mark. "
                    f"To settle it, {option_remedy('decimal', ',', '.')}."
                )
            self.decimal = "."
        decimal = self.decimal or "."
        if (clash := cells.is_number & ~cells.fits[decimal]).any():
            reason = "the options give" if self._is_given else "other numbers have"
            raise InputError(
                f"Column {cells.name!r} holds {cells.first(clash)}, but {reason} a decimal "
                f"{MARK_NAMES[decimal]}. Write all the numbers one way, or "
                f"{option_remedy('decimal', _OTHER[decimal])}."
            )
        return decimal

    def _convert(self, cells: _ClassifiedCells, decimal: str, hours: Floats) -> None:
        """Fill in the numbers and the durations. hours has one value for each text, NaN if it is none."""
        values, rows, codes, texts = cells.column
        ungrouped = texts.str.replace_all(f"[ '{re.escape(_OTHER[decimal])}]", "")
        numbers = ungrouped.str.replace(",", ".", literal=True).cast(float, strict=False).to_numpy()
        values[rows] = np.where(cells.is_number, numbers, hours)[codes]
        if (is_time := ~np.isnan(hours)).any():
            self._notes.hours(cells.name)
            if (np.delete(values, rows[is_time[codes]]) % 1 > 0).any():
                self._notes.warn(
                    f"mixed hours {cells.name}",
                    f"Column {cells.name!r} holds both durations, such as {cells.first(is_time)}, and "
                    "numbers with a fraction. All are taken as hours, so 5.30 is not 5:30. Write them one "
                    "way.",
                )

    def _check_thousands(self, cells: _ClassifiedCells, decimal: str) -> None:
        """Note the thousands marks, and refuse one that may be a wrong decimal mark."""
        values, rows, codes, _ = cells.column
        other = _OTHER[decimal]
        has_other = cells.has[other]
        if not self._is_given and other not in self.thousands and not (has_other & ~cells.fits[other]).any():
            # Nothing like 1,234.5 has been met, so a lone 1,234 may as well be a slip for 1.234.
            if _shows_no_grouping(np.delete(values, rows[has_other[codes]])):
                self._ungrouped.add(cells.name)
            if has_other.any() and cells.name in self._ungrouped:
                raise InputError(
                    f"Column {cells.name!r} holds {cells.first(has_other)}, which is ambiguous: other "
                    f"numbers have a decimal {MARK_NAMES[decimal]}, but none shows a thousands mark. "
                    f"Correct it, or {option_remedy('thousands', other)}."
                )
        self.thousands |= {mark for mark in (other, " ", "'") if cells.has[mark].any()}
        if self.thousands:
            names = " and ".join(sorted(MARK_NAMES[mark] for mark in self.thousands))
            self._notes.say("thousands", f"{names} between thousands")


def witnesses(column: WrittenNumbers, rules: MissingRules) -> list[tuple[str, int]]:
    """Return the first cell of each shape, with its row: they show the marks as well as all the cells do."""
    cells = _cleaned(column.texts)
    codes, firsts = np.unique(column.codes, return_index=True)
    order = np.argsort(firsts)
    cells = cells.gather(codes[order])
    rows = column.rows[firsts[order]]
    shapes = cells.str.replace_all("[1-9]", "9").str.replace_all(r"\B0", "9")
    is_known = ~cells.is_in(list(rules.codes or [""]))
    selected = (shapes.set(~is_known, "").is_first_distinct() & is_known).arg_true()[:_MAX_WITNESSES]
    return list(zip(cells.gather(selected), rows[selected.to_numpy()].tolist(), strict=True))


def _hours(cells: Any) -> Floats:
    """Return durations in hours, and NaN for other text."""
    parts = cells.str.extract_groups(_DURATION).struct.unnest()
    days, hours, minutes, seconds = (part.str.replace(",", ".").cast(float, strict=False) for part in parts)
    length = 24 * days.fill_null(0) + hours + minutes / 60 + seconds.fill_null(0) / 3600
    return np.where(cells.str.starts_with("-").to_numpy(), -1, 1) * length.to_numpy()


def _cleaned(texts: Any) -> Any:
    import polars as pl

    cells = pl.Series(texts, dtype=pl.String).str.strip_chars()
    return cells.str.replace_many(list(_LOOKALIKES), list(_LOOKALIKES.values()))


def _shows_no_grouping(values: Floats) -> bool:
    """Tell whether a column would have shown its thousands mark for certain, had it one."""
    return bool(((np.abs(values) >= 1000) | (np.floor(values) < values)).any())
