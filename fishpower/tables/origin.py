"""Where a table's bytes lie: in a file, or in a member of a zip archive."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from fishpower._errors import InputError, listing, suggestion
from fishpower.tables.options import settle_with

MOST_BYTES_HELD = 2 << 30

_PACKINGS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError)
# zipfile's further words for a password, a method it lacks and a damaged directory.
_ZIP_DAMAGE = (RuntimeError, ValueError, KeyError, OverflowError)


class Origin(NamedTuple):
    path: Path
    name: str  # for messages
    member: str | None = None

    @contextmanager
    def open(self, packing: str | None = None) -> Iterator[Any]:
        """Open the bytes, and unpack them if a packing is named. Damage raises InputError."""
        try:
            with ExitStack() as stack:
                file: Any = stack.enter_context(self.path.open("rb"))
                if self.member is not None:
                    archive = stack.enter_context(_archive(file))
                    try:
                        file = stack.enter_context(archive.open(self.member))
                    except _ZIP_DAMAGE as error:
                        raise OSError(error) from error
                yield stack.enter_context(_PACKINGS[packing][1](file, "rb")) if packing else file
        except _DAMAGE as error:
            reason = getattr(error, "strerror", None) or error
            remedy = "Check it, or copy it again."
            if isinstance(error, PermissionError):
                remedy = "Close any program that has it open, and check that you may read it."
            raise InputError(f"{self.name} cannot be read: {reason}. {remedy}") from error

    def start(self, packing: str | None = None, size: int = 64) -> bytes:
        with self.open(packing) as file:
            return bytes(file.read(size))

    def packing(self) -> str | None:
        start = self.start()
        return next((kind for kind, (magic, _) in _PACKINGS.items() if re.match(magic, start)), None)

    def content(self, packing: str | None = None) -> bytes:
        """Return all the bytes, for a format that cannot be read as a stream."""
        chunks: list[bytes] = []
        with self.open(packing) as file:
            while chunk := file.read(1 << 24):
                chunks.append(chunk)
                if sum(map(len, chunks)) > MOST_BYTES_HELD:
                    raise InputError(
                        f"{self.name} unpacks to more than the limit of {MOST_BYTES_HELD:,} bytes for a file "
                        "that is held in memory. Save it as CSV or Parquet, which have no limit."
                    )
        return b"".join(chunks)

    def members(self) -> list[str]:
        """Return the files in a zip archive."""
        with self.open() as file, _archive(file) as archive:
            return [name for name in archive.namelist() if not name.endswith("/")]


@contextmanager
def _archive(file: Any) -> Iterator[Any]:
    import zipfile

    try:
        try:
            archive = zipfile.ZipFile(file)
        except _ZIP_DAMAGE as error:
            raise OSError(error) from error
        with archive:
            yield archive
    except zipfile.BadZipFile as error:
        raise OSError(error) from error


def named(wanted: str | int, names: list[str]) -> str | None:
    """Return the sheet or table that the option `sheet` means: by name, or by number from 1."""
    alike = [name for name in names if name.strip().casefold() == str(wanted).strip().casefold()]
    by_place = [name for place, name in enumerate(names, 1) if str(place) == str(wanted).lstrip("0")]
    exact = [name for name in names if name == wanted]
    return next(iter([*by_place, *alike] if isinstance(wanted, int) else [*exact, *alike, *by_place]), None)


def none_named(wanted: str | int, names: list[str], thing: str, file: str) -> InputError:
    return InputError(
        f"There is no {thing} {wanted!r} (sheet=, --sheet) in {file}.{suggestion(wanted, names)} "
        f"Its {thing}s are {listing(names, 30)}."
    )


def several(names: list[str], things: str, file: str) -> InputError:
    return InputError(
        f"{file} has several {things}: {listing(names)}. To choose one, {settle_with('sheet', names[0])}."
    )


def lacks_library(library: str, name: str, kind: str) -> InputError:
    return InputError(
        f'{name} is {kind}, which needs {library}. Install it with: pip install "fishpower[formats]"'
    )
