"""One sheet of an xlsx, xls or ods workbook."""

from __future__ import annotations

import lzma
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError

import fastexcel
import numpy as np
import polars as pl

from fishpower._arrays import Ints
from fishpower._errors import InputError
from fishpower.tables import foot, layout, subtotals
from fishpower.tables.grid import Cells, Grid, Head
from fishpower.tables.labels import tidy
from fishpower.tables.notes import counted, quoted
from fishpower.tables.numerals import Written
from fishpower.tables.origin import named, none_named, several
from fishpower.tables.sheet_marks import Marks, find_marks
from fishpower.tables.unpacked import check_size, check_xls

_DAMAGE = (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError)
_DAMAGE_IN_MARKS = (ExpatError, ParseError, LookupError, StopIteration, struct.error, OverflowError)
# A time of day or a duration is a small number of days, which the library shows as a date.
_TIME = r"^(1899|190[0-4])-[0-9]{2}-[0-9]{2}( [0-9:.]+)?$"
_MIDNIGHT = r"^([0-9]{4}-[0-9]{2}-[0-9]{2}) 00:00:00$"


class Workbook(Grid):
    """The sheet is held in memory, as text. Columns of numbers are fetched again, in full precision."""

    _line_word = "row"

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (InputError, KeyboardInterrupt, MemoryError):
            raise
        except BaseException as error:
            # zipfile has many words for damage, and a panic in the library has no class to import.
            is_panic = type(error).__name__ == "PanicException"
            if not (is_panic or isinstance(error, (*_DAMAGE, *_DAMAGE_IN_MARKS, RuntimeError, ValueError))):
                raise
            reason = str(error).partition("\n")[0][:200]
            raise InputError(
                f"{self.name} cannot be read as a workbook: {reason}. Save it again, with no password, or "
                "as CSV."
            ) from error

    def _open(self) -> tuple[Head, bool]:
        with self._explained():
            self._bytes = self._origin.content()  # by its path, the library would go by the suffix
            if self._bytes.startswith(b"PK"):
                check_size(self._bytes, self.name)
            else:
                check_xls(self._bytes, self.name)
            book = fastexcel.read_excel(self._bytes)
            sheet = self._choose(book)
            self._sheet, table = sheet.name, pl.DataFrame(sheet)
            marks = find_marks(self._bytes, self._sheet, book.sheet_names.index(self._sheet))
        self._notes.say("sheet", f"sheet {self._sheet!r} of {len(book.sheet_names)}")
        if table.width > layout.MOST_COLUMNS:
            raise layout.too_wide(table.width, self.name)
        table, self._tops = _with_marks(table, marks, sheet.selected_columns[0].absolute_index)
        filled = table.select(pl.any_horizontal(pl.all().str.strip_chars() != "")).to_series()
        lines = filled.fill_null(False).arg_true().to_numpy().astype(np.intp)
        self._table = self._filled_down(table.select(pl.all().fill_null("").str.replace(_MIDNIGHT, "$1")))
        given = self.options.header_line
        if given and given - 1 not in lines:
            raise layout.no_header(given, self.name)
        lines = lines[lines >= (given or 1) - 1]
        if not len(lines):
            raise self.empty()
        rows = [layout.Row(line, line + 1, self._row(line)) for line in lines[: layout.HEAD_ROWS].tolist()]
        place = 0 if given else layout.find_header(rows)
        header, *body = rows[place:]
        if layout.is_units(header.cells, [row.cells for row in body]):
            units, place = body.pop(0), place + 1
            self._note_units(units.line + 1, [cell for cell in units.cells if cell not in header.cells])
        self._lines = self._without_notes(lines[place + 1 :], header, rows[place].line)
        return Head(header.cells, header.line + 1, [row.cells for row in body]), False

    def _choose(self, book: Any) -> Any:
        names, wanted = book.sheet_names, self.options.sheet
        if wanted is None:
            sheets = [_load(book, name, "string") for name in names]
            sheets = [sheet for sheet in sheets if sheet.height and sheet.width]
            sheets = [sheet for sheet in sheets if sheet.visible == "visible"] or sheets
            # A sheet of notes, one cell wide, is no rival to a table.
            sheets = [sheet for sheet in sheets if sheet.width > 1 and sheet.height > 1] or sheets
            if not sheets:
                raise self.empty()
            if len(sheets) > 1:
                raise several([sheet.name for sheet in sheets], "sheets with a table", self.name)
            return sheets[0]
        if (name := named(wanted, names)) is None:
            raise none_named(wanted, names, "sheet", self.name)
        sheet = _load(book, name, "string")
        if not (sheet.height and sheet.width):
            raise InputError(f"The sheet {sheet.name!r} of {self.name} is empty. Choose another.")
        return sheet

    def _filled_down(self, table: pl.DataFrame) -> pl.DataFrame:
        return table.with_columns(table.to_series(place).gather(tops) for place, tops in self._tops.items())

    def _places_with_totals(self) -> list[int]:
        columns = (column.gather(self._lines[:-1]).unique() for column in self._table)
        hinted = (own.filter(own.str.contains(f"(?i){subtotals.HINT}")).to_list() for own in columns)
        return [place for place, cells in enumerate(hinted) if any(subtotals.total_words(cells).values())]

    def _note_merged(self, place: int, are_numbers: bool) -> None:
        if place in self._tops and (count := int((self._tops[place][self._lines] != self._lines).sum())):
            name = self._head.names[place]
            self._notes.say(
                f"merged {place}", f"merged cells of {name!r} filled into {counted(count, 'row')}"
            )
            if are_numbers:
                self._notes.doubt(
                    f"merged numbers {place}",
                    f"Column {name!r} has merged cells, whose number is repeated in each of their rows. If "
                    "it is a total of those rows, it now counts several times: share it out among them.",
                )

    def _row(self, line: int) -> list[str]:
        return tidy(list(self._table.row(line)))

    def _without_notes(self, lines: Ints, header: layout.Row, last_of_head: int) -> Ints:
        notes: list[str] = []
        while len(lines) > 1 and len(notes) < foot.MOST_FOOTNOTES and sum(map(bool, header.cells)) > 1:
            cells = self._row(int(lines[-1]))
            if not foot.is_footnote(cells, False, lines[-1] > lines[-2] + 1):
                break
            notes.append(cells[0])
            lines = lines[:-1]
        if notes:
            self._notes.say("foot", f"{counted(len(notes), 'note')} at the foot skipped: {quoted(notes[-1])}")
        if len(lines) and (blank := int(lines[-1]) - last_of_head - len(lines)):
            self._notes.say("skipped", f"{counted(blank, 'blank row')} skipped")
        return lines

    def _cells(self, labels: list[int], numbers: list[int], threads: int) -> Iterator[Cells]:
        if not len(self._lines):
            return
        for place in (*labels, *numbers):
            self._note_merged(place, place in numbers)
        columns = []
        for place in labels:
            texts = self._table.to_series(place).gather(self._lines)
            distinct, vocabulary = texts.unique(), self._vocabulary(place)
            vocabulary.extend(distinct.to_list())
            codes = texts.cast(pl.Enum(distinct)).to_physical().to_numpy()
            columns.append(
                (vocabulary.labels([(codes.astype(np.int32), np.arange(len(distinct)))]), vocabulary)
            )
        where = partial(_where, self._lines, f"sheet {self._sheet!r} in {self.name}")
        yield Cells(len(self._lines), columns, self._numbers(numbers), where, self._row(int(self._lines[-1])))

    def _numbers(self, places: list[int]) -> list[Written]:
        if not places:
            return []
        with self._explained():
            book = fastexcel.read_excel(self._bytes)
            # Asked for floats, the library also parses text such as 1.234 in its own way. Asked for truth
            # values, it gives one for true numbers alone.
            floats, truths = (pl.DataFrame(_load(book, self._sheet, kind)) for kind in ("float", "boolean"))
        columns = []
        for place in places:
            lines = self._tops[place][self._lines] if place in self._tops else self._lines
            texts, values, truth = (t.to_series(place).gather(lines) for t in (self._table, floats, truths))
            if (is_time := texts.str.contains(_TIME)).any():
                with self._explained():
                    times = pl.DataFrame(_load(book, self._sheet, "duration")).to_series(place).gather(lines)
                texts = _as_clock(times).zip_with(is_time & times.is_not_null(), texts)
            is_number = truth.is_not_null().to_numpy()
            rows = np.flatnonzero(~is_number)
            numbers = np.where(is_number, values.to_numpy(), np.nan)
            columns.append(Written(numbers, rows, np.arange(len(rows)), texts.gather(rows)))
        return columns


def _with_marks(table: pl.DataFrame, marks: Marks, left: int) -> tuple[pl.DataFrame, dict[int, Ints]]:
    """Return the table with the cells that the library missed and, by column, each row's merged top.

    Only a merged cell's first column is filled: across the row, it is a title or a remark.
    """
    texts: dict[int, dict[int, str]] = {}
    for column, row, text in marks.texts:
        if 0 <= column - left < table.width and 0 <= row < table.height:
            texts.setdefault(column - left, {})[row] = text
    table = table.with_columns(
        table.to_series(place).clone().scatter(sorted(own), [own[row] for row in sorted(own)])
        for place, own in texts.items()
    )
    tops: dict[int, Ints] = {}
    for column, first, last in marks.merged:
        if 0 <= (place := column - left) < table.width and 0 <= first < min(last, table.height):
            if place not in tops:
                tops[place] = np.arange(table.height)
            tops[place][first : last + 1] = first
    return table, tops


def _as_clock(times: pl.Series) -> pl.Series:
    """Return durations as 30:15:00.000, the way in which text is read."""
    total = pl.lit(times).dt.total_milliseconds()
    parts = [(3_600_000, 10**9, 1), (60_000, 60, 2), (1000, 60, 2), (1, 1000, 3)]
    digits = [(total // unit % base).cast(pl.String).str.zfill(width) for unit, base, width in parts]
    return pl.select(pl.format("{}:{}:{}.{}", *digits)).to_series()


def _load(book: Any, sheet: str, kind: str) -> Any:
    return book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind, schema_sample_rows=1)


def _where(lines: Ints, place: str, row: int) -> str:
    return f"row {lines[row] + 1} of {place}"
