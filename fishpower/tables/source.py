"""What every kind of input looks like from outside: named columns, read in batches."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fishpower._arrays import Array, Flags, Floats
from fishpower._errors import InputError, listing, suggestion
from fishpower.linear.codes import Codes
from fishpower.tables.labels import Labels, join_levels, sorted_distinct, whole_numbers


@dataclass(frozen=True)
class Batch:
    """One or more consecutive rows. Its arrays may be the user's own: never write to them."""

    n_rows: int
    labels: dict[str, Labels]
    numbers: dict[str, Floats]  # contiguous; NaN where missing
    where: Callable[[int], str]  # names a row of the batch for a message, as in "line 7 of a.csv"

    def refuse(self, bad: Flags, column: str, remedy: str) -> None:
        """Raise InputError for the first bad row of a column of numbers, if there is one."""
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"Column {column!r} is {self.numbers[column][row]:g} at {self.where(row)}. {remedy}"
            )


class Source(ABC):
    name = "the table"
    is_pandas = False
    rereadable = True

    @property
    @abstractmethod
    def columns(self) -> list[str]: ...

    @abstractmethod
    def batches(self, labels: Sequence[str], numbers: Sequence[str], threads: int = 1) -> Iterator[Batch]:
        """Yield these columns, keyed by the names as asked. A column may be asked for in both ways."""

    @property
    def paths(self) -> list[Path]:
        """The files that are read, which no output may replace."""
        return []

    @property
    def notes(self) -> list[str]:
        """What was detected in reading, one short line each, for the summary."""
        return []

    def settle(self, levels: Array) -> Array:
        """Return a column's levels in their final type, which only all the batches together can tell.

        The result has the same length, but it may be out of order and levels may have become equal.
        """
        return whole_numbers(levels)

    def resolve(self, column: str) -> str:
        """Return the source's own name for a column."""
        if column not in self.columns:
            raise InputError(
                f"There is no column {column!r} in {self.name}.{suggestion(column, self.columns)} "
                f"Its columns are {listing(self.columns, 30)}."
            )
        return column

    def empty(self) -> InputError:
        return InputError(f"There are no rows in {self.name}: it is empty.")

    def read(self, labels: Sequence[str], numbers: Sequence[str], threads: int = 1) -> Batch:
        """Return all the rows at once, with settled levels and codes that start at 0."""
        batches = list(self.batches(labels, numbers, threads))
        if not batches:
            raise self.empty()
        starts = np.cumsum([0, *(batch.n_rows for batch in batches)])
        wheres = [batch.where for batch in batches]

        def where(row: int) -> str:
            k = int(np.searchsorted(starts, row, side="right")) - 1
            return wheres[k](int(row - starts[k]))

        return Batch(
            int(starts[-1]),
            {name: self._join([batch.labels[name] for batch in batches]) for name in labels},
            {name: _joined([batch.numbers[name] for batch in batches]) for name in numbers},
            where,
        )

    def _join(self, parts: list[Labels]) -> Labels:
        """Return one column from its batches, with no level that lacks a row."""
        codes = [part.codes.levels() for part in parts]
        used = [
            np.bincount(own if part.missing is None else own[~part.missing], minlength=part.codes.size) > 0
            for own, part in zip(codes, parts, strict=True)
        ]
        found = [part.levels[kept] for part, kept in zip(parts, used, strict=True) if kept.any()]
        levels, place = sorted_distinct(self.settle(join_levels(found or [parts[0].levels[:1]])))
        start, renamed = 0, []
        for own, kept in zip(codes, used, strict=True):
            places = np.zeros(len(kept), np.int32)
            places[kept] = place[start : start + kept.sum()]
            start += int(kept.sum())
            renamed.append(places.take(own))
        missing = _joined(
            [np.zeros(len(p.codes.values), bool) if p.missing is None else p.missing for p in parts]
        )
        return Labels(Codes(_joined(renamed), len(levels)), levels, missing if missing.any() else None)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
