"""How a text file is written: its encoding, the mark between its cells, and the row that names the columns.

`Decoder` gives bytes in which separators and line ends are ASCII, and `find_layout` reads the first lines of
those. Sheets find their header and their row of units by the same rules.
"""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, NamedTuple

from fishpower._errors import InputError
from fishpower.tables.notes import Notes, quoted
from fishpower.tables.options import ReadOptions, option_remedy, override
from fishpower.tables.paths.origin import Origin
from fishpower.tables.values.number_text import MISSING

LONGEST_LINE = 1 << 20
MAX_COLUMNS = 10_000
HEAD_ROWS = 200

# In order of preference: a comma is the likeliest to stand inside cells, as a decimal mark.
_SEPARATORS = "\t;|,"
_POOR_AGREEMENT = 0.5
_GOOD_AGREEMENT = 0.9
_SEPARATOR_LINE = re.compile(rb'"?sep=([^\w"\r\n\0\x80-\xff])"?[,;\t ]*[\r\n]*', re.IGNORECASE)
_NUMERIC = re.compile(r"[-+]?[.,]?[0-9][-+0-9.,:/' eE\xa0]*")
_UNITS = "k?gs? m?t lbs? tonn?e?s? kilo\\w* h hrs? hours? heures? horas timer mins? minut\\w+ d days? jours?"
_UNITS += " [ckn]?m2? mm nmi met[er]+s? f(t|m|athoms?) kw hp gr?t kn(ots)? deg\\w* .{0,2}°\\w? utc % no?\\.?"
_UNITS += " numbers? count hooks units? y{4} [dmy/-]{8,10} hh:mm"
_UNIT = re.compile(rf"[(\[].*[)\]]|(1[ ,.]?000s? ?)?({'|'.join(_UNITS.split())})( ?(/|per ).+)?", re.I)

# UTF-32 comes first, since its little-endian mark begins like that of UTF-16.
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
# What Cyrillic, Greek, Asian, DOS and old Mac text look like when they are taken for Windows-1252.
_NOT_WESTERN = re.compile(
    r"\ufffd|[^\x00-\x7f\xa0]{4}|[A-Za-z][‚ƒ„†‡ˆ‰‹›˜¢¤¥¦¨¯¸¿][A-Za-z]|[A-Za-z][‚ƒ]|[a-z][ŽŠŒ]|[a-z][³¹][a-z]"
)
_CHUNK_BYTES = 1 << 18


class HeadRow(NamedTuple):
    """One of the first rows of a file or sheet.

    Attributes
    ----------
    line, end : int
        Its first line, counting from 0, and the line after its last.
    cells : list of str
        Without the spaces around them.
    """

    line: int
    end: int
    cells: list[str]


class RowShape(NamedTuple):
    """What the kernel expects of each row.

    A row has `width` cells, or else from `named` to `widest` with nothing after the first `named`.

    Attributes
    ----------
    separator : int
        Its byte.
    named, width, widest : int
    header : bytes
        A line that repeats it is skipped.
    longest : int
        The limit on the bytes of a row.
    """

    separator: int
    named: int
    width: int
    widest: int
    header: bytes
    longest: int = LONGEST_LINE


class TextLayout(NamedTuple):
    """What the first lines of a text file show. Cells are the file's bytes as Latin-1.

    Attributes
    ----------
    shape : RowShape
    header : HeadRow
    sample : list of list of str
        The first rows below the header and its units.
    offset, first_line : int
        The first byte after the header and its units, and its line, counting from 0.
    has_row_names : bool
        Whether the first column is R's row names, which write.table gives no cell in the header.
    units : HeadRow or None
    """

    shape: RowShape
    header: HeadRow
    sample: list[list[str]]
    offset: int
    first_line: int
    has_row_names: bool
    units: HeadRow | None


def is_text(cell: str) -> bool:
    return bool(cell) and cell not in MISSING and not _NUMERIC.fullmatch(cell)


def find_header(rows: list[HeadRow]) -> int:
    """Return the position of the first row with the most words, among those as wide as the table.

    Titles have fewer cells than the header, and hauls have numbers where the header has words.
    """
    width = _usual_width(rows)
    filled = max(_filled(row.cells) for row in rows if len(row.cells) == width)

    def merit(position: int) -> tuple[float, int]:
        cells = rows[position].cells
        words = sum(map(is_text, cells))
        if _named(cells) <= width <= len(cells) + 1:
            return words, _filled(cells) if words else 0
        return -1 if cells[0].startswith("#") else min(words, filled - 1) - 0.5, 0

    return max(range(len(rows)), key=merit)


def is_units(header: list[str], rows: list[list[str]]) -> bool:
    """Tell whether the first row gives units: it has no number, and a known unit above a column of them."""
    if len(rows) < 2 or any(_NUMERIC.fullmatch(cell) for cell in rows[0]):
        return False
    found = False
    for position, cell in enumerate(rows[0]):
        if not is_text(cell) or header[position : position + 1] == [cell]:  # a header's merged cell repeats
            continue
        below = [
            row[position]
            for row in rows[1:]
            if position < len(row) and row[position] and row[position] not in MISSING
        ]
        if cell in below:
            return False
        found |= bool(below) and not any(map(is_text, below[:20])) and bool(_UNIT.fullmatch(cell))
    return found


def too_wide(count: int, name: str) -> InputError:
    return InputError(
        f"{name} has {count:,} columns, and the limit is {MAX_COLUMNS:,}. Keep one row a haul, and only "
        "the columns that are needed."
    )


def too_long(line: int, name: str) -> InputError:
    return InputError(
        f"Line {line} of {name} is longer than the limit of {LONGEST_LINE:,} bytes. Check that the file is "
        "a table, with one row a line."
    )


def no_header(line: int, name: str) -> InputError:
    return InputError(f"{override('header_line', line)} names an empty line of {name}, or one past its end.")


def split_lines(lines: list[bytes], separator: str, first: int = 0) -> list[HeadRow]:
    """Return the rows that are not blank, from line `first` on."""
    texts = (line.decode("latin-1") for line in islice(lines, first, None))
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=separator != " ")
    rows: list[HeadRow] = []
    line = first
    comments = 0
    with suppress(csv.Error):  # a quote that is never closed: the full pass names its line
        for cells in reader:
            cells = [cell.strip(" \t\r\n\x1a") for cell in cells]
            if any(cells):
                rows.append(HeadRow(line, first + reader.line_num, cells))
                comments += cells[0].startswith("#")
            line = first + reader.line_num
            if len(rows) == HEAD_ROWS + min(comments, 10 * HEAD_ROWS) or len(cells) > MAX_COLUMNS:
                break
    return rows


def find_layout(head: bytes, name: str, options: ReadOptions) -> TextLayout:
    """Return the layout of delimited text, from its first whole lines."""
    bom_bytes = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
    lines = head[bom_bytes:].splitlines(keepends=True)
    _check_is_text(head, lines, name)
    separator, (header, *body) = _find_separator(head, lines, name, options)
    header_text = b"".join(lines[header.line : header.end]).rstrip(b"\r\n")
    units = body.pop(0) if is_units(header.cells, [row.cells for row in body]) else None
    has_row_names = _has_row_names(header, body, lines, separator)
    if has_row_names:
        header = header._replace(cells=["", *header.cells])
    named = _named(header.cells)
    width, widest = sorted([len(header.cells), max(named, _usual_width(body or [header]))])
    first_line = (units or header).end
    return TextLayout(
        shape=RowShape(ord(separator), named=named, width=width, widest=widest, header=header_text),
        header=header,
        sample=[row.cells for row in body],
        offset=bom_bytes + sum(map(len, lines[:first_line])),
        first_line=first_line,
        has_row_names=has_row_names,
        units=units,
    )


def _check_is_text(head: bytes, lines: list[bytes], name: str) -> None:
    if (nul := head.find(b"\0", 0, 4096)) >= 0:
        raise InputError(
            f"Line {len(head[: nul + 1].splitlines())} of {name} holds a NUL byte, which text does not. "
            "Save it as CSV, Parquet, xlsx, xls or ods, or name its encoding: for instance, "
            f"{override('encoding', 'utf-16')}."
        )
    if max(map(len, lines), default=0) > LONGEST_LINE:
        raise too_long(next(k for k, line in enumerate(lines, 1) if len(line) > LONGEST_LINE), name)


def _find_separator(
    head: bytes, lines: list[bytes], name: str, options: ReadOptions
) -> tuple[str, list[HeadRow]]:
    """Return the separator, and the rows that it gives from the header on.

    An option comes first, then a line such as sep=;, and then the mark under which the rows agree best.
    """
    declared = _SEPARATOR_LINE.fullmatch(lines[0]) if lines else None
    first = options.header_line - 1 if options.header_line else int(declared is not None)
    given = options.separator or (declared[1].decode() if declared else None)

    def rows_under(separator: str) -> list[HeadRow]:
        rows = split_lines(lines, separator, first)
        if rows and len(rows[-1].cells) > MAX_COLUMNS:
            raise too_wide(len(rows[-1].cells), name)
        return rows if options.header_line or not rows else rows[find_header(rows) :]

    candidates = [given] if given else [mark for mark in _SEPARATORS if mark.encode() in head]
    rows_by_mark = {mark: rows_under(mark) for mark in candidates or [","]}
    separator = max(rows_by_mark, key=lambda mark: _agreement(rows_by_mark[mark]))
    rows = rows_by_mark[separator]
    # Spaces also stand within labels, so they are a last resort and must fit nearly every row.
    if not given and _agreement(rows) < _POOR_AGREEMENT:
        spaced = rows_under(" ")
        if _agreement(spaced) > _GOOD_AGREEMENT:
            separator = " "
            rows = spaced
    if options.header_line and not (rows and rows[0].line == first):
        raise no_header(options.header_line, name)
    if not rows:
        raise InputError(f"There are no rows in {name}: it is empty.")
    return separator, rows


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _named(cells: list[str]) -> int:
    """Return the number of cells up to the last that is not empty."""
    return next((len(cells) - k for k, cell in enumerate(reversed(cells)) if cell), 0)


def _usual_width(rows: list[HeadRow]) -> int:
    """Return the width that holds the most cells, so that a long preamble cannot outvote a short table."""
    rows = [row for row in rows if not row.cells[0].startswith("#")] or rows
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width] - 1) * (width - 0.9) + width / 1e6)


def _agreement(rows: list[HeadRow]) -> float:
    """Return how well a separator serves: 0 if it does not split the header, and 1 if all rows agree."""
    if not rows or _filled(rows[0].cells) < 2:
        return 0
    header = rows[0].cells
    agreeing = sum(_named(header) <= len(row.cells) <= len(header) + 1 for row in rows[1:])
    # A header that does not hold mostly words is a haul, split at its decimal commas.
    worded = min(1, 2 * sum(map(is_text, header)) / _filled(header))
    return 0.01 + 0.99 * worded * (agreeing + 0.5) / (len(rows) - 0.5) / (1 + rows[0].line / 1e4)


def _has_row_names(header: HeadRow, body: list[HeadRow], lines: list[bytes], separator: str) -> bool:
    """Tell R's row names from rows with a cell too many: no two are alike, and they are quoted or whole."""
    if not (
        body
        and all(len(row.cells) == len(header.cells) + 1 for row in body[:-1] or body)
        and len({row.cells[0] for row in body}) == len(body)
        and any(row.cells[-1] for row in body)
    ):
        return False
    if all(lines[row.line].startswith(b'"') for row in [header, *body]):
        return True
    # Between commas, the cell too many may be the fraction of a number with a decimal comma.
    is_sure = separator != "," or any(re.fullmatch(r"-?[0-9]+\.[0-9]+", c) for row in body for c in row.cells)
    return is_sure and len(body) > 1 and all(re.fullmatch(r"[0-9]+(\.[0-9]+)?", row.cells[0]) for row in body)


class Decoder:
    """The packing and the encoding of one file.

    Without a byte-order mark or an option, each distinct cell is UTF-8 if it can be, and Windows-1252 (which
    includes Latin-1) otherwise. So it does not matter how far down the first accent lies.
    """

    def __init__(self, origin: Origin, encoding: str | None, notes: Notes) -> None:
        self._origin = origin
        self._notes = notes
        self._met: set[str] = set()
        self._packing = origin.packing()
        if self._packing:
            notes.say("packing", f"compressed with {self._packing}")
        start = origin.start(self._packing, 4096)
        marked = next((kind for mark, kind in _MARKS.items() if start.startswith(mark)), None)
        self._encoding = encoding or marked or _unmarked_utf16(start)
        if self._encoding == "utf-16" and marked is None:
            self._encoding = _unmarked_utf16(start) or "utf-16-le"
        if self._encoding:
            mark = " with a byte-order mark" if marked else ""
            notes.say("encoding", f"{self._encoding.upper()}{mark}")

    @contextmanager
    def open(self) -> Iterator[io.BufferedReader]:
        """Open the file at its start. A byte-order mark reads as UTF-8's, or not at all."""
        with self._origin.open(self._packing) as file:
            if self._encoding in (None, "utf-8"):
                yield file
            else:
                yield io.BufferedReader(_AsUtf8(file, str(self._encoding), self._origin.name))

    def text(self, cell: bytes, where: str) -> str:
        """Return a cell's text, or raise InputError that says `where` it is."""
        try:
            text = cell.decode()
            encoding = "UTF-8"
        except UnicodeDecodeError:
            text = cell.decode("cp1252", "replace")
            encoding = "Windows-1252 or Latin-1"
            is_partly_utf8 = not cell.decode(errors="ignore").isascii()
            if self._encoding or is_partly_utf8 or _NOT_WESTERN.search(text):
                expected = "not UTF-8" if self._encoding else "neither UTF-8 nor likely to be Windows-1252"
                raise InputError(
                    f"The text {quoted(text)} at {where} is {expected}. Save the file as UTF-8, or name its "
                    f"encoding: for instance, {option_remedy('encoding', self._guess(cell))}."
                ) from None
        if self._encoding is None and not cell.isascii():
            self._met.add(encoding)
            self._notes.say("encoding", ", and in places ".join(sorted(self._met)))
            if len(self._met) > 1:
                line = f"{self._origin.name} mixes two encodings. Check the spelling of its labels."
                self._notes.warn("encodings", line)
        return text

    def _guess(self, cell: bytes) -> str:
        from charset_normalizer import from_bytes

        words = re.findall(rb"[^,;\t\r\n]+", self._origin.start(self._packing, 1 << 15))
        best = from_bytes(b" ".join([cell[:1000], *(word for word in words if not word.isascii())])).best()
        return "windows-1252" if best is None or best.encoding.startswith("utf") else best.encoding


def _unmarked_utf16(start: bytes) -> str | None:
    even = start[::2]
    odd = start[1::2]
    for encoding, high, low in [("utf-16-le", odd, even), ("utf-16-be", even, odd)]:
        if 3 * high.count(0) > len(high) and 20 * low.count(0) < len(low):
            return encoding
    return None


class _AsUtf8(io.RawIOBase):
    """A file in another encoding, read as UTF-8. It counts the lines, to name one that cannot be decoded."""

    def __init__(self, file: Any, encoding: str, name: str) -> None:
        self._file = file
        self._encoding = encoding
        self._name = name
        self._decoder = codecs.getincrementaldecoder(encoding)()
        self._ready = memoryview(b"")
        self._lines = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            chunk = self._file.read(_CHUNK_BYTES)
            try:
                converted = self._decoder.decode(chunk, final=not chunk).encode()
            except UnicodeError as error:
                before = chunk[: getattr(error, "start", 0)].decode(self._encoding, "ignore")
                line = self._lines + before.count("\n") + 1
                raise InputError(
                    f"Line {line} of {self._name} is not in the encoding {self._encoding}. Save the file as "
                    f"UTF-8, or name its encoding: for instance, {option_remedy('encoding', 'latin-1')}."
                ) from None
            self._ready = memoryview(converted)
            self._lines = self._lines + converted.count(b"\n")
            if not chunk:
                break
        size = min(len(buffer), len(self._ready))
        buffer[:size] = self._ready[:size]
        self._ready = self._ready[size:]
        return size
