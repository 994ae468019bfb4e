"""Which members of a zip archive are the logbook."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import PurePosixPath
from typing import TYPE_CHECKING

from fishpower._errors import InputError, listing
from fishpower.tables.options import ReadOptions, option_remedy
from fishpower.tables.paths import folders
from fishpower.tables.paths.origin import Origin, named, none_named
from fishpower.tables.paths.several import Files, joined
from fishpower.tables.reader import Reader

if TYPE_CHECKING:
    from zipfile import ZipInfo

_HAS_SHEETS = re.compile(r"\.(xls.?|ods|rd[as]|rdata)$", re.IGNORECASE)
_TEXT = re.compile(r"\.(csv|tsv|txt|tab|dat)(\.(gz|bz2|xz))?$", re.IGNORECASE)


def open_archive(
    archive: Origin,
    members: list[ZipInfo],
    options: ReadOptions,
    open_file: Callable[[Origin, ReadOptions], Reader],
) -> Reader:
    """Return the tables of a zip as one, or those that `sheet` names."""
    if archive.member is not None:
        raise InputError(f"{archive.name} is an archive within an archive. Unpack the outer one.")
    members = [member for member in members if not member.filename.startswith("__MACOSX/")]
    by_name = {member.filename: member for member in members}
    if len(by_name) < len(members):
        raise InputError(f"Two files in {archive.name} have one name. Unpack it, and name its files.")
    names = sorted(by_name)
    selected = _named_by_sheet(options, names, archive.name)
    inner = replace(options, sheet=None) if selected else options
    tables = selected or _tables_among(names) or (names if len(names) == 1 or options.sheet == "*" else [])
    if not tables:
        dbase = " Its .dbf files are dBase tables, which are not read: save them as CSV."
        raise InputError(
            f"{archive.name} is a zip archive with no table that is known by its suffix: {listing(names)}. "
            f"To name one, {option_remedy('sheet', next(iter(names), 'log.csv'))}."
            f"{dbase if any(name.lower().endswith('.dbf') for name in names) else ''}"
        )
    _refuse_versioned(archive, names, tables)
    held = [name for name in tables if folders.TABLE_SUFFIX.search(name) and not _TEXT.search(name)]
    archive.check_held(sum(by_name[name].file_size for name in held), streams_unpacked=True)

    def opened(name: str) -> Reader:
        partition = folders.partition_of(_path(name))
        return open_file(Origin(archive.path, f"{name} in {archive.name}", name, partition), inner)

    files = {name: opened(name) for name in tables}
    strangers = []
    if not selected:
        files |= _tables_named_like_notices(files, names, opened)
        strangers = _prose_among(files)
    files = {name: files[name] for name in sorted(files) if name not in strangers}
    if options.sheet is None:
        _refuse_two_formats(list(files), archive.name)
    source = joined(list(files.values()), options)
    others = [name for name in names if name not in files]
    source.note("zip", f"unzipped {listing(files, 3)}" + (f"; not read: {listing(others)}" if others else ""))
    if strangers:
        source.warn(
            "prose",
            f"Not read, since they share no column with the tables of {archive.name}: {listing(strangers)}.",
        )
    _warn_of_copies(source, [by_name[name] for name in files], archive.name)
    if isinstance(source, Files) and len(files) > 1:
        source.remedy = f" To read one table of {archive.name}, {option_remedy('sheet', next(iter(files)))}."
    return source


def _path(name: str) -> PurePosixPath:
    return PurePosixPath(name.replace("\\", "/"))  # as some programs of Windows write them


def _is_hidden(name: str) -> bool:
    path = _path(name)
    if path.suffix.lower() in folders.PARQUET_SUFFIXES:  # as in a folder of them
        return any(map(folders.is_hidden_folder, path.parts))
    is_dotted = any(part.startswith(".") and part != ".." for part in path.parts)
    return is_dotted or path.name.startswith("~") or folders.UNFINISHED in path.parts


def _visible(names: list[str]) -> list[str]:
    return [name for name in names if not _is_hidden(name)]


def _is_notice(name: str) -> bool:
    return bool(folders.LEGAL_NOTICE.search(_path(name).name))


def _is_description(name: str) -> bool:
    return bool(folders.DESCRIBES_TABLES.match(_path(name).name))


def _is_txt(name: str) -> bool:
    return name.lower().endswith(".txt")


def _is_about_the_tables(name: str) -> bool:
    return _is_description(name) or (_is_notice(name) and _is_txt(name))


def _tables_among(names: list[str]) -> list[str]:
    """Return the members that are tables by their names. One such as licences.csv is, if no other is."""
    tables = [name for name in names if folders.TABLE_SUFFIX.search(name) and not _is_description(name)]
    tables = _visible(tables) or [name for name in tables if not _path(name).name.startswith((".", "~"))]
    plain = [name for name in tables if not _is_notice(name)]
    return plain or [name for name in tables if not _is_txt(name)] or tables


def _named_by_sheet(options: ReadOptions, names: list[str], archive: str) -> list[str]:
    """Return the members that `sheet` names, or none if it is meant for the sheets within them."""
    if options.sheet is None or options.sheet == "*":
        return []
    tables = _tables_among(names)
    selected: list[str] = []
    for wanted in options.sheet if isinstance(options.sheet, tuple) else [options.sheet]:
        patterns = [f"{folder}{wanted}{suffix}".lower() for folder in ("", "*/") for suffix in ("", ".*")]
        alike = [name for name in names if any(fnmatch.fnmatchcase(name.lower(), form) for form in patterns)]
        alike = _visible(alike) or alike
        alike = [name for name in alike if not _is_about_the_tables(name)] or alike
        if len(tables) > 1 and (one := named(wanted, tables)):
            selected.append(one)
        elif alike:
            selected += alike
        elif any(map(_HAS_SHEETS.search, tables)):
            return []
        else:
            raise none_named(wanted, tables or names, "file", archive)
    return list(dict.fromkeys(selected))


def _refuse_versioned(archive: Origin, names: list[str], tables: list[str]) -> None:
    patterns = [f"*/{log}{rest}" for log in folders.VERSIONED_TABLES for rest in ("", "/*")]
    has_log = any(fnmatch.fnmatchcase(f"/{_path(name)}", pattern) for name in names for pattern in patterns)
    if has_log and sum(_path(name).suffix.lower() in folders.PARQUET_SUFFIXES for name in tables) > 1:
        raise folders.versioned_table(archive.name, "Unpack it, open it")


def _tables_named_like_notices(
    files: dict[str, Reader], names: list[str], opened: Callable[[str], Reader]
) -> dict[str, Reader]:
    """Return members such as licence_2020.csv, if they have all the columns of one of the tables."""
    found = {}
    for name in _visible(names):
        if name not in files and _is_notice(name) and folders.TABLE_SUFFIX.search(name):
            with suppress(InputError):
                file = opened(name)
                if any(all(map(file.matches, table.columns)) for table in files.values()):
                    found[name] = file
    return found


def _prose_among(files: dict[str, Reader]) -> list[str]:
    """Return the .txt members that share no column with any table of another suffix."""
    columns = {column for name, file in files.items() if not _is_txt(name) for column in file.columns}
    texts = [name for name in files if _is_txt(name)] if columns else []
    return [name for name in texts if not any(map(files[name].matches, columns))]


def _refuse_two_formats(names: list[str], archive: str) -> None:
    first_with_stem: dict[str, str] = {}
    for name in names:
        first = first_with_stem.setdefault(folders.TABLE_SUFFIX.sub("", name), name)
        if first != name:
            raise InputError(
                f"{first} and {name} in {archive} may be one table saved twice, and would count twice. "
                f"To read one, {option_remedy('sheet', first)}; sheet='*' reads both."
            )


def _warn_of_copies(source: Reader, members: list[ZipInfo], archive: str) -> None:
    first_with_content: dict[object, str] = {}
    for member in members:
        partition = tuple(folders.partition_of(_path(member.filename)).items())
        first = first_with_content.setdefault((member.CRC, member.file_size, partition), member.filename)
        if first != member.filename:
            source.warn(
                "copies",
                f"{first} and {member.filename} in {archive} are copies of one another, and their rows count "
                "twice. If that is not meant, name the files to read (sheet=, --sheet).",
            )
