"""Where a table's bytes lie: in a file, or in a member of a zip archive."""

from __future__ import annotations

import bz2
import fnmatch
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from fishpower._errors import InputError, listing, suggestion
from fishpower.tables.options import Sheets, option_remedy, override

if TYPE_CHECKING:
    from zipfile import ZipInfo

MAX_BYTES_HELD = 2 << 30

_CHUNK_BYTES = 1 << 24
# A file that unpacks to more than this is measured to its end before it is held.
_BYTES_HELD_ON_TRUST = 1 << 28
_MAX_GZIP_RATIO = 1032
_PACKINGS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError)
# zipfile's further words for a password, a method it lacks and a damaged directory.
_ZIP_DAMAGE = (RuntimeError, ValueError, KeyError, OverflowError)


class Origin(NamedTuple):
    """A file, or a member of a zip archive.

    Attributes
    ----------
    path : Path
    name : str
        For messages.
    member : str or None
        Its name within the archive at `path`.
    partition : mapping or None
        The columns that its folders give, as in year=2020.
    """

    path: Path
    name: str
    member: str | None = None
    partition: Mapping[str, int | str | None] | None = None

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

    def content(self, packing: str | None = None, *, streams_unpacked: bool = False) -> bytes:
        """Return all the bytes, or refuse a file that is over the limit without ever holding that much.

        streams_unpacked says that the format has no limit once it is a plain file, which is then the remedy.
        """
        self.check_held(self._stated_size(packing), streams_unpacked=streams_unpacked)
        chunks: list[bytes] = []
        size = 0
        with self.open(packing) as file:
            while chunk := file.read(_CHUNK_BYTES):
                size += len(chunk)
                self.check_held(size, streams_unpacked=streams_unpacked)
                if not packing or size <= _BYTES_HELD_ON_TRUST:
                    chunks.append(chunk)
        if packing and size > _BYTES_HELD_ON_TRUST:
            chunks.clear()
            return self.start(packing, size)
        return b"".join(chunks)

    def content_unless_plain(self) -> bytes | None:
        """Return the bytes of a packed file or a zip's member, or None if a library can open the path."""
        packing = self.packing()
        return self.content(packing, streams_unpacked=True) if packing or self.member else None

    def check_held(self, size: int, *, streams_unpacked: bool = False) -> None:
        """Raise InputError if the file is known to take at least this many bytes, and that is too many."""
        if size > MAX_BYTES_HELD:
            remedy = "Save the table alone as CSV or Parquet, which have no limit."
            if streams_unpacked:
                remedy = "Unpack it first: only workbooks and R files are then held in memory."
            raise InputError(
                f"{self.name} unpacks to {size:,} bytes or more, and the limit for a file that is held in "
                f"memory is {MAX_BYTES_HELD:,}. {remedy}"
            )

    def _stated_size(self, packing: str | None) -> int:
        """Return the least that the file can unpack to, as far as it says so itself."""
        with self._replace(member=None).open() as file:
            if self.member is not None:
                with _archive(file) as archive:
                    return int(archive.getinfo(self.member).file_size)
            size = int(file.seek(0, 2))
            if packing != "gzip":
                return size
            file.seek(max(size - 4, 0))
            stated = int.from_bytes(file.read(4), "little")  # modulo 4 GiB
            return stated if stated <= _MAX_GZIP_RATIO * size else 0  # or else the file is cut short

    def members(self) -> list[ZipInfo]:
        """Return the files in a zip archive."""
        with self.open() as file, _archive(file) as archive:
            return [member for member in archive.infolist() if not member.filename.endswith("/")]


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
    by_position = [name for position, name in enumerate(names, 1) if str(position) == str(wanted).lstrip("0")]
    exact = [name for name in names if name == wanted]
    return next(
        iter([*by_position, *alike] if isinstance(wanted, int) else [*exact, *alike, *by_position]), None
    )


def several_named(wanted: Sheets | None, names: list[str], thing: str, file: str) -> list[str]:
    """Return the sheets that a list or a pattern names. If `sheet` names one or none, return none."""
    if isinstance(wanted, str) and named(wanted, names) is None and re.search(r"[*?\[,]", wanted):
        wanted = tuple(part.strip() for part in wanted.split(","))
    if not isinstance(wanted, tuple):
        return []
    selected = []
    for part in wanted:
        if (name := named(part, names)) is not None:
            selected.append(name)
        elif alike := [name for name in names if fnmatch.fnmatchcase(name.casefold(), str(part).casefold())]:
            selected += alike
        else:
            raise none_named(part, names, thing, file)
    return list(dict.fromkeys(selected))


def none_named(wanted: str | int, names: list[str], thing: str, file: str) -> InputError:
    return InputError(
        f"There is no {thing} {wanted!r} (sheet=, --sheet) in {file}.{suggestion(wanted, names)} "
        f"Its {thing}s are {listing(names, 30)}."
    )


def several(names: list[str], things: str, file: str) -> InputError:
    return InputError(
        f"{file} has several {things}: {listing(names)}. To choose one, {option_remedy('sheet', names[0])}; "
        f"{override('sheet', '*')} reads them all as one table."
    )


def lacks_library(library: str, name: str, kind: str) -> InputError:
    return InputError(
        f'{name} is {kind}, which needs {library}. Install it with: pip install "fishpower[formats]"'
    )
