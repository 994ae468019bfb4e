"""From a file to bytes in which separators and line ends are ASCII, and from its cells to text."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fishpower._errors import InputError
from fishpower.tables.notes import Notes, quoted
from fishpower.tables.options import settle_with
from fishpower.tables.origin import Origin

# UTF-32 comes first, since its little-endian mark begins like that of UTF-16.
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
# What Cyrillic, Greek, Asian, DOS and old Mac text look like when they are taken for Windows-1252.
_NOT_WESTERN = re.compile(
    r"\ufffd|[^\x00-\x7f\xa0]{4}|[A-Za-z][‚ƒ„†‡ˆ‰‹›˜¢¤¥¦¨¯¸¿][A-Za-z]|[A-Za-z][‚ƒ]|[a-z][ŽŠŒ]|[a-z][³¹][a-z]"
)
_CHUNK_BYTES = 1 << 18


class Decoder:
    """The packing and the encoding of one file.

    Without a byte-order mark or an option, each distinct cell is UTF-8 if it can be, and Windows-1252 (which
    includes Latin-1) otherwise. So it does not matter how far down the first accent lies.
    """

    def __init__(self, origin: Origin, encoding: str | None, notes: Notes) -> None:
        self._origin, self._name, self._notes = origin, origin.name, notes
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
                yield io.BufferedReader(_AsUtf8(file, str(self._encoding), self._name))

    def text(self, cell: bytes, where: str) -> str:
        """Return a cell's text, or raise InputError that names the place `where`."""
        try:
            text, encoding = cell.decode(), "UTF-8"
        except UnicodeDecodeError:
            text, encoding = cell.decode("cp1252", "replace"), "Windows-1252 or Latin-1"
            is_partly_utf8 = not cell.decode(errors="ignore").isascii()
            if self._encoding or is_partly_utf8 or _NOT_WESTERN.search(text):
                expected = "not UTF-8" if self._encoding else "neither UTF-8 nor likely to be Windows-1252"
                raise InputError(
                    f"The text {quoted(text)} at {where} is {expected}. Save the file as UTF-8, or name its "
                    f"encoding: for instance, {settle_with('encoding', self._guess(cell))}."
                ) from None
        if self._encoding is None and not cell.isascii():
            self._met.add(encoding)
            self._notes.say("encoding", ", and in places ".join(sorted(self._met)))
            if len(self._met) > 1:
                self._notes.doubt(
                    "encodings",
                    f"{self._name} mixes two encodings. Check the spelling of its labels.",
                )
        return text

    def _guess(self, cell: bytes) -> str:
        from charset_normalizer import from_bytes

        words = re.findall(rb"[^,;\t\r\n]+", self._origin.start(self._packing, 1 << 15))
        best = from_bytes(b" ".join([cell[:1000], *(word for word in words if not word.isascii())])).best()
        return "windows-1252" if best is None or best.encoding.startswith("utf") else best.encoding


def _unmarked_utf16(start: bytes) -> str | None:
    for encoding, high, low in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if 3 * high.count(0) > len(high) and 20 * low.count(0) < len(low):
            return encoding
    return None


class _AsUtf8(io.RawIOBase):
    def __init__(self, file: Any, encoding: str, name: str) -> None:
        self._file, self._encoding, self._name = file, encoding, name
        self._decoder = codecs.getincrementaldecoder(encoding)()
        self._ready, self._lines = memoryview(b""), 0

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
                    f"UTF-8, or name its encoding: for instance, {settle_with('encoding', 'latin-1')}."
                ) from None
            self._ready, self._lines = memoryview(converted), self._lines + converted.count(b"\n")
            if not chunk:
                break
        size = min(len(buffer), len(self._ready))
        buffer[:size], self._ready = self._ready[:size], self._ready[size:]
        return size
