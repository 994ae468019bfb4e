"""What a Parquet file's footer says of its Arrow types, read before polars, which panics at some of them."""

from __future__ import annotations

import base64
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, NamedTuple

_STORED = re.compile(rb"ARROW:schema\x18[\x80-\xff]*[\0-\x7f]([A-Za-z0-9+/]+=*)")
# An extension type, or a time zone given as an offset.
_UNUSUAL = re.compile(rb"ARROW:extension:name|\x06\0\0\0[-+][0-9]{2}:[0-9]{2}\0")
# A column of the Parquet schema that has 12 bytes a value, a name, and the converted type INTERVAL.
_INTERVAL = re.compile(rb"(?s)\x15\x0e\x15\x18\x15[\0\2\4]\x18.{2,1000}?\x25\x2a")
# Numbers of types, and of the slots of tables, in Arrow's Schema.fbs and Message.fbs.
_LIST_VIEWS = (25, 26)
_HEADER, _FIELDS, _NAME, _TYPE, _DICTIONARY, _IS_ORDERED = 2, 1, 0, 2, 4, 2


class Footer(NamedTuple):
    is_unusual: bool = False  # polars may misread a column, or fail on the whole file
    has_periods: bool = False
    ordered: frozenset[str] = frozenset()  # polars forgets that a dictionary is ordered
    has_intervals: bool = False


def read_footer(file: IO[bytes]) -> Footer:
    with suppress(OSError, ValueError, IndexError, struct.error):  # the library names the damage
        file.seek(-8, 2)
        size = int.from_bytes(file.read(4), "little")
        file.seek(-8 - size, 2)
        footer = file.read(size)
        if _INTERVAL.search(footer):
            return Footer(is_unusual=True, has_intervals=True)
        if stored := _STORED.search(footer):
            message = base64.b64decode(stored[1])
            fields = list(_fields(message[8 if message.startswith(b"\xff" * 4) else 4 :]))
            return Footer(
                bool(_UNUSUAL.search(message)) or any(kind in _LIST_VIEWS for _, kind, _ in fields),
                b"pandas.period" in message,
                frozenset(name for name, _, is_ordered in fields if is_ordered),
            )
    return Footer()


def _fields(flat: bytes) -> Iterator[tuple[str, int, bool]]:
    """Yield the name, the type and the orderedness of each column, from a FlatBuffers message."""

    def number(form: str, at: int) -> int:
        return int(struct.unpack_from(form, flat, at)[0])

    def slot(table: int, k: int) -> int:
        """Return where a table keeps its slot k, or 0 if it is left at its default."""
        slots = table - number("<i", table)
        offset = number("<H", slots + 4 + 2 * k) if 4 + 2 * k < number("<H", slots) else 0
        return offset and table + offset

    def follow(at: int) -> int:
        return at + number("<I", at)

    fields = follow(slot(follow(slot(follow(0), _HEADER)), _FIELDS))
    for k in range(number("<I", fields)):
        field = follow(fields + 4 + 4 * k)
        name, dictionary = follow(slot(field, _NAME)), slot(field, _DICTIONARY)
        order = dictionary and slot(follow(dictionary), _IS_ORDERED)
        text = flat[name + 4 : name + 4 + number("<I", name)].decode(errors="replace")
        yield text, flat[slot(field, _TYPE)], bool(order and flat[order])
