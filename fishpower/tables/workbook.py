"""One sheet of an xlsx, xls or ods workbook."""

from __future__ import annotations

import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from xml.parsers.expat import ExpatError

import fastexcel
import numpy as np
import polars as pl

from fishpower._arrays import Ints
from fishpower._errors import InputError, listing, suggestion
from fishpower.tables import foot, layout
from fishpower.tables.grid import Cells, Grid, Head
from fishpower.tables.labels import tidy
from fishpower.tables.notes import counted, quoted
from fishpower.tables.numerals import Written
from fishpower.tables.options import settle_with
from fishpower.tables.unpacked import check_size, check_xls

_DAMAGE = (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError)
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
            if not (is_panic or isinstance(error, (*_DAMAGE, ExpatError, RuntimeError, ValueError))):
                raise
            reason = str(error).partition("\n")[0][:200]
            raise InputError(
                f"{self.name} cannot be read as a workbook: {reason}. Save it again, with no password, or "
                "as CSV."
            ) from error

    def _open(self) -> tuple[Head, bool]:
        with self._explained():
            self._bytes = self._path.read_bytes()  # by its path, the library would go by the suffix
            if self._bytes.startswith(b"PK"):
                check_size(self._path, self.name)
            else:
                check_xls(self._bytes, self.name)
            book = fastexcel.read_excel(self._bytes)
            self._sheet, table = self._choose(book)
        self._notes.say("sheet", f"sheet {self._sheet!r} of {len(book.sheet_names)}")
        if table.width > layout.MOST_COLUMNS:
            raise layout.too_wide(table.width, self.name)
        filled = table.select(pl.any_horizontal(pl.all().str.strip_chars() != "")).to_series()
        lines = filled.fill_null(False).arg_true().to_numpy().astype(np.intp)
        self._table = table.select(pl.all().fill_null("").str.replace(_MIDNIGHT, "$1"))
        given = self.options.header_line
        if given and given - 1 not in lines:
            raise layout.no_header(given, self.name)
        lines = lines[lines >= (given or 1) - 1]
        if not len(lines):
            raise self.empty()
        rows = [layout.Row(line, line + 1, self._row(line)) for line in lines[: layout.HEAD_ROWS].tolist()]
        place = 0 if given else layout.find_header(rows)
        header, *body = rows[place:]
        self._lines = self._without_notes(lines[place + 1 :], header)
        return Head(header.cells, header.line + 1, [row.cells for row in body]), False

    def _choose(self, book: Any) -> tuple[str, pl.DataFrame]:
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
                raise InputError(
                    f"{self.name} has several sheets with a table: {listing(s.name for s in sheets)}. "
                    f"To choose one, {settle_with('sheet', sheets[0].name)}."
                )
            return sheets[0].name, pl.DataFrame(sheets[0])
        alike = [name for name in names if name.strip().casefold() == str(wanted).strip().casefold()]
        number = str(wanted).lstrip("0")
        by_place = [name for place, name in enumerate(names, 1) if str(place) == number]
        matches = [*by_place, *alike] if isinstance(wanted, int) else [*alike, *by_place]
        if not matches:
            raise InputError(
                f"There is no sheet {wanted!r} (sheet=, --sheet) in {self.name}.{suggestion(wanted, names)} "
                f"Its sheets are {listing(names, 30)}."
            )
        sheet = _load(book, str(wanted) if wanted in names else matches[0], "string")
        if not (sheet.height and sheet.width):
            raise InputError(f"The sheet {sheet.name!r} of {self.name} is empty. Choose another.")
        return sheet.name, pl.DataFrame(sheet)

    def _row(self, line: int) -> list[str]:
        return tidy(list(self._table.row(line)))

    def _without_notes(self, lines: Ints, header: layout.Row) -> Ints:
        notes: list[str] = []
        while len(lines) > 1 and len(notes) < foot.MOST_FOOTNOTES and sum(map(bool, header.cells)) > 1:
            cells = self._row(int(lines[-1]))
            if not foot.is_footnote(cells, False, lines[-1] > lines[-2] + 1):
                break
            notes.append(cells[0])
            lines = lines[:-1]
        if notes:
            self._notes.say("foot", f"{counted(len(notes), 'note')} at the foot skipped: {quoted(notes[-1])}")
        if len(lines) and (blank := int(lines[-1]) - header.line - len(lines)):
            self._notes.say("skipped", f"{counted(blank, 'blank row')} skipped")
        return lines

    def _cells(self, labels: list[int], numbers: list[int], threads: int) -> Iterator[Cells]:
        if not len(self._lines):
            return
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
            texts, values, truth = (
                t.to_series(place).gather(self._lines) for t in (self._table, floats, truths)
            )
            is_number = truth.is_not_null().to_numpy()
            rows = np.flatnonzero(~is_number)
            numbers = np.where(is_number, values.to_numpy(), np.nan)
            columns.append(Written(numbers, rows, np.arange(len(rows)), texts.gather(rows)))
        return columns


def _load(book: Any, sheet: str, kind: str) -> Any:
    return book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind, schema_sample_rows=1)


def _where(lines: Ints, place: str, row: int) -> str:
    return f"row {lines[row] + 1} of {place}"
