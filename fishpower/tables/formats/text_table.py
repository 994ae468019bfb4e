"""What text files and workbooks share: cells typed by people, under a header and above a foot."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Array, Flags, Floats, Ints
from fishpower._core.linear import encode
from fishpower._errors import InputError, listing
from fishpower.linear.codes import Codes
from fishpower.tables.formats.totals_rows import LabelColumn, LastRow, RunningTotal, Subtotals, total_words
from fishpower.tables.notes import counted, quoted
from fishpower.tables.options import ReadOptions, option_remedy, override
from fishpower.tables.paths.origin import Origin
from fishpower.tables.reader import Reader, StoredColumns, date_key, where_among_kept
from fishpower.tables.source import Batch
from fishpower.tables.values.labels import Labels, code_spelling, integers_from_text, sorted_distinct, tidy
from fishpower.tables.values.number_text import FAILED, MISSING, NumberStyle, Stray, WrittenNumbers


class TableHead(NamedTuple):
    """The top of a text file or sheet.

    Attributes
    ----------
    names : list of str
        One for every cell of a row; empty where the header is.
    line : int
        That of the header, counting from 1.
    sample : list of list of str
        The first rows below it.
    """

    names: list[str]
    line: int
    sample: list[list[str]]


class Vocabulary:
    """The distinct cells of a column of labels so far. They are sorted again only when there are more.

    Attributes
    ----------
    texts : list of str
        In the order in which they were met.
    n_earlier : int
        How many were met before the latest batch.
    taken_as_missing, markers_kept : set of str
        Those that mean a missing value, and NA and the like where the user's codes have replaced them.
    was_untidy : bool
        Whether any had spaces trimmed or accents composed.
    total_words : dict of str to bool
        Those that speak of a total, and whether each does so plainly.
    """

    def __init__(self, codes: frozenset[str] | None) -> None:
        self.texts: list[str] = []
        self.taken_as_missing: set[str] = set()
        self.was_untidy = False
        self.total_words: dict[str, bool] = {}
        self.n_earlier = 0
        self.markers_kept: set[str] = set()
        self._missing = {"", *(MISSING if codes is None else codes | FAILED)}
        self._numbers = {code_spelling(code) for code in codes or () if code[-1:].isdigit()}
        self._keeps_markers_on_purpose = not codes or "" in codes  # whoever gives no code means to keep NA
        self._levels: Array = np.empty(0, object)
        self._positions: Ints = np.empty(0, np.int32)

    def extend(self, cells: list[str]) -> None:
        texts = tidy(cells)
        self.was_untidy |= texts != cells
        if self._numbers:
            self._missing.update(text for text in texts if code_spelling(text) in self._numbers)
        if not self._keeps_markers_on_purpose:
            self.markers_kept |= (MISSING - self._missing).intersection(texts)
        self.taken_as_missing |= self._missing.intersection(texts)
        self.texts += texts
        self.total_words |= total_words(texts, self.texts)

    def labels(self, parts: list[tuple[Ints, Ints]]) -> Labels:
        """Return one batch. Row i of the part (codes, entries) holds texts[entries[codes[i]]]."""
        self.n_earlier = len(self._positions)
        if len(self.texts) > len(self._positions):
            present = np.array([text not in self._missing for text in self.texts])
            self._positions = np.full(len(present), -1, np.int32)
            self._levels, self._positions[present] = sorted_distinct(np.array(self.texts, object)[present])
        codes = np.empty(sum(len(part_codes) for part_codes, _ in parts), np.int32)
        start = 0
        for part_codes, entries in parts:
            encode.look_up(self._positions[entries], part_codes, 0, codes[start : start + len(part_codes)])
            start += len(part_codes)
        missing = codes < 0 if self.taken_as_missing and codes.min() < 0 else None
        levels = self._levels if len(self._levels) else np.zeros(1)
        return Labels(Codes(codes if missing is None else np.maximum(codes, 0), len(levels)), levels, missing)


class TextBatch(NamedTuple):
    """One or more consecutive rows, with the columns in the order asked for and the numbers partly text.

    Attributes
    ----------
    n_rows : int
    labels : list of (Labels, Vocabulary)
    numbers : list of WrittenNumbers
    where : callable
        Names a row for a message.
    last : list of str or None
        All the cells of the last row, if it is the table's last.
    """

    n_rows: int
    labels: list[tuple[Labels, Vocabulary]]
    numbers: list[WrittenNumbers]
    where: Callable[[int], str]
    last: list[str] | None

    @property
    def n_body_rows(self) -> int:
        """The rows other than the table's last."""
        return self.n_rows if self.last is None else self.n_rows - 1

    def keep(self, kept: Flags) -> TextBatch:
        return TextBatch(
            n_rows=int(kept.sum()),
            labels=[(labels.keep(kept), vocabulary) for labels, vocabulary in self.labels],
            numbers=[column.keep(kept) for column in self.numbers],
            where=where_among_kept(self.where, kept),
            last=self.last if kept[-1] else None,
        )


class _ParsedNumbers(NamedTuple):
    """The columns of numbers in some rows, each of shape (n_rows,), and the text among them."""

    numbers: list[Floats]
    strays: list[Stray]


class TextTable(Reader):
    """A text file or a sheet, which may have subtotals and a last row of totals.

    A subclass yields the cells. Its __init__ sets `_head` and `_style`, and then calls `_describe_head`.
    """

    is_all_text = True
    _line_word = "line"
    _head: TableHead
    _style: NumberStyle

    def __init__(self, origin: Origin, options: ReadOptions) -> None:
        super().__init__(options, origin.path)
        self.name = origin.name
        self._subtotals = Subtotals(options, self._notes)
        self._drops_last: bool | None = None if options.totals_row is None else options.totals_row == "drop"

    @abstractmethod
    def _cells(self, labels: list[int], numbers: list[int], threads: int) -> Iterator[TextBatch]:
        """Yield the columns at these positions."""

    def _vocabulary(self, position: int) -> Vocabulary:
        return Vocabulary(self.missing_rules(self._head.names[position]).codes)

    def _texts_ahead(self, numbers: list[int]) -> Iterator[Any]:
        """Yield all the text in these columns of numbers, to find the decimal mark."""
        for cells in self._cells([], numbers, 1):
            yield from (column.texts for column in cells.numbers)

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
            f"{option_remedy('header_line', self._head.line + 1)} or the like"
            f"{', or ' + override('separator', ';') if is_one_cell else ''}."
        )

    def _describe_head(self) -> None:
        names, line, _ = self._head
        if line > 1:
            self._notes.say("header", f"column names on {self._line_word} {line}; what is above is skipped")
        if unnamed := names.count(""):
            self._notes.say("unnamed", f"{counted(unnamed, 'column')} with no name left out")

    def _duplicate(self, name: str) -> str:
        positions = [str(k) for k, other in enumerate(self._head.names, 1) if other == name]
        return (
            f"The header on {self._line_word} {self._head.line} of {self.name} has the duplicate name "
            f"{name!r}, in columns {' and '.join(positions[:5])}. Rename or delete one."
        )

    def _positions(self, names: Iterable[str]) -> list[int]:
        resolved = [self.resolve(name) for name in names]
        for name in resolved:
            if self._head.names.count(name) > 1:
                raise InputError(self._duplicate(name))
        return [self._head.names.index(name) for name in resolved]

    def stored(self, asked: StoredColumns, threads: int) -> Iterator[Batch]:
        """Yield the rows without subtotals, and without the last row if it holds totals.

        Unless an option says so, the first pass to reach the last row judges it by the sums of those above.
        """
        label_positions = self._positions([*asked.labels, *asked.dates])
        totals = [RunningTotal() for _ in asked.numbers]
        n_above = 0
        for cells in self._without_subtotals(asked, label_positions, totals, threads):
            parsed = None
            if self._drops_last is None:
                parsed = self._parse_body(cells, asked)
                for total, values in zip(totals, parsed.numbers, strict=True):
                    total.add(values)
                n_above += cells.n_body_rows
                if cells.last is not None:
                    last = [float(values[0]) for values in self._parse_last(cells, asked)]
                    numbers = list(zip(last, totals, strict=True))
                    self._drops_last = self._last_is_totals(cells, label_positions, numbers, n_above)
            n_rows = cells.n_body_rows if self._drops_last else cells.n_rows
            if n_rows < cells.n_rows:
                self._note_totals(cells.where(n_rows))
            if n_rows:
                labels = self._labels(cells, asked, n_rows)
                if parsed is None or n_rows > cells.n_body_rows:
                    parsed = self._parse(cells, asked, 0, n_rows)
                amounts = dict(zip(asked.numbers, parsed.numbers, strict=True))
                in_hours = list(filter(self._notes.is_in_hours, amounts))
                yield Batch(n_rows, labels, amounts, cells.where, strays=parsed.strays, in_hours=in_hours)

    def _without_subtotals(
        self, asked: StoredColumns, label_positions: list[int], totals: list[RunningTotal], threads: int
    ) -> Iterator[TextBatch]:
        """Yield the rows that are no subtotals. The caller keeps `totals` up to date with those so far."""
        number_positions = self._positions(asked.numbers)
        if len(set(names := self.columns)) < len(names):
            self._notes.warn("duplicate", self._duplicate(next(n for n in names if names.count(n) > 1)))
        # A column that the model does not use may still mark the subtotals.
        unused = set(self._subtotals.positions(self._positions_with_totals)) - {
            *label_positions,
            *number_positions,
        }
        positions = [*label_positions, *sorted(unused)]
        n_dropped = 0
        first_dropped = ""
        for cells in self._cells(positions, number_positions, threads):
            columns = []
            for position, (labels, vocabulary) in zip(positions, cells.labels, strict=True):
                words = self._subtotals.unnamed(self._head.names[position], vocabulary.total_words)
                columns.append(LabelColumn(position, labels, words, is_used=position not in unused))
            if self._subtotals.are_sought and any(column.words for column in columns):
                last = self._parse_last(cells, asked)
                numbers = list(map(np.append, self._parse_body(cells, asked).numbers, last))
                earlier = [total.total for total in totals]
                is_subtotal = self._subtotals.among(
                    columns, numbers, earlier, where=cells.where, is_last=cells.last is not None
                )
                del numbers  # copies, which should not outlive the batch
                if is_subtotal.any():
                    first_dropped = first_dropped or cells.where(int(is_subtotal.argmax()))
                    n_dropped += int(is_subtotal.sum())
                    cells = cells.keep(~is_subtotal)
            if cells.n_rows:
                yield cells._replace(labels=cells.labels[: len(label_positions)])
        if n_dropped:
            self._notes.say(
                "subtotals",
                f"{counted(n_dropped, 'row')} of totals dropped, the first at {first_dropped}; "
                f"{override('totals_row', 'keep')} keeps them",
            )

    def _parse(self, cells: TextBatch, asked: StoredColumns, start: int, stop: int) -> _ParsedNumbers:
        """Return the columns of numbers from row start up to row stop."""

        def where(row: int) -> str:
            return cells.where(start + row)

        positions = self._positions(asked.numbers)
        strays = self._strays(asked)
        numbers = []
        for name, column in zip(asked.numbers, cells.numbers, strict=True):
            ahead = self._texts_ahead(positions)
            part = column.part(start, stop)
            numbers.append(
                self._style.read(
                    part, name, where, ahead=ahead, rules=self.missing_rules(name), strays=strays
                )
            )
        return _ParsedNumbers(numbers, strays or [])

    def _parse_body(self, cells: TextBatch, asked: StoredColumns) -> _ParsedNumbers:
        return self._parse(cells, asked, 0, cells.n_body_rows)

    def _parse_last(self, cells: TextBatch, asked: StoredColumns) -> list[Floats]:
        """Return the table's last row, if it is here. The word Total may stand among its numbers."""
        try:
            return self._parse(cells, asked, cells.n_body_rows, cells.n_rows).numbers
        except InputError:
            return [column.values[cells.n_body_rows :] for column in cells.numbers]

    def _labels(self, cells: TextBatch, asked: StoredColumns, n_rows: int) -> dict[str, Labels]:
        """Return the first rows of the labels and the dates, and note what was done to them."""
        for name, (_, vocabulary) in zip([*asked.labels, *asked.dates], cells.labels, strict=True):
            self._note_labels(name, vocabulary, name in asked.labels)
        keys = [*asked.labels, *map(date_key, asked.dates)]
        return {key: labels.keep(slice(n_rows)) for key, (labels, _) in zip(keys, cells.labels, strict=True)}

    def _positions_with_totals(self) -> list[int]:
        """Return the columns that may mark subtotals, though the model does not use them."""
        rows = self._head.sample[:-1]
        names = self._head.names
        named = range(max((position + 1 for position, name in enumerate(names) if name), default=0))
        columns = ([row[position] for row in rows if position < len(row)] for position in named)
        return [position for position, cells in enumerate(columns) if any(total_words(cells).values())]

    def _note_units(self, line: int, cells: list[str]) -> None:
        self._notes.say("units", f"units on {self._line_word} {line} skipped: {listing(filter(None, cells))}")

    def _note_labels(self, name: str, vocabulary: Vocabulary, could_be_labels: bool) -> None:
        codes = self.missing_rules(name).codes
        self._notes.missing(name, vocabulary.taken_as_missing, codes is None and could_be_labels)
        if vocabulary.was_untidy:
            self._notes.say(f"tidied {name}", f"spaces trimmed or accents composed in {name!r}")
        if could_be_labels and (kept := sorted(vocabulary.markers_kept)):
            self._notes.warn(
                f"markers {name}",
                f"Column {name!r} has the label {listing(map(repr, kept))}, since the codes in missing= "
                "(--missing-value) replace the usual ones. If it means missing, add it to them; if it is a "
                "label, add '' to say so.",
            )

    def _note_footnotes(self, notes: list[str]) -> None:
        if notes:
            self._notes.say("foot", f"{counted(len(notes), 'note')} at the foot skipped: {quoted(notes[-1])}")

    def _note_totals(self, where: str) -> None:
        self._notes.say("totals", f"totals row at {where} dropped; {override('totals_row', 'keep')} keeps it")

    def _last_is_totals(
        self, cells: TextBatch, positions: list[int], numbers: list[tuple[float, RunningTotal]], n_above: int
    ) -> bool:
        """Tell whether the last row holds totals, or raise InputError if that cannot be told."""
        last = cells.last or []
        sample = self._head.sample
        blank = set()
        known = set()
        for position, (labels, vocabulary) in zip(positions, cells.labels, strict=True):
            codes = labels.codes.values
            same = codes[:-1] == codes[-1]
            if labels.missing is not None and labels.missing[-1]:
                blank.add(position)
            elif (same if labels.missing is None else same & ~labels.missing[:-1]).any() or (
                labels.levels[codes[-1]] in vocabulary.texts[: vocabulary.n_earlier]
            ):
                known.add(position)
        novel = [
            cell
            for position, cell in enumerate(last)
            if position not in known
            and not any(row[position : position + 1] == [cell] for row in sample[:n_above])
        ]
        verdict = LastRow(
            novel_cells=novel,
            numbers=numbers,
            rows_above=n_above,
            lacks_label=bool(blank) or (not numbers and "" in novel),
            new_labels=len(set(positions) - known - blank),
            known_labels=len(known),
        ).verdict()
        problem = f"The last row, at {cells.where(cells.n_rows - 1)}, may hold totals and not a haul."
        if verdict == "ask":
            raise InputError(f"{problem} To settle it, {option_remedy('totals_row', 'drop', 'keep')}.")
        if verdict == "warn":
            self._notes.warn(
                "totals", f"{problem} It is kept; if not, {option_remedy('totals_row', 'drop')}."
            )
        return verdict == "drop"
