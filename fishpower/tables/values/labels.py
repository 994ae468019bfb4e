"""Columns of labels as integer codes and sorted levels."""

from __future__ import annotations

import datetime
import numbers
import re
import sys
import unicodedata
import zlib
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Ints
from fishpower._core.linear import encode
from fishpower._errors import InputError
from fishpower.linear.codes import Codes, encode_fixed_width, encode_integers, integer_range

_PLAIN_INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})(?:\.0*|,0+)?")
_GROUPED_INTEGER = re.compile(r"-?[1-9][0-9]{0,2}([ \xa0\u202f.,'])[0-9]{3}(\1[0-9]{3}){0,4}")
_TRAILING_ZEROS = re.compile(r"(-?(?:0|[1-9][0-9]*))[.,]([0-9]*?)0*")
_INVISIBLE = "\ufeff\u200b"


class Labels(NamedTuple):
    """A column of labels. Row i has the label levels[codes.levels()[i]], unless it is missing.

    Attributes
    ----------
    codes : Codes
        One a row. That of a missing label is merely in range.
    levels : ndarray, shape (n_levels,)
        Ascending, and some may have no row. Text is held as Python strings in an array of objects.
    missing : ndarray of bool, shape (n_rows,), or None
        None if no label is missing.
    """

    codes: Codes
    levels: Array
    missing: Flags | None = None

    def keep(self, rows: Flags | Ints | slice) -> Labels:
        missing = None if self.missing is None else self.missing[rows]
        return Labels(self.codes.keep(rows), self.levels, missing if np.any(missing) else None)


class Ranked(str):
    """A label of an ordered category, which sorts by its index there: Jan, Feb, Mar."""

    rank: int
    order: int  # tells one list of categories from another

    def __lt__(self, other: str) -> bool:
        return self.rank < other.rank if isinstance(other, Ranked) else str(self) < other

    def __gt__(self, other: str) -> bool:
        return self.rank > other.rank if isinstance(other, Ranked) else str(self) > other


def ranked(categories: Array) -> Array:
    """Return the categories of an ordered column as labels that keep their order, if they are text."""
    if (plain := _one_type(categories)).dtype != object or (texts := tidy(plain.tolist())) == sorted(texts):
        return categories
    labels = [Ranked(text) for text in texts]
    order = zlib.crc32(repr(texts).encode())
    for rank, label in enumerate(labels):
        label.rank = rank
        label.order = order
    return _objects([*labels])


def unranked(levels: Array) -> Array:
    """Return labels as plain text, which sorts in the same way for whoever reads it."""
    return _objects(list(map(str, levels))) if len(levels) and isinstance(levels[0], Ranked) else levels


def encode_labels(values: Array, name: str, threads: int = 1) -> Labels:
    """Encode one or more labels. None, NaN, NaT, a masked value and blank text are missing."""
    if np.ma.isMaskedArray(values):
        labels = encode_labels(np.ma.getdata(values), name, threads)
        masked = np.ma.getmaskarray(values)
        return labels._replace(missing=masked if labels.missing is None else masked | labels.missing)
    kind = values.dtype.kind
    if kind in "iu":
        return Labels(*encode_integers(values, threads))
    if kind in "fbMmUS" and values.dtype.itemsize:
        codes, levels = encode_fixed_width(values)
        levels = np.char.decode(levels, "utf-8", "replace") if kind == "S" else levels
        return from_dictionary(codes.values, levels)
    try:
        positions, distinct = encode.distinct_objects(values.tolist())
    except TypeError as error:
        raise InputError(
            f"Column {name!r} holds lists or the like. A label is text, a number or a date."
        ) from error
    return from_dictionary(positions, _objects(distinct), threads)


def from_dictionary(positions: Ints, dictionary: Array, threads: int = 1) -> Labels:
    """Encode the labels dictionary[positions], in which -1 means missing and entries may repeat."""
    lowest, highest = integer_range(positions, threads)
    if not -1 <= lowest <= highest < len(dictionary):
        raise InputError(
            "A categorical column has codes that name no category. Build it again from its labels."
        )
    absent = _absent(dictionary)
    present = _one_type(dictionary[~absent])
    if len(present) == 0:
        n_rows = len(positions)
        return Labels(Codes(np.zeros(n_rows, np.int32), 1), np.zeros(1), np.ones(n_rows, bool))
    levels, index = sorted_distinct(present)
    renamed = np.full(len(dictionary) + 1, -1, np.int32)
    renamed[1:][~absent] = index
    codes = Codes(positions, len(renamed), -1).looked_up(renamed, threads)
    if (lowest >= 0 and not absent.any()) or codes.min() >= 0:
        return Labels(Codes(codes, len(levels)), levels)
    return Labels(Codes(np.maximum(codes, 0), len(levels)), levels, codes < 0)


def sorted_distinct(levels: Array) -> tuple[Array, Ints]:
    """Return the distinct levels, ascending, and the index among them of each one given."""
    if levels.dtype != object:
        if (levels[1:] > levels[:-1]).all():
            return levels, np.arange(len(levels))
        return np.unique(levels, return_inverse=True)
    positions, distinct = encode.distinct_objects((typed := _one_type(levels)).tolist())
    order = np.array(sorted(range(len(distinct)), key=distinct.__getitem__), np.intp)
    index = np.empty(len(order), np.intp)
    index[order] = np.arange(len(order))
    ascending = _objects(distinct)[order]
    return ascending if typed.dtype == object else _one_type(ascending), index[positions]


def join_levels(parts: list[Array]) -> Array:
    """Concatenate levels from batches that may not agree on a type."""
    if len({part.dtype for part in parts}) == 1:
        return np.concatenate(parts)
    return _one_type(np.concatenate([whole_numbers(part).astype(object) for part in parts]))


def whole_numbers(levels: Array) -> Array:
    """Return floats as integers where all are whole: a missing value turns a column of years into floats."""
    may_be_whole = levels.dtype.kind == "f" and (np.abs(levels) < np.float64(2**63)).all()
    return levels.astype(np.int64) if may_be_whole and (levels == np.round(levels)).all() else levels


def tidy(texts: list[str]) -> list[str]:
    """Return texts without the spaces around them, and with their accents composed."""
    texts = list(map(str.strip, texts))
    if "".join(texts).isascii():
        return texts
    return [unicodedata.normalize("NFC", text.strip(_INVISIBLE).strip()) for text in texts]


def used_levels(labels: Labels, threads: int = 1) -> Flags:
    """Tell which levels have a row."""
    return (labels.codes if labels.missing is None else labels.codes.keep(~labels.missing)).occurring(threads)


def relabelled(labels: Labels, levels: Array) -> Labels:
    """Return the labels with each level replaced. The new ones may repeat, or be missing."""
    codes = labels.codes.levels()
    return from_dictionary(codes if labels.missing is None else np.where(labels.missing, -1, codes), levels)


def integers_from_text(levels: Array, thousands: str = "") -> Array:
    """Return text as integers where all of it spells them, as 2004 or 2004.0. Leading zeros keep it text.

    thousands holds the marks that may group digits, as in 2,004.
    """
    if levels.dtype != object:
        return whole_numbers(levels)
    integers = []
    for level in levels:
        integers.append(_integer(str(level), thousands))
        if integers[-1] is None:
            return levels
    return np.array(integers, np.int64)


def _integer(text: str, thousands: str) -> int | None:
    if thousands and (grouped := _GROUPED_INTEGER.fullmatch(text)) and grouped[1] in thousands:
        return int(text.replace(grouped[1], ""))
    plain = _PLAIN_INTEGER.fullmatch(text)
    return int(plain[1]) if plain else None


def find_levels(levels: Array, wanted: Iterable[object]) -> Ints:
    """Return each wanted label's index among the levels, or -1. 2004, 2004.0 and '2004' are one label."""
    indices = {_spelling(level): index for index, level in enumerate(levels)}
    numeric = levels.dtype.kind in "iuf"

    def find(label: object) -> int:
        if isinstance(label, np.ndarray) and label.ndim == 0:
            label = label[()]
        text = _spelling(label)
        if text in indices or not isinstance(label, str):
            return indices.get(text, -1)
        (text,) = tidy([text])
        spellings = [text, *(str(_integer(text, marks)) for marks in (" \xa0\u202f.,'", "") if numeric)]
        return next((indices[spelling] for spelling in spellings if spelling in indices), -1)

    return np.array([find(label) for label in wanted], np.intp)


def match_codes(levels: Array, codes: list[str]) -> list[Flags]:
    """Tell, for each missing code, which levels it stands for."""
    spelled = np.array(list(map(code_spelling, spellings(levels))), object)
    indices = find_levels(levels, codes)
    every = np.arange(len(levels))
    return [(spelled == code_spelling(code)) | (every == k) for code, k in zip(codes, indices, strict=True)]


def spellings(levels: Array) -> list[str]:
    if levels.dtype == object:
        return levels.tolist()
    return list(map(_spelling, levels if levels.dtype.kind in "Mmf" else levels.tolist()))


def plain_spelling(text: str) -> str:
    """Return 2004.0 as 2004, and any other text as it is."""
    return plain[1] if text.endswith(("0", ".")) and (plain := _PLAIN_INTEGER.fullmatch(text)) else text


def code_spelling(text: str) -> str:
    """Return one spelling of the ways to write a number, for codes: -9.0 is -9, and -99,90 is -99.9."""
    found = _TRAILING_ZEROS.fullmatch(text)
    return f"{found[1]}.{found[2]}".removesuffix(".") if found else text


def _spelling(label: object) -> str:
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, datetime.date):
        label = np.datetime64(label.replace(tzinfo=None) if isinstance(label, datetime.datetime) else label)
    return str(np.datetime_as_string(label, unit="auto") if isinstance(label, np.datetime64) else label)


def _objects(items: list[object]) -> Array:
    return np.fromiter(items, object, len(items))


def _is_absent(label: object) -> bool:
    if isinstance(label, str):
        return not label.strip()
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA has no truth value
        return True


def _absent(levels: Array) -> Flags:
    if levels.dtype.kind in "OUT":
        with suppress(TypeError):  # unless all are text
            return ~np.fromiter(map(bool, map(str.strip, levels.tolist())), bool, len(levels))
        return np.fromiter(map(_is_absent, levels.tolist()), bool, len(levels))
    return np.asarray(levels != levels)


def _plain(number: Any) -> int | float | str:
    """Return a decimal as an integer if it is whole, and as a float if that loses no digit."""
    if number.is_finite() and number == number.to_integral_value():
        return int(number)
    return float(number) if type(number)(repr(float(number))) == number else f"{number:f}".rstrip("0")


def _from_bytes(label: bytes) -> str:
    """Return text if the bytes spell some. Otherwise sixteen of them are a UUID."""
    with suppress(UnicodeDecodeError):
        if (text := label.decode()).isprintable():
            return text
    digits = label.hex()
    return re.sub("(.{8})(.{4})(.{4})(.{4})", r"\1-\2-\3-\4-", digits) if len(label) == 16 else digits


def _one_type(levels: Array) -> Array:
    """Return levels that can be sorted: numbers, dates, or else text."""
    if levels.dtype.kind in "UT":
        return levels.astype(object)
    if levels.dtype != object:
        return levels
    kinds = set(map(type, levels))
    if kinds <= {str} or (kinds == {Ranked} and len({level.order for level in levels}) == 1):
        return levels
    if (decimal := sys.modules.get("decimal")) and decimal.Decimal in kinds:
        return _one_type(
            _objects([_plain(level) if type(level) is decimal.Decimal else level for level in levels])
        )
    if bytes in kinds:
        return _one_type(
            _objects([_from_bytes(level) if type(level) is bytes else level for level in levels])
        )
    with suppress(OverflowError):
        if kinds <= {bool, np.bool_}:
            return levels.astype(bool)
        if all(issubclass(kind, numbers.Integral) for kind in kinds):
            return levels.astype(np.int64)
        if all(issubclass(kind, numbers.Real) for kind in kinds) and np.abs(levels).max() < 2**53:
            return levels.astype(float)
        if kinds == {datetime.date}:
            return levels.astype("datetime64[D]")
    return _objects([_spelling(level) for level in levels])
