"""What the workbook library does not tell of a sheet: its merged cells, and cells that it reads as empty."""

from __future__ import annotations

import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np

UNCOMPUTED = "#N/A"  # stands for a formula with no stored result

_FAILED = "#VALUE!"
_ADDRESS = rb"([A-Za-z]{1,3})([0-9]{1,7})"
_MERGE = re.compile(rb"""mergeCell\s[^<>]*?ref=["']%s:[A-Za-z]{1,3}([0-9]{1,7})["']""" % _ADDRESS)
_ERROR = re.compile(rb"""\st=["']e["']""")
_CELL_ADDRESS = re.compile(rb"""\sr=["']%s["']""" % _ADDRESS)
# A cell's attributes, and the result that follows its formula.
_FORMULA_CELL = re.compile(
    rb"<(?:\w+:)?c(\s[^<>]*)>\s*<(?:\w+:)?f(?:\s[^<>]*)?(?:/>|>[^<>]*</[\w:]+>)\s*(?:<(?:\w+:)?v(?:\s[^<>/]*)?>([^<]*))?"
)
_HAS_FORMULA = re.compile(rb"[<:]f[\s>/]")
_GIVES_TEXT = re.compile(rb"""\st=["'](?:str|inlineStr)["']""")
_ODS_SIGNS = re.compile(rb"""table:formula|rows-spanned|time-value|value-type=["']error""")
_ISO_TIME = re.compile(r"PT([0-9]{1,9})H([0-9]{1,2})M([0-9]{1,2}(?:\.[0-9]+)?)S")
_MAX_REPEATS = 1 << 20
# Records of an xls file.
_SHEET = 0x85
_BEGIN = 0x809
_END = 0x0A
_MERGED = 0xE5
_FORMULA = 0x06
_TRUTH_OR_ERROR = 0x205


class SheetMarks(NamedTuple):
    """What the library misses in a sheet. Rows and columns count from 0, at A1.

    Attributes
    ----------
    merged : list of (int, int, int)
        The first column of each merged cell, and its first and last row.
    texts : list of (int, int, str)
        The column, row and text of errors, and of an ods file's times.
    uncomputed : list of (int, int)
        The column and row of formulas with no stored result.
    """

    merged: list[tuple[int, int, int]]
    texts: list[tuple[int, int, str]]
    uncomputed: list[tuple[int, int]]


def find_marks(content: bytes, sheet: str, position: int) -> SheetMarks:
    """position counts the workbook's sheets from 0."""
    if not content.startswith(b"PK"):
        return _xls_marks(_workbook_stream(content), position)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "content.xml" in archive.namelist():
            return _ods_marks(archive.read("content.xml"), sheet)
        return _xlsx_marks(*_sheet_xml(archive, sheet))


def _sheet_xml(archive: zipfile.ZipFile, sheet: str) -> tuple[bytes, bool]:
    """Return a sheet's XML, and whether the workbook asks to be computed when it is opened."""
    parts = {name.lower(): name for name in archive.namelist()}
    if "xl/workbook.xml" not in parts:  # xlsb
        return b"", False
    book, links = (
        ElementTree.fromstring(archive.read(parts[name]))
        for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    element = next(entry for entry in book.iterfind(".//{*}sheet") if entry.get("name") == sheet)
    link = next(value for key, value in element.items() if key.endswith("}id"))
    target = next(entry.attrib["Target"] for entry in links if entry.get("Id") == link).lower()
    path = target if target.startswith("xl/") else posixpath.normpath(posixpath.join("/xl", target))[1:]
    asks = [entry.get("fullCalcOnLoad") for entry in book.iterfind(".//{*}calcPr")]
    return archive.read(parts[path]), "1" in asks or "true" in asks


def column_number(letters: bytes) -> int:
    """Return a column's number from its letters, with A as 0."""
    return sum((char - 64) * 26**k for k, char in enumerate(reversed(letters.upper()))) - 1


def _xlsx_uncomputed(xml: bytes, awaits_calculation: bool) -> list[tuple[int, int]]:
    """Programs that write formulas without computing them leave no result, or else 0 for every one."""
    cells = _FORMULA_CELL.findall(xml) if _HAS_FORMULA.search(xml) else []
    if not (awaits_calculation and all(result in (b"", b"0") for _, result in cells)):
        cells = [cell for cell in cells if not cell[1] and not _GIVES_TEXT.search(cell[0])]
    positions = filter(None, (_CELL_ADDRESS.search(attributes) for attributes, _ in cells))
    return [(column_number(position[1]), int(position[2]) - 1) for position in positions]


def _xlsx_marks(xml: bytes, awaits_calculation: bool) -> SheetMarks:
    merges = _MERGE.findall(xml, max(0, xml.rfind(b"sheetData>")))
    merged = [(column_number(letters), int(top) - 1, int(bottom) - 1) for letters, top, bottom in merges]
    marks = SheetMarks(merged, [], _xlsx_uncomputed(xml, awaits_calculation))
    for error in _ERROR.finditer(xml) if b'"e"' in xml or b"'e'" in xml else ():
        start = xml.rfind(b"<", 0, error.start())
        stop = xml.find(b">", error.end())
        if position := _CELL_ADDRESS.search(xml, start, stop):
            shown = re.search(rb"v>(#[A-Z/0!?]{1,9})<", xml[stop : stop + 1000].partition(b"c>")[0])
            known = shown and shown[1] in (b"#DIV/0!", b"#N/A", b"#REF!", b"#NUM!", b"#NAME?")
            text = shown[1].decode() if shown and known else _FAILED
            marks.texts.append((column_number(position[1]), int(position[2]) - 1, text))
    return marks


def _ods_marks(xml: bytes, sheet: str) -> SheetMarks:
    marks = SheetMarks([], [], [])
    is_ours = False
    row = 0
    rows = 0
    column = 0
    is_bare_formula = False

    def begin(tag: str, attributes: dict[str, str]) -> None:
        nonlocal is_ours, row, rows, column, is_bare_formula
        if is_bare_formula and tag == "text:p":  # its result is empty text
            marks.uncomputed.pop()
        is_bare_formula = False
        if tag == "table:table":
            is_ours = attributes.get("table:name") == sheet
            row = 0
            rows = 0
        elif tag == "table:table-row":
            row = row + rows
            rows = int(attributes.get("table:number-rows-repeated", 1))
            column = 0
        elif is_ours and tag in ("table:table-cell", "table:covered-table-cell"):
            columns = int(attributes.get("table:number-columns-repeated", 1))
            if (spanned := int(attributes.get("table:number-rows-spanned", 1))) > 1:
                marks.merged.append((column, row, row + spanned - 1))
            if (text := _ods_text(attributes)) and rows * columns <= _MAX_REPEATS:
                marks.texts.extend((column + j, row + i, text) for i in range(rows) for j in range(columns))
            if "table:formula" in attributes and not any("value" in name for name in attributes):
                marks.uncomputed.append((column, row))
                is_bare_formula = True
            column += columns

    if _ODS_SIGNS.search(xml):
        parser = expat.ParserCreate("utf-8")
        parser.StartElementHandler = begin
        parser.Parse(xml, True)
    return marks


def _ods_text(attributes: dict[str, str]) -> str | None:
    if (time := attributes.get("office:time-value")) is not None:
        if not (parts := _ISO_TIME.fullmatch(time)):
            return time
        return f"{parts[1]}:{int(parts[2]):02}:{float(parts[3]):09.6f}".removesuffix(".000000")
    return _FAILED if attributes.get("calcext:value-type") == "error" else None


def _workbook_stream(content: bytes) -> bytes:
    """Return the stream of records in an xls file, which is a small file system ([MS-CFB])."""
    size = 1 << struct.unpack_from("<H", content, 30)[0]
    directory, _, min_length, small_table, _, more, _ = struct.unpack_from("<7I", content, 48)

    def sector(number: int) -> bytes:
        return content[(number + 1) * size : (number + 2) * size]

    def chain(first: int, table: list[int]) -> Iterator[int]:
        for _ in table:  # at most once through, whatever a damaged table says
            if first >= len(table):
                return
            yield first
            first = table[first]

    def numbers(packed: bytes) -> list[int]:
        return np.frombuffer(packed, "<u4", len(packed) // 4).tolist()

    holders = numbers(content[76:512])
    while len(holders) < len(content) // size and (listed := numbers(sector(more))):
        holders = holders + listed[:-1]
        more = listed[-1]
    table = numbers(b"".join(map(sector, holders)))[: len(content) // size]

    def stream(first: int) -> bytes:
        return b"".join(map(sector, chain(first, table)))

    entries = stream(directory)
    for at in range(0, len(entries) - 127, 128):
        if entries[at : at + 64].decode("utf-16-le", "replace").partition("\0")[0] in ("Workbook", "Book"):
            first, length = struct.unpack_from("<2I", entries, at + 116)
            if length >= min_length:
                return stream(first)[:length]
            small = stream(struct.unpack_from("<I", entries, 116)[0])
            return b"".join(small[64 * k : 64 * k + 64] for k in chain(first, numbers(stream(small_table))))
    return b""


def _records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """Yield the records of the part that begins here. A chart is a part within a part."""
    depth = 0
    while at + 4 <= len(stream):
        kind, length = struct.unpack_from("<2H", stream, at)
        if not (depth := depth + (kind == _BEGIN) - (kind == _END)):
            return
        yield kind, stream[at + 4 : at + 4 + length]
        at += 4 + length


def _xls_marks(stream: bytes, position: int) -> SheetMarks:
    marks = SheetMarks([], [], [])
    starts = [int.from_bytes(body[:4], "little") for kind, body in _records(stream, 0) if kind == _SHEET]
    for kind, body in _records(stream, starts[position]):
        if kind == _MERGED:
            marks.merged.extend((left, top, low) for top, low, left, _ in struct.iter_unpack("<4H", body[2:]))
        elif (kind == _TRUTH_OR_ERROR and body[7]) or (
            kind == _FORMULA and body[6] == 2 and body[12:14] == b"\xff\xff"
        ):
            row, column = struct.unpack_from("<2H", body)
            marks.texts.append((column, row, _FAILED))
    return marks
