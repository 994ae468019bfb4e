"""The data frames in one of R's own files: .rda, .RData or .rds. They are held in memory."""

from __future__ import annotations

import codecs
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fishpower._errors import InputError
from fishpower.tables.formats import r_objects
from fishpower.tables.formats.dataframes import WithUnrecorded
from fishpower.tables.formats.r_columns import RColumn, in_zone_of_midnights, read_column
from fishpower.tables.formats.r_objects import attributes_of, kind_of, texts_in
from fishpower.tables.notes import first_line
from fishpower.tables.options import ReadOptions
from fishpower.tables.paths.origin import Origin, named, none_named, several, several_named
from fishpower.tables.paths.several import joined_sheets
from fishpower.tables.reader import Reader
from fishpower.tables.values.epochs import UnreadableError
from fishpower.tables.values.labels import tidy
from fishpower.tables.values.value_labels import LabelledTable


def open_r_file(origin: Origin, options: ReadOptions) -> Reader:
    """Return the file's only data frame, or those that `sheet` names."""
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            objects, native = r_objects.parse(origin)
            stem = Path(origin.name).stem
            frames = dict(_frames({name or stem: thing for name, thing in objects.items()}))
            encoding = options.encoding or _legacy_encoding(native)
            opened = partial(RFrame, path=origin.path, options=options, encoding=encoding)
            if not frames:
                raise InputError(
                    f"{origin.name} holds no data frame. Make one with as.data.frame, and save it."
                )
            if names := several_named(options.sheet, list(frames), "data frame", origin.name):
                tables = {name: opened(f"{name!r} in {origin.name}", frames[name]) for name in names}
                return joined_sheets(tables, "data frame", origin.name, options)
            name = _choose(list(frames), options, origin.name)
            table = opened(origin.name, frames[name])
    except InputError:
        raise
    except Exception as error:  # the parser meets damage with whatever error comes first
        raise InputError(
            f"{origin.name} cannot be read as an R file: {_reason(error)}. Save the data frame alone, with "
            "saveRDS or write.csv."
        ) from error
    table.note("R", "R's data frame" + ("" if None in objects and len(frames) == 1 else f" {name!r}"))
    return table


class RFrame(LabelledTable):
    """One data frame. A column that cannot be read is refused only when it is used."""

    def __init__(
        self, name: str, frame: Any, *, path: Path, options: ReadOptions, encoding: str | None
    ) -> None:
        super().__init__(options, path)
        self.name = name
        self._columns = tidy([text or "" for text in texts_in(attributes_of(frame).get("names"), encoding)])
        self._held: dict[str, RColumn] = {}
        self._refusals: dict[str, str] = {}
        for column, vector in zip(self._columns, frame.value, strict=True):
            try:
                self._held[column] = read_column(vector, encoding)
            except UnreadableError as reason:
                self._refusals[column] = str(reason)
            except (pl.exceptions.PolarsError, LookupError, ValueError, TypeError) as error:
                self._refusals[column] = f"cannot be read ({_reason(error)})"
            else:
                self._add_value_labels(column, self._held[column].value_labels or {})

    def _tables(self, names: list[str]) -> Iterator[tuple[dict[str, Any], int, str]]:
        yield {name: self._column(self.resolve(name)) for name in names}, 0, f" of {self.name}"

    def _column(self, name: str) -> pl.Series | WithUnrecorded:
        if self._columns.count(name) > 1:
            raise InputError(f"Two columns of {self.name} are named {name!r}. Rename or drop one.")
        if name in self._refusals:
            raise InputError(f"Column {name!r} of {self.name} {self._refusals[name]}. Convert it in R first.")
        column = self._held[name]
        if column.lacks_zone:
            return self._in_likely_zone(column.values, name)
        if column.unrecorded is None:
            return column.values
        return WithUnrecorded(column.values, column.unrecorded)

    def _in_likely_zone(self, times: pl.Series, name: str) -> pl.Series:
        local = in_zone_of_midnights(times)
        if local is None:
            self._notes.say(f"zone {name}", f"times in {name!r} have no zone, and are taken in UTC")
            return times
        self._notes.warn(
            f"zone {name}",
            f"The times in {name!r} have no zone. All are midnights east of Greenwich, and are taken as "
            f"such: {times.drop_nulls()[0]:%Y-%m-%d %H:%M} UTC is {local.drop_nulls().dt.date()[0]}. If "
            'that is wrong, set the column\'s "tzone" attribute in R.',
        )
        return local


def _choose(names: list[str], options: ReadOptions, file: str) -> str:
    if options.sheet is None and len(names) > 1:
        raise several(names, "data frames", file)
    wanted = options.sheet if isinstance(options.sheet, str | int) else 1
    if (name := named(wanted, names)) is None:
        raise none_named(wanted, names, "data frame", file)
    return name


def _legacy_encoding(native: str | None) -> str | None:
    """Return the encoding that the file states, if it can explain text that is not UTF-8."""
    try:
        name = codecs.lookup(native or "ascii").name
    except (LookupError, ValueError):
        return None
    return None if name in ("utf-8", "ascii", "iso8859-1") else name


def _reason(error: Exception) -> str:
    return first_line(error)[:200] or type(error).__name__


def _frames(things: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the data frames, and those within named lists as list$name."""
    for name, thing in things.items():
        if kind_of(thing) == "VEC":
            attributes = attributes_of(thing)
            classes = texts_in(attributes.get("class"))
            if "data.frame" in classes:
                yield name, thing
            elif "lm" not in classes:  # a fitted model keeps a copy of its rows
                parts = zip(texts_in(attributes.get("names")), thing.value, strict=False)
                yield from _frames({f"{name}${key}": part for key, part in parts})
