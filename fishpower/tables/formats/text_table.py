"""What text files and workbooks share: cells typed by people, under a header and above a foot."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._core.linear import encode
from fishpower._errors import InputError, listing
from fishpower.linear.codes import Codes
from fishpower.tables.formats.totals_rows import Above, LastRow, Subtotals, total_words
from fishpower.tables.notes import counted
from fishpower.tables.options import Options, override, settle_with
from fishpower.tables.paths.origin import Origin
from fishpower.tables.reader import Asked, Reader, date_key, where_among_kept
from fishpower.tables.source import Batch
from fishpower.tables.values.labels import Labels, code_spelling, integers_from_text, sorted_distinct, tidy
from fishpower.tables.values.number_text import FAILED, MISSING, NumberStyle, Stray, Written


class Head(NamedTuple):
    names: list[str]  # of every place in a row; empty where the header is
    line: int  # counting from 1
    sample: list[list[str]]  # the first rows below it


class Vocabulary:
    """The distinct cells of a column of labels so far. They are sorted again only when there are more."""

    def __init__(self, codes: frozenset[str] | None) -> None:
        self.texts: list[str] = []
        self.taken_as_missing: set[str] = set()
        self.was_untidy = False
        self.total_words: dict[str, bool] = {}
        self.n_earlier = 0  # how many were met before the latest batch
        self.markers_kept: set[str] = set()  # NA and the like, where codes have taken their place
        self._missing = {"", *(MISSING if codes is None else codes | FAILED)}
        self._numbers = {code_spelling(code) for code in codes or () if code[-1:].isdigit()}
        self._is_chosen = not codes or "" in codes  # whoever gives no code means to keep NA
        self._levels: Array = np.empty(0, object)
        self._places: Ints = np.empty(0, np.int32)

    def extend(self, cells: list[str]) -> None:
        texts = tidy(cells)
        self.was_untidy |= texts != cells
        if self._numbers:
            self._missing.update(text for text in texts if code_spelling(text) in self._numbers)
        if not self._is_chosen:
            self.markers_kept |= (MISSING - self._missing).intersection(texts)
        self.taken_as_missing |= self._missing.intersection(texts)
        self.texts += texts
        self.total_words |= total_words(texts, self.texts)

    def labels(self, parts: list[tuple[Ints, Ints]]) -> Labels:
        """Return one batch. Row i of the part (codes, entries) holds texts[entries[codes[i]]]."""
        self.n_earlier = len(self._places)
        if len(self.texts) > len(self._places):
            present = np.array([text not in self._missing for text in self.texts])
            self._places = np.full(len(present), -1, np.int32)
            self._levels, self._places[present] = sorted_distinct(np.array(self.texts, object)[present])
        codes = np.empty(sum(len(own) for own, _ in parts), np.int32)
        start = 0
        for own, entries in parts:
            encode.look_up(self._places[entries], own, 0, codes[start : start + len(own)])
            start += len(own)
        missing = codes < 0 if self.taken_as_missing and codes.min() < 0 else None
        levels = self._levels if len(self._levels) else np.zeros(1)
        return Labels(Codes(codes if missing is None else np.maximum(codes, 0), len(levels)), levels, missing)


class Cells(NamedTuple):
    """One or more consecutive rows, with the columns in the order asked for."""

    n_rows: int
    labels: list[tuple[Labels, Vocabulary]]
    numbers: list[Written]
    where: Callable[[int], str]
    last: list[str] | None  # all the cells of the last row, if it is the table's last

    def keep(self, kept: Flags) -> Cells:
        return Cells(
            int(kept.sum()),
            [(labels.keep(kept), vocabulary) for labels, vocabulary in self.labels],
            [column.keep(kept) for column in self.numbers],
            where_among_kept(self.where, kept),
            self.last if kept[-1] else None,
        )


class TextTable(Reader):
    is_all_text = True
    _line_word = "line"

    def __init__(self, origin: Origin, options: Options) -> None:
        super().__init__(options)
        self._origin, self.name = origin, origin.name
        self._subtotals = Subtotals(options, self._notes)
        self._drops_last: bool | None = None if options.totals_row is None else options.totals_row == "drop"
        self._head, usually_point = self._open()
        self._style = NumberStyle(options, self._notes, usually_point=usually_point)
        self._describe_head()

    @abstractmethod
    def _open(self) -> tuple[Head, bool]:
        """Return the head, and whether 1.234 has a decimal point when nothing tells."""

    @abstractmethod
    def _cells(self, labels: list[int], numbers: list[int], threads: int) -> Iterator[Cells]:
        """Yield the columns at these places."""

    def _vocabulary(self, place: int) -> Vocabulary:
        return Vocabulary(self.gaps(self._head.names[place]).codes)

    def _texts_ahead(self, numbers: list[int]) -> Iterator[Any]:
        """Yield all the text in these columns of numbers, to find the decimal mark."""
        for cells in self._cells([], numbers, 1):
            yield from (column.texts for column in cells.numbers)

    @property
    def paths(self) -> list[Path]:
        return [self._origin.path]

    @property
    def columns(self) -> list[str]:
        return [name for name in self._head.names if name]

    def final_labels(self, levels: Array) -> Array:
        marks = "".join(self._style.thousands)
        return integers_from_text(levels, marks.replace(" ", " \xa0\u202f"))

    def _hint(self) -> str:
        is_one_cell = len(self.columns) == 1 and self._line_word == "line"
        return (
            f" They were taken from {self._line_word} {self._head.line}; if that is wrong, "
            f"{settle_with('header_line', self._head.line + 1)} or the like"
            f"{', or ' + override('separator', ';') if is_one_cell else ''}."
        )

    def _describe_head(self) -> None:
        names, line, _ = self._head
        if line > 1:
            self._notes.say("header", f"column names on {self._line_word} {line}; what is above is skipped")
        if unnamed := names.count(""):
            self._notes.say("unnamed", f"{counted(unnamed, 'column')} with no name left out")

    def _duplicate(self, name: str) -> str:
        places = [str(k) for k, own in enumerate(self._head.names, 1) if own == name]
        return (
            f"The header on {self._line_word} {self._head.line} of {self.name} has the duplicate name "
            f"{name!r}, in columns {' and '.join(places[:5])}. Rename or delete one."
        )

    def _places(self, names: Iterable[str]) -> list[int]:
        own = [self.resolve(name) for name in names]
        for name in own:
            if self._head.names.count(name) > 1:
                raise InputError(self._duplicate(name))
        return [self._head.names.index(name) for name in own]

    def stored(self, asked: Asked, threads: int) -> Iterator[Batch]:
        names, keys = [*asked.labels, *asked.dates], [*asked.labels, *map(date_key, asked.dates)]
        label_places, number_places = self._places(names), self._places(asked.numbers)
        if len(set(columns := self.columns)) < len(columns):
            self._notes.doubt("duplicate", self._duplicate(next(n for n in columns if columns.count(n) > 1)))
        above, n_read = [Above() for _ in asked.numbers], 0

        def read(cells: Cells, start: int, stop: int, strays: list[Stray] | None = None) -> list[Floats]:
            strays = self._strays(asked) if strays is None else strays

            def where(row: int) -> str:
                return cells.where(start + row)

            return [
                self._style.read(
                    column.part(start, stop),
                    name,
                    where,
                    self._texts_ahead(number_places),
                    self.gaps(name),
                    strays,
                )
                for name, column in zip(asked.numbers, cells.numbers, strict=True)
            ]

        def leniently(cells: Cells) -> list[Floats]:
            """The word Total may stand in a column of numbers, in the last row."""
            body = cells.n_rows - (cells.last is not None)
            try:
                last = read(cells, body, cells.n_rows)
            except InputError:
                last = [column.values[body:] for column in cells.numbers]
            return [np.append(*pair) for pair in zip(read(cells, 0, body), last, strict=True)]

        unused = set(self._subtotals.places(self._places_with_totals)) - {*label_places, *number_places}
        places = [*label_places, *sorted(unused)]
        n_subtotals, first_subtotal = 0, ""
        for cells in self._cells(places, number_places, threads):
            worded = [
                (labels, self._subtotals.unnamed(self._head.names[place], vocabulary.total_words))
                for place, (labels, vocabulary) in zip(places, cells.labels, strict=True)
            ]
            if self._subtotals.are_sought and any(words for _, words in worded):
                found = self._subtotals.among(
                    list(zip(places, worded, strict=True)),
                    len(label_places),
                    (leniently(cells), [tally.total for tally in above]),
                    cells.where,
                    cells.last is not None,
                )
                if found.any():
                    first_subtotal = first_subtotal or cells.where(int(found.argmax()))
                    cells, n_subtotals = cells.keep(~found), n_subtotals + int(found.sum())
            cells, n = cells._replace(labels=cells.labels[: len(label_places)]), cells.n_rows
            if n and self._drops_last is None:
                body = n - (cells.last is not None)
                for tally, values in zip(above, read(cells, 0, body), strict=True):
                    tally.add(values)
                n_read += body
                if cells.last is not None:
                    last = [float(values[-1]) for values in leniently(cells)]
                    numbers = list(zip(last, above, strict=True))
                    self._drops_last = self._judge(cells, label_places, numbers, n_read)
            if cells.last is not None and self._drops_last:
                n -= 1
                self._note_totals(cells.where(n))
            if n:
                for name, (_, vocabulary) in zip(names, cells.labels, strict=True):
                    self._note_labels(name, vocabulary, name in asked.labels)
                labels = {key: own.keep(slice(n)) for key, (own, _) in zip(keys, cells.labels, strict=True)}
                strays = self._strays(asked)
                amounts = dict(zip(asked.numbers, read(cells, 0, n, strays), strict=True))
                in_hours = list(filter(self._notes.is_in_hours, amounts))
                yield Batch(n, labels, amounts, cells.where, strays or (), in_hours)
        if n_subtotals:
            self._notes.say(
                "subtotals",
                f"{counted(n_subtotals, 'row')} of totals dropped, the first at {first_subtotal}; "
                f"{override('totals_row', 'keep')} keeps them",
            )

    def _places_with_totals(self) -> list[int]:
        """Return the columns that may mark subtotals, though the model does not use them."""
        rows, names = self._head.sample[:-1], self._head.names
        named = range(max((place + 1 for place, name in enumerate(names) if name), default=0))
        columns = ([row[place] for row in rows if place < len(row)] for place in named)
        return [place for place, cells in enumerate(columns) if any(total_words(cells).values())]

    def _note_units(self, line: int, cells: list[str]) -> None:
        self._notes.say("units", f"units on {self._line_word} {line} skipped: {listing(filter(None, cells))}")

    def _note_labels(self, name: str, vocabulary: Vocabulary, could_be_labels: bool) -> None:
        codes = self.gaps(name).codes
        self._notes.missing(name, vocabulary.taken_as_missing, codes is None and could_be_labels)
        if vocabulary.was_untidy:
            self._notes.say(f"tidied {name}", f"spaces trimmed or accents composed in {name!r}")
        if could_be_labels and (kept := sorted(vocabulary.markers_kept)):
            self._notes.doubt(
                f"markers {name}",
                f"Column {name!r} has the label {listing(map(repr, kept))}, since the codes in missing= "
                "(--missing-value) replace the usual ones. If it means missing, add it to them; if it is a "
                "label, add '' to say so.",
            )

    def _note_totals(self, where: str) -> None:
        self._notes.say("totals", f"totals row at {where} dropped; {override('totals_row', 'keep')} keeps it")

    def _judge(self, cells: Cells, places: list[int], numbers: list[tuple[float, Above]], rows: int) -> bool:
        """Tell whether the last row holds totals, or raise InputError if that cannot be told."""
        last, sample = cells.last or [], self._head.sample
        blank, known = set(), set()
        for place, (labels, vocabulary) in zip(places, cells.labels, strict=True):
            codes = labels.codes.values
            same = codes[:-1] == codes[-1]
            if labels.missing is not None and labels.missing[-1]:
                blank.add(place)
            elif (same if labels.missing is None else same & ~labels.missing[:-1]).any() or (
                labels.levels[codes[-1]] in vocabulary.texts[: vocabulary.n_earlier]
            ):
                known.add(place)
        novel = [
            cell
            for place, cell in enumerate(last)
            if place not in known and not any(row[place : place + 1] == [cell] for row in sample[:rows])
        ]
        lacks_label = bool(blank) or (not numbers and "" in novel)
        new = len(set(places) - known - blank)
        verdict = LastRow(novel, numbers, rows, lacks_label, new, len(known)).verdict()
        doubt = f"The last row, at {cells.where(cells.n_rows - 1)}, may hold totals and not a haul."
        if verdict == "ask":
            raise InputError(f"{doubt} To settle it, {settle_with('totals_row', 'drop', 'keep')}.")
        if verdict == "doubt":
            self._notes.doubt("totals", f"{doubt} It is kept; if not, {settle_with('totals_row', 'drop')}.")
        return verdict == "drop"
