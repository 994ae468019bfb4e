"""Several files or sheets as one table, and the columns that their names give."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from fishpower._arrays import Array
from fishpower._errors import InputError, listing
from fishpower.tables.formats.dataframes import Frame
from fishpower.tables.notes import counted
from fishpower.tables.options import ReadOptions
from fishpower.tables.reader import Reader, StoredColumns
from fishpower.tables.source import Batch
from fishpower.tables.values.value_labels import LabelledTable


def joined(files: list[Reader], options: ReadOptions) -> Reader:
    return files[0] if len(files) == 1 else Files(files, options)


def joined_sheets(sheets: Mapping[str, Reader], thing: str, file: str, options: ReadOptions) -> Reader:
    """Return the sheets or data frames of one file as a table, in which the column `sheet` names each."""
    parts = [with_constants(table, {"sheet": name}, f"the {thing}s' names") for name, table in sheets.items()]
    source = Files(parts, options)
    source.name = f"{counted(len(parts), thing)} of {file}"
    source.remedy = f" Name only the {thing}s that have it (sheet=, --sheet)."
    source.note("sheets", f"{counted(len(parts), thing)} as one table: {listing(sheets)}")
    return source


def with_constants(file: Reader, constants: Mapping[str, int | str | None], taken_from: str) -> Reader:
    """Return a file with further columns of one value each. A column that the file has itself wins."""
    constants = {name: value for name, value in constants.items() if not file.matches(name)}
    return _WithConstants(file, constants, taken_from) if constants else file


class Files(Reader):
    """Files that follow one another. Each has its own form and order of columns; dates have one order."""

    remedy = ""  # for a column that some file lacks

    def __init__(self, files: list[Reader], options: ReadOptions) -> None:
        super().__init__(options)
        self._files = files
        self.is_all_text = all(file.is_all_text for file in files)
        self.mixes_types = not self.is_all_text
        self.name = f"{len(files):,} files ({listing((file.name for file in files), 3)})"
        labelled = [file for file in self.single_files() if isinstance(file, LabelledTable)]
        for file in labelled:
            file.logbook = labelled

    def single_files(self) -> Iterator[Reader]:
        for file in self._files:
            yield from file.single_files() if isinstance(file, Files) else [file]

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

    def final_labels(self, levels: Array) -> Array:
        for file in self._files:
            if (final := file.final_labels(levels)) is not levels:
                return final
        return levels

    def stored(self, asked: StoredColumns, threads: int) -> Iterator[Batch]:
        for file in self._files:  # a column that the last file lacks is reported before the long read
            for names in asked:
                for name in names:
                    if not file.matches(name):
                        raise InputError(f"{file.no_column(name)}{self.remedy}")
        for file in self._files:
            yield from file.stored(asked, threads)


class _WithConstants(Files):
    """One file, and columns that hold one value for all its rows, such as the year of its folder."""

    def __init__(self, file: Reader, constants: Mapping[str, int | str | None], taken_from: str) -> None:
        super().__init__([file], file.options)
        self.name = file.name
        self.mixes_types = file.mixes_types
        self._taken_from = taken_from
        self._one_row = Frame({name: [value] for name, value in constants.items()}, options=file.options)

    @property
    def columns(self) -> list[str]:
        return [*self._files[0].columns, *self._one_row.columns]

    def stored(self, asked: StoredColumns, threads: int) -> Iterator[Batch]:
        (file,) = self._files
        in_file = StoredColumns(*([name for name in names if file.matches(name)] for names in asked))
        constant = StoredColumns(*([name for name in names if not file.matches(name)] for names in asked))
        if not any(constant):
            yield from file.stored(asked, threads)
            return
        if not any(in_file):  # only to count the rows
            in_file = in_file._replace(labels=file.columns[:1])
        used = dict.fromkeys(self.resolve(name) for names in constant for name in names)
        self._notes.say("constants", f"{listing(map(repr, used))} taken from {self._taken_from}")
        (row,) = self._one_row.stored(constant, 1)
        for batch in file.stored(in_file, threads):
            first = np.zeros(batch.n_rows, np.intp)
            strays = [
                stray._replace(
                    rows=np.arange(batch.n_rows), texts=stray.texts.gather(first), where=batch.where
                )
                for stray in row.strays
            ]
            yield replace(
                batch,
                labels=batch.labels | {name: labels.keep(first) for name, labels in row.labels.items()},
                numbers=batch.numbers | {name: values[first] for name, values in row.numbers.items()},
                strays=[*batch.strays, *strays],
            )
