"""The overrides of what the reader detects, and how messages name them."""

from __future__ import annotations

import codecs
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from fishpower._errors import InputError
from fishpower._validation import as_integer, plain

MARK_NAMES = {",": "comma", ".": "point", ";": "semicolon", "\t": "tab", "|": "pipe", " ": "space"}
MARK_NAMES |= {"'": "apostrophe", "": "none"}

DecimalMark: TypeAlias = Literal[".", ",", "point", "dot", "comma"]
ThousandsMark: TypeAlias = DecimalMark | Literal[" ", "'", "", "space", "apostrophe", "none"]
DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd", "excel", "excel-1904"]
TotalsRow: TypeAlias = Literal["drop", "keep"]
# A name, a pattern or a number from 1, or several of them.
Sheets: TypeAlias = str | int | tuple[str | int, ...]

_ALIASES = {name: mark for mark, name in MARK_NAMES.items()}
_ALIASES |= {"\\t": "\t", "dot": ".", "\xa0": " ", "\u202f": " ", "’": "'"}


def override(option: str, value: Any) -> str:
    """Return an option as Python and the command line spell it: "decimal=',' (--decimal comma)"."""
    if option == "missing":
        return f"missing={[value]!r} (--missing-value {value!r})"
    if option == "where":
        return f'where="{value}" (--where "{value}")'
    word = MARK_NAMES.get(value, value)
    typed = word if str(word).replace("-", "").isalnum() else repr(word)
    return f"{option}={value!r} (--{option.replace('_', '-')} {typed})"


def option_remedy(option: str, *values: object) -> str:
    """Return the remedy 'give open_table A or B'."""
    return "give open_table " + " or ".join(override(option, value) for value in values)


class MissingRules(NamedTuple):
    """What the options say of one column's missing values.

    Attributes
    ----------
    codes : frozenset of str or None
        The cells that mean a missing value. None leaves the usual NA, NULL and the like.
    blank_as_zero : bool
    """

    codes: frozenset[str] | None = None
    blank_as_zero: bool = False


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of open_table, each in its one spelling. None leaves a matter to detection.

    Attributes
    ----------
    encoding, separator, decimal, thousands, header_line, sheet, date_order, totals_row, blank_as_zero
        As open_table describes them.
    where : tuple of str
        Conditions that must all hold.
    missing : frozenset of str or None
        The codes for a missing value in every column.
    missing_in : tuple of (str, frozenset of str)
        Further codes, by column.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_line: int | None = None
    missing: frozenset[str] | None = None
    sheet: Sheets | None = None
    date_order: str | None = None
    totals_row: str | None = None
    where: tuple[str, ...] = ()
    blank_as_zero: tuple[str, ...] = ()
    missing_in: tuple[tuple[str, frozenset[str]], ...] = ()

    @classmethod
    def checked(cls, **given: Any) -> ReadOptions:
        """Return the options in their one spelling, or raise InputError."""
        checks: dict[str, Callable[[Any], Any]] = {
            "encoding": _encoding,
            "separator": _separator,
            "decimal": lambda value: _one_of("decimal", _mark(value), (".", ",")),
            "thousands": lambda value: _one_of("thousands", _mark(value), (" ", ".", ",", "'", "")),
            "header_line": lambda value: _counted("header_line", value),
            "where": lambda value: _texts("where", value, 'a condition as text, such as "depth < 400"'),
            "blank_as_zero": lambda value: _texts("blank_as_zero", value, "the name of a column"),
            "sheet": _sheets,
            "date_order": lambda value: _one_of("date_order", value, get_args(DateOrder)),
            "totals_row": lambda value: _one_of("totals_row", value, get_args(TotalsRow)),
        }
        missing = _missing(given.pop("missing", None))
        known = {name: checks[name](plain(value)) for name, value in given.items() if value is not None}
        options = cls(**known, **missing)
        if options.decimal is not None and options.decimal == options.thousands:
            raise InputError(
                f"{override('decimal', options.decimal)} and {override('thousands', options.thousands)} "
                "name the same mark. Change one."
            )
        return options


def _refusal(option: str, value: object, remedy: str) -> InputError:
    return InputError(f"{option}={value!r} (--{option.replace('_', '-')}) cannot be used. {remedy}")


def _mark(value: Any) -> Any:
    return _ALIASES.get(value.lower(), value) if isinstance(value, str) else value


def _one_of(option: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value.lower() not in choices:
        raise _refusal(option, value, f"Use one of {', '.join(repr(MARK_NAMES.get(c, c)) for c in choices)}.")
    return value.lower()


def _encoding(value: Any) -> str:
    try:
        b"\0\0\0\0".decode(value)  # also refuses codecs such as base64, which give no text
        return codecs.lookup(value).name
    except (LookupError, TypeError, ValueError):
        raise _refusal("encoding", value, "Name one such as utf-8, utf-16 or windows-1252.") from None


def _separator(value: object) -> str:
    mark = _mark(value)
    is_one_ascii = isinstance(mark, str) and len(mark) == 1 and mark.isascii()
    if not is_one_ascii or mark.isalnum() or mark in '"\0\r\n':
        raise _refusal("separator", value, "Use comma, semicolon, tab, pipe, space or one ASCII sign.")
    return str(mark)


def _counted(option: str, value: Any) -> int:
    count = as_integer(value)
    if count is None or count < 1:
        raise _refusal(option, value, "Give a whole number, counting from 1.")
    return count


def _sheets(value: Any) -> Sheets:
    sheets = tuple(sheet if isinstance(sheet, str) else _counted("sheet", sheet) for sheet in _listed(value))
    if not sheets:
        raise _refusal("sheet", value, "Name at least one.")
    return sheets if isinstance(value, Iterable) and not isinstance(value, str) else sheets[0]


def _listed(value: Any) -> list[Any]:
    value = plain(value)
    is_several = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    return list(map(plain, value)) if is_several else [value]


def _texts(option: str, value: Any, what: str) -> tuple[str, ...]:
    texts = _listed(value)
    if not all(isinstance(text, str) and text.strip() for text in texts):
        raise _refusal(option, value, f"Give {what}, or a list of them.")
    return tuple(texts)


def _missing(value: Any) -> dict[str, Any]:
    """Return the codes of every column, and those by column. A list may hold both."""

    def codes(cells: list[Any]) -> frozenset[str]:
        if not all(isinstance(cell, str | numbers.Real) for cell in cells):
            raise InputError(
                f"missing={value!r} must be text or a number, a list of them, or a mapping by column."
            )
        return frozenset(str(cell).strip() for cell in cells)

    if value is None:
        return {}
    mappings = [entry for entry in _listed(value) if isinstance(entry, Mapping)]
    shared = [entry for entry in _listed(value) if not isinstance(entry, Mapping)]
    return {
        "missing": codes(shared) if shared or not mappings else None,
        "missing_in": tuple((name, codes(_listed(cells))) for one in mappings for name, cells in one.items()),
    }
