"""What all of our own sources do alike: notes, parts of dates, and the watch on letter case."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fishpower._errors import InputError, listing
from fishpower.tables.dates import Calendar
from fishpower.tables.labels import Labels, used_levels
from fishpower.tables.notes import Notes, quoted
from fishpower.tables.options import Options
from fishpower.tables.source import Batch, Source

# Past this many, labels are identifiers of hauls, and remembering them would undo the streaming.
_MOST_LABELS_WATCHED = 1 << 18


class Asked(NamedTuple):
    """Stored columns, by the user's names for them."""

    labels: list[str]
    numbers: list[str]
    dates: list[str]  # these come back among the labels, under date_key(name)


def date_key(column: str) -> str:
    return f"\0{column}"


class Reader(Source):
    def __init__(self, options: Options | None = None) -> None:
        self.options = options or Options()
        self._notes = Notes()
        self._inexact: dict[str, None] = {}  # columns named otherwise than the source spells them, in order
        self._calendars: dict[str, Calendar] = {}

    @abstractmethod
    def stored(self, asked: Asked, threads: int) -> Iterator[Batch]:
        """Yield columns that the source really holds."""

    @property
    def notes(self) -> list[str]:
        return list(self._notes.lines.values())

    def resolve(self, column: str) -> str:
        if derived := self._derived(column):
            return f"{derived[0]}({super().resolve(derived[1])})"
        own = super().resolve(column)
        if own != column:
            self._inexact[own] = None
            self._notes.say(
                "names", f"matched whatever the case and spaces: {listing(map(repr, self._inexact))}"
            )
        return own

    def batches(self, labels: Sequence[str], numbers: Sequence[str], threads: int = 1) -> Iterator[Batch]:
        for name in (*labels, *numbers):
            self.resolve(name)
        derived = {name: found for name in (*labels, *numbers) if (found := self._derived(name))}
        asked = Asked(
            [name for name in dict.fromkeys(labels) if name not in derived],
            [name for name in dict.fromkeys(numbers) if name not in derived],
            list(dict.fromkeys(column for _, column in derived.values())),
        )
        if not any(asked):
            raise InputError(f"No column of {self.name} was named. Name at least one.")
        watches = {name: _CaseWatch(name, self._notes) for name in asked.labels}
        for batch in self.stored(asked, threads):
            for name, watch in watches.items():
                watch.look(batch.labels[name])
            parts = {name: self._part(*found, batch, asked, threads) for name, found in derived.items()}
            yield Batch(
                batch.n_rows,
                {name: parts[name] if name in parts else batch.labels[name] for name in labels},
                {name: _floats(parts[name]) if name in parts else batch.numbers[name] for name in numbers},
                batch.where,
            )

    def _part(self, part: str, column: str, batch: Batch, asked: Asked, threads: int) -> Labels:
        def ahead() -> Iterator[tuple[Labels, Callable[[int], str]]]:
            for more in self.stored(asked, threads) if self.rereadable else ():
                yield more.labels[date_key(column)], more.where

        own = self.resolve(column)
        if own not in self._calendars:
            self._calendars[own] = Calendar(own, self.options.date_order, self._notes)
        return self._calendars[own].part(part, batch.labels[date_key(column)], batch.where, ahead())


def _floats(labels: Labels) -> np.ndarray:
    values = labels.levels.astype(float)[labels.codes.levels()]
    return values if labels.missing is None else np.where(labels.missing, np.nan, values)


class _CaseWatch:
    """Warns of labels that differ only in letter case, in one batch or across several."""

    def __init__(self, column: str, notes: Notes) -> None:
        self._column, self._notes = column, notes
        self._seen: set[str] = set()
        self._by_folded: dict[str, str] = {}

    def look(self, labels: Labels) -> None:
        if labels.levels.dtype != object or len(self._seen) + len(labels.levels) > _MOST_LABELS_WATCHED:
            return
        new = set(labels.levels.tolist()) - self._seen
        self._seen |= new
        pairs = [(self._by_folded.setdefault(label.casefold(), label), label) for label in new]
        pairs = [pair for pair in pairs if pair[0] != pair[1]]
        if pairs:
            unused = new - set(labels.levels[used_levels(labels)])
            shown = sorted(
                " and ".join(map(quoted, sorted(pair))) for pair in pairs if unused.isdisjoint(pair)
            )
            if shown:
                self._notes.doubt(
                    f"case {self._column}",
                    f"Labels in column {self._column!r} differ only in letter case, and are kept apart: "
                    f"{listing(shown, 3)}. If they are the same, spell them alike.",
                )
