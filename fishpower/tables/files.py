"""From paths and patterns to one source, whatever the files hold."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from fishpower._arrays import Array
from fishpower._errors import InputError, listing, suggestion
from fishpower.tables.options import Options
from fishpower.tables.reader import Asked, Reader
from fishpower.tables.source import Batch

_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def open_files(locations: Sequence[str | os.PathLike[str]], options: Options) -> Reader:
    paths = [path for location in locations for path in _expand(os.fsdecode(location))]
    seen = set()
    for path in paths:
        if path.resolve() in seen:
            raise InputError(f"{str(path)!r} is named twice, and its rows would count twice. Name it once.")
        seen.add(path.resolve())
    are_distinct = len({path.name for path in paths}) == len(paths)
    files = [_open_file(path.resolve(), path.name if are_distinct else str(path), options) for path in paths]
    return files[0] if len(files) == 1 else Files(files, options)


def _expand(location: str) -> list[Path]:
    """Return the file of this very name, or else those that match it as a pattern."""
    text = os.path.expanduser(location)
    if os.path.isfile(text):
        return [Path(text)]
    if os.path.isdir(text):
        pattern = os.path.join(location, "*.csv")
        raise InputError(f"{location!r} is a folder. Name a file, or several with a pattern: {pattern!r}.")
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


def _open_file(path: Path, name: str, options: Options) -> Reader:
    """Choose by the first bytes, since many an .xls is text. Only the library that is needed is loaded."""
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}. Check who may read it.") from error
    if start == b"PAR1":
        from fishpower.tables.parquet import Parquet

        return Parquet(path, name, options)
    if start in _WORKBOOK_STARTS:
        from fishpower.tables.workbook import Workbook

        return Workbook(path, name, options)
    from fishpower.tables.delimited import Delimited

    return Delimited(path, name, options)


class Files(Reader):
    """Files that follow one another. Each has its own form and order of columns; dates have one order."""

    def __init__(self, files: list[Reader], options: Options) -> None:
        super().__init__(options)
        self._files = files
        self.mixes_types = len(set(map(type, files))) > 1 or not files[0].is_all_text
        self.name = f"{len(files):,} files ({listing((file.name for file in files), 3)})"

    @property
    def paths(self) -> list[Path]:
        return [path for file in self._files for path in file.paths]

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

    def settle(self, levels: Array) -> Array:
        for file in self._files:
            if (settled := file.settle(levels)) is not levels:
                return settled
        return levels

    def stored(self, asked: Asked, threads: int) -> Iterator[Batch]:
        for file in self._files:  # a column that the last file lacks is reported before the long read
            for name in (*asked.labels, *asked.numbers, *asked.dates):
                file.resolve(name)
        for file in self._files:
            yield from file.stored(asked, threads)
