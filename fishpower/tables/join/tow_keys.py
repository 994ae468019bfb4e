"""The names of tows: numbering them, finding them again in any batch, and telling a tow's first row.

A name is one label from each of some columns. Labels are compared as written, except that 7, 7.0 and "7"
are one label, since two tables seldom store a number alike. Each column's labels are kept sorted in polars,
and a name becomes one integer, so ten million tows need no Python object each and a look-up is a bisection.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from fishpower._arrays import Array, Flags, Ints
from fishpower._errors import InputError, listing, printable
from fishpower.tables.source import Batch, Source, joined_where
from fishpower.tables.values.labels import Labels, spellings, used_levels, whole_numbers

NO_TOW = -1
_LARGEST_KEY = np.iinfo(np.int64).max
_PLAIN_INTEGER = r"^(0|-?[1-9][0-9]*)(?:\.0*|,0+)$"
_GROUPED_INTEGER = r"^-?[1-9][0-9]{0,2}(?:[ \xa0\u202f.,'][0-9]{3})+$"


class KeyColumn(NamedTuple):
    """One column of the names in a batch.

    Attributes
    ----------
    labels : Series of Int64 or String, shape (n_labels,)
        Those that occur, in the spelling by which tables are compared.
    codes : ndarray of int, shape (n_rows,)
        Each row's position among the labels, counted from 1. It is 0 where the label is missing.
    """

    labels: pl.Series
    codes: Ints


def key_columns(batch: Batch, tow: Sequence[str], source: Source) -> list[KeyColumn]:
    """Return the columns that name the tows in a batch of a source."""
    columns = []
    for name in tow:
        labels = batch.labels[name]
        used = used_levels(labels)
        codes = labels.codes.looked_up(np.cumsum(used))
        if labels.missing is not None:
            codes[labels.missing] = 0
        columns.append(KeyColumn(_comparable(labels.levels[used], source), codes))
    return columns


def _comparable(levels: Array, source: Source) -> pl.Series:
    """Return labels as integers if they all are, and otherwise as text."""
    levels = whole_numbers(levels)
    if levels.dtype.kind in "iu" and levels.max(initial=0) <= _LARGEST_KEY:
        return pl.Series(levels.astype(np.int64))
    texts = pl.Series(spellings(levels), dtype=pl.String)
    grouped = texts.str.contains(_GROUPED_INTEGER).arg_true()
    if len(grouped):
        # Only the source knows whether 1.000 is a thousand.
        texts = texts.scatter(grouped, spellings(source.final_labels(texts[grouped].to_numpy())))
    texts = texts.str.replace(_PLAIN_INTEGER, "${1}")
    integers = _as_type(texts, pl.Int64())
    return texts if integers.null_count() else integers


def ungrouped(labels: pl.Series) -> pl.Series:
    """Return text in which whole numbers have lost the marks between their thousands."""
    grouped = labels.str.contains(_GROUPED_INTEGER).arg_true()
    if not len(grouped):
        return labels
    return labels.clone().scatter(grouped, labels[grouped].str.replace_all("[^0-9-]", ""))


def _as_type(labels: pl.Series, dtype: pl.DataType) -> pl.Series:
    """Return labels as integers or as text. Text that is no integer's own spelling, as 007, becomes null."""
    if labels.dtype == dtype or dtype == pl.String:
        return labels.cast(dtype)
    integers = labels.cast(dtype, strict=False)
    return pl.select(pl.when(integers.cast(pl.String) == labels).then(integers)).to_series()


class TowIndex:
    """Numbers the tows of a table from 0.

    A name may lack some of its parts, as not every country numbers its stations. It then matches the names
    that lack the same parts. A row that lacks them all names no tow.

    Attributes
    ----------
    tow : list of str
        The columns that name a tow.
    labels : list of Series
        The distinct labels of each of those columns, ascending.
    n_rows, n_unnamed, n_tows : int
        The rows of the table, those of them that name no tow, and the distinct tows.
    first_name : str
        The name in the first row, for messages.
    """

    def __init__(self, source: Source, batches: Iterable[Batch], tow: Sequence[str]) -> None:
        self.tow = list(tow)
        self.n_rows = 0
        parts: list[list[KeyColumn]] = []
        for batch in batches:
            if not parts:
                self.first_name = name_of_tow(batch, tow, 0)
            self.n_rows += batch.n_rows
            parts.append(key_columns(batch, tow, source))
        if not parts:
            raise source.empty()
        self.labels = [_distinct_labels([part[k].labels for part in parts]) for k in range(len(tow))]

        # The columns' codes are the digits of one integer. Before a digit that would overflow it, the
        # integers so far are replaced by their ranks. Only a row with no label at all keeps the key 0.
        self._ranked_before: dict[int, Ints] = {}
        keys: list[Ints] = [np.zeros(len(part[0].codes), np.int64) for part in parts]
        n_possible = 1
        for k, labels in enumerate(self.labels):
            if n_possible * (len(labels) + 1) > _LARGEST_KEY:
                self._ranked_before[k] = _distinct_keys(keys)
                n_possible = len(self._ranked_before[k])
            n_possible *= len(labels) + 1
            for b, part in enumerate(parts):
                column = part.pop(0)  # let go of each as it is used
                keys[b] = self._extended(keys[b], k, column.codes, self.positions(k, column.labels))
        self.n_unnamed = sum(int(np.count_nonzero(key == 0)) for key in keys)
        self._keys = _distinct_keys(keys)[1:]
        self.n_tows = len(self._keys)

    @property
    def n_repeats(self) -> int:
        """The rows that name the tow of an earlier row."""
        return self.n_rows - self.n_unnamed - self.n_tows

    def positions(self, column: int, labels: pl.Series) -> Ints:
        """Return the position of each label among those of a column, or -1."""
        known = self.labels[column]
        if not len(known) or not len(labels):
            return np.full(len(labels), -1)
        if known.dtype == pl.Int64 and labels.dtype == pl.String:
            labels = ungrouped(labels)  # among whole numbers, 1,001 can mean nothing else
        wanted = _as_type(labels, known.dtype)
        positions = np.minimum(known.search_sorted(wanted, "left").to_numpy(), len(known) - 1).astype(
            np.int64
        )
        is_found = (known.gather(positions) == wanted).fill_null(False).to_numpy()
        return np.where(is_found, positions, -1)

    def find(self, columns: Sequence[KeyColumn], positions: Sequence[Ints] | None = None) -> Ints:
        """Return each row's tow, or NO_TOW. positions are those of each column's labels, if known."""
        if positions is None:
            positions = [self.positions(k, column.labels) for k, column in enumerate(columns)]
        keys: Ints = np.zeros(len(columns[0].codes), np.int64)
        for k, column in enumerate(columns):
            keys = self._extended(keys, k, column.codes, positions[k])
        return _positions_among(self._keys, keys)

    def _extended(self, keys: Ints, column: int, codes: Ints, positions: Ints) -> Ints:
        """Return the keys with one more column as their last digit. A key of -1 is that of no tow."""
        if column in self._ranked_before:
            keys = _positions_among(self._ranked_before[column], keys)
        digits = np.append(0, np.where(positions < 0, -1, positions + 1))[codes]
        return np.where((keys < 0) | (digits < 0), -1, keys * (len(self.labels[column]) + 1) + digits)


def _distinct_labels(parts: list[pl.Series]) -> pl.Series:
    if any(part.dtype == pl.String for part in parts):
        parts = [part.cast(pl.String) for part in parts]
    # Sorting needs far less memory than the hash table of `unique`.
    labels = pl.concat(parts, rechunk=True).sort()
    return labels.filter(labels.ne_missing(labels.shift())).rechunk()


def _distinct_keys(parts: list[Ints]) -> Ints:
    """Return the distinct keys in ascending order, with 0 always among them."""
    keys = np.concatenate([np.zeros(1, np.int64), *parts])
    keys.sort()
    return keys[np.append(True, keys[1:] != keys[:-1])]


def _positions_among(known: Ints, keys: Ints) -> Ints:
    """Return the position of each key among known ones that ascend, or -1."""
    if not len(known):
        return np.full(len(keys), -1)
    # Keys that are looked up in order stay in the cache.
    order = np.argsort(keys)
    positions = np.empty(len(keys), np.int64)
    positions[order] = np.minimum(np.searchsorted(known, keys[order]), len(known) - 1)
    return np.where(known[positions] == keys, positions, -1)


def name_of_tow(batch: Batch, tow: Sequence[str], row: int) -> str:
    """Return the name in a row, as 'trip 12, haul 3'."""
    return listing((f"{name} {_label(batch.labels[name], row)}" for name in tow), len(tow))


def _label(labels: Labels, row: int) -> str:
    if labels.missing is not None and labels.missing[row]:
        return "empty"
    return spellings(labels.levels[[labels.codes.levels()[row]]])[0]


class FirstRows:
    """Tells, batch after batch, which rows are the first of their tows. The others must agree with those.

    labels and numbers are the columns in which they must agree.
    """

    def __init__(
        self, index: TowIndex, source: Source, labels: Sequence[str], numbers: Sequence[str]
    ) -> None:
        self._tow = index.tow
        self._source = source
        self._first_row = np.full(index.n_tows, _LARGEST_KEY)
        self._first_numbers = {name: np.empty(index.n_tows) for name in numbers}
        self._first_codes = {
            name: np.empty(index.n_tows, np.int32) for name in labels if name not in index.tow
        }
        self._code_of_label: dict[str, dict[str, int]] = {name: {} for name in self._first_codes}
        self._batch_starts = [0]
        self._wheres: list[Callable[[int], str]] = []

    def of(self, batch: Batch, tows: Ints) -> Flags:
        """Tell which rows are the first of their tow, or name none. Refuse one that disagrees."""
        start = self._batch_starts[-1]
        self._batch_starts.append(start + batch.n_rows)
        self._wheres.append(batch.where)
        named = np.flatnonzero(tows != NO_TOW)
        np.minimum.at(self._first_row, tows[named], start + named)
        is_first = self._first_row[tows[named]] == start + named
        firsts = named[is_first]
        repeats = named[~is_first]

        for name, first_codes in self._first_codes.items():
            codes = self._codes(batch, name)
            first_codes[tows[firsts]] = codes[firsts]
            differs = codes[repeats] != first_codes[tows[repeats]]
            if differs.any():
                row = repeats[differs.argmax()]
                shown = ["empty", *map(repr, self._code_of_label[name])]
                there = shown[first_codes[tows[row]]]
                raise self._disagreement(batch, tows, row, column=name, here=shown[codes[row]], there=there)
        for name, first_numbers in self._first_numbers.items():
            values = batch.numbers[name]
            first_numbers[tows[firsts]] = values[firsts]
            differs = ~np.isclose(
                values[repeats], first_numbers[tows[repeats]], rtol=1e-12, atol=0, equal_nan=True
            )
            if differs.any():
                row = repeats[differs.argmax()]
                pair = (values[row], first_numbers[tows[row]])
                shown = ["empty" if np.isnan(value) else f"{value:.13g}" for value in pair]
                raise self._disagreement(batch, tows, row, column=name, here=shown[0], there=shown[1])

        kept = np.ones(batch.n_rows, bool)
        kept[repeats] = False
        return kept

    def _codes(self, batch: Batch, name: str) -> Ints:
        """Return codes that mean the same labels in every batch, with 0 for a missing one."""
        (column,) = key_columns(batch, [name], self._source)
        known = self._code_of_label[name]
        codes = [known.setdefault(label, len(known) + 1) for label in column.labels.cast(pl.String)]
        return np.array([0, *codes], np.int32)[column.codes]

    def _disagreement(
        self, batch: Batch, tows: Ints, row: int, *, column: str, here: str, there: str
    ) -> InputError:
        first = int(self._first_row[tows[row]])
        where = joined_where(self._wheres, np.diff(self._batch_starts).tolist())
        return InputError(
            f"Column {column!r} is {printable(here)} at {batch.where(int(row))}. Another row of that tow "
            f"differs ({name_of_tow(batch, self._tow, row)}): it is {printable(there)} at "
            f"{where(first)}. Rows that repeat a tow are one haul. Add to "
            "tow (--tow) the columns that tell tows apart, or correct the row."
        )
