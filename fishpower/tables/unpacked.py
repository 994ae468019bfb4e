"""Checks on a workbook before the library gets it, which holds a whole sheet, gaps and all, on trust."""

from __future__ import annotations

import io
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from typing import IO
from xml.parsers import expat

import polars as pl

from fishpower._errors import InputError

MOST_BYTES = 2 << 30
MOST_CELLS = 50_000_000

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


def check_xls(content: bytes, name: str) -> None:
    """Raise InputError for an xls file that the library does not survive.

    It trusts the sizes that such a file states, and a damaged one can abort the whole process, with the
    user's notebook. So another process tries first.
    """
    if not sys.executable or getattr(sys, "frozen", False):
        return
    with suppress(OSError):  # where no process can be started, the file goes untried
        try:
            command = [sys.executable, "-P", "-c", _TRIAL, str(2 * MOST_BYTES)]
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
        if size > MOST_BYTES:
            raise InputError(
                f"{name} unpacks to {size:,} bytes, and the limit for a workbook is {MOST_BYTES:,}. Save "
                "the sheet as CSV, which has no limit."
            )
        for part in parts:
            # Every part is read to its end, where zipfile notices one that is larger than it claimed.
            with archive.open(part) as file:
                for rows, columns in _extents(part, _chunks(file)):
                    if rows * columns > MOST_CELLS:
                        raise InputError(
                            f"A sheet of {name} spans {rows:,} rows by {columns:,} columns, and the limit is "
                            f"{MOST_CELLS:,} cells. Delete stray cells far from the table, or save it as CSV."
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
        places = tags.str.extract_groups(r"""\sr\s*=\s*["']([A-Za-z]{1,9})[A-Za-z]*0*([0-9]{1,15})""")
        letters, numbers = places.struct.unnest().get_columns()
        for word in letters.drop_nulls().str.to_uppercase().unique():
            columns = max(columns, sum((ord(char) - 64) * 26**k for k, char in enumerate(reversed(word))))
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
                row, column = row + count, 0
            else:
                column += count
                if b"value" in attributes:
                    rows, columns = row, max(columns, column)
        yield rows, columns
