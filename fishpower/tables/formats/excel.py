"""The sheets of an xlsx, xls or ods workbook.

The library takes a file's sizes on trust, and holds a whole sheet, gaps and all. So the file is checked
first, by `check_xls` or `check_size`.
"""

from __future__ import annotations

import io
import lzma
import re
import struct
import subprocess
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO, Any
from xml.etree.ElementTree import ParseError
from xml.parsers import expat
from xml.parsers.expat import ExpatError

import fastexcel
import numpy as np
import polars as pl

from fishpower._arrays import Ints
from fishpower._errors import InputError, listing
from fishpower.tables.formats import csv_dialect, totals_rows
from fishpower.tables.formats.excel_merged_cells import UNCOMPUTED, SheetMarks, column_number, find_marks
from fishpower.tables.formats.text_table import TableHead, TextBatch, TextTable
from fishpower.tables.notes import counted, first_line
from fishpower.tables.options import ReadOptions
from fishpower.tables.paths.origin import Origin, named, none_named, several, several_named
from fishpower.tables.paths.several import joined_sheets
from fishpower.tables.reader import Reader
from fishpower.tables.values.labels import tidy
from fishpower.tables.values.number_text import NumberStyle, WrittenNumbers

MAX_BYTES = 2 << 30
MAX_CELLS = 50_000_000

_CHUNK_BYTES = 1 << 22
_SHEET = re.compile(r"xl/(.*/)?[^/]*sheet[^/]*\.xml", re.IGNORECASE)
_CELL = r"""<(?:\w+:)?c\s(?:[^<>]*\s)?r\s*=\s*["'][A-Za-z]+[0-9]+["'][^<>/]*>"""
_ODS_TAG = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)(\s[^<>]*)?>")
_ODS_REPEATS = re.compile(rb"""number-(?:rows|columns)-repeated=["']([0-9]{1,30})""")
_TRIAL_SECONDS = 120
_TRIAL = """
import sys, contextlib, fastexcel
content = sys.stdin.buffer.read()
with contextlib.suppress(ImportError, ValueError, OSError):
    import resource
    resource.setrlimit(resource.RLIMIT_DATA, (int(sys.argv[1]),) * 2)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
print("begun", flush=True)
with contextlib.suppress(fastexcel.FastExcelError):
    book = fastexcel.read_excel(content)
    for name in book.sheet_names:
        book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
"""

_DAMAGE = (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError)
_DAMAGE_IN_MARKS = (ExpatError, ParseError, LookupError, StopIteration, struct.error, OverflowError)
# A time of day or a duration is a small number of days, which the library shows as a date.
_TIME = r"^(1899|190[0-4])-[0-9]{2}-[0-9]{2}( [0-9:.]+)?$"
_MIDNIGHT = r"^([0-9]{4}-[0-9]{2}-[0-9]{2}) 00:00:00$"


def open_workbook(origin: Origin, options: ReadOptions) -> Reader:
    """Return the only sheet that holds a table, or those that `sheet` names."""
    with _explained(origin.name):
        content = origin.content()  # by its path, the library would go by the suffix
        if content.startswith(b"PK"):
            check_size(content, origin.name)
        else:
            check_xls(content, origin.name)
        book = fastexcel.read_excel(content)
        names = book.sheet_names
        if selected := several_named(options.sheet, names, "sheet", origin.name):
            return _open_sheets(origin, options, content, book, names=selected)
        loaded = _choose(book, options, origin.name)
        sheet = Sheet(origin, options, content, loaded, position=names.index(loaded.name))
    sheet.note("sheet", f"sheet {loaded.name!r} of {len(names)}")
    return sheet


def _open_sheets(
    origin: Origin, options: ReadOptions, content: bytes, book: Any, *, names: list[str]
) -> Reader:
    """A pattern passes over sheets that are hidden or hold no table. One that is named in full is read."""
    parts = options.sheet if isinstance(options.sheet, tuple) else str(options.sheet).split(",")
    in_full = {named(part, book.sheet_names) for part in parts}
    loaded = [_load(book, name, "string") for name in names]
    tables = {sheet.name for sheet in _with_a_table(loaded)}
    sheets = {
        sheet.name: Sheet(origin, options, content, sheet, position=book.sheet_names.index(sheet.name))
        for sheet in loaded
        if sheet.name in tables or sheet.name in in_full
    }
    if not sheets:
        raise InputError(
            f"There are no rows in the sheets {listing(names)} of {origin.name}: they are empty."
        )
    for name, sheet in sheets.items():
        sheet.name = f"sheet {name!r} of {origin.name}"
    source = joined_sheets(sheets, "sheet", origin.name, options)
    if others := [name for name in names if name not in sheets]:
        source.note("other sheets", f"sheets that are hidden or hold no table, not read: {listing(others)}")
    return source


def _with_a_table(sheets: list[Any]) -> list[Any]:
    sheets = [sheet for sheet in sheets if sheet.height and sheet.width]
    sheets = [sheet for sheet in sheets if sheet.visible == "visible"] or sheets
    # A sheet of notes, one cell wide, is no rival to a table.
    return [sheet for sheet in sheets if sheet.width > 1 and sheet.height > 1] or sheets


def _choose(book: Any, options: ReadOptions, file: str) -> Any:
    names = book.sheet_names
    if isinstance(options.sheet, str | int):
        if (name := named(options.sheet, names)) is None:
            raise none_named(options.sheet, names, "sheet", file)
        return _load(book, name, "string")
    sheets = _with_a_table([_load(book, name, "string") for name in names])
    if not sheets:
        raise InputError(f"There are no rows in {file}: it is empty.")
    if len(sheets) > 1:
        raise several([sheet.name for sheet in sheets], "sheets with a table", file)
    return sheets[0]


@contextmanager
def _explained(file: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:
        # zipfile has many words for damage, and a panic in the library has no class to import.
        is_panic = type(error).__name__ == "PanicException"
        if not (is_panic or isinstance(error, (*_DAMAGE, *_DAMAGE_IN_MARKS, RuntimeError, ValueError))):
            raise
        reason = first_line(error)[:200]
        raise InputError(
            f"{file} cannot be read as a workbook: {reason}. Save it again, with no password, or as CSV."
        ) from error


class Sheet(TextTable):
    """The sheet is held in memory, as text. Columns of numbers are fetched again, in full precision."""

    _line_word = "row"

    def __init__(
        self, origin: Origin, options: ReadOptions, content: bytes, loaded: Any, *, position: int
    ) -> None:
        """loaded is the library's sheet, as text, and position counts the workbook's sheets from 0."""
        if not (loaded.height and loaded.width):
            raise InputError(f"The sheet {loaded.name!r} of {origin.name} is empty. Choose another.")
        super().__init__(origin, options)
        self._bytes = content
        self._sheet = loaded.name
        self._location = f"sheet {loaded.name!r} in {origin.name}"
        marks = find_marks(content, loaded.name, position)
        left = loaded.selected_columns[0].absolute_index
        table, self._tops = _with_marks(pl.DataFrame(loaded), marks, left)
        self._uncomputed = np.array([(column - left, row) for column, row in marks.uncomputed]).reshape(-1, 2)
        if table.width > csv_dialect.MAX_COLUMNS:
            raise csv_dialect.too_wide(table.width, self.name)
        filled = table.select(pl.any_horizontal(pl.all().str.strip_chars() != "")).to_series()
        lines = filled.fill_null(False).arg_true().to_numpy().astype(np.intp)
        table = table.select(pl.all().fill_null("").str.replace(_MIDNIGHT, "$1"))
        self._table = table.with_columns(table.to_series(k).gather(tops) for k, tops in self._tops.items())
        self._head, self._lines = self._find_head(lines)
        self._style = NumberStyle(options, self._notes, usually_point=False)
        self._describe_head()

    def _find_head(self, lines: Ints) -> tuple[TableHead, Ints]:
        """Return the head and the lines of the hauls, given the lines that are not blank."""
        given = self.options.header_line
        if given and given - 1 not in lines:
            raise csv_dialect.no_header(given, self.name)
        lines = lines[lines >= (given or 1) - 1]
        if not len(lines):
            raise self.empty()
        first_lines = lines[: csv_dialect.HEAD_ROWS].tolist()
        rows = [csv_dialect.HeadRow(line, line + 1, self._row(line)) for line in first_lines]
        position = 0 if given else csv_dialect.find_header(rows)
        header, *body = rows[position:]
        if csv_dialect.is_units(header.cells, [row.cells for row in body]):
            units = body.pop(0)
            position += 1
            self._note_units(units.line + 1, [cell for cell in units.cells if cell not in header.cells])
        head = TableHead(header.cells, header.line + 1, [row.cells for row in body])
        return head, self._without_notes(lines[position + 1 :], header, rows[position].line)

    def _positions_with_totals(self) -> list[int]:
        columns = (column.gather(self._lines[:-1]).unique() for column in self._table)
        hinted = (cells.filter(cells.str.contains(f"(?i){totals_rows.HINT}")).to_list() for cells in columns)
        return [
            position for position, cells in enumerate(hinted) if any(totals_rows.total_words(cells).values())
        ]

    def _note_merged(self, position: int, are_numbers: bool) -> None:
        if position in self._tops and (
            count := int((self._tops[position][self._lines] != self._lines).sum())
        ):
            name = self._head.names[position]
            line = f"merged cells of {name!r} filled into {counted(count, 'row')}"
            self._notes.say(f"merged {position}", line)
            if are_numbers:
                self._notes.warn(
                    f"merged numbers {position}",
                    f"Column {name!r} has merged cells, whose number is repeated in each of their rows. If "
                    "it is a total of those rows, it now counts several times: share it out among them.",
                )

    def _warn_of_uncomputed(self, position: int) -> None:
        ends_in_totals = any(map(totals_rows.says_total, self._row(int(self._lines[-1]))))
        hauls = self._lines[:-1] if ends_in_totals else self._lines
        lines = np.intersect1d(self._uncomputed[self._uncomputed[:, 0] == position, 1], hauls)
        if len(lines):
            self._notes.warn(
                f"uncomputed {position}",
                f"Column {self._head.names[position]!r} has {counted(len(lines), 'formula')} with no stored "
                f"result, taken as missing, the first at row {lines[0] + 1} of {self._location}. "
                "Recalculate the workbook in a spreadsheet program, and save it.",
            )

    def _row(self, line: int) -> list[str]:
        return tidy(list(self._table.row(line)))

    def _without_notes(self, lines: Ints, header: csv_dialect.HeadRow, last_of_head: int) -> Ints:
        notes: list[str] = []
        while len(lines) > 1 and len(notes) < totals_rows.MAX_FOOTNOTES and sum(map(bool, header.cells)) > 1:
            cells = self._row(int(lines[-1]))
            if not totals_rows.is_footnote(cells, False, lines[-1] > lines[-2] + 1):
                break
            notes.append(cells[0])
            lines = lines[:-1]
        self._note_footnotes(notes)
        if len(lines) and (blank := int(lines[-1]) - last_of_head - len(lines)):
            self._notes.say("skipped", f"{counted(blank, 'blank row')} skipped")
        return lines

    def _cells(self, labels: list[int], numbers: list[int], threads: int) -> Iterator[TextBatch]:
        if not len(self._lines):
            return
        for position in (*labels, *numbers):
            self._note_merged(position, position in numbers)
            self._warn_of_uncomputed(position)
        columns = []
        for position in labels:
            texts = self._table.to_series(position).gather(self._lines)
            distinct = texts.unique()
            vocabulary = self._vocabulary(position)
            vocabulary.extend(distinct.to_list())
            codes = texts.cast(pl.Enum(distinct)).to_physical().to_numpy()
            coded = vocabulary.labels([(codes.astype(np.int32), np.arange(len(distinct)))])
            columns.append((coded, vocabulary))
        where = partial(_where, self._lines, self._location)
        last = self._row(int(self._lines[-1]))
        yield TextBatch(len(self._lines), columns, self._numbers(numbers), where=where, last=last)

    def _numbers(self, positions: list[int]) -> list[WrittenNumbers]:
        if not positions:
            return []
        with _explained(self.name):
            book = fastexcel.read_excel(self._bytes)
            # Asked for floats, the library also parses text such as 1.234 in its own way. Asked for truth
            # values, it gives one for true numbers alone.
            floats, truths = (pl.DataFrame(_load(book, self._sheet, kind)) for kind in ("float", "boolean"))
        columns = []
        for position in positions:
            lines = self._tops[position][self._lines] if position in self._tops else self._lines
            texts, values, truth = (
                t.to_series(position).gather(lines) for t in (self._table, floats, truths)
            )
            if (is_time := texts.str.contains(_TIME)).any():
                with _explained(self.name):
                    times = (
                        pl.DataFrame(_load(book, self._sheet, "duration")).to_series(position).gather(lines)
                    )
                texts = _as_clock(times).zip_with(is_time & times.is_not_null(), texts)
            is_number = (truth.is_not_null() & (texts != UNCOMPUTED)).to_numpy()
            rows = np.flatnonzero(~is_number)
            numbers = np.where(is_number, values.to_numpy(), np.nan)
            columns.append(WrittenNumbers(numbers, rows, np.arange(len(rows)), texts.gather(rows)))
        return columns


def _with_marks(table: pl.DataFrame, marks: SheetMarks, left: int) -> tuple[pl.DataFrame, dict[int, Ints]]:
    """Return the table with the cells that the library missed and, by column, each row's merged top.

    Only a merged cell's first column is filled: across the row, it is a title or a remark.
    """
    texts: dict[int, dict[int, str]] = {}
    for column, row, text in [*marks.texts, *((*cell, UNCOMPUTED) for cell in marks.uncomputed)]:
        if 0 <= column - left < table.width and 0 <= row < table.height:
            texts.setdefault(column - left, {})[row] = text
    table = table.with_columns(
        table.to_series(position).clone().scatter(sorted(by_row), [by_row[row] for row in sorted(by_row)])
        for position, by_row in texts.items()
    )
    tops: dict[int, Ints] = {}
    for column, first, last in marks.merged:
        if 0 <= (position := column - left) < table.width and 0 <= first < min(last, table.height):
            if position not in tops:
                tops[position] = np.arange(table.height)
            tops[position][first : last + 1] = first
    return table, tops


def _as_clock(times: pl.Series) -> pl.Series:
    """Return durations as 30:15:00.000, the way in which text is read."""
    signed = pl.lit(times).dt.total_milliseconds()
    sign = pl.when(signed < 0).then(pl.lit("-")).otherwise(pl.lit(""))
    total = signed.abs()
    parts = [(3_600_000, 10**9, 1), (60_000, 60, 2), (1000, 60, 2), (1, 1000, 3)]
    digits = [(total // unit % base).cast(pl.String).str.zfill(width) for unit, base, width in parts]
    return pl.select(pl.format("{}{}:{}:{}.{}", sign, *digits)).to_series()


def _load(book: Any, sheet: str, kind: str) -> Any:
    return book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind, schema_sample_rows=1)


def _where(lines: Ints, location: str, row: int) -> str:
    return f"row {lines[row] + 1} of {location}"


def check_xls(content: bytes, name: str) -> None:
    """Raise InputError for an xls file that the library does not survive.

    It trusts the sizes that such a file states, and a damaged one can abort the whole process, with the
    user's notebook. So another process tries first.
    """
    if not sys.executable or getattr(sys, "frozen", False):
        return
    with suppress(OSError):  # where no process can be started, the file goes untried
        try:
            command = [sys.executable, "-P", "-c", _TRIAL, str(2 * MAX_BYTES)]
            trial = subprocess.run(command, input=content, capture_output=True, timeout=_TRIAL_SECONDS)
            if trial.returncode == 0 or b"begun" not in trial.stdout:
                return
        except subprocess.TimeoutExpired:
            pass
        raise InputError(f"{name} is damaged, or too large for an xls file. Save it again, as xlsx or CSV.")


def check_size(content: bytes, name: str) -> None:
    """Raise InputError unless a zipped workbook is within the limits."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = archive.namelist()
        size = sum(part.file_size for part in archive.infolist())
        if size > MAX_BYTES:
            raise InputError(
                f"{name} unpacks to {size:,} bytes, and the limit for a workbook is {MAX_BYTES:,}. Save "
                "the sheet as CSV, which has no limit."
            )
        for part in parts:
            # Every part is read to its end, where zipfile notices one that is larger than it claimed.
            with archive.open(part) as file:
                for rows, columns in _extents(part, _chunks(file)):
                    if rows * columns > MAX_CELLS:
                        raise InputError(
                            f"A sheet of {name} spans {rows:,} rows by {columns:,} columns, and the limit is "
                            f"{MAX_CELLS:,} cells. Delete stray cells far from the table, or save it as CSV."
                        )


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    """Yield a part in chunks that end with a tag, unless one is longer than a chunk."""
    rest = b""
    while more := file.read(_CHUNK_BYTES):
        chunk = rest + more
        cut = chunk.rfind(b">") + 1 or len(chunk)
        rest = chunk[cut:]
        yield chunk[:cut]
    yield rest


def _well_formed(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Raise ExpatError for broken XML: in an ods file, the library waits for ever for a tag to close."""
    parser = expat.ParserCreate("utf-8")
    for chunk in chunks:
        parser.Parse(chunk)
        yield chunk
    parser.Parse(b"", True)


def _extents(part: str, chunks: Iterator[bytes]) -> Iterator[tuple[int, int]]:
    """Yield the rows and columns that a part's sheet spans so far."""
    if part == "content.xml":
        return _ods_extent(_well_formed(chunks))
    if part == "META-INF/manifest.xml":
        chunks = _well_formed(chunks)
    return _xlsx_extent(chunks) if _SHEET.fullmatch(part) else ((0, 0) for _ in chunks)


def _xlsx_extent(chunks: Iterator[bytes]) -> Iterator[tuple[int, int]]:
    rows = columns = 0
    for chunk in chunks:
        tags = pl.Series([chunk.decode("latin-1")]).str.extract_all(_CELL)[0]
        positions = tags.str.extract_groups(r"""\sr\s*=\s*["']([A-Za-z]{1,9})[A-Za-z]*0*([0-9]{1,15})""")
        letters, numbers = positions.struct.unnest().get_columns()
        for word in letters.drop_nulls().str.to_uppercase().unique():
            columns = max(columns, column_number(word.encode()) + 1)
        rows = max([rows, *numbers.cast(pl.Int64).drop_nulls().top_k(1)])
        yield rows, columns


def _ods_extent(chunks: Iterator[bytes]) -> Iterator[tuple[int, int]]:
    """Count only as far as cells with a value: empty ones are repeated to the edge of every sheet."""
    row = column = rows = columns = 0
    for chunk in chunks:
        for kind, attributes in _ODS_TAG.findall(chunk):
            repeats = _ODS_REPEATS.search(attributes)
            count = int(repeats[1]) if repeats else 1
            if kind == b"table":
                yield rows, columns
                row = rows = columns = 0
            elif kind == b"table-row":
                row = row + count
                column = 0
            else:
                column += count
                if b"value" in attributes:
                    rows = row
                    columns = max(columns, column)
        yield rows, columns
