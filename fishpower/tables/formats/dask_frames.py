"""A Dask DataFrame: partitions that workers can read where they lie."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

from fishpower._errors import InputError
from fishpower._passes import Batches, OnWorkers
from fishpower.tables.formats.dataframes import Frame
from fishpower.tables.options import ReadOptions
from fishpower.tables.reader import Findings, Reader, StoredColumns
from fishpower.tables.source import Batch
from fishpower.tables.values.columns import to_cells, to_days
from fishpower.tables.values.number_text import NumberStyle, WrittenNumbers, witnesses


class Partitions(Reader):
    """A Dask table. Where numbers or dates are text, a first pass finds how the whole table writes them."""

    name = "the Dask table"
    is_pandas = True

    def __init__(self, frame: Any, options: ReadOptions) -> None:
        super().__init__(options)
        self._frame = frame
        self._columns = list(frame.columns)
        self._style = NumberStyle(options, self._notes, usually_point=True)
        self._scouted: set[tuple[str, str]] = set()

    def in_batches(self, labels: Sequence[str], numbers: Sequence[str], threads: int) -> Batches[Batch]:
        asked = self.plan(labels, numbers).asked
        self._scout(asked)
        parts = self._parts([*asked.labels, *asked.numbers, *asked.dates])
        # One thread each: the cluster runs a task on every core already.
        return OnWorkers(parts, methodcaller("batches", labels, numbers, 1), 1, on_findings=self.conclude)

    def batches(self, labels: Sequence[str], numbers: Sequence[str], threads: int = 1) -> Iterator[Batch]:
        return iter(self.in_batches(labels, numbers, threads))

    def stored(self, asked: StoredColumns, threads: int) -> Iterator[Batch]:
        parts = self._parts([*asked.labels, *asked.numbers, *asked.dates])
        return iter(OnWorkers(parts, methodcaller("stored", asked, 1), 1))

    def _parts(self, names: list[str]) -> list[Any]:
        from dask import delayed

        options = replace(self.options, decimal=self._style.decimal)
        orders = {column: calendar.orders for column, calendar in self._calendars.items()}
        # Wrapped, or Dask would take the options apart in search of tasks.
        opened = delayed(partial(_Partition, self.columns, options, orders), traverse=False)
        parts = self._frame[list(dict.fromkeys(map(self.resolve, names)))].to_delayed()
        return [opened(part, k) for k, part in enumerate(parts)]

    def _scout(self, asked: StoredColumns) -> None:
        def undetected(role: str, names: Sequence[str], typed: str) -> list[str]:
            kinds = {name: self._frame.dtypes[self.resolve(name)].kind for name in names}
            return [name for name in names if kinds[name] not in typed and (role, name) not in self._scouted]

        numbers = [] if self.options.decimal else undetected("numbers", asked.numbers, "fiubmM")
        dates = [] if self.options.date_order else undetected("dates", asked.dates, "M")
        if not self.options.date_order:
            dates += undetected("dates", asked.times, "fiubmM")
        if not numbers and not dates:
            return
        signs = OnWorkers(self._parts([*numbers, *dates]), methodcaller("signs", numbers, dates), 1)
        cells, orders = signs.map_reduce(tuple)
        for name in dates:
            for possible in orders[name]:
                self.calendar(name).agree_with(possible)
        texts = {name: [text for text, _ in cells[name]] for name in numbers}
        strays = self._strays(asked)
        for name in numbers:
            locations = [location for _, location in cells[name]]
            column = WrittenNumbers.of_texts(texts[name])
            self._style.read(
                column,
                name,
                locations.__getitem__,
                ahead=texts.values(),
                rules=self.missing_rules(name),
                strays=strays,
            )
        self._scouted |= {("numbers", name) for name in numbers} | {("dates", name) for name in dates}


class _Partition(Frame):
    """Some columns of one partition. It warns of nothing itself: its findings go back to the client."""

    findings: Findings | None = None

    def __init__(
        self, columns: list[str], options: ReadOptions, orders: dict[str, list[str]], frame: Any, number: int
    ) -> None:
        super().__init__(frame, 0, f" of partition {number}", options)
        self._columns = columns
        self._notes.is_quiet = True
        self.name = Partitions.name
        self.rereadable = False
        for column, possible in orders.items():
            self.calendar(column).agree_with(possible)

    @property
    def columns(self) -> list[str]:
        """Those of the whole table, so that a name means here what it means there."""
        return self._columns

    def conclude(self, findings: Findings) -> None:
        self.findings = findings

    def signs(
        self, numbers: list[str], dates: list[str]
    ) -> Iterator[tuple[dict[str, list[tuple[str, str]]], dict[str, list[list[str]]]]]:
        """Yield a number of each shape with its row's name, and the orders that the dates can have."""
        cells: dict[str, list[tuple[str, str]]] = {name: [] for name in numbers}
        for name in numbers if len(self._frame) else ():
            if isinstance(column := to_cells(self.column(name), name), WrittenNumbers):
                cells[name] = [
                    (text, self.name_row(row)) for text, row in witnesses(column, self.missing_rules(name))
                ]
        for name in dates if len(self._frame) else ():
            with suppress(InputError):  # the pass itself refuses it, unless `where` leaves that row out
                self.calendar(name).narrow(self._labels(to_days(self.column(name)), name, 1), self.name_row)
        yield cells, {name: [self.calendar(name).orders] for name in dates}
