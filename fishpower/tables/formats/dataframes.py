"""Tables in memory, and streams of them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Flags
from fishpower._errors import InputError
from fishpower._lazy import lazy
from fishpower.linear import crossproducts
from fishpower.tables.expressions.times import days_key, offsets_key, typed_times, with_times_spelled
from fishpower.tables.options import ReadOptions
from fishpower.tables.reader import Reader, StoredColumns, date_key
from fishpower.tables.source import Batch
from fishpower.tables.values.columns import (
    as_column,
    is_duration,
    is_from,
    slice_column,
    to_cells,
    to_days,
    to_labels,
)
from fishpower.tables.values.labels import Labels, match_codes, relabelled, tidy
from fishpower.tables.values.number_text import NumberStyle, WrittenNumbers


def is_frame(data: object) -> bool:
    return (
        isinstance(data, Mapping)
        or is_from(data, "pandas", "DataFrame")
        or is_from(data, "polars", "DataFrame")
        or is_from(data, "pyarrow", "Table", "RecordBatch")
    )


def _row(start: int, location: str, row: int) -> str:
    return f"row {start + row}{location} (counting from 0)"


class WithUnrecorded(NamedTuple):
    """A column with rows that are declared missing, as by SPSS's 999 or Stata's .a, and are no blanks.

    Attributes
    ----------
    values : Series, shape (n_rows,)
        Null in those rows.
    rows : ndarray of bool, shape (n_rows,)
    """

    values: Any
    rows: Flags


class TypedTable(Reader):
    """Columns that have types, and their own way to mark a missing value: the text "NA" is a label."""

    def __init__(self, options: ReadOptions | None = None, path: Path | None = None) -> None:
        super().__init__(options, path)
        self._style = NumberStyle(self.options, self._notes, usually_point=True)

    @abstractmethod
    def _tables(self, names: list[str]) -> Iterator[tuple[dict[str, Any], int, str]]:
        """Yield these columns of each table, the number of its first row, and words that place it."""

    def stored(self, asked: StoredColumns, threads: int) -> Iterator[Batch]:
        for columns, first, location in self._tables(list(dict.fromkeys(chain(*asked)))):
            columns, unrecorded = self._without_declarations(columns)
            n = _length(columns)
            for start in range(0, n, crossproducts.BATCH_ROWS):
                stop = min(n, start + crossproducts.BATCH_ROWS)
                part = {name: slice_column(column, start, stop) for name, column in columns.items()}
                where = partial(_row, first + start, location)
                batch = self._batch(part, asked, where, threads)
                for name in unrecorded.keys() & batch.numbers.keys():
                    # blank_as_zero has made zeros of these rows.
                    batch.numbers[name] = np.where(unrecorded[name][start:stop], np.nan, batch.numbers[name])
                yield batch

    def _batch(
        self, part: dict[str, Any], asked: StoredColumns, where: Callable[[int], str], threads: int
    ) -> Batch:
        n_rows = _length(part)
        labels = {name: self._labels(part[name], name, threads) for name in asked.labels}
        labels |= {date_key(name): self._labels(to_days(part[name]), name, threads) for name in asked.dates}
        times = {name: found for name in asked.times if (found := typed_times(part[name]))}
        part |= {name: with_times_spelled(part[name]) for name in asked.times}
        cells = {name: to_cells(part[name], name) for name in asked.numbers if name not in times}
        for name in asked.numbers:
            if is_duration(part[name]):
                self._notes.hours(name)
        texts = [column.texts for column in cells.values() if isinstance(column, WrittenNumbers)]
        strays = self._strays(asked)
        numbers = {
            name: self._style.read(
                column, name, where, ahead=texts, rules=self.missing_rules(name), strays=strays
            )
            for name, column in cells.items()
        }
        for name, (days, of_day, offsets) in times.items():
            labels[days_key(name)] = self._labels(days, name, threads)
            numbers |= {name: of_day, offsets_key(name): offsets}
        in_hours = list(filter(self._notes.is_in_hours, cells))
        singles = [name for name in cells if str(part[name].dtype).lower() == "float32"]
        return Batch(n_rows, labels, numbers, where, strays=strays or (), in_hours=in_hours, singles=singles)

    def _without_declarations(self, columns: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Flags]]:
        """Return the plain columns, and the unrecorded rows of those that have any."""
        plain = dict(columns)
        unrecorded = {}
        for name, column in columns.items():
            if isinstance(column, WithUnrecorded):
                plain[name] = column.values
                if column.rows.any():
                    unrecorded[name] = column.rows
                    self._notes.say(f"declared {name}", f"the file declares some values of {name!r} missing")
        return plain, unrecorded

    def _labels(self, column: Any, name: str, threads: int) -> Labels:
        labels = to_labels(column, name, threads)
        if labels.levels.dtype == object and (texts := tidy(given := labels.levels.tolist())) != given:
            self._notes.say(f"tidied {name}", f"spaces trimmed or accents composed in {name!r}")
            labels = relabelled(labels, np.array(texts, object))
        return self._coded_as_missing(labels, name)

    def _coded_as_missing(self, labels: Labels, name: str) -> Labels:
        codes = sorted(self.missing_rules(name).codes or ())
        for code, is_code in zip(codes, match_codes(labels.levels, codes) if codes else [], strict=True):
            if is_code.any() and (rows := is_code[labels.codes.levels()]).any():
                self._notes.missing(name, [code])
                labels = labels._replace(missing=rows if labels.missing is None else rows | labels.missing)
        return labels


def _length(columns: dict[str, Any]) -> int:
    lengths = {len(column) for column in columns.values()}
    if len(lengths) > 1:
        sizes = ", ".join(f"{name!r} has {len(column):,}" for name, column in columns.items())
        raise InputError(f"The columns differ in length: {sizes}. Give each one value a row.")
    return lengths.pop()


class Frame(TypedTable):
    """A pandas, polars or Arrow table, or a mapping of columns. start and location place it in a whole."""

    def __init__(
        self, frame: Any, start: int = 0, location: str = "", options: ReadOptions | None = None
    ) -> None:
        super().__init__(options)
        self._frame = frame
        self._start = start
        self._location = location
        self.is_pandas = is_from(frame, "pandas", "DataFrame")

    @property
    def columns(self) -> list[str]:
        if isinstance(self._frame, Mapping):
            return list(self._frame)
        is_arrow = is_from(self._frame, "pyarrow", "Table", "RecordBatch")
        return list(self._frame.column_names if is_arrow else self._frame.columns)

    def name_row(self, row: int) -> str:
        return _row(self._start, self._location, row)

    def column(self, name: str) -> Any:
        stored_name = self.resolve(name)
        if self.columns.count(stored_name) > 1:
            raise InputError(f"Two columns of {self.name} are named {stored_name!r}. Rename or drop one.")
        if is_from(self._frame, "pyarrow", "Table", "RecordBatch"):
            from fishpower.tables.formats.arrow import from_pyarrow

            return from_pyarrow(
                self._frame[stored_name], name, self._frame.schema.field(stored_name).metadata
            )
        return as_column(self._frame[stored_name], name)

    def _tables(self, names: list[str]) -> Iterator[tuple[dict[str, Any], int, str]]:
        yield {name: self.column(name) for name in names}, self._start, self._location


class Stream(TypedTable):
    """Tables that follow one another: an iterable, or a function that returns one each time it is called."""

    name = "the batches"

    def __init__(
        self, frames: Iterable[Any] | Callable[[], Iterable[Any]], options: ReadOptions | None = None
    ) -> None:
        super().__init__(options)
        self._frames = frames
        self.rereadable = callable(frames) or isinstance(frames, Sequence)
        self._begun: Iterator[Any] | None = None

    def _open(self) -> Iterator[Any]:
        begun = self._begun
        self._begun = None
        return begun or iter(self._frames() if callable(self._frames) else self._frames)

    @lazy
    def _first(self) -> tuple[list[str], bool]:
        frames = self._open()
        first = next(frames, None)
        if first is None:
            raise self.empty()
        self._begun = chain([first], frames)
        frame = _checked(first)
        return frame.columns, frame.is_pandas

    @property
    def columns(self) -> list[str]:
        return self._first[0]

    def _tables(self, names: list[str]) -> Iterator[tuple[dict[str, Any], int, str]]:
        self.is_pandas = self._first[1]
        start = 0
        for table in self._open():
            frame = _checked(table)
            columns = {name: frame.column(name) for name in names}
            yield columns, start, ""
            start += _length(columns)

    def __getstate__(self) -> dict[str, Any]:
        # A spent generator cannot be pickled, and a fit that holds one should still cross between processes.
        return {**vars(self), "_begun": None, "_frames": self._frames if self.rereadable else ()}


def _checked(frame: Any) -> Frame:
    if not is_frame(frame):
        raise InputError(
            f"A batch of the data is a {type(frame).__name__}. Each must be a pandas, polars or Arrow "
            "table, or a mapping of columns."
        )
    return Frame(frame)
