"""The objects in an R file, as rdata parses them, and their text and attributes. No R code is run."""

from __future__ import annotations

import re
import struct
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fishpower._arrays import Array
from fishpower.tables.paths.origin import Origin, lacks_library

_LATIN_1 = 1 << 2  # among a string's flags
_WORKSPACE_MARK = re.compile(rb"RD[XAB][23]\r?\n")

# R's numbers for the types of object, from "Serialization Formats" in R Internals.
_CHAR = 9
_RAW = 24
_ENVIRONMENT = 4
_REFERENCE = 255
_PAIRS = (2, 3, 5, 6, 17)
_BYTES_AN_ELEMENT = {7: 1, 8: 1, _CHAR: 1, 10: 4, 13: 4, 14: 8, 15: 16, _RAW: 1}
_VECTORS_OF_OBJECTS = (16, 19, 20)
_NAMESPACES = (248, 249)
_N_PARTS = {1: 1, 22: 2, 25: 0, 238: 3} | dict.fromkeys(_PAIRS, 2)
_N_PARTS |= dict.fromkeys((0, 241, 242, 247, 251, 252, 253, 254, _REFERENCE), 0)


class Progression(NamedTuple):
    """A vector such as 1:n, which R saves as three numbers whatever its length."""

    length: int
    start: float
    step: float


class NumbersAsText(NamedTuple):
    """The result of as.character on numbers, which R saves as the numbers."""

    numbers: Any  # a vector of R
    scipen: int  # how many characters longer than the scientific form the fixed form may be


class RFileContents(NamedTuple):
    """The contents of an R file.

    Attributes
    ----------
    objects : dict
        By name. The one object of an .rds file is under None.
    encoding : str or None
        That of the machine that saved it.
    """

    objects: dict[str | None, Any]
    encoding: str | None


def parse(origin: Origin) -> RFileContents:
    """Return a file's objects. The limit on its size counts its progressions as if they were written out."""
    try:
        from rdata.parser import RObjectInfo, RObjectType, parse_data
    except ImportError:
        raise lacks_library("rdata", origin.name, "an R file") from None
    content = origin.content(origin.packing())
    n_bytes = len(content)

    def info(kind: str) -> Any:
        return RObjectInfo(RObjectType[kind], object=False, attributes=False, tag=False, gp=0, reference=0)

    def progression(kind: str, state: Any) -> tuple[Any, Progression]:
        nonlocal n_bytes
        length, start, step = state.value.tolist()
        n_bytes += abs(int(length)) * (4 if kind == "INT" else 8)
        origin.check_held(n_bytes)
        return info(kind), Progression(int(length), start, step)

    def numbers_as_text(state: Any) -> tuple[Any, NumbersAsText]:
        numbers, scipen = state.value
        return info("STR"), NumbersAsText(numbers, int(scipen.value[0]))

    def wrapped(state: Any) -> tuple[Any, Any]:
        return replace(state.value[0].info, attributes=False), state.value[0].value

    # rdata's own expansions have no limit, and spell NA as 'nan'. A form that is not known stops only the
    # column that has it.
    expansions: dict[bytes, Callable[[Any], Any]] = defaultdict(lambda: lambda _: (info("ALTREP"), None))
    expansions[b"compact_intseq"] = partial(progression, "INT")
    expansions[b"compact_realseq"] = partial(progression, "REAL")
    expansions[b"deferred_string"] = numbers_as_text
    for kind in (b"real", b"string", b"logical", b"integer", b"complex", b"raw", b"list"):
        expansions[b"wrap_" + kind] = wrapped

    # After its mark, a workspace is an .rds file of named objects. Told so, rdata has no suffix to warn of.
    mark = _WORKSPACE_MARK.match(content)
    content = content[mark.end() :] if mark else content
    if content.startswith(b"X\n"):  # R's usual form
        content = _fit_to_parse(content)
    data = parse_data(content, altrep_constructor_dict=expansions, extension=".rds")
    objects: dict[Any, Any] = _pairs(data.object) if mark else {None: data.object}
    return RFileContents(objects, data.extra.encoding)


def _fit_to_parse(content: bytes) -> bytes:
    """Return a file with its raw vectors, which rdata cannot parse, marked as strings of the same layout.

    Raise ValueError for a tag where R puts none, which is damage that rdata would only warn of. Each object
    is followed by its parts, so it is enough to count how many objects are still to come.
    """
    raw_vectors = []
    position = 2

    def integer() -> int:
        nonlocal position
        position += 4
        return int(struct.unpack_from(">i", content, position - 4)[0])

    version = integer()
    position += 8
    if version == 3:
        n_letters = integer()  # in the name of the encoding
        position += max(n_letters, 0)
    n_to_come = 1
    while n_to_come > 0:
        flags = integer()
        kind = flags & 255
        n_to_come -= 1
        if kind == _RAW:
            raw_vectors.append(position - 1)
        if kind != _REFERENCE:  # whose other bits are an index
            has_attributes = flags >> 9 & 1
            has_tag = flags >> 10 & 1
            if has_tag and kind not in _PAIRS:
                raise ValueError(f"it is damaged at byte {position:,}")
            n_to_come += has_attributes + has_tag
        if kind in _BYTES_AN_ELEMENT:
            length = max(integer(), 0)
            position += length * _BYTES_AN_ELEMENT[kind]
        elif kind in _VECTORS_OF_OBJECTS:
            n_to_come += integer()
        elif kind in _NAMESPACES or kind == _ENVIRONMENT:
            position += 4
            n_to_come += 4 if kind == _ENVIRONMENT else integer()
        elif kind in _N_PARTS:
            n_to_come += _N_PARTS[kind]
        else:  # compiled code has a layout of its own
            break
    if not raw_vectors:
        return content
    marked = np.frombuffer(content, np.uint8).copy()
    marked[raw_vectors] = _CHAR
    return marked.tobytes()


def kind_of(vector: Any) -> str:
    return str(vector.info.type.name)


def attributes_of(thing: Any) -> dict[str, Any]:
    return _pairs(thing.attributes)


def numbers_in(vector: Any) -> Array:
    """Return a vector of numbers or truth values. Those of integers and truth values are masked where NA."""
    if isinstance(vector.value, Progression):
        length, start, step = vector.value
        kind = np.int32 if kind_of(vector) == "INT" else np.float64
        return np.arange(start, start + step * length, step, dtype=kind)
    return np.asanyarray(vector.value)


def floats_in(vector: Any) -> Array:
    """Return a vector of numbers with NaN where it is NA."""
    floats = np.ma.filled(numbers_in(vector).astype(float), np.nan)
    return np.where(np.isnan(floats), np.nan, floats)  # R's NA is a NaN that makes arithmetic signal


def texts_in(vector: Any, encoding: str | None = None) -> list[str | None]:
    """Return a vector of text, with None where it is NA. An attribute that is not there gives none."""
    if vector is None:
        return []
    if isinstance(vector.value, NumbersAsText):
        numbers, scipen = vector.value
        distinct, positions = np.unique(floats_in(numbers), return_inverse=True)
        scipen = 99 if kind_of(numbers) == "INT" else scipen
        return list(np.array([_as_character(number, scipen) for number in distinct], object)[positions])
    return [_text(string, encoding) for string in vector.value]


def _as_character(number: float, scipen: int) -> str | None:
    if not np.isfinite(number):
        return None if np.isnan(number) else str(number).title()
    rounded = float(f"{number:.15g}") + 0.0
    fixed = np.format_float_positional(number + 0.0 if number.is_integer() else rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return fixed if len(fixed) <= len(scientific) + scipen else scientific


def _text(string: Any, encoding: str | None = None) -> str | None:
    if string.value is None:
        return None
    if string.info.gp & _LATIN_1:
        return str(string.value.decode("cp1252", "replace"))
    try:
        return str(string.value.decode())
    except UnicodeDecodeError:  # unmarked text holds the bytes of the machine that saved it
        return str(string.value.decode(encoding or "cp1252", "replace"))


def _pairs(pairs: Any) -> dict[str, Any]:
    found = {}
    while pairs is not None and kind_of(pairs) == "LIST":
        symbol = pairs.tag.referenced_object or pairs.tag
        found[_text(symbol.value) or ""], pairs = pairs.value
    return found
