"""Tables in memory, and streams of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import chain
from typing import Any

from fishpower._errors import InputError
from fishpower.linear import sums
from fishpower.tables.columns import as_column, is_from, slice_column, to_labels, to_numbers
from fishpower.tables.source import Batch, Source


def is_frame(data: object) -> bool:
    return (
        isinstance(data, Mapping)
        or is_from(data, "pandas", "DataFrame")
        or is_from(data, "polars", "DataFrame")
        or is_from(data, "pyarrow", "Table", "RecordBatch")
    )


def _row(start: int, place: str, row: int) -> str:
    return f"row {start + row}{place} (counting from 0)"


class Frame(Source):
    """A pandas, polars or Arrow table, or a mapping of columns. start and place locate it in a whole."""

    def __init__(self, frame: Any, start: int = 0, place: str = "") -> None:
        self._frame, self._start, self._place = frame, start, place
        self.is_pandas = is_from(frame, "pandas", "DataFrame")

    @property
    def columns(self) -> list[str]:
        if isinstance(self._frame, Mapping):
            return list(self._frame)
        is_arrow = is_from(self._frame, "pyarrow", "Table", "RecordBatch")
        return list(self._frame.column_names if is_arrow else self._frame.columns)

    def _column(self, name: str) -> Any:
        own = self.resolve(name)
        if self.columns.count(own) > 1:
            raise InputError(f"Two columns of {self.name} are named {own!r}. Rename or drop one.")
        return as_column(self._frame[own], name)

    def batches(self, labels: Sequence[str], numbers: Sequence[str], threads: int = 1) -> Iterator[Batch]:
        columns = {name: self._column(name) for name in (*labels, *numbers)}
        lengths = {len(column) for column in columns.values()}
        if len(lengths) > 1:
            sizes = ", ".join(f"{name!r} has {len(column):,}" for name, column in columns.items())
            raise InputError(f"The columns differ in length: {sizes}. Give each one value a row.")
        n = lengths.pop()
        for start in range(0, n, sums.BATCH_ROWS):
            stop = min(n, start + sums.BATCH_ROWS)
            part = {name: slice_column(column, start, stop) for name, column in columns.items()}
            where = partial(_row, self._start + start, self._place)
            yield Batch(
                stop - start,
                {name: to_labels(part[name], name, threads) for name in labels},
                {name: to_numbers(part[name], name, where) for name in numbers},
                where,
            )


class Stream(Source):
    """Tables that follow one another: an iterable, or a function that returns one each time it is called."""

    name = "the batches"

    def __init__(self, frames: Iterable[Any] | Callable[[], Iterable[Any]]) -> None:
        self._frames = frames
        self.rereadable = callable(frames) or isinstance(frames, Sequence)
        self._begun: Iterator[Any] | None = None

    def _open(self) -> Iterator[Any]:
        begun, self._begun = self._begun, None
        return begun or iter(self._frames() if callable(self._frames) else self._frames)

    @cached_property
    def _first(self) -> tuple[list[str], bool]:
        frames = self._open()
        first = next(frames, None)
        if first is None:
            raise self.empty()
        self._begun = chain([first], frames)
        frame = _checked(first, 0)
        return frame.columns, frame.is_pandas

    @property
    def columns(self) -> list[str]:
        return self._first[0]

    def batches(self, labels: Sequence[str], numbers: Sequence[str], threads: int = 1) -> Iterator[Batch]:
        self.is_pandas = self._first[1]
        start = 0
        for frame in self._open():
            for batch in _checked(frame, start).batches(labels, numbers, threads):
                start += batch.n_rows
                yield batch

    def __getstate__(self) -> dict[str, Any]:
        # A spent generator cannot be pickled, and a fit that holds one should still cross between processes.
        return {**vars(self), "_begun": None, "_frames": self._frames if self.rereadable else ()}


def _checked(frame: Any, start: int) -> Frame:
    if not is_frame(frame):
        raise InputError(
            f"A batch of the data is a {type(frame).__name__}. Each must be a pandas, polars or Arrow "
            "table, or a mapping of columns."
        )
    return Frame(frame, start)
