"""The forms in which catches and indices come, and the signs that one table holds several indices."""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fishpower._arrays import Ints
from fishpower._errors import InputError, listing
from fishpower._result import Result
from fishpower.linear.codes import Codes
from fishpower.tables.formats.dataframes import is_frame
from fishpower.tables.source import Batch, Source
from fishpower.tables.values.columns import is_from
from fishpower.tables.values.labels import Labels

# Columns that name the index to which a row of a long table belongs.
_SERIES_COLUMNS = ("series", "fleet", "index_name", "survey", "gear")
# Before an index's name, these head its errors in a wide table.
_ERROR_PREFIXES = ("log_se_", "se_", "cv_")
_NO_NAME = re.compile(r"[-+.,\d\s]+(e[-+]?\d+)?|true|false|nan|inf", re.IGNORECASE)
_NOT_SERIES = ("estimable", "quarter", "month", "time")
_LIKE_AN_INDEX = re.compile(r"index|cpue|survey", re.IGNORECASE)


class RepeatedYears(InputError):
    """A table has several rows for a year, as one that holds several indices would."""


def is_by_year(data: Any) -> bool:
    """Tell whether data is {year: value}, or a pandas series indexed by year."""
    if isinstance(data, Mapping):
        return all(isinstance(year_of(key), numbers.Real) for key in data)
    if not is_from(data, "pandas", "Series"):
        return False
    years = [year_of(key) for key in data.index]
    if not all(isinstance(year, numbers.Real) for year in years):
        return False
    return str(data.index.name).lower() == "year" or all(1500 < year < 2500 for year in years)


def year_of(key: Any) -> Any:
    """Return the year of a date, a period or text such as "2019", and any other key as it is.

    This is stricter than `read_timing` on purpose: a key such as "1" or "2019Q1" is the name of an index.
    """
    if isinstance(key, str):
        return int(key) if len(key) == 4 and key.isdecimal() else key
    return getattr(key, "year", key)


def is_table(data: Any) -> bool:
    kinds = str | os.PathLike | Source
    return not is_by_year(data) and (
        is_frame(data) or isinstance(data, kinds) or hasattr(data, "collect_batches")
    )


def named_parts(data: Any, columns: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return {name: index} for a mapping of indices or a list of tables, and None for anything else."""
    if isinstance(data, Mapping) and data and not is_by_year(data):
        headings = {"year", "level", str(columns.get("year", "year")).strip().lower()}
        is_one_table = any(str(key).strip().lower() in headings for key in data)
        is_one_table |= any(
            not _is_complete_index(part) and (key in ("index", "estimate") or _looks_like_years(part))
            for key, part in data.items()
        )
        return None if is_one_table else {str(name): part for name, part in data.items()}
    if not (isinstance(data, list | tuple) and data and all(map(_is_complete_index, data))):
        return None
    names = [_file_name(part) for part in data]
    is_told_apart = all(names) and len(set(names)) == len(names)
    return {
        name if is_told_apart else f"index {n}": part
        for n, (name, part) in enumerate(zip(names, data, strict=True), 1)
    }


def _is_complete_index(data: Any) -> bool:
    """Tell whether data is an index with its years, and not just a column of values."""
    return isinstance(data, Result) or is_table(data) or is_by_year(data)


def _looks_like_years(data: Any) -> bool:
    """Tell whether plain values are a table's years under another heading, and so no index."""
    try:
        values = np.asarray(data, float)
    except (TypeError, ValueError):
        return False
    return values.ndim == 1 and bool(((values % 1 == 0) & (values > 1800) & (values < 2200)).all())


def _file_name(data: Any) -> str:
    """Return the name of a file without its ending, or its folder's name for an index.csv."""
    paths = data.paths if isinstance(data, Source) else [data] if isinstance(data, str | os.PathLike) else []
    if len(paths) != 1:
        return ""
    path = Path(paths[0])
    name = path.name.partition(".")[0]
    return path.parent.name or name if name == "index" else name


def names_series(column: str) -> bool:
    return column.strip().lower() in _SERIES_COLUMNS


def only_series(source: Source) -> str | None:
    """Return the name that a column such as series or fleet gives to every row, if there is one."""
    if not source.rereadable:
        return None
    for column in filter(source.has, _SERIES_COLUMNS):
        try:
            labels = source.read([column], []).labels[column]
        except InputError:  # what cannot be a label names no series
            continue
        codes = labels.codes.levels()
        present = np.unique(codes if labels.missing is None else codes[~labels.missing])
        if len(present) == 1:
            return str(labels.levels[present[0]])
    return None


def error_column(source: Source, index: str) -> str | None:
    """Return the column of a wide table that holds an index's errors, if there is one."""
    return next((name for prefix in _ERROR_PREFIXES if source.has(name := prefix + index)), None)


def other_columns(source: Source, columns: Mapping[str, Any]) -> list[str]:
    """Return the columns that are not the year, the catch or some column's errors."""
    roles = [columns.get("year", "year"), "level", columns.get("catch", "catch")]
    errors = [error_column(source, name) for name in source.columns]
    taken = {column for name in (*roles, *filter(None, errors)) for column in source.matches(name)}
    return [name for name in source.columns if name not in taken]


def grouping_columns(source: Source, columns: Mapping[str, Any]) -> dict[str, list[str]]:
    """Return the columns that part the rows into several series, with the names of those."""
    index = columns.get("index", "estimate" if source.has("estimate") else "index")
    names = [name for name in other_columns(source, columns) if name.lower() not in _NOT_SERIES]
    names = [name for name in names if name not in source.matches(index)]
    if not (names and source.rereadable and source.has(index)):
        return {}
    seen = ~np.isnan(source.read([], [index]).numbers[index])
    found = {}
    for name in names:
        try:
            labels = source.read([name], []).labels[name]
        except InputError:  # what cannot be a label names no series
            continue
        present = labels.codes.levels()[seen if labels.missing is None else seen & ~labels.missing]
        levels = [str(level) for level in labels.levels[np.unique(present)]]
        is_text = not all(map(_NO_NAME.fullmatch, levels))
        may_be_codes = names_series(name) and labels.levels.dtype.kind in "iu"
        if (is_text or may_be_codes) and 2 <= len(levels) <= len(present) / 2:
            found[name] = levels
    return found


def signs_of_several(source: Source, columns: Mapping[str, Any]) -> list[str]:
    """Return a sentence for each reason to think that a table read as one index holds more."""
    signs = [
        f"Column {name!r} parts the index into {len(levels)} series ({listing(levels)}), which are joined "
        "as if they shared a q."
        for name, levels in grouping_columns(source, columns).items()
    ]
    if "index" not in columns and source.has("index") and not signs:
        others = [name for name in other_columns(source, columns) if name not in source.matches("index")]
        unused = [name for name in others if _LIKE_AN_INDEX.match(name) or error_column(source, name)]
        if unused := [name for name in unused if not re.search(r"[_. ](se|cv|sd)$", name, re.I)]:
            signs.append(f"Only the column 'index' is fitted, and not {listing(unused)}.")
    return signs


def refuse_steps(source: Source, year: str) -> None:
    """Refuse an index by quarter or month. The steps of a year share errors, which the models ignore."""
    step = next(filter(source.has, ("quarter", "month", "time")), None)
    if step is None or not (source.has(year) and source.rereadable):
        return
    labels = source.read([year, step], []).labels
    years, steps = (labels[name].codes.levels() for name in (year, step))
    pairs = np.unique([years, steps], axis=1).shape[1]
    is_labelled = any(not re.fullmatch(r"\s*\d+(\.0*)?\s*", str(level)) for level in labels[year].levels)
    if (step == "time" and is_labelled) or len(labels[year].levels) < pairs == len(years):
        raise RepeatedYears(
            f"The index has several steps in a year (column {step!r}), and the model takes one value a year. "
            "Fit it by year, with the quarter or month as a factor, or keep one step of each year."
        )


class _RowSubset(Source):
    """Some rows of a table, which messages still name by their position in the whole.

    Attributes
    ----------
    _whole : Source
    _rows : ndarray of int of shape (n_rows,)
    """

    def __init__(self, whole: Source, rows: Ints) -> None:
        self._whole = whole
        self._rows = rows
        self.name = whole.name
        self.is_pandas = whole.is_pandas

    @property
    def columns(self) -> list[str]:
        return self._whole.columns

    @property
    def notes(self) -> list[str]:
        return self._whole.notes

    def batches(self, labels: Sequence[str], numbers: Sequence[str], threads: int = 1) -> Iterator[Batch]:
        batch = self._whole.read(labels, numbers)
        yield Batch(
            len(self._rows),
            {name: self._subset(column) for name, column in batch.labels.items()},
            {name: values[self._rows] for name, values in batch.numbers.items()},
            lambda row: batch.where(int(self._rows[row])),
        )

    def _subset(self, labels: Labels) -> Labels:
        codes = Codes(labels.codes.levels()[self._rows], len(labels.levels))
        return Labels(codes, labels.levels, None if labels.missing is None else labels.missing[self._rows])


def split_rows(source: Source, column: str) -> dict[str, Source]:
    """Return the series of a long table, in the order in which they first appear."""
    batch = source.read([column], [])
    labels = batch.labels[column]
    if labels.missing is not None:
        where = batch.where(int(labels.missing.argmax()))
        raise InputError(f"Column {column!r} is empty at {where}. Name the index to which each row belongs.")
    codes = labels.codes.levels()
    in_order = codes[np.sort(np.unique(codes, return_index=True)[1])]
    return {str(labels.levels[code]): _RowSubset(source, np.flatnonzero(codes == code)) for code in in_order}
