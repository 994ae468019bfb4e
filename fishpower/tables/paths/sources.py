"""From paths and patterns to one source, whatever the files hold."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

from fishpower._errors import InputError
from fishpower.tables.options import ReadOptions
from fishpower.tables.paths.archives import open_archive
from fishpower.tables.paths.folders import expand, partition_of
from fishpower.tables.paths.origin import Origin
from fishpower.tables.paths.several import joined, with_constants
from fishpower.tables.reader import Reader

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_R = re.compile(
    rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n[0-9]{6}\r?\n[0-9]{6}\r?\n"
)
_STATISTICAL = {
    "sas7bdat": re.compile(rb"\0{12}\xc2\xea\x81\x60"),
    "xport": re.compile(rb"HEADER RECORD\*{7}LIB"),
    "sav": re.compile(rb"\$FL[23]@\(#\)"),
    "por": re.compile(rb"(?s).{0,46}SPSS PORT"),
    "dta": re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
}
# A version, a date, three sizes and two bytes that are always zero.
_DBASE = re.compile(
    rb"(?s)[\x02-\x05\x30-\x32\x43\x63\x83\x8b\x8e\xcb\xf5\xfb].(?:[\x01-\x0c][\x01-\x1f]|\0\0).{8}\0\0"
)


def open_files(locations: Sequence[str | os.PathLike[str]], options: ReadOptions) -> Reader:
    paths = [path for location in locations for path in expand(os.fsdecode(location))]
    are_distinct = len({path.name for path in paths}) == len(paths)
    origins = []
    seen: dict[Path, list[Origin]] = {}
    for path in paths:
        target = path.resolve()
        # A link's own folders count first: its target may lie in a store of files, as with DVC or git-annex.
        partition = partition_of(Path(os.path.abspath(path))) or partition_of(target)
        origin = Origin(target, path.name if are_distinct else str(path), None, partition)
        # Such a store keeps one file for partitions whose rows happen to be equal.
        for earlier in seen.setdefault(target, []):
            if not (path.is_symlink() and partition and earlier.partition and earlier.partition != partition):
                raise InputError(
                    f"{str(path)!r} is named twice, and its rows would count twice. Name it once."
                )
        seen[target].append(origin)
        origins.append(origin)
    return joined([_open_in_partition(origin, options) for origin in origins], options)


def _open_in_partition(origin: Origin, options: ReadOptions) -> Reader:
    return with_constants(_open_file(origin, options), origin.partition or {}, "the folders' names")


def _open_file(origin: Origin, options: ReadOptions) -> Reader:
    """Choose by the first bytes, since many an .xls is text. Only the library that is needed is loaded."""
    packing = origin.packing()
    start = origin.start(packing)
    if start.startswith(b"PAR1"):
        from fishpower.tables.formats.parquet import Parquet

        return Parquet(origin, options)
    if start.startswith(b"ARROW1\0\0"):
        from fishpower.tables.formats.feather import Feather

        return Feather(origin, options)
    if start.startswith(_ZIP) and not packing:
        members = origin.members()
        names = [member.filename.lower() for member in members]
        if "content.xml" not in names and not any(name.startswith("xl/") for name in names):
            return open_archive(origin, members, options, _open_in_partition)
    if start.startswith((*_ZIP, _OLD_WORKBOOK)):
        from fishpower.tables.formats.excel import open_workbook

        return open_workbook(origin, options)
    if _R.match(start):
        from fishpower.tables.formats.r_data import open_r_file

        return open_r_file(origin, options)
    if kind := next((kind for kind, magic in _STATISTICAL.items() if magic.match(start)), None):
        from fishpower.tables.formats.sas_spss_stata import StatisticalFile

        return StatisticalFile(origin, options, kind)
    if _DBASE.match(start):
        raise InputError(
            f"{origin.name} is a dBase table (.dbf), a format that is not read. Save it as CSV, with a "
            "spreadsheet, a GIS or R's foreign::read.dbf."
        )
    if start.startswith(b"FEA1\0\0\0\0"):
        raise InputError(
            f"{origin.name} is a Feather file of version 1, which is not read. Save it again with Arrow's "
            "write_feather, which writes version 2."
        )
    from fishpower.tables.formats.delimited import Delimited

    return Delimited(origin, options)
