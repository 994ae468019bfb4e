"""From paths and patterns to one source, whatever the files hold."""

from __future__ import annotations

import fnmatch
import glob
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

from fishpower._arrays import Array
from fishpower._errors import InputError, listing, suggestion
from fishpower.tables.options import Options, settle_with
from fishpower.tables.origin import Origin, named, none_named
from fishpower.tables.reader import Asked, Reader
from fishpower.tables.source import Batch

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
_TABLE_IN_ZIP = re.compile(
    r"\.(csv|tsv|txt|tab|dat|parquet|pq|xls[xm]?|ods|rds|rda|rdata|z?sav|por|dta|sas7bdat|xpt)(\.(gz|bz2|xz))?$",
    re.IGNORECASE,
)
_ABOUT_THE_TABLES = re.compile(r"read.?me|lisez|leeme|licen[cs]e|copying|citation|meta.?data|[.~]", re.I)
# Their logs say which files are current, so the folder holds old rows too.
_VERSIONED_TABLES = ("_delta_log", ".hoodie", "metadata/version-hint.text", "metadata/*.metadata.json")


def open_files(locations: Sequence[str | os.PathLike[str]], options: Options) -> Reader:
    paths = [path for location in locations for path in _expand(os.fsdecode(location))]
    seen = set()
    for path in paths:
        if path.resolve() in seen:
            raise InputError(f"{str(path)!r} is named twice, and its rows would count twice. Name it once.")
        seen.add(path.resolve())
    are_distinct = len({path.name for path in paths}) == len(paths)
    origins = [Origin(path.resolve(), path.name if are_distinct else str(path)) for path in paths]
    return _joined([_open_file(origin, options) for origin in origins], options)


def _joined(files: list[Reader], options: Options) -> Reader:
    return files[0] if len(files) == 1 else Files(files, options)


def _expand(location: str) -> list[Path]:
    """Return the file of this very name, or else those that match it as a pattern."""
    text = os.path.expanduser(location)
    if os.path.isfile(text):
        return [Path(text)]
    if os.path.isdir(text):
        return _parquet_under(Path(text), location)
    if os.path.exists(text):
        raise InputError(f"{location!r} is a pipe or a device, which cannot be reread. Save it as a file.")
    if "\0" not in text and any(sign in text for sign in "*?["):
        found = map(Path, sorted(glob.glob(text, recursive=True)))
        # Excel keeps a lock file ~$name.xlsx beside a workbook that is open.
        if paths := [path for path in found if path.is_file() and not path.name.startswith("~$")]:
            return paths
        raise InputError(f"There is no file that matches {location!r}. Check the path.")
    folder, name = os.path.split(text)
    neighbours = glob.glob("*", root_dir=folder or None) if os.path.isdir(folder or ".") else []
    raise InputError(f"There is no file {location!r}.{suggestion(name, neighbours[:2000])} Check the path.")


def _parquet_under(folder: Path, location: str) -> list[Path]:
    if any(any(folder.glob(log)) for log in _VERSIONED_TABLES):
        raise InputError(
            f"{location!r} is a Delta, Hudi or Iceberg table, whose files also hold rows that were replaced. "
            "Open it with polars or DuckDB, and give the query."
        )
    paths, others = [], []
    for parent, folders, names in os.walk(folder):
        # Spark and Hive keep their own records and unfinished files under such names.
        folders[:] = [name for name in folders if "=" in name or name[0] not in "._"]
        for path in (Path(parent, name) for name in names if name[0] not in "._"):
            is_parquet = path.suffix.lower() in (".parquet", ".pq", ".parq")
            if is_parquet or (not path.suffix and path.is_file() and _is_parquet(Origin(path, path.name))):
                paths.append(path)
            elif _TABLE_IN_ZIP.search(path.name) and not _ABOUT_THE_TABLES.match(path.name):
                others.append(path)
    if not paths or others:
        holds = "other tables than Parquet files" if paths else "no Parquet file"
        pattern = os.path.join(location, "**/*.parquet" if paths else "*.csv")
        raise InputError(
            f"{location!r} is a folder with {holds}. Name a file, or several with a pattern: {pattern!r}."
        )
    return sorted(paths)


def _is_parquet(origin: Origin) -> bool:
    return origin.start().startswith(b"PAR1")


def _open_file(origin: Origin, options: Options) -> Reader:
    """Choose by the first bytes, since many an .xls is text. Only the library that is needed is loaded."""
    packing = origin.packing()
    start = origin.start(packing)
    if start.startswith(b"PAR1"):
        from fishpower.tables.parquet import Parquet

        return Parquet(origin, options)
    if start.startswith(_ZIP) and not packing:
        members = origin.members()
        if "content.xml" not in members and not any(name.lower().startswith("xl/") for name in members):
            return _open_archive(origin, members, options)
    if start.startswith((*_ZIP, _OLD_WORKBOOK)):
        from fishpower.tables.workbook import Workbook

        return Workbook(origin, options)
    if _R.match(start):
        from fishpower.tables.r_files import RFile

        return RFile(origin, options)
    if kind := next((kind for kind, magic in _STATISTICAL.items() if magic.match(start)), None):
        from fishpower.tables.statistical import Statistical

        return Statistical(origin, options, kind)
    from fishpower.tables.delimited import Delimited

    return Delimited(origin, options)


def _open_archive(archive: Origin, members: list[str], options: Options) -> Reader:
    """Return the tables of a zip as one, or those that `sheet` names."""
    if archive.member is not None:
        raise InputError(f"{archive.name} is an archive within an archive. Unpack the outer one.")
    shown = sorted(name for name in members if not name.startswith("__MACOSX/"))
    tables = [name for name in shown if _TABLE_IN_ZIP.search(name)]
    tables = [name for name in tables if not _ABOUT_THE_TABLES.match(PurePosixPath(name).name)]
    if len(set(shown)) < len(shown):
        raise InputError(f"Two files in {archive.name} have one name. Unpack it, and name its files.")
    if (wanted := options.sheet) is not None:
        patterns = [f"{folder}{wanted}{suffix}".lower() for folder in ("", "*/") for suffix in ("", ".*")]
        alike = [name for name in shown if any(fnmatch.fnmatchcase(name.lower(), own) for own in patterns)]
        one = named(wanted, tables) if len(tables) > 1 else None
        if one or alike:
            tables, options = [one] if one else alike, replace(options, sheet=None)
        elif not any(re.search(r"(?i)\.(xls.?|ods|rd[as]|rdata)$", name) for name in tables):
            raise none_named(wanted, tables or shown, "file", archive.name)
    elif not tables and len(shown) == 1:
        tables = shown
    if not tables:
        raise InputError(
            f"{archive.name} is a zip archive with no table that is known by its suffix: {listing(shown)}. "
            f"To name one, {settle_with('sheet', next(iter(shown), 'log.csv'))}."
        )
    origins = [Origin(archive.path, f"{name} in {archive.name}", name) for name in tables]
    source = _joined([_open_file(origin, options) for origin in origins], options)
    others = [name for name in shown if name not in tables]
    source.note(
        "zip", f"unzipped {listing(tables, 3)}" + (f"; not read: {listing(others)}" if others else "")
    )
    if isinstance(source, Files):
        source.remedy = f" To read one table of {archive.name}, {settle_with('sheet', tables[0])}."
    return source


class Files(Reader):
    """Files that follow one another. Each has its own form and order of columns; dates have one order."""

    remedy = ""  # for a column that some file lacks

    def __init__(self, files: list[Reader], options: Options) -> None:
        super().__init__(options)
        self._files = files
        self.is_all_text = all(file.is_all_text for file in files)
        self.mixes_types = not self.is_all_text
        self.name = f"{len(files):,} files ({listing((file.name for file in files), 3)})"

    @property
    def paths(self) -> list[Path]:
        return list(dict.fromkeys(path for file in self._files for path in file.paths))

    @property
    def columns(self) -> list[str]:
        return self._files[0].columns

    @property
    def notes(self) -> list[str]:
        holders: dict[str, list[str]] = {}
        for file in self._files:
            for note in file.notes:
                holders.setdefault(note, []).append(file.name)
        lines = [
            note if len(names) == len(self._files) else f"{listing(names, 3)}: {note}"
            for note, names in holders.items()
        ]
        return list(dict.fromkeys([*lines, *super().notes]))

    def _hint(self) -> str:
        return self.remedy

    def settle(self, levels: Array) -> Array:
        for file in self._files:
            if (settled := file.settle(levels)) is not levels:
                return settled
        return levels

    def stored(self, asked: Asked, threads: int) -> Iterator[Batch]:
        for file in self._files:  # a column that the last file lacks is reported before the long read
            for name in (*asked.labels, *asked.numbers, *asked.dates):
                if not file.matches(name):
                    raise InputError(f"{file.no_column(name)}{self.remedy}")
        for file in self._files:
            yield from file.stored(asked, threads)
